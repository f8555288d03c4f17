"""The triangles of a surface, flat or curved, with their parts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array
from madbno.geometry._3d._bulges import Bulges, Triangles, lattice
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._curved_bvh import cone_volumes, tree_of
from madbno.geometry._3d._models import Model
from madbno.geometry._frame import Frame
from madbno.geometry._graph import components, half_edges


@dataclass(frozen=True, eq=False)
class Facets:
    """Triangles, each with the index of its part's name. Their vertices lie on the true surface.

    Those of a sheet come twice: its front, on `sheet` 1, and in the same order its back, on −1.
    """

    vertices: Array
    triangles: Array
    part: Array
    sheet: Array | None = None
    is_given: bool = True  # Whether the user made all of them, and so may pick them whole.
    curved: Bulges | None = None
    models: (
        tuple[Model, ...] | None
    ) = ()  # Of all the shells with a bulge; or None if some has none.

    @property
    def side(self) -> Array:
        """For each triangle, 1 or −1 on a sheet, and 0 on a body."""
        return np.zeros(len(self), int) if self.sheet is None else self.sheet

    @functools.cached_property
    def bulges(self) -> Bulges:
        """Those of the triangles."""
        return Bulges.none(len(self)) if self.curved is None else self.curved

    @property
    def shape(self) -> Triangles:
        """The triangles with their bulges."""
        return Triangles(self.vertices[self.triangles], self.bulges)

    @functools.cached_property
    def bvh(self) -> BVH:
        """Their tree. It is meant for coordinates of about 1."""
        return tree_of(self.vertices, self.triangles, self.bulges)

    @property
    def samples(self) -> Array:
        """The vertices, and points all over the curved triangles."""
        points = self.shape[self.bulges.is_curved].points(lattice(6)[0])
        return np.vstack([self.vertices, points.reshape(-1, 3)])

    def __len__(self) -> int:
        return len(self.triangles)

    @staticmethod
    def join(meshes: Sequence["Facets"]) -> "Facets":
        """One after another."""
        starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes[:-1])])
        has_models = all(mesh.models is not None for mesh in meshes)
        return Facets(
            np.vstack([mesh.vertices for mesh in meshes]),
            np.vstack([mesh.triangles + at for mesh, at in zip(meshes, starts, strict=True)]),
            np.concatenate([mesh.part for mesh in meshes]),
            np.concatenate([mesh.side for mesh in meshes]),
            all(mesh.is_given for mesh in meshes),
            Bulges.join([mesh.bulges for mesh in meshes]),
            tuple(own for mesh in meshes for own in mesh.models or ()) if has_models else None,
        )

    def only(self, chosen: Array) -> "Facets":
        """Some of the triangles, on just the vertices that they use."""
        used, index = np.unique(self.triangles[chosen], return_inverse=True)
        bulges = self.bulges[chosen]
        is_whole = bulges.is_curved.sum() == self.bulges.is_curved.sum()
        return Facets(
            *(self.vertices[used], index.reshape(-1, 3), self.part[chosen], self.side[chosen]),
            *(self.is_given, bulges, (self.models if is_whole else None) if bulges else ()),
        )

    def reversed(self, marks: Array | bool = True) -> "Facets":
        """The same triangles, with the marked ones facing the other way."""
        turned = np.where(np.reshape(marks, (-1, 1)), self.triangles[:, ::-1], self.triangles)
        return replace(self, triangles=turned, curved=self.bulges.reversed(marks))

    def with_backs(self) -> "Facets":
        """The sheet of which these are the front."""
        backs = self.reversed()
        return replace(
            self,
            triangles=np.vstack([self.triangles, backs.triangles]),
            part=np.tile(self.part, 2),
            sheet=np.repeat([1, -1], len(self)),
            curved=Bulges.join([self.bulges, backs.bulges]),
        )

    def mapped(self, matrix: Array, shift: Array) -> "Facets":
        """The images under x → matrix x + shift."""
        models = self.models and tuple(model.mapped(matrix, shift) for model in self.models)
        vertices, bulges = self.vertices @ matrix.T + shift, self.bulges.times(matrix)
        return replace(self, vertices=vertices, curved=bulges, models=models)

    def in_frame(self, frame: Frame) -> "Facets":
        """The same triangles, in local coordinates."""
        scaled = self.mapped(frame.scale * np.eye(3), -frame.scale * frame.center)
        return replace(scaled, vertices=frame.to_local(self.vertices))

    def shells(self) -> Array:
        """The number of each triangle's connected piece."""
        labels = components(len(self.vertices), *half_edges(self.triangles).T)
        return np.unique(labels[self.triangles[:, 0]], return_inverse=True)[1]

    def volumes(self, shell: Array) -> Array:
        """Inside each shell, and negative if it faces inwards."""
        shape = self.shape
        origin = shape.corners[np.unique(shell, return_index=True)[1], 0][shell]
        return np.bincount(shell, cone_volumes(shape, origin) * (self.side == 0))

    def encloses(self, x: Array) -> Array:
        """Marks for the points within an odd number of the closed surfaces."""
        return self._solid.bvh.encloses(x) if len(self._solid) else np.zeros(len(x), bool)

    def nesting(self, shell: Array, points: Array) -> Array:
        """[i, j] tells whether shell i encloses point j. The first points are the shells' own."""
        found = np.zeros((shell.max(initial=-1) + 1, len(points)), bool)
        for i, row in enumerate(found if len(points) > 1 else ()):
            row[:] = self.only(shell == i).encloses(points)
            row[i] = False
        return found

    @functools.cached_property
    def _solid(self) -> "Facets":
        return self.only(self.side == 0) if self.side.any() else self


NO_FACETS = Facets(np.zeros((0, 3)), np.zeros((0, 3), int), np.zeros(0, int))

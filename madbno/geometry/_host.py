"""The mesh that a user gave, in the user's own numbering."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, dots, frozen, norms
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._vectors import areas
from madbno.geometry._frame import Frame
from madbno.geometry._graph import half_edges
from madbno.geometry._shapely import shapely


class Simplices(NamedTuple):
    """Sides or triangles of a mesh: the numbers of their vertices, and the cell of each."""

    vertices: Array
    cell: Array

    def only(self, index: Array) -> "Simplices":
        """Some of them."""
        return Simplices(self.vertices[index], self.cell[index])


@dataclass(frozen=True, eq=False)
class HostMesh:
    """Its `cells` are sides in 2D or triangles in 3D, which bound a region; or triangles in 2D."""

    vertices: Array
    cells: Array

    @classmethod
    def of(cls, vertices: Array, cells: Array) -> "HostMesh":
        """With copies that cannot change."""
        return cls(frozen(np.array(vertices, float)), frozen(np.array(cells, np.int64)))

    @classmethod
    def joined(cls, meshes: Sequence["HostMesh | None"]) -> "HostMesh | None":
        """One after another, apart from any whose cells are not like the first one's."""
        if not (own := [mesh for mesh in meshes if mesh is not None]):
            return None
        own = [mesh for mesh in own if mesh.cells.shape[1] == own[0].cells.shape[1]]
        starts = np.cumsum([0, *(len(mesh.vertices) for mesh in own[:-1])])
        cells = [mesh.cells + start for mesh, start in zip(own, starts, strict=True)]
        return cls.of(np.vstack([mesh.vertices for mesh in own]), np.vstack(cells))

    def mapped(self, matrix: Array, shift: Array) -> "HostMesh":
        """Its image under x → matrix x + shift."""
        return HostMesh.of(self.vertices @ matrix.T + shift, self.cells)

    @property
    def is_solid(self) -> bool:
        """Whether its cells fill the region."""
        return self.cells.shape[1] > self.vertices.shape[1]

    @functools.cached_property
    def welded(self) -> Array:
        """For each vertex, the first one at the same point that some cell uses; or itself."""
        used, found = np.unique(self.cells), np.arange(len(self.vertices))
        _, first, same = np.unique(self.vertices[used] + 0.0, True, True, axis=0)
        found[used] = used[first[same.ravel()]]
        return found

    @functools.cached_property
    def whole(self) -> Simplices:
        """The cells that have a length or an area."""
        corners = _in_3d(self.vertices)[self.cells]
        lengths = norms(corners[:, 1] - corners[:, 0])
        is_real = (
            lengths > 0 if corners.shape[1] == 2 else norms(areas(corners)) > 1e-14 * lengths**2
        )
        return Simplices(self.cells[is_real], np.flatnonzero(is_real))

    @functools.cached_property
    def facets(self) -> Simplices:
        """Those of the boundary. In a solid mesh they are the sides that only one cell has."""
        if not self.is_solid:
            return self.whole
        sides = half_edges(self.whole.vertices)
        keys = np.sort(self.welded[sides]) @ [len(self.vertices), 1]
        _, first, uses = np.unique(keys, return_index=True, return_counts=True)
        return Simplices(sides, self.whole.cell.repeat(3)).only(np.sort(first[uses == 1]))

    def nearest(self, among: Simplices, x: Array, frame: Frame) -> Simplices:
        """The nearest of some simplices to each point."""
        vertices, x = frame.to_local(self.vertices), frame.to_local(x)
        if among.vertices.shape[1] == 2:
            search = shapely.STRtree(shapely.linestrings(vertices[among.vertices]))
            return among.only(search.nearest(shapely.points(x)))
        return among.only(BVH(_in_3d(vertices), among.vertices).nearest(_in_3d(x)).triangle)

    def coordinates(self, own: Simplices, x: Array) -> tuple[Array, Array]:
        """The barycentric coordinates of points in a simplex each, and about their distances."""
        corners = self.vertices[own.vertices]
        q, r = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        local = np.linalg.solve(r, q.swapaxes(1, 2) @ (x - corners[:, 0])[..., None])[..., 0]
        shares = np.column_stack([1 - local.sum(axis=1), local])
        within = shares.clip(0) / shares.clip(0).sum(axis=1, keepdims=True)
        return shares, norms(dots(within[:, None], (corners - x[:, None]).swapaxes(1, 2)))


def _in_3d(x: Array) -> Array:
    return np.pad(x, [(0, 0), (0, 3 - x.shape[1])])

"""A region in 3D that is cut into cells."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._partition import SEAM, Partition
from madbno.geometry._space import NoBoundary, WholeSpace


class Joined3D(Region3D):
    """Each seam has two faces, as a sheet has. A closed one's front is that of the cell within.

    A seam that is a sphere comes twice, and first for the cell within. The last part is the seams'.
    """

    @functools.cached_property
    def is_seam(self) -> Array:
        """Which pieces are faces of a seam."""
        return self.piece_parts == self.names.index(SEAM)

    @functools.cached_property
    def _shell_volumes(self) -> Array:
        return np.where(np.bincount(self.piece_shells, ~self.is_seam), super()._shell_volumes, 0.0)

    @property
    def has_thin_body(self) -> bool:
        return False  # The advice would be a sheet, which materials do not take.


class Partition3D(Partition):
    """All its surfaces are meshes, or all are spheres."""

    def __init__(self, joined: Joined3D, cell: Array, across: Array, material: Array) -> None:
        self._joined = joined
        self._cell = cell
        self.across = np.where(joined.is_seam, across, -1)
        self.material = material
        self.origin = np.where(joined.is_seam, -1, np.arange(len(cell)))
        self.whole = WholeSpace(joined.frame) if joined.is_seam.all() else self._without_seams()

    @property
    def joined(self) -> Joined3D:
        return self._joined

    @property
    def cell(self) -> Array:
        return self._cell

    @functools.cached_property
    def faces(self) -> Array:
        """The front comes first."""
        joined = self._joined
        if joined.spheres:
            return np.flatnonzero(joined.is_seam).reshape(-1, 2)
        front = np.flatnonzero(joined.faces.side > 0)
        return np.column_stack([front, joined.faces.twin[front]])

    @functools.cached_property
    def is_back(self) -> Array:
        """Which pieces face a seam from outside it."""
        return np.isin(np.arange(len(self._cell)), self.faces[:, 1])

    def locate(self, centered: Array) -> Array:
        joined = self._joined
        x = centered * joined.frame.scale
        piece, _, depth = joined.nearest(x)
        found = self._cell[np.where(self.is_back[piece], self.opposite[piece], piece)]
        # Off the surfaces, a point that no other cell holds is in the first.
        unsure = np.flatnonzero(depth > 2 * joined.surface_tol)
        found[unsure] = 0
        for cell, region in enumerate(self._regions, 1):
            found[unsure[region.encloses(x[unsure])]] = cell
        return found

    def distances(self, points: Array, counted: Array) -> Array:
        joined = self._joined
        is_wall = counted | ~joined.is_seam
        if is_wall.all():
            return joined.distances(points)
        x = joined.frame.to_local(points)
        found = np.full(len(x), np.inf)
        if joined.spheres:
            for center, radius, _, _ in (joined.spheres[i] for i in np.flatnonzero(is_wall)):
                found = np.minimum(found, np.abs(norms(x - center) - radius))
        elif len(walls := joined.local.only(is_wall[joined.faces.of_triangle])):
            found = walls.bvh.nearest(x).distance
        return found / joined.frame.scale

    def outer(self, mesh: BoundaryMesh) -> tuple[BoundaryMesh, Array]:
        assert isinstance(mesh, BoundaryMesh3D)
        nodes = np.flatnonzero(self.origin[mesh.piece] >= 0)
        if not isinstance(whole := self.whole, Region3D):
            return NoBoundary(whole, mesh.tol), nodes
        own = self.origin[mesh.mesh.face] >= 0
        triangles = Remeshed(mesh.mesh.vertices, mesh.mesh.triangles[own], mesh.mesh.face[own])
        grids = mesh.grids[: len(whole.spheres)]
        return BoundaryMesh3D(whole, triangles, mesh.degree, grids, mesh.tol), nodes

    def twins(self, mesh: BoundaryMesh) -> Array:
        assert isinstance(mesh, BoundaryMesh3D)
        if self._joined.spheres:
            return super().twins(mesh)
        found = np.arange(len(mesh))
        found[mesh.twins] = mesh.twins[::-1]
        return found

    def region(self, cell: int) -> Region3D:
        """One cell on its own, in the same frame."""
        joined, is_own = self._joined, self._cell == cell
        facets = replace(joined.facets.only(is_own[joined.faces.of_triangle]), sheet=None)
        balls = list(itertools.compress(joined.balls, is_own[len(joined.faces) :]))
        return Region3D(facets, balls, joined.names, joined.is_exterior and not cell, joined.frame)

    @functools.cached_property
    def _regions(self) -> list[Region3D]:
        return [self.region(cell) for cell in range(1, len(self.material))]

    def _without_seams(self) -> Region3D:
        joined = self._joined
        every, faces = joined.facets, joined.faces
        own = every.side == 0
        facets = every.only(own)
        creases = faces.side[faces.beside[:, 0]] == 0
        kept = Faces(
            facets.in_frame(joined.frame),
            faces.of_triangle[own],
            faces.ends[creases],
            faces.beside[creases],
            faces.bent,
        )
        balls = [ball for ball in joined.balls if joined.names[ball.part] != SEAM]
        return Region3D(facets, balls, joined.names[:-1], joined.is_exterior, joined.frame, kept)

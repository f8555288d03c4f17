"""A problem in 2D."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array
from madbno.geometry._2d import _meshing
from madbno.geometry._2d._corners import Corners, find_corners, with_seams
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._subdivision import Subdivision
from madbno.geometry._boundary import BoundaryMesh
from madbno.problem._problem import Problem

# By default, data may vary as exp(i _FREQUENCY s / size): ten waves across the domain.
_FREQUENCY = 60.0

# The resolution that a dipole needs, over its distance from the boundary.
_PER_DISTANCE = 1.0


@dataclass(frozen=True, eq=False)
class Problem2D(Problem):
    """A problem whose pieces are edges.

    With a `subdivision`, the domain is its joined cells. One side of each seam has the condition
    that u is continuous, and the other that its flux is.
    """

    domain: Region2D
    saved_corners: Corners | None = None
    subdivision: Subdivision | None = None

    def in_cells(self, subdivision: Subdivision) -> "Problem2D":
        """The same problem on the cells of its domain."""
        origin, joined = subdivision.origin, subdivision.joined
        takes_flux = subdivision.across > joined.outline.cell
        return replace(
            self,
            domain=joined,
            is_neumann=np.where(origin < 0, takes_flux, self.is_neumann[origin]),
            alpha=np.where(origin < 0, 0, self.alpha[origin]),
            subdivision=subdivision,
        )

    def on_the_whole(self) -> "Problem2D":
        """The problem that this one is `in_cells` of."""
        assert self.subdivision is not None
        edges = self.subdivision.of_whole
        return replace(
            self._on(self.subdivision.whole, edges),
            saved_corners=self.corners[edges],
            floating=self.floating,
        )

    @functools.cached_property
    def of_each_cell(self) -> list["Problem2D"]:
        """Problems from which the cells are laid out, each on its own."""
        assert self.subdivision is not None
        found = []
        for cell, edges in zip(self.subdivision.cells, self.subdivision.edges, strict=True):
            problem = self._on(cell, edges)
            corners = with_seams(
                problem.corners, cell, self.is_seam[edges], problem.alpha, self.variation
            )
            found.append(replace(problem, saved_corners=corners))
        return found

    def _on(self, domain: Region2D, edges: Array | slice) -> "Problem2D":
        conditions = self.is_neumann[edges], self.alpha[edges]
        return Problem2D(
            self.kernel,
            domain,
            *conditions,
            self.tol,
            self.resolution,
            self.tol_factor,
            self.clearance,
        )

    @property
    def is_seam(self) -> Array:
        return super().is_seam if self.subdivision is None else self.subdivision.origin < 0

    @property
    def is_thin(self) -> Array:
        if self.subdivision is None:
            return super().is_thin
        return self.subdivision.whole.is_thin[self.subdivision.origin] & ~self.is_seam

    @property
    def null_space(self) -> Array:
        """One constant or none. An exterior has it too, since its solutions need not decay."""
        is_free = bool((self.is_neumann | self.is_seam).all() and not self.alpha.any())
        count = int(self.kernel.has_constant_solutions and is_free)
        return np.tile(~self.is_seam, (count, 1))

    def in_bodies(self, bodies: Array, points: Array) -> Array:
        return np.ones((len(bodies), len(points)), bool)

    @property
    def level_bodies(self) -> Array:
        """The offset of a logarithm depends on the units, so it is taken off in any case."""
        count = int(self.kernel.has_constant_solutions and not self.domain.is_exterior)
        return np.ones((count, len(self.is_neumann)), bool)

    def sink(self, boundary: BoundaryMesh) -> Array | None:
        """About the deepest point of any body."""
        domain = self.domain
        is_held = not (self.has_null_space or len(self.floating_bodies))
        if not (domain.is_exterior and self.kernel.has_constant_solutions and is_held):
            return None
        some = np.flatnonzero(~domain.is_thin[boundary.piece])
        if not len(some := some[:: 1 + len(some) // 500]):
            raise ValueError(
                "outside slits alone, the charges of the point sources must add up to zero. Or put "
                "the slits within a shield"
            )
        x, normals = boundary.points.relative_to(domain.frame.center)[some], boundary.normals[some]
        depth = domain.locator.clearance(x, normals, np.full(len(x), domain.frame.size))
        deepest = depth.argmax()
        return domain.frame.center + x[deepest] + depth[deepest] * normals[deepest]

    def resolution_for(self, distance: float) -> float:
        return _PER_DISTANCE * distance

    @property
    def frequency(self) -> float:
        """At least twice the equation's own rate, which leaves room for evanescent solutions."""
        asked = 2 * np.pi / self.resolution if self.resolution else 0.0
        return max(_FREQUENCY / self.domain.frame.size, 2 * self.own_rate, asked)

    @property
    def longest_panel(self) -> float:
        """The longest panel that resolves the data."""
        return _meshing.longest_panel(self.working_tol, self.frequency)

    @functools.cached_property
    def corners(self) -> Corners:
        """The corners under these conditions."""
        if self.saved_corners is not None:
            return self.saved_corners
        if self.subdivision is not None:
            return Corners.join([problem.corners for problem in self.of_each_cell])
        return find_corners(
            self.domain, self.is_neumann, self.alpha, self.variation, self.working_tol
        )

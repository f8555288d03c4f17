"""A problem in 2D."""

import functools
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno.geometry._2d import _meshing
from madbno.geometry._2d._corners import Corners, find_corners
from madbno.geometry._2d._region import Region2D
from madbno.geometry._boundary import BoundaryMesh
from madbno.problem._problem import Problem

# By default, data may vary as exp(i _FREQUENCY s / size): ten waves across the domain.
_FREQUENCY = 60.0

# The resolution that a dipole needs, over its distance from the boundary.
_PER_DISTANCE = 1.0


@dataclass(frozen=True, eq=False)
class Problem2D(Problem):
    """A problem whose pieces are edges."""

    domain: Region2D
    saved_corners: Corners | None = None

    @property
    def null_space(self) -> Array:
        """One constant or none. An exterior has it too, since its solutions need not decay."""
        is_free = bool(self.is_neumann.all() and not self.alpha.any())
        count = int(self.kernel.has_constant_solutions and is_free)
        return np.ones((count, len(self.is_neumann)), bool)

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
        some = slice(None, None, 1 + len(boundary) // 500)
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
        return find_corners(
            self.domain, self.is_neumann, self.alpha, self.variation, self.working_tol
        )

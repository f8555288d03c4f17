"""A problem in 2D, and the discretisation on which one attempt is made."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array
from madbno.geometry._2d import _meshing
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._corners import Corners, find_corners
from madbno.geometry._2d._domain import Region2D
from madbno.geometry._2d._panels import Panels
from madbno.learning._problem import Problem

# By default, data may vary as exp(i _FREQUENCY s / size): ten waves across the domain.
_FREQUENCY = 60.0


@dataclass(frozen=True, eq=False)
class Problem2D(Problem):
    """A problem whose pieces are edges."""

    domain: Region2D

    @property
    def null_space(self) -> Array:
        """As `Problem.null_space`. An exterior floats too, since its solutions need not decay."""
        is_free = bool(self.is_neumann.all() and not self.alpha.any())
        count = int(self.kernel.has_constant_solutions and is_free)
        return np.ones((count, len(self.is_neumann)), bool)

    def null_space_at(self, points: Array) -> Array:
        """As `Problem.null_space_at`."""
        return np.ones((len(self.null_space), len(points)), bool)

    @property
    def frequency(self) -> float:
        """As `Problem.frequency`. Twice the wavenumber leaves room for evanescent solutions."""
        asked = 2 * np.pi / self.resolution if self.resolution else 0.0
        return max(_FREQUENCY / self.domain._size, 2 * self.own_rate, asked)

    @property
    def longest_panel(self) -> float:
        """The longest panel that resolves the data."""
        return _meshing.longest_panel(self.working_tol, self.frequency)

    @functools.cached_property
    def corners(self) -> Corners:
        """The corners under these conditions."""
        return find_corners(
            self.domain, self.is_neumann, self.alpha, self.variation, self.working_tol
        )


@dataclass(frozen=True, eq=False)
class Sizing2D:
    """Smooth panels, each with the digits (in base e) that it needs beyond the usual."""

    problem: Problem2D
    smooth: Panels
    extra: Array

    @classmethod
    def first(cls, problem: Problem2D) -> "Sizing2D":
        """The mesh that the shape and the data's resolution call for."""
        panels = _meshing.smooth_panels(
            problem.domain, problem.corners, problem.longest_panel, problem.working_tol
        )
        return cls(problem, panels, np.zeros(len(panels)))

    def refined(self, halve: Array, extra: Array) -> "Sizing2D":
        """The mesh with some panels halved, and more digits asked of some."""
        possible = _meshing.can_split(self.problem.domain, self.smooth, self.smooth.lengths())
        panels, parent = self.smooth.split(halve & possible)
        return replace(self, smooth=panels, extra=(self.extra + extra)[parent])

    def graded(self) -> tuple[BoundaryMesh2D, Array]:
        """The boundary, graded at its corners, and the smooth panel that holds each panel."""
        domain, working_tol = self.problem.domain, self.problem.working_tol
        panels, parent = _meshing.graded_panels(
            domain, self.problem.corners, self.smooth, self.problem.longest_panel, working_tol
        )
        return BoundaryMesh2D(
            domain, panels, _meshing.order_for(working_tol), self.problem.corners, self.problem.tol
        ), parent

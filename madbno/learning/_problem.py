"""What is to be learned, and the discretisation on which one attempt is made."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Equation
from madbno.geometry import _meshing
from madbno.geometry._boundary import Boundary
from madbno.geometry._corners import Corners, find_corners
from madbno.geometry._domain import Domain
from madbno.geometry._panels import Panels

# By default, data may vary as exp(i _FREQUENCY s / size): ten waves across the domain.
_FREQUENCY = 60.0

# The lowest error that float64 leaves room for; a lower `tol` refines no further.
_BEST = 1e-13


@dataclass(frozen=True, eq=False)
class Problem:
    """An equation on a domain, with the kind of condition on each edge."""

    equation: Equation
    domain: Domain
    is_neumann: Array  # ∂u/∂n + αu is given, where α may be zero.
    alpha: Array
    tol: float
    resolution: float | None
    sharpening: float = 1.0  # Below 1 where the problem amplifies errors.

    @property
    def goal(self) -> float:
        """The error that the discretisation is built for."""
        return float(max(min(self.tol, 1e-2) * self.sharpening, _BEST))

    @property
    def floats(self) -> bool:
        """Whether any constant may be added to a solution."""
        is_free = bool(self.is_neumann.all() and not self.alpha.any())
        return self.equation._has_constant_solutions and is_free

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the solutions for real data."""
        radiates = self.domain._is_exterior and self.equation._wavenumber > 0
        return np.dtype(complex) if radiates else self.alpha.dtype

    def unit(self, length: Array | float, edge: Array) -> Array:
        """The size of the data on some edges, for a u of size 1 that changes over this length."""
        return np.where(self.is_neumann[edge], 1 / length + np.abs(self.alpha[edge]), 1.0)

    @property
    def frequency(self) -> float:
        """The fastest variation of data along the boundary, in radians per unit length.

        Twice the wavenumber leaves room for evanescent solutions. Where α is negative, waves of
        wavenumber −α run along the boundary.
        """
        asked = 2 * np.pi / self.resolution if self.resolution else 0.0
        own = self.equation._rate + float(np.abs(self.alpha[self.alpha.real < 0]).max(initial=0.0))
        return max(_FREQUENCY / self.domain._size, 2 * own, asked)

    @property
    def variation(self) -> float:
        """The length over which typical data change by their own size."""
        return 3 / self.frequency

    @property
    def longest_panel(self) -> float:
        """The longest panel that resolves the data."""
        return _meshing.longest_panel(self.goal, self.frequency)

    @functools.cached_property
    def corners(self) -> Corners:
        """The corners under these conditions."""
        return find_corners(self.domain, self.is_neumann, self.alpha, self.variation, self.goal)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Smooth panels, each with the digits (in base e) that it needs beyond the usual."""

    problem: Problem
    smooth: Panels
    extra: Array

    @classmethod
    def first(cls, problem: Problem) -> "Mesh":
        """The mesh that the shape and the data's resolution call for."""
        panels = _meshing.smooth_panels(
            problem.domain, problem.corners, problem.longest_panel, problem.goal
        )
        return cls(problem, panels, np.zeros(len(panels)))

    def refined(self, halve: Array, extra: Array) -> "Mesh":
        """The mesh with some panels halved, and more digits asked of some."""
        possible = _meshing.can_split(self.problem.domain, self.smooth, self.smooth.lengths())
        panels, parent = self.smooth.split(halve & possible)
        return replace(self, smooth=panels, extra=(self.extra + extra)[parent])

    def graded(self) -> tuple[Boundary, Array]:
        """The boundary, graded at its corners, and the smooth panel that holds each panel."""
        domain, goal = self.problem.domain, self.problem.goal
        panels, parent = _meshing.graded_panels(
            domain, self.problem.corners, self.smooth, self.problem.longest_panel, goal
        )
        return Boundary(
            domain, panels, _meshing.order_for(goal), self.problem.corners, self.problem.tol
        ), parent

"""How finely one attempt at a problem in 2D is discretised."""

from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array
from madbno.geometry._2d import _meshing
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._panels import Panels
from madbno.problem._2d import Problem2D


@dataclass(frozen=True, eq=False)
class Sizing2D:
    """Smooth panels, each with the digits (in base e) that it needs beyond the usual."""

    problem: Problem2D
    smooth: Panels
    extra: Array
    reach: Array | None = None  # The length that sets the charges' depth, if not the panel's own.

    @property
    def lengths(self) -> Array:
        """That length for each panel."""
        return self.smooth.lengths() if self.reach is None else self.reach

    @classmethod
    def first(cls, problem: Problem2D) -> "Sizing2D":
        """The mesh that the shape and the data's resolution call for."""
        panels = _meshing.smooth_panels(
            problem.domain,
            problem.corners,
            problem.longest_panel,
            problem.working_tol,
            problem.marks,
        )
        return cls(problem, panels, np.zeros(len(panels)))

    def refined(self, halve: Array, extra: Array) -> "Sizing2D":
        """The mesh with some panels halved, and more digits asked of some."""
        possible = _meshing.can_split(self.problem.domain, self.smooth, self.smooth.lengths())
        panels, parent = self.smooth.split(halve & possible)
        return replace(self, smooth=panels, extra=(self.extra + extra)[parent])

    def graded(self) -> tuple[BoundaryMesh2D, Array]:
        """The boundary, graded at its corners, and the smooth panel that holds each panel."""
        domain = self.problem.domain
        working_tol = self.problem.working_tol
        corners = self.problem.corners
        if self.problem.kernel.components > 1:  # Its singular tractions are integrated elsewhere.
            corners = replace(corners, exponent=np.ones(len(corners.angle)))
        panels, parent = _meshing.graded_panels(
            domain, corners, self.smooth, self.problem.longest_panel, working_tol
        )
        return BoundaryMesh2D(
            domain, panels, _meshing.order_for(working_tol), self.problem.corners, self.problem.tol
        ), parent

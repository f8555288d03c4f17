"""A solution fitted again in a small ball around a corner, for its gradient there.

The charges that crowd into a corner take up the noise of a fit, and that of a charge at a distance
r has a gradient that grows as 1 / r. A dense fit drops such noise as it goes through the charges
from the deepest to the closest. A hierarchical fit has no such order, nor has one of cells, so the
corner's neighbourhood is given a small dense fit of its own. Its data are the user's on the
boundary, and the solution's values on an arc across the domain.
"""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._trainers import LeastSquares
from madbno.summation._points import Points

# Points on the arc, and charges on each of two rings beyond it, for each digit (in base e).
_ON_ARC = 5
_ON_RINGS = {5.0: 1.0, 2.2: 2.6}


class Patch:
    """The fit in a ball around a corner, to the collocation points `rows` that lie in it.

    `near` are the basis functions whose charges lie within twice the radius.
    """

    def __init__(
        self, system: System2D, corner: int, radius: float, rows: Array, near: Array
    ) -> None:
        problem = system.problem
        corners = problem.corners
        digits = -np.log(problem.working_tol)

        def circle(times: float, turns: Array, own: int = corner) -> Points:
            count = len(turns)
            return corners.around(np.full(count, own), np.full(count, times * radius), turns)

        # A narrow wedge has few of the points on the whole circle, so it gets as many of its own.
        shares = np.linspace(0, 1, round(_ON_ARC * digits), endpoint=False) + 1e-3
        wedges = np.flatnonzero((corners.anchors == corners.anchors[corner]).all(axis=1)).tolist()
        arcs = (circle(1.0, corners.angle[own] * shares[::2], own) for own in wedges)
        arc = replace(Points.join([circle(1.0, 2 * np.pi * shares), *arcs]), cell=None)
        self.arc = arc[problem.domain.holds(arc.relative_to(problem.domain.frame.center))]
        rings = Points.join(
            [
                circle(times, np.linspace(0, 2 * np.pi, round(each * digits), endpoint=False))
                for times, each in _ON_RINGS.items()
            ]
        )
        known, taken = system.known[rows], system.basis.charge_points[near]
        self.center, self.radius = corners.points[corner], radius
        if known.points.cell is None:
            self.basis = Basis2D(problem.kernel, Points.join([rings, taken]), radius)
        else:
            self.arc = replace(self.arc, cell=problem.cells_at(self.arc))
            cells = np.union1d(known.points.cell, problem.cells_at(self.arc))
            each = (replace(rings, cell=np.full(len(rings), cell)) for cell in cells)
            taken = taken[np.flatnonzero(np.isin(problem.cells_at(taken), cells))]
            self.basis = system.basis.at(Points.join([*each, taken]))
        distances = norms(self.basis.charge_points.relative_to(corners.anchors[corner]))
        self._order = np.argsort(-distances.astype(np.float32), kind="stable")

        on_boundary = replace(known, basis=self.basis)
        on_arc = Trace.of_u(self.basis, self.arc)
        matrix = np.hstack([on_boundary.matrix() * system.weights[rows], on_arc.matrix()])
        self.to_rows = system.to_equations[rows]
        self._is_complex = np.iscomplexobj(matrix)
        self._fit = LeastSquares().fit(matrix[self._order], problem.working_tol)

    def strengths(self, on_rows: Array, on_arc: Array, noise: Array) -> Array:
        """Those of its basis, (b, s), from the weighted data at the rows and u on the arc.

        What a basis function adds below `noise`, (b, s), is dropped.
        """
        if np.iscomplexobj(on_arc) and not self._is_complex:
            real = self.strengths(on_rows.real, on_arc.real, noise)
            return real + 1j * self.strengths(on_rows.imag, on_arc.imag, noise)
        found = self._fit.strengths(np.hstack([on_rows, on_arc]), noise[:, self._order])
        return found[:, np.argsort(self._order)]

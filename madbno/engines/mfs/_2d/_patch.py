"""A solution fitted again in a small ball around a corner, for its gradient there.

The charges that crowd into a corner take up the noise of a fit, and that of a charge at a distance
r has a gradient that grows as 1 / r. A dense fit drops such noise as it goes through the charges
from the deepest to the closest. A hierarchical fit has no such order, so the corner's neighbourhood
is given a small dense fit of its own. Its data are the user's on the boundary, and the solution's
values on an arc across the domain.
"""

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

        def circle(times: float, turns: Array) -> Points:
            own = np.full(len(turns), corner)
            return corners.around(own, np.full(len(turns), times * radius), turns)

        # A narrow wedge has few of the points on the whole circle, so it gets as many of its own.
        shares = np.linspace(0, 1, round(_ON_ARC * digits), endpoint=False) + 1e-3
        arc = circle(1.0, np.append(2 * np.pi * shares, corners.angle[corner] * shares[::2]))
        self.arc = arc[problem.domain.holds(arc.relative_to(problem.domain.frame.center))]
        rings = [
            circle(times, np.linspace(0, 2 * np.pi, round(each * digits), endpoint=False))
            for times, each in _ON_RINGS.items()
        ]
        taken = system.basis.charge_points[near]
        taken = taken[np.argsort(-norms(taken.relative_to(corners.anchors[corner])), kind="stable")]
        self.basis = Basis2D(problem.kernel, Points.join([*rings, taken]), radius)

        known = system.known[rows]
        on_boundary = Trace(self.basis, known.points, known.normals, known.rows)
        on_arc = Trace.of_u(self.basis, self.arc)
        matrix = np.hstack([on_boundary.matrix() * system.weights[rows], on_arc.matrix()])
        self.to_rows = system.to_equations[rows]
        self._is_complex = np.iscomplexobj(matrix)
        self._fit = LeastSquares().fit(matrix, problem.working_tol)

    def gradients(self, on_rows: Array, on_arc: Array, noise: Array, points: Points) -> Array:
        """∇u, (b, m, 2), from the weighted data at the rows and u on the arc.

        What a basis function adds below `noise`, (b, s), is dropped.
        """
        if np.iscomplexobj(on_arc) and not self._is_complex:
            real = self.gradients(on_rows.real, on_arc.real, noise, points)
            return real + 1j * self.gradients(on_rows.imag, on_arc.imag, noise, points)
        strengths = self._fit.strengths(np.hstack([on_rows, on_arc]), noise)
        return self.basis.sum(strengths, points, gradient=True)[:, 1:].transpose(0, 2, 1)

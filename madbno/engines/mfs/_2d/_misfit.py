"""Everything in which a fitted solution can be seen to differ from the true one."""

import numpy as np
from scipy import sparse

from madbno import _safety
from madbno._arrays import Array
from madbno.engines.mfs._2d._layout import Collocation2D
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._estimate import Misfit
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._junctions import beyond_reach
from madbno.geometry._data import BoundaryData, interpolated_or_called
from madbno.polynomials._gauss import to_legendre
from madbno.problem._2d import Problem2D


def tails_at_corners(
    problem: Problem2D, boundary: BoundaryMesh2D
) -> tuple[sparse.csr_array, Array]:
    """The errors in u that the last coefficients of data at corners foretell; and their panels."""
    panels, order = boundary.panels, boundary.order
    last = np.flatnonzero((panels.touches >= 0) & problem.corners.is_real[panels.touches])
    scale = 1 / problem.unit(panels.lengths() / order, panels.edge)[last]
    rows = _safety.TAIL_TO_ERROR * scale[:, None, None] * to_legendre(order)[-2:]
    last = np.repeat(last, 2)
    return boundary.by_panel(last, rows), last


class Misfit2D(Misfit):
    """Its rows are:

    1. The solution less the data, at the `checks`: collocation points between those of the fit.
    2. The same at the nodes.
    3. The data's last Legendre coefficients on the panel at each corner. The dense charges there
       follow any polynomial, whether or not it resolves the data.
    4. The change of u with the distance from each joint, where it is taken to have settled.
    5. The change of u around each junction whose singularity goes on beyond the closest charges.
    """

    safety_factor = _safety.BETWEEN_CHECKS_2D
    starts_at_collocation = False

    def __init__(self, system: System2D, checks: Collocation2D) -> None:
        boundary = system.boundary
        corners = system.problem.corners
        domain = system.problem.domain
        panels = boundary.panels
        order = boundary.order
        problem = system.problem
        self.bounds_the_error = not (problem.rows.has_slope.any() or problem.kernel.wavenumber)
        self.checks = checks
        places = checks.places
        weights = checks.weights
        self._between = system.known_at(places)
        self._spread = boundary.interpolation_to(places)
        self.known = system.known_at_nodes()
        panel_limits = np.isin(np.arange(len(panels)), places.panel[checks.panel_limits])

        spacing = panels.lengths()
        np.minimum.at(spacing, places.panel, checks.spacing)
        at_nodes = np.minimum(np.repeat(spacing, order), 4 * boundary.lengths.ravel())
        self._weights = np.append(weights, 1 / system.problem.unit(at_nodes, boundary.piece))

        self._tails, last = tails_at_corners(problem, boundary)

        joint = np.repeat(np.flatnonzero(corners.may_jump), 3)
        turn = corners.angle[joint] * (np.arange(len(joint)) % 3) / 2
        deep, distance, left = beyond_reach(corners, domain.frame.size)
        self._settled = [
            Trace.of_u(
                system.basis,
                corners.around(
                    np.append(joint, deep),
                    np.append((1 + end) * corners.radius[joint], distance),
                    np.append(turn, end * corners.angle[deep]),
                ),
            )
            for end in (0, 1)
        ]
        self._of_settling = np.append(np.ones(len(joint)), _safety.BEYOND_REACH[1] * left)
        joint = np.append(joint, deep)

        first = np.flatnonzero(panels.lo == 0)[joint]
        self.panel = np.concatenate([places.panel, np.arange(len(boundary)) // order, last, first])
        self.piece = panels.edge[self.panel]
        self.points = np.vstack(
            [
                places.points.rounded(),
                boundary.nodes,
                boundary.nodes[last * order],
                corners.anchors[joint],
            ]
        )
        # Whether a shorter panel would bring the charges closer.
        self.panel_limits = panel_limits[self.panel]
        self.panel_limits[: len(weights)] = checks.panel_limits
        self.panel_limits[len(self.panel) - len(first) :] = False
        # A function of points cannot tell the two sides of a corner apart within its rounding.
        clear = places.points.from_anchors() > 1e-7 * domain.frame.size + 10 * domain.frame.rounding
        self._edge = np.where(clear, panels.edge[places.panel], -1)

    def of(self, data: BoundaryData, strengths: Array, given: Array | None = None) -> Array:
        points = self.points[: len(self._edge)]
        between = interpolated_or_called(
            data, given, lambda v: (self._spread @ v.T).T, points, self._edge
        )
        fitted = [self._between.of(strengths) - between, self.known.of(strengths) - data.values]
        settling = self._settled[1].of(strengths) - self._settled[0].of(strengths)
        settling *= self._of_settling
        return np.hstack(
            [np.hstack(fitted) * self._weights, (self._tails @ data.values.T).T, settling]
        )

    def mixed(self, mix: Array) -> tuple[Array, Array]:
        count, fitted = len(self._edge), len(self._weights)
        weighted = mix[:fitted] * self._weights[:, None]
        tails, settling = np.split(mix[fitted:], [self._tails.shape[0]])
        settling = settling * self._of_settling[:, None]
        of_basis = self._between.mixed(weighted[:count]) + self.known.mixed(weighted[count:])
        of_basis += self._settled[1].mixed(settling) - self._settled[0].mixed(settling)
        given = sparse.vstack([self._spread, sparse.eye_array(self._spread.shape[1])])
        return of_basis, self._tails.T @ tails - given.T @ weighted

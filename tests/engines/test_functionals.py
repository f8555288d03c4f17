"""The error of any linear result, by the adjoint, against its true error."""

import numpy as np
import pytest

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines._functional import Functional
from madbno.engines.mfs._solver import Solver
from madbno.geometry._data import BoundaryData
from madbno.summation._points import Points

BALL = mb.sphere((0, 0, 0), 1)
DOMAINS = {
    "mfs in 2D": (mb.rectangle((-1, -1), (1, 1)), {"neumann": "top", "tol": 1e-4}),
    "mfs in 3D": (BALL, {"tol": 1e-3}),
    # The material is the domain's own, so the solution is that of free space.
    "spheres": (BALL, {"materials": mb.Material(mb.sphere((0, 0, 0), 0.3))}),
}

# The x of a pole that is near enough to leave an error far above rounding.
POLES = {"mfs in 2D": 1.08, "mfs in 3D": 1.45, "spheres": 1.03}


def field(x, pole):
    """G, up to a factor, and its gradient."""
    d = x - pole[: x.shape[1]]
    r = np.linalg.norm(d, axis=1)
    return 1 / r if x.shape[1] == 3 else -np.log(r), -d / r[:, None] ** x.shape[1]


def weights_at(solver, x, is_slope):
    """Those of u or of ∂u/∂x at a point, for each of the strengths."""
    system = solver.system
    if isinstance(solver, Solver):
        return system.basis.components(Points(x), np.zeros(1, int) if is_slope else None)[:, 0]
    trace = system.at_points(solver.problem.domain.frame.to_local(x), is_slope, 1)
    return trace.adjoint(np.eye(1, trace.shape[1]))[0].conj()


@pytest.mark.parametrize("name", DOMAINS)
def test_the_estimate_of_a_value_and_of_a_slope_holds_and_is_of_use(name):
    domain, options = DOMAINS[name]
    pole = np.array([POLES[name], 0.3, 0.2])
    op = mb.learn(mb.Laplace(), domain, **options)
    solver = engine_of(op).solver
    conditions = solver.conditions
    boundary = conditions.boundary
    u, gradient = field(boundary.nodes, pole)
    flux = (gradient * boundary.normals).sum(axis=1)
    data = conditions.known(u[None], flux[None], conditions.problem.is_interface)
    is_given = conditions.problem.rows.gives_u
    solved = solver.solve_all(
        BoundaryData(data, (1,), [("u", is_given, lambda x: field(x, pole)[0])]), None
    )
    for place in (0.4, 0.7):
        x = np.array([[place, 0.2, 0.1][: op.domain.dim]])
        for is_slope, exact in zip((False, True), field(x, pole), strict=True):
            # A harmonic error e has |∇e| ≤ d max |e| / distance.
            gain = op.domain.dim / (1 - place) if is_slope else 1.0
            functional = Functional(weights_at(solver, x, is_slope), gain=gain)
            true_error = abs(solver.result(solved, functional) - exact.flat[0])
            estimate = solver.error_of(solved, functional)
            # As in docs/accuracy.md, an estimate is low if it is under a third of the error.
            assert true_error / 3 < estimate < 10 * solved.error * solved.size

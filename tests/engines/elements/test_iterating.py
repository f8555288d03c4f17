"""The iteration of boundary elements, and its deflation."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import equation, error
from solids import PointSource, block, bumpy, directions, flux_of

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.elements import _level, _preconditioner
from madbno.engines.elements._deflation import smooth_functions
from madbno.engines.elements._inverse import dense_matrix
from madbno.summation import _fmm


def level_of(*arguments, **options):
    return engine_of(mb.learn(*arguments, **options)).learner.level


@pytest.mark.parametrize("most", [40, 10**4])
@pytest.mark.parametrize(
    ("k", "simd"), [(0, "baseline"), (-2, ""), (3 + 1j, ""), *((3, own) for own in _fmm.levels())]
)
def test_the_matrix_among_smooth_functions_is_the_projection_of_the_whole(
    monkeypatch, k, simd, most
):
    if simd:
        monkeypatch.setenv("MADBNO_SIMD", simd)
    domain = mb.surface(*bumpy(150)).exterior() - block((2, 0, 0), (3, 1, 0.1), "plate")
    inclusion = mb.Material(block((0, 2, 0), (0.5, 2.5, 0.5), "inclusion"), 5)
    options = {"neumann": "boundary", "robin": {"plate": 2}, "materials": inclusion, "tol": 2e-2}
    system = level_of(equation(k), domain, **options).system
    rows, count = smooth_functions(system, most), system.basis.locals
    assert 20 < rows.shape[0] < 1.2 * most
    exact = rows @ dense_matrix(system)[:count, :count] @ rows.T
    scale = (rows**2 @ system.basis.diagonal[:count]) ** -0.5
    assert np.abs((system.projected(rows) - exact) * np.outer(scale, scale)).max() < 3e-3


@pytest.mark.parametrize("most", [300, 600])
def test_deflation_halves_the_steps_for_waves_and_keeps_the_solution(monkeypatch, most):
    """The first number is too few for the hats, so that it takes sums of those."""
    monkeypatch.setattr(_level.Level, "_factored", lambda *_: None)
    domain, steps, solutions = mb.surface(*bumpy(1000)).exterior(), [], []
    for own in (0, most):
        monkeypatch.setattr(_preconditioner, "smooth_unknowns", lambda _, own=own: own)
        level = level_of(mb.Helmholtz(4), domain, neumann="boundary", tol=1e-2)
        solutions.append(level.solve(level.loads(level.system.surface.boundary.nodes.T[:1])).x)
        steps.append(level.prepare(0).fine.steps)
    assert steps[1] < steps[0] / 2
    assert error(*solutions) < 2e-3


@pytest.mark.parametrize("iterates", [False, True])
def test_an_operator_that_has_solved_can_be_pickled_and_shared_by_threads(monkeypatch, iterates):
    if iterates:
        monkeypatch.setattr(_level.Level, "_factored", lambda *_: None)
    op = mb.learn(mb.Laplace(), mb.surface(*bumpy(200)).exterior(), neumann="boundary", tol=1e-2)
    data = op.boundary.normals[:, 0]
    first = op.solve(data)([3, 0, 0])
    assert pickle.loads(pickle.dumps(op)).solve(data)([3, 0, 0]) == pytest.approx(first, rel=1e-3)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: op.solve(data)([3, 0, 0]), range(24)))
    assert np.abs(np.array(found) / first - 1).max() < 1e-3


@pytest.mark.parametrize(("k", "pole"), [(3, (0.1, 0.2, 0)), (0, (0.6, 0.2, 0))])
def test_a_smooth_flux_on_a_fine_mesh_is_right_far_away_without_refinement(k, pole):
    op = mb.learn(equation(k), mb.surface(*bumpy(3000)).exterior(), neumann="boundary")
    u, x = PointSource(k, pole, radiates=True), 3 * directions(50)
    first = engine_of(op).learner.level
    assert error(op.solve(flux_of(u, op.boundary))(x), u(x)) < op.tol / 3
    assert engine_of(op).learner.level is first

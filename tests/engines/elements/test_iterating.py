"""The iteration of boundary elements, and its deflation."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from cases import equation, error
from scipy import sparse
from solids import PointSource, block, bumpy, directions, flux_of

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.elements import _level, _preconditioner
from madbno.engines.elements._deflation import smooth_functions
from madbno.engines.elements._inverse import dense_matrix
from madbno.engines.elements._prolongation import Prolongation
from madbno.engines.elements._system import System
from madbno.geometry._graph import edges_of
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


def finer_level(level, seed, least=2, most=3):
    """Some panels are cut, and some get higher degrees."""
    rng, mesh = np.random.default_rng(seed), level.mesh
    edges = len(edges_of(mesh.triangles)[0])
    finer, parent = mesh.cut(np.where(rng.random(edges) < 0.01, 0.3, np.nan))
    steps = rng.integers(1, most + 1, len(finer)) * (rng.random(len(finer)) < 0.1)
    system = System(
        replace(finer, degree=finer.degree.clip(least) + steps), level.system.border, 4e-5
    )
    return _level.Level(system), Prolongation.between(level.basis, system.basis, parent)


@pytest.mark.parametrize("seed", range(3))
def test_a_prolongation_keeps_every_function(seed):
    domain = mb.surface(*bumpy(100)).exterior() - block((2, 0, 0), (3, 1, 0.5), "block")
    coarser = finer_level(level_of(mb.Laplace(), domain, neumann="boundary"), 9)[0]
    level, (matrix, numbers) = finer_level(coarser, seed)

    def masses(own):
        modes = own.basis.in_modes
        return modes @ sparse.diags_array(own.mesh.areas[own.mesh.modes.panel]) @ modes.T

    assert abs(matrix @ masses(level) @ matrix.T - masses(coarser)).max() < 1e-9
    same = np.flatnonzero(numbers >= 0)
    assert 0.8 * len(numbers) < len(same) < len(numbers)
    assert (
        abs(masses(level).diagonal()[numbers[same]] - masses(coarser).diagonal()[same]).max() < 1e-9
    )


def test_a_finer_level_goes_on_from_the_coarser_ones_work(monkeypatch):
    monkeypatch.setattr(_level.Level, "_factored", lambda *_: None)
    coarser = level_of(mb.Helmholtz(2), mb.surface(*bumpy(1000)).exterior(), neumann="boundary")
    data = coarser.system.surface.boundary.nodes.T[:1]
    before = coarser.solve(coarser.loads(data)).x
    level, prolongation = finer_level(coarser, 0, 1, 1)
    fresh, blocks, block_of = _level.Level(level.system), [], System.block
    monkeypatch.setattr(System, "block", lambda *a: blocks.append(len(a[1])) or block_of(*a))
    exact, anew = fresh.solve(fresh.loads(data)).x, sum(blocks)
    level.inherit(coarser, prolongation)
    start = (before @ prolongation.matrix)[:, : level.basis.unknowns]
    assert error(level.solve(level.loads(data), start=start).x, exact) < 1e-3
    assert sum(blocks) - anew < anew / 2
    assert level.iteration.steps <= fresh.iteration.steps
    fresh.iteration.steps = 0
    fresh.solve(fresh.loads(data), start=exact[:, : level.basis.unknowns])
    assert fresh.iteration.steps == 0

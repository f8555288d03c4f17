"""Many right-hand sides by boundary elements: the adjoint, and what is refined for them."""

import numpy as np
import pytest
from cases import equation, error
from solids import SOLIDS, bumpy, directions, throughout

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.elements import _adjoint, _learner
from madbno.engines.elements._adjoint import Adjoint
from madbno.engines.elements._level import Level


def fields(poles, x):
    return 1 / np.linalg.norm(x - poles[:, None], axis=2)


def counted(monkeypatch, owner, name, size):
    """A list that gets a size for each call."""
    calls, original = [], getattr(owner, name)

    def counting(*arguments, **options):
        calls.append(size(*arguments))
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, counting)
    return calls


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize(("k", "robin"), [(0, {}), (0, {"boundary": 2}), (1.5, {"boundary": 1j})])
def test_the_adjoint_gives_the_results_and_the_estimates_of_a_solve(
    monkeypatch, k, robin, is_single
):
    monkeypatch.setattr(_adjoint, "_MANY", 0 if is_single else np.inf)
    op = mb.learn(equation(k), mb.surface(*bumpy(80)), robin=robin, tol=1e-2)
    learner = engine_of(op).learner
    level = learner.level
    level.expect_batches()
    results = learner.probes.on(level).results
    # Single precision itself would hold neither of the last two rows.
    sizes = np.array([[1], [1j], [1e-60], [1e60]])
    loads = level.loads(fields(2 * directions(4), op.boundary.nodes) * sizes)
    solved = level.solve(loads)
    values, errors = Adjoint(level, results, bool(robin)).apply(loads)
    allowed = 2e-5 if is_single else 1e-10
    assert np.abs((values - results.apply(solved.x)) / sizes).max() < allowed
    assert np.abs((errors - np.abs(results.apply(solved.difference))) / sizes).max() < allowed


def test_a_plan_at_any_depth_ends_up_with_no_solves_and_still_refines(monkeypatch):
    op = mb.learn(mb.Laplace(), mb.surface(*bumpy(150)), tol=3e-3)
    nodes, x = op.boundary.nodes, throughout(op, 30)
    plan, poles = op.plan(x), 5 * directions(60)
    for _ in range(2):
        plan(fields(poles, nodes))
    solves = counted(monkeypatch, Level, "solve", lambda _, loads: len(loads.f))
    assert error(plan(fields(-poles, nodes)), fields(-poles, x)) < op.tol
    assert not solves

    def with_a_steep_wave(y):
        return np.vstack([fields(poles, y), np.exp(7 * y[:, 0]) * np.cos(7 * y[:, 1])])

    before, data = engine_of(op).learner.level, with_a_steep_wave(nodes)
    off = np.abs(plan(data) - with_a_steep_wave(x)).max(axis=1)
    assert (off < op.tol * np.abs(data).max(axis=1)).all()
    assert engine_of(op).learner.level is not before


def test_a_large_batch_is_refined_for_a_few_rows_and_all_meet_the_tolerance(monkeypatch):
    op = mb.learn(mb.Laplace(), mb.surface(*bumpy(60)), neumann="boundary")
    boundary, poles = op.boundary, 2.2 * directions(100)
    away = boundary.nodes - poles[:, None]
    u = fields(poles, boundary.nodes)
    flux = -(away * boundary.normals).sum(axis=2) * u**3
    u -= (u @ boundary.weights / boundary.weights.sum())[:, None]
    rows = counted(monkeypatch, _learner, "estimated", lambda batch, *_: len(batch))
    assert (np.abs(op.solve(flux).u - u).max(axis=1) < op.tol * np.abs(u).max(axis=1)).all()
    assert _learner._PILOTS in rows


def test_a_plan_leaves_a_junction_to_the_data_that_are_singular_there():
    """Random data would jump between these two parts, and a smooth solution's do not."""
    robin = dict.fromkeys(SOLIDS["box"]().parts, 2.0) | {"top": 1e3}
    op = mb.learn(mb.Laplace(), SOLIDS["box"]().exterior(), robin=robin)
    boundary, x, pole = op.boundary, throughout(op, 20), np.full((1, 3), 0.5)
    plan = op.plan(x)
    assert engine_of(op).learner.level.basis.unknowns < 4500
    (u,) = fields(pole, boundary.nodes)
    alpha = np.where(boundary.mask("top"), 1e3, 2.0)
    data = alpha * u - ((boundary.nodes - pole) * boundary.normals).sum(axis=1) * u**3
    assert np.abs(plan(data) - fields(pole, x)[0]).max() < op.tol * u.max()

"""Solutions, plans and layer potentials are as accurate on the tree as on the direct sum."""

import numpy as np
import pytest
from cases import circle, equation, error, grid, operator, reentrant, wave

import madbno as mb
from madbno.engines.mfs import _compression
from madbno.linalg import _nested
from madbno.summation._tree import Tree


@pytest.fixture
def tree_sums(monkeypatch):
    calls, original = [], Tree.sum

    def counted(*arguments):
        calls.append(1)
        return original(*arguments)

    monkeypatch.setattr(Tree, "sum", counted)
    return calls


def many_points(op):
    rays = (np.geomspace(1e-13, 0.1, 50)[:, None, None] * circle(np.arange(2.0, 6))).reshape(-1, 2)
    x = np.vstack([grid((0, 0), (2, 2), 301), 1 + rays, rays])
    return x[op.domain.contains(x)]


@pytest.mark.parametrize("k", [0, 2])
def test_solutions_keep_their_estimated_error(k, tree_sums):
    op = operator("L", k, tol=1e-9)
    x = many_points(op)
    for u in (reentrant(k), wave(k), lambda y: reentrant(k)(y) + 1j * wave(k)(y)):
        sol = op.solve(u)
        tree_sums.clear()
        assert error(sol(x), u(x)) < min(1e-9, 3 * sol.error)
        assert tree_sums
    assert error(op.solve(wave(k)).gradient(x), wave(k).gradient(x)) < 1e-7


def test_a_jump_is_still_resolved(tree_sums):
    sol = operator("square", tol=1e-9).solve({"left": 1, "right": 0, "top": 0, "bottom": 0})
    rays = np.geomspace(1e-14, 1e-6, 30)[:, None] * circle(np.pi / 8)
    assert sol(np.vstack([rays, grid(n=300)]))[:30] == pytest.approx(0.25, abs=1e-9)
    assert tree_sums


@pytest.mark.parametrize("k", [0, 10])
def test_layer_potentials(k, tree_sums):
    op, u = operator("star", k), wave(k)
    x = grid((-2, -2), (2, 2), 200)
    densities = u.dudn(op.boundary), -u(op.boundary.nodes)
    for backend in ("cpu", "auto", "tree"):
        tree_sums.clear()
        found = mb.layer_potential(equation(k), op.boundary, x, *densities, backend=backend)
        assert error(found, u(x) * op.domain.contains(x)) < 1e-11
        assert bool(tree_sums) == (backend != "cpu")


def test_a_plan_that_hardly_compresses_sums_its_last_skeleton(monkeypatch, tree_sums):
    monkeypatch.setattr(_nested, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(_compression, "available_bytes", lambda: 1e9)
    op, u = operator("L", 0, tol=1e-9), wave(0)
    x = many_points(op)
    plan = op.plan(x, gradient=True)
    assert isinstance(plan._map._inner._maps[0].general.top, _compression.SummedMap)
    values, gradients = plan(np.outer([1, 2j], u(op.boundary.nodes)))
    assert error(values, np.outer([1, 2j], u(x))) < 1e-9
    assert error(gradients[0], u.gradient(x)) < 1e-7
    assert tree_sums


def test_a_plan_may_keep_the_fit_apart_from_its_last_skeleton(monkeypatch):
    op, u = operator("L", 3, tol=1e-9), wave(3)
    x = many_points(op)[::40]
    monkeypatch.setattr(_compression, "_LARGE", 0)
    monkeypatch.setattr(_compression, "_GAIN", 1e9)
    plan = op.plan(x)
    top = plan._map._inner._maps[0].general.top
    assert isinstance(top, _compression._AfterTheFit)
    data = np.outer([1, 2j], u(op.boundary.nodes))
    assert error(plan(np.tile(data, (20, 1)))[:2], np.outer([1, 2j], u(x))) < 1e-9
    assert error(data @ top.matrix(), top.apply(data)) < 1e-9
    rows = top.apply(data)
    assert error(data @ top.adjoint(rows).conj().T, rows @ rows.conj().T) < 1e-9

import pickle

import numpy as np
import pytest
from cases import equation, error
from hypothesis import given, settings
from hypothesis import strategies as st
from solids import (
    SOLIDS,
    PointSource,
    data_of,
    directions,
    flux_of,
    scattered,
    solid_operator,
    throughout,
)

import madbno as mb


class PapersWave:
    direction = np.sqrt([0.2, 0.3, 0.5])

    def __call__(self, x):
        return np.sin(x @ self.direction)

    def gradient(self, x):
        return np.cos(x @ self.direction)[:, None] * self.direction


@pytest.mark.parametrize(("shape", "tol", "limit"), [("ball", None, 1e-8), ("cube", 1e-4, 1e-5)])
def test_the_papers_solution(shape, tol, limit):
    op, u = solid_operator(shape, 1, tol=tol), PapersWave()
    assert shape == "cube" or len(op.boundary) == 1250
    sol, x = op.solve(u), throughout(op)
    assert error(sol.dudn, flux_of(u, op.boundary)) < limit
    assert error(op(u(op.boundary.nodes)), flux_of(u, op.boundary)) < limit
    assert error(sol(x), u(x)) < limit
    assert error(sol.gradient(x), u.gradient(x)) < 10 * limit


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("k", [10, np.pi, 2.0815759778181])
def test_scattering_also_at_the_eigenfrequencies_inside(k, hard):
    op = mb.learn(
        mb.Helmholtz(k), SOLIDS["ball"]().exterior(), neumann=["boundary"] * hard, tol=1e-6
    )
    sol = op.solve(lambda x: np.exp(1j * k * x[:, 2]) * (1j * k * x[:, 2] if hard else -1))
    x = directions(60) * np.append(1, 1 + np.geomspace(1e-9, 30, 59))[:, None]
    assert error(sol(x), scattered(k, x, hard)) < 1e-6
    assert np.isnan(sol([0, 0, 0.99]))


@pytest.mark.parametrize("kappa", [0, 0.5, 10])
def test_a_charged_sphere(kappa):
    op = mb.learn(equation(-kappa), mb.sphere((1, 2, 3), 2).exterior(), neumann="boundary")
    sol, r = op.solve(3.0), 2 + np.geomspace(1e-9, 50, 30)
    exact = 12 / (1 + 2 * kappa) * np.exp(-kappa * (r - 2)) / r
    assert error(sol((1, 2, 3) + r[:, None] * directions(30)), exact) < 1e-8


def test_the_capacitance_of_two_spheres():
    bodies = mb.sphere((0, 0, 0), 1, "a").exterior() - mb.sphere((3, 0, 0), 1, "b")
    sol = mb.learn(mb.Laplace(), bodies, tol=1e-6).solve({"a": 1, "b": 0})
    mu = np.arccosh(1.5)
    terms = 4 * np.pi * np.sinh(mu) / np.sinh(mu * np.arange(1, 60))
    assert (
        error([sol.flux("a"), sol.flux("b")], np.array([terms[::2].sum(), -terms[1::2].sum()]))
        < 1e-6
    )


@pytest.mark.parametrize(("k", "alpha"), [(0, 0), (0, 2.0), (2, -2j), (-3, 0.5)])
def test_mixed_and_robin_conditions_in_a_shell(k, alpha):
    op = mb.learn(equation(k), SOLIDS["shell"](), robin={"core": alpha}, tol=1e-6)
    u = PointSource(k, (0.25, 0.05, 0))
    data = data_of(u, op, ["core"]) + alpha * op.boundary.mask("core") * u(op.boundary.nodes)
    sol, x = op.solve(data), throughout(op)
    assert error(sol(x), u(x)) < min(1e-6, 3 * sol.error)
    assert error(sol.dudn, flux_of(u, op.boundary)) < 1e-5
    assert (
        abs(
            sol.flux("boundary")
            - flux_of(u, op.boundary) @ (op.boundary.weights * op.boundary.mask("boundary"))
        )
        < 1e-6
    )


@settings(max_examples=4)
@given(st.sampled_from([1e-9, 1e6]), st.sampled_from([0, 1e6]))
def test_units_and_origin_do_not_matter(scale, shift):
    center = scale * shift * np.ones(3)
    op = mb.learn(mb.Yukawa(1 / scale), mb.sphere(center, scale), neumann="boundary", tol=1e-7)
    sol = op.solve(lambda x: (x - center)[:, 2] * np.exp((x - center)[:, 2] / scale) / scale**2)
    x = 0.9 * directions(20)
    assert error(sol(center + scale * x), np.exp(x[:, 2])) < 1e-7
    assert sol.integral() / scale**3 == pytest.approx(4 * np.pi / np.e, rel=1e-7)


def test_poisson_in_a_ball():
    op = solid_operator("ball")
    x = throughout(op)

    def u(y):
        return np.sin(2 * y[:, 0]) * np.exp(y[:, 1]) + y[:, 2] ** 4

    def f(y):
        return -3 * np.sin(2 * y[:, 0]) * np.exp(y[:, 1]) + 12 * y[:, 2] ** 2

    assert error(op.solve(u, f)(x), u(x)) < 1e-8
    torsion = op.solve(0, [[-6.0], [3j]] * np.ones(len(op.source_nodes)))
    assert error(torsion.gradient(x), np.multiply.outer([-2, 1j], x)) < 1e-8
    assert error(torsion.integral(), np.array([1, -0.5j]) * 8 * np.pi / 15) < 1e-8
    assert error(torsion.flux("boundary"), np.array([-8, 4j]) * np.pi) < 1e-8
    fields, gradients = op.plan(x, gradient=True)(0, source=-6)
    assert max(error(fields, 1 - (x**2).sum(axis=1)), error(gradients, -2 * x)) < 1e-8


def test_a_free_ball_needs_a_balanced_flux():
    op, x = solid_operator("ball", neumann="boundary"), 0.7 * directions(9)
    assert error(op.solve(lambda y: y[:, 0])(x), x[:, 0]) < 1e-8
    assert error(op.solve(-2, source=-6)(x), 1 - (x**2).sum(axis=1)) < 1e-8
    with pytest.raises(mb.IllPosedError, match=r"imbalance is 12\.566"):
        op.solve(1)


def test_a_resonance_is_named():
    assert mb.learn(mb.Helmholtz(3.1), SOLIDS["ball"]()).solve(1)([0, 0, 0]) == pytest.approx(
        3.1 / np.sin(3.1), rel=1e-8
    )
    with pytest.raises((mb.IllPosedError, mb.AccuracyWarning), match="resonance"):
        mb.learn(mb.Helmholtz(np.pi), SOLIDS["ball"]())


def test_data_that_the_nodes_do_not_resolve_warn_until_they_do():
    def u(x):
        return np.sin(14 * x[:, 0]) * np.exp(14 * (x[:, 1] - 1))

    op = solid_operator("ball")
    for data in (u, u(op.boundary.nodes)):
        with pytest.warns(mb.AccuracyWarning, match="resolution="):
            op.solve(data)
    with pytest.warns(mb.AccuracyWarning, match="resolution="):
        op.plan([0, 0, 0])(u(op.boundary.nodes))
    fine = pickle.loads(pickle.dumps(mb.learn(mb.Laplace(), op.domain, resolution=0.3, tol=1e-5)))
    x = throughout(fine)
    assert np.abs(fine.solve(u)(x) - u(x)).max() < 1e-5


def test_a_linear_operator_without_its_matrix(monkeypatch):
    op = mb.learn(mb.Helmholtz(1), SOLIDS["shell"](), robin={"core": 1j}, tol=1e-2)
    monkeypatch.setattr("madbno.api._operator._OPERATOR_NODES", 0)
    free, v = op.aslinearoperator(), np.exp(1j * op.boundary.nodes[:, 0])
    assert error(free @ v, op.matrix @ v) < 1e-6
    assert (
        error(
            free.H @ np.column_stack([v, v.real]), op.matrix.conj().T @ np.column_stack([v, v.real])
        )
        < 1e-6
    )


def test_what_is_only_for_the_plane_says_so():
    ball = SOLIDS["ball"]()
    with pytest.raises(ValueError, match="2D"):
        mb.learn(mb.Laplace(), ball, sampler="paper")
    with pytest.raises(ValueError, match="2D"):
        mb.volume_potential(mb.Laplace(), ball, 1, [0, 0, 0], scheme="paper")
    with pytest.raises(ValueError, match="bounded domain"):
        solid_operator("ball", exterior=True).solve(0, 1)
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        solid_operator("ball").solve(0)([[0, 0]])

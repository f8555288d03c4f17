import itertools

import numpy as np
import pytest
from cases import L_VERTICES, equation, error
from solids import (
    CUBE_CAPACITANCE,
    FACES,
    SOLIDS,
    PointSource,
    cube,
    cut_cube,
    data_of,
    directions,
    hot_face,
    joined,
    prism,
    solid_operator,
    throughout,
)

import madbno as mb
from madbno.engines.mfs._3d import _refinement

slow = pytest.mark.slow


def test_the_capacitance_of_a_cube_by_charges_if_a_sampler_asks_for_them():
    op = mb.learn(mb.Laplace(), SOLIDS["box"]().exterior(), tol=1e-2, sampler=mb.GradedSources())
    sol = op.solve(1)
    assert sum(map(sol.flux, FACES)) / (4 * np.pi) == pytest.approx(CUBE_CAPACITANCE, rel=1e-4)
    assert 1e4 * sol([1e4, 0.5, 0.5]) == pytest.approx(CUBE_CAPACITANCE, rel=1e-3)


def test_a_cube_with_one_face_at_one():
    op = solid_operator("box", tol=1e-4)
    sol = op.solve({**dict.fromkeys(FACES, 0), "top": 1})
    x = np.vstack(
        [np.random.default_rng(0).random((300, 3)) * [1, 1, 0.98], [(0, 0, 0), (0, 0.5, 0.98)]]
    )
    assert np.abs(sol(x) - hot_face(x)).max() < min(1e-4, 3 * sol.error)
    assert sol.integral() == pytest.approx(1 / 6, abs=1e-5)
    with pytest.warns(mb.AccuracyWarning, match="diverges"):
        sol.flux("top")
    m = np.pi * np.arange(1, 20, 2)
    rate = np.hypot(*np.meshgrid(m, m))
    assert sol.flux("bottom") == pytest.approx(
        -(64 * rate / np.sinh(rate) / np.outer(m, m) ** 2).sum(), rel=1e-4
    )


def test_points_right_beside_a_jump_are_right_or_warn():
    op, x = solid_operator("box", tol=1e-4), np.array([(1e-10, 0.5, 1 - 2e-10)])
    jump = op.boundary.mask("top") * 1.0
    for evaluate in (lambda data: op.solve(data)(x), op.plan(x)):
        with pytest.warns(mb.AccuracyWarning, match="beside a jump"):
            evaluate(jump)
        assert evaluate(op.boundary.nodes[:, 1]) == pytest.approx(0.5, abs=1e-4)
    assert -1e-9 < op.solve(jump)([0, 0.5, 1]) < 1 + 1e-9
    assert op.solve(jump)([1e-4, 0.5, 1 - 1e-4]) == pytest.approx(0.5, abs=1e-4)


def test_data_without_a_jump_are_right_on_the_edges_and_corners():
    op = solid_operator("box", tol=1e-4)
    x = np.array(list(itertools.product([0, 1e-3, 0.5, 1], repeat=3)))
    x = x[(x == 1e-3).sum(axis=1) == (x == 0.5).sum(axis=1) * 2]
    is_on, data = (x % 1 == 0).any(axis=1), op.boundary.nodes[:, 0] ** 2
    u, plan = op.solve(data)(x), op.plan(x)
    assert np.abs(u - x[:, 0] ** 2)[is_on].max() < 1e-4
    assert max(np.abs(plan(data) - u).max(), np.abs(plan(data[None]) - u).max()) < 1e-5


@pytest.mark.parametrize(("shape", "tol"), [("box", 1e-4), pytest.param("cube", 1e-6, marks=slow)])
def test_poisson_in_a_box(shape, tol):
    op = solid_operator(shape, tol=tol)
    x = throughout(op)

    def u(y):
        return np.sin(np.pi * y).prod(axis=1)

    sol = op.solve(0, lambda y: -3 * np.pi**2 * u(y))
    assert error(sol(x), u(x)) < tol
    assert sol.flux(op.domain.parts[0]) == pytest.approx(
        -24 / np.pi / len(op.domain.parts), rel=tol
    )
    assert sol.integral() == pytest.approx(8 / np.pi**3, rel=tol)


def test_plans_agree_with_solve_and_with_a_module():
    torch = pytest.importorskip("torch")
    op = solid_operator("box", tol=1e-4)
    x = np.vstack([np.random.default_rng(0).uniform(0.02, 0.98, (200, 3)), [(2, 0, 0)]])
    data = np.cos(3 * directions(5) @ op.boundary.nodes.T) + 1j * op.boundary.mask("left")
    x = x[
        (x[:, 0] > 0.1) | (np.abs(x[:, 1:] - 0.5).min(axis=1) < 0.4)
    ]  # Clear of the jump's corners.
    plan, sol = op.plan(x, gradient=True), op.solve(data)
    u, gradient = plan(data)
    assert np.isnan(u[:, -1]).all()
    assert error(u[:, :-1], sol(x[:-1])) < 1e-5
    assert error(gradient[:, :-1], sol.gradient(x[:-1])) < 1e-4
    assert (
        error(
            mb.nn.Field(plan, check=False)(torch.tensor(data))[1].numpy()[:, :-1], gradient[:, :-1]
        )
        < op.tol
    )


def test_mixed_conditions_on_a_box():
    op = mb.learn(mb.Laplace(), SOLIDS["box"](), neumann=FACES[2:])
    sol = op.solve({**dict.fromkeys(FACES, 0), "right": 1})
    x = np.vstack([throughout(op), cube()[0]])
    assert error(sol(x), x[:, 0]) < 1e-5
    assert (sol.flux("left"), sol.flux("right")) == pytest.approx((-1, 1), rel=1e-5)


@pytest.mark.parametrize("walls", [pytest.param("dirichlet", marks=slow), "neumann"])
def test_a_reentrant_edge_against_the_same_problem_in_the_plane(walls):
    def data(x):
        return x[:, 0] ** 2 - x[:, 1] ** 2

    neumann = ["walls"] * (walls == "neumann")
    exact = mb.learn(
        mb.Laplace(), mb.polygon(L_VERTICES, "walls"), neumann=neumann, tol=1e-6
    ).solve(data)
    solid = mb.surface(
        *prism(L_VERTICES, [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5)]),
        ["walls"] * 12 + ["ends"] * 8,
    )
    op = mb.learn(mb.Laplace(), solid, neumann=[*neumann, "ends"])
    close = np.column_stack([1 - np.geomspace([1e-9] * 2, [0.1] * 2, 30), np.linspace(0, 1, 30)])
    sol, x = op.solve({"walls": data, "ends": 0}), np.vstack([throughout(op), close])
    assert sol.error / 100 < error(sol(x), exact(x[:, :2])) < min(1e-3, 2 * sol.error)


@pytest.mark.parametrize(
    ("k", "neumann", "exterior", "tol"),
    [
        pytest.param(0, (), False, 1e-3, marks=slow),
        pytest.param(-2, ("boundary",), False, 1e-2, marks=slow),
        (2, (), True, 1e-2),
    ],
)
def test_a_coarsely_faceted_torus(k, neumann, exterior, tol):
    op = solid_operator("torus", k, neumann, tol, exterior)
    u, x = PointSource(k, (1, 0.05, 0) if exterior else (0, 0.1, 0.2), exterior), throughout(op)
    sol = op.solve(data_of(u, op, neumann))
    assert error(sol(x), u(x)) < min(tol, 3 * sol.error)


def test_each_free_body_has_its_own_balance_and_constant():
    domain = mb.surface(*joined(cube(), cube((2, 0, 0))), ["a"] * 12 + ["b"] * 12)
    op = mb.learn(mb.Laplace(), domain, neumann=["a", "b"], tol=1e-2)
    sol = op.solve(op.boundary.normals[:, 0])
    assert sol([(0.75, 0.5, 0.5), (2, 0.5, 0.5)]) == pytest.approx([0.25, -0.5], abs=1e-3)
    # The mean of x² over a unit cube's surface, about its centre, is 5/36.
    sol = op.solve(np.abs(op.boundary.normals[:, 0]), source=2)
    assert sol([(0.5, 0.5, 0.5), (2.5, 0.5, 0.5)]) == pytest.approx([-5 / 36] * 2, abs=1e-3)
    with pytest.raises(mb.IllPosedError, match="imbalance is 6 on the body at"):
        op.solve({"a": 1, "b": -1})


def test_the_nodes_do_not_depend_on_how_the_faces_were_cut():
    slivers = mb.surface(*cut_cube(lambda _: [[0, 1e-6, 0.3, 0.3001, 1]] * 2))
    assert repr(mb.learn(mb.Laplace(), slivers, tol=1e-2).boundary) == repr(
        solid_operator("cube", tol=1e-2).boundary
    )


def test_a_tolerance_beyond_the_memory_is_refused_with_one_that_fits(monkeypatch):
    monkeypatch.setattr(_refinement, "available_bytes", lambda: 3e8)
    with pytest.raises(MemoryError, match=r"needs about .* GB .* tol = [13]e-0[345] can be had"):
        mb.learn(mb.Laplace(), SOLIDS["cube"](), tol=1e-7, sampler=mb.GradedSources())
    with pytest.raises(MemoryError, match="No tol can be had"):
        mb.learn(equation(1e4), SOLIDS["cube"]())

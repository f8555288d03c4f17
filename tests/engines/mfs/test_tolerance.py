"""The error follows `tol`, and `sol.error` follows the error."""

import warnings

import numpy as np
import pytest
from cases import (
    L_VERTICES,
    SHAPES,
    Exact,
    angles,
    circle,
    cover,
    equation,
    error,
    operator,
    reentrant,
    unrefined,
    wave,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import madbno as mb


def quietly(call):
    """The result, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mb.AccuracyWarning)
        return call(), bool(caught)


def steep(k):
    return Exact(lambda x, y: np.sin(np.hypot(k, 9) * x + 1) * np.exp(9 * y))


@pytest.mark.parametrize(
    ("shape", "k", "neumann"),
    [
        ("square", 0, ("top", "left")),
        ("L", 0, ()),
        ("L", 6, ()),
        ("disk", 30, ("boundary",)),
        ("star", 0, ()),
        ("ring", 10, ("hole",)),
        ("pipe", 3, ("top", "bottom", "left")),
        ("drop", 0, ()),
        ("astroid", 0, ()),
        ("spline", 4, ()),
    ],
)
def test_sweep(shape, k, neumann):
    ratios = []
    for tol in (1e-3, 1e-5, 1e-7, 1e-9, 1e-11):
        domain = SHAPES[shape]()
        op, warned = quietly(lambda: mb.learn(equation(k), domain, neumann=neumann, tol=tol))  # noqa: B023
        assert not warned or tol < 1e-10
        x = cover(op)
        problems = [(u, u.data(op, neumann)) for u in (wave(k), steep(k))]
        for u, data in problems + [(reentrant(k), reentrant(k))] * (shape == "L"):
            sol, flagged = quietly(lambda: op.solve(data))  # noqa: B023
            true = error(sol(x), u(x))
            assert flagged == (sol.error > tol)
            assert not flagged or tol < 1e-10
            assert true <= 10 * tol or flagged
            ratios.append(sol.error / true)
    assert min(ratios) > 1 / 3
    assert np.mean(np.array(ratios) > 100) <= 0.1


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(3, 9), st.sampled_from([0, 3.3]))
def test_random_polygons_and_conditions(seed, count, k):
    rng = np.random.default_rng(seed)
    vertices = rng.uniform(0.4, 1, (count, 1)) * circle(angles(count) + rng.uniform(0, 0.5, count))
    names = [str(name) for name in rng.permutation(np.append(0, rng.integers(0, 3, count - 1)))]
    neumann = sorted(set(names) & {"1"})
    op = mb.learn(equation(k), mb.polygon(vertices, names), neumann=neumann, tol=1e-6)
    u, x = wave(k), np.vstack([cover(op), vertices])
    sol = op.solve(u.data(op, neumann))
    assert error(sol(x), u(x)) < min(1e-6, 3 * sol.error)


def test_the_estimate_for_singular_data_against_a_finer_solve():
    def data(op):
        return {"ground": lambda x: np.sin(4 * x[:, 0]), "hot": 1.0, "wall": lambda x: x[:, 0]}

    fine = operator("motz", 2, ("wall",), 1e-10)
    x = cover(fine)
    exact = fine.solve(data(fine))(x)
    for tol in (1e-3, 1e-5, 1e-7):
        op = operator("motz", 2, ("wall",), tol)
        sol = op.solve(data(op))
        assert 1 / 3 < sol.error / error(sol(x), exact) < 100


@pytest.mark.parametrize("radius", [0.999, 1, 1.001])
def test_no_radius_is_special(radius):
    op = mb.learn(mb.Laplace(), mb.disk((0, 0), radius), tol=1e-10)
    x = cover(op)
    assert error(op.plan(x)(lambda x: 1 + x[:, 0]), 1 + x[:, 0]) < 1e-11


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e6, 0), (1, 1e6), (1e-3, -50)])
@pytest.mark.parametrize("k", [0, 5])
def test_units_and_origin_do_not_matter(scale, shift, k):
    outer = mb.polygon(L_VERTICES * scale + shift, list("abbbbc"))
    domain = outer - mb.curve(lambda t: (0.5 + 0.2 * circle(t)) * scale + shift, "hole")
    op, u = mb.learn(equation(k / scale), domain, neumann=["c", "hole"], tol=1e-7), wave(k)
    nodes = (op.boundary.nodes - shift) / scale
    x = np.vstack([cover(op), L_VERTICES * scale + shift])
    dudn = (u.gradient(nodes) * op.boundary.normals).sum(axis=1) / scale
    data = {"a": u(nodes), "b": u(nodes), "c": dudn, "hole": dudn}
    assert error(op.solve(data)(x), u((x - shift) / scale)) < 1e-7
    assert error(op.plan(x)(data), u((x - shift) / scale)) < 1e-7


def test_rounded_coordinates_warn():
    op = mb.learn(mb.Laplace(), mb.disk((1e8, 0), 1), tol=1e-10)
    with pytest.warns(mb.AccuracyWarning, match="rounding of the coordinates"):
        op.solve(lambda x: x[:, 0] - 1e8)


def test_a_tolerance_beyond_float64_warns():
    with pytest.warns(mb.AccuracyWarning, match="float64"):
        op = mb.learn(mb.Laplace(), SHAPES["disk"](), tol=1e-17)
    sol, _ = quietly(lambda: op.solve(wave(0)))
    assert error(sol(cover(op)), wave(0)(cover(op))) < 1e-12


UNRESOLVED = {
    "fast": lambda x: np.sin(400 * x[:, 0]),
    "jump": lambda x: 1.0 * (x[:, 0] > 0.37),
    "jump between panels": lambda x: 1.0 * (x[:, 0] > 0.5),
    "kink": lambda x: abs(x[:, 0] - 0.37),
    "root": lambda x: np.sqrt(x[:, 0]),
    "spike": lambda x: 1 + np.exp(-(((x[:, 0] - 0.4321) / 0.002) ** 2)),
    "faint": lambda x: 1 + 1e-6 * np.sin(400 * x[:, 0]),
}


# An array says nothing of a spike that falls between its nodes.
@pytest.mark.parametrize(
    ("name", "as_array"),
    [(name, False) for name in UNRESOLVED]
    + [(name, True) for name in UNRESOLVED if name != "spike"],
)
def test_unresolved_data_warn_on_every_path(name, as_array):
    op = operator("square", tol=1e-8) if as_array else unrefined("square")
    f = UNRESOLVED[name]
    data = f(op.boundary.nodes) if as_array else f
    for call in (op, op.plan([[0.5, 0.5]]), op.solve):
        with pytest.warns(mb.AccuracyWarning, match="resolution=.* new part") as caught:
            sol = call(data)
        assert caught[0].filename == __file__
    edge = np.column_stack([np.linspace(0, 1, 5001), np.zeros(5001)])
    assert sol.error > error(sol(edge), f(edge)) / 3


@pytest.mark.parametrize("name", sorted(UNRESOLVED.keys() - {"root"}))
def test_by_default_such_functions_are_resolved(name):
    f, edge = UNRESOLVED[name], np.column_stack([np.linspace(1e-4, 1, 5001), np.zeros(5001)])
    op = operator("square", tol=1e-6)
    assert error(op.solve(f)(edge), f(edge)) < op.tol


def test_unresolved_neumann_data_warn():
    op = unrefined("square", ("top", "bottom"), 1e-10)
    with pytest.warns(mb.AccuracyWarning, match="on part 'top'"):
        sol = op.solve(
            {"left": 0, "right": 0, "bottom": 0, "top": lambda x: np.sin(128 * np.pi * x[:, 0])}
        )
    x = cover(op)
    exact = np.sin(128 * np.pi * x[:, 0]) * np.exp(128 * np.pi * (x[:, 1] - 1)) / (128 * np.pi)
    assert sol.error > error(sol(x), exact) / 3


def test_resolution_cures_fast_data():
    u = Exact(lambda x, y: np.sin(400 * x) * np.exp(400 * (y - 1)))
    op = mb.learn(mb.Laplace(), SHAPES["square"](), tol=1e-6, resolution=2 * np.pi / 400)
    assert error(op.solve(u)(cover(op)), u(cover(op))) < 1e-6

"""A warning names the cause, and a cure that works."""

import re

import numpy as np
import pytest
from cases import SHAPES, checked, error, operator, unrefined

import madbno as mb

KNOTS = np.linspace(0, 1, 11)
TOP = np.column_stack([np.linspace(0, 1, 2001), np.ones(2001)])


def smooth(x):
    return np.cos(3 * x[:, 0]) + x[:, 1]


def table(x):
    return np.interp(x[:, 0], KNOTS, np.sin(np.pi * KNOTS))


def scrambled(x):
    """Noise that is a function of the point."""
    return np.sin(1e9 * (x[:, 0] + np.pi * x[:, 1]) ** 2)


def on_top(function):
    return {"top": function, "left": 0, "right": 0, "bottom": 0}


def suggested(name, warning):
    return float(re.search(rf"with {name}=([\d.e+-]*\d)", warning)[1])


NOISY = {
    "float32 array": (lambda op: smooth(op.boundary.nodes).astype(np.float32), "float32"),
    "float32 function": (lambda op: lambda x: smooth(x).astype(np.float32), "float32"),
    "array": (lambda op: smooth(op.boundary.nodes) + 1e-5 * scrambled(op.boundary.nodes), "noisy"),
    "function": (lambda op: lambda x: smooth(x) + 1e-5 * scrambled(x), "noisy"),
}


@pytest.mark.parametrize("shape", ["square", "disk"])
@pytest.mark.parametrize("kind", NOISY)
def test_noise_is_named_as_noise_and_the_looser_tolerance_is_met(shape, kind):
    data, cause = NOISY[kind]
    op = operator(shape, tol=1e-8)
    for call in (op.solve, op.plan([[0.5, 0.5]])):
        _, warning = checked(lambda call=call: call(data(op)))
        assert cause in warning
        assert "do not resolve" not in warning
    looser = operator(shape, tol=suggested("tol", warning))
    assert looser.tol <= 1e-3
    assert looser.solve(data(looser)).error < looser.tol


def test_a_table_has_kinks_and_vertices_at_them_are_the_cure():
    with pytest.warns(mb.AccuracyWarning, match="kink there, which resolution= does not cure. Put"):
        unrefined("square", tol=1e-4).solve(on_top(table))
    vertices = [(0, 0), (1, 0)] + [(x, 1) for x in KNOTS[::-1]]
    with_knots = mb.polygon(vertices, ["bottom", "right", *["top"] * 10, "left"])
    sol = mb.learn(mb.Laplace(), with_knots, tol=1e-4).solve(on_top(table))
    assert error(sol(TOP), table(TOP)) < 1e-4


def test_by_default_a_table_is_met():
    assert error(operator("square", tol=1e-8).solve(on_top(table))(TOP), table(TOP)) < 1e-8


def test_a_jump_is_located_and_a_new_part_is_the_cure():
    with pytest.warns(mb.AccuracyWarning, match=r"near \(0\.37.*'top'.* jump.* new part"):
        unrefined("square", tol=1e-4).solve(on_top(lambda x: 1.0 * (x[:, 0] < 0.3701)))
    vertices = [(0, 0), (1, 0), (1, 1), (0.3701, 1), (0, 1)]
    op = mb.learn(mb.Laplace(), mb.polygon(vertices, list("aaaba")), tol=1e-4)
    assert op.solve({"a": 0, "b": 1})([[0.36, 1], [0.38, 1]]) == pytest.approx([1, 0], abs=1e-4)


@pytest.mark.parametrize(
    "function",
    [lambda x: np.sin(60 * np.pi * x[:, 0]), lambda x: np.exp(-(((x[:, 0] - 0.4) / 0.02) ** 2))],
    ids=["wave", "bump"],
)
def test_smooth_data_that_vary_quickly_are_met_with_the_resolution_that_is_named(function):
    _, warning = checked(lambda: unrefined("square", tol=1e-6).solve(on_top(function)))
    assert "they are smooth" in warning
    resolution = suggested("resolution", warning)
    op = mb.learn(mb.Laplace(), SHAPES["square"](), tol=1e-6, resolution=resolution)
    assert error(op.solve(on_top(function))(TOP), function(TOP)) < 1e-6

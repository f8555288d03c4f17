import numpy as np
import pytest
from cases import L_VERTICES, angles, circle, equation, error, grid, operator, wave
from scipy import special

import madbno as mb
from madbno.api._domain import region_of

GAPS = 10.0 ** -np.arange(1, 13)


@pytest.mark.parametrize("k", [0, 10])
@pytest.mark.parametrize("shape", ["L", "star", "pipe"])
def test_greens_formula_at_any_distance(shape, k):
    op, u = operator(shape, k), wave(k)
    boundary = op.boundary
    x, n = boundary.nodes[::37], boundary.normals[::37]
    rays = (GAPS[:, None, None] * circle(angles(8) + 0.3)).reshape(-1, 2)
    around = (region_of(op.domain).outline.starts[:, None] + np.vstack([rays, [0, 0]])).reshape(
        -1, 2
    )
    steps = np.concatenate([GAPS, [0], -GAPS])[:, None, None]
    targets = np.vstack([(x + steps * n).reshape(-1, 2), around, grid((-1, -1), (2, 2), 31)])
    found = mb.layer_potential(equation(k), boundary, targets, u.dudn(boundary), -u(boundary.nodes))
    assert error(found, u(targets) * op.domain.contains(targets)) < 1e-11


@pytest.mark.parametrize("radius", [0.3, 1 - 1e-9, 1.0, 1 + 1e-9, 2.5])
def test_each_layer_on_a_circle_against_its_series(radius):
    k, mode, boundary = 10, 3, operator("disk", 10).boundary
    t = np.linspace(0, 6, 50)

    def density(x):
        return (x @ [1, 1j]) ** mode

    inner, outer = (special.jv, special.hankel1) if radius <= 1 else (special.hankel1, special.jv)
    slope = special.h1vp if radius <= 1 else special.jvp
    field = 0.5j * np.pi * inner(mode, k * radius) * np.exp(1j * mode * t)
    arguments = (mb.Helmholtz(k), boundary, radius * circle(t))
    assert error(mb.layer_potential(*arguments, single=density), field * outer(mode, k)) < 1e-11
    assert error(mb.layer_potential(*arguments, double=density), field * k * slope(mode, k)) < 1e-11


def test_greens_formula_with_a_singular_solution():
    op = operator("L", tol=1e-9)
    sol = op.solve(lambda x: x[:, 0] ** 2)
    found = mb.layer_potential(op.equation, op.boundary, [0.99, 0.99], sol.dudn, -sol.u)
    assert found == pytest.approx(1.0267919261073, abs=1e-8)


@pytest.mark.parametrize("angle", [50, 90, 100, 135, 180, 250])
def test_greens_formula_where_the_condition_changes(angle):
    vertices = np.vstack([[0, 0], circle(np.radians(np.linspace(0, angle, 4)))])
    op = mb.learn(mb.Laplace(), mb.polygon(vertices, list("abbbc")), neumann="c", tol=1e-9)
    sol, x = op.solve({"a": 0, "b": lambda y: y[:, 1], "c": 1}), 0.5 * circle(np.radians([20, 40]))
    found = mb.layer_potential(op.equation, op.boundary, x, sol.dudn, -sol.u)
    assert error(found, sol(x)) < 1e-7


@pytest.mark.parametrize(("scale", "shift", "bound"), [(1e-9, 0, 1e-11), (1, 1e6, 1e-8)])
def test_units_and_origin(scale, shift, bound):
    boundary = mb.learn(mb.Laplace(), mb.polygon(L_VERTICES * scale + shift)).boundary
    x = np.vstack([grid((0, 0), (2, 1), 9), [[1 - 1e-7, 1 - 1e-7]]])
    u = (boundary.nodes[:, 0] - shift) / scale
    found = mb.layer_potential(
        mb.Laplace(), boundary, x * scale + shift, boundary.normals[:, 0] / scale, -u
    )
    assert error(found, x[:, 0]) < bound


def test_batches_and_empty_input():
    boundary, x = operator("L").boundary, grid(n=7)
    found = mb.layer_potential(
        mb.Laplace(), boundary, x, 0, -np.outer([1, 2j], np.ones(len(boundary)))
    )
    assert error(found, np.outer([1, 2j], np.ones(len(x)))) < 1e-13
    assert mb.layer_potential(mb.Laplace(), boundary, np.empty((0, 2)), 1, 1).shape == (0,)


def test_bad_input():
    boundary, x = operator("L").boundary, [[0.5, 0.5]]
    with pytest.raises(ValueError, match="single, double or both"):
        mb.layer_potential(mb.Laplace(), boundary, x)
    with pytest.raises(ValueError, match=r"double has shape \(3,\)"):
        mb.layer_potential(mb.Laplace(), boundary, x, double=np.ones(3))
    with pytest.raises(ValueError, match="too long for k = 500"):
        mb.layer_potential(mb.Helmholtz(500), boundary, x, 1)
    with pytest.raises(TypeError, match="operator's boundary"):
        mb.layer_potential(mb.Laplace(), boundary.nodes, x, 1)
    with pytest.warns(mb.AccuracyWarning, match="do not resolve single"):
        mb.layer_potential(mb.Laplace(), boundary, x, lambda y: np.sin(400 * y[:, 0]))

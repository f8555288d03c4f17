"""∂u/∂n + αu on some parts, with real and complex α."""

import numpy as np
import pytest
import torch
from cases import L_VERTICES, SHAPES, Exact, circle, cover, equation, error, mask, wave
from scipy import special

import madbno as mb


def data_of(u, op, robin, neumann=()):
    alpha = sum(value * op.boundary.mask(part) for part, value in robin.items())
    return u.data(op, [*robin, *neumann]) + alpha * u(op.boundary.nodes)


@pytest.mark.parametrize(
    ("shape", "k", "robin", "neumann"),
    [
        ("square", 0, {"top": 2.5, "left": 1e-3}, ("right", "bottom")),
        ("square", 0, {"top": 1e5, "left": -1.5}, ()),
        ("pipe", 6, {"right": -6j, "pipe": 1 + 2j}, ("top",)),
    ],
)
def test_exact_solutions_with_and_without_a_source(shape, k, robin, neumann):
    op, u = mb.learn(equation(k), SHAPES[shape](), robin=robin, neumann=neumann), wave(k)
    x, data, boundary = cover(op, 20), data_of(u, op, robin, neumann), op.boundary
    sol = op.solve(data)
    assert sol(x).dtype == data.dtype
    assert error(sol(x), u(x)) < min(1e-8, 3 * sol.error)
    assert error(sol.gradient(x), u.gradient(x)) < 1e-5
    assert error(sol.dudn, u.dudn(boundary)) < 1e-5
    unknown = np.where(mask(op, [*robin, *neumann]), u(boundary.nodes), u.dudn(boundary))
    assert error(op(data), unknown) < 1e-5
    assert error(op.plan(x)(data), u(x)) < 1e-8
    for part in robin:
        assert (
            abs(sol.flux(part) - u.dudn(boundary) @ (boundary.weights * boundary.mask(part))) < 1e-7
        )

    v = Exact(lambda x, y: np.sin(3 * x) * np.cos(2 * y))
    sol = op.solve(data_of(v, op, robin, neumann), lambda x: (k * k - 13) * v(x))
    assert error(sol(x), v(x)) < 1e-8
    assert error(sol.dudn, v.dudn(boundary)) < 1e-5
    assert abs(sol.integral() - v(op.source_nodes) @ op.source_weights) < 1e-8


def test_an_alpha_that_cancels_a_negative_weight_at_a_reentrant_corner():
    domain, u = mb.polygon(L_VERTICES / 2, names=list("aaraaa")), wave(0)
    first = mb.learn(mb.Laplace(), domain, robin={"r": 4e6}, tol=1e-3).boundary
    lowest = first.weights[first.mask("r")].min()
    robin = {"r": -1 / (4 * lowest)}
    op = mb.learn(mb.Laplace(), domain, robin=robin, tol=1e-3)
    assert op.boundary.weights[op.boundary.mask("r")].min() == lowest < 0
    sol, x = op.solve(data_of(u, op, robin)), cover(op, 20)
    assert error(sol(x), u(x)) < 3 * sol.error < 1e-3


@pytest.mark.parametrize("device", [None, "cpu"])
def test_an_impedance_disk_has_no_resonance(device):
    k = special.jn_zeros(0, 2)[1]
    op = mb.learn(mb.Helmholtz(k), SHAPES["disk"](), robin={"boundary": -1j * k}, device=device)
    r = np.linspace(0, 1, 30)
    exact = special.j0(k * r) / (-k * special.j1(k) - 1j * k * special.j0(k))
    x = r[:, None] * circle(9 * r)
    for found in (op.solve(1)(x), op.plan(x)(np.ones(len(op.boundary)))):
        assert error(found, exact) < 1e-8


@pytest.mark.parametrize("alpha", [3.0, 1e3, 1e7])
def test_singular_solutions_against_the_series(alpha):
    """A square at 1 on top, with u = 0 at the sides and ∂u/∂n + αu = α on top."""
    op = mb.learn(mb.Laplace(), SHAPES["square"](), robin={"top": alpha}, tol=1e-7)
    sol = op.solve({"top": alpha, "left": 0, "right": 0, "bottom": 0})
    x = np.array([[0.5, 0.5], [0.01, 0.99], [0.3, 0.999]])
    n = np.pi * np.arange(1, 20001, 2)[:, None]
    ratio = np.exp(n * (x[:, 1] - 1)) * -np.expm1(-2 * n * x[:, 1]) / -np.expm1(-2 * n)
    exact = (4 / n * alpha / (alpha + n / np.tanh(n)) * np.sin(n * x[:, 0]) * ratio).sum(axis=0)
    assert error(sol(x), exact) < 1e-7


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_modules_keep_a_complex_alpha(dtype):
    robin, v = {"boundary": 1 - 2j}, Exact(lambda x, y: x * x + y)
    op = mb.learn(mb.Laplace(), SHAPES["disk"](), robin=robin, tol=1e-4)
    x, data = cover(op, 5)[:30], torch.tensor(data_of(v, op, robin))
    field, module = (
        mb.nn.Field(op.plan(x), check=False).to(dtype),
        mb.nn.BoundaryMap(op, check=False).to(dtype),
    )
    source = torch.full((len(op.source_nodes),), 2.0, dtype=torch.float64, requires_grad=True)
    assert error(field(data, source).detach().numpy(), v(x)) < 1e-4
    assert error(module(data.real).numpy(), op(data.real.numpy())) < 1e-5
    if dtype == torch.float64:
        for given in (data.clone().requires_grad_(), data.real.clone().requires_grad_()):
            assert torch.autograd.gradcheck(field, (given, source), fast_mode=True)
            assert torch.autograd.gradcheck(module, given, fast_mode=True)


def test_zero_is_neumann_and_a_steklov_eigenvalue_is_named():
    disk = SHAPES["disk"]()
    with pytest.raises(mb.IllPosedError, match="imbalance"):
        mb.learn(mb.Laplace(), disk, robin={"boundary": 0j}).solve(1)
    with pytest.raises(mb.IllPosedError, match="Steklov"):
        mb.learn(mb.Laplace(), disk, robin={"boundary": -2})


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"robin": {"tip": 1}}, ValueError, "no part 'tip'; the parts are"),
        ({"robin": {"top": np.nan}}, ValueError, r"robin\['top'\] must be finite"),
        ({"robin": {"top": [1, 2]}}, TypeError, "one number"),
        ({"robin": ["top"]}, TypeError, "dict from parts"),
        ({"robin": {"top": 1}, "neumann": "top"}, ValueError, "both neumann and robin"),
        ({"robin": {"top": 1}, "nodes": "paper"}, ValueError, "no Robin condition"),
    ],
)
def test_bad_conditions(options, kind, message):
    with pytest.raises(kind, match=message):
        mb.learn(mb.Laplace(), SHAPES["square"](), **options)

import numpy as np
import pytest
from cases import SHAPES, SIDES, Exact, circle, cover, error, operator
from scipy import special

import madbno as mb


@pytest.mark.parametrize(
    ("shape", "kappa", "neumann"),
    [("square", 1e-6, ()), ("square", 10, SIDES), ("pipe", 5, ("pipe",))],
)
def test_exact_solutions_with_and_without_a_source(shape, kappa, neumann):
    op = operator(shape, -kappa, neumann, 1e-8)
    x, u = cover(op, 20), Exact(lambda x, y: np.exp(kappa * (0.6 * x + 0.8 * y)))
    sol = op.solve(u.data(op, neumann))
    assert error(sol(x), u(x)) < min(1e-8, 3 * sol.error)
    assert error(op.plan(x)(u.data(op, neumann)), u(x)) < 1e-8
    assert error(mb.layer_potential(op.equation, op.boundary, x, sol.dudn, -sol.u), u(x)) < 1e-8

    v = Exact(lambda x, y: np.sin(3 * x) * np.cos(2 * y))
    sol = op.solve(v.data(op, neumann), lambda x: -(13 + kappa**2) * v(x))
    assert error(sol(x), v(x)) < 1e-8
    assert error(sol.gradient(x), v.gradient(x)) < 1e-6
    assert abs(sol.integral() - v(op.source_nodes) @ op.source_weights) < 1e-8


@pytest.mark.parametrize("kappa", [0.5, 150])
def test_a_disk_at_one_potential_has_no_resonance_and_a_boundary_layer(kappa):
    sol = mb.learn(mb.Yukawa(kappa), SHAPES["disk"](), tol=1e-7).solve(1)
    r = 1 - np.geomspace(1e-9, 1, 50)
    exact = special.i0e(kappa * r) / special.i0e(kappa) * np.exp(kappa * (r - 1))
    assert error(sol(r[:, None] * circle(r)), exact) < 1e-7
    flux = 2 * np.pi * kappa * special.i1e(kappa) / special.i0e(kappa)
    assert sol.flux("boundary") == pytest.approx(flux, rel=1e-7)
    assert sol.integral() == pytest.approx(flux / kappa**2, rel=1e-7)


@pytest.mark.parametrize("kappa", [1e-3, 15])
def test_the_volume_potential_of_a_disk(kappa):
    r = np.append(np.linspace(0, 2, 41), [1 - 1e-9, 1 + 1e-9])
    inner = 1 - kappa * special.k1(kappa) * special.i0(kappa * r)
    if kappa < 1:  # That cancels; this is its series.
        inner = -(kappa**2) / 2 * (np.log(kappa / 2) + np.euler_gamma + (r * r - 1) / 2)
    outer = kappa * special.i1(kappa) * special.k0(kappa * np.maximum(r, 1))
    found = mb.volume_potential(mb.Yukawa(kappa), SHAPES["disk"](), 1, r[:, None] * circle(r))
    assert error(found, np.where(r < 1, inner, outer) / kappa**2) < (1e-10 if kappa > 1 else 1e-6)


@pytest.mark.parametrize(
    ("kappa", "kind", "message"),
    [
        (0, ValueError, "use Laplace"),
        (-1, ValueError, "positive"),
        (2j, TypeError, "real number"),
        (1e60, ValueError, "between"),
    ],
)
def test_odd_rates_are_refused(kappa, kind, message):
    with pytest.raises(kind, match=message):
        mb.Yukawa(kappa)


def test_held_out_charges_do_not_underflow_under_a_steep_decay():
    sol = mb.learn(mb.Yukawa(316), mb.rectangle((0, 0), (1, 1)), tol=1e-4).solve(1)
    assert sol([0.5, 0.01]) == pytest.approx(np.exp(-3.16), abs=1e-4)

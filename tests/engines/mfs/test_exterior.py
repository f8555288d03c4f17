"""Problems outside one body or several."""

import numpy as np
import pytest
import torch
from cases import SHAPES, angles, circle, equation, error, green, grid
from scipy import special

import madbno as mb

OUTSIDE = SHAPES["disk"]().exterior()
RADII = 1 + np.append(0, np.geomspace(1e-9, 1e3, 199))
TURNS = 2.4 * np.arange(200)
AROUND = RADII[:, None] * circle(TURNS)


@pytest.mark.parametrize("k", [10, special.jn_zeros(0, 1)[0], special.jnp_zeros(2, 2)[1]])
@pytest.mark.parametrize("kind", ["soft", "hard", "impedance"])
def test_scattering_by_a_disk_also_at_its_interior_eigenfrequencies(kind, k):
    # The condition is a ∂u/∂n + b u = 0 for the total wave, and the normal points into the disk.
    a, b = {"soft": (0, 1), "hard": (1, 0), "impedance": (1, -1j * k)}[kind]
    op = mb.learn(mb.Helmholtz(k), OUTSIDE, robin={"boundary": b} if a else None, tol=1e-9)
    n = np.arange(-45, 46)[:, None]
    ratio = (b * special.jv(n, k) - a * k * special.jvp(n, k)) / (
        b * special.hankel1(n, k) - a * k * special.h1vp(n, k)
    )
    exact = -(1j**n * ratio * special.hankel1(n, k * RADII) * np.exp(1j * n * TURNS)).sum(axis=0)
    x = op.boundary.nodes[:, 0]
    data = -(b - 1j * a * k * x) * np.exp(1j * k * x)
    sol = op.solve(data)
    # Far away, the rounding of the phase kr is up to 1e-12.
    assert error(sol(AROUND), exact) < min(1e-9, 3 * sol.error + 1e-12)
    assert error(op.plan(AROUND)(data), exact) < 1e-9
    assert np.isnan(sol([0.5, 0]))


def test_a_plan_for_points_a_million_wavelengths_away():
    op, x = mb.learn(mb.Helmholtz(3), OUTSIDE), 2e6 * circle(angles(3000))
    assert (
        error(op.plan(x)(1), np.full(3000, special.hankel1(0, 6e6) / special.hankel1(0, 3))) < 1e-5
    )


def test_laplace_stays_bounded_and_flow_past_a_disk_decays():
    op = mb.learn(mb.Laplace(), OUTSIDE, tol=1e-10)
    sol, exact = op.solve(lambda x: 3 + x[:, 0] ** 2), 3.5 + np.cos(2 * TURNS) / (2 * RADII**2)
    assert sol(AROUND).dtype == float
    assert error(sol(AROUND), exact) < 1e-10
    assert sol([1e100, 0]) == pytest.approx(3.5, rel=1e-10)
    assert abs(sol.flux("boundary")) < 1e-9

    op = mb.learn(mb.Laplace(), SHAPES["drop"]().exterior(), neumann="boundary")
    y, normals = op.boundary.nodes @ [1, 1j] - 1, op.boundary.normals @ [1, 1j]
    x = 3 * AROUND
    assert error(op.solve((-normals / y**2).real)(x), (1 / (x @ [1, 1j] - 1)).real) < 1e-8
    with pytest.raises(mb.IllPosedError, match="imbalance"):
        op.solve(1)


def test_the_capacitance_of_two_wires():
    wires = mb.disk((-2, 0), 1, "minus").exterior() - mb.disk((2, 0), 1, "plus")
    op = mb.learn(mb.Laplace(), wires)
    sol, x = op.solve({"minus": 0, "plus": 1}), grid((-9, -9), (9, 9), 40)
    assert sol.flux("plus") == pytest.approx(np.pi / np.arccosh(2), rel=1e-8)
    z, inside = x @ [1, 1j], wires.contains(x)
    exact = 0.5 + np.log(abs((z + 3**0.5) / (z - 3**0.5))) / (2 * np.arccosh(2))
    found, _ = op.plan(x, gradient=True)({"minus": 0, "plus": 1})
    assert np.array_equal(np.isnan(found), (abs(z - 2) < 1) | (abs(z + 2) < 1))
    assert error(found[inside], exact[inside]) < 1e-8


@pytest.mark.parametrize("k", [4, -2])
def test_a_source_inside_a_body_with_corners(k):
    body = mb.rectangle((0, 0), (1, 1))
    op = mb.learn(equation(k), body.exterior(), neumann="top", tol=1e-7)
    x = grid((-1, -1), (2, 2), 31)
    x = x[op.domain.contains(x)]

    def field(y):
        d = y - [0.4, 0.55]
        r = np.linalg.norm(d, axis=1)
        value, slope, _ = green(k, r)
        return value, (slope / r)[:, None] * d

    (u, gradient), boundary = field(op.boundary.nodes), op.boundary
    data = np.where(boundary.mask("top"), (gradient * boundary.normals).sum(axis=1), u)
    sol, (exact, slopes) = op.solve(data), field(x)
    assert error(sol(x), exact) < 1e-7
    assert error(sol.gradient(x), slopes) < 1e-4
    assert error(mb.layer_potential(op.equation, boundary, x, sol.dudn, -sol.u), exact) < 1e-7
    assert error(mb.nn.Field(op.plan(x), check=False)(torch.tensor(data)).numpy(), exact) < 1e-7


def test_a_thin_airfoil(geometry_dir):
    foil = mb.polygon(np.loadtxt(geometry_dir / "naca0012_selig.dat", skiprows=1), smooth=True)
    op = mb.learn(mb.Laplace(), foil.exterior(), neumann="boundary", tol=1e-5)
    sol = op.solve(-op.boundary.normals[:, 0])
    assert sol.error < 1e-5
    # The far field is a dipole, whose strength is the area plus the added mass, over 2π.
    added = sol.u * sol.dudn @ op.boundary.weights
    assert 1e4 * sol([1e4, 0]) == pytest.approx((foil.measure + added) / (2 * np.pi), rel=1e-3)


def test_what_an_exterior_is_and_what_it_refuses():
    assert (OUTSIDE.measure, OUTSIDE.parts) == (np.inf, ("boundary",))
    assert OUTSIDE.contains([[0, 0], [1, 0], [1e9, 0]]).tolist() == [False, True, True]
    for make, message in [
        (OUTSIDE.exterior, "already"),
        (SHAPES["ring"]().exterior, "one piece"),
        (lambda: OUTSIDE - mb.disk((0, 0), 0.5), "outside the domain"),
        (lambda: OUTSIDE - mb.polygon(3 * circle(angles(5))), "surrounds"),
        (lambda: OUTSIDE - mb.disk((1, 0), 0.5), "crosses or touches"),
        (lambda: mb.disk((0, 0), 9) - OUTSIDE, "bounded"),
    ]:
        with pytest.raises(mb.GeometryError, match=message):
            make()
    op = mb.learn(mb.Laplace(), OUTSIDE, tol=1e-3)
    for call in (lambda: op.solve(0, 1), op.solve(1).integral, lambda: op.source_nodes):
        with pytest.raises(ValueError, match="needs a bounded domain"):
            call()

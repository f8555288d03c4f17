"""Solutions that are not smooth beyond the domain."""

import json

import numpy as np
import pytest
from cases import SIDES, angles, circle, cover, error, grid, operator, reentrant, wave
from scipy import special

import madbno as mb
from madbno.api._domain import region_of

GAPS = 10.0 ** -np.arange(1, 13)
MOTZ = {"ground": 0, "wall": 0, "hot": 500}


def hot_side(x):
    """The unit square with its left side at 1, by images of the half strip."""

    def half_strip(distance):
        return 2 / np.pi * np.arctan2(np.sin(np.pi * x[:, 1]), np.sinh(np.pi * distance))

    return sum(half_strip(2 * n + x[:, 0]) - half_strip(2 * n + 2 - x[:, 0]) for n in range(8))


def test_the_l_shape_value():
    sol = operator("L", tol=1e-9).solve(lambda x: x[:, 0] ** 2)
    assert sol([0.99, 0.99]) == pytest.approx(1.0267919261073, rel=1e-10)


def test_motz_coefficients_and_flux():
    sol = operator("motz", neumann=("wall",), tol=1e-9).solve(MOTZ)
    nodes, weights = np.polynomial.legendre.leggauss(120)
    theta, radius, orders = np.pi * (nodes + 1) / 2, 0.9, np.arange(40) + 0.5
    d = np.cos(np.outer(orders, theta)) * weights @ sol(radius * circle(theta)) / radius**orders
    assert d[0] == pytest.approx(401.1624537452, rel=1e-9)
    assert d[1] == pytest.approx(87.6559201951, rel=1e-8)
    # The flux into the part that ends at the singularity leaves through a smooth one.
    x, w = np.column_stack([np.full(120, 0.5), (nodes + 1) / 2]), weights / 2
    through = sol.gradient(x)[:, 0] @ w
    assert sol.flux("ground") == pytest.approx(-through, rel=1e-9)
    assert sol.flux("hot") == pytest.approx(through, rel=1e-9)
    assert sol.flux("wall") == 0


def test_flux_through_a_part_that_ends_at_a_reentrant_corner():
    vertices = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    domain = mb.polygon(vertices, ["far", "far", "ledge", "far", "far", "far"])
    sol = mb.learn(mb.Laplace(), domain, tol=1e-9).solve(reentrant(0))
    assert sol.flux("ledge") == pytest.approx(-1, rel=1e-9)  # −∫ ⅔ r^(−⅓) dr
    assert sol.flux("far") == pytest.approx(1, rel=1e-9)


def test_a_square_with_one_side_at_one():
    sol = operator("square", tol=1e-9).solve({"left": 1, "right": 0, "top": 0, "bottom": 0})
    rays = (np.append(GAPS, 1e-14)[:, None, None] * circle(np.linspace(0, 1.57, 7))).reshape(-1, 2)
    x = np.vstack([grid((0, 0.01), (1, 0.99), 50), rays])
    assert error(sol(x), hot_side(x)) < 1e-9
    assert sol([[0, 0], [0, 1], [1, 1]]) == pytest.approx([0.5, 0.5, 0], abs=1e-9)
    assert sol.flux("right") == pytest.approx(-np.log(2) / np.pi, rel=1e-9)
    corner = np.array([[1e-10, 1e-10]])
    assert error(sol.gradient(corner), np.array([[-1e10, 1e10]]) / np.pi) < 1e-7
    with pytest.warns(mb.AccuracyWarning, match=r"jumps at \(0, [01]\), so the flux .* diverges"):
        sol.flux("left")
    with pytest.warns(mb.AccuracyWarning, match="gradient is not accurate"):
        sol.gradient([[1e-13, 1e-13]])


def test_a_jump_between_parts_on_a_smooth_boundary():
    domain = mb.polygon(circle(angles(200)), ["upper"] * 100 + ["lower"] * 100, smooth=True)
    op = mb.learn(mb.Laplace(), domain)
    x = grid((-0.7, -0.7), (0.7, 0.7), 30)
    exact = 2 / np.pi * np.arctan2(2 * x[:, 1], 1 - (x**2).sum(axis=1))
    assert error(op.solve({"upper": 1, "lower": -1})(x), exact) < 1e-8


@pytest.mark.parametrize("k", [0, 2])
def test_a_singular_solution_right_into_its_corner(k):
    op, u = operator("L", k, tol=1e-9), reentrant(k)
    rays = (GAPS[:, None, None] * circle(np.linspace(np.pi / 2, 2 * np.pi, 9))).reshape(-1, 2)
    x = np.vstack([cover(op), 1 + rays, [[1, 1]]])
    assert error(op.solve(u)(x), u(x)) < 1e-9


@pytest.mark.parametrize("neumann", [(), ("top", "left")])
def test_targets_near_on_and_outside_the_boundary(neumann):
    op, u = operator("square", neumann=neumann), wave(0)
    sol = op.solve(u.data(op, neumann))
    for base, outwards in (
        ((0.3, 1), (0, 1)),
        ((1, 1), (1, 0.6)),
        ((0, 0), (-1, -1)),
        ((0, 1), (-1, 0)),
    ):
        x = base - np.append(GAPS, 0)[:, None] * outwards
        assert np.abs(sol(x) - u(x)).max() < 1e-10
        assert np.abs(sol.gradient(x) - u.gradient(x)).max() < 1e-7
        outside = base + GAPS[:, None] * outwards
        assert np.isnan(sol(outside)).all()
        assert np.isnan(sol.gradient(outside)).all()


def test_the_two_fluxes_at_a_corner_are_not_averaged():
    op = operator("square", neumann=("top", "bottom"))
    sol = op.solve({"left": 0, "right": 1, "top": 0, "bottom": 0})
    assert error(sol(grid()), grid()[:, 0]) < 1e-10
    assert error(sol.dudn, op.boundary.normals[:, 0]) < 1e-7
    assert [sol.flux(side) for side in SIDES] == pytest.approx([0, 1, 0, -1], abs=1e-10)


def test_a_wedge_of_four_degrees():
    alpha = np.radians(4)
    domain = mb.polygon([(0, 0), (1, 0), circle(alpha)[0]], ["cold", "end", "hot"])
    op = mb.learn(mb.Laplace(), domain)
    sol = op.solve({"cold": 0, "hot": 1, "end": lambda x: np.arctan2(x[:, 1], x[:, 0]) / alpha})
    x = cover(op)
    assert error(sol(x), np.arctan2(x[:, 1], x[:, 0]) / alpha) < 1e-8


def test_two_bodies_a_thousandth_apart():
    # The potential of two line charges is constant on both circles.
    a, c = 1.0, 1.0005
    focus = np.sqrt(c * c - a * a)

    def u(x):
        return np.log(np.hypot(x[:, 0] + focus, x[:, 1]) / np.hypot(x[:, 0] - focus, x[:, 1]))

    domain = mb.disk((0, 0), 3) - mb.disk((-c, 0), a, "low") - mb.disk((c, 0), a, "high")
    op = mb.learn(mb.Laplace(), domain)
    sol = op.solve({"boundary": u, "low": -np.arccosh(c), "high": np.arccosh(c)})
    assert error(sol(cover(op)), u(cover(op))) < 1e-8
    assert sol.flux("high") == pytest.approx(2 * np.pi, rel=1e-8)


@pytest.mark.parametrize("neumann", [(), ("top", "bottom", "right")])
def test_a_strip_of_100_to_1(neumann):
    op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (100, 1)), neumann=neumann)
    u = type(wave(0))(lambda x, y: np.sin(x / 5) * np.cosh(y / 5))
    assert error(op.solve(u.data(op, neumann))(cover(op)), u(cover(op))) < 1e-8


def test_a_slit_too_narrow_for_the_tolerance_warns(monkeypatch):
    monkeypatch.setattr("madbno.engines.mfs._2d._layout._FOR_SLITS", 0)
    domain = mb.disk((0, 0), 1) - mb.polygon(
        [(-0.5, 0), (0.5, 0), (0.5, 1e-5), (-0.5, 1e-5)], "slit"
    )
    with pytest.warns(mb.AccuracyWarning, match="too little room"):
        op = mb.learn(mb.Laplace(), domain, tol=1e-4)
    with pytest.warns(mb.AccuracyWarning, match="operator itself"):
        assert op.solve({"boundary": 0, "slit": 1}).error > 1e-4


def test_a_hole_at_its_own_resonance():
    # A circle of sources inside the hole has resonances that the domain does not have.
    def u(x):
        return special.y0(k * np.hypot(*x.T))

    for k in np.linspace(4.9, 5.5, 4):
        op = mb.learn(mb.Helmholtz(k), mb.disk((0, 0), 1) - mb.disk((0, 0), 0.5))
        assert error(op.solve(u)(cover(op)), u(cover(op))) < 1e-8


@pytest.mark.slow
def test_an_outline_of_200_corners(geometry_dir):
    shape = json.loads((geometry_dir / "brazil.geojson").read_text())
    shape = shape["features"][0] if "features" in shape else shape
    domain = mb.polygon(shape.get("geometry", shape)["coordinates"][0])
    assert domain.measure == pytest.approx(710.1852432, rel=1e-9)
    op = mb.learn(mb.Laplace(), domain, tol=1e-4)
    corners = region_of(domain).outline.starts
    x = np.vstack(
        [corners + s * (np.roll(corners, 1, axis=0) - corners) for s in (0, 1e-4, 0.02, 0.4)]
    )
    # By the maximum principle, the misfit on the boundary bounds the error inside.
    assert error(op.solve(lambda y: (y[:, 0] + 54) ** 2)(x), (x[:, 0] + 54) ** 2) < 1e-4

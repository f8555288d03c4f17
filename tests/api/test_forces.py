"""Forces and torques, against closed forms, the reaction on a charge, and virtual work."""

import numpy as np
import pytest
import trimesh
from cases import L_VERTICES, checked, error, green
from scipy import integrate
from solids import block

import madbno as mb

LAPLACE = mb.Laplace()


def reaction(sol, y, h=1e-3):
    """The force on a unit charge at y, by differences of the fourth order."""
    steps = np.multiply.outer([-2, -1, 1, 2], h * np.eye(len(y)))
    return -np.array([1, -8, 8, -1]) @ sol.scattered(y + steps) / (12 * h)


def moment(x, force):
    return x[0] * force[1] - x[1] * force[0] if len(x) == 2 else np.cross(x, force)


def test_two_wires_attract_as_their_capacitance_says():
    air = mb.disk((-1.5, 0), 1, "a").exterior() - mb.disk((1.5, 0), 1, "b")
    sol = mb.learn(LAPLACE, air, coefficient=3).solve(
        {"a": lambda x: [[293], [1j]] + 0 * x[:, 0], "b": lambda x: [[295], [3j]] + 0 * x[:, 0]}
    )
    # C = πa / acosh(d / 2), and F = V² C′ / 2.
    exact = 2**2 / 2 * 3 * np.pi / np.arccosh(1.5) ** 2 / np.sqrt(3**2 - 4)
    assert error(sol.force("a"), np.array([[exact, 0]] * 2)) < 1e-8
    assert error(sol.torque("b", about=(0, 2)), np.full(2, -2 * exact)) < 1e-8


@pytest.mark.parametrize("neumann", [(), "boundary"])
@pytest.mark.parametrize(
    "body",
    [
        lambda: mb.polygon(L_VERTICES),
        lambda: mb.polygon([(0, 0), (2, 0.3), (0, 0.6)]),
        lambda: mb.slit([(0, 0), (1, 0.4), (2, 0)], "boundary"),
    ],
    ids=["L", "wedge", "bent slit"],
)
def test_a_body_with_corners_takes_the_opposite_of_a_charges_force(body, neumann):
    y = np.array([2.4, 1.7])
    op = mb.learn(mb.Yukawa(0.3), body().exterior(), neumann=neumann)
    sol = op.solve(0, mb.PointSources(y, 1))
    exact = -reaction(sol, y)
    assert error(sol.force("boundary"), exact) < 1e-7
    assert abs(sol.torque("boundary", about=y)) < 1e-7 * abs(exact).max()


def test_each_side_of_a_reentrant_corner_gets_its_own_share():
    """u = r^(2/3) sin(2θ/3) + x has a known stress along each side."""
    names = ["wall", "wall", "a", "b", "wall", "wall"]
    op = mb.learn(LAPLACE, mb.polygon(L_VERTICES - 1, names))

    def u(x):
        z = x @ [1, 1j]
        theta = np.angle(z * np.exp(-1.25j * np.pi)) + 0.75 * np.pi
        return abs(z) ** (2 / 3) * np.sin(2 * theta / 3) + x[:, 0]

    sol = op.solve(u)
    # On a, y = 0: ∇u = (1, −(2/3) x^(−1/3)). On b, x = 0: ∇u = (1 − (2/3) y^(−1/3), 0).
    assert error(sol.force("a"), np.array([1, 1 / 2 - 2 / 3])) < 1e-8
    pressure = integrate.quad(lambda s: (1 - 2 / 3 / s) ** 2 * 1.5 * s * s, 0, 1)[0]
    assert error(sol.force("b"), np.array([-pressure, 0])) < 1e-8


def test_a_source_pushes_on_the_wall():
    """u = (1 − r²) / 4 + x gives ∮ T n = ∫ f ∇u."""
    sol = mb.learn(LAPLACE, mb.disk((0, 0), 1)).solve(lambda x: x[:, 0], source=-1)
    assert error(sol.force("boundary"), np.array([np.pi, 0])) < 1e-8


def test_a_force_without_a_limit_warns():
    op = mb.learn(LAPLACE, mb.rectangle((0, 0), (1, 1)), tol=1e-5)
    sol = op.solve({"top": 1, "left": 0, "right": 0, "bottom": 0})
    assert "has no integral" in checked(lambda: sol.force("top"))[1]
    assert abs(sol.force("bottom")[0]) < 1e-5


@pytest.mark.parametrize("kappa", [0, 0.7])
def test_a_charge_pulls_a_grounded_sphere(kappa):
    y = np.array([0.6, 0, 0.8]) * 3.5
    op = mb.learn(mb.Yukawa(kappa) if kappa else LAPLACE, mb.sphere((0, 0, 0), 1).exterior())
    sol = op.solve(0, mb.PointSources(y, 1))
    exact = -reaction(sol, y) if kappa else y / (4 * np.pi) / (3.5**2 - 1) ** 2
    assert error(sol.force("boundary"), exact) < 1e-7
    assert abs(sol.torque("boundary")).max() < 1e-8 * abs(exact).max()


def test_a_charge_pulls_a_grounded_cube():
    op = mb.learn(LAPLACE, mb.box((-0.5,) * 3, (0.5,) * 3, "cube").exterior())
    y = np.array([[[0, 0, 3]], [[1, 0.7, 0.3]]])
    sol = op.solve(0, mb.PointSources(y, 1))
    force = sol.force("cube")
    assert error(force[0], np.array([0, 0, 0.002128])) < 1e-3
    assert error(sol.torque("cube")[1], moment(y[1, 0], force[1])) < 1e-3


def test_plates_attract_as_their_energy_says():
    def solved(gap):
        air = block((0, 0, 0), (1, 1, 0.3), "a").exterior()
        air -= block((0, 0, 0.3 + gap), (1, 1, 0.6 + gap), "b")
        return mb.learn(LAPLACE, air).solve({"a": 1, "b": -1})

    work = sum(sign * solved(0.5 + sign * 0.03).flux("a") for sign in (-1, 1)) / 0.06
    assert error(solved(0.5).force("b"), np.array([0, 0, work])) < 1e-2


@pytest.mark.parametrize("clearance", [None, 0.1], ids=["charges", "elements"])
def test_the_faces_of_a_box_bear_the_stress_of_a_poles_field(clearance):
    y = np.array([0.3, 0.6, 2.0])
    op = mb.learn(LAPLACE, mb.box((0, 0, 0), (1, 1, 1)), clearance=clearance)
    sol = op.solve(lambda x: green(0, np.linalg.norm(x - y, axis=1), 3)[0])
    t, w = np.polynomial.legendre.leggauss(20)
    away = np.stack(np.meshgrid((t + 1) / 2, (t + 1) / 2, 1), -1).reshape(-1, 3) - y
    g = -away / np.linalg.norm(away, axis=1, keepdims=True) ** 3 / (4 * np.pi)
    traction = g * g[:, 2:] - np.outer((g * g).sum(axis=1) / 2, [0, 0, 1])
    assert error(sol.force("top"), -np.outer(w, w).ravel() / 4 @ traction) < 1e-3


def test_a_rigid_body_and_a_sheet_take_the_opposite_of_a_charges_force():
    ball, y = trimesh.creation.icosphere(1), np.array([0.4, 0.3, 2])
    square = [(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)], [(0, 1, 2), (0, 2, 3)]
    for body, neumann in (
        (mb.surface(ball.vertices, ball.faces), "boundary"),
        (mb.sheet(*square), ()),
    ):
        op = mb.learn(LAPLACE, body.exterior(), neumann=neumann)
        sol = op.solve(0, mb.PointSources(y, 1))
        assert error(sol.force(body.parts[0]), -reaction(sol, y, 0.05)) < 5e-3


def test_bad_arguments():
    disk = mb.disk((0, 0), 1)
    sol = mb.learn(LAPLACE, disk, tol=1e-3).solve(1)
    with pytest.raises(ValueError, match="there is no part 'rim'"):
        sol.force("rim")
    with pytest.raises(ValueError, match="about must be a point of 2"):
        sol.torque("boundary", about=1)
    with pytest.raises(ValueError, match="Helmholtz has no such stress"):
        mb.learn(mb.Helmholtz(1), disk, tol=1e-3).solve(1).force("boundary")

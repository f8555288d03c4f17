"""Elasticity in 2D. Every warning is an error here."""

import numpy as np
import pytest
from continua import Field, of_forces, pole, relative

import madbno as mb

SIDES = ("bottom", "right", "top", "left")
FREE = dict.fromkeys(SIDES, 0)


def test_kirschs_hole():
    steel = mb.Elasticity(2e5, 0.3, "stress")
    op = mb.learn(steel, mb.disk((0, 0), 1).exterior(), neumann="boundary")
    sol = op.solve(0, mb.UniformField(np.diag([1, -0.3]) * 5 / 2e5))
    theta = np.linspace(0, 2 * np.pi, 17)
    hoop = np.trace(sol.stress(np.column_stack([np.cos(theta), np.sin(theta)])), 0, 1, 2)
    assert relative(hoop, 5 * (1 - 2 * np.cos(2 * theta))) < 1e-7


@pytest.mark.parametrize(("share", "peak"), [(0.1, 3.03613), (0.5, 4.34760)])
def test_howlands_strip(share, peak):
    domain = mb.rectangle((-8, -1), (8, 1)) - mb.disk((0, 0), share, "hole")
    op = mb.learn(mb.Elasticity(1, 0.3), domain, neumann=domain.parts)
    sol = op.solve(FREE | {"left": (-1, 0), "right": (1, 0), "hole": 0})
    assert sol.stress([0, share])[0, 0] == pytest.approx(peak, abs=5e-6)


def test_nafems_le1():
    outer, inner = (
        mb.curve(lambda t, a=axes: np.column_stack([np.cos(t), np.sin(t)]) * a, name)
        for axes, name in (((3.25, 2.75), "outer"), ((2, 1), "inner"))
    )
    domain = (outer - inner).intersection(mb.rectangle((0, 0), (4, 4)))
    steel = mb.Elasticity(210e3, 0.3, "stress")
    op = mb.learn(steel, domain, neumann=["outer", "inner"], slip=["left", "bottom"])
    sol = op.solve({"outer": 10 * op.boundary.normals, "inner": 0, "left": 0, "bottom": 0})
    assert sol.stress([2, 0])[1, 1] == pytest.approx(92.65818, abs=1e-5)
    assert sol.force("bottom") == pytest.approx([0, 32.5], abs=1e-6)


@pytest.mark.parametrize(
    ("young", "poisson", "length"),
    [(1, 0.3, 1), (2e11, 0.4999, 1e3), (2e11, 0.5, 1e-3), (1, -0.9, 1)],
)
@pytest.mark.parametrize("neumann", [(), "right"])
def test_the_error_depends_on_no_constant_and_no_unit(young, poisson, length, neumann):
    equation = mb.Elasticity(young, poisson)
    op = mb.learn(equation, mb.rectangle((0, 0), (2 * length, length)), neumann=neumann)
    exact = Field(equation, [(pole, np.array([2.3, 0.2]) * length, [1, 2], 0.4)], length)
    data = dict.fromkeys(SIDES, exact.u)
    if neumann:
        data["right"] = lambda x: exact.stress(x)[..., 0]
    sol, x = op.solve(data), np.random.default_rng(0).random((100, 2)) * [2 * length, length]
    assert relative(sol(x), exact.u(x)) < 1e-8
    assert relative(sol.gradient(x), exact.gradient(x)) < 1e-7
    if neumann or poisson < 0.4:  # Or else the pressure is λ × the rounding of the data's volume.
        assert relative(sol.stress(x), exact.stress(x)) < 1e-7


@pytest.mark.parametrize("poisson", [0.2, 0.4999])
def test_a_squeezed_disk_has_the_pressure_of_its_bulk_modulus(poisson):
    sol = mb.learn(mb.Elasticity(3, poisson), mb.disk((0, 0), 1)).solve(lambda x: -1e-3 * x)
    assert sol.pressure([0.3, 0.2]) == pytest.approx(2e-3 / (1 - 2 * poisson), rel=1e-7)


@pytest.fixture(scope="module")
def bar():
    return mb.learn(mb.Elasticity(4, 0.25, "stress"), mb.rectangle((0, 0), (3, 1)), neumann=SIDES)


def test_under_tractions_alone_the_rigid_motions_are_taken_out(bar):
    sol = bar.solve(FREE | {"left": (-2, 0), "right": (2, 0)})
    x = np.random.default_rng(0).random((20, 2)) * [3, 1]
    assert relative(sol(x), (x - [1.5, 0.5]) * [0.5, -0.125]) < 1e-8
    assert relative(sol.pressure(x), np.full(20, -2 / 3)) < 1e-7


def test_loads_that_do_not_balance_are_refused(bar):
    with pytest.raises(mb.IllPosedError, match=r"net force \(2, 0\)"):
        bar.solve(FREE | {"right": (2, 0)})
    with pytest.raises(mb.IllPosedError, match=r"torque \(3\)"):
        bar.solve(FREE | {"left": (0, -1), "right": (0, 1)})
    with pytest.raises(mb.IllPosedError, match="must balance"):
        bar.solve(0, mb.PointSources([1, 0.5], [1, 0]))


def test_a_column_on_rollers_under_its_weight():
    domain = mb.rectangle((0, 0), (1, 2))
    op = mb.learn(mb.Elasticity(1, 0.25), domain, neumann="top", slip=["left", "right", "bottom"])
    sol, x = op.solve(0, (0, 3)), np.random.default_rng(0).random((20, 2)) * [1, 2]
    exact = np.column_stack([0 * x[:, 0], 3 * (x[:, 1] ** 2 / 2 - 2 * x[:, 1]) / 1.2])
    assert relative(sol(x), exact) < 1e-8
    assert sol.force("bottom") == pytest.approx([0, -6], abs=1e-7)


def test_a_clamped_cantilever_obeys_bettis_theorem():
    """Both clamped corners are singular."""
    domain = mb.rectangle((0, 0), (4, 1))
    op = mb.learn(mb.Elasticity(1, 0.3), domain, neumann=SIDES[:3], tol=1e-6)
    y, f = np.array([[3.5, 0.5], [1, 0.8]]), np.array([[0, 1], [1, 0.5]])
    sol = op.solve(0, mb.PointSources(y[:, None], f[:, None]))
    assert sol(y[1])[0] @ f[1] == pytest.approx(sol(y[0])[1] @ f[0], rel=1e-5)
    assert relative(sol.force("left"), f) < 1e-6
    assert relative(sol.torque("left"), np.array([3.5, -0.3])) < 1e-6


def test_a_rigid_inclusion_moves_as_kelvins_solution_and_a_dipole():
    equation = mb.Elasticity(2, 0.2)
    domain = mb.rectangle((-2, -1), (2, 1.5)) - mb.disk((0, 0), 0.5, "pin")
    force = of_forces(equation, [(0, 0)], [(1, 0)])

    def exact(x):  # ∇∂h/∂x cancels what varies along the rim.
        return force.u(x) - pole(x)[2][:, 0] * 0.25 / (2 * force.shear * 3.2)

    sol = mb.learn(equation, domain, floating="pin").solve(
        dict.fromkeys(SIDES, exact) | {"pin": (1, 0, 0)}
    )
    rim = exact(np.array([[0.5, 0], [0.3, 0.4]]))
    assert rim[0] == pytest.approx(rim[1])
    assert sol.motion("pin") == pytest.approx([*rim[0], 0], abs=1e-8)

"""Stokes flow and elasticity in 3D. Every warning is an error here."""

import numpy as np
import pytest
from continua import of_forces, relative

import madbno as mb


@pytest.fixture(scope="module")
def ball():
    return mb.learn(mb.Stokes(), mb.sphere((0, 0, 0), 1).exterior())


def test_the_drag_the_torque_and_the_flow_of_a_sphere(ball):
    sol = ball.solve((0, 0, 1))
    assert sol.force("boundary") == pytest.approx([0, 0, -6 * np.pi], abs=1e-7)
    assert np.abs(sol.traction - [0, 0, 1.5]).max() < 1e-7
    x = np.array([[0.6, 0, 0.8], [1, 2, 3], [0, 1e4, 1e4]])
    r = np.linalg.norm(x, axis=1, keepdims=True)
    exact = [0, 0, 1] * (3 / r + 1 / r**3) / 4 + x * x[:, 2:] * (3 / r**3 - 3 / r**5) / 4
    assert relative(sol(x), exact) < 1e-8
    assert relative(sol.pressure(x), 1.5 * x[:, 2] / r[:, 0] ** 3) < 1e-7
    turning = ball.solve(lambda x: np.cross([1, 0, 0], x))
    assert turning.torque("boundary") == pytest.approx([-8 * np.pi, 0, 0], abs=1e-7)


def test_a_point_force_pushes_a_sphere_as_faxen_says(ball):
    sol = ball.solve(0, mb.PointSources([0, 0, 4], [0, 0, 1]))
    assert sol.force("boundary") == pytest.approx([0, 0, 3 / 8 - 1 / 128], abs=1e-8)


def test_a_free_sphere_settles_and_turns_at_half_the_rate_of_a_shear():
    op = mb.learn(mb.Stokes(2), mb.sphere((0, 1, 0), 1).exterior(), floating="boundary", tol=1e-6)
    shear = mb.UniformField([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    motion = op.solve({"boundary": (0, 0, -12 * np.pi, 0, 0, 0)}, shear).motion("boundary")
    assert motion == pytest.approx([1, 0, -1, 0, 0, -0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("apart", "drag", "tol"),
    [(4, 0.7422582851, 1e-5), pytest.param(2.2, 0.6565543952, 1e-6, marks=pytest.mark.slow)],
)
def test_two_spheres_along_their_axis(apart, drag, tol):
    domain = mb.sphere((0, 0, 0), 1, "a").exterior() - mb.sphere((0, 0, apart), 1, "b")
    sol = mb.learn(mb.Stokes(), domain, tol=tol).solve((0, 0, 1))
    for part in "ab":
        assert -sol.force(part) / (6 * np.pi) == pytest.approx([0, 0, drag], abs=tol)


def test_the_drags_of_an_ellipsoid():
    op = mb.learn(mb.Stokes(), mb.ellipsoid((0, 0, 0), (2, 1, 0.5)).exterior())
    drags = -op.solve(np.eye(3)[:, None]).force("boundary")
    assert relative(drags, np.diag([18.8358817756, 21.4868521758, 24.2683795393])) < 1e-4


def test_lames_shell_under_an_inner_pressure():
    domain = mb.sphere((0, 0, 0), 2, "outer") - mb.sphere((0, 0, 0), 1, "inner")
    op = mb.learn(mb.Elasticity(5, 0.3), domain, neumann=domain.parts, tol=1e-4)
    sol = op.solve({"outer": 0, "inner": lambda x: 7 * x})
    assert relative(sol.stress([1, 0, 0]), np.diag([-7.0, 5, 5])) < 1e-3
    assert relative(sol([0, 2, 0]), np.array([0, 2 * 1.5 * 0.7 / 5, 0])) < 1e-4


def test_a_bubble_with_slip_has_two_thirds_of_the_drag():
    op = mb.learn(mb.Stokes(), mb.sphere((0, 0, 0), 1).exterior(), slip="boundary", tol=1e-5)
    assert op.solve((1, 0, 0)).force("boundary") == pytest.approx([-4 * np.pi, 0, 0], abs=1e-4)


def test_kelvins_solution_within_a_ball():
    equation = mb.Elasticity(2e11, 0.4999)
    exact = of_forces(equation, [(0, 3e3, 1e3)], [(1, 2, 3)])
    op = mb.learn(equation, mb.sphere((0, 0, 0), 1e3), tol=1e-5)
    x = np.random.default_rng(0).uniform(-570, 570, (50, 3))
    assert relative(op.solve(exact.u)(x), exact.u(x)) < 1e-5
    assert relative(op.plan(x)(exact.u), exact.u(x)) < 1e-5


@pytest.mark.parametrize(
    ("height", "drag", "tol"),
    [(2, 2.1255355668, 1e-6), pytest.param(1.1, 11.4591572034, 1e-5, marks=pytest.mark.slow)],
)
def test_a_sphere_that_moves_towards_a_wall(height, drag, tol, tmp_path):
    point, normal = np.array([3, 1, -2]), np.array([2, -1, 2]) / 3
    domain = mb.half_space(point, normal) - mb.sphere(point + height * normal, 1)
    mb.learn(mb.Stokes(), domain, tol=tol).save(tmp_path / "a.madbno")
    op = mb.load(tmp_path / "a.madbno")
    assert op.domain.parts == domain.parts
    sol = op.solve({"boundary": -normal, "plane": 0})
    assert relative(sol.force("boundary"), 6 * np.pi * drag * normal) < tol
    assert relative(-op.boundary.weights @ sol.traction, 6 * np.pi * drag * normal) < 10 * tol
    assert sol.torque("boundary", point) == pytest.approx([0, 0, 0], abs=100 * tol)
    x = point + np.array([[0, 0, 0], [1, 2, 0], [0, 0, -1]])
    for u in (sol(x), op.plan(x)(-normal)):
        assert np.abs(u[:2]).max() < tol
        assert np.isnan(u[2]).all()


def test_a_flow_above_a_wall_has_the_stress_of_its_velocity():
    domain = mb.half_space((0, 0, 1), (0, 0, 1)) - mb.sphere((0, 0, 3.352), 1)
    op = mb.learn(mb.Stokes(), domain, floating="boundary", tol=1e-5)
    shear = mb.UniformField([[0, 0, 1], [0, 0, 0], [0, 0, 0]])
    # Goldman, Cox and Brenner's table, at cosh 1.5.
    motion = op.solve(0, shear).motion("boundary") / [2.352, 1, 1, 1, 0.5, 1]
    assert motion == pytest.approx([0.97768, 0, 0, 0, 0.97780, 0], abs=1e-4)
    sol = op.solve({"boundary": np.arange(6.0)}, mb.PointSources([4, 0, 2], [1, 2, 3]))
    x, steps = np.array([1, 1, 1.5]), 1e-4 * np.eye(3)
    assert relative(sol.gradient(x), (sol(x + steps) - sol(x - steps)).T / 2e-4) < 1e-4
    changes = sol.stress(np.array([x + steps, x - steps]))
    assert np.abs(np.einsum("jij->i", changes[0] - changes[1])).max() < 1e-9
    assert np.abs(sol([4, 0.1, 1])).max() < 1e-12
    with pytest.raises(ValueError, match="only with the height"):
        op.solve(0, mb.UniformField(np.diag([1, -1, 0])))


def test_what_3d_does_not_take_is_refused_by_name():
    floor, ball = mb.half_space((0, 0, 0), (0, 0, 1)), mb.sphere((0, 0, 2), 1)
    for equation, domain, options, message in [
        (mb.Stokes(), mb.box((0, 0, 0), (1, 1, 1)), {}, "there is an edge"),
        (mb.Elasticity(1, 0), floor - ball, {}, "no such half_space"),
        (mb.Stokes(), floor - ball, {"slip": "plane"}, "no such half_space"),
        (mb.Stokes(), floor.difference(mb.sphere((0, 0, 0.5), 1)), {}, "strictly above"),
    ]:
        with pytest.raises(ValueError, match=message):
            mb.learn(equation, domain, **options)

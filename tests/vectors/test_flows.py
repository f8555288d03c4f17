"""Stokes flow in 2D. Every warning is an error here."""

import numpy as np
import pytest
from continua import of_forces, relative
from scipy import integrate, optimize

import madbno as mb

SIDES = ("bottom", "right", "top", "left")
AT_REST = dict.fromkeys(SIDES, 0)


@pytest.fixture(scope="module")
def cavity():
    return mb.learn(mb.Stokes(), mb.rectangle((0, 0), (1, 1)))


def stream_function(sol, x, y):
    t, weights = np.polynomial.legendre.leggauss(60)
    return y / 2 * weights @ sol(np.column_stack([x + 0 * t, y * (t + 1) / 2]))[:, 0]


def test_the_driven_cavity(cavity):
    sol = cavity.solve(AT_REST | {"top": (1, 0)})
    assert sol([0.5, 0.5]) == pytest.approx([-0.205191712845, 0], abs=1e-10)
    y = optimize.brentq(lambda y: sol([0.5, y])[0], 0.6, 0.9)
    assert y == pytest.approx(0.765027, abs=1e-6)
    assert stream_function(sol, 0.5, y) == pytest.approx(-0.10007627, abs=1e-8)
    assert stream_function(sol, 0.03766, 0.03811) == pytest.approx(2.2276e-6, rel=1e-4)
    assert sol.pressure([0.5, 0.3]) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("r", [1e-9, 1e-13])
def test_beside_the_lid_the_flow_is_taylors(cavity, r):
    """ψ = r f(θ), with θ from the lid, which moves away from the corner at (0, 0)."""
    theta = np.linspace(0.1, 1.4, 5)
    s, c, h = np.sin(theta), np.cos(theta), np.pi / 2
    f = (h * (h - theta) * s - theta * c) / (h * h - 1)
    slope = (h * (h - theta) * c - h * s - c + theta * s) / (h * h - 1)
    found = cavity.solve(AT_REST | {"bottom": (1, 0)})(r * np.column_stack([c, s]))
    assert relative(found, np.column_stack([slope * c + f * s, slope * s - f * c])) < 1e-8


def test_the_force_beside_a_jump_is_said_to_diverge(cavity):
    sol = cavity.solve(AT_REST | {"top": (1, 0)})
    with pytest.warns(mb.AccuracyWarning, match="jumps"):
        sol.force("top")


def poiseuille(x):
    return np.column_stack([1.5 * (1 - x[:, 1] ** 2 / 4), 0 * x[:, 0]])


def test_a_cylinder_in_a_channel():
    domain = mb.rectangle((-12, -2), (12, 2)) - mb.disk((0, 0), 1, "post")
    data = AT_REST | {"left": poiseuille, "right": poiseuille, "post": 0}
    sol = mb.learn(mb.Stokes(), domain).solve(data)
    assert sol.force("post") == pytest.approx([132.35745, 0], abs=5e-6)
    assert sol.torque("post") == pytest.approx(0, abs=1e-6)
    assert sol.flux("right") == pytest.approx(4, rel=1e-12)


def test_a_free_pressure_has_mean_zero_and_falls_along_the_flow():
    op = mb.learn(mb.Stokes(3), mb.rectangle((0, -2), (10, 2)))
    sol = op.solve(AT_REST | {"left": poiseuille, "right": poiseuille})
    x = np.array([[0, -2], [1, 0.3], [9, 2]])
    assert relative(sol.pressure(x), 3 * 0.75 * (5 - x[:, 0])) < 1e-7
    assert relative(sol.gradient(x)[:, 0, 1], -0.75 * x[:, 1]) < 1e-7


def test_slip_is_a_plane_of_symmetry_and_a_traction_sets_the_pressure():
    op = mb.learn(mb.Stokes(), mb.rectangle((0, 0), (4, 2)), slip="bottom", neumann="right")
    outlet = lambda x: np.column_stack([-2 + 0 * x[:, 0], -0.75 * x[:, 1]])  # noqa: E731
    sol = op.solve(AT_REST | {"left": poiseuille, "right": outlet})
    x = np.random.default_rng(0).random((50, 2)) * [4, 2]
    assert relative(sol(x), poiseuille(x)) < 1e-8
    assert relative(sol.pressure(x), 2 + 0.75 * (4 - x[:, 0])) < 1e-7
    assert sol.flux("right") == pytest.approx(2, rel=1e-8)


def test_the_singular_flow_around_a_re_entrant_corner():
    """ψ = r^(1 + λ) f(θ), which vanishes with its slope on both sides."""
    angle = 1.5 * np.pi
    power = optimize.brentq(lambda p: np.sin(p * angle) + p * np.sin(angle), 0.5, 0.6)

    def exact(x):
        r, theta = np.hypot(*x.T), np.arctan2(x[:, 1], x[:, 0] - 1e-300) % (2 * np.pi)
        a, b, c = 1 + power, 1 - power, np.cos(power * angle)
        f = c * (np.sin(a * theta) / a - np.sin(b * theta) / b)
        f += np.cos(b * theta) - np.cos(a * theta)
        slope = c * (np.cos(a * theta) - np.cos(b * theta))
        slope += a * np.sin(a * theta) - b * np.sin(b * theta)
        u = r**power * np.exp(1j * theta) * (slope - 1j * a * f)
        return np.column_stack([u.real, u.imag])

    corners = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
    domain = mb.polygon(corners, ["wall", *["far"] * 4, "wall"])
    sol = mb.learn(mb.Stokes(), domain, tol=1e-6).solve({"wall": 0, "far": exact})
    z = np.geomspace(1e-12, 0.9, 60) * np.exp(1j * np.linspace(0.1, 4.6, 60))
    x = np.column_stack([z.real, z.imag])
    assert relative(sol(x), exact(x)) < 1e-6
    assert relative(sol.u, exact(sol._conditions.boundary.nodes)) < 1e-12


@pytest.fixture(scope="module")
def annulus():
    domain = mb.disk((0, 0), 2, "wall") - mb.disk((0, 0), 1, "core")
    return mb.learn(mb.Stokes(2), domain, floating="core")


def test_the_mobility_of_a_cylinder_in_a_tube(annulus):
    loads = np.diag([1.0, 1, 1])
    sol = annulus.solve({"wall": 0, "core": loads})
    along, around = (np.log(2) - 3 / 5) / (8 * np.pi), 3 / (32 * np.pi)
    assert relative(sol.motion("core"), np.diag([along, along, around])) < 1e-8
    assert np.abs(sol.force("core") + loads[:, :2]).max() < 1e-8


@pytest.mark.parametrize("gap", [1e-2, 1e-3])
def test_a_cylinder_close_to_a_wall_meets_the_lubrication_force(gap):
    domain = mb.disk((0, 0), 2, "wall") - mb.disk((1 - gap, 0), 1, "core")
    op = mb.learn(mb.Stokes(), domain, floating="core", tol=1e-6)
    mobility = op.solve({"wall": 0, "core": np.eye(3)}).motion("core")
    assert np.abs(mobility - mobility.T).max() < 1e-6 * mobility.max()
    assert np.linalg.eigvalsh(mobility).min() > 0
    # 3 √2 π (R / gap)^(3/2), for the radius R = 2 of the gap's curvature.
    assert 1 / mobility[0, 0] == pytest.approx(12 * np.pi / gap**1.5, rel=3 * gap)


def test_a_fluid_at_rest_under_gravity_buoys_a_body():
    domain = mb.rectangle((0, 0), (2, 2)) - mb.disk((1, 0.7), 0.3, "body")
    sol = mb.learn(mb.Stokes(), domain).solve(0, (0, 9.0))  # ∇·σ = f, so f = −ρg.
    x = np.array([[0.2, 0.2], [1, 1.9]])
    assert np.abs(sol(x)).max() < 1e-12
    assert np.diff(sol.pressure(x)) == pytest.approx(-9 * 1.7, rel=1e-8)
    assert sol.force("body") == pytest.approx([0, 9 * np.pi * 0.09], abs=1e-8)


@pytest.mark.parametrize("height", [0.4, 1e-3])
def test_a_point_force(cavity, height):
    """Its mirror image is outside, so their sum solves the problem of its own data."""
    y, f = np.array([[0.3, height], [0.3, -height]]), np.array([[1, 2.0], [-1, 0.5]])
    exact = of_forces(mb.Stokes(), y, f)
    sol = cavity.solve(exact.u, mb.PointSources(y[0], f[0]))
    x = np.vstack([np.random.default_rng(0).random((50, 2)), [[0.3, height / 2], [0.301, 0]]])
    assert relative(sol(x), exact.u(x)) < 1e-8
    assert relative(sol.gradient(x), exact.gradient(x)) < 1e-7
    assert relative(sol.scattered(x), of_forces(mb.Stokes(), y[1:], f[1:]).u(x)) < 1e-8
    assert np.isinf(sol(y[0])).all()


def test_a_free_cylinder_turns_at_half_the_rate_of_a_shear():
    op = mb.learn(mb.Stokes(), mb.disk((0, 3), 1).exterior(), floating="boundary")
    sol = op.solve(0, mb.UniformField([[0, 1], [0, 0]]))
    assert sol.motion("boundary") == pytest.approx([3, 0, -0.5], abs=1e-8)


def test_in_the_open_plane_a_held_body_carries_the_fluid_with_it_and_feels_no_drag():
    for radius in (1e-3, 1e3):
        sol = mb.learn(mb.Stokes(), mb.disk((0, 0), radius).exterior()).solve((1, 0))
        assert sol([0, 1e6 * radius]) == pytest.approx([1, 0], abs=1e-8)
        assert sol.force("boundary") == pytest.approx([0, 0], abs=1e-8)


def test_a_net_force_in_the_open_plane_is_stokes_paradox():
    op = mb.learn(mb.Stokes(), mb.disk((0, 0), 1).exterior(), floating="boundary")
    with pytest.raises(mb.IllPosedError, match=r"net force \(1, 0\).*paradox"):
        op.solve({"boundary": (1, 0, 0)})


def test_more_may_not_flow_in_than_out(cavity):
    with pytest.raises(mb.IllPosedError, match=r"net outflow is -0\.25"):
        cavity.solve(AT_REST | {"left": (1, 0), "right": (0.75, 0)})
    sol = cavity.solve(lambda x: np.column_stack([1 + 1e-10 * x[:, 0], 0 * x[:, 0]]))
    assert sol([0.5, 0.5]) == pytest.approx([1, 0], abs=1e-8)


def test_a_function_that_the_nodes_miss_is_resolved(cavity):
    def lid(x):
        return np.column_stack([np.exp(-(((x[:, 0] - 0.4) / 0.01) ** 2)), 0 * x[:, 0]])

    sol = cavity.solve(AT_REST | {"top": lid})
    x = np.column_stack([np.linspace(0.36, 0.44, 9), np.ones(9)])
    assert relative(sol(x), lid(x)) < 1e-8
    # By reciprocity, against the traction of a point force in the cavity at rest.
    adjoint = cavity.solve(0, mb.PointSources([0.5, 0.5], [1, 0]))
    work = integrate.fixed_quad(
        lambda s: -lid(y := np.column_stack([s, 1 + 0 * s]))[:, 0] * adjoint.stress(y)[:, 0, 1],
        *(0.33, 0.47),
        n=80,
    )[0]
    assert sol([0.5, 0.5])[0] == pytest.approx(work, abs=1e-8)


def test_a_rough_array_warns(cavity):
    data = np.random.default_rng(0).normal(size=(len(cavity.boundary), 1)) * [1, 0]
    with pytest.warns(mb.AccuracyWarning):
        cavity.solve(data * cavity.boundary.mask("top")[:, None])


def test_many_posts_take_the_hierarchical_fit():
    centers = np.stack(np.meshgrid(range(5), range(4)), axis=-1).reshape(-1, 2) + 0.5
    domain = mb.rectangle((0, 0), (5, 4))
    for center in centers:
        domain -= mb.disk(center, 0.25, "posts")
    op = mb.learn(mb.Stokes(), domain, tol=1e-6)
    assert op._inner.solver.system.is_hierarchical
    rng = np.random.default_rng(0)
    exact = of_forces(mb.Stokes(), centers + 0.05, forces := rng.normal(size=centers.shape))
    sol, x = op.solve(exact.u), rng.random((20_000, 2)) * [5, 4]
    x = x[domain.contains(x)]
    assert relative(sol(x), exact.u(x)) < 1e-6
    assert relative(sol.gradient(x), exact.gradient(x)) < 1e-5
    assert relative(sol.force("posts"), -forces.sum(axis=0)) < 1e-6

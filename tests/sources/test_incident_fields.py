"""Point sources, plane waves and uniform fields, against images, series and modes."""

import functools
import re

import numpy as np
import pytest
from cases import (
    angles,
    checked,
    circle,
    cover,
    equation,
    error,
    green,
    operator,
    reference_sum,
    unrefined,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from solids import directions

import madbno as mb

BALLS = {2: mb.disk, 3: mb.sphere}


@functools.lru_cache(maxsize=3)
def round_body(dim, k=0, outside=True, neumann=(), tol=1e-8):
    body = BALLS[dim](np.zeros(dim), 1)
    return mb.learn(equation(k), body.exterior() if outside else body, neumann=neumann, tol=tol)


def around(dim, n=40):
    return circle(angles(n)) if dim == 2 else directions(n)


def kelvin(x, y):
    """Green's function of the unit disk or ball, inside or outside, less G(x, y)."""
    size = np.linalg.norm(y)
    return -green(0, size * np.linalg.norm(x - y / size**2, axis=-1), len(y))[0]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("radius", [0.35, 3.0])
def test_a_charge_and_a_dipole_beside_a_grounded_body_have_kelvins_images(dim, radius):
    op, y = round_body(dim, outside=radius > 1), radius * around(dim)[7]
    x = np.vstack([r * around(dim) for r in ((1, 1.5, 40) if radius > 1 else (1, 0.8, 0.1))])
    sol = op.solve(0, mb.PointSources(y, charges=2))
    free = green(0, np.linalg.norm(x - y, axis=1), dim)[0]
    assert error(sol(x), 2 * (free + kelvin(x, y))) < 1e-8
    assert sol.scattered(y) == pytest.approx(2 * kelvin(y, y), abs=1e-9)
    assert sol(y) == np.inf
    induced = 1 / radius if dim == 3 and radius > 1 else 1
    assert sol.flux("boundary") == pytest.approx(-2 * induced, rel=1e-8)
    assert abs(sol.u).max() < 1e-14
    assert sol.dudn @ op.boundary.weights == pytest.approx(-2 * induced, rel=1e-6)

    p, h = np.arange(1.0, dim + 1), 1e-5
    image = (kelvin(x, y + h * p) - kelvin(x, y - h * p)) / (2 * h)
    assert error(op.solve(0, mb.PointSources(y, dipoles=p)).scattered(x), image) < 1e-7


def test_a_source_in_the_flow_around_an_insulating_disk_keeps_its_logarithm():
    """Milne-Thomson's circle theorem."""
    y, x = np.array([2.0, 1.0]), np.vstack([r * around(2) for r in (1, 3, 1e3)])
    images = reference_sum(
        0, np.array([y, y / 5, 0 * y]), x, np.array([1, 1, -1]), np.zeros((3, 2))
    )
    sol = round_body(2, neumann="boundary").solve(0, mb.PointSources(y, 1))
    assert error(sol(x), images[0]) < 1e-8
    assert error(sol.gradient(x), images[1]) < 1e-6


def series(dim, k, is_hard, cosines, r=None):
    """The wave that the unit disk or ball scatters at the distance r, or its far field."""
    n = np.arange(int(k) + 25)[:, None]
    if dim == 2:
        ratio = special.jvp(n, k, is_hard) / special.h1vp(n, k, is_hard)
        far = np.sqrt(2 / np.pi / k) * (-1j) ** (n + 0.5)
        modes = np.where(n, 2, 1) * np.cos(n * np.arccos(cosines.clip(-1, 1)))
        return -(1j**n * ratio * modes * (special.hankel1(n, k * r) if r else far)).sum(axis=0)

    def h(z, slope=False):
        return special.spherical_jn(n, z, slope) + 1j * special.spherical_yn(n, z, slope)

    ratio = special.spherical_jn(n, k, is_hard) / h(k, is_hard)
    modes = (2 * n + 1) * special.eval_legendre(n, cosines)
    return -(1j**n * ratio * modes * (h(k * r) if r else (-1j) ** (n + 1) / k)).sum(axis=0)


@pytest.mark.parametrize(("dim", "k"), [(2, 0.01), (2, 2.404825557695773), (2, 40), (3, np.pi)])
@pytest.mark.parametrize("is_hard", [False, True])
def test_a_plane_wave_on_a_round_body(dim, k, is_hard):
    op = round_body(dim, k, neumann=("boundary",) * is_hard)
    d, x = around(dim)[3], around(dim)
    sol = op.solve(0, mb.PlaneWave(7 * d))
    scattered = series(dim, k, is_hard, x @ d, 1.2)
    assert abs(sol.scattered(1.2 * x) - scattered).max() < 1e-8
    assert error(sol(1.2 * x), scattered + np.exp(1.2j * k * x @ d)) < 1e-8
    assert error(sol.far_field(3 * x), series(dim, k, is_hard, x @ d)) < 1e-7


def test_the_optical_theorem_and_reciprocity_for_360_directions_far_from_the_origin():
    k, d = 4, around(2, 360)
    bodies = mb.rectangle((50, 0), (51, 0.5)).exterior() - mb.disk((52, 1), 0.4, "rod")
    op = mb.learn(mb.Helmholtz(k), bodies, neumann="rod", tol=1e-7)
    sol = op.solve(0, mb.PlaneWave(d))
    far = sol.far_field(d)
    scattered = 2 * np.pi * (abs(far) ** 2).mean(axis=1)
    assert error(scattered, -np.sqrt(8 * np.pi / k) * (1j**0.5 * far.diagonal()).real) < 1e-7
    assert error(far, np.roll(far, 180, (0, 1)).T) < 1e-7
    x = cover(op, 10)[1::20]  # The first is a corner, where the gradient is infinite.
    assert error(op.plan(x)(0, mb.PlaneWave(d)), sol(x)) < 1e-7
    waves = mb.PlaneWave(d[::72])
    assert error(op.plan(x, gradient=True)(0, waves)[1], op.solve(0, waves).gradient(x)) < 1e-4


def test_a_far_field_that_is_lost_in_the_error_of_u_is_refined_for_or_warns():
    """By Rayleigh, F(d) + F(−d) is −2ck² × the area for a small hard body."""
    k, outside = 1e-3, mb.polygon([(0, 0), (1, 0), (0.2, 0.7)]).exterior()
    exact = -2 * k**2 * 0.35 * np.sqrt(1j / (8 * np.pi * k))
    rough, fine = (
        mb.learn(mb.Helmholtz(k), outside, neumann="boundary", tol=1e-3, sampler=sampler).solve(
            0, mb.PlaneWave([0, 1])
        )
        for sampler in (mb.GradedSources(), None)
    )
    assert "smaller tol" in checked(lambda: rough.far_field([0, 1]))[1]
    assert fine.far_field([[0, 1], [0, -1]]).sum() == pytest.approx(exact, rel=1e-2)


def test_the_far_field_of_a_source_within_a_meshed_body():
    op = mb.learn(mb.Helmholtz(2), mb.box((1, 1, 1), (2, 2, 2)).exterior(), tol=3e-3, clearance=0.1)
    y, d = np.array([1.5, 1.45, 1.55]), around(3)
    sol = op.solve(lambda x: green(2, np.linalg.norm(x - y, axis=1), 3)[0])
    assert error(sol.far_field(d), np.exp(-2j * d @ y) / (4 * np.pi)) < 3e-3
    # By reciprocity, a plane wave at a point gives the far field of a source there.
    z = np.array([3.0, 1.0, 2.5])
    lit = op.solve(0, mb.PlaneWave(-d))
    assert (
        error(4 * np.pi * op.solve(0, mb.PointSources(z, 1)).far_field(d), lit.scattered(z)) < 1e-2
    )
    on_it = np.array([[1.0, 1.23, 1.61], [1.37, 2.0, 1.9]])
    assert abs(lit(on_it)).max() < 1e-12
    assert abs(op.plan(on_it)(0, mb.PlaneWave(d))).max() < 1e-12


def test_a_source_in_a_room_is_the_sum_of_its_modes():
    k, y = 5.0, np.array([0.6, 0.45])
    room = mb.rectangle((0, 0), (2, 1), name="walls")
    x = np.random.default_rng(0).uniform((0.8, 0), (2, 1), (50, 2))
    m = np.arange(200)[:, None]
    along = np.sqrt((m * np.pi) ** 2 - k**2 + 0j)
    images = sum(np.exp(-along * s) for a in (y[0], -y[0]) for s in (x[:, 0] - a, 4 - x[:, 0] - a))
    across = np.where(m, 2, 1) * np.cos(m * np.pi * x[:, 1]) * np.cos(m * np.pi * y[1])
    modes = (across * images / (2 * along * -np.expm1(-4 * along))).sum(axis=0).real
    op, source = mb.learn(mb.Helmholtz(k), room, neumann="walls"), mb.PointSources(y, 1)
    sol = op.solve(0, source)
    assert sol(x).dtype == op.plan(x)(0, source).dtype == float
    assert error(sol(x), modes) < 1e-8
    assert error(op.plan(x)(0, source), modes) < 1e-8
    assert error(sol.scattered(x), modes - green(k, np.linalg.norm(x - y, axis=1))[0]) < 1e-8
    assert sol.integral() == pytest.approx(-1 / k**2, rel=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("is_hard", [False, True])
def test_a_round_body_in_a_uniform_field(dim, is_hard):
    x, g = 1.5 * around(dim), np.eye(dim) + 1j
    sol = round_body(dim, neumann=("boundary",) * is_hard).solve(0, mb.UniformField(g))
    dipole = g @ x.T / 1.5**dim * (1 / (dim - 1) if is_hard else -1)
    assert error(sol.scattered(x), dipole) < 1e-8
    assert error(sol(x), g @ x.T + dipole) < 1e-8


@given(
    k=st.sampled_from([0, 3, -4]),
    count=st.sampled_from([0, 1, 3, 20]),
    leads=st.tuples(*[st.sampled_from([(), (2,), (3, 1)])] * 4),
    seed=st.integers(0, 99),
)
def test_any_batch_under_its_own_data_scatters_nothing(k, count, leads, seed):
    op, rng = operator("square", k, ("top",), 1e-8), np.random.default_rng(seed)
    y = rng.uniform(0.3, 0.7, (*leads[0], count, 2))
    q, p = rng.normal(size=(*leads[1], count)), 1j * rng.normal(size=(*leads[2], count, 2))
    level = rng.normal(size=(*leads[3], 1))
    batch = np.broadcast_shapes(*leads[:3])
    each = [
        np.broadcast_to(a, batch + a.shape[len(b) :])
        for a, b in zip((y, q, p), leads, strict=False)
    ]

    def exact(x):
        found = [reference_sum(k, each[0][i], x, each[1][i], each[2][i]) for i in np.ndindex(batch)]
        return [np.reshape(a, batch + a[0].shape) for a in zip(*found, strict=True)]

    u, gradient = exact(op.boundary.nodes)
    data = np.where(op.boundary.mask("top"), gradient[..., 1], u)
    x = rng.random((30, 2))
    sol = op.solve(data + level, mb.PointSources(y, q, p))
    rest = level * op.solve(1)(x)
    assert abs(sol.scattered(x) - rest).max() < 1e-8 * (1 + abs(u).max())
    assert error(sol(x), exact(x)[0] + rest) < 1e-8


def test_a_list_adds_its_sources_and_an_insulated_body_balances_them():
    op = operator("square", 0, ("left", "right", "top", "bottom"), 1e-8)
    y, x = np.array([[0.4, 0.55]]), cover(op, 8)

    def exact(x):
        u, gradient = reference_sum(0, y, x, np.ones(1), np.zeros((1, 2)))
        return u + x[:, 0] ** 3 + x[:, 1] ** 2, gradient + [3, 2] * x ** [2, 1]

    u, gradient = exact(op.boundary.nodes)
    flux, mean = (gradient * op.boundary.normals).sum(axis=1), u @ op.boundary.weights / 4
    others = [mb.PointSources(y, 1), mb.UniformField([3, 1]), 2]
    for f in (lambda x: 6 * x[:, 0], 6 * op.source_nodes[:, 0]):
        assert error(op.solve(flux, [f, *others])(x), exact(x)[0] - mean) < 1e-8
        assert error(op.plan(x)(flux, [f, *others]), exact(x)[0] - mean) < 1e-8
    with pytest.raises(mb.IllPosedError, match=r"imbalance is (1|0.99999)"):
        op.solve(0, mb.PointSources(y, 1))


def test_functions_as_data_are_still_checked_beside_a_source():
    op, source = operator("disk", tol=1e-8), mb.PointSources([0.1, 0.2], 1)
    x = cover(op, 8)
    sol = op.solve(lambda x: x[:, 0], source)
    assert error(sol.scattered(x), x[:, 0] + kelvin(x, np.array([0.1, 0.2]))) < 1e-8
    with pytest.warns(mb.AccuracyWarning, match=r"a jump"):
        unrefined("disk").solve(lambda x: x[:, 0] > 0.3, source)


def test_a_thousand_dipoles_are_one_batch():
    rng, op = np.random.default_rng(0), round_body(3, outside=False, neumann="boundary", tol=1e-5)
    y, p = rng.uniform(-0.25, 0.25, (1000, 1, 3)), rng.normal(size=(1000, 1, 3))
    x = directions(30)
    d = x - y
    r = np.linalg.norm(d, axis=2, keepdims=True)
    frank = 2 * d / r**3 + (x + d / r) / (r + 1 - (x * y).sum(axis=2, keepdims=True))
    exact = (frank * p).sum(axis=2) / (4 * np.pi)
    assert error(op.plan(x)(0, mb.PointSources(y, dipoles=p)), exact) < 1e-5


@pytest.mark.parametrize("neumann", [(), ("bottom",)])
@pytest.mark.parametrize("distance", [0.2, 0.05, 0.01, 1e-3, 1e-6, 1e-12])
def test_a_charge_near_the_boundary_meets_tol_or_names_a_cure(neumann, distance):
    def learned(**options):
        return mb.learn(mb.Yukawa(2), mb.rectangle((0, 0), (1, 1)), neumann=neumann, **options)

    y = np.array([[0.4321, distance], [0.4321, -distance]])

    def exact(x):
        return reference_sum(-2, y, x, np.array([1, 1 if neumann else -1]), 0 * y)[0]

    op, source = operator("square", -2, neumann, 1e-8), mb.PointSources(y[0], 1)
    data = dict.fromkeys(op.domain.parts, exact) | {"bottom": 0}
    x = cover(op, 8)
    sol, warning = checked(lambda: op.solve(data, source))
    assert bool(warning) == bool(checked(lambda: op.plan(x[:5])(data, source))[1])
    assert warning or abs(sol(x) - exact(x)).max() < 1e-8
    if warning and distance >= 0.01:
        op = learned(resolution=float(re.search(r"resolution=([\d.]+)", warning)[1]))
        assert abs(op.solve(data, source)(x) - exact(x)).max() < 1e-8


@pytest.mark.parametrize(
    ("k", "source", "message"),
    [
        (0, lambda: mb.PointSources([1, 0.5], 1), r"\(1, 0.5\) lies on the boundary"),
        (0, lambda: mb.PointSources([2, 0.5], 1), "outside the domain"),
        (0, lambda: mb.PointSources([0.5, 0.5]), "charges, dipoles or both"),
        (0, lambda: mb.PointSources([0.5, 0.5], [1, 2]), r"charges must have shape \(..., 1\)"),
        (0, lambda: mb.PointSources([0.5, 0.5], dipoles=1), "dipoles must have shape"),
        (0, lambda: mb.PointSources([0.5, np.nan], 1), "NaN"),
        (0, lambda: mb.PointSources([0.5] * 3, 1), "in 3D, and the domain in 2D"),
        (0, lambda: mb.PointSources(np.ones((2, 1, 2)), np.ones((3, 1))), "do not broadcast"),
        (0, lambda: mb.PlaneWave([1, 0]), "only Helmholtz.*UniformField"),
        (3, lambda: mb.PlaneWave([0, 0]), "zero vector"),
        (3, lambda: mb.PlaneWave([1j, 0]), "real"),
        (3, lambda: mb.UniformField([1, 0]), "only Laplace.*PlaneWave"),
        (3, lambda: [mb.PlaneWave(np.ones((n, 2))) for n in (2, 3)], "do not broadcast"),
    ],
)
def test_bad_sources_are_named(k, source, message):
    with pytest.raises(ValueError, match=message):
        operator("square", k, ("top",), 1e-8).solve(0, source())


def test_only_outgoing_waves_have_a_far_field():
    with pytest.raises(ValueError, match=r"Helmholtz in an exterior"):
        operator("square", 3, ("top",), 1e-8).solve(1).far_field([1, 0])

"""Concentric disks and spheres, against their series."""

import numpy as np
import pytest
from cases import error
from hypothesis import given, settings
from hypothesis import strategies as st
from layered import in_a_plane_wave, in_a_uniform_field, of_a_charge, scattered_points
from scipy import special

import madbno as mb


def ball(dim, radius):
    return (mb.disk if dim == 2 else mb.sphere)(np.zeros(dim), radius)


def equation(k):
    return mb.Laplace() if k == 0 else mb.Helmholtz(k) if k.real else mb.Yukawa(k.imag)


def layered(dim, radii, a, k=None, **options):
    k = k or [0] * len(a)
    layers = [
        mb.Material(ball(dim, r), *own) for r, *own in zip(radii, a, map(equation, k), strict=False)
    ]
    return mb.learn(
        equation(k[-1]), mb.whole_space(dim), coefficient=a[-1], materials=layers[::-1], **options
    )


@pytest.mark.parametrize(("dim", "bound"), [(2, 1e-9), (3, 1e-7)])
@pytest.mark.parametrize(
    "a", [(5, 2, 1), (1, 1e6, 1), (1e6, 1e-6, 1), (1, 1e-6, 3), (2 + 1j, -3 + 0.5j, 2)]
)
def test_a_coated_body_in_a_uniform_field(dim, bound, a):
    radii, x = (0.7, 1.0), scattered_points(dim, 2.5)
    sol = layered(dim, radii, a).solve(source=mb.UniformField(np.eye(dim)[0]))
    assert error(sol(x), in_a_uniform_field(x, radii, a)) < bound
    assert sol(x).dtype.kind == np.array(1.0 * a[0]).dtype.kind
    slopes = np.diff(
        [in_a_uniform_field(x + h * np.eye(dim)[1], radii, a) for h in (-1e-5, 1e-5)], axis=0
    )
    np.testing.assert_allclose(sol.gradient(x)[:, 1], slopes[0] / 2e-5, atol=1e-7)


J0 = special.jn_zeros(0, 1)[0]
WAVES = {
    "lossless": lambda dim: ((0.5, 1), (7.0, 4.0)),
    "lossy inside": lambda dim: ((1 / (3 + 1j), 1), (6 + 1.5j, 4.0)),
    "lossy outside": lambda dim: ((2, 1), (5.0, 3 + 0.4j)),
    "an eigenfrequency inside": lambda dim: ((0.3, 1), ((J0, np.pi)[dim - 2], 2.0)),
    "an eigenfrequency for the outer k": lambda dim: ((3, 1), (5.0, (J0, np.pi)[dim - 2])),
    "a bubble": lambda dim: ((800, 1), (4.4 * 0.5, 0.5)),
    "no wave inside": lambda dim: ((1, 1), (3j, 4.0)),
}


@pytest.mark.parametrize(("dim", "bound"), [(2, 1e-8), (3, 1e-6)])
@pytest.mark.parametrize("name", WAVES)
def test_a_rod_and_a_fluid_sphere_in_a_plane_wave(dim, bound, name):
    a, k = WAVES[name](dim)
    x = scattered_points(dim, 2.0, 12)
    sol = layered(dim, [1.0], a, k).solve(source=mb.PlaneWave(np.eye(dim)[0]))
    assert error(sol(x), in_a_plane_wave(x, [1.0], a, k, 30)) < bound


@pytest.mark.parametrize("dim", [2, 3])
def test_a_lossless_body_obeys_the_optical_theorem(dim):
    k = 3.0
    sol = layered(dim, [1.0], (0.5, 1), (5.0, k)).solve(source=mb.PlaneWave(np.eye(dim)[0]))
    if dim == 2:
        angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
        cos, sin, weights = np.cos(angles), np.sin(angles), np.full(60, 2 * np.pi / 60)
    else:
        cos, weights = special.roots_legendre(30)
        sin, weights = np.sqrt(1 - cos**2), 2 * np.pi * weights
    far = sol.far_field(np.column_stack([cos, sin, 0 * cos][:dim]))
    ahead = sol.far_field(np.eye(dim)[0])
    extinction = (
        -np.sqrt(8 * np.pi / k) * (ahead * 1j**0.5).real if dim == 2 else 4 * np.pi / k * ahead.imag
    )
    assert np.abs(far) ** 2 @ weights == pytest.approx(extinction, rel=1e-7)


def test_kirkwoods_sphere_with_salt_and_an_ion_free_layer():
    radii, a, k = (4.0, 5.0), (4, 80, 80), (0, 0, 0.125j)
    y = np.array([[1.0, 2, 2], [-3, 0.5, 0], [0, 0, 0.1]])
    q = np.array([[1, -1, 0.5], [0, 2, 0]])
    sol = layered(3, radii, a, k).solve(source=mb.PointSources(y, q))
    reaction = q @ [of_a_charge(y, own, radii, a, k, terms=50) for own in y]
    assert error(sol.scattered(y), reaction) < 1e-6
    outside = np.array([[0, 4.5, 0], [6, 1, 1.0]])
    assert (
        error(sol(outside), q @ [of_a_charge(outside, own, radii, a, k, terms=60) for own in y])
        < 1e-6
    )


@pytest.mark.parametrize("skull", [1 / 80, 1e-6])
def test_a_dipole_in_three_shells(skull):
    radii, a = (0.87, 0.92, 1.0), (0.33, 0.33 * skull, 0.33)
    layers = [mb.Material(ball(3, r), own) for r, own in zip(radii[1::-1], a[1::-1], strict=True)]
    op = mb.learn(mb.Laplace(), ball(3, 1), neumann="boundary", coefficient=a[2], materials=layers)
    y, p = np.array([0.3, 0.2, 0.5]), np.array([1.0, -2, 0.5])
    sol = op.solve(0, mb.PointSources(y, dipoles=p))
    x = op.boundary.nodes[::2000]
    ends = [of_a_charge(x, y + h * p, radii, a, (0, 0, 0), True, 45) for h in (-1e-5, 1e-5)]
    assert error(sol(x), (ends[1] - ends[0]) / 2e-5) < 1e-6
    assert error(sol.u[::2000], sol(x)) < 1e-7
    with pytest.raises(mb.IllPosedError, match=r"imbalance is 2\b"):
        op.solve(0, mb.PointSources(y, 2))


def test_a_charge_near_an_interface_warns_and_the_cure_works():
    radii, a, k = (1.0,), (2, 80), (0, 0)
    y = np.array([[0, 0.564, 0.752]])
    with pytest.warns(mb.AccuracyWarning, match="resolution=") as caught:
        layered(3, radii, a, tol=1e-4).solve(source=mb.PointSources(y, 1))
    resolution = float(str(caught[0].message).split("resolution=")[1].split(",")[0])
    sol = layered(3, radii, a, tol=1e-4, resolution=resolution).solve(source=mb.PointSources(y, 1))
    assert error(sol.scattered(y), of_a_charge(y, y[0], radii, a, k, terms=200)) < 1e-4


@pytest.mark.parametrize("dim", [2, 3])
@settings(max_examples=6)
@given(st.lists(st.floats(-6, 6), min_size=2, max_size=4), st.floats(-4, 4), st.integers(0, 99))
def test_the_estimate_holds_for_any_layers(dim, powers, scale, seed):
    a = 10.0 ** np.array(powers)
    radii = 10**scale * np.cumsum(np.random.default_rng(seed).uniform(0.2, 1, len(a) - 1))
    x = scattered_points(dim, 2 * radii[-1])
    sol = layered(dim, radii, a, tol=1e-6).solve(source=mb.UniformField(np.eye(dim)[0]))
    exact = in_a_uniform_field(x / radii[-1], radii / radii[-1], a) * radii[-1]
    assert error(sol(x), exact) < 3 * sol.error + 1e-12


def test_a_plasmon_is_refused():
    with pytest.raises(mb.IllPosedError, match="surface plasmon"):
        layered(3, [1.0], (-2, 1))

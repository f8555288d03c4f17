"""Volume potentials against closed forms, and against Green's formula on the boundary."""

import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from cases import SHAPES, Exact, circle, cover, equation, error, grid, of_rectangle, operator
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import madbno as mb
from madbno.api._domain import region_of
from madbno.engines.paper._polar_patch import seven_point_rule
from madbno.geometry._2d._triangles import barycentric
from madbno.polynomials import _triangle
from madbno.polynomials._triangle_rules import ORBITS

LAPLACE = mb.Laplace()
SQUARE = SHAPES["square"]()

# ∫ ln |x − y|² dy over the unit square, for x at a corner and at the centre.
LOG_INTEGRALS = np.pi / 2 - 3 + np.log([2, 0.5])
LOG_TARGETS = [(0, 0), (0.5, 0.5)]

TOOL = Path(__file__).parents[2] / "tools/triangle_rules.py"


def of_gaussian(x, center, width):
    """The Laplace potential of a Gaussian of mass 1."""
    r2 = ((x - center) ** 2).sum(axis=1) + 1e-300
    return -(np.log(r2) + special.exp1(r2 / width**2)) / (4 * np.pi)


def gaussian(center, width):
    return lambda x: np.exp(-((x - center) ** 2).sum(axis=1) / width**2) / (np.pi * width**2)


def test_the_papers_two_integrals():
    found = mb.volume_potential(LAPLACE, SQUARE, -4 * np.pi, LOG_TARGETS)
    assert np.abs(found / LOG_INTEGRALS - 1).max() < 1e-12


def test_the_papers_scheme_reaches_its_figure_and_warns_of_a_finer_tol():
    found = mb.volume_potential(LAPLACE, SQUARE, -4 * np.pi, LOG_TARGETS, 2e-4, scheme="paper")
    assert 1e-10 < np.abs(found / LOG_INTEGRALS - 1).max() < 2e-4
    with pytest.warns(mb.AccuracyWarning, match="paper's scheme has a relative error of"):
        found = mb.volume_potential(
            mb.Helmholtz(3),
            SHAPES["disk"](),
            lambda x: [[1], [2j]] + 0 * x[:, 0],
            [0, 0],
            scheme="paper",
        )
    exact = 0.5j * np.pi * special.hankel1(1, 3) / 3 - 1 / 9
    assert error(found, exact * np.array([1, 2j])) < 2e-4


def test_inside_on_and_outside_the_sides_the_corners_and_the_mesh():
    potential = mb.VolumePotential(LAPLACE, SQUARE, [[0, 0]])
    arcs, steps = potential._volume.reduction.arcs, np.append(0, 10.0 ** -np.arange(1, 17, 2))
    # The mesh's own vertices and quadrature nodes are the worst places for the scheme.
    z = arcs.at(np.append(np.polynomial.legendre.leggauss(24)[0][[0, 5, 12]], [-1, 0, 1]))[::3]
    z = (z[..., None] + steps * np.exp(1j * np.arange(len(steps)))).ravel()
    x = region_of(SQUARE).frame.to_world(np.column_stack([z.real, z.imag]))
    x = np.vstack([x, grid((-0.5, -0.5), (1.5, 1.5), 41), [[30.0, -4.0]]])
    for backend in ("cpu", "tree"):
        found = mb.volume_potential(LAPLACE, SQUARE, 1, x, backend=backend)
        assert np.abs(found - of_rectangle(x)).max() < 1e-12


@pytest.mark.parametrize("k", [0, 1e-7, 12])
def test_a_constant_on_the_disk_with_its_gradient(k):
    r = np.append(np.linspace(1e-9, 2, 81), 1 + np.outer([1, -1], 10.0 ** -np.arange(2, 16)))
    x = r[:, None] * circle(np.arange(len(r)))
    u, gradient = mb.volume_potential(equation(k), SHAPES["disk"](), 1, x, gradient=True)
    if k > 1:
        inner, outer = 0.5j * np.pi / k * special.hankel1(1, k), 0.5j * np.pi / k * special.j1(k)
        exact = np.where(
            r < 1, inner * special.j0(k * r) - k**-2.0, outer * special.hankel1(0, k * r)
        )
        slope = -k * np.where(r < 1, inner * special.j1(k * r), outer * special.hankel1(1, k * r))
    else:
        exact, slope = np.where(r < 1, (1 - r * r) / 4, -np.log(r) / 2), -np.minimum(r, 1 / r) / 2
        exact = exact + (k and 0.25j * np.pi - (np.log(k / 2) + np.euler_gamma) / 2)
    assert error(u, exact) < 1e-11
    assert error(gradient, slope[:, None] * x / r[:, None]) < 1e-9


@pytest.mark.parametrize(("shape", "k"), [("star", 0), ("pipe", 0), ("drop", 0), ("ring", 3)])
def test_greens_formula_on_curved_shapes(shape, k):
    op, u = operator(shape, k), Exact(lambda x, y: np.sin(4 * x + 1) * np.cos(3 * y))
    x = np.vstack([cover(op, 20), grid((-1.1, -1.1), (2.1, 1.1), 20)])
    layers = mb.layer_potential(
        op.equation, op.boundary, x, u.dudn(op.boundary), -u(op.boundary.nodes)
    )

    def f(y):
        assert op.domain.contains(y).all()
        return (k * k - 25) * u(y)

    found = mb.volume_potential(op.equation, op.domain, f, x)
    assert error(found, layers - u(x) * op.domain.contains(x)) < 1e-10


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10, 1e-12])
@pytest.mark.parametrize("width", [0.05, 1e-3])
def test_a_narrow_gaussian_is_found_on_a_background_and_refined_to_tol(width, tol):
    center = np.array([0.431, 0.617])
    x = np.vstack([grid(n=20), center + width * np.random.default_rng(0).normal(size=(200, 2))])
    found = mb.volume_potential(LAPLACE, SQUARE, lambda y: 1 + gaussian(center, width)(y), x, tol)
    assert error(found, of_gaussian(x, center, width) + of_rectangle(x)) < tol


def test_resolution_finds_what_is_too_narrow_to_be_seen():
    center, x = np.array([0.431, 0.617]), grid(n=5)
    found = mb.volume_potential(
        LAPLACE, SQUARE, lambda y: 1 + gaussian(center, 1e-4)(y), x, 1e-6, resolution=0.05
    )
    assert error(found, of_gaussian(x, center, 1e-4) + of_rectangle(x)) < 1e-6


def test_a_singular_source_is_refined_and_a_jump_is_reported(monkeypatch):
    disk = SHAPES["disk"]()
    found = mb.volume_potential(LAPLACE, disk, lambda y: (y * y).sum(axis=1) ** -0.25, [0, 0], 1e-8)
    assert abs(found * 1.5**2 - 1) < 1e-8

    def jump(y):
        return (y[:, 0] < 0.437) * 1.0

    x = grid(n=20)
    assert (
        error(mb.volume_potential(LAPLACE, SQUARE, jump, x, 1e-3), of_rectangle(x, hi=(0.437, 1)))
        < 1e-3
    )
    monkeypatch.setattr("madbno.potentials._2d._refinement._MOST_NODES", 10**5)
    with pytest.warns(mb.AccuracyWarning, match=r"does not resolve the source near \(0.4"):
        mb.volume_potential(LAPLACE, SQUARE, jump, x)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_arrays_meet_tol_or_warn(tol):
    """Gaussians from wide to unresolved, whose potential is the Gaussian itself."""
    x = grid(n=40)
    potential, warned = mb.VolumePotential(LAPLACE, SQUARE, x, tol=tol, resolution=0.12), []
    for width in (0.085, 0.07, 0.05, 0.04, 0.03, 0.02, 0.01):
        r2 = ((potential.nodes - 0.5) ** 2).sum(axis=1) / width**2
        try:
            found = potential((4 - 4 * r2) * np.exp(-r2) / width**2)
            assert np.abs(found - np.exp(-((x - 0.5) ** 2).sum(axis=1) / width**2)).max() < tol
        except mb.AccuracyWarning as warning:
            warned.append(str(warning))
    assert 0 < len(warned) < 7
    assert all("Give it as a function" in message for message in warned)


def test_batches_share_one_geometry_and_keep_their_axes():
    potential = pickle.loads(pickle.dumps(mb.VolumePotential(mb.Helmholtz(2), SQUARE, tol=1e-4)))
    y = potential.nodes
    assert abs(y[:, 0] ** 4 @ potential.weights - 0.2) < 1e-14
    factors = np.array([[1, 2j, 0], [-1, 1 + 1j, 3]])[..., None]
    u, gradient = potential(factors * y[:, 0], gradient=True)
    assert gradient.shape == (2, 3, len(y), 2)
    assert error(u, factors * potential(lambda x: x[:, 0])) < 1e-6
    assert potential(np.empty((0, len(y)))).shape == (0, len(y))
    assert mb.volume_potential(LAPLACE, SQUARE, 1, np.empty((0, 2))).shape == (0,)


@settings(max_examples=12)
@given(st.integers(-9, 6), st.sampled_from([0, 1, 1e4]), st.floats(0.02, 1))
def test_any_units_origin_and_aspect(power, shift, aspect):
    scale, x = 10.0**power, grid((-0.2, -0.2), (1.2, 1.2), 8)
    domain = mb.rectangle((shift * scale, 0), ((shift + 1) * scale, aspect * scale))
    found = mb.volume_potential(LAPLACE, domain, 1, (x + np.array([shift, 0])) * scale) / scale**2
    assert (
        error(found, of_rectangle(x, hi=(1, aspect)) - aspect * np.log(scale) / (2 * np.pi)) < 1e-10
    )


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_the_source_is_read_only_inside_any_shape(seed, smooth):
    rng = np.random.default_rng(seed)
    t = (np.arange(12) + rng.uniform(-0.3, 0.3, 12)) * np.pi / 6
    domain = mb.polygon(rng.uniform(0.6, 1, (12, 1)) * circle(t), smooth=smooth)
    domain -= mb.disk(rng.uniform(-0.1, 0.1, 2), 10 ** rng.uniform(-3, -0.6))

    def f(y):
        assert domain.contains(y).all()
        return gaussian(np.array([0.5, 0]), 0.05)(y)

    potential = mb.VolumePotential(LAPLACE, domain, [0, 0], tol=1e-6)
    potential(f)
    assert abs(potential.weights.sum() / domain.measure - 1) < 1e-6


def test_bad_input():
    x = [[0.5, 0.5]]
    with pytest.raises(ValueError, match=r"f must be finite, but is NaN at \(0"):
        mb.volume_potential(LAPLACE, SQUARE, lambda y: np.where(y[:, 0] < 0.5, np.nan, 1), x)
    with pytest.raises(ValueError, match="VolumePotential takes arrays"):
        mb.volume_potential(LAPLACE, SQUARE, [1, 2], x)
    with pytest.raises(ValueError, match=r"f has shape \(2,\), but must have shape \(\.\.\., \d+"):
        mb.VolumePotential(LAPLACE, SQUARE, x)([1, 2])
    with pytest.raises(ValueError, match="must return"):
        mb.volume_potential(LAPLACE, SQUARE, lambda y: y, x)
    with pytest.raises(ValueError, match="scheme must be one of adaptive, paper"):
        mb.volume_potential(LAPLACE, SQUARE, 1, x, scheme="polar")
    with pytest.raises(TypeError, match="domain must be a Domain"):
        mb.volume_potential(LAPLACE, "square", 1, x)
    with pytest.raises(MemoryError, match=r"a mesh of [\d,]+ nodes needs about"):
        mb.volume_potential(LAPLACE, SQUARE, 1, x, resolution=1e-6)
    with pytest.warns(mb.AccuracyWarning, match="float64 does not reach"):
        mb.volume_potential(LAPLACE, SQUARE, 1, x, tol=1e-16)


@pytest.mark.parametrize(("degree", "exact"), [*runpy.run_path(TOOL)["DEGREES"].items(), (None, 5)])
def test_the_rules_integrate_monomials(degree, exact):
    z, w = (
        seven_point_rule()
        if degree is None
        else (_triangle.nodes(degree), _triangle.to_modes(degree)[:, 0])
    )
    a, b, _ = barycentric(z).T
    assert min(w.min(), barycentric(z).min()) > 0
    for i in range(exact + 1):
        integral = 2 / ((exact + 1) * (exact + 2) * math.comb(exact, i))
        assert abs(w @ (a**i * b ** (exact - i)) / integral - 1) < 1e-7


def test_the_tool_gives_the_committed_nodes():
    tool = runpy.run_path(TOOL)
    np.testing.assert_allclose(tool["orbits"](tool["rule"](8, 14)), ORBITS[8], atol=1e-6)

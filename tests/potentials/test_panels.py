"""Layers on flat panels, against plain quadrature and against each other."""

import numpy as np
import pytest
from cases import equation, error, green
from hypothesis import given, settings
from hypothesis import strategies as st
from solids import L_PRISM, directions, torus

import madbno as mb
from madbno.api._domain import region_of
from madbno.equations._equation import kernel_of
from madbno.geometry._3d._panelling import panelled
from madbno.geometry._3d._panels import Panels
from madbno.polynomials._panel_rules import tensor
from madbno.potentials._3d._galerkin import Equations, GalerkinMatrix, GalerkinProduct
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers
from madbno.potentials._3d._panel_sum import PanelSum, compressed

KINDS = [0, 2.0, -2.0]


def one_panel(rng, is_triangle, aspect=1.0):
    flat = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) + rng.uniform(-0.2, 0.2, (4, 2))
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0][:2]
    corners = (flat * [0.5, 0.5 * aspect]) @ axes
    return Panels(corners[None, [0, 1, 2, 2 if is_triangle else 3]], np.cross(*axes)[None])


def layers_on(domain, k, tol):
    panels = panelled(region_of(domain).faces, 0.3).panels
    return PanelLayers(kernel_of(equation(k), 3), panels, np.arange(len(panels)) % 3, tol)


@pytest.mark.parametrize("k", KINDS)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), is_triangle=st.booleans(), aspect=st.sampled_from([1, 0.02]))
def test_closed_forms_match_quadrature_above_a_panel(k, seed, is_triangle, aspect):
    rng = np.random.default_rng(seed)
    panel = one_panel(rng, is_triangle, aspect)
    layers = PanelLayers(kernel_of(equation(k), 3), panel, np.array([2]), 1e-9)
    heights = rng.choice([-1, 1], (8, 1)) * rng.uniform(0.1, 0.3, (8, 1))
    x = rng.uniform(-0.3, 1, (8, 2)) @ panel.corners[0, [1, 3]] + heights * panel.normals
    along = directions(8, seed)

    rule = panel.quadrature(np.zeros(1, int), lambda *_: tensor(60))
    apart = x[:, None] - rule.x
    r = np.linalg.norm(apart, axis=2)
    g, slope = green(k, r, 3)[:2]
    exact = (0.7 * g + slope * np.einsum("pqi,pi->pq", apart, along) / r) @ layers.moments(rule)
    found = layers.matrix(np.arange(6), x, Functionals(np.full(8, 0.7), along))
    assert error(found.T, exact) < 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_the_flux_behind_a_panel_is_half_its_density_also_on_the_diagonals(seed):
    panel = one_panel(np.random.default_rng(seed), is_triangle=False)
    layers = PanelLayers(kernel_of(mb.Laplace(), 3), panel, np.array([2]), 1e-6, thickness=1e-12)
    t, corners = np.linspace(0.1, 0.9, 7)[:, None], panel.corners[0]
    x = np.vstack([t * corners[i] + (1 - t) * corners[i + 2] for i in (0, 1)])
    normal = Functionals(np.zeros(len(x)), np.tile(panel.normals, (len(x), 1)))
    densities = layers.values(x, np.zeros(len(x), int)).toarray().T
    assert error(layers.matrix(np.arange(6), x, normal), densities / 2) < 1e-9


def test_the_energy_of_a_uniform_square():
    """∬ 1/r over the unit square, twice, is 4 asinh 1 − 4 (√2 − 1) / 3."""
    square = Panels(np.array([[(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0.0)]]), np.eye(3)[2:])
    pieces = square.cut_at((np.array([[0.01, 0.4]]), np.array([[0.7]]))).panels
    layers = PanelLayers(kernel_of(mb.Laplace(), 3), pieces, np.zeros(6, int), 1e-7)
    every = np.arange(6)
    total = GalerkinMatrix(Equations(layers, Functionals(np.ones(6)))).block(every, every).sum()
    assert 4 * np.pi * total == pytest.approx(4 * np.arcsinh(1) - 4 * (2**0.5 - 1) / 3, rel=1e-6)


def test_every_density_sends_its_charge_out_through_a_closed_surface():
    """From inside, the flux of a layer through the surface that carries it is 0."""
    layers = layers_on(mb.surface(*L_PRISM), 0, 1e-6)
    panels = layers.panels
    matrix = GalerkinMatrix(Equations(layers, Functionals(np.zeros(len(panels)), panels.normals)))
    fluxes = matrix.block(np.arange(len(layers)), layers.first[:-1]).sum(axis=1)
    assert np.abs(fluxes / panels.areas[layers.panel]).max() < 5e-5


@pytest.mark.parametrize("k", KINDS)
def test_the_product_on_the_tree_is_that_with_the_matrix(k):
    layers = layers_on(mb.surface(*torus(12, 6)), k, 1e-6)
    rng, n = np.random.default_rng(0), len(layers.panels)
    is_flux = rng.random(n) < 0.5
    mixed = Functionals(np.where(is_flux, 2 + 1j, 1), layers.panels.normals * is_flux[:, None])
    equations, every = Equations(layers, mixed), np.arange(len(layers))
    matrix, rows = GalerkinMatrix(equations).block(every, every), rng.normal(size=(2, len(layers)))
    assert error(GalerkinProduct(equations)(rows, False), rows @ matrix) < 1e-5
    assert error(GalerkinProduct(equations)(rows, True), rows @ matrix.T) < 1e-5


@pytest.mark.parametrize("k", KINDS)
def test_sums_at_points_in_all_their_forms(k):
    layers, rng = layers_on(mb.surface(*torus()), k, 1e-6), np.random.default_rng(0)
    depths = np.geomspace(1e-9, 3, len(layers.panels))[:, None]
    x = np.vstack([layers.panels.centers + s * depths * layers.panels.normals for s in (-1, 1)])
    functionals = Functionals(np.ones(len(x)), 0.2 * directions(len(x)))
    matrix = layers.matrix(np.arange(len(layers)), x, functionals)
    rows, back = (rng.normal(size=(2, n)) + 1j for n in matrix.shape)
    for linear in (PanelSum(layers, x, functionals), compressed(layers, x, functionals, 1e-6)):
        assert error(linear.apply(rows), rows @ matrix) < 2e-5
        assert error(linear.adjoint(back), back @ matrix.conj().T) < 2e-5


@given(seed=st.integers(0, 10**6), longest=st.floats(0.1, 3))
def test_panels_cover_any_prism_once(seed, longest):
    rng = np.random.default_rng(seed)
    n = rng.integers(4, 12)
    turn = np.exp(2j * np.pi * (np.arange(n) + rng.uniform(0, 0.8, n)) / n) * rng.uniform(0.1, 1, n)
    rim = np.column_stack([turn.real, turn.imag])
    vertices = np.array([(*p, z) for z in (0, rng.uniform(0.01, 2)) for p in [*rim, (0, 0)]])
    i, j, top = np.arange(n), (np.arange(n) + 1) % n, n + 1
    corners = [(i, j, 0 * i + n), (i + top, j + top, 0 * i + n + top), (i, j, j + top)]
    triangles = np.hstack([*corners, (i, j + top, i + top)]).T
    region = region_of(mb.surface(vertices, triangles))
    laid = panelled(region.faces, longest)
    areas = laid.panels.areas
    assert areas.min() > 0
    np.testing.assert_allclose(np.bincount(laid.face, areas), region.faces.area, rtol=1e-9)
    on = laid.crease >= 0
    lengths = np.bincount(laid.crease[on], laid.panels.lengths[on])
    np.testing.assert_allclose(lengths, 2 * region.faces.lengths, rtol=1e-9)

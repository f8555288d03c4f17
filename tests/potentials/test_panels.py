"""Layers on panels, against Green's identities and against quadrature."""

import numpy as np
import pytest
from cases import equation, error, green
from scipy import integrate, sparse
from solids import CUBE_TRIANGLES, CUBE_VERTICES, bumpy, directions

from madbno.equations._equation import kernel_of
from madbno.geometry._3d._bulges import Bulges, Triangles
from madbno.geometry._3d._round import ellipsoid_facets
from madbno.geometry._3d._splitting import split
from madbno.geometry._3d._vectors import areas, units
from madbno.geometry._graph import edges_of
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d import _node_sums, _panel_fields
from madbno.potentials._3d._galerkin import Functions, GalerkinMatrix
from madbno.potentials._3d._node_sums import NodeSums
from madbno.potentials._3d._panel_fields import PanelFields
from madbno.potentials._3d._panel_layers import PanelLayers, flux_modes
from madbno.summation import _fmm

WAVES = [0, 1.5, -2, 1.5 + 1j]


def brick(thinnest=None):
    """A sheared box. Its edges from one corner may be cut ever closer to that, leaving slivers."""
    x = CUBE_VERTICES @ [[1, 0.1, 0], [0, 0.8, 0.2], [0.1, 0, 0.7]]
    is_inward = (areas(x[CUBE_TRIANGLES]) * (x[CUBE_TRIANGLES[:, 0]] - x.mean(axis=0))).sum(1) < 0
    triangles = np.where(is_inward[:, None], CUBE_TRIANGLES[:, ::-1], CUBE_TRIANGLES)
    for _ in range(2 if thinnest else 0):
        ends = edges_of(triangles)[0]
        x, triangles, _ = split(x, triangles, np.where(ends[:, 0] == 0, thinnest**0.5, np.nan))
    return x[triangles]


def solution(k, degree):
    """A harmonic polynomial of that degree, or a plane wave; and its gradient."""
    a = np.array([0.6, 1j, 0.8])
    if not k:
        return lambda x: (
            (x @ a + 1) ** degree,
            degree * (x @ a + 1)[..., None] ** (degree - 1) * a,
        )
    rate = (1j * k if k.real > 0 else k) * np.array([0.6, 0, 0.8])
    return lambda x: (np.exp(x @ rate), np.exp(x @ rate)[..., None] * rate)


def cauchy_data(layers, u):
    """The modes of ∂u/∂n, times the stretch, and of u; and ½ (u, −∂u/∂n), tested."""
    local, weights = _simplex.conical(2, 12)
    jets = layers.shape.on_each(local)
    values, gradient = u(jets.x)
    vectors = areas(layers.corners)
    modes = _panel_modes.modes(local, 8) * weights[:, None]
    q, v = (gradient * jets.normals).sum(axis=2) @ modes, values @ modes
    sizes = zip(flux_modes(layers.degree), _panel_modes.count(layers.degree + 1), strict=True)
    half = np.linalg.norm(vectors, axis=1) / 2
    rows = [
        (
            np.append(q[i, :m], v[i, :n]),
            half[i] * np.append(v[i, :m], -q[i, :n]),
            [half[i]] * (m + n),
        )
        for i, (m, n) in enumerate(sizes)
    ]
    return map(np.concatenate, zip(*rows, strict=True))


def layers_on(corners, k, degree, accuracy=1e-8):
    shape = (
        corners if isinstance(corners, Triangles) else Triangles(corners, Bulges.none(len(corners)))
    )
    return PanelLayers(kernel_of(equation(k), 3), shape, np.resize(degree, len(corners)), accuracy)


def all_modes(layers):
    return Functions(layers, sparse.eye_array(len(layers), format="csr"))


@pytest.mark.parametrize("accuracy", [1e-4, 1e-7])
@pytest.mark.parametrize("thinnest", [None, 1e-2, 1e-6])
@pytest.mark.parametrize(("k", "degree"), [(0, [1]), (0, [2, 4, 3]), *((k, [7]) for k in WAVES)])
def test_the_matrix_obeys_calderons_identity(k, degree, thinnest, accuracy):
    layers = layers_on(brick(thinnest), k, degree, accuracy)
    given, tested, scale = cauchy_data(layers, solution(k, min(degree) + 1))
    found = GalerkinMatrix(layers, np.full(len(layers.degree), 15)).apply(given[None])[0]
    # The rows of u are compared in units of u, by the length of a panel.
    lengths = np.repeat(layers.radii, np.diff(layers.first))
    off = np.abs(found - tested) / np.where(layers.is_flux, 2 * scale, lengths)
    # On a sliver, rounding grows with its length over its width.
    allowed = 20 * accuracy + 1e-10 / (thinnest or 1)
    assert off[layers.is_flux].max() < allowed * np.abs(given).max()
    # Only continuous test functions obey it for W, so the rows of u are tested with a solution.
    other, _, _ = cauchy_data(layers, solution(0, 2))
    apart = (found - tested) @ (other * ~layers.is_flux)
    assert abs(apart) < allowed / 5 * np.abs(given).max() * np.abs(other).max()


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("turn", [0.0, 0.7])
def test_panels_that_face_each_other_across_a_gap_keep_the_accuracy(gap, turn):
    angles = np.array([0, 2, 4.3]) + np.array([[0], [turn]])
    corners = np.stack([np.cos(angles), np.sin(angles), [[0] * 3, [gap] * 3]], axis=2) / 3

    def between(corners, accuracy):
        layers = layers_on(corners, 0, [1], accuracy)
        every, dense = np.arange(len(layers)), np.zeros((len(layers),) * 2)
        all_modes(layers).add_block(
            GalerkinMatrix(layers, np.full(2, 15)), every, every, 1.0, dense
        )
        return dense[0, layers.first[1]]

    assert between(corners, 1e-7) == pytest.approx(between(corners[::-1], 1e-12), rel=1e-7)


def round_panels(thinnest):
    """A sphere's, with slivers about one vertex if asked."""
    facets = ellipsoid_facets(np.zeros(3), np.full(3, 0.5))
    x, triangles, parent = facets.vertices, facets.triangles, np.arange(len(facets))
    for _ in range(2 if thinnest else 0):
        ends = edges_of(triangles)[0]
        x, triangles, own = split(x, triangles, np.where(ends[:, 0] == 0, thinnest**0.5, np.nan))
        parent = parent[own]
    return facets.shape.pieces(parent, x[triangles])


@pytest.mark.parametrize(("k", "thinnest"), [(0, None), (1.5 + 1j, None), (-2, 1e-3)])
def test_curved_panels_obey_calderons_identity_and_greens_formula(k, thinnest):
    layers, u = layers_on(round_panels(thinnest), k, [6], 1e-6), solution(k, 2)
    given, tested, scale = cauchy_data(layers, u)
    found = GalerkinMatrix(layers, np.full(len(layers.degree), 15)).apply(given[None])[0]
    assert np.abs((found - tested) / scale)[layers.is_flux].max() < 2e-5 * np.abs(given).max()
    other, _, _ = cauchy_data(layers, solution(0, 2))
    assert abs((found - tested) @ (other * ~layers.is_flux)) < 1e-5 * np.abs(given).max()
    own = np.random.default_rng(0).integers(len(layers.nodes), size=40)
    x = layers.nodes[own] - np.geomspace(1e-11, 0.05, 40)[:, None] * units(layers.normals[own])
    for gradient, exact in enumerate(u(x)):
        found = PanelFields(all_modes(layers), x, bool(gradient)).apply(given[None])[0]
        assert error(found, exact.ravel()) < (1e-5, 1e-4)[gradient]


@pytest.mark.parametrize("level", _fmm.levels())
@pytest.mark.parametrize("k", WAVES)
def test_blocks_and_products_agree_at_each_level(monkeypatch, k, level):
    monkeypatch.setenv("MADBNO_SIMD", level)
    layers = layers_on(brick(1e-3), k, [1, 3, 2], 1e-6)
    matrix, every = GalerkinMatrix(layers, np.full(len(layers.degree), 15)), np.arange(len(layers))
    dense = np.zeros((len(layers),) * 2, layers.dtype)
    all_modes(layers).add_block(matrix, every, every, 1.0, dense)
    rows = np.random.default_rng(0).normal(size=(2, len(layers)))
    assert error(dense.T, dense) < 1e-10
    assert error(matrix.apply(rows), rows @ dense) < 1e-6


@pytest.mark.parametrize("by_tree", [False, True])
@pytest.mark.parametrize("thinnest", [None, 1e-6])
@pytest.mark.parametrize("k", WAVES)
def test_greens_formula_holds_at_any_distance(monkeypatch, k, thinnest, by_tree):
    monkeypatch.setattr(_panel_fields, "_PER_POINT", 0 if by_tree else np.inf)
    layers, u = layers_on(brick(thinnest), k, [7]), solution(k, 8)
    given, _, _ = cauchy_data(layers, u)
    index = np.random.default_rng(0).integers(len(layers.nodes), size=60)
    index = index[np.repeat(layers.radii, layers.node_counts)[index] > 0.3]
    depth = np.geomspace(1e-11, 1e-3, len(index))[:, None]
    x = np.vstack([layers.nodes[index] - depth * layers.normals[index], 0.5 + 0.2 * directions(9)])
    x = x[np.abs(x @ np.linalg.inv([[1, 0.1, 0], [0, 0.8, 0.2], [0.1, 0, 0.7]]) - 0.5).max(1) < 0.5]
    for gradient, exact in enumerate(u(x)):
        fields = PanelFields(all_modes(layers), np.vstack([x, [3, 2, 1]]), bool(gradient))
        found = fields.apply(given[None])[0].reshape(len(x) + 1, -1)
        assert error(found[:-1].ravel(), exact.ravel()) < (3e-5 if gradient else 1e-6)
        assert np.abs(found[-1]).max() < 1e-6 * np.abs(exact).max()
        weights = np.cos(np.arange(found.size))
        back = fields.transposed(weights[None])[0]
        assert back @ given == pytest.approx(weights @ found.ravel(), rel=1e-5)


@pytest.mark.parametrize("width", [1, 1e-2, 1e-5])
@pytest.mark.parametrize("tip", [0.02, 0.6])
def test_high_modes_on_needles_and_caps_against_quadrature(width, tip):
    corners = np.array([[[0, 0, 0], [1, 0, 0], [tip, width, 0]]])
    layers = layers_on(corners, 0, [6])
    x = np.array([[0.4, 0.2 * width, 0.3 * width], [0.5, 3 * width, width], [0.7, 0.2, 0.1]])
    found = PanelFields(all_modes(layers), x, False).matrix()[:28]

    def along(s, point):
        """Each line of constant ξ₂, with the substitution ξ₁ = foot + distance × sinh t."""
        start = s * corners[0, 2]
        foot, off = point[0] - start[0], np.linalg.norm((point - start)[1:])
        lo, hi = np.arcsinh((np.array([0, 1 - s]) - foot) / off)
        t, weights = np.polynomial.legendre.leggauss(120)
        t = lo + (hi - lo) * (t + 1) / 2
        local = np.column_stack([foot + off * np.sinh(t), s + 0 * t])
        kernel = green(0, off * np.cosh(t), 3)[0].real * off * np.cosh(t)
        return (weights * kernel) @ _panel_modes.modes(local, 6) * (hi - lo) / 2 * width

    exact = [integrate.quad_vec(along, 0, 1, args=(point,), epsrel=1e-11)[0] for point in x]
    assert error(found.T, np.array(exact)) < 1e-7


def test_blocks_are_reused_only_for_the_same_panels():
    coarse, fine = (layers_on(brick(1e-2), 2.0, degree, 1e-5) for degree in ([2], [2, 2, 3]))
    roles = np.full(len(fine.degree), 15)
    old, new, fresh = (GalerkinMatrix(own, roles) for own in (coarse, fine, fine))
    old.integrate()
    new.integrate([(old, np.where(fine.degree == 2, np.arange(len(roles)), -1))])
    rows = np.random.default_rng(0).normal(size=(1, len(fine)))
    assert np.array_equal(new.apply(rows), fresh.apply(rows))


@pytest.mark.parametrize("by_tree", [False, True])
@pytest.mark.parametrize("k", WAVES)
def test_sums_over_the_nodes_of_mirrored_bodies_against_direct_ones(monkeypatch, k, by_tree):
    """Mirrored points give a block equal rows, which a cross approximation could stop at."""
    if by_tree:
        monkeypatch.setattr(NodeSums, "_matrix", lambda *_, **__: None)
    x, triangles = bumpy(150)
    corners = x[triangles] + [0, 0, 1.6]
    layers = layers_on(np.vstack([corners, corners[:, ::-1] * [1, 1, -1]]), k, [1], 1e-6)
    nodes, normals = layers.nodes, layers.normals
    away = nodes[:, None] - nodes
    r = np.linalg.norm(away, axis=2) + np.eye(len(nodes))
    g, slope = (own * (1 - np.eye(len(nodes))) for own in green(k, r, 3)[:2])
    double = slope / r * (away * normals[:, None]).sum(axis=2)
    sums, q = NodeSums(layers, 0.1, False), np.random.default_rng(0).random((2, len(nodes)))
    for found, matrix in ((sums.single, g), (sums.double, double), (sums.slopes, double.T)):
        assert error(found(q), q @ matrix) < _node_sums.OF_THE_TREE * 1e-6

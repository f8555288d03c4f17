"""Complex wavenumbers, from all but real to strongly damped, on every engine."""

import numpy as np
import pytest
import torch
from cases import SHAPES, angles, circle, cloud, cover, error, green, grid, reference_sum
from scipy import special
from solids import PointSource, data_of, throughout

import madbno as mb
from madbno import nn

WAVENUMBERS = [2.5 + 1e-8j, 2.5 + 1j, -3 + 0.5j, 4j, 30 + 30j]


def plane_wave(k, direction):
    return lambda x: np.exp(1j * k * (x @ direction))


@pytest.mark.parametrize("k", WAVENUMBERS)
@pytest.mark.parametrize("dim", [2, 3])
def test_direct_sums(dim, k):
    y, x, q, p = cloud(0, dtype=complex, dim=dim)
    found = mb.point_potential(mb.Helmholtz(k), y, x, q, p, gradient=True, backend="cpu")
    for value, exact in zip(found, reference_sum(k, y, x, q, p), strict=True):
        assert error(value, exact) < 1e-12


@pytest.mark.parametrize("k", WAVENUMBERS)
def test_a_disk_that_is_held_at_one(k):
    sol = mb.learn(mb.Helmholtz(k), SHAPES["disk"](), tol=1e-10).solve(1)
    x = np.outer([0, 0.5, 0.99], [0.6, 0.8])
    j0, j1 = special.jv([0, 1], k)
    assert np.abs(sol(x) - special.jv(0, k * np.array([0, 0.5, 0.99])) / j0).max() < 1e-9
    assert sol.flux("boundary") == pytest.approx(-2 * np.pi * k * j1 / j0, rel=1e-9)
    assert sol.integral() == pytest.approx(2 * np.pi * j1 / (k * j0), rel=1e-9)


@pytest.mark.parametrize("k", [2.5 + 1e-8j, 6 + 3j])
def test_sources_plans_and_modules_under_mixed_conditions(k):
    op = mb.learn(mb.Helmholtz(k), SHAPES["square"](), neumann="top")
    u = plane_wave(2.0, np.array([0.6, 0.8]))
    data = dict.fromkeys(op.domain.parts, u) | {"top": lambda x: 1.6j * u(x)}
    x = cover(op, 12)
    assert error(op.solve(data, lambda x: (k * k - 4) * u(x))(x), u(x)) < 1e-8

    nodes = op.boundary.nodes
    data, f = (
        u(nodes) * np.where(op.boundary.mask("top"), 1.6j, 1),
        (k * k - 4) * u(op.source_nodes),
    )
    x = grid(n=12) * 0.9 + 0.05
    plan = op.plan(x)
    assert error(plan(data, np.tile(f, (70, 1))), np.tile(u(x), (70, 1))) < 1e-8
    found = nn.Field(plan, check=False)(torch.tensor(data), torch.tensor(f))
    assert error(found.numpy(), u(x)) < 1e-7


@pytest.mark.parametrize("k", [2.5 + 1e-8j, 2.5 + 1j, 15 + 15j])
def test_the_volume_potential_of_a_disk(k):
    r = np.array([0, 0.4, 0.999])
    u, gradient = mb.volume_potential(
        mb.Helmholtz(k), SHAPES["disk"](), 1.0, np.outer(r, [1, 0]), gradient=True
    )
    factor = 0.5j * np.pi * special.hankel1(1, k) / k
    assert error(u, factor * special.jv(0, k * r) - 1 / k**2) < 1e-8
    assert error(gradient[:, 0], -factor * k * special.jv(1, k * r)) < 1e-7


@pytest.mark.parametrize("k", [2 + 1e-8j, 2 + 1j])
def test_the_volume_potential_of_a_ball(k):
    r = np.array([0.1, 0.6, 0.99])
    found = mb.volume_potential(
        mb.Helmholtz(k), mb.sphere((0, 0, 0), 1), 1.0, np.outer(r, [0, 0.6, 0.8]), 1e-6
    )
    exact = ((1 - 1j * k) * np.exp(1j * k) * np.sin(k * r) / (k * r) - 1) / k**2
    assert error(found, exact) < 1e-6


def test_a_bump_in_a_box_has_the_potential_that_it_has_in_free_space():
    k, width, x = 2 + 1j, 0.11, np.array([[0.5, 0.5, 0.98], [0.1, 0.2, 0.3]])
    found = mb.volume_potential(
        mb.Helmholtz(k),
        mb.box((0, 0, 0), (1, 1, 1)),
        lambda y: np.exp(-((y - 0.5) ** 2).sum(axis=1) / width**2),
        x,
        1e-3,
    )
    mass = (np.pi * width**2) ** 1.5 * np.exp(-((k * width / 2) ** 2))
    assert error(found, mass * green(k, np.linalg.norm(x - 0.5, axis=1), 3)[0]) < 1e-3


@pytest.mark.parametrize("k", [3 + 1e-8j, 3 + 1j])
def test_a_soft_disk_scatters_a_plane_wave(k):
    sol = mb.learn(mb.Helmholtz(k), SHAPES["disk"]().exterior()).solve(0, mb.PlaneWave([1, 0]))
    n, t = np.arange(-30, 31)[:, None], angles(7)
    terms = -special.jv(n, k) / special.hankel1(n, k) * np.exp(1j * n * t)
    exact = (1j**n * terms * special.hankel1(n, 1.5 * k)).sum(axis=0)
    assert error(sol.scattered(1.5 * circle(t)), exact) < 1e-7
    far = np.sqrt(2 / (np.pi * k)) * np.exp(-0.25j * np.pi) * terms.sum(axis=0)
    assert error(sol.far_field(circle(t)), far) < 1e-7


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (mb.sphere((0.5, 0.5, 0.5), 0.5), {"tol": 1e-6}),
        (mb.box((0, 0, 0), (1, 1, 1)), {"tol": 1e-3}),
        (mb.box((0, 0, 0), (1, 1, 1)), {"clearance": 0.1, "neumann": ("top",)}),
    ],
)
def test_solids(shape, options):
    k = 3 + 2j
    op, u = mb.learn(mb.Helmholtz(k), shape, **options), PointSource(k, (1, 0.4, 2), radiates=True)
    x = throughout(op, 100) if not op.clearance else 0.15 + 0.7 * cloud(0, dim=3)[0]
    sol = op.solve(data_of(u, op, options.get("neumann", ())))
    assert np.abs(sol(x) - u(x)).max() < op.tol * np.abs(u(op.boundary.nodes)).max()
    if "neumann" not in options:
        assert error(op.solve(1, k * k)(x), np.ones(len(x))) < op.tol


def test_a_hard_sheet_tends_to_that_of_the_real_wavenumber():
    square = mb.sheet([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], [(0, 1, 2), (0, 2, 3)])
    x = np.array([[0.5, 0.5, 0.4], [1.3, 0.2, -0.5]])
    at = [
        mb.learn(mb.Helmholtz(k), square.exterior(), neumann="boundary", tol=1e-3)
        .solve(0, mb.PlaneWave([0, 0.6, 0.8]))
        .scattered(x)
        for k in (2, 2.1, 2 + 0.1j)
    ]
    # The solution is analytic in k.
    assert error(at[2] - at[0], 1j * (at[1] - at[0])) < 0.15


def test_saving(tmp_path):
    op = mb.learn(mb.Helmholtz(2.5 + 1j), SHAPES["disk"](), tol=1e-4)
    op.save(tmp_path / "lossy.madbno")
    again = mb.load(tmp_path / "lossy.madbno")
    assert again.equation == op.equation
    assert error(again(1), op(1)) < 1e-13

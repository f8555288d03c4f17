"""Derivatives meet ten times the tolerance, and an offset in u changes nothing."""

import itertools

import numpy as np
import pytest
import torch
from cases import SHAPES, angles, checked, circle, cover, error, grid, operator, reentrant, wave
from random_problems.problems import Problem
from scipy import linalg
from scipy.spatial import KDTree
from solids import L_PRISM, bumpy, directions

import madbno as mb
from madbno.api._domain import region_of

LAPLACE = mb.Laplace()


@pytest.mark.parametrize("offset", [293, -1e5 + 3e4j])
@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"neumann": "top", "robin": {"left": 3.0}},
        {"neumann": "top", "robin": dict.fromkeys(["left", "right", "bottom"], 0.5)},
    ],
    ids=["held", "mixed", "cooled"],
)
def test_an_offset_changes_nothing(conditions, offset, device, to_the_host):
    op, u, x = mb.learn(LAPLACE, SHAPES["square"](), tol=1e-6, **conditions), wave(0), grid(n=9)
    nodes, plan = op.boundary.nodes, op.plan(x)
    alpha = sum(a * op.boundary.mask(part) for part, a in conditions.get("robin", {}).items())
    is_flux = (alpha != 0) | (op.boundary.mask("top") & bool(conditions))
    data = np.where(is_flux, u.dudn(op.boundary) + alpha * (u(nodes) + offset), u(nodes) + offset)
    sol, rows = op.solve(data), np.tile(data, (300, 1))
    on_device = [plan(torch.tensor(rows, device=device), check=c) for c in (True, False)]
    for found in (sol(x), plan(data), plan(rows)[7], *(a[7].cpu().numpy() for a in on_device)):
        assert error(found - offset, u(x)) < op.tol
    assert not to_the_host
    assert error(sol.u - offset, u(nodes)) < op.tol
    assert error(sol.gradient(x), u.gradient(x)) < 10 * op.tol
    assert (
        error(op(data) - offset * is_flux, np.where(is_flux, u(nodes), u.dudn(op.boundary)))
        < 10 * op.tol
    )
    assert sol.integral() - offset == pytest.approx(
        u(op.source_nodes) @ op.source_weights, abs=op.tol
    )


def test_an_offset_hides_no_noise_and_a_constant_has_none():
    op = operator("disk", tol=1e-8)
    x, y = op.boundary.nodes.T
    noisy = x + 1e-7 * np.random.default_rng(0).normal(size=len(x))
    for call in (op.solve, op, op.plan([0, 0])):
        assert "noisy" in checked(lambda: call(293 + noisy))[1]  # noqa: B023
    assert op.solve(293 * (x * x + y * y))([0.3, 0]) == pytest.approx(293, rel=1e-14)


def test_a_heated_body_in_warm_air():
    """u = 293 + 1 / 2α + (1 − r²) / 4, where only the source and the air set the level."""
    op = mb.learn(LAPLACE, SHAPES["disk"](), robin={"boundary": 0.1}, tol=1e-5)
    x = cover(op, 10)
    for found in (op.solve(29.3, -1)(x), op.plan(x)(29.3, -1)):
        assert error(found - 298, (1 - (x * x).sum(axis=1)) / 4) < op.tol


def test_the_flux_on_both_faces_of_a_slit():
    op = mb.learn(LAPLACE, mb.disk((0, 0), 2) - mb.slit([(-0.5, 0), (0.5, 0)], "slit"))
    exact, data = op.boundary.normals.sum(axis=1), op.boundary.nodes.sum(axis=1)
    for found in (op.solve(data).dudn, op(data), op.solve(data + 293).dudn):
        assert error(found, exact) < 10 * op.tol


@pytest.mark.parametrize("contrast", [1e3, 1e6])
def test_the_flux_in_a_good_conductor(contrast):
    gap = mb.Material(mb.rectangle((1, 0), (2, 1)), 1)
    options = {"neumann": ["top", "bottom"], "coefficient": contrast, "materials": [gap]}
    op = mb.learn(LAPLACE, mb.rectangle((0, 0), (3, 1)), **options)
    data, flux = {"left": 0, "right": 1, "top": 0, "bottom": 0}, 1 / (1 + 2 / contrast)
    assert abs(op.solve(data).dudn[op.boundary.mask("right")] / flux - 1).max() < 10 * op.tol
    x = grid((2.1, 0.1), (3, 0.9), 4)
    assert abs(op.plan(x, gradient=True)(data)[1] * contrast / flux - [1, 0]).max() < 10 * op.tol


def test_the_gradient_on_the_corners_of_a_hexagon():
    """For u = x² on it, the slopes along two sides give ∇u, although u goes as r^1.5."""
    corners = circle(angles(6))
    op = mb.learn(LAPLACE, mb.polygon(corners))
    exact = corners * [2, 0]
    assert error(op.solve(lambda x: x[:, 0] ** 2).gradient(corners), exact) < 10 * op.tol
    assert (
        error(op.plan(corners, gradient=True)(op.boundary.nodes[:, 0] ** 2)[1], exact) < 10 * op.tol
    )


def test_the_gradient_of_a_square_with_a_parabola_on_it():
    """u = x² + t, where Δt = −2 and t = 0 on the square. Its series gives ∂u/∂x on one side."""
    op, y = operator("square", tol=1e-8), np.linspace(0, 1, 41)
    n = np.pi * np.arange(1, 2_000_000, 2)
    exact = np.array([8 * np.tanh(n / 2) / n**2 @ np.sin(n * each) for each in y])
    x = np.column_stack([0 * y, y])
    data = op.boundary.nodes[:, 0] ** 2
    for found in (op.solve(data).gradient(x), op.plan(x, gradient=True)(data)[1]):
        assert abs(found - np.column_stack([exact, 0 * y])).max() < 10 * op.tol


def test_an_infinite_gradient_is_right_for_its_local_size():
    op, r = operator("L", tol=1e-8), np.geomspace(1e-7, 0.5, 30)
    found = op.solve(reentrant(0)).gradient(1 - r[:, None] * np.sqrt([0.5, 0.5]))
    assert abs(found / (-2 / 3 * r[:, None] ** (-1 / 3) * np.sqrt(0.5)) - 1).max() < 10 * op.tol


@pytest.mark.parametrize("tol", [4.9e-5, 9e-5])
def test_an_error_at_a_singular_corner_is_not_taken_for_an_infinite_flux(tol):
    problem = Problem(2, 100353)  # A smooth wave, with mixed corners of 270°.
    problem.tol = tol
    op = problem.learn()
    exact = problem.dudn(op.boundary.nodes, op.boundary.normals)
    assert error(op.solve(problem.data(op)).dudn, exact) < 10 * tol


def test_a_gradient_just_outside_the_fit_around_a_singular_corner():
    problem = Problem(2, 110242)  # A smooth solution, with mixed corners of 250°.
    problem.tol = None
    op = problem.learn()
    nodes, region = op.boundary.nodes, region_of(op.domain)
    distances = KDTree(region.outline.starts).query(nodes)[0] / region.frame.size
    x = nodes[distances > 1.001e-4]
    x = x[op.domain.contains(x)]
    assert error(op.solve(problem.data(op)).gradient(x), problem.gradient(x)) < op.tol


def test_the_gradient_on_the_edges_and_corners_of_a_box():
    op = mb.learn(LAPLACE, mb.box((0, 0, 0), (1, 1, 1)))
    x, data = (
        np.array(list(itertools.product([0, 0.4, 1], repeat=3))),
        293 + op.boundary.nodes[:, 0],
    )
    for found in (op.solve(data).gradient(x), op.plan(x, gradient=True)(data)[1]):
        assert abs(found - [1, 0, 0]).max() < 10 * op.tol
    # Along an edge ∇u is the data's, whatever the singular terms.
    on_edges = x[(x != 0.4).sum(axis=1) > 1]
    found = op.solve(lambda x: x[:, 0] ** 2).gradient(on_edges)
    assert error(found, on_edges * [2, 0, 0]) < 10 * op.tol


def test_the_gradient_on_a_mesh_and_its_offset():
    vertices, triangles = bumpy(80)
    op, y = mb.learn(LAPLACE, mb.surface(vertices, triangles)), np.array([0, 0.5, 2.2])
    x = np.vstack([vertices[triangles].mean(axis=1), 0.6 * directions(20)])
    sol, r = (
        op.solve(lambda x: 293 + 1 / np.linalg.norm(x - y, axis=1)),
        np.linalg.norm(x - y, axis=1),
    )
    assert error(sol(x) - 293, 1 / r) < op.tol
    assert error(sol.gradient(x), (y - x) / r[:, None] ** 3) < 10 * op.tol


@pytest.mark.parametrize(
    ("shape", "neumann"), [("disk", ()), ("L", ()), ("square", ("top",)), ("pipe", ("pipe",))]
)
def test_the_matrix_is_positive_for_rough_data_too(shape, neumann):
    op = operator(shape, 0, neumann, 1e-5)
    found = np.linalg.eigvals(op.matrix)
    assert found.real.min() > -1e-6
    assert neumann or (abs(found) < 1e-2).sum() == 1


@pytest.mark.parametrize("neumann", [(), ("boundary",)])
def test_the_matrix_of_a_mesh_gives_all_data_a_positive_energy(neumann):
    op = mb.learn(LAPLACE, mb.surface(*L_PRISM), neumann=neumann, tol=1e-2)
    weights = op.boundary.weights
    roots = np.sqrt(weights) / np.sqrt(weights.sum())
    others = linalg.null_space(roots[None])  # A constant has no energy, or no solution.
    form = others.T @ (roots[:, None] * op.matrix / roots) @ others
    assert np.linalg.eigvalsh(form + form.T).min() > (0 if neumann else 0.1)
    u, flux = op.boundary.nodes[:, 0], op.boundary.normals[:, 0]
    given, exact = (flux, u - u @ roots**2) if neumann else (u, flux)
    assert error(op.matrix @ given, exact) < 10 * op.tol


def test_the_flux_on_a_mesh_away_from_a_reentrant_edge_and_in_the_mean():
    """u = Im z^(2/3) has an infinite gradient along the edge, and is 0 on its two faces."""
    op = mb.learn(LAPLACE, mb.surface(*L_PRISM), tol=3e-3)
    x, normals, weights = op.boundary.nodes, op.boundary.normals, op.boundary.weights
    z = -((x[:, :2] - 1) @ [1, 1j]) * np.exp(-0.25j * np.pi)
    slope = (2 / 3 * z ** (-1 / 3) * -np.exp(-0.25j * np.pi)).conj()
    exact = slope.real * normals[:, 0] + slope.imag * normals[:, 1]
    dudn, is_clear = op.solve(lambda x: reentrant(0)(x[:, :2])).dudn, abs(z) > 0.2
    assert abs(dudn - exact)[is_clear].max() < 10 * op.tol * abs(exact).max()
    assert abs(dudn @ weights) < op.tol * abs(dudn) @ weights


def test_modules_and_the_linear_operator_check_by_default():
    op = operator("disk", tol=1e-8)
    rough = np.cos(120 * np.arctan2(*op.boundary.nodes.T))
    plan = op.plan([0.99, 0])
    for build, given in (
        (op.aslinearoperator, rough),
        (lambda **options: mb.nn.BoundaryMap(op, **options), torch.tensor(rough)),
        (lambda **options: mb.nn.Field(plan, **options), torch.tensor(rough)),
    ):
        assert "above tol" in checked(lambda: build()(given))[1]  # noqa: B023
        assert not checked(lambda: build(check=False)(given))[1]  # noqa: B023

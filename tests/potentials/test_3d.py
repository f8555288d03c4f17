import numpy as np
import pytest
from cases import equation, error, green
from scipy import integrate, special
from solids import SOLIDS, PointSource, boundary_of, bump, cube, directions, flux_of, of_box

import madbno as mb
from madbno.equations._equation import kernel_of
from madbno.potentials._3d._charges import Charges, fields


@pytest.mark.parametrize("k", [0, 2, -2])
def test_charges_on_a_segment_and_a_triangle_match_adaptive_quadrature(k):
    corners = np.array([(0, 0, 0), (0.3, 0.02, 0), (0.1, 0.2, 0)])
    densities = np.array([[[1.0, 0, 0], [0, 1, 0], [0.5, 0, -2]]])
    charges = Charges(
        7,
        np.zeros((0, 3)),
        corners[None, :2],
        densities,
        np.array([[0, 1, 2]]),
        corners[None],
        np.array([[3, 4, 5, 6]]),
    )
    x = np.array([(0.1, 0.03, -0.02), (0.35, 0.02, 0.01), (0.2, 0.6, 0.3), (3, 2, 1)])
    direction = np.array([0.3, -0.5, 0.8])
    parts = fields(kernel_of(equation(k), 3), charges, 2 if k > 0 else 1, (1e-11, 1e-10), 0.0)(
        np.column_stack([x, np.tile(direction, (4, 1)), np.full(4, 2.0)])
    )

    def read(y):
        r = np.linalg.norm(x - y, axis=1)
        g, slope, _ = green(k, r, 3)
        return 2 * g + slope * ((x - y) @ direction) / r

    def on_segment(t):
        y = corners[1] * (1 + t) / 2
        return np.outer(densities[0] @ [1, t, t * t], read(y)) * np.linalg.norm(corners[1]) / 2

    def on_ray(u):
        t, w = special.roots_legendre(60)
        v, w = (1 - u) * (1 + t) / 2, w * (1 - u) / 2 * 0.058
        return sum(
            b * np.outer([1 - u - a, u, a, 1], read([u, a] @ corners[1:]))
            for a, b in zip(v, w, strict=True)
        )

    exact = np.vstack(
        [integrate.quad_vec(f, a, 1, epsabs=1e-10)[0] for f, a in ((on_segment, -1), (on_ray, 0))]
    )
    assert np.abs(np.tensordot([1, 1j][: len(parts)], parts, 1) - exact).max() < 1e-8


@pytest.mark.parametrize("k", [0, 3, -3])
def test_greens_formula_at_any_distance_from_faces_edges_corners_and_spheres(k):
    domain = SOLIDS["bubble"]()
    boundary, u = boundary_of(domain), PointSource(k, (1.9, 1.6, -0.7))
    feet = np.array(
        [(0.3, 0.6, 1), (0.5, 0.5, 1), (0.3, 1, 1), (1, 1, 1), (0.45, 0.5, 0.7), boundary.nodes[7]]
    )
    inward = np.array(
        [(0, 0, -1), (0, 0, -1), (0, -1, -2), (-1, -2, -1), (0, 0, 1), -boundary.normals[7]]
    )
    depths = np.concatenate([10.0 ** -np.arange(1, 13), [0], -(10.0 ** -np.arange(1, 13))])
    x = feet + depths[:, None, None] * inward
    found = mb.layer_potential(equation(k), boundary, x, flux_of(u, boundary), lambda y: -u(y))
    assert error(found, u(x) * (depths >= 0)[:, None]) < 1e-7


def test_layers_take_batches_and_warn_of_a_density_that_is_too_fine():
    boundary, x = boundary_of(SOLIDS["ball"]()), 0.5 * directions(3)
    found = mb.layer_potential(
        mb.Laplace(), boundary, x, single=np.outer([1, 2j], np.ones(len(boundary)))
    )
    assert error(found, np.outer([1, 2j], np.ones(3))) < 1e-13
    with pytest.warns(mb.AccuracyWarning, match="do not resolve double"):
        mb.layer_potential(mb.Laplace(), boundary, x, double=lambda y: np.sin(60 * y[:, 0]))


def test_a_constant_in_a_ball_and_in_a_box():
    x = np.vstack(
        [
            [(0, 0, 0), (1, 1, 1), (0.5, 0, 0.5), (0, 0, 1)],
            np.random.default_rng(0).uniform(-1, 2, (40, 3)),
        ]
    )
    r = np.linalg.norm(x, axis=1)
    in_ball = np.where(r < 1, 0.5 - r**2 / 6, 1 / (3 * np.maximum(r, 1)))
    assert error(mb.volume_potential(mb.Laplace(), SOLIDS["ball"](), 1, x), in_ball) < 1e-12
    u, gradient = mb.volume_potential(mb.Laplace(), SOLIDS["box"](), 1, x, gradient=True)
    assert error(u, of_box(x)) < 1e-10
    slopes = np.column_stack([(of_box(x + h) - of_box(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    assert error(gradient, slopes) < 1e-5


@pytest.mark.parametrize("k", [0, 4, -4])
def test_a_smooth_source_in_a_ball_matches_its_radial_integral(k):
    def f(r):
        return np.cos(r**2)

    def exact(r):
        def shell(s):
            lo, hi = sorted((r, s))
            mean = np.sinc((k if k > 0 else 1j * k) * lo / np.pi)
            return f(s) * s * s * 4 * np.pi * mean * green(k, hi, 3)[0]

        return integrate.quad(shell, 0, 1, points=[min(r, 1)], complex_func=True, epsabs=1e-13)[0]

    radii = np.array([0.1, 0.6, 1.0, 1.5])
    x, source = radii[:, None] * directions(4), lambda y: f(np.linalg.norm(y, axis=1))
    found = mb.volume_potential(equation(k), SOLIDS["ball"](), source, x, 1e-6)
    assert error(found + 0j, np.array([exact(r) for r in radii])) < 1e-6


@pytest.mark.parametrize("k", [0, 3])
def test_a_narrow_source_is_refined_on_tetrahedra(k):
    center = np.array([0.45, 0.5, 0.55])
    (u, f), x = bump(center, 0.06, k), center + directions(60) * np.geomspace(1e-3, 1, 60)[:, None]
    found, gradient = mb.volume_potential(equation(k), SOLIDS["box"](), f, x, 1e-4, gradient=True)
    assert error(found, u(x)) < 1e-4
    assert error(gradient, -2 * (x - center) / 0.06**2 * u(x)[:, None]) < 2e-3


def test_a_source_may_jump_between_bodies_and_targets_may_be_nodes_or_vertices():
    vertices, triangles = cube()
    domain = mb.surface(
        np.vstack([vertices, cube((1.01, 0, 0))[0]]), np.vstack([triangles, triangles + 8])
    )
    nodes = mb.VolumePotential(mb.Laplace(), domain, [], tol=1e-5).nodes
    x = np.vstack([nodes[::5000], vertices, [(0.5, 0.5, 0), (3, 1, 1)]])
    potential = mb.VolumePotential(mb.Laplace(), domain, x, tol=1e-5)
    assert potential.weights.sum() == pytest.approx(2)
    found = potential(np.outer([1, 1j], potential.nodes[:, 0] < 1.005))
    assert error(found, np.outer([1, 1j], of_box(x))) < 1e-5


def test_a_source_that_reaches_a_sphere_and_one_that_is_not_resolved():
    def f(y):
        return np.linalg.norm(y, axis=1)

    radii = np.array([0.0, 0.5, 0.999, 1.0, 2.0])
    x = radii[:, None] * directions(5)
    exact = np.where(radii < 1, 1 / 3 - radii**3 / 12, 0.25 / np.maximum(radii, 1))
    potential = mb.VolumePotential(mb.Laplace(), SOLIDS["ball"](), x, tol=2e-4)
    assert SOLIDS["ball"]().contains(potential.nodes).all()
    assert potential.weights.sum() == pytest.approx(4 * np.pi / 3, rel=1e-9)
    assert error(potential(f), exact) < 2e-4
    with pytest.warns(mb.AccuracyWarning, match="nodes do not resolve the source"):
        potential(np.sin(70 * potential.nodes[:, 0]))

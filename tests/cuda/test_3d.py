"""Layer and volume potentials in 3D on a GPU, against closed forms."""

import numpy as np
import pytest
from cases import equation, error
from numba import cuda
from solids import SOLIDS, PointSource, boundary_of, bump, cube, directions, flux_of, of_box

import madbno as mb
from madbno.potentials._3d import _cuda_layers, _cuda_sums

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not cuda.is_available(), reason="needs a GPU")]


def variants(*usual):
    """These pairs of k and a precision, and all others for `make cuda`."""
    every = [(k, real) for k in (0, 3, -3, 3 + 1j) for real in (np.float64, np.float32)]
    marks = [() if case in usual else pytest.mark.exhaustive for case in every]
    return pytest.mark.parametrize(
        ("k", "real"), [pytest.param(*c, marks=m) for c, m in zip(every, marks, strict=True)]
    )


@variants((0, np.float64), (3, np.float32))
def test_greens_formula_at_any_distance_from_faces_edges_corners_and_spheres(k, real):
    single = real is np.float32
    boundary = boundary_of(SOLIDS["bubble"](), *((5, 1e-4) if single else (8, 1e-7)))
    u = PointSource(k, (1.9, 1.6, -0.7), radiates=np.iscomplex(k))
    feet = np.array([(0.3, 0.6, 1), (0.3, 1, 1), (1, 1, 1), (0.45, 0.5, 0.7), boundary.nodes[7]])
    inward = np.array([(0, 0, -1), (0, -1, -2), (-1, -2, -1), (0, 0, 1), -boundary.normals[7]])
    depths = np.array([0.1, 1e-3, 1e-11, 0, -1e-11, -1e-6, -0.1])
    x = feet + depths[:, None, None] * inward
    factors = np.arange(1.0, 6)[:, None]
    sigma, mu = factors * flux_of(u, boundary), cuda.to_device(-factors * u(boundary.nodes))
    found = mb.layer_potential(equation(k), boundary, x, sigma, mu, dtype=real).copy_to_host()
    assert found.real.dtype == real
    exact = factors[..., None] * u(x) * (depths >= 0)[:, None]
    assert error(found, exact) < (1e-5 if single else 1e-7)


def test_layers_of_the_highest_degree_with_batches_that_broadcast_in_small_parts(monkeypatch):
    for module in (_cuda_sums, _cuda_layers):
        monkeypatch.setattr(module, "PART_BYTES", 5000)
    monkeypatch.setattr(_cuda_sums, "_KEPT_SHARE", 0.0)
    boundary = boundary_of(SOLIDS["bubble"](), 12, 1e-3)
    x = 0.5 + directions(70) * np.geomspace(0.1, 50, 70)[:, None]
    x[:2] = boundary.nodes[[3, -1]]
    waves = np.cos(boundary.nodes.T)
    given = np.stack([waves[:1], 2 * waves[:1]]), waves
    found = mb.layer_potential(mb.Laplace(), boundary, cuda.to_device(x), *given)
    assert error(found.copy_to_host(), mb.layer_potential(mb.Laplace(), boundary, x, *given)) < 1e-6


def test_layers_outside_a_body_take_their_limit_from_there():
    boundary = boundary_of(SOLIDS["box"]().exterior(), 2, 1e-4)
    x = [(0.5, 0.5, 1), (1, 1, 1), (0.3, 0.5, 1 - 1e-9), (2, 0, 0)]
    found = mb.layer_potential(mb.Laplace(), boundary, x, double=1.0, backend="cuda")
    assert error(found, np.array([0, 0, 1, 0])) < 1e-6


def test_layers_on_a_sphere_alone_and_at_no_targets():
    boundary, radii = boundary_of(SOLIDS["ball"]()), np.array([0, 0.5, 1, 2])
    x = radii[:, None] * directions(4)
    found = mb.layer_potential(mb.Laplace(), boundary, x, lambda y: y[:, 0], backend="cuda")
    assert error(found, x[:, 0] / 3 / np.maximum(radii, 1) ** 3) < 1e-13
    assert mb.layer_potential(mb.Laplace(), boundary, [], 1.0, backend="cuda").shape == (0,)
    nothing = cuda.device_array((0, len(boundary)))
    assert mb.layer_potential(mb.Laplace(), boundary, x, nothing).shape == (0, 4)
    with pytest.raises(ValueError, match=r"targets must be real, of shape \(n, 3\)"):
        mb.layer_potential(mb.Laplace(), boundary, x[:, :2], 1.0, backend="cuda")
    with pytest.raises(ValueError, match="holds no digit of such a phase"):
        mb.layer_potential(mb.Helmholtz(1), boundary, [1e17, 0, 0], 1.0, backend="cuda")


def test_a_constant_in_a_box_with_its_gradient():
    x = np.vstack([[(0, 0, 0), (0.5, 0, 0.5)], np.random.default_rng(0).uniform(-1, 2, (70, 3))])
    domain = mb.box((0, 0, 0), (30, 30, 30))
    u, slopes = mb.volume_potential(mb.Laplace(), domain, 1, 30 * x, gradient=True, backend="cuda")
    assert error(u, 900 * of_box(x)) < 1e-10
    exact = np.column_stack([(of_box(x + h) - of_box(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    assert error(slopes, 30 * exact) < 1e-5


@variants((0, np.float64), (3, np.float32))
def test_a_narrow_source_is_refined_on_tetrahedra(k, real):
    center = np.array([0.45, 0.5, 0.55])
    u, f = bump(center, 0.1, k)
    x = center + directions(5) * np.geomspace(1e-3, 1, 5)[:, None]
    options = {"gradient": True, "backend": "cuda", "dtype": real}
    found, gradient = mb.volume_potential(equation(k), SOLIDS["box"](), f, x, 1e-3, **options)
    assert found.real.dtype == real
    assert error(found, u(x)) < 1e-3
    assert error(gradient, -2 * (x - center) / 0.1**2 * u(x)[:, None]) < 1e-2


def test_sources_on_the_device_that_jump_or_are_smooth_at_nodes_and_vertices():
    vertices, triangles = cube()
    both = np.vstack([vertices, cube((1.01, 0, 0))[0]]), np.vstack([triangles, triangles + 8])
    arguments = mb.Laplace(), mb.surface(*both)
    nodes = mb.VolumePotential(*arguments, [], tol=1e-5).nodes
    x = np.vstack([nodes[::9000], vertices[::3], [(0.5, 0.5, 0), (3, 1, 1)]])
    potential = mb.VolumePotential(*arguments, x, tol=1e-5)
    f = np.array([*np.outer([1, 2, 3, 4], nodes[:, 0] < 1.005), np.ones(len(nodes))])
    exact = [*np.outer([1, 2, 3, 4], of_box(x)), of_box(x) + of_box(x - (1.01, 0, 0))]
    for rows in (slice(5), 4, 0):  # Later calls have the weights of the first.
        found = potential(cuda.to_device(f[rows])).copy_to_host()
        assert error(found, np.array(exact)[rows]) < 1e-5


def test_a_source_that_reaches_a_sphere_and_one_that_is_not_resolved():
    radii = np.array([0.0, 0.999, 1.0, 2.0])
    x = radii[:, None] * directions(4)
    potential = mb.VolumePotential(mb.Laplace(), SOLIDS["ball"](), x, tol=1e-3, backend="cuda")
    u, gradient = potential(lambda y: np.linalg.norm(y, axis=1), gradient=True)
    assert error(u, np.where(radii < 1, 1 / 3 - radii**3 / 12, 0.25 / np.maximum(radii, 1))) < 1e-3
    slopes = -x / 4 * np.where(radii < 1, radii, np.maximum(radii, 1) ** -3)[:, None]
    assert error(gradient, slopes) < 1e-2
    with pytest.warns(mb.AccuracyWarning, match="nodes do not resolve the source"):
        potential(cuda.to_device(np.sin(70 * potential.nodes[:, 0])))

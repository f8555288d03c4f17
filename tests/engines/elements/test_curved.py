"""Solutions on curved panels, against classical results."""

import functools

import numpy as np
import pytest
import trimesh
from cases import equation, error
from numpy import pi
from scipy import special
from solids import PointSource, cap_field, data_of, directions, flux_of, throughout, torus_charge

import madbno as mb

AXES = np.array([2, 1, 0.5])
CHARGE = 4 * pi / special.elliprf(*AXES**2)
ADDED_MASS = 6.3588402097


def density(x):
    return CHARGE / (4 * pi * AXES.prod() * np.linalg.norm(x / AXES**2, axis=1))


def ellipsoid(is_scanned):
    mesh = trimesh.creation.icosphere(3)
    if is_scanned:
        return mb.surface(mesh.vertices * AXES, mesh.faces, smooth=True)
    return mb.ellipsoid((0, 0, 0), AXES)


@functools.cache
def capped():
    return mb.sphere((0, 0, 0), 1).with_parts({"cap": lambda x: x[:, 2] > 0.5})


@functools.cache
def drilled():
    bore = mb.cylinder((0.5, 0.5, -1), (0.5, 0.5, 2), 0.25, "bore")
    op = mb.learn(mb.Laplace(), mb.box((0, 0, 0), (1, 1, 1)).difference(bore), neumann="bore")
    return op, PointSource(0, (1.5, 0.2, 1.6))


@pytest.mark.parametrize(
    ("is_scanned", "tol"),
    [(False, 1e-3), (True, 1e-3), pytest.param(False, 1e-6, marks=pytest.mark.slow)],
)
def test_an_ellipsoids_charge_and_added_mass(is_scanned, tol):
    outside = ellipsoid(is_scanned).exterior()
    op = mb.learn(mb.Laplace(), outside, tol=tol)
    sol = op.solve(1)
    assert sol.flux("boundary") == pytest.approx(CHARGE, rel=tol)
    assert error(sol.dudn, density(op.boundary.nodes)) < 10 * tol
    op = mb.learn(mb.Laplace(), outside, neumann="boundary", tol=tol)
    heave = op.boundary.normals[:, 2]
    assert op.solve(heave).u * heave @ op.boundary.weights == pytest.approx(ADDED_MASS, rel=tol)


def test_a_cylinders_capacitance():
    """Smythe found 1.1915 times 4πa for one as long as it is wide."""
    op = mb.learn(mb.Laplace(), mb.cylinder((0, 0, -1), (0, 0, 1), 1, "all").exterior())
    assert op.solve(1).flux("all") / (4 * pi) == pytest.approx(1.1915, rel=1e-3)


def test_a_toruss_capacitance():
    op = mb.learn(mb.Laplace(), mb.revolve(mb.disk((2, 0), 1)).exterior(), tol=1e-6)
    assert op.solve(1).flux("boundary") == pytest.approx(torus_charge(2, 1), rel=1e-6)


def test_a_sphere_with_a_named_cap_is_a_sphere():
    k = 4.483
    sol = mb.learn(mb.Helmholtz(k), capped()).solve(lambda x: x[:, 2])
    exact = special.spherical_jn(1, 0.46 * k) / special.spherical_jn(1, k)
    assert sol([0, 0, 0.46]) == pytest.approx(exact, rel=1e-3)
    sol = mb.learn(mb.Laplace(), capped().exterior()).solve(1)
    assert np.abs(sol.dudn - 1).max() < 1e-3
    assert np.abs(sol(directions(300)) - 1).max() < 1e-4


def test_a_vibrating_cap():
    x = directions(20) * np.linspace(1.5, 4, 20)[:, None]
    op = mb.learn(mb.Helmholtz(2), capped().exterior(), neumann=["cap", "boundary"], tol=1e-4)
    assert error(op.solve({"cap": 1, "boundary": 0})(x), cap_field(2, 0.5, x)) < 1e-4


@pytest.mark.parametrize("k", [0, 1, -1])
def test_a_sphere_in_a_mesh_is_round(k):
    corners = [(3, 3, 3), (3, -3, -3), (-3, 3, -3), (-3, -3, 3)]
    outer = mb.surface(corners, [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])
    op = mb.learn(equation(k), outer - mb.sphere((0, 0, 0), 1, "ball"), neumann="boundary")
    u, x = PointSource(k, (0.1, 0.2, 0)), directions(40) * np.geomspace(1, 1.5, 40)[:, None]
    assert error(op.solve(data_of(u, op, ["boundary"]))(x), u(x)) < 1e-3


def test_values_and_derivatives_in_a_drilled_block():
    op, u = drilled()
    sol, x = op.solve(data_of(u, op, ["bore"])), throughout(op, 100)
    assert error(sol(x), u(x)) < 1e-3
    assert error(sol.gradient(x), u.gradient(x)) < 1e-2
    assert error(op.plan(x)(data_of(u, op, ["bore"])), u(x)) < 1e-3


@pytest.mark.slow
def test_the_flux_at_every_node_of_a_drilled_block():
    op, u = drilled()
    assert error(op.solve(data_of(u, op, ["bore"])).dudn, flux_of(u, op.boundary)) < 1e-2


def test_a_sheet_in_a_sphere():
    """It lies along the field lines of u = x, and so changes nothing."""
    corners = [(-0.3, -0.3, 0), (0.3, -0.3, 0), (0, 0.4, 0)]
    domain = mb.sphere((0, 0, 0), 1) - mb.sheet(corners, [(0, 1, 2)], "fin")
    sol = mb.learn(mb.Laplace(), domain, neumann="fin").solve(
        {"fin": 0, "boundary": lambda x: x[:, 0]}
    )
    x = 0.5 * directions(20)
    assert error(sol(x), x[:, 0]) < 1e-3


def test_a_curved_operator_is_saved_whole(tmp_path):
    op, u = drilled()
    op.save(tmp_path / "block.madbno")
    loaded, x = mb.load(tmp_path / "block.madbno"), throughout(op, 30)
    assert (loaded.domain.parts, loaded.domain.measure) == (op.domain.parts, op.domain.measure)
    assert (loaded.boundary.nodes == op.boundary.nodes).all()
    assert error(loaded.solve(data_of(u, op, ["bore"]))(x), u(x)) < 1e-3


def test_a_source_fills_the_curved_body(tmp_path):
    """Δu = 1 in an ellipsoid. Its solution is also drawn, exported and saved."""
    axes = np.array([1.3, 1, 0.8])
    op = mb.learn(mb.Laplace(), mb.ellipsoid((0, 0, 0), axes))
    x = axes * directions(30) * np.linspace(0, 1, 30)[:, None]
    exact = ((x**2) @ axes**-2 - 1) / (2 * (axes**-2).sum())
    sol = op.solve(0, 1)
    assert error(sol(x), exact) < 1e-3
    assert op.source_weights.sum() == pytest.approx(op.domain.measure, rel=1e-5)
    assert sol.integral() == pytest.approx(0.4 * exact[0] * op.domain.measure, rel=1e-3)
    op.save(tmp_path / "egg.madbno")
    loaded = mb.load(tmp_path / "egg.madbno")
    assert (loaded.source_nodes == op.source_nodes).all()
    assert error(loaded.solve(0, np.ones(len(op.source_nodes)))(x), exact) < 1e-3


def test_a_picture_and_an_export_follow_the_surface(tmp_path):
    import meshio

    op = mb.learn(mb.Laplace(), mb.cylinder((0, 0, 0), (0, 0, 1), 1), tol=1e-2)
    sol = op.solve(lambda x: x[:, 0] + x[:, 2])
    shown = sol.plot(plane="z").images[0].get_array()
    assert shown.count() / shown.size == pytest.approx(pi / 4, abs=0.03)
    assert sol.plot(kind="boundary").collections
    sol.export(tmp_path / "can.vtu")
    mesh = meshio.read(tmp_path / "can.vtu")
    assert error(mesh.point_data["u"].ravel(), mesh.points @ [1, 0, 1]) < 1e-2


def test_the_public_layers_obey_greens_formula():
    op, u = drilled()
    boundary, x = op.boundary, np.array([[0.1, 0.15, 0.5], [0.5, 0.24, 0.7]])
    found = mb.layer_potential(mb.Laplace(), boundary, x, flux_of(u, boundary), -u(boundary.nodes))
    assert error(found, u(x)) < 1e-3

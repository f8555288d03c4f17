"""The rates at which the errors of boundary elements fall, on meshes that are laid by hand."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh
from cases import equation, error
from solids import CUBE_CAPACITANCE, SOLIDS, PointSource, throughout, torus_charge

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.elements._batch import Batch
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._goals import Fluxes
from madbno.engines.elements._learner import Learner
from madbno.geometry._graph import edges_of


def first_mesh(degree, body=SOLIDS["cube"]):
    op = mb.learn(mb.Laplace(), body().exterior(), tol=1e-2)
    mesh = engine_of(op).learner.level.mesh
    return replace(mesh, degree=np.full(len(mesh), degree))


def halved(mesh):
    return mesh.cut(np.full(len(edges_of(mesh.triangles)[0]), 0.5))[0]


def capacitance_error(mesh, exact=4 * np.pi * CUBE_CAPACITANCE):
    """The true error on that mesh, and its estimate."""
    learner = Learner(mesh.surface, (mesh, 1e-8))
    none = np.zeros((1, 0))
    batch = Batch(
        mesh.surface, np.ones((1, len(mesh.surface.boundary))), none, none, np.zeros(1, int)
    )
    found = learner.reached(batch, Fluxes(mesh.surface, ["boundary"]), np.full(1, np.inf)).estimate
    return 1 - found.values[0, 0] / exact, found.errors[0]


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_energy_converges_from_below_at_the_rate_of_theory(degree):
    """An edge of exponent λ = 2/3 limits an even mesh to h^2λ."""
    mesh = halved(first_mesh(degree))
    (coarse, _), (fine, estimate) = map(capacitance_error, (mesh, halved(mesh)))
    assert 0 < fine < coarse
    assert np.log2(coarse / fine) == pytest.approx(4 / 3, rel=0.12)
    assert fine < estimate < 5 * fine


def test_on_curved_panels_the_energy_converges_as_on_a_smooth_surface():
    """That is as h^(2p + 3)."""
    mesh, exact = first_mesh(1, lambda: mb.revolve(mb.disk((2, 0), 1))), torus_charge(2, 1)
    (coarse, _), (fine, estimate) = (capacitance_error(own, exact) for own in (mesh, halved(mesh)))
    assert 0 < fine < estimate
    assert np.log2(coarse / fine) == pytest.approx(5, rel=0.2)


def test_geometric_layers_converge_exponentially():
    """Each further layer, a fifth as thin, gains about 5^2λ = 8.5."""
    mesh, errors = first_mesh(4), []
    for _ in range(3):
        errors.append(capacitance_error(mesh)[0])
        mesh = mesh.with_layer(mesh.vertex_strengths > 0, 0.2)[0]
    assert errors[0] > 5 * errors[1] > 25 * errors[2] > 0


def test_refinement_follows_the_tolerance():
    for tol in (1e-2, 1e-3, 1e-4, 1e-5):
        sol = mb.learn(mb.Laplace(), SOLIDS["cube"]().exterior(), tol=tol).solve(1)
        assert tol / 100 < 1 - sol.flux("boundary") / (4 * np.pi * CUBE_CAPACITANCE) < tol


def test_a_result_refines_only_what_it_needs_and_the_operator_keeps_that():
    op = mb.learn(mb.Laplace(), SOLIDS["cube"]().exterior())
    learner, counts = engine_of(op).learner, []
    assert isinstance(engine_of(op), ElementEngine)
    data = op.boundary.nodes[:, 0]
    for x in [(9, 0, 0), (0.5, -1e-3, -1e-3), (0.5, -1e-3, -1e-3)]:
        op.solve(data)(x)
        counts.append(learner.level.basis.unknowns)
    assert counts[0] < counts[1] == counts[2] < 5000


def slivers(sections):
    """A cylinder as CAD programs write it."""
    mesh = trimesh.creation.cylinder(radius=0.3, height=2, sections=sections)
    return mb.surface(mesh.vertices, mesh.faces)


@pytest.mark.parametrize(("k", "allowed"), [(0, 1e-5), (0.3, 5e-4), (-0.3, 5e-4)])
def test_the_errors_of_the_integrals_do_not_act_on_an_offset_in_u(k, allowed):
    op = mb.learn(equation(k), slivers(60))
    level, x = engine_of(op).learner.level, throughout(op, 200)

    def u(y):
        return (np.cos if k > 0 else np.cosh)(k * y[:, 2])

    assert np.abs(op.solve(u)(x) - u(x)).max() < allowed
    assert engine_of(op).learner.level is level


def test_points_beside_slivers_in_a_wave_meet_the_tolerance():
    op = mb.learn(mb.Helmholtz(5), slivers(16))
    u, x = PointSource(5, (3, 1, 2)), throughout(op, 400)
    assert error(op.solve(u)(x), u(x)) < op.tol / 2

"""The rates at which the errors of boundary elements fall, on meshes that are laid by hand."""

from dataclasses import replace

import numpy as np
import pytest
from solids import CUBE_CAPACITANCE, SOLIDS

import madbno as mb
from madbno.api._domain import region_of
from madbno.engines.elements._inverse import inverse_of
from madbno.engines.elements._refinement import ElementRefinement
from madbno.engines.elements._sizing import with_singularities
from madbno.engines.elements._system import System
from madbno.equations._equation import kernel_of
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._panelling import panelled
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.problem._rows import Rows


def system_on(domain, breaks, degree):
    """Each face of a cube is cut at the same shares both ways."""
    region = region_of(domain)
    problem = Problem3D(kernel_of(mb.Laplace(), 3), region, Rows.of_u(6), 1e-2, None)
    mesh = with_singularities(problem, panelled(region.faces, np.inf))
    mesh = mesh.after(mesh.panels.cut_at((np.tile(breaks, (6, 1)),) * 2))
    mesh = replace(mesh, degree=np.full(len(mesh.face), degree))
    layout = replace(ElementRefinement(problem).first(), mesh=mesh, accuracy=1e-7)
    equations = layout.equations(problem)
    boundary = BoundaryMesh3D.for_polynomials(region, 2, 0.0, 1e-2)
    inverse = inverse_of(equations, layout.accuracy, True, lambda _: None)
    return System(Conditions(problem, boundary), layout, equations, inverse)


def capacitance_error(breaks, degree):
    system = system_on(SOLIDS["cube"]().exterior(), breaks, degree)
    strengths = system.strengths(np.ones((1, len(system.boundary))))
    return CUBE_CAPACITANCE - strengths[0] @ system.flux("boundary") / (4 * np.pi)


def graded(count, power):
    half = np.linspace(0, 1, count // 2 + 1)[1:] ** power / 2
    return np.append(half, 1 - half[:-1])


@pytest.mark.parametrize(
    ("degree", "power", "rate"), [(0, 1, 4 / 3), (1, 1, 4 / 3), (2, 1, 4 / 3), (0, 3, 3)]
)
def test_the_energy_converges_from_below_at_the_rate_of_theory(degree, power, rate):
    """An edge of exponent λ = 2/3 limits an even mesh to h^2λ; a graded one regains h^(2p + 3)."""
    counts = (4, 8) if degree else (8, 16)
    coarse, fine = (capacitance_error(graded(count, power), degree) for count in counts)
    assert 0 < fine < coarse
    assert np.log2(coarse / fine) == pytest.approx(rate, rel=0.12)


def test_geometric_layers_converge_exponentially():
    """Each further layer, a fifth as thin, gains about 5^2λ = 8.5."""
    halves = (0.5 * 0.2 ** np.arange(1, count + 1) for count in (1, 2, 3))
    errors = [capacitance_error(np.append(half, 1 - half), 2) for half in halves]
    assert errors[0] > 5 * errors[1] > 15 * errors[2] > 0


def test_refinement_follows_the_tolerance():
    found = []
    for tol in (1e-2, 1e-3, 1e-4):
        sol = mb.learn(mb.Laplace(), SOLIDS["cube"]().exterior(), tol=tol, clearance=0.1).solve(1)
        found.append(abs(sol.flux("boundary") / (4 * np.pi * CUBE_CAPACITANCE) - 1))
        assert found[-1] < tol
    assert found[2] < found[0] / 10

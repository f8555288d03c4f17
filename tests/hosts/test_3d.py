"""Values on a user's own triangles in 3D. Every warning is an error here."""

import itertools

import numpy as np
import pytest
from continua import relative
from scipy.spatial import ConvexHull

import madbno as mb

# A cube whose faces each have a vertex in the middle, which merging them would lose.
X = np.array(
    [*itertools.product((0.0, 1), repeat=3), *(0.5 + np.vstack([np.eye(3), -np.eye(3)]) / 2)]
)
CELLS = ConvexHull(0.5 + (X - 0.5) * np.repeat([1, 1.2], [8, 6])[:, None]).simplices
CUBE = mb.surface(X, CELLS)


@pytest.fixture(scope="module")
def op():
    return mb.learn(mb.Laplace(), CUBE)


def test_hats_within_a_cube(op):
    sol = op.solve(mb.VertexData(np.eye(len(X))))
    assert np.abs(sol(X) - np.eye(len(X))).max() < 1e-3
    middle, stiffness = sol([0.5, 0.5, 0.5]), sol.vertex_flux
    assert 8 * middle[0] + 6 * middle[8] == pytest.approx(1, abs=2e-3)
    assert np.abs(stiffness - stiffness.T).max() < 1e-3 * stiffness.max()
    assert np.linalg.eigvalsh(stiffness).min() > -1e-5
    assert X[:, 0] @ stiffness @ X[:, 0] == pytest.approx(1, abs=1e-3)


def test_the_fluxes_of_other_data(op):
    sol = op.solve(lambda x: x[:, 0] ** 2 - x[:, 1] ** 2)
    middles = X[CELLS].mean(axis=1)
    assert relative(sol.cell_flux, (middles[:, 0] == 1) / 2 - (middles[:, 1] == 1) / 2) < 1e-2


def test_each_triangle_of_a_cube_has_an_equal_share_in_its_centre(op):
    values = np.random.default_rng(0).random(len(CELLS))
    assert op.plan([0.5] * 3)(mb.CellData(values)) == pytest.approx(values.mean(), abs=1e-3)


def test_the_numbering_survives_repair(tmp_path):
    """Each triangle has vertices of its own, and one has no area."""
    x = np.vstack([X[CELLS].reshape(-1, 3), X[:2]])
    cells = np.vstack([[len(x) - 1, len(x) - 1, len(x) - 2], np.arange(len(x) - 2).reshape(-1, 3)])
    mb.learn(mb.Laplace(), mb.surface(x, cells).exterior()).save(tmp_path / "a.madbno")
    sol = mb.load(tmp_path / "a.madbno").solve(mb.VertexData(np.ones(len(x))))
    assert relative(sol.cell_flux, np.append(0, np.full(24, 4 * np.pi * 0.660678 / 24))) < 1e-2
    assert sol.vertex_flux.sum() == pytest.approx(4 * np.pi * 0.660678, rel=1e-3)


def test_velocities_on_the_triangles_of_a_body_among_materials():
    fluid = mb.Material(mb.box((2, 0, 0), (3, 1, 1)), 1)
    op = mb.learn(mb.Laplace(), CUBE.exterior(), neumann="boundary", materials=fluid)
    values = np.random.default_rng(0).random(len(CELLS))
    sol = op.solve(mb.CellData(values))
    assert relative(sol.cell_flux, values / 4) < 1e-12
    assert sol([0.5, 0.5, 3e3]) == pytest.approx(values.sum() / 4 / (4 * np.pi * 3e3), rel=1e-3)


def test_a_sheet_counts_both_faces():
    x = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0.5, 0.5, 0)])
    plate = mb.sheet(x, [(i, (i + 1) % 4, 4) for i in range(4)])
    sol = mb.learn(mb.Laplace(), plate.exterior()).solve(mb.VertexData(np.ones(5)))
    assert sol.vertex_flux.sum() == pytest.approx(4 * np.pi * 0.3667874, rel=1e-3)
    assert relative(sol.cell_flux, np.full(4, np.pi * 0.3667874)) < 1e-2

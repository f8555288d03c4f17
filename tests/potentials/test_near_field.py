"""Near corrections are found once, and serve every later density."""

import pickle

import numpy as np
import pytest

import madbno as mb
from madbno.api._domain import mesh_of
from madbno.equations._equation import kernel_of
from madbno.geometry._3d._tetrahedra import eighths, volumes
from madbno.polynomials import _simplex
from madbno.potentials import _near_field
from madbno.potentials._2d._panel_sum import PanelSum
from madbno.potentials._3d._cells import CellSum
from madbno.potentials._3d._layers import TriangleSum
from madbno.potentials._near_field import Corrections, SumOptions

CORNERS = np.vstack([np.zeros(3), np.eye(3)])
OPTIONS = SumOptions(kernel_of(mb.Laplace(), 3), 1e-9)


def panels():
    """The double layer of μ = −1 is 1 inside the disk, on it, and 0 outside."""
    mesh = mesh_of(mb.learn(mb.Laplace(), mb.disk((0, 0), 1)).boundary)
    x = np.array([[0.0, 0.0], [0.999, 0.0], [0.0, 1.0], [1.001, 0.0]])
    layers = PanelSum(kernel_of(mb.Laplace(), 2), mesh, x, "cpu")
    return layers, (None, -np.ones((1, len(mesh)))), [1, 1, 1, 0]


def triangles():
    """The same on a tetrahedron's faces."""
    faces = CORNERS[[[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]]
    densities = np.zeros((1, 4, 2, _simplex.count(2, 2)))
    densities[:, :, 1, 0] = -1
    x = np.array([[0.2, 0.2, 0.2], [0.2, 0.2, 1e-4], [0.2, 0.2, -1e-4]])
    return TriangleSum(OPTIONS, faces, 2, x), (densities,), [1, 1, 0]


def cells():
    """∫ 1 / 4πr over a tetrahedron with its apex at the target is ½ height × that over its base."""
    corners = eighths(CORNERS[None])
    assert volumes(corners).sum() == pytest.approx(1 / 6)
    local, weights = _simplex.conical(2, 30)
    base = _simplex.mapped(CORNERS[None, 1:], local)[0]
    exact = 0.25 * (weights / (4 * np.pi * np.linalg.norm(base, axis=1))).sum()
    modes = np.zeros((1, 8, _simplex.count(3, 3)))
    modes[..., 0] = 1
    return CellSum(OPTIONS, corners, 3, np.zeros((1, 3)), False), (modes, 0), [exact]


@pytest.fixture
def blocks(monkeypatch):
    made = []
    original = Corrections.__init__

    def counted(self, *arguments):
        made.append(self)
        original(self, *arguments)

    monkeypatch.setattr(Corrections, "__init__", counted)
    return made


@pytest.mark.parametrize("case", [panels, triangles, cells])
def test_corrections_are_kept(case, blocks):
    potential, densities, exact = case()
    np.testing.assert_allclose(potential.apply(*densities)[0], exact, atol=1e-8)
    found = len(blocks)
    np.testing.assert_allclose(potential.apply(*densities)[0], exact, atol=1e-8)
    assert len(blocks) == found > 0


@pytest.mark.parametrize("case", [panels, triangles, cells])
def test_corrections_that_are_too_large_are_found_again(case, blocks, monkeypatch):
    monkeypatch.setattr(_near_field, "_MOST_KEPT_BYTES", 1)
    potential, densities, _ = case()
    first = potential.apply(*densities)
    found = len(blocks)
    np.testing.assert_array_equal(potential.apply(*densities), first)
    assert len(blocks) == 2 * found


def test_a_pickle_leaves_the_corrections_out():
    potential, densities, _ = triangles()
    fresh = pickle.dumps(potential)
    first = potential.apply(*densities)
    assert len(pickle.dumps(potential)) == len(fresh)
    np.testing.assert_array_equal(pickle.loads(fresh).apply(*densities), first)

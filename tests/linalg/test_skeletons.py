"""The factors of a square kernel matrix, and its iteration, against dense algebra."""

import functools

import numpy as np
import pytest
from cases import equation, error
from solids import bumpy

import madbno as mb
from madbno.equations._equation import kernel_of
from madbno.geometry._3d._panels import Panels
from madbno.geometry._3d._vectors import areas, units
from madbno.linalg import _iterative, _skeleton_lu
from madbno.linalg._iterative import IterativeInverse
from madbno.linalg._program import Program
from madbno.linalg._skeleton_lu import SkeletonLU
from madbno.potentials._3d._galerkin import Equations, GalerkinMatrix
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers

CASES = [(0, False), (3.0, False), (-1.0, True), (3.0, True)]


@functools.cache
def system(k, has_fluxes):
    """Two plates that face each other, with long, thin panels at a rim beside square ones."""
    corners = np.array([[(0, 0, z), (1, 0, z), (1, 1, z), (0, 1, z)] for z in (0, 0.1)])
    even = np.linspace(0, 1, 13)[1:-1]
    breaks = np.tile(np.append([1e-4, 1e-3, 1e-2], even), (2, 1)), np.tile(even[1::2], (2, 1))
    panels = Panels(corners, np.tile([0, 0, 1.0], (2, 1))).cut_at(breaks).panels
    layers = PanelLayers(kernel_of(equation(k), 3), panels, np.full(len(panels), 2), 1e-6)
    is_flux = has_fluxes & (panels.centers[:, 2] > 0.05)
    tests = Functionals(
        1.0 - is_flux, panels.normals * is_flux[:, None] / 50 if has_fluxes else None
    )
    matrix, every = GalerkinMatrix(Equations(layers, tests)), np.arange(len(layers))
    rows = np.random.default_rng(0).normal(size=(3, len(layers))) * matrix.sources.scale
    return matrix, matrix.block(every, every), rows


def assert_inverts(inverse, matrix, dense, rows, tol):
    scale = matrix.sources.scale
    for given in (rows, rows + 1j * rows[::-1]):
        assert error(inverse.apply(given @ dense) / scale, given / scale) < tol
        assert error(inverse.adjoint(given @ dense.conj().T) / scale, given / scale) < tol


@pytest.mark.parametrize(("k", "has_fluxes"), CASES)
def test_factors_solve_to_their_cutoff(monkeypatch, k, has_fluxes):
    monkeypatch.setattr(_skeleton_lu, "_LEAF", 150)
    matrix, dense, rows = system(k, has_fluxes)
    loose, tight = (SkeletonLU.factored(matrix, tol, matrix.is_symmetric) for tol in (1e-4, 1e-6))
    assert_inverts(loose, matrix, dense, rows, 2e-2)
    assert_inverts(tight, matrix, dense, rows, 2e-4)
    assert loose.nbytes < min(tight.nbytes, 0.7 * dense.nbytes)

    program = Program(len(dense))
    found = loose.emit(program, program.inputs)
    slots = np.zeros(program.size, dense.dtype)
    slots[program.inputs] = rows[0] @ dense
    for stage in program.stages():
        np.add.at(slots, stage.found, np.einsum("ki,kij->kj", slots[stage.given], stage.matrices))
    assert error(slots[found], loose.apply(rows[:1] @ dense)[0]) < 1e-10


@pytest.mark.parametrize(("k", "has_fluxes"), CASES)
def test_the_iteration_converges_in_few_steps_or_says_so(monkeypatch, k, has_fluxes):
    matrix, dense, rows = system(k, has_fluxes)
    steps = []

    def product(x, transposed):
        steps.append(transposed)
        return x @ (dense.T if transposed else dense)

    inverse = IterativeInverse(matrix, product, 1e-8)
    assert_inverts(inverse, matrix, dense, rows[:1], 1e-5)
    assert len(steps) < 4 * 50
    assert not inverse.apply(0 * rows).any()
    monkeypatch.setattr(_iterative, "_RESTART", 1)
    with pytest.warns(mb.AccuracyWarning, match="did not converge"):
        inverse.apply(rows[:1] @ dense)


def test_the_error_of_a_smooth_solution_does_not_grow_with_the_levels(monkeypatch):
    monkeypatch.setattr(_skeleton_lu, "_LEAF", 20)
    vertices, triangles = bumpy(3000)
    corners = vertices[triangles][:, [0, 1, 2, 2]]
    panels = Panels(corners, units(areas(corners)))
    layers = PanelLayers(kernel_of(mb.Laplace(), 3), panels, np.zeros(len(panels), int), 1e-5)
    matrix = GalerkinMatrix(Equations(layers, Functionals(np.ones(len(panels)))))
    every = np.arange(len(layers))
    dense = matrix.block(every, every)
    found = SkeletonLU.factored(matrix, 1e-3, True).apply(panels.areas[None])
    assert np.abs(found @ dense / panels.areas - 1).max() < 1e-3

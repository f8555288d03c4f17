"""The factors of a symmetric kernel matrix, and its iteration, against dense algebra."""

import functools

import numpy as np
import pytest
from cases import equation, error
from solids import block, bumpy

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.elements._compression import SystemMatrix
from madbno.linalg import _iterative, _skeleton_lu
from madbno.linalg._iterative import Schwarz, gmres
from madbno.linalg._program import Program
from madbno.linalg._skeleton_lu import SkeletonLU

CASES = [(0, False), (3.0, False), (-1.0, True), (3.0, True)]


def matrix_of(op):
    level = engine_of(op).learner.level
    every = np.arange(level.basis.locals)
    matrix = SystemMatrix(level.system, level.items, every, every)
    return matrix, matrix.block(every, every)


@functools.cache
def system(k, has_fluxes):
    """A lump above a thin plate, whose walls are long, thin panels."""
    x, triangles = bumpy(400)
    air = block((-2, -2, -1.6), (2, 2, -1.59), "plate").exterior() - mb.surface(
        x, triangles, "lump"
    )
    matrix, dense = matrix_of(mb.learn(equation(k), air, neumann=["lump"] * has_fluxes, tol=1e-2))
    return (
        matrix,
        dense,
        np.random.default_rng(0).normal(size=(3, len(dense))) * matrix.sources.scale,
    )


def assert_inverts(inverse, matrix, dense, rows, tol):
    scale = matrix.sources.scale
    for given in (rows, rows + 1j * rows[::-1]):
        assert error(inverse.apply(given @ dense) / scale, given / scale) < tol
        assert error(inverse.adjoint(given @ dense.conj().T) / scale, given / scale) < tol


@pytest.mark.parametrize(("k", "has_fluxes"), CASES)
def test_factors_solve_to_their_cutoff(monkeypatch, k, has_fluxes):
    monkeypatch.setattr(_skeleton_lu, "_LEAF", 150)
    matrix, dense, rows = system(k, has_fluxes)
    loose, tight = (SkeletonLU.factored(matrix, tol) for tol in (1e-4, 1e-6))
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
def test_the_iteration_converges_in_few_steps_or_ends(monkeypatch, k, has_fluxes):
    matrix, dense, rows = system(k, has_fluxes)
    scale, schwarz = matrix.sources.scale, Schwarz(matrix, np.ones(len(dense)), 128)
    right = np.vstack([rows, 0 * rows[:1]]) @ dense
    allowed = 1e-9 * np.linalg.norm(right * scale, axis=1)
    found, steps = gmres(lambda x: x @ dense, schwarz, right, scale, allowed)
    assert error(found[:3] / scale, rows / scale) < 1e-5
    assert not found[3].any()
    assert steps < 100
    monkeypatch.setattr(_iterative, "_RESTART", 1)
    assert gmres(lambda x: x @ dense, schwarz, right, scale, allowed)[1] == _iterative._STARTS


def test_the_error_of_a_smooth_solution_does_not_grow_with_the_levels(monkeypatch):
    monkeypatch.setattr(_skeleton_lu, "_LEAF", 40)
    matrix, dense = matrix_of(mb.learn(mb.Laplace(), mb.surface(*bumpy(800)), tol=1e-2))
    right = np.ones(len(dense)) @ dense
    found = SkeletonLU.factored(matrix, 1e-4).apply(right[None])
    assert error(found[0] @ dense, right) < 1e-3

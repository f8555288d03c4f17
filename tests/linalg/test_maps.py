"""Every kind of linear map agrees with its dense matrix: applied, as an adjoint, and in torch."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from madbno.linalg._blocks import Block, BlockDiagonal, BlockSum, ScatteredSum
from madbno.linalg._hodlr import hodlr
from madbno.linalg._interpolative import interpolative
from madbno.linalg._maps import Chain, Matrix, Select, SparseMatrix, Stack
from madbno.linalg._nested import NestedInterpolation, Skeletons
from madbno.nn import _Linear

RNG = np.random.default_rng(0)
A = RNG.normal(size=(7, 5))
B = RNG.normal(size=(5, 6)) + 1j * RNG.normal(size=(5, 6))
POINTS = np.linspace(0, 1, 900)[:, None]
SMOOTH = 1 / (POINTS.T + np.linspace(0.1, 3, 40)[:, None])


def blocks():
    dense = np.zeros((7, 9), complex)
    dense[:, :5] += A
    dense[2:, [8, 7, 6, 5, 4, 0]] += B
    parts = [
        Block(slice(None), slice(5), Matrix(A)),
        Block(slice(2, 7), np.array([8, 7, 6, 5, 4, 0]), Chain(Select(5), Matrix(B))),
    ]
    return BlockSum((7, 9), parts), dense


def scattered():
    position, target = np.array([3, 0, 4, 1, 2]), np.array([1, 1, 4])
    dense = A[:, position]
    np.add.at(dense.T, target, A[:, :3].T)
    return ScatteredSum(Matrix(A), position, Matrix(A[:, :3]), target), dense


def nested():
    covered = np.arange(10, 900)
    skeletons = Skeletons(covered, lambda i: POINTS[i], lambda i: SMOOTH[:, i], 1e-13)
    linear = NestedInterpolation(Matrix(SMOOTH[:, skeletons.top]), skeletons, 900)
    assert linear.nbytes < SMOOTH.nbytes / 2
    return linear, np.where(np.arange(900) >= 10, SMOOTH, 0)


def hierarchical():
    dense = np.log(np.abs(POINTS - POINTS.T) + 1e-3)
    starts = np.arange(0, 901, 100)
    linear = hodlr(dense, starts, starts, 1e-12)
    assert linear.nbytes < 0.7 * dense.nbytes
    return linear, dense


MAPS = {
    "matrix": lambda: (Matrix(B), B),
    "sparse": lambda: (SparseMatrix(sparse.csr_array(np.triu(B))), np.triu(B)),
    "select": lambda: (Select(5, np.array([4, 1])), np.eye(5)[:, [4, 1]]),
    "chain": lambda: (Chain(Matrix(A), Matrix(B)), A @ B),
    "stack": lambda: (Stack(Matrix(B), Select(5)), np.hstack([B, np.eye(5)])),
    "diagonal": lambda: (
        BlockDiagonal(12, [(slice(7), A), (slice(7, 12), B)]),
        sparse.block_diag([A, B]).toarray(),
    ),
    "blocks": blocks,
    "scattered": scattered,
    "nested": nested,
    "hodlr": hierarchical,
}


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("name", MAPS)
def test_a_map_is_its_matrix(name, unit):
    linear, dense = MAPS[name]()
    rng = np.random.default_rng(1)
    x, y = (unit * rng.normal(size=(3, n)) for n in dense.shape)
    assert linear.shape == dense.shape
    np.testing.assert_allclose(linear.matrix(), dense, atol=1e-10)
    np.testing.assert_allclose(linear.apply(x), x @ dense, atol=1e-9)
    np.testing.assert_allclose(linear.adjoint(y), y @ dense.conj().T, atol=1e-9)
    np.testing.assert_allclose(_Linear(linear)(torch.tensor(x)).numpy(), x @ dense, atol=1e-9)


@pytest.mark.parametrize("late", [0, 10**6])
@pytest.mark.parametrize("level", ["baseline", "avx2", "avx512"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_nested_interpolation_of_any_batch(dtype, level, late, monkeypatch):
    monkeypatch.setenv("MADBNO_SIMD", level)
    monkeypatch.setattr("madbno.linalg._nested._LATE", late)
    rng = np.random.default_rng(0)
    order = np.append(np.arange(450), 450 + rng.permutation(449))
    x, smooth = POINTS[order], SMOOTH[:, order]
    skeletons = Skeletons(np.arange(7, 899), lambda i: x[i], lambda i: smooth[:, i], 1e-13)
    linear = NestedInterpolation(Matrix(smooth[:, skeletons.top]), skeletons, 899)
    for count in (0, 1, 2, 4, 5, 15, 33, 70):
        rows = rng.random((count, 40)) * (1 + 2j if np.dtype(dtype).kind == "c" else 1)
        out = np.zeros((count + 1, 899), dtype)
        linear.interpolate(linear.top.apply(rows), out[:-1], np.nan)
        assert np.isnan(out[:-1, :7]).all()
        assert not out[-1].any()
        np.testing.assert_allclose(
            out[:-1, 7:], rows @ smooth[:, 7:], rtol=3e3 * np.finfo(dtype).eps
        )


@given(st.integers(0, 8), st.integers(9, 30), st.integers(0, 100))
def test_an_interpolative_decomposition_finds_the_rank(rank, width, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, rank)) @ rng.normal(size=(rank, width))
    skeleton, rest, weights = interpolative(matrix, 1e-10, 8)
    assert len(skeleton) == max(rank, 1)
    assert sorted([*skeleton, *rest]) == list(range(width))
    np.testing.assert_allclose(matrix[:, skeleton] @ weights, matrix[:, rest], atol=1e-9)
    assert interpolative(matrix, 1e-10, rank - 1) is None

"""Linear maps that are made of blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, times_real
from madbno._jit import compiled
from madbno.linalg._maps import ALL, Chain, Index, LinearMap, Matrix, SparseMatrix
from madbno.linalg._program import Program


class Block(NamedTuple):
    """A map from some entries of x to some entries of the result. Neither lists one twice."""

    given: Index
    found: Index
    linear: LinearMap


class BlockSum(LinearMap):
    """The sum of blocks, which may overlap: y[found] += x[given] A for each."""

    def __init__(self, shape: tuple[int, int], blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self.shape = shape
        self.dtype = np.result_type(float, *{block.linear.dtype for block in blocks})

    @property
    def nbytes(self) -> int:
        return sum(block.linear.nbytes for block in self._blocks)

    def apply(self, rows: Array) -> Array:
        out = np.zeros_like(
            rows, np.result_type(rows, self.dtype), shape=(len(rows), self.shape[1])
        )
        for given, found, linear in self._blocks:
            out[:, found] += linear.apply(rows[:, given])
        return out

    def adjoint(self, rows: Array) -> Array:
        out = np.zeros_like(
            rows, np.result_type(rows, self.dtype), shape=(len(rows), self.shape[0])
        )
        for given, found, linear in self._blocks:
            out[:, given] += linear.adjoint(rows[:, found])
        return out

    def emit(self, program: Program, given: Array) -> Array:
        found = program.slots(self.shape[1])
        self.emit_into(program, given, found)
        return found

    def emit_into(self, program: Program, given: Array, found: Array) -> None:
        for block in self._blocks:
            block.linear.emit_into(program, given[block.given], found[block.found])


class EqualBlocks(LinearMap):
    """The block diagonal matrix with so many copies of one small matrix."""

    def __init__(self, count: int, matrix: Array) -> None:
        self._count = count
        self._matrix = matrix
        self.shape = (count * matrix.shape[0], count * matrix.shape[1])
        self.dtype = matrix.dtype

    @property
    def nbytes(self) -> int:
        return self._matrix.nbytes

    def apply(self, rows: Array) -> Array:
        found = times_real(rows.reshape(-1, self._matrix.shape[0]), self._matrix)
        return found.reshape(len(rows), self.shape[1])

    def adjoint(self, rows: Array) -> Array:
        return EqualBlocks(self._count, self._matrix.conj().T).apply(rows)

    def emit(self, program: Program, given: Array) -> Array:
        whole = sparse.kron(sparse.eye_array(self._count), self._matrix, format="coo")
        return SparseMatrix(whole).emit(program, given)


class BlockDiagonal(BlockSum):
    """x → [x[s₁] A₁, x[s₂] A₂, …] for slices sᵢ and dense matrices Aᵢ.

    No two blocks write to the same entry, so each product goes straight into the result.
    """

    def __init__(self, length: int, matrices: Sequence[tuple[slice, Array]]) -> None:
        blocks = []
        end = 0
        for given, matrix in matrices:
            blocks.append(Block(given, slice(end, end + matrix.shape[1]), Matrix(matrix)))
            end += matrix.shape[1]
        super().__init__((length, end), blocks)

    def apply(self, rows: Array) -> Array:
        out = np.empty((len(rows), self.shape[1]), np.result_type(rows, self.dtype))
        for given, found, linear in self._blocks:
            np.matmul(rows[:, given], linear.matrix(), out=out[:, found])
        return out


class ScatteredSum(LinearMap):
    """x → (x A)[position], with entry i of x B then added at `target[i]`.

    `position` is a permutation. One compiled pass does both steps.
    """

    def __init__(self, first: LinearMap, position: Array, second: LinearMap, target: Array) -> None:
        self._first = first
        self._position = position
        self._second = second
        self._target = target
        self.shape = first.shape
        self.dtype = np.result_type(first.dtype, second.dtype)

    @property
    def nbytes(self) -> int:
        return self._first.nbytes + self._second.nbytes + self._position.nbytes

    def apply(self, rows: Array) -> Array:
        dtype = np.result_type(rows, self.dtype)
        first = self._first.apply(rows).astype(dtype, copy=False)
        return _merged(first, self._position, self._second.apply(rows), self._target)

    def adjoint(self, rows: Array) -> Array:
        first = self._first.adjoint(rows[:, np.argsort(self._position)])
        return first + self._second.adjoint(rows[:, self._target])

    def emit(self, program: Program, given: Array) -> Array:
        first = program.slots(self.shape[1])
        self._first.emit_into(program, given, first)
        found = first[self._position]
        self._second.emit_into(program, given, found[self._target])
        return found


@compiled
def _merged(first: Array, position: Array, second: Array, target: Array) -> Array:
    """first[:, position], with `second` added at the columns `target`."""
    out = np.empty((len(first), len(position)), first.dtype)
    for b in range(len(first)):
        line, given, added = out[b], first[b], second[b]
        for i in range(len(position)):
            line[i] = given[np.uint64(position[i])]
        for i in range(len(target)):
            line[np.uint64(target[i])] += added[i]
    return out


class Corrected(BlockSum):
    """A map plus a term of rank one. Its matrix keeps the digits of the map's own."""

    def __init__(self, linear: LinearMap, column: Array, row: Array) -> None:
        terms = linear, Chain(Matrix(column), Matrix(row))
        super().__init__(linear.shape, [Block(ALL, ALL, term) for term in terms])
        self._terms = terms

    def matrix(self) -> Array:
        return self._terms[0].matrix() + self._terms[1].matrix()

"""Linear maps y = x A of row vectors, and the ways to combine them.

A compressed operator is put together from these once. NumPy then runs it through `apply`, and torch
through the `Program` that `emit` writes.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from madbno._arrays import Array, times_real
from madbno._memory import require_memory
from madbno.linalg._program import Program, TooDenseError

Index: TypeAlias = slice | Array
ALL = slice(None)

# The unit vectors that are mapped at once to find a matrix.
_UNIT_VECTORS = 128


class LinearMap(ABC):
    """The map x → x A, where A has the `shape` (n, m) and need not be stored."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that it holds."""

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """x A, (b, m), for real or complex rows x, (b, n)."""

    @abstractmethod
    def adjoint(self, rows: Array) -> Array:
        """y Aᴴ, (b, n), for real or complex rows y, (b, m)."""

    def transposed(self, rows: Array) -> Array:
        """y Aᵀ."""
        return self.adjoint(rows.conj()).conj()

    def matrix(self) -> Array:
        """A itself, (n, m)."""
        n, m = self.shape
        require_memory(32 * n * m, f"a matrix of {n:,} × {m:,} entries", "Use fewer points.")
        matrix = np.empty(self.shape, self.dtype)
        rows, apply = (matrix.T, self.transposed) if 2 * m < n else (matrix, self.apply)
        for lo in range(0, len(rows), _UNIT_VECTORS):
            unit_vectors = np.eye(min(_UNIT_VECTORS, len(rows) - lo), len(rows), lo)
            rows[lo : lo + _UNIT_VECTORS] = apply(unit_vectors)
        return matrix

    def emit(self, program: Program, given: Array) -> Array:
        """Write the map into a program: from the slots of x to those of x A, which are returned.

        The caller may read those slots, but not add to them.
        """
        if self.shape[0] * self.shape[1] > program.most_entries:
            raise TooDenseError
        return program.product(given, self.matrix())

    def emit_into(self, program: Program, given: Array, found: Array) -> None:
        """Write the map into a program so that it adds x A to the slots `found`."""
        program.scaled(self.emit(program, given), 1.0, found)


class Matrix(LinearMap):
    """A map that is stored as a dense array."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype

    @property
    def nbytes(self) -> int:
        return self._array.nbytes

    def apply(self, rows: Array) -> Array:
        return times_real(rows, self._array)

    def adjoint(self, rows: Array) -> Array:
        return times_real(rows.conj(), self._array.T).conj()

    def matrix(self) -> Array:
        return self._array

    def emit(self, program: Program, given: Array) -> Array:
        return program.product(given, self._array)

    def emit_into(self, program: Program, given: Array, found: Array) -> None:
        program.product(given, self._array, found)


class SparseMatrix(LinearMap):
    """A map that is stored as one of SciPy's sparse arrays."""

    def __init__(self, array: sparse.sparray) -> None:
        self.array = sparse.csc_array(array, copy=True)
        self.array.eliminate_zeros()
        self.shape = array.shape
        self.dtype = array.dtype

    @classmethod
    def diagonal(cls, factors: Array) -> "SparseMatrix":
        """The map that multiplies each entry by a factor of its own."""
        index = np.arange(len(factors))
        return cls(sparse.coo_array((factors, (index, index)), (len(index), len(index))))

    @property
    def nbytes(self) -> int:
        return int(self.array.data.nbytes + self.array.indices.nbytes + self.array.indptr.nbytes)

    def apply(self, rows: Array) -> Array:
        return (self.array.T @ rows.T).T

    def adjoint(self, rows: Array) -> Array:
        return (self.array @ rows.T.conj()).T.conj()

    def emit(self, program: Program, given: Array) -> Array:
        found = program.slots(self.shape[1])
        self.emit_into(program, given, found)
        return found

    def emit_into(self, program: Program, given: Array, found: Array) -> None:
        entries = self.array.tocoo()
        program.scaled(given[entries.row], entries.data, found[entries.col])


class Select(LinearMap):
    """x → x[index], for x of a given length. No entry is chosen twice."""

    def __init__(self, length: int, index: Index = ALL) -> None:
        self._index = np.arange(length)[index]
        self.shape = (length, len(self._index))
        self.dtype = np.dtype(float)

    @property
    def nbytes(self) -> int:
        return self._index.nbytes

    def apply(self, rows: Array) -> Array:
        return rows[:, self._index]

    def adjoint(self, rows: Array) -> Array:
        found = np.zeros((len(rows), self.shape[0]), rows.dtype)
        found[:, self._index] = rows
        return found

    def emit(self, program: Program, given: Array) -> Array:
        return given[self._index]


class Chain(LinearMap):
    """x → x A₁ A₂ ⋯ Aₖ."""

    def __init__(self, *factors: LinearMap) -> None:
        self._factors = factors
        self.shape = (factors[0].shape[0], factors[-1].shape[1])
        self.dtype = _common_type(factors)

    @property
    def nbytes(self) -> int:
        return sum(factor.nbytes for factor in self._factors)

    def apply(self, rows: Array) -> Array:
        for factor in self._factors:
            rows = factor.apply(rows)
        return rows

    def adjoint(self, rows: Array) -> Array:
        for factor in reversed(self._factors):
            rows = factor.adjoint(rows)
        return rows

    def emit(self, program: Program, given: Array) -> Array:
        for factor in self._factors:
            given = factor.emit(program, given)
        return given

    def emit_into(self, program: Program, given: Array, found: Array) -> None:
        for factor in self._factors[:-1]:
            given = factor.emit(program, given)
        self._factors[-1].emit_into(program, given, found)


class WithMatrix(Chain):
    """A chain whose matrix has a function of its own, since unit vectors would lose digits."""

    def __init__(self, first: LinearMap, second: LinearMap, matrix: Callable[[], Array]) -> None:
        super().__init__(first, second)
        self._matrix = matrix

    def matrix(self) -> Array:
        return self._matrix()


class Stack(LinearMap):
    """x → [x A₁, x A₂, …]: the results of several maps, one after another."""

    def __init__(self, *parts: LinearMap) -> None:
        self._parts = parts
        self._ends = np.cumsum([part.shape[1] for part in parts])
        self.shape = (parts[0].shape[0], int(self._ends[-1]))
        self.dtype = _common_type(parts)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts)

    def apply(self, rows: Array) -> Array:
        return np.hstack([part.apply(rows) for part in self._parts])

    def adjoint(self, rows: Array) -> Array:
        pieces = zip(self._parts, np.hsplit(rows, self._ends[:-1]), strict=True)
        return functools.reduce(np.add, (part.adjoint(piece) for part, piece in pieces))

    def emit(self, program: Program, given: Array) -> Array:
        return np.concatenate([part.emit(program, given) for part in self._parts])


class RealPart(LinearMap):
    """x → x Re A."""

    def __init__(self, linear: LinearMap) -> None:
        self._linear = linear
        self.shape = linear.shape
        self.dtype = np.dtype(float)

    @property
    def nbytes(self) -> int:
        return self._linear.nbytes

    def apply(self, rows: Array) -> Array:
        if np.iscomplexobj(rows):
            return self.apply(rows.real) + 1j * self.apply(rows.imag)
        return self._linear.apply(rows).real

    def adjoint(self, rows: Array) -> Array:
        if np.iscomplexobj(rows):
            return self.adjoint(rows.real) + 1j * self.adjoint(rows.imag)
        return self._linear.adjoint(rows).real


def _common_type(maps: Iterable[LinearMap]) -> np.dtype[Any]:
    return np.result_type(float, *{linear.dtype for linear in maps})

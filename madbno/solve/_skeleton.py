"""Nested skeletons: the compressed map from data to the values at many points.

In a small box, every solution is fixed by its values at a few of the box's points, its
skeleton; an interpolative decomposition finds them, and the matrix that gives the rest. Two
boxes' skeletons have a skeleton in turn, and so on up a tree. Only the last is computed from
the data. Each other point then costs one short scalar product, and as much memory.
"""

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled
from madbno._memory import available_bytes, require_memory
from madbno.learning._system import System
from madbno.linalg._program import Program
from madbno.solve._decomposition import MOST_ROWS, Builder
from madbno.summation._backends import PRODUCT_SECONDS
from madbno.summation._points import Points


class Skeleton:
    """The values, or the components of the gradient, at the chosen points of an array.

    Row i × width + j of a result is component j at point i. Rows of other points are NaN.
    `cutoff` bounds the error for each unit of the norm of the samples' strengths.
    """

    def __init__(
        self, system: System, points: Points, chosen: Array, gradient: bool, cutoff: float
    ) -> None:
        builder = Builder(system.basis, points, gradient, cutoff)
        rows = np.flatnonzero(np.repeat(chosen, builder.width))
        top = builder.reduce(rows)
        self._top: _DenseTop | _SummedTop = _SummedTop(system, builder, top, cutoff)
        dense_bytes = 8 * len(top) * (2 * len(system.basis) + len(system.boundary))
        dense_seconds = PRODUCT_SECONDS * len(top) * len(system.boundary)
        if dense_seconds < self._top.seconds and dense_bytes < available_bytes() / 4:
            self._top = _DenseTop(system, builder, top)
        self._first = len(top)

        # Values are computed in slots: the top skeleton's, each step's in turn, and one for NaN.
        steps = builder.steps[::-1]
        order = np.concatenate([top, *(step.rest for step in steps)])
        self._slots = np.full(len(chosen) * builder.width, len(order), np.uint32)
        self._slots[order] = np.arange(len(order))
        self._skeletons = self._slots[np.concatenate([top[:0], *(step.skeleton for step in steps)])]
        self._sizes = np.array([step.matrix.shape for step in steps], np.int64).reshape(-1, 2)
        self._matrices = np.concatenate([np.empty(0), *(step.matrix.ravel() for step in steps)])

    @property
    def nbytes(self) -> int:
        """The memory held."""
        arrays = (self._slots, self._skeletons, self._sizes, self._matrices)
        return self._top.nbytes + sum(array.nbytes for array in arrays)

    def apply(self, data: Array, out: Array) -> None:
        """Write the results of data (b, n) to a C-contiguous (b, rows)."""
        values = self._slots_for(len(data), data.dtype)
        self._top.apply(data, values[: self._first])
        self._finish(values, out)

    def write_matrix(self, out: Array) -> None:
        """The results of the unit vectors."""
        values = self._slots_for(len(out), out.dtype)
        values[: self._first] = self._top.matrix().T
        self._finish(values, out)

    def _slots_for(self, count: int, dtype: np.dtype[np.generic]) -> Array:
        values = np.empty((self._first + self._sizes[:, 0].sum() + 1, count), dtype)
        values[-1] = np.nan
        return values

    def _finish(self, values: Array, out: Array) -> None:
        # Complex numbers are pairs of real columns.
        _expand(values.view(float), self._first, self._sizes, self._skeletons, self._matrices)
        _transpose(values, self._slots, out)

    def record(self, program: Program, data: Array) -> Array:
        """The slots of the rows, or −1, given those of the data."""
        slots = np.append(program.slots(self._first + self._sizes[:, 0].sum()), -1)
        program.product(data, self._top.matrix(), slots[: self._first])
        filled, at, entry = self._first, 0, 0
        for rest, rank in self._sizes:
            matrix = self._matrices[entry : entry + rest * rank].reshape(rest, rank)
            program.product(
                slots[self._skeletons[at : at + rank]], matrix.T, slots[filled : filled + rest]
            )
            filled, at, entry = filled + rest, at + rank, entry + rest * rank
        return slots[self._slots]


class _DenseTop:
    """The last skeleton's values, as one matrix for the data."""

    def __init__(self, system: System, builder: Builder, rows: Array) -> None:
        blocks = np.array_split(rows, 1 + len(rows) // 512)
        self._matrix = system.regress(np.hstack([builder.read(b) for b in blocks]))
        self.nbytes = self._matrix.nbytes

    def matrix(self) -> Array:
        return self._matrix

    def apply(self, data: Array, out: Array) -> None:
        if np.iscomplexobj(self._matrix):
            np.matmul(self._matrix.T, data.T, out=out)
            return
        columns = np.ascontiguousarray(data.T).view(float) if np.iscomplexobj(data) else data.T
        np.matmul(self._matrix.T, columns, out=out.view(float))


class _SummedTop:
    """The same from the samples' strengths, for a skeleton that stays too large for a matrix."""

    def __init__(self, system: System, builder: Builder, rows: Array, cutoff: float) -> None:
        chosen, self._point = np.unique(rows // builder.width, return_inverse=True)
        self._system, self._points, self._gradient = (
            system,
            builder.points[chosen],
            builder.gradient,
        )
        self._row = self._gradient + rows % builder.width
        self._tol = cutoff * system.problem.variation if self._gradient else cutoff
        self.nbytes = 48 * len(rows)
        # For each of a batch of 100. The fit's reflections are applied at half a product's speed.
        options = system.basis.seconds(len(chosen), self._tol)
        fitting = 4 * PRODUCT_SECONDS * len(system.basis) * len(system.weights)
        self.seconds = fitting + options * (1 + builder.width * self._gradient)

    def matrix(self) -> Array:
        n = len(self._system.boundary)
        require_memory(32 * n * len(self._row), "the plan as a module", "Use fewer points.")
        matrix = np.empty((len(self._row), n), self._system.problem.dtype)
        for lo in range(0, n, 128):
            self.apply(np.eye(min(128, n - lo), n, lo), matrix[:, lo : lo + 128])
        return matrix.T

    def apply(self, data: Array, out: Array) -> None:
        field = self._system.field(
            self._system.strengths(data), self._points, self._gradient, self._tol
        )
        out[:] = field[:, self._row, self._point].T


@compiled
def _expand(values: Array, filled: int, sizes: Array, skeletons: Array, matrices: Array) -> None:
    """Fill the slots of `values`, (slots, b), after the first `filled`, parents first."""
    count, at, entry = values.shape[1], 0, 0
    gathered = np.empty((MOST_ROWS, count))
    for step in range(len(sizes)):
        rest, rank = sizes[step, 0], sizes[step, 1]
        for i in range(rank):
            line, given = gathered[i], values[skeletons[at + i]]
            for b in range(count):
                line[b] = given[b]
        matrix = matrices[entry : entry + rest * rank].reshape(rest, rank)
        if count == 1:
            np.dot(matrix, gathered[:rank].ravel(), values[filled : filled + rest].ravel())
        else:
            np.dot(matrix, gathered[:rank], values[filled : filled + rest])
        filled, at, entry = filled + rest, at + rank, entry + rest * rank


@compiled
def _transpose(values: Array, slots: Array, out: Array) -> None:
    """out[b, row] = values[slots[row], b], in blocks of rows that stay in the cache."""
    for start in range(0, len(slots), 512):
        block = slots[start : start + 512]
        for b in range(len(out)):
            line = out[b, start : start + 512]
            for i in range(len(block)):
                line[i] = values[block[i], b]

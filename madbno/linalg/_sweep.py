"""A linear map as a sequence of small products and triangular solves on one work vector.

A hierarchical factorisation has thousands of small factors. Listing them as steps makes applying
it one loop, its transpose the same loop backwards, and saving it a matter of two arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled_sum
from madbno._threads import blas_threads, run_chunks

# Vectors that go through the steps together, and the bytes that they may take if they are fewer.
_BATCH = 48
_FEWEST = 8
_WORK_BYTES = 2**27


class Step(NamedTuple):
    """work[target:] += matrix @ work[source:], on as many entries as the matrix's shape says.

    If `source` equals `target`, the matrix is upper triangular and work[target:] is divided by it.
    """

    matrix: Array
    source: int
    target: int


@dataclass(frozen=True, eq=False)
class Sweep:
    """x → y: put x into the work vector at `inputs`, run the steps, and read y at `outputs`."""

    steps: Sequence[Step]
    inputs: Array
    outputs: Array
    length: int  # Of the work vector, which starts as zeros.
    dtype: np.dtype[Any]

    @property
    def nbytes(self) -> int:
        """The memory of the matrices."""
        return sum(step.matrix.nbytes for step in self.steps)

    def apply(self, rows: Array) -> Array:
        """y, (b, outputs), for x, (b, inputs)."""
        return self._run(rows, transposed=False)

    def transposed(self, rows: Array) -> Array:
        """The transpose, without a conjugate: from (b, outputs) to (b, inputs)."""
        return self._run(rows, transposed=True)

    def _run(self, rows: Array, transposed: bool) -> Array:
        given, wanted = (self.outputs, self.inputs) if transposed else (self.inputs, self.outputs)
        run = _backwards if transposed else _forwards
        found = np.empty((len(rows), len(wanted)), self.dtype)

        def chunk(lo: int, hi: int) -> None:
            work = np.zeros((self.length, hi - lo), self.dtype)
            work[given] = rows[lo:hi].T
            run(self.steps, work)
            found[lo:hi] = work[wanted].T

        affordable = _WORK_BYTES // (self.dtype.itemsize * self.length)
        batch = min(max(affordable, _FEWEST), _BATCH)
        if len(rows) > _FEWEST:  # An even number of equal chunks keeps two threads busy.
            batch = -(-len(rows) // (2 * -(-len(rows) // (2 * batch))))
        with blas_threads(1):
            run_chunks(chunk, len(rows), batch)
        return found


def _forwards(steps: Sequence[Step], work: Array) -> None:
    # A real matrix takes complex vectors as pairs of real ones.
    views = {"f": work.view(float), "c": work}
    for matrix, source, target in steps:
        vectors = views[matrix.dtype.kind]
        rows, columns = matrix.shape
        if source == target:
            _back_substitute(matrix, vectors[target : target + rows])
        else:
            vectors[target : target + rows] += np.dot(matrix, vectors[source : source + columns])


def _backwards(steps: Sequence[Step], work: Array) -> None:
    views = {"f": work.view(float), "c": work}
    for matrix, source, target in reversed(steps):
        vectors = views[matrix.dtype.kind]
        rows, columns = matrix.shape
        if source == target:
            _forward_substitute(matrix, vectors[target : target + rows])
        else:
            vectors[source : source + columns] += np.dot(matrix.T, vectors[target : target + rows])


# SciPy's triangular solves hold the GIL, and cost more to call than these take.
@compiled_sum
def _back_substitute(r: Array, x: Array) -> None:
    """x ← R⁻¹ x, for the columns of x."""
    flat = x.ravel()
    for i in range(len(r) - 1, -1, -1):
        row = r[i, i + 1 :]
        if x.shape[1] == 1:
            known = flat[i + 1 :]
            total = flat[i]
            for j in range(len(row)):
                total -= row[j] * known[j]
            flat[i] = total / r[i, i]
            continue
        own = x[i]
        for j in range(len(row)):
            known = x[i + 1 + j]
            for b in range(len(own)):
                own[b] -= row[j] * known[b]
        inverse = 1.0 / r[i, i]
        for b in range(len(own)):
            own[b] *= inverse


@compiled_sum
def _forward_substitute(r: Array, x: Array) -> None:
    """x ← R⁻ᵀ x, for the columns of x."""
    flat = x.ravel()
    for i in range(len(r)):
        row = r[i, i + 1 :]
        own = x[i]
        inverse = 1.0 / r[i, i]
        for b in range(len(own)):
            own[b] *= inverse
        if x.shape[1] == 1:
            later = flat[i + 1 :]
            value = flat[i]
            for j in range(len(row)):
                later[j] -= row[j] * value
            continue
        for j in range(len(row)):
            later = x[i + 1 + j]
            for b in range(len(own)):
                later[b] -= row[j] * own[b]

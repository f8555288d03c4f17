"""A linear map as a sequence of small products and triangular solves on one work vector.

A hierarchical factorisation has thousands of small factors. Listing them as steps makes applying
it one loop, its transpose the same loop backwards, and saving it a matter of two arrays.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._threads import blas_threads, run_chunks
from madbno.linalg import _native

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

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_compiled"}

    @functools.cached_property
    def _compiled(self) -> _native.Steps:
        return _native.Steps(self.steps, self.length)

    @functools.cached_property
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
        steps = self._compiled
        found = np.empty((len(rows), len(wanted)), self.dtype)

        def chunk(lo: int, hi: int) -> None:
            work = np.zeros((self.length, hi - lo), self.dtype)
            work[given] = rows[lo:hi].T
            steps.apply(work, transposed)
            found[lo:hi] = work[wanted].T

        affordable = _WORK_BYTES // (self.dtype.itemsize * self.length)
        batch = min(max(affordable, _FEWEST), _BATCH)
        if len(rows) > _FEWEST:  # An even number of equal chunks keeps two threads busy.
            batch = -(-len(rows) // (2 * -(-len(rows) // (2 * batch))))
        with blas_threads(1):
            run_chunks(chunk, len(rows), batch)
        return found

"""A small plan as one matrix, for single right-hand sides in a time loop.

One kernel checks the data and applies the plan. It calls no BLAS, so no thread setting is touched.
"""

import numpy as np

from madbno._arrays import Array
from madbno._jit import kernel
from madbno.solve._estimate import SIZES, Screen

# Beyond this many entries the compressed plan is faster, for all its overhead.
MOST_ENTRIES = 2**20


class Dense:
    """The matrix (n, m), and the columns of the plan's `Screen` before it."""

    def __init__(self, matrix: Array, screen: Screen) -> None:
        self.matrix = np.ascontiguousarray(np.hstack([screen.columns, matrix]))
        self._dirichlet, self._tol = screen.dirichlet, screen.tol

    def apply(self, data: Array, out: Array) -> bool:
        """Write the result, unless the data may miss the tolerance or are not finite."""
        return _checked_product(self.matrix, data, self._dirichlet, self._tol, out)


@kernel
def _checked_product(matrix: Array, data: Array, dirichlet: Array, tol: float, out: Array) -> bool:
    count, width = matrix.shape
    sums, first = np.zeros(width, matrix.dtype), width - len(out)
    for i in range(0, count - 7, 8):  # Eight rows at a time save loads and stores of the sums.
        rows, d = matrix[i : i + 8], data[i : i + 8]
        d0, d1, d2, d3, d4, d5, d6, d7 = d[0], d[1], d[2], d[3], d[4], d[5], d[6], d[7]
        for j in range(width):
            low = d0 * rows[0, j] + d1 * rows[1, j] + d2 * rows[2, j] + d3 * rows[3, j]
            sums[j] += low + (d4 * rows[4, j] + d5 * rows[5, j] + d6 * rows[6, j] + d7 * rows[7, j])
    for i in range(count - count % 8, count):
        for j in range(width):
            sums[j] += data[i] * matrix[i, j]
    size = 0.0
    for j in range(first - SIZES, first):
        size = max(size, abs(sums[j]))
    for i in dirichlet:
        size = max(size, abs(data[i]))
    for j in range(first - SIZES):
        if not abs(sums[j]) <= tol * size < np.inf:
            return False
    for j in range(len(out)):
        out[j] = sums[first + j]
    return True

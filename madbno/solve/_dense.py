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
    for i in range(0, count - 3, 4):
        a, b, c, d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        p, q, r, s = data[i], data[i + 1], data[i + 2], data[i + 3]
        for j in range(width):
            sums[j] += (p * a[j] + q * b[j]) + (r * c[j] + s * d[j])
    for i in range(count - count % 4, count):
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

"""The interpolative decomposition: a few columns of a matrix that give all the others.

For a matrix M it is M[:, rest] ≈ M[:, skeleton] W, found by QR with column pivoting.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from madbno._arrays import Array


class Interpolative(NamedTuple):
    """M[:, rest] ≈ M[:, skeleton] @ weights."""

    skeleton: Array
    rest: Array
    weights: Array


def interpolative(
    matrix: Array, cutoff: Array | float, most: float, rounding: float = 0.0
) -> Interpolative | None:
    """The decomposition of a real matrix, or None if its skeleton would have over `most` columns.

    A column joins the skeleton if its distance from the span of those before it is above `cutoff`,
    which may differ from one pivot to the next, and above `rounding` × the longest column.
    """
    factor, pivots, *_ = lapack.dgeqp3(matrix, lwork=34 * (matrix.shape[1] + 1))
    distances = np.abs(np.diagonal(factor))
    rank = max(1, int(np.count_nonzero(distances > np.maximum(cutoff, rounding * distances[0]))))
    if rank > most:
        return None
    weights = np.zeros((rank, matrix.shape[1] - rank))
    if distances[0] > 0:
        weights = solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
    return Interpolative(pivots[:rank] - 1, pivots[rank:] - 1, weights)

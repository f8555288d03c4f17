"""The interpolative decomposition: a few columns of a matrix that give all the others.

For a matrix M it is M[:, rest] ≈ M[:, skeleton] W, found by QR with column pivoting.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from madbno._arrays import EPS, Array
from madbno._jit import compiled

# A tall matrix of at least this many columns is first mixed down to this many rows for each column.
# Each of its rows goes into this many of those, with random signs.
_WIDE = 48
_SKETCH = 1.5
_COPIES = 4


class Interpolative(NamedTuple):
    """M[:, rest] ≈ M[:, skeleton] @ weights."""

    skeleton: Array
    rest: Array
    weights: Array

    def matrix(self) -> Array:
        """The T, (skeleton, all columns), for which M ≈ M[:, skeleton] T."""
        rank = len(self.skeleton)
        whole = np.zeros((rank, rank + len(self.rest)))
        whole[np.arange(rank), self.skeleton] = 1.0
        whole[:, self.rest] = self.weights
        return whole


def interpolative(
    matrix: Array, cutoff: Array | float, most: float, rounding: float = 0.0
) -> Interpolative | None:
    """The decomposition of a real matrix, or None if its skeleton would have over `most` columns.

    A column joins the skeleton if its distance from the span of those before it is above `cutoff`,
    which may differ from one pivot to the next, and above `rounding` × the longest column.
    """
    count = matrix.shape[1]
    if not matrix.size:
        return Interpolative(np.zeros(0, int), np.arange(count), np.zeros((0, count)))
    factor, pivots, *_ = lapack.dgeqp3(matrix, lwork=34 * (count + 1))
    distances = np.abs(np.diagonal(factor))
    rank = max(1, int(np.count_nonzero(distances > np.maximum(cutoff, rounding * distances[0]))))
    if rank > most:
        return None
    weights = np.zeros((rank, matrix.shape[1] - rank))
    if distances[0] > 0:
        weights = solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
    return Interpolative(pivots[:rank] - 1, pivots[rank:] - 1, weights)


def real_interpolative(blocks: list[Array], cutoff: float) -> Interpolative:
    """The decomposition of stacked blocks, with real weights even if those are complex.

    Real weights cost the matrix of a wave hardly any rank, and a quarter of the arithmetic.
    """
    parts = [part for b in blocks for part in ((b.real, b.imag) if np.iscomplexobj(b) else (b,))]
    rows = sum(map(len, parts))
    count = parts[0].shape[1]
    kept = round(_SKETCH * count)
    cutoffs: Array | float = cutoff
    if count < _WIDE or rows < 1.3 * kept:
        matrix = np.concatenate(parts, out=np.empty((rows, count), order="F"))
    else:
        matrix = sketched(parts, kept)
        # A sketch hides some of what is left after each pivot, and more as its rows run out.
        cutoffs = cutoff * (1 - np.arange(count) / kept)
    found = interpolative(matrix, cutoffs, np.inf, 2 * EPS)
    assert found is not None
    return found


def sketched(blocks: list[Array], rows: int) -> Array:
    """Real blocks, stacked and mixed down to so many rows. The columns keep about their lengths."""
    sketch = np.zeros((rows, blocks[0].shape[1]))
    for seed, block in enumerate(blocks):
        _mix_into(np.ascontiguousarray(block), seed, sketch)
    return sketch


@compiled
def _mix_into(rows: Array, seed: int, sketch: Array) -> None:
    """Add S @ rows, for a sparse random S that keeps the lengths of vectors on average."""
    state = np.uint64(seed + 1)
    size = 1.0 / np.sqrt(_COPIES)
    share = len(sketch) // _COPIES
    for i in range(len(rows)):
        row = rows[i]
        for copy in range(_COPIES):
            # Knuth's linear congruential generator, of which only the high bits are good.
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            into = sketch[copy * share + np.int64(state >> np.uint64(33)) % share]
            weight = size if (state >> np.uint64(32)) & np.uint64(1) else -size
            for j in range(len(row)):
                into[j] += weight * row[j]

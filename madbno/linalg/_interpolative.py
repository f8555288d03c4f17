"""The interpolative decomposition: a few columns of a matrix that give all the others.

For a matrix M it is M[:, rest] ≈ M[:, skeleton] W, found by QR with column pivoting.
"""

from typing import NamedTuple

from madbno._arrays import EPS, Array
from madbno._simd import highest_level
from madbno.linalg import _native

# A tall matrix of at least this many columns is first mixed down to this many rows for each column.
_WIDE = 48
_SKETCH = 1.5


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
    found = Interpolative(*_native.interpolative([matrix], 0, cutoff, rounding, highest_level()))
    return found if len(found.skeleton) <= most else None


def real_interpolative(
    blocks: list[Array], cutoff: float, rounding: float = 2 * EPS
) -> Interpolative:
    """The decomposition of stacked blocks, with real weights even if those are complex.

    Real weights cost the matrix of a wave hardly any rank, and a quarter of the arithmetic.
    """
    rows = sum(len(block) * (2 if block.dtype.kind == "c" else 1) for block in blocks)
    count = blocks[0].shape[1]
    kept = round(_SKETCH * count)
    sketch_rows = kept if count >= _WIDE and rows >= 1.3 * kept else 0
    found = _native.interpolative(blocks, sketch_rows, cutoff, rounding, highest_level())
    return Interpolative(*found)

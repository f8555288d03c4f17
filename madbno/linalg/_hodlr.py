"""HODLR matrices: the off-diagonal blocks have low rank, at every level of halving."""

import numpy as np
from scipy.linalg import qr, svd

from madbno._arrays import Array
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import Chain, LinearMap, Matrix

# Random vectors at a time, in the search for a block's range.
_STEP = 64

# A block of fewer entries is kept whole.
_SMALLEST = 250_000


def hodlr(matrix: Array, row_starts: Array, column_starts: Array, cutoff: float) -> LinearMap:
    """A matrix in that form, with the singular values below `cutoff` dropped.

    Rows and columns come in groups, which are halved again and again. Group i has the rows from
    `row_starts[i]` on, and the columns from `column_starts[i]` on.
    """
    rng = np.random.default_rng(0)
    blocks: list[Block] = []

    def add(given: tuple[int, int], found: tuple[int, int]) -> None:
        rows = slice(*row_starts[list(given)])
        columns = slice(*column_starts[list(found)])
        block = matrix[rows, columns]
        lo, hi = given
        if given != found:
            blocks.append(Block(rows, columns, Chain(*map(Matrix, _factors(block, cutoff, rng)))))
        elif block.size < _SMALLEST or hi - lo < 2:
            blocks.append(Block(rows, columns, Matrix(block.copy())))
        else:
            first = (lo, (lo + hi) // 2)
            second = ((lo + hi) // 2, hi)
            for pair in ((first, first), (second, second), (first, second), (second, first)):
                add(*pair)

    add((0, len(row_starts) - 1), (0, len(row_starts) - 1))
    return BlockSum(matrix.shape, blocks)


def _factors(block: Array, cutoff: float, rng: np.random.Generator) -> list[Array]:
    """Two thin factors of the block, or itself if those would be no smaller.

    Its range is found from its products with random vectors: the randomised range finder.
    """
    basis = np.zeros((len(block), 0))
    limit = block.size / max(sum(block.shape), 1)
    while basis.shape[1] < limit:
        sample = block @ (rng.normal(size=(block.shape[1], _STEP)) / np.sqrt(_STEP))
        sample -= basis @ (basis.conj().T @ sample)
        if np.linalg.norm(sample) < 2 * cutoff:
            if not basis.shape[1]:
                return [basis, np.zeros((0, block.shape[1]))]
            left, strength, right = svd(
                basis.conj().T @ block, full_matrices=False, check_finite=False
            )
            kept = strength > cutoff
            return [basis @ (left[:, kept] * strength[kept]), right[kept]]
        for _ in range(2):  # The second pass removes what normalising made of the rounding.
            sample = qr(
                sample - basis @ (basis.conj().T @ sample), mode="economic", check_finite=False
            )[0]
        basis = np.hstack([basis, sample])
    return [block.copy()]

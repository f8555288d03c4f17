"""A matrix whose off-diagonal blocks have low rank, at every level of halving."""

import numpy as np
from scipy.linalg import qr, svd

from madbno._arrays import Array
from madbno.linalg._program import Program

# Random vectors at a time, in the search for a block's range.
_STEP = 64

# A block of fewer entries is kept whole.
_SMALLEST = 250_000


class Hierarchical:
    """A matrix between two halved and halved again sets of places, for rows to be multiplied by.

    Place i has the rows from `row_starts[i]` on, and the columns from `column_starts[i]` on.
    Singular values below `cutoff` are dropped.
    """

    def __init__(
        self, matrix: Array, row_starts: Array, column_starts: Array, cutoff: float
    ) -> None:
        self._width, rng = matrix.shape[1], np.random.default_rng(0)
        self._blocks: list[tuple[slice, slice, list[Array]]] = []

        def add(given: tuple[int, int], found: tuple[int, int]) -> None:
            rows, columns = slice(*row_starts[list(given)]), slice(*column_starts[list(found)])
            block, (lo, hi) = matrix[rows, columns], given
            if given != found:
                self._blocks.append((rows, columns, _factors(block, cutoff, rng)))
            elif block.size < _SMALLEST or hi - lo < 2:
                self._blocks.append((rows, columns, [block.copy()]))
            else:
                first, second = (lo, (lo + hi) // 2), ((lo + hi) // 2, hi)
                for pair in ((first, first), (second, second), (first, second), (second, first)):
                    add(*pair)

        add((0, len(row_starts) - 1), (0, len(row_starts) - 1))

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return sum(factor.nbytes for _, _, factors in self._blocks for factor in factors)

    def times(self, rows: Array) -> Array:
        """Rows @ the matrix."""
        out = np.zeros((len(rows), self._width))
        for given, found, factors in self._blocks:
            product = rows[:, given]
            for factor in factors:
                product = product @ factor
            out[:, found] += product
        return out

    def record(self, program: Program, rows: Array) -> Array:
        """The slots of `times`, given those of a row."""
        out = program.slots(self._width)
        for given, found, (*first, last) in self._blocks:
            inner = program.product(rows[given], first[0]) if first else rows[given]
            program.product(inner, last, out[found])
        return out


def _factors(block: Array, cutoff: float, rng: np.random.Generator) -> list[Array]:
    """Two thin factors of the block, or itself if those would be no smaller."""
    basis, limit = np.zeros((len(block), 0)), block.size / max(sum(block.shape), 1)
    while basis.shape[1] < limit:
        sample = block @ (rng.normal(size=(block.shape[1], _STEP)) / np.sqrt(_STEP))
        sample -= basis @ (basis.T @ sample)
        if np.linalg.norm(sample) < 2 * cutoff:
            if not basis.shape[1]:
                return [basis, np.zeros((0, block.shape[1]))]
            left, strength, right = svd(basis.T @ block, full_matrices=False, check_finite=False)
            kept = strength > cutoff
            return [basis @ (left[:, kept] * strength[kept]), right[kept]]
        for _ in range(2):  # The second pass removes what normalising made of the rounding.
            sample = qr(sample - basis @ (basis.T @ sample), mode="economic", check_finite=False)[0]
        basis = np.hstack([basis, sample])
    return [block.copy()]

"""How the errors of a source's cells add up, and which cells to cut. For either dimension."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno import _safety
from madbno._arrays import Array

# The values of a function that are asked for at once.
VALUES_AT_ONCE = 2**21

# Independent sets of random points, among which the rough cells are dealt.
RANDOM_RULES = 8


class Tails(NamedTuple):
    """How well each cell's polynomial fits, as arrays (b, cells)."""

    size: Array  # Of its last coefficients.
    decay: Array  # Their ratio to those before.
    noise: Array  # What rounding alone would make of that size.

    def with_missed(self, missed: Array, dim: int) -> tuple["Tails", Array]:
        """After the fit was seen to miss the function by so much; and where that was a surprise."""
        is_hidden = missed > _safety.HIDDEN[dim] * np.maximum(self.size, self.noise)
        size = np.where(is_hidden, missed, self.size)
        return Tails(size, np.where(is_hidden, 1.0, self.decay), self.noise), is_hidden

    def are_rough(self, spread: Array, measures: Array, allowed: Array) -> Array:
        """The cells whose coefficients do not fall, unless they are far too few to matter.

        Their `spread` can be ten times too small.
        """
        is_rough = spread > _safety.ROUGH * _safety.EVERYWHERE * self.size * measures
        is_rough &= self.size > self.noise
        return is_rough & ((spread * is_rough).sum(axis=1) > 0.01 * allowed)[:, None]


def are_least(values: Array, total: Array) -> Array:
    """The smallest in each row that together stay within a total."""
    ranked = np.sort(values, axis=1)
    kept = np.where(np.cumsum(ranked, axis=1) <= total, ranked, 0.0)
    return values <= kept.max(axis=1, keepdims=True)


def total_spread(
    spread: Array, is_rough: Array, charges: Array, centers: Array, rate: float
) -> Array:
    """The error that cells cause together, far from themselves, for each source.

    Each cell's `spread`, (b, cells), comes from its last coefficients, and has no sign. Along a
    jump there are thousands of cells whose errors mostly cancel, so for the rough ones the
    `charges` ∫ (f − fit) are measured:

        Σ_smooth spread + C (Σ_rough spread²)^½ + total_charge(rough charges)
    """
    return (
        (spread * ~is_rough).sum(axis=1)
        + _safety.OF_RANDOM_CELLS * root_sum_of_squares(spread * is_rough)
        + total_charge(charges * is_rough, centers, rate)
    )


def total_charge(charges: Array, points: Array, rate: float) -> Array:
    """About the largest potential of charges (b, m) at points of the frame, away from them.

    They are added with their signs within each block of the domain, over which a Green's function
    of wavenumber or decay `rate` changes little, and without their signs between the blocks.
    """
    corners = np.floor((points - points.min(axis=0)) * max(3.0, rate)).astype(int)
    block = np.unique(np.ravel_multi_index(corners.T, corners.max(axis=0) + 1), return_inverse=True)
    blocks = sparse.csr_array((np.ones(len(points)), (block[1], np.arange(len(points)))))
    return _safety.OF_A_CHARGE * np.abs(blocks @ charges.T).sum(axis=0)


def root_sum_of_squares(rows: Array) -> Array:
    """(Σ x²)^½ for each row of numbers x ≥ 0, without overflow or underflow."""
    scale = np.maximum(rows.max(axis=1, initial=0.0), 1e-300)
    return scale * np.linalg.norm(rows / scale[:, None], axis=1)

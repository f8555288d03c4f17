"""A shorter form of a plan's map, for data like those that it has been given.

The general form serves all data that the nodes resolve. The solutions of one batch mostly have far
smaller skeletons. Whether those serve a right-hand side is measured: for the difference E of the
two forms and a Gaussian vector g, the standard deviation of (data E) · g is the norm of the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, largest_of_rows, norms, times_real
from madbno.linalg._nested import NestedInterpolation

# The entries for which it is tried. Fewer cost little anyway, and more would take too much memory.
_ENTRIES = 2000, 70_000

# It is made for so many random combinations of at most so many rows, and tried on some others.
_MIXES = 256
_MOST_ROWS = 1024
_HELD_OUT = 16

# The vectors g. The chance that they show under a fifth of an error is 3e-5.
_SUMS = 8

# The error of a typical row at an entry, over what would add up to the allowed norm.
_MARGIN = 0.15

# It is kept if it saves this share of the arithmetic.
_WORTHWHILE = 0.25


class ShortForm(NamedTuple):
    """The map, and one matrix from the data to its top's values and to the products with the g."""

    linear: NestedInterpolation
    matrix: Array

    def top(self, data: Array, sizes: Array) -> Array | None:
        """The top's values, if it serves all the data (b, n), whose solutions are so large."""
        found = times_real(data, self.matrix)
        sums = np.abs(found[:, -_SUMS:]) / (sizes[:, None] + 1e-300)
        return found[:, :-_SUMS] if (norms(sums) <= 1).all() else None


def short_form(
    data: Array,
    sizes: Array,
    general: NestedInterpolation,
    allowed: float,
    compress: Callable[[Array, float], NestedInterpolation],
) -> ShortForm | None:
    """One for data (b, n) whose solutions are so large, if there is one.

    The Euclidean norm of its errors may be `allowed` times the size of u.
    `compress(rows, cutoff)` is the map that is made for combinations of some real rows of results.
    """
    count = general.shape[1]
    if not _ENTRIES[0] <= count <= _ENTRIES[1]:
        return None
    rng = np.random.default_rng(0)
    cutoff = _MARGIN * allowed / np.sqrt(count)
    some = rng.permutation(len(data))[: _MOST_ROWS + _HELD_OUT]
    scales = sizes[some] + 1e-30 * largest_of_rows(data[some]) + 1e-300
    fresh, given = np.split(data[some] / scales[:, None], [_HELD_OUT])
    mixes = rng.normal(size=(_MIXES, len(given))) / np.sqrt(_MIXES * len(given)) @ given
    weights, values, _ = np.linalg.svd(mixes, full_matrices=False)
    rank = int((values > 0.1 * cutoff * values[0]).sum())
    if not 0 < rank <= 0.85 * _MIXES:
        return None
    rows = general.apply(weights[:, :rank].conj().T @ mixes)
    linear = compress(np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows, cutoff)
    if linear.products > (1 - _WORTHWHILE) * general.products:
        return None
    g = rng.normal(size=(_SUMS, count)) / (allowed * np.sqrt(_SUMS))
    check = (general.adjoint(g) - linear.adjoint(g)).conj().T
    is_good = np.median(norms(np.abs(times_real(fresh, check)))) < 1
    return ShortForm(linear, np.hstack([linear.top.matrix(), check])) if is_good else None

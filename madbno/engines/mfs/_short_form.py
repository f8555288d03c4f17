"""A shorter form of a plan's map, for data that vary slowly.

The general form serves all data that the nodes resolve. The solutions of slow waves have far
smaller skeletons. Whether those serve a right-hand side is measured: for the difference E of the
two forms and a Gaussian vector g, the standard deviation of (data E) · g is the norm of the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms, times_real
from madbno.linalg._nested import NestedInterpolation
from madbno.problem._conditions import Conditions

# The entries for which it is tried. Fewer cost little anyway, and more would take too much memory.
_ENTRIES = 2000, 70_000

# The waves that it is made for: their number, and their radians across the domain.
_WAVES = 256
_RADIANS = 14.0

# Up to so many parts, each may have a wave of its own.
_PARTS = 8

# The vectors g. The chance that they show under a fifth of an error is 3e-5.
_SUMS = 8

# The error of the waves at an entry, over what would add up to the allowed norm.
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
    conditions: Conditions,
    general: NestedInterpolation,
    allowed: float,
    compress: Callable[[Array, float], NestedInterpolation],
) -> ShortForm | None:
    """If there is one. The Euclidean norm of its errors may be `allowed` times the size of u.

    `compress(rows, cutoff)` is the map that is made for combinations of some real rows of results.
    """
    count = general.shape[1]
    if not _ENTRIES[0] <= count <= _ENTRIES[1]:
        return None
    rng = np.random.default_rng(0)
    cutoff = _MARGIN * allowed / np.sqrt(count)
    waves, fresh = np.split(_waves(conditions, _WAVES + 16, rng), [_WAVES])
    weights, sizes, _ = np.linalg.svd(waves, full_matrices=False)
    rank = int((sizes > 1e-2 * conditions.problem.tol / np.sqrt(count) * sizes[0]).sum())
    if rank > 0.85 * _WAVES:
        return None
    rows = general.apply(weights[:, :rank].T @ waves / np.sqrt(_WAVES))
    linear = compress(np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows, cutoff)
    if linear.products > (1 - _WORTHWHILE) * general.products:
        return None
    g = rng.normal(size=(_SUMS, count)) / (allowed * np.sqrt(_SUMS))
    check = (general.adjoint(g) - linear.adjoint(g)).conj().T
    is_good = np.median(norms(np.abs(times_real(fresh, check)))) < 1
    return ShortForm(linear, np.hstack([linear.top.matrix(), check])) if is_good else None


def _waves(conditions: Conditions, count: int, rng: np.random.Generator) -> Array:
    """Data for solutions of about size 1."""
    problem = conditions.problem
    domain = problem.domain
    boundary = conditions.boundary
    part = np.unique(domain.piece_parts, return_inverse=True)[1][boundary.piece]
    part *= part.max() < _PARTS
    vectors = rng.normal(size=(count, part.max() + 1, domain.dim))
    fastest = _RADIANS / domain.frame.size
    vectors *= (fastest * rng.random(vectors.shape[:2]) / norms(vectors))[..., None]
    x = boundary.nodes - domain.frame.center
    phases = np.einsum("wnd,nd->wn", vectors[:, part], x)
    phases += rng.uniform(0, 2 * np.pi, vectors.shape[:2])[:, part]
    return np.cos(phases) * problem.unit(domain.frame.size, boundary.piece)

"""Interpolative decompositions, box by box up a tree of points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from madbno._arrays import EPS, Array
from madbno.learning._basis import Basis
from madbno.summation._points import Points

# Rows in a leaf: fewer save arithmetic in each call, more save time in the set-up.
_LEAF, _LEAF_OF_MANY, _MANY = 128, 512, 100_000

# A decomposition is kept if it removes this share of the rows, and is tried up to this many.
_WORTHWHILE, MOST_ROWS = 0.15, 1500


@dataclass(frozen=True, eq=False)
class _Step:
    skeleton: Array
    rest: Array
    matrix: Array  # (rest, skeleton)


class Builder:
    """Finds the skeletons of rows: row i × width + j is component j at point i."""

    def __init__(self, basis: Basis, points: Points, gradient: bool, cutoff: float) -> None:
        self.width = points.anchors.shape[1] if gradient else 1
        self.steps: list[_Step] = []
        self._samples = basis
        self.points = points
        self.gradient = gradient
        self._cutoff = cutoff
        self._rng = np.random.default_rng(0)

    def reduce(self, rows: Array, leaf: int = 0) -> Array:
        """The skeleton of these rows. The steps that give the rest are added, children first."""
        leaf = leaf or (_LEAF_OF_MANY if len(rows) > _MANY else _LEAF)
        if len(rows) > leaf:
            x = self.points.anchors[rows // self.width]
            along = x[:, np.argmax([np.ptp(column) for column in x.T])]
            order = np.argpartition(along, len(rows) // 2)
            halves = np.array_split(rows[order], [len(rows) // 2])
            rows = np.concatenate([self.reduce(np.sort(half), leaf) for half in halves])
        return self._decompose(rows) if 0 < len(rows) <= MOST_ROWS else rows

    def read(self, rows: Array) -> Array:
        """The samples at these rows, (s, rows)."""
        return self._samples.components(*self._targets(rows))

    def _targets(self, rows: Array) -> tuple[Points, Array | None]:
        point, axis = np.divmod(rows, self.width)
        return self.points[point], axis if self.gradient else None

    def _decompose(self, rows: Array) -> Array:
        matrix = self._samples.spanning(*self._targets(rows))
        if len(matrix) > len(rows):
            # Random combinations keep the lengths of the columns, and so the meaning of the cutoff.
            mix = self._rng.random((len(rows), len(matrix))) - 0.5
            matrix = (mix * math.sqrt(12 / len(rows))) @ matrix
        factor, pivots, *_ = lapack.dgeqp3(matrix, lwork=34 * (len(rows) + 1))
        diagonal = np.abs(np.diagonal(factor))
        rank = max(1, int(np.count_nonzero(diagonal > max(self._cutoff, 8 * EPS * diagonal[0]))))
        if rank > (1 - _WORTHWHILE) * len(rows) or diagonal[0] == 0:
            return rows
        weights = solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
        skeleton, rest = rows[pivots[:rank] - 1], rows[pivots[rank:] - 1]
        order = np.argsort(rest)
        self.steps.append(_Step(skeleton, rest[order], weights.T[order]))
        return skeleton

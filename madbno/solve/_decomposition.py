"""Interpolative decompositions, box by box up a tree of points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from madbno._arrays import EPS, Array, norms
from madbno.kernels._points import Points
from madbno.learning._samples import Samples

# Rows in a leaf: fewer save arithmetic in each call, more save time in the set-up.
_LEAF, _LEAF_OF_MANY, _MANY = 128, 512, 100_000

# Sources beyond this many radii of a box are replaced by a circle of proxies.
_NEAR = 6.0

# A decomposition is kept if it removes this share of the rows, and is tried up to this many.
_WORTHWHILE, MOST_ROWS = 0.15, 1500


@dataclass(frozen=True, eq=False)
class _Step:
    skeleton: Array
    rest: Array
    matrix: Array  # (rest, skeleton)


class Builder:
    """Finds the skeletons of rows: row i × width + j is component j at point i."""

    def __init__(self, samples: Samples, points: Points, gradient: bool, cutoff: float) -> None:
        self.width = points.anchors.shape[1] if gradient else 1
        self.steps: list[_Step] = []
        self._samples, self.points, self.gradient, self._cutoff = (
            samples,
            points,
            gradient,
            cutoff,
        )
        self._origin = samples.sources.anchors[0]
        self._sources = samples.sources.relative_to(self._origin)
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

    def read(self, samples: Samples, rows: Array, whole: bool = False) -> Array:
        """The samples at these rows, (s, rows)."""
        point, component = np.divmod(rows, self.width)
        values = samples.each(self.points[point], self.gradient, whole)
        return values[:, 1 + component, np.arange(len(rows))] if self.gradient else values[:, 0]

    def _decompose(self, rows: Array) -> Array:
        matrix = self._solutions_in_box(rows)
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

    def _solutions_in_box(self, rows: Array) -> Array:
        """Solutions that span all the samples at these rows: the near ones, and proxies."""
        samples = self._samples
        x = self.points.anchors[rows // self.width]
        center = (x.min(axis=0) + x.max(axis=0)) / 2
        radius: float = max(float(norms(x - center).max()), 1e-5 * samples.size)
        distance = norms(self._sources - (center - self._origin))
        near = distance < _NEAR * radius
        if 2.4 * samples.equation._rate * radius > len(samples):  # Proxies would be more.
            near[:] = True
        plain = Samples(samples.equation, samples.sources[near], samples.size)
        blocks = [self.read(plain, rows, whole=samples.radiates)] if near.any() else []
        if samples.sink and not self.gradient:
            blocks.append(np.ones((1, len(rows))))
        if not near.all():
            reach, waves = distance[~near].min(), samples.equation._rate * radius
            modes = math.ceil(37 / math.log(reach / radius) + 1.2 * waves + 6 * waves ** (1 / 3))
            angles = np.arange(2 * modes + 2) * np.pi / (modes + 1)
            circle = reach * np.column_stack([np.cos(angles), np.sin(angles)])
            # A circle of unit capacity lacks the constants; one more proxy further out has them.
            offsets = np.vstack([circle, [5 * reach, 0]])
            proxies = Points(np.broadcast_to(center, offsets.shape), offsets)
            blocks.append(
                self.read(Samples(samples.equation, proxies, samples.size), rows, whole=True)
            )
        return np.vstack(blocks)

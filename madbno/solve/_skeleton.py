"""Nested skeletons: the compressed map from data to the values at many points.

In a small box, every solution is fixed by its values at a few of the box's points, its
skeleton; an interpolative decomposition finds them, and the matrix that gives the rest. Two
boxes' skeletons have a skeleton in turn, and so on up a tree. Only the last is computed from
the data. Each other point then costs one short scalar product, and as much memory.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from madbno._arrays import EPS, Array, norms
from madbno._jit import kernel
from madbno._memory import require_memory
from madbno.kernels._points import Points
from madbno.learning._model import Model
from madbno.learning._samples import Samples

# Rows in a leaf: fewer save arithmetic in each call, more save time in the set-up.
_LEAF, _LEAF_OF_MANY, _MANY = 128, 512, 100_000

# Sources beyond this many radii of a box are replaced by a circle of proxies.
_NEAR = 6.0

# A decomposition is kept if it removes this share of the rows, and is tried up to this many.
_WORTHWHILE, _MOST_ROWS = 0.15, 1500


@dataclass(frozen=True, eq=False)
class _Step:
    skeleton: Array
    rest: Array
    matrix: Array  # (rest, skeleton)


class Skeleton:
    """The values, or the components of the gradient, at the chosen points of an array.

    Row i × width + j of a result is component j at point i. Rows of other points are NaN.
    `cutoff` bounds the error for each unit of the norm of the samples' strengths.
    """

    def __init__(
        self, model: Model, points: Points, chosen: Array, gradient: bool, cutoff: float
    ) -> None:
        builder = _Builder(model.samples, points, gradient, cutoff)
        rows = np.flatnonzero(np.repeat(chosen, builder.width))
        top = builder.reduce(rows, _LEAF_OF_MANY if len(rows) > _MANY else _LEAF)
        needed = 8 * len(top) * (len(model.samples) + 2 * len(model.boundary))
        require_memory(needed, "the plan", "Use fewer points in each plan.")
        blocks = np.array_split(top, 1 + len(top) // 512)
        self._root = model.regress(
            np.hstack([builder.read(model.samples, block) for block in blocks])
        )

        # Values are computed in slots: the top skeleton's, each step's in turn, and one for NaN.
        steps = builder.steps[::-1]
        order = np.concatenate([top, *(step.rest for step in steps)])
        self._slots = np.full(len(chosen) * builder.width, len(order), np.uint32)
        self._slots[order] = np.arange(len(order))
        self._skeletons = self._slots[np.concatenate([top[:0], *(step.skeleton for step in steps)])]
        self._sizes = np.array([step.matrix.shape for step in steps], np.int64).reshape(-1, 2)
        self._matrices = np.concatenate([np.empty(0), *(step.matrix.ravel() for step in steps)])

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return sum(array.nbytes for array in vars(self).values())

    def apply(self, data: Array, out: Array) -> None:
        """Write the results of data (b, n) to a C-contiguous (b, rows)."""
        top = self._root.shape[1]
        values = np.empty((top + self._sizes[:, 0].sum() + 1, len(data)), data.dtype)
        values[-1] = np.nan
        # Complex numbers are pairs of real columns.
        columns = np.ascontiguousarray(data.T).view(float) if np.iscomplexobj(data) else data.T
        np.matmul(self._root.T, columns, out=values[:top].view(float))
        _expand(values.view(float), top, self._sizes, self._skeletons, self._matrices)
        _transpose(values, self._slots, out)


class _Builder:
    def __init__(self, samples: Samples, points: Points, gradient: bool, cutoff: float) -> None:
        self.width = points.anchors.shape[1] if gradient else 1
        self.steps: list[_Step] = []
        self._samples, self._points, self._gradient, self._cutoff = (
            samples,
            points,
            gradient,
            cutoff,
        )
        self._origin = samples.sources.anchors[0]
        self._sources = samples.sources.relative_to(self._origin)
        self._rng = np.random.default_rng(0)

    def reduce(self, rows: Array, leaf: int) -> Array:
        """The skeleton of these rows. The steps that give the rest are added, children first."""
        if len(rows) > leaf:
            x = self._points.anchors[rows // self.width]
            along = x[:, np.argmax([np.ptp(column) for column in x.T])]
            order = np.argpartition(along, len(rows) // 2)
            halves = np.array_split(rows[order], [len(rows) // 2])
            rows = np.concatenate([self.reduce(np.sort(half), leaf) for half in halves])
        return self._decompose(rows) if 0 < len(rows) <= _MOST_ROWS else rows

    def read(self, samples: Samples, rows: Array, whole: bool = False) -> Array:
        """The samples at these rows, (s, rows)."""
        point, component = np.divmod(rows, self.width)
        values = samples.each(self._points[point], self._gradient, whole)
        return values[:, 1 + component, np.arange(len(rows))] if self._gradient else values[:, 0]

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
        x = self._points.anchors[rows // self.width]
        center = (x.min(axis=0) + x.max(axis=0)) / 2
        radius: float = max(float(norms(x - center).max()), 1e-5 * samples.size)
        distance = norms(self._sources - (center - self._origin))
        near = distance < _NEAR * radius
        blocks = [self.read(samples.subset(near), rows)] if near.any() else []
        if not near.all():
            reach, waves = distance[~near].min(), samples.equation._wavenumber * radius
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


@kernel
def _expand(values: Array, filled: int, sizes: Array, skeletons: Array, matrices: Array) -> None:
    """Fill the slots of `values`, (slots, b), after the first `filled`, parents first."""
    count, at, entry = values.shape[1], 0, 0
    gathered = np.empty((_MOST_ROWS, count))
    for step in range(len(sizes)):
        rest, rank = sizes[step, 0], sizes[step, 1]
        for i in range(rank):
            line, given = gathered[i], values[skeletons[at + i]]
            for b in range(count):
                line[b] = given[b]
        matrix = matrices[entry : entry + rest * rank].reshape(rest, rank)
        if count == 1:
            np.dot(matrix, gathered[:rank].ravel(), values[filled : filled + rest].ravel())
        else:
            np.dot(matrix, gathered[:rank], values[filled : filled + rest])
        filled, at, entry = filled + rest, at + rank, entry + rest * rank


@kernel
def _transpose(values: Array, slots: Array, out: Array) -> None:
    """out[b, row] = values[slots[row], b], in blocks of rows that stay in the cache."""
    for start in range(0, len(slots), 512):
        block = slots[start : start + 512]
        for b in range(len(out)):
            line = out[b, start : start + 512]
            for i in range(len(block)):
                line[i] = values[block[i], b]

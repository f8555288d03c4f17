"""Ridge regression with a kernel matrix, factored box by box in about linear time.

It minimises ‖A c − g‖² + λ² ‖c‖², as `RidgeQR` does, but never forms A. The rows and the columns
are sorted into a k-d tree. From the leaves up, each box finds the skeletons through which it meets
the rest of A, and eliminates all its other unknowns (see `eliminate`). The far part of that rest is
stood in for by proxies on a sphere around the box, so the work on a box does not grow with A.

The result is the exact solution for a matrix that differs from A by about the ridge. Boxes of
one height are independent, and run on all threads with results that do not depend on their number.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno._memory import require_memory
from madbno._threads import blas_threads, run_chunks
from madbno.linalg._boxes import Box, partition
from madbno.linalg._elimination import Factors, Reduced, eliminate, sweeps
from madbno.linalg._interpolative import real_interpolative
from madbno.linalg._sweep import Sweep

# 2⁶⁴ over the golden ratio, which mixes the bits of a hash well.
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Ball(NamedTuple):
    """A box lies within `inner` of the centre, and all that is beyond `outer` is far from it."""

    center: Array
    inner: float
    outer: float


class KernelMatrix(Protocol):
    """A matrix with a point for each row and column, whose far blocks have a low rank.

    Its last rows may have no point. Those are taken to be near every column.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    row_points: Array
    column_points: Array
    column_radii: Array  # A column may be spread over a ball about its point.
    # Integers that differ if a row's or a column's entries do.
    row_labels: Array
    column_labels: Array
    leaf: int  # About the number of columns in a leaf.
    cutoff: float  # To which the skeletons are found, as a multiple of the ridge.

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries, in a new array. Rows that have no point come last."""

    def balls(self, center: Array, radius: float) -> list[Ball]:
        """The balls to choose from for a box of this radius, from the widest down."""

    def proxies(self, ball: Ball) -> int:
        """The number of rows that `incoming` and `outgoing` have."""

    def incoming(self, rows: Array, ball: Ball) -> Array:
        """A matrix (k, rows), whose rows span those of A[rows, far columns]ᵀ."""

    def outgoing(self, columns: Array, ball: Ball) -> Array:
        """A matrix (k, columns), whose rows span those of A[far rows, columns]."""


def labels_of(*columns: Array) -> Array:
    """A hash of each row of a table of floats, which is given by its columns."""
    labels = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        labels = (labels ^ np.ascontiguousarray(column, float).view(np.uint64)) * _ODD
        labels ^= labels >> np.uint64(29)
    return labels


@dataclass(frozen=True, eq=False)
class HierarchicalQR:
    """A `Fit` whose factors are the steps of a `Sweep` from the data to the strengths."""

    sweep: Sweep
    # To the coordinates of the data that the fit explains. A fit from a file does not have it.
    explained: Sweep | None = None

    @property
    def nbytes(self) -> int:
        """The memory of the factors."""
        return self.sweep.nbytes

    def unexplained(self, data: Array) -> Array:
        """The residuals g − A c, (b, m), of data (b, m), from the orthogonal factors alone."""
        assert self.explained is not None
        return data - self.explained.transposed(self.explained.apply(data).conj()).conj()

    def after_unused(self, count: int) -> "HierarchicalQR":
        """The same fit, for a basis that starts with so many more functions of strength 0."""
        sweep = self.sweep
        outputs = np.append(np.full(count, sweep.length), sweep.outputs)
        return HierarchicalQR(replace(sweep, outputs=outputs, length=sweep.length + 1))

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        """The strengths, (b, s), for data (b, m). `noise` is ignored."""
        return self.sweep.apply(data)

    def regress(self, outputs: Array) -> Array:
        """The matrix (m, k) from data to results whose values for the basis are (s, k)."""
        return self.sweep.transposed(outputs.T).T


class _Done(NamedTuple):
    """An eliminated box. The skeletons are positions among its rows and among its columns."""

    factors: Factors
    reduced: Reduced
    row_skeleton: Array
    column_skeleton: Array


class Factoriser:
    """Factors one matrix after another. Boxes that did not change are not done again."""

    def __init__(self) -> None:
        self._tree: Box | None = None
        self._done: dict[bytes, _Done] = {}
        self.reused = 0.0  # The share of the last factors' memory that came from those before.

    def factor(
        self, matrix: KernelMatrix, ridge: float, show: Callable[[float], None] | None = None
    ) -> HierarchicalQR:
        """The factors for the ridge λ. `show` is told what share of the boxes is done."""
        x, y = matrix.row_points, matrix.column_points
        depth = np.maximum(_tree_of(x).query(y, eps=1.0)[0], matrix.column_radii)
        self._tree = root = partition(x, y, depth, matrix.leaf, self._tree)
        root.rows = np.append(root.rows, np.arange(len(x), matrix.shape[0]))
        boxes = root.all_boxes()
        old = self._done
        self._done = {}
        work = _Work(matrix, ridge, root, old)
        reused = 0
        with blas_threads(1):
            for height in range(root.height + 1):
                reused += work.level([box for box in boxes if box.height == height])
                if show:
                    show(len(work.done) / len(boxes))
        self._done = {work.keys[box]: done for box, done in work.done.items()}
        factors = {box: done.factors for box, done in work.done.items()}
        fit = HierarchicalQR(*sweeps(boxes, factors, matrix.shape, matrix.dtype))
        self.reused = reused / max(fit.nbytes, 1)
        return fit


class _Setting(NamedTuple):
    """A box's rows and columns, and the outside ones that it must meet one by one."""

    rows: Array
    columns: Array
    near_rows: Array
    near_columns: Array
    ball: Ball | None  # Around which proxies stand for all the others, if there are any.


class _Work:
    """The state of one factorisation: which rows and columns are still in some skeleton."""

    def __init__(
        self, matrix: KernelMatrix, ridge: float, root: Box, old: dict[bytes, _Done]
    ) -> None:
        self._matrix = matrix
        self._ridge = ridge
        self._root = root
        self._old = old
        self._widest = float(matrix.column_radii.max())
        self._seconds = {box.children[1] for box in root.all_boxes() if box.children}
        self._has_row = np.ones(len(matrix.row_points), bool)
        self._has_column = np.ones(len(matrix.column_points), bool)
        self._pointless = np.arange(len(matrix.row_points), matrix.shape[0])
        self._skeletons: dict[Box, tuple[Array, Array]] = {}
        self.done: dict[Box, _Done] = {}
        self.keys: dict[Box, bytes] = {}

    def level(self, boxes: list[Box]) -> int:
        """Eliminate the boxes of one height. Returns the bytes of the factors that were reused."""
        rows = np.flatnonzero(self._has_row)
        columns = np.flatnonzero(self._has_column)
        self._rows = rows, _tree_of(self._matrix.row_points[rows])
        self._columns = columns, _tree_of(self._matrix.column_points[columns])
        # Half of the boxes go first, so that the others meet only their skeletons. The halves
        # follow from the tree alone, and so stay the same when other boxes change.
        seconds = self._seconds
        firsts = [box for box in boxes if box not in seconds]
        waves = (
            [firsts, [box for box in boxes if box in seconds]] if boxes[0].height < 2 else [boxes]
        )
        return sum(self._wave(wave) for wave in waves)

    def _wave(self, boxes: list[Box]) -> int:
        members = [self._members(box) for box in boxes]
        sizes = np.array([len(rows) + len(columns) for rows, columns in members], float)
        needed = self._matrix.dtype.itemsize * (sizes @ sizes + 6 * sizes.max(initial=0.0) ** 2)
        cure = "Use a looser tol, a coarser resolution, or a simpler shape."
        require_memory(needed, "the rest of the fit", cure)
        self._left = int(self._has_row.sum()), int(self._has_column.sum())
        is_reused = np.zeros(len(boxes), bool)

        def work(i: int, _: int) -> None:
            box = boxes[i]
            setting = self._setting(box, *members[i])
            self.keys[box] = key = self._key(box, setting)
            is_reused[i] = key in self._old
            self.done[box] = self._old.get(key) or self._eliminated(box, setting)

        run_chunks(work, len(boxes), 1)
        for box, (rows, columns) in zip(boxes, members, strict=True):
            done = self.done[box]
            self._skeletons[box] = rows[done.row_skeleton], columns[done.column_skeleton]
            if box is not self._root:
                self._has_row[rows] = False
                self._has_column[columns] = False
                self._has_row[self._skeletons[box][0]] = True
                self._has_column[self._skeletons[box][1]] = True
        return sum(self.done[boxes[i]].factors.nbytes for i in np.flatnonzero(is_reused))

    def _members(self, box: Box) -> tuple[Array, Array]:
        parts = [*(self._skeletons[child] for child in box.children), (box.rows, box.columns)]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns

    def _setting(self, box: Box, rows: Array, columns: Array) -> _Setting:
        matrix = self._matrix
        if box is self._root or not len(rows) + len(columns):
            return _Setting(rows, columns, rows[:0], columns[:0], None)
        points = np.vstack([matrix.row_points[rows], matrix.column_points[columns]])
        center = (points.min(axis=0) + points.max(axis=0)) / 2
        radii = np.append(np.zeros(len(rows)), matrix.column_radii[columns])
        balls = matrix.balls(center, float((norms(points - center) + radii).max()))
        reach = balls[0].outer
        near_rows = _others(*self._rows, self._has_row, rows, center, reach)
        near_columns = _others(
            *self._columns, self._has_column, columns, center, reach + self._widest
        )
        ball = balls[0]
        if len(balls) > 1 or self._widest:
            to_rows = norms(matrix.row_points[near_rows] - center)
            to_columns = norms(matrix.column_points[near_columns] - center)
            to_columns -= matrix.column_radii[near_columns]
            both = np.append(to_rows, to_columns)
            ball = min(balls, key=lambda b: (both <= b.outer).sum() + 2 * matrix.proxies(b))
            near_rows = near_rows[to_rows <= ball.outer]
            near_columns = near_columns[to_columns <= ball.outer]
        far = sum(self._left) - len(points) - len(near_rows) - len(near_columns)
        if far > 2 * matrix.proxies(ball):
            return _Setting(
                rows, columns, np.append(near_rows, self._pointless), near_columns, ball
            )
        near_rows = np.setdiff1d(np.flatnonzero(self._has_row), rows, assume_unique=True)
        near_columns = np.setdiff1d(np.flatnonzero(self._has_column), columns, assume_unique=True)
        return _Setting(rows, columns, np.append(near_rows, self._pointless), near_columns, None)

    def _key(self, box: Box, setting: _Setting) -> bytes:
        """A digest of everything that the elimination of a box depends on."""
        of_rows, of_columns = self._matrix.row_labels, self._matrix.column_labels
        digest = hashlib.blake2b(repr((self._ridge, setting.ball is None)).encode(), digest_size=16)
        for child in box.children:
            digest.update(self.keys[child])
        digest.update(of_rows[setting.rows].tobytes() + of_columns[setting.columns].tobytes())
        digest.update(of_rows[setting.near_rows].sum().tobytes())
        digest.update(of_columns[setting.near_columns].sum().tobytes())
        return digest.digest()

    def _eliminated(self, box: Box, setting: _Setting) -> _Done:
        matrix = self._matrix
        rows, columns, near_rows, near_columns, ball = setting
        skeletons = {}

        def decompose(side: int, _: int) -> None:
            if side == 0:
                blocks = [matrix.block(rows, near_columns).T]
                blocks += [matrix.incoming(rows, ball)] if ball else []
            else:
                blocks = [matrix.block(near_rows, columns)]
                blocks += [matrix.outgoing(columns, ball)] if ball else []
            skeletons[side] = real_interpolative(blocks, matrix.cutoff * self._ridge)

        run_chunks(decompose, 2, 1)
        children = [self.done[child].reduced for child in box.children]
        block = matrix.block(rows, columns)
        factors, reduced = eliminate(block, children, skeletons[0], skeletons[1], self._ridge)
        return _Done(factors, reduced, skeletons[0].skeleton, skeletons[1].skeleton)


def _tree_of(points: Array) -> KDTree:
    return KDTree(points, 32, compact_nodes=False, balanced_tree=False)


def _others(
    indices: Array, tree: KDTree, is_left: Array, own: Array, center: Array, reach: float
) -> Array:
    """Those of the tree's `indices` that are left and lie within reach, less a box's `own`."""
    found = indices[tree.query_ball_point(center, reach, return_sorted=True)]
    is_other = is_left[found]
    is_other[np.searchsorted(found, own)] = False
    return found[is_other]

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
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno._threads import blas_threads, run_chunks
from madbno.linalg._boxes import Box, BoxTree
from madbno.linalg._cloud import Cloud, enclosing
from madbno.linalg._cuts import tree_of
from madbno.linalg._elimination import Factors, Reduced, eliminate, sweeps
from madbno.linalg._interpolative import real_interpolative
from madbno.linalg._kernel_matrix import Ball, CollocationMatrix
from madbno.linalg._sweep import Sweep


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
        self._tree: BoxTree | None = None
        self._done: dict[bytes, _Done] = {}
        self.reused = 0.0  # The share of the last factors' memory that came from those before.

    def factor(
        self, matrix: CollocationMatrix, ridge: float, show: Callable[[float], None] | None = None
    ) -> HierarchicalQR:
        """The factors for the ridge λ. `show` is told what share of the boxes is done."""
        x, y = matrix.row_points, matrix.column_points
        depth = np.maximum(_rough_distances(y, x), matrix.column_radii)
        self._tree = tree = tree_of(x, y, depth, matrix.leaf, self._tree)
        root, boxes = tree.root, tree.boxes
        root.rows = np.append(root.rows, np.arange(len(x), matrix.shape[0]))
        old = self._done
        self._done = {}
        work = _Work(matrix, ridge, boxes, old)
        with blas_threads(1):
            for level in tree.levels():
                work.level(level)
                if show:
                    show(len(work.done) / len(boxes))
        self._done = {work.keys[box]: done for box, done in work.done.items()}
        factors = {box: done.factors for box, done in work.done.items()}
        fit = HierarchicalQR(*sweeps(boxes, factors, matrix.shape, matrix.dtype))
        reused = sum(done.factors.nbytes for key, done in self._done.items() if key in old)
        self.reused = reused / max(fit.nbytes, 1)
        return fit


class _Setting(NamedTuple):
    """A box's rows and columns, and the outside ones that it must meet one by one."""

    rows: Array
    columns: Array
    near_rows: Array
    near_columns: Array
    ball: Ball | None  # Around which proxies stand for all the others, if there are any.


class _Side:
    """The rows, or the columns, that have points and are still in some skeleton."""

    def __init__(self, points: Array, radii: Array, in_order: Array) -> None:
        self.points = np.array(points, order="C")
        self.radii = np.array(radii, order="C")
        self._left = in_order[in_order < len(points)]
        self._is_left = np.ones(len(points), bool)

    def cloud(self, members: list[Array]) -> Cloud:
        """The points that are left. The members of the i-th box of a wave have the owner i."""
        self._left = self._left[self._is_left[self._left]]
        owner = np.full(len(self.points), -1)
        owner[np.concatenate(members)] = np.repeat(range(len(members)), list(map(len, members)))
        return Cloud(self.points, self.radii, owner, self._left)

    def reduce(self, members: list[Array], skeletons: list[Array]) -> None:
        """Leave only the skeletons of some boxes."""
        self._is_left[np.concatenate(members)] = False
        self._is_left[np.concatenate(skeletons)] = True


class _Work:
    """The state of one factorisation."""

    def __init__(
        self, matrix: CollocationMatrix, ridge: float, boxes: list[Box], old: dict[bytes, _Done]
    ) -> None:
        self._matrix = matrix
        self._ridge = ridge
        self._old = old
        self._root = boxes[-1]
        self._seconds = {box.children[1] for box in boxes if box.children}
        x = matrix.row_points
        self._rows = _Side(x, np.zeros(len(x)), np.concatenate([box.rows for box in boxes]))
        self._columns = _Side(
            matrix.column_points,
            matrix.column_radii,
            np.concatenate([box.columns for box in boxes]),
        )
        self._pointless = np.arange(len(x), matrix.shape[0])
        self._skeletons: dict[Box, tuple[Array, Array]] = {}
        self.done: dict[Box, _Done] = {}
        self.keys: dict[Box, bytes] = {}

    def level(self, boxes: list[Box]) -> None:
        """Eliminate the boxes of one height."""
        waves = [boxes]
        if boxes[0].height < 2:
            # Half of the boxes go first, so that the others meet only their skeletons. The halves
            # follow from the tree alone, and so stay the same when other boxes change.
            firsts = [box for box in boxes if box not in self._seconds]
            waves = [firsts, [box for box in boxes if box in self._seconds]]
        for wave in filter(None, waves):
            self._wave(wave)

    def _wave(self, boxes: list[Box]) -> None:
        rows, columns = map(list, zip(*map(self._members, boxes), strict=True))
        sizes = np.add(list(map(len, rows)), list(map(len, columns)), dtype=float)
        needed = self._matrix.dtype.itemsize * (sizes @ sizes + 6 * sizes.max() ** 2)
        cure = "Use a looser tol, a coarser resolution, or a simpler shape."
        require_memory(needed, "the rest of the fit", cure)
        if boxes == [self._root]:
            self._finish(self._root, _Setting(rows[0], columns[0], rows[0][:0], rows[0][:0], None))
            return
        clouds = self._rows.cloud(rows), self._columns.cloud(columns)
        # The largest go first, so that no thread is left alone with one at the end.
        order = np.argsort(-sizes, kind="stable").tolist()

        def work(position: int, _: int) -> None:
            i = order[position]
            self._finish(boxes[i], self._setting(i, rows[i], columns[i], *clouds))

        run_chunks(work, len(boxes), 1)
        self._rows.reduce(rows, [self._skeletons[box][0] for box in boxes])
        self._columns.reduce(columns, [self._skeletons[box][1] for box in boxes])

    def _members(self, box: Box) -> tuple[Array, Array]:
        if not box.children:
            return box.rows, box.columns
        parts = [*(self._skeletons.pop(child) for child in box.children), (box.rows, box.columns)]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns

    def _setting(
        self, owner: int, rows: Array, columns: Array, of_rows: Cloud, of_columns: Cloud
    ) -> _Setting:
        matrix = self._matrix
        own = len(rows) + len(columns)
        if not own:
            return _Setting(rows, columns, rows, columns, None)
        x, y = self._rows, self._columns
        balls = matrix.balls(*enclosing(x.points, rows, y.points, y.radii, columns))
        ball: Ball | None
        ball = balls[0]
        near_rows, to_rows = of_rows.near(ball.center, ball.outer, owner)
        near_columns, to_columns = of_columns.near(ball.center, ball.outer, owner)
        if len(balls) > 1:
            both = np.append(to_rows, to_columns)
            ball = min(balls, key=lambda b: (both <= b.outer).sum() + 2 * matrix.proxies(b))
            near_rows = near_rows[to_rows <= ball.outer]
            near_columns = near_columns[to_columns <= ball.outer]
        far = len(of_rows) + len(of_columns) - own - len(near_rows) - len(near_columns)
        if far <= 2 * matrix.proxies(ball):
            near_rows = of_rows.others(owner)
            near_columns = of_columns.others(owner)
            ball = None
        if len(self._pointless):
            near_rows = np.append(near_rows, self._pointless)
        return _Setting(rows, columns, near_rows, near_columns, ball)

    def _finish(self, box: Box, setting: _Setting) -> None:
        self.keys[box] = key = self._key(box, setting)
        self.done[box] = done = self._old.get(key) or self._eliminated(box, setting)
        rows = setting.rows[done.row_skeleton]
        self._skeletons[box] = rows, setting.columns[done.column_skeleton]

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
                blocks += matrix.incoming(rows, ball) if ball else []
            else:
                blocks = [matrix.block(near_rows, columns)]
                blocks += matrix.outgoing(columns, ball) if ball else []
            skeletons[side] = real_interpolative(blocks, matrix.cutoff * self._ridge)

        run_chunks(decompose, 2, 1)
        children = [self.done[child].reduced for child in box.children]
        block = matrix.block(rows, columns)
        factors, reduced = eliminate(block, children, skeletons[0], skeletons[1], self._ridge)
        return _Done(factors, reduced, skeletons[0].skeleton, skeletons[1].skeleton)


def _rough_distances(points: Array, to: Array) -> Array:
    """The distance from each point to the nearest of others, or up to twice that."""
    tree = KDTree(to, 32, compact_nodes=False, balanced_tree=False)
    distances = np.empty(len(points))

    def work(lo: int, hi: int) -> None:
        distances[lo:hi] = tree.query(points[lo:hi], eps=1.0)[0]

    run_chunks(work, len(points), 2048)
    return distances

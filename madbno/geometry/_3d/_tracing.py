"""The curves in a rectangle along which a label changes, by marching squares on a quadtree."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from madbno._arrays import Array
from madbno.geometry._picking import changes
from madbno.geometry._shapely import shapely

Label = Callable[[Array], Array]

# The corners of a square, anticlockwise, and its neighbour across the side that follows each.
_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
_ACROSS = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])

# Squares are halved no further once the curves cross so many.
_MOST_SQUARES = 15_000

# More curves than this are taken for noise. Features of the narrowest width would make no more.
_MOST_CURVES = 2500


class Noisy(Exception):
    """The label changes all over an area, and not along curves. The argument is a point there."""


def traced(
    label: Label, box: Array, step: float, finest: float, seeds: Array
) -> tuple[shapely.Geometry, float]:
    """The curves as lines between their junctions, and the longest step along them.

    The search begins on a grid with the first `step`, in a box (2, 2). It goes down to the
    `finest` around the `seeds` too, and so finds a curve there that slips between the samples.
    """
    counts = np.maximum(np.ceil((box[1] - box[0]) / step), 2).astype(int)
    squares = np.argwhere(np.ones(counts, bool))
    history = []
    while True:
        grid = _Grid(label, box, counts)
        squares, labels = grid.crossed(np.vstack([squares, grid.around(seeds)]))
        side = float(((box[1] - box[0]) / counts).max())
        history.append(len(squares))
        # A curve crosses twice as many squares after halving, and an area four times.
        if len(history) == 3 and history[2] > max(10 * history[0], 1000):
            raise Noisy(grid.points(squares[len(squares) // 2]))
        is_enough = side <= finest or len(squares) > _MOST_SQUARES
        if not len(squares) + len(seeds) or (is_enough and len(history) > 3):
            lines = grid.lines(squares, labels)
            if shapely.get_num_geometries(lines) > _MOST_CURVES:
                raise Noisy(grid.points(squares[0]))
            return lines, side
        squares, counts = (2 * squares[:, None] + _CORNERS).reshape(-1, 2), 2 * counts


class _Grid:
    """So many squares along each side of a box. Squares and nodes are pairs of integers."""

    def __init__(self, label: Label, box: Array, counts: Array) -> None:
        self._label, self._box, self._counts = label, box, counts

    def points(self, nodes: Array) -> Array:
        return self._box[0] + (self._box[1] - self._box[0]) * (nodes / self._counts)

    def around(self, points: Array) -> Array:
        """The squares at and around some points."""
        own = np.floor((points - self._box[0]) / (self._box[1] - self._box[0]) * self._counts)
        block = own.astype(int)[:, None] + np.argwhere(np.ones((5, 5))) - 2
        return block.reshape(-1, 2).clip(0, self._counts - 1)

    def crossed(self, squares: Array) -> tuple[Array, Array]:
        """The squares whose corners differ, and their labels. A curve is followed out of these."""
        keys, first = np.unique(self._keys(squares), return_index=True)
        seen, squares = set(keys.tolist()), squares[first]
        found = []
        while True:
            nodes = (squares[:, None] + _CORNERS).reshape(-1, 2)
            _, first, index = np.unique(self._keys(nodes), return_index=True, return_inverse=True)
            labels = self._label(self.points(nodes[first]))[index].reshape(-1, 4)
            differs = labels != np.roll(labels, -1, axis=1)
            found.append(np.column_stack([squares, labels])[differs.any(axis=1)])
            beyond = (squares[:, None] + _ACROSS)[differs]
            beyond = beyond[((beyond >= 0) & (beyond < self._counts)).all(axis=1)]
            new = list(set(self._keys(beyond).tolist()) - seen)
            if not new:
                rows = np.vstack(found)
                return rows[:, :2], rows[:, 2:]
            seen.update(new)
            squares = np.column_stack(np.divmod(sorted(new), self._counts[1] + 1))

    def lines(self, squares: Array, labels: Array) -> shapely.Geometry:
        """The changes on the sides of each square, joined; more than two meet at their mean."""
        square, side = np.nonzero(labels != np.roll(labels, -1, axis=1))
        ends = np.sort(
            squares[square, None] + _CORNERS[np.column_stack([side, (side + 1) % 4])], axis=1
        )
        keys = 2 * self._keys(ends[:, 0]) + side % 2
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        x = changes(self._label, self.points(ends[first, 0]), self.points(ends[first, 1]), 32)[
            index
        ]
        counts = np.bincount(square, minlength=len(squares))
        means: Array = np.zeros((len(squares), 2))
        np.add.at(means, square, x / counts[square, None])
        is_plain = counts[square] == 2
        stars = np.stack([x[~is_plain], means[square[~is_plain]]], axis=1)
        segments = np.vstack([x[is_plain].reshape(-1, 2, 2), stars])
        if not len(segments):
            return shapely.MultiLineString()
        return shapely.line_merge(shapely.multilinestrings(shapely.linestrings(segments)))

    def _keys(self, nodes: Array) -> Array:
        return nodes[:, 0] * (self._counts[1] + 1) + nodes[:, 1]

"""Where points lie relative to an outline: exact on curves, through a tree of chords."""

import numpy as np

from madbno._arrays import Array
from madbno._threads import run_chunks
from madbno.geometry._2d import _native
from madbno.geometry._2d._outline import Outline
from madbno.geometry._2d._polyline import polyline

# Radians along a chord: small enough that its arc is a graph over it, and is easy to search.
_TURN = 0.1

# The searches that a thread makes at a time.
_CHUNK = 1024

Tree = tuple[Array, Array, Array, Array]  # As in csrc/outline/locator.hpp.


class Locator:
    """Queries in coordinates relative to `origin`."""

    def __init__(self, outline: Outline, origin: Array, is_exterior: bool) -> None:
        self._is_exterior = is_exterior
        line = polyline(outline, origin, _TURN)
        chords = np.column_stack([line.starts, line.ends, line.bulge, line.lo, line.hi, line.piece])
        # A binary heap of boxes: node i has the children 2i and 2i + 1, and the leaves come last.
        leaves = 1 << (len(chords) - 1).bit_length()
        boxes = np.tile([np.inf, np.inf, -np.inf, -np.inf], (2 * leaves, 1))
        bulge = line.bulge[:, None]
        boxes[leaves : leaves + len(chords)] = np.hstack(
            [np.minimum(line.starts, line.ends) - bulge, np.maximum(line.starts, line.ends) + bulge]
        )
        while leaves := leaves // 2:
            children = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 4)
            boxes[leaves : 2 * leaves, :2] = children[..., :2].min(axis=1)
            boxes[leaves : 2 * leaves, 2:] = children[..., 2:].max(axis=1)
        self._extent = np.abs(boxes[1]).max()
        series = outline.series.copy()
        series[:, 0] += (outline.starts - origin)[outline.piece_edge]
        self._tree: Tree = (boxes, chords, series, np.array(outline.derivative, order="C"))

    def contains(self, points: Array, slack: float) -> Array:
        """Whether each point is inside, or within `slack` of the outline."""
        inside = np.empty(len(points), bool)

        def work(lo: int, hi: int) -> None:
            inside[lo:hi] = _native.contains(*self._tree, points[lo:hi], slack, self._is_exterior)

        run_chunks(work, len(points), 2**14)
        return inside

    def nearest(self, points: Array) -> Array:
        """The nearest point of the outline to each."""
        found = np.empty_like(points)

        def work(lo: int, hi: int) -> None:
            found[lo:hi] = _native.nearest(*self._tree, points[lo:hi])

        run_chunks(work, len(points), _CHUNK)
        return found

    def clearance(self, points: Array, directions: Array, limit: Array) -> Array:
        """The radius, up to `limit`, of the largest disk that meets the outline only at a point.

        The disk's centre lies from each point of the outline along its direction, a normal.
        It is shrunk through the nearest point of the outline until there is no nearer one, and
        may end 2% too small.
        """
        radius = np.empty(len(points))

        def work(lo: int, hi: int) -> None:
            own = points[lo:hi], directions[lo:hi], limit[lo:hi]
            radius[lo:hi] = _native.clearance(*self._tree, *own, self._extent)

        run_chunks(work, len(points), _CHUNK)
        return radius

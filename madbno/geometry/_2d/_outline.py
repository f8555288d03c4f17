"""All the edges of a domain in flat arrays, so that many points are found at once."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, cross, dots, frozen, norms
from madbno.geometry._2d import _native
from madbno.geometry._2d._edge import Edge
from madbno.polynomials._gauss import gauss
from madbno.summation._points import Points

# Radians by which a tangent may jump from rounding alone.
SMOOTH_TURN = 1e-5


def turn_between(a: Array, b: Array) -> Array:
    """The angle from direction a to direction b, positive to the left."""
    return np.arctan2(cross(a, b), dots(a, b))


def outward(velocity: Array) -> Array:
    """Unit normals; the domain lies to the left of its edges."""
    return velocity[..., ::-1] * [1.0, -1.0] / norms(velocity)[..., None]


@functools.cache
def _differentiation(count: int) -> Array:
    return frozen(chebyshev.chebder(np.eye(count)))


class Outline:
    """The closed loops of a boundary.

    A place on it is an edge and a parameter t. A negative t, or −0.0, stands for 1 + t: it is
    measured from the edge's end, which keeps its digits near that corner. The loops may
    bound several `cells`, and their points then say which.
    """

    def __init__(self, loops: Sequence[Sequence[Edge]], cells: Array | None = None) -> None:
        self.edges = [edge for loop in loops for edge in loop]
        sizes = [len(loop) for loop in loops]
        self.loop = np.repeat(np.arange(len(loops)), sizes)
        self.cell = None if cells is None else cells[self.loop]  # Of each edge.
        self.previous = np.arange(len(self.edges)) - 1
        self.previous[np.cumsum(sizes) - sizes] += sizes
        self.next = np.argsort(self.previous)
        self.starts = np.array([edge.start for edge in self.edges])
        self.ends = np.array([edge.end for edge in self.edges])

        self._corners = np.vstack([self.starts, self.ends])
        self.knotted = np.flatnonzero([len(edge.knots) for edge in self.edges])

        counts = np.array([len(edge.series) for edge in self.edges])
        self.piece_edge = np.repeat(np.arange(len(counts)), counts)
        self.piece_lo = np.concatenate([edge.breaks[:-1] for edge in self.edges])
        self.piece_hi = np.concatenate([edge.breaks[1:] for edge in self.edges])
        self._last_piece = np.cumsum(counts) - 1
        self.series = np.zeros((counts.sum(), max(e.series.shape[1] for e in self.edges), 2))
        for edge, last in zip(self.edges, self._last_piece, strict=True):
            self.series[last + 1 - len(edge.series) : last + 1, : edge.series.shape[1]] = (
                edge.series
            )
        self.derivative = _differentiation(self.series.shape[1]) @ self.series
        first = np.append(0, self._last_piece + 1)
        pieces = self.series, self.derivative, first, self.piece_lo, self.piece_hi
        self._curves = *pieces, self.ends - self.starts

    def velocity(self, edge: Array, t: Array) -> Array:
        """dx/dt."""
        edge, t = np.broadcast_arrays(edge, t)
        return _native.at_places(*self._curves, edge, t, True).reshape(*t.shape, 2)

    def points(self, edge: Array, t: Array) -> Points:
        """x(t) for flat arrays, anchored at the corner from which t is measured."""
        offsets = _native.at_places(*self._curves, edge, t, False)
        anchors = self._corners.take(edge + len(self.edges) * np.signbit(t), axis=0)
        return Points(anchors, offsets, None if self.cell is None else self.cell[edge])

    def areas(self, origin: Array) -> Array:
        """The area that a ray from the origin sweeps along each edge."""
        nodes, weights = gauss(self.series.shape[1])
        half = (self.piece_hi - self.piece_lo)[:, None] / 2
        t = (self.piece_lo[:, None] + half * (nodes + 1)).ravel()
        edge = np.repeat(self.piece_edge, len(nodes))
        swept = cross(self.points(edge, t).relative_to(origin), self.velocity(edge, t)) / 2
        return np.bincount(edge, (half * weights).ravel() * swept)

    def angles(self) -> Array:
        """The angle inside the domain at the start of each edge."""
        edges = np.arange(len(self.edges))
        turn = turn_between(self.tangents(self.previous, -1.0), self.tangents(edges, 1.0))
        # At a cusp the tangents are opposite, and only the chords tell which way it points.
        chords = [
            self.points(e, np.full(len(e), t)).relative_to(self.starts)
            for e, t in ((self.previous, -1e-2), (edges, 1e-2))
        ]
        side = np.sign(cross(chords[1], chords[0]))
        return np.pi - np.where(np.abs(turn) > np.pi - 1e-3, side * np.abs(turn), turn)

    def is_smooth_loop(self) -> Array:
        """Which edges are whole loops without a corner."""
        is_alone = self.previous == np.arange(len(self.edges))
        return is_alone & (np.abs(np.pi - self.angles()) <= SMOOTH_TURN)

    def tangents(self, edge: Array, sign: float) -> Array:
        """The direction at the starts (sign 1) or the ends (−1), even where the speed is zero."""
        at, near = (self.velocity(edge, np.full(len(edge), sign * t)) for t in (0.0, 1e-5))
        return np.where((norms(at) > 0.1 * norms(near))[:, None], at, near)

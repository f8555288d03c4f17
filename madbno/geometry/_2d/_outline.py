"""All the edges of a domain in flat arrays, so that many points are found at once."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, cross, dots, norms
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
        runs = np.split(np.arange(len(self.edges)), np.cumsum(sizes)[:-1])
        self.previous = np.concatenate([np.roll(run, 1) for run in runs])
        self.next = np.argsort(self.previous)
        self.starts = np.array([edge.start for edge in self.edges])
        self.ends = np.array([edge.end for edge in self.edges])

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
        self.derivative = chebyshev.chebder(self.series, axis=1)

    def piece(self, edge: Array, t: Array) -> tuple[Array, Array]:
        """The piece that holds each place, and the coordinate in [−1, 1] on it."""
        t = np.where(np.signbit(t), 1 + t, t)
        if len(self.piece_edge) == len(self.edges):
            piece, u = np.broadcast_arrays(edge, 2 * t - 1)
            return piece, u
        # Complex numbers sort by their real part first, and round nothing here.
        piece = np.searchsorted(self.piece_edge + 1j * self.piece_lo, edge + 1j * t, "right") - 1
        lo, hi = self.piece_lo[piece], self.piece_hi[piece]
        return piece, 2 * (t - lo) / (hi - lo) - 1

    def velocity(self, edge: Array, t: Array) -> Array:
        """dx/dt."""
        piece, u = self.piece(edge, t)
        return _clenshaw(self.derivative, piece, u) * (2 / self._width(piece))[..., None]

    def points(self, edge: Array, t: Array) -> Points:
        """x(t) for flat arrays, anchored at the corner from which t is measured."""
        piece, u = self.piece(edge, t)
        from_end = np.signbit(t)[:, None]
        offsets = _clenshaw(self.series, piece, u) - from_end * (self.ends - self.starts)[edge]
        # Close to the corner the series cancels, and the integral of the velocity does not.
        close = np.abs(t) < 0.01 * self._width(piece)
        nodes, weights = gauss(6)
        velocities = self.velocity(edge[close, None], t[close, None] * (nodes + 1) / 2)
        offsets[close] = t[close, None] * (weights / 2 @ velocities)
        anchors = np.where(from_end, self.ends[edge], self.starts[edge])
        return Points(anchors, offsets, None if self.cell is None else self.cell[edge])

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

    def _width(self, piece: Array) -> Array:
        return self.piece_hi[piece] - self.piece_lo[piece]


def _clenshaw(series: Array, piece: Array, u: Array) -> Array:
    x = u[..., None]
    degree = series.shape[1] - 1
    later = series[:, degree].take(piece, axis=0)
    last = 0.0
    for k in range(degree - 1, 0, -1):
        later, last = series[:, k].take(piece, axis=0) + 2 * x * later - last, later
    return series[:, 0].take(piece, axis=0) + x * later - last if degree else later

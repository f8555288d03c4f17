"""Edges that run smoothly through the vertices of a polygon, and keep its real corners."""

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, norms
from madbno.geometry._2d._edge import Edge, chebyshev_rule, curved_edge, segment
from madbno.geometry._2d._outline import turn_between

# Quintic: the solution is singular where a derivative of the boundary jumps, and a jump in
# the fifth needs almost no refinement.
_DEGREE = 5

# A vertex is a corner if it turns by more than _SHARP, or by more than _NOTICEABLE and
# _STANDS_OUT times as much as both neighbours.
_SHARP = np.radians(65)
_NOTICEABLE = np.radians(10)
_STANDS_OUT = 4.0

# A side this many times longer than both its neighbours is meant to be straight.
_LONG = 5.0

# A side this many times longer than the first chord of an arc is straight too, if it takes up under
# _FLAT of the turn that it would have on that arc.
_LONGER = 2.5
_FLAT = 0.15

# A spline may bulge from a side this many times as far as an arc that turns as the vertices nearby
# do; any more, and the side is made straight. A ripple below _RIPPLE of the side is let pass.
_BULGE = 1.5
_RIPPLE = 0.01

# Radians. Vertices that turn by less lie on one line.
_IN_LINE = 1e-9


def spline_edges(vertices: Array, names: list[str]) -> list[Edge]:
    """Splines in the chord length, broken at corners; and edges cut where the name changes."""
    sides = np.roll(vertices, -1, axis=0) - vertices
    turns = turn_between(np.roll(sides, 1, axis=0), sides)
    is_corner = _is_corner(norms(sides), turns)
    while True:
        corners = np.flatnonzero(is_corner)
        first = corners[0] if len(corners) else _first_change(names)
        turned = names[first:] + names[:first]
        closed = np.roll(vertices, -first, axis=0)[[*range(len(vertices)), 0]]
        runs = itertools.pairwise([0, *(corners[1:] - first), len(vertices)])
        edges = [
            edge
            for i, j in runs
            for edge in _through(closed[i : j + 1], turned[i:j], periodic=not len(corners))
        ]
        bulges = np.roll(np.concatenate([_bulges(edge) for edge in edges]), first)
        strays = _worst_strays(bulges, norms(sides), np.where(is_corner, 0.0, np.abs(turns)))
        strays &= ~(is_corner & np.roll(is_corner, -1))
        if not strays.any():
            return edges
        is_corner = is_corner | strays | np.roll(strays, 1)


def _is_corner(lengths: Array, turns: Array) -> Array:
    """Which vertices are corners, given the length of the side that leaves each, and its turn."""
    sharp = np.abs(turns) > _SHARP
    gentle = np.where(sharp, 0.0, np.abs(turns))
    stands_out = (gentle > _NOTICEABLE) & (gentle > _STANDS_OUT * _neighbours(gentle))
    straight = lengths > _LONG * _neighbours(lengths)
    is_corner = sharp | stands_out | straight | np.roll(straight, 1)

    # Sides in one line are taken together.
    bends = np.flatnonzero(is_corner | (np.abs(turns) > _IN_LINE))
    spans = np.add.reduceat(np.roll(lengths, -bends[0]), bends - bends[0])
    lines = _are_lines(spans, turns[bends], is_corner[bends])
    is_corner[bends[lines | np.roll(lines, 1)]] = True
    return is_corner


def _are_lines(lengths: Array, turns: Array, is_corner: Array) -> Array:
    """Which sides are straight lines that run into a fillet or a chamfer.

    On a curve of curvature κ, the vertex between chords a and b turns by κ (a + b) / 2. Where a
    straight side a meets the curve, it turns by κ b / 2 only.
    """
    curvature = np.where(is_corner, 0.0, 2 * turns / (lengths + np.roll(lengths, 1)))
    ends = []
    for step, own in ((1, 0), (-1, -1)):  # The side's start, and its end.
        at_corner = np.roll(is_corner, own)
        beside = np.roll(lengths, step)
        beyond = np.roll(curvature, own + step)
        left = np.abs(np.roll(turns, own) - beyond * beside / 2)
        is_tangent = (lengths > _LONGER * beside) & (left < _FLAT * np.abs(beyond) * lengths / 2)
        # A chamfer is one short side, between two long ones.
        is_chamfer = np.minimum(lengths, np.roll(lengths, 2 * step)) > _LONG * beside
        is_chamfer &= np.abs(np.roll(turns, own)) > _NOTICEABLE
        ends.append((at_corner, ~at_corner & (is_tangent | is_chamfer), lengths > _LONG * beside))
    (corner_a, line_a, long_a), (corner_b, line_b, long_b) = ends
    both_allow = (corner_a | line_a | long_a) & (corner_b | line_b | long_b)
    return both_allow & (line_a | line_b | (corner_a & long_b) | (corner_b & long_a))


def _bulges(edge: Edge) -> Array:
    """How far each piece of an edge gets from its chord, or beyond its ends."""
    t = np.linspace(-1, 1, 17)
    z = (edge.series @ [1, 1j]) @ chebyshev.chebvander(t, edge.series.shape[1] - 1).T
    chord = z[:, -1:] - z[:, :1]
    local = (z - z[:, :1]) / chord
    return np.abs((local - np.clip(local.real, 0, 1)) * chord).max(axis=1)


def _worst_strays(bulges: Array, lengths: Array, turns: Array) -> Array:
    """The sides that bulge too far, and further than any other such side close to them.

    One stray side makes the spline ring on those around it, which then need no cure of their own.
    """
    turn, curvature = (
        np.max([np.roll(values, step) for step in range(-2, 2)], axis=0)
        for values in (turns, 2 * turns / (lengths + np.roll(lengths, 1)))
    )
    # An arc that leaves its chord at the angle θ bulges by θ / 4 of that.
    angle = np.minimum(turn, curvature * lengths / 2)
    excess = np.where(bulges > (_BULGE * angle / 4 + _RIPPLE) * lengths, bulges, 0.0)
    return (excess > 0) & (excess == np.max([np.roll(excess, s) for s in range(-3, 4)], axis=0))


def _neighbours(values: Array) -> Array:
    return np.maximum(np.roll(values, 1), np.roll(values, -1))


def _first_change(names: list[str]) -> int:
    return next((i for i, name in enumerate(names) if name != names[i - 1]), 0)


def _through(points: Array, names: list[str], periodic: bool) -> list[Edge]:
    from scipy.interpolate import make_interp_spline  # Slow to import, and seldom needed.

    if len(points) == 2:
        return [segment(names[0], points[0], points[1])]
    t = np.append(0, np.cumsum(norms(np.diff(points, axis=0))))
    t /= t[-1]
    degree = _DEGREE if len(points) > _DEGREE else min(3, len(points) - 1)
    spline = make_interp_spline(
        t, points - points[0], degree, bc_type="periodic" if periodic else None
    )
    at, to_series = chebyshev_rule(degree + 1)
    series = to_series @ spline(t[:-1, None] + np.diff(t)[:, None] * at)
    cuts = [0, *(i for i in range(1, len(names)) if names[i] != names[i - 1]), len(names)]
    return [
        curved_edge(names[i], points[i], points[j], t[i : j + 1], series[i:j], t[i + 1 : j])
        for i, j in itertools.pairwise(cuts)
    ]

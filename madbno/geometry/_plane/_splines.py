"""Edges that run smoothly through the vertices of a polygon, and keep its real corners."""

import itertools

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._plane._edge import Edge, chebyshev_rule, curved_edge, segment
from madbno.geometry._plane._outline import turn_between

# Quintic: the solution is singular where a derivative of the boundary jumps, and a jump in
# the fifth needs almost no refinement.
_DEGREE = 5

# A vertex is a corner if it turns by more than _SHARP, or by more than _NOTICEABLE and
# _STANDS_OUT times as much as both neighbours.
_SHARP, _NOTICEABLE, _STANDS_OUT = np.radians(65), np.radians(10), 4.0

# A side this many times longer than both its neighbours is meant to be straight.
_LONG = 5.0


def spline_edges(vertices: Array, names: list[str]) -> list[Edge]:
    """Splines in the chord length, broken at corners; and edges cut where the name changes."""
    corners = np.flatnonzero(_is_corner(vertices))
    first = corners[0] if len(corners) else _first_change(names)
    names = names[first:] + names[:first]
    closed = np.roll(vertices, -first, axis=0)[[*range(len(vertices)), 0]]
    if not len(corners):
        return _through(closed, names, periodic=True)
    runs = itertools.pairwise([*(corners - first), len(vertices)])
    return [edge for i, j in runs for edge in _through(closed[i : j + 1], names[i:j], False)]


def _is_corner(vertices: Array) -> Array:
    sides = np.roll(vertices, -1, axis=0) - vertices
    turns = np.abs(turn_between(np.roll(sides, 1, axis=0), sides))
    lengths = norms(sides)
    sharp = turns > _SHARP
    gentle = np.where(sharp, 0.0, turns)
    stands_out = (turns > _NOTICEABLE) & (turns > _STANDS_OUT * _neighbours(gentle))
    straight = lengths > _LONG * _neighbours(lengths)
    return sharp | stands_out | straight | np.roll(straight, 1)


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

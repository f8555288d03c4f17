"""Finely traced curves on a flat face, as polylines of few sides that bound the same areas.

Corners and junctions are put where the tangents beside them meet, so straight cuts are exact.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, cross, dots, norms
from madbno.geometry._3d._vectors import units
from madbno.geometry._graph import components
from madbno.geometry._shapely import shapely

# A corner is where a curve turns by more than this angle within a window of so many steps.
_TURN = 0.15
_WINDOW = 4

# Shorter loops than so many windows are what the grid leaves of a sharp tip.
_SPECK = 5

# A side strays from its curve by at most this share of its length, which gives a circle 32 sides;
# and by at most this share of the size.
_SAG = 0.025
_STRAY = 1e-3

# A curve is carried on to the rim along its tangent, up to so many times its distance from it.
_LONGEST_END = 30


class Cut(NamedTuple):
    """A polyline. Each end is on the side of the rim with that index, or inside the face at −1."""

    points: Array
    sides: tuple[int, int]

    @property
    def ends(self) -> list[tuple[Array, int]]:
        """Its first and its last point, each with its side."""
        return list(zip(self.points[[0, -1]], self.sides, strict=True))


def cuts_of(lines: shapely.Geometry, step: float, rim: Array, inner: shapely.Geometry) -> list[Cut]:
    """The traced lines within the `inner` part of a face, carried on to its `rim` (n, 2, 2)."""
    window = _WINDOW * step
    parts = shapely.get_parts(shapely.intersection(lines, inner))
    parts = parts[shapely.length(parts) > 0]
    if not len(parts):
        return []
    chains = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(parts)))
    cuts, runs = [], []
    for line in chains:
        x = shapely.get_coordinates(line)
        if (turn := _turns(x, window)).any() or not line.is_closed:
            runs += _between_corners(x, turn, window)
        elif line.length > _SPECK * window:
            cuts.append(Cut(x, (-1, -1)))
    # Each run has two ends, and each end has the run's points from there on.
    ends = [x for run in runs for x in (run, run[::-1])]
    tips = np.array([x[0] for x in ends]).reshape(-1, 2)
    is_on_rim = shapely.distance(shapely.points(tips), inner.boundary) < 1e-6 * step
    inside = np.flatnonzero(~is_on_rim)
    pairs = inside[KDTree(tips[inside]).query_pairs(2 * window, output_type="ndarray")]
    node = components(len(tips), *pairs.T)
    is_speck = np.array([_lengths(run)[-1] < _SPECK * window for run in runs], bool)
    is_kept = np.repeat(~is_speck | (node[::2] != node[1::2]), 2)

    sides = np.full(len(tips), -1)
    for i in np.flatnonzero(is_on_rim):
        sides[i], tips[i] = _on_rim(ends[i], window, rim)
    for own in np.unique(node[is_kept & ~is_on_rim]):
        meeting = np.flatnonzero(is_kept & (node == own))
        tips[meeting] = _meeting([ends[i] for i in meeting], window)
    for i in np.flatnonzero(is_kept[::2]):
        s = _lengths(runs[i])
        body = runs[i][(s > window) & (s < s[-1] - window)]
        points = np.vstack([tips[2 * i], body, tips[2 * i + 1]])
        cuts.append(Cut(points, (sides[2 * i], sides[2 * i + 1])))
    return cuts


def simplified(x: Array, size: float, share: float) -> Array:
    """A polyline with the same ends and the same area beside it, for a share of the usual sag."""
    kept, stack = [0], [len(x) - 1]
    while stack:  # Douglas and Peucker's way.
        y = x[kept[-1] : stack[-1] + 1] - x[kept[-1]]
        chord = float(norms(y[-1]))
        off = norms(y - np.clip(y @ units(y[-1]), 0, chord)[:, None] * units(y[-1]))
        # A bent line needs a vertex that can move.
        is_alone = len(kept) + len(stack) == 2
        limit = 1e-9 * size if is_alone else share * min(_SAG * chord, _STRAY * size)
        if off.max() > limit + 1e-9 * size:
            stack.append(kept[-1] + int(off.argmax()))
        else:
            kept.append(stack.pop())
    y = x[kept] - x[0]
    if len(kept) > 2:
        lenses = np.array([_area(x[i : j + 1]) for i, j in itertools.pairwise(kept)])
        lengths = norms(np.diff(y, axis=0))
        across = units(y[2:] - y[:-2]) @ [[0, -1], [1, 0]]
        y[1:-1] += across * ((lenses[1:] + lenses[:-1]) / (lengths[1:] + lengths[:-1]))[:, None]
        area = _area(x) + _bulge(x)
        for _ in range(2):
            y[1:-1] += across * (area - _area(y)) / (norms(y[2:] - y[:-2]).sum() / 2)
    return np.vstack([x[0], x[0] + y[1:-1], x[-1]])


def _area(x: Array) -> float:
    """The area between a polyline and its chord, which is positive to the right of the chord."""
    return float(cross(x[:-1] - x[0], x[1:] - x[0]).sum() / 2)


def _bulge(x: Array) -> float:
    """The area between a curve and its chords through these points: Σ κ c³ / 12."""
    chords = np.diff(x, axis=0)
    sines = cross(units(chords[:-1]), units(chords[1:]))
    curvature = np.pad(2 * sines / np.maximum(norms(x[2:] - x[:-2]), 1e-300), 1, "edge")
    return float((curvature[:-1] + curvature[1:]) @ norms(chords) ** 3 / 24)


def _lengths(x: Array) -> Array:
    """The arc length at each point."""
    return np.append(0, np.cumsum(norms(np.diff(x, axis=0))))


def _at(x: Array, s: Array) -> Array:
    """The points at these arc lengths."""
    known = _lengths(x)
    return np.column_stack([np.interp(s, known, column) for column in x.T])


def _turns(x: Array, window: float) -> Array:
    """The angle by which a chain turns at each point of a corner, and 0 where it is smooth.

    A smooth curve turns twice as much within twice the window.
    """
    s = _lengths(x)
    is_loop = (x[0] == x[-1]).all()

    def within(reach: float) -> Array:
        before, after = (_at(x, t % s[-1] if is_loop else t) for t in (s - reach, s + reach))
        return np.abs(np.arctan2(cross(x - before, after - x), dots(x - before, after - x)))

    turn = within(window)
    return turn * ((turn > _TURN) & (turn > 0.7 * within(2 * window)))


def _between_corners(x: Array, turn: Array, window: float) -> list[Array]:
    """A chain, split at its corners. A loop begins at one."""
    if (x[0] == x[-1]).all() and (start := turn.argmax()):
        x, turn = (np.concatenate([v[start:-1], v[: start + 1]]) for v in (x, turn))
    s = _lengths(x)
    sharp = np.flatnonzero((turn > 0) & (s > 2 * window) & (s < s[-1] - 2 * window))
    groups = np.split(sharp, 1 + np.flatnonzero(np.diff(s[sharp]) > window))
    corners = [group[turn[group].argmax()] for group in groups if len(group)]
    return [x[i : j + 1] for i, j in itertools.pairwise([0, *corners, len(x) - 1])]


def _meeting(ends: list[Array], window: float) -> Array:
    """The point that is closest to the tangents of some curves, or else the mean of their ends."""
    mean = np.mean([x[0] for x in ends], axis=0)
    near, far = np.stack([_at(x, np.array([window, 2 * window])) for x in ends], axis=1)
    normals = units(far - near) @ [[0, -1], [1, 0]]
    move = np.linalg.lstsq(normals, dots(normals, near - mean), rcond=_TURN / 4)[0]
    return mean + move * (norms(move) < 10 * window)


def _on_rim(x: Array, window: float, rim: Array) -> tuple[int, Array]:
    """The side of the rim that the beginning of a curve leads to, and the point there."""
    a, span = rim[:, 0], rim[:, 1] - rim[:, 0]
    nearest = a + np.clip(dots(x[0] - a, span) / dots(span, span), 0, 1)[:, None] * span
    gaps = norms(nearest - x[0])
    ahead = units(x[0] - _at(x, np.array([window]))[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        distance, t = (cross(a - x[0], v) / cross(ahead, span) for v in (span, ahead))
    is_hit = (distance > 0) & (distance < _LONGEST_END * gaps.min()) & (abs(t - 0.5) < 0.5 + 1e-9)
    if not is_hit.any():
        return int(gaps.argmin()), nearest[gaps.argmin()]
    side = int(np.where(is_hit, distance, np.inf).argmin())
    return side, a[side] + t[side] * span[side]

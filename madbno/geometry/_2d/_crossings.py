"""Where two outlines meet: found on their chords, and made exact by Newton's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, cross, dots, norms
from madbno.geometry._2d._outline import Outline
from madbno.geometry._2d._polyline import polyline
from madbno.geometry._frame import Frame
from madbno.geometry._shapely import shapely

# Radians along a chord.
_TURN = 0.05

# Curves that meet at a smaller angle only touch, or run together.
_TANGENT = 1e-6

# Where curves touch, each step only halves the error.
_STEPS = 45


class Cuts(NamedTuple):
    """Places on an outline, and their points."""

    edge: Array
    t: Array
    points: Array


class Chords:
    """Those of an outline, in a frame. Each covers its `edge` from t = `lo` to `hi`."""

    def __init__(self, outline: Outline, frame: Frame) -> None:
        self.outline = outline
        self._frame = frame
        line = polyline(outline, frame.center, _TURN)
        self.edge = outline.piece_edge[line.piece]
        start, width = (
            outline.piece_lo[line.piece],
            (outline.piece_hi - outline.piece_lo)[line.piece],
        )
        self.lo, self.hi = (start + width * (u + 1) / 2 for u in (line.lo, line.hi))
        self.bulge = line.bulge * frame.scale
        self.lines = shapely.linestrings(np.stack([line.starts, line.ends], axis=1) * frame.scale)
        self._tree = shapely.STRtree(self.lines)

    def at(self, chord: Array, t: Array) -> tuple[Array, Array]:
        """The points in the frame, and dx/dt."""
        x = self.outline.points(self.edge[chord], t).relative_to(self._frame.center)
        return x * self._frame.scale, self.outline.velocity(self.edge[chord], t) * self._frame.scale

    def box(self, margin: float) -> shapely.Geometry:
        """One that holds the outline with a margin, in the frame."""
        grown = (margin + self.bulge.max()) * np.array([-1, -1, 1, 1])
        return shapely.box(*(shapely.total_bounds(self.lines) + grown))

    def near(self, shapes: Array, margins: Array) -> tuple[Array, Array]:
        """The pairs of a shape and a chord whose arc may come within the shape's margin."""
        shape, chord = self._tree.query(shapes, "dwithin", margins + self.bulge.max())
        is_near = (
            shapely.distance(shapes[shape], self.lines[chord]) <= margins[shape] + self.bulge[chord]
        )
        return shape[is_near], chord[is_near]

    def stepped(self, chord: Array, t: Array, step: Array) -> Array:
        """t after a step, kept on its edge and near its chord."""
        lo, hi = self.lo[chord], self.hi[chord]
        moved = np.clip(t + np.nan_to_num(step), 2 * lo - hi, 2 * hi - lo)
        return np.clip(moved, 0.0, 1.0) + 0.0

    def through(self, points: Array, reach: float) -> Cuts:
        """The places that lie within `reach`, in the frame, of some points."""
        z = self._frame.to_local(points)
        which, chord = self.near(shapely.points(z), np.full(len(z), reach))
        t = (self.lo + self.hi)[chord] / 2
        for _ in range(10):
            x, velocity = self.at(chord, t)
            t = self.stepped(
                chord, t, dots(z[which] - x, velocity) / (dots(velocity, velocity) + 1e-300)
            )
        is_on = norms(self.at(chord, t)[0] - z[which]) <= reach
        return Cuts(self.edge[chord[is_on]], t[is_on], points[which[is_on]])


def crossings(first: Chords, second: Chords, reach: float) -> tuple[Cuts, Cuts]:
    """Where they cross at an angle, on each. A crossing may be listed several times."""
    a, b = (np.repeat(chords, 3) for chords in second.near(first.lines, first.bulge + reach))
    # Two arcs may cross twice, so the search starts from both ends of the shorter too.
    share = np.tile([0.0, 0.5, 1.0], len(a) // 3)
    is_shorter = shapely.length(first.lines[a]) < shapely.length(second.lines[b])
    shorter = np.where(is_shorter, first.lines[a], second.lines[b])
    starts = shapely.line_interpolate_point(shorter, share, normalized=True)
    s, t = (
        own.lo[i]
        + (own.hi - own.lo)[i] * shapely.line_locate_point(own.lines[i], starts, normalized=True)
        for own, i in ((first, a), (second, b))
    )
    s, t = first.stepped(a, s, 0 * s), second.stepped(b, t, 0 * t)
    going = np.arange(len(a))
    for _ in range(_STEPS):
        (x, u), (y, v) = first.at(a[going], s[going]), second.at(b[going], t[going])
        with np.errstate(all="ignore"):
            steps = cross(y - x, v) / cross(u, v), cross(y - x, u) / cross(u, v)
        moved = (
            first.stepped(a[going], s[going], steps[0]),
            second.stepped(b[going], t[going], steps[1]),
        )
        is_moving = np.abs(moved[0] - s[going]) + np.abs(moved[1] - t[going]) > 1e-15
        s[going], t[going] = moved
        if not len(going := going[is_moving]):
            break
    (x, u), (y, v) = first.at(a, s), second.at(b, t)
    sine = np.abs(cross(u, v)) / (norms(u) * norms(v) + 1e-300)
    is_found = (sine > _TANGENT) & (norms(x - y) <= np.minimum(reach, 1e-14 + reach * sine))
    a, b, s, t = first.edge[a[is_found]], second.edge[b[is_found]], s[is_found], t[is_found]
    # A straight edge gives the point, which keeps it level or upright.
    is_straight = np.array([edge.is_straight for edge in first.outline.edges])[a, None]
    points = np.where(
        is_straight, first.outline.points(a, s).rounded(), second.outline.points(b, t).rounded()
    )
    return Cuts(a, s, points), Cuts(b, t, points)

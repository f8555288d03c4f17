"""Closed loops as polygons, on which crossings and nesting are decided."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._outline import Outline
from madbno.geometry._2d._polyline import polyline
from madbno.geometry._region import diameter
from madbno.geometry._shapely import shapely

# Radians along a chord of the polygon that is tried first, and of the one that decides close cases.
# The chords of the second stay within 1e-6 of the radius of curvature from their arcs.
_COARSE_TURN = 0.05
_FINE_TURN = 0.002


class Polygon(NamedTuple):
    """Points along a loop."""

    points: Array  # Relative to the loop's start.
    bulge: float  # The loop is no further from it.


class Ring:
    """The polygons of one loop. Regions share them, so a hole is traced only once.

    A slit's loop runs along it, and then back along its other face.
    """

    def __init__(
        self, edges: Sequence[Edge], is_slit: bool = False, coarse: Polygon | None = None
    ) -> None:
        if coarse is not None:
            vars(self)["coarse"] = coarse
        self.is_slit = is_slit
        self.edges = tuple(edges)
        self.start = self.edges[0].start

    @classmethod
    def along(cls, face: Sequence[Edge]) -> Ring:
        """The slit with these edges on one face."""
        return cls([*face, *(edge.reversed() for edge in reversed(face))], is_slit=True)

    def reversed(self) -> Ring:
        """The same loop the other way round, from the same start."""
        points, bulge = self.coarse
        edges = [edge.reversed() for edge in reversed(self.edges)]
        return Ring(edges, coarse=Polygon(np.roll(points[::-1], 1, axis=0), bulge))

    def __getstate__(self) -> dict[str, object]:
        return {"edges": self.edges, "start": self.start, "is_slit": self.is_slit}

    @functools.cached_property
    def coarse(self) -> Polygon:
        """A polygon with few sides."""
        return self._traced(_COARSE_TURN)

    @functools.cached_property
    def fine(self) -> Polygon:
        """A polygon that follows the loop closely."""
        return self._traced(_FINE_TURN) if self.coarse.bulge else self.coarse

    @functools.cached_property
    def size(self) -> float:
        """About the diameter."""
        return diameter_2d(self.coarse.points)

    @functools.cached_property
    def box(self) -> Array:
        """The lowest and the highest corner of a box that holds it."""
        points, bulge = self.coarse
        return self.start + np.array([points.min(axis=0) - bulge, points.max(axis=0) + bulge])

    def crossing(self) -> Array | None:
        """A point at which the loop crosses or touches itself, or None."""
        reason = shapely.is_valid_reason(shapely.Polygon(self.fine.points / self.size))
        if "[" not in reason:
            return None
        return self.start + self.size * np.array(reason.split("[")[1].strip("]").split(), float)

    def face(self, which: int, is_fine: bool = False) -> Array:
        """Points along the first or the second face of a slit, relative to the loop's start."""
        half = len(self.edges) // 2
        edges = self.edges[which * half :][:half]
        line = polyline(Outline([edges]), self.start, _FINE_TURN if is_fine else _COARSE_TURN)
        return np.vstack([line.starts, edges[-1].end - self.start])

    def _traced(self, turn: float) -> Polygon:
        line = polyline(Outline([self.edges]), self.start, turn)
        points = line.starts if len(line.starts) > 2 else np.repeat(line.starts, 2, axis=0)
        return Polygon(points, float(line.bulge.max()))


class IndexedRing:
    """A ring with an index of its sides, against which many others are tested.

    It is made for one operation, since GEOS does not let threads share an index.
    """

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._shapes: dict[bool, tuple[shapely.LinearRing, shapely.Polygon]] = {}

    def meeting(self, other: Ring, rounding: float) -> Array | None:
        """A point at which another loop crosses this one or comes within `rounding`, or None."""
        ring = self._ring
        for is_fine in (False, True):
            mine, theirs = (ring.fine, other.fine) if is_fine else (ring.coarse, other.coarse)
            line = self._shape(is_fine)[0]
            visitor = shapely.linearrings((other.start - ring.start + theirs.points) / ring.size)
            margin = (mine.bulge + theirs.bulge + rounding) / ring.size
            if not shapely.dwithin(line, visitor, margin):
                return None
        return ring.start + ring.size * np.array(shapely.shortest_line(visitor, line).coords[0])

    def surrounds(self, other: Ring) -> bool:
        """Whether another loop, which does not meet this one, lies inside it."""
        ring = self._ring
        if ring.is_slit:
            return False
        point = shapely.points((other.start - ring.start) / ring.size)
        is_close = shapely.dwithin(self._shape(False)[0], point, ring.coarse.bulge / ring.size)
        return bool(shapely.contains(self._shape(bool(is_close))[1], point))

    def _shape(self, is_fine: bool) -> tuple[shapely.LinearRing, shapely.Polygon]:
        if is_fine not in self._shapes:
            polygon = self._ring.fine if is_fine else self._ring.coarse
            line = shapely.linearrings(polygon.points / self._ring.size)
            self._shapes[is_fine] = line, shapely.Polygon(line)
            shapely.prepare(self._shapes[is_fine])
        return self._shapes[is_fine]


def diameter_2d(points: Array) -> float:
    """About the longest distance between two of the points."""
    angles = np.linspace(0, np.pi, 32, endpoint=False)
    return diameter(points, np.column_stack([np.cos(angles), np.sin(angles)]))

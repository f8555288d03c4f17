"""Domains in 2D."""

import functools
import math
import re
from collections.abc import Sequence

import numpy as np
import shapely

from madbno._arrays import Array
from madbno._errors import GeometryError, place
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._locator import Locator
from madbno.geometry._2d._outline import Outline, cross
from madbno.geometry._2d._polyline import polyline
from madbno.geometry._frame import Frame
from madbno.geometry._region import Region, diameter
from madbno.polynomials._gauss import gauss

# Radians along a chord of the polygon on which crossings are sought. Its chords stay within
# 1e-6 of the radius of curvature from their arcs.
_CHECK_TURN = 0.002


class Region2D(Region):
    """A connected region inside or outside loops of edges."""

    def __init__(
        self,
        loops: Sequence[Sequence[Edge]],
        triangles: Array | None = None,
        is_exterior: bool = False,
        frame: Frame | None = None,
    ) -> None:
        self.triangles = triangles  # The corners (n, 3, 2) of a mesh that came with it.
        self.loops = tuple(tuple(loop) for loop in loops)
        self.outline = Outline(self.loops)
        anchor = self.outline.starts[0]
        line = polyline(self.outline, anchor, 0.05)
        self.loop_sizes = np.array(
            [_diameter(line.starts[line.loop == i]) for i in range(len(loops))]
        )
        size = _diameter(line.starts) if is_exterior else float(self.loop_sizes[0])
        center = anchor + (line.starts.min(axis=0) + line.starts.max(axis=0)) / 2
        super().__init__(frame or Frame(center, np.ptp(line.starts, axis=0), size), is_exterior)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(edge.part for edge in self.outline.edges))

    @functools.cached_property
    def measure(self) -> float:
        """The area."""
        if self.is_exterior:
            return math.inf
        outline = self.outline
        nodes, weights = gauss(outline.series.shape[1])
        half = (outline.piece_hi - outline.piece_lo)[:, None] / 2
        t = (outline.piece_lo[:, None] + half * (nodes + 1)).ravel()
        edge = np.repeat(outline.piece_edge, len(nodes))
        x = outline.points(edge, t).relative_to(self.frame.center)
        return float((half * weights).ravel() @ cross(x, outline.velocity(edge, t)) / 2)

    def drawing(self) -> tuple[Array, Array, Array]:
        line = polyline(self.outline, self.frame.center, 0.03)
        chords = np.stack([line.starts, line.ends], axis=1) + self.frame.center
        return chords, self.outline.piece_edge[line.piece], chords[:, 0]

    def holds(self, centered: Array) -> Array:
        return self.locator.contains(centered, self.frame.rounding)

    def _outside(self) -> "Region2D":
        if len(self.loops) > 1:
            where = place(self.loops[1][0].start)
            raise GeometryError(
                f"the exterior must be one piece, but the hole at {where} is another"
            )
        return Region2D([_reversed(self.loops[0])], is_exterior=True)

    def without(self, hole: Region) -> "Region2D":
        assert isinstance(hole, Region2D)
        if len(hole.loops) > 1:
            island = place(hole.loops[1][0].start)
            raise GeometryError(
                f"a hole cannot have a hole: the one at {island} would be an island"
            )
        (rings, bulge), ((ring,), hole_bulge) = self.rings(self), hole.rings(self)
        bridge = shapely.shortest_line(ring, shapely.multilinestrings(rings))
        if bridge.length * self.frame.size <= bulge + hole_bulge + self.frame.rounding:
            where = place(self.frame.center + self.frame.size * np.array(bridge.coords[0]))
            raise GeometryError(
                f"a hole must lie strictly inside, but crosses or touches the boundary at {where}"
            )
        start = hole.loops[0][0].start
        if not self.contains(start):
            raise GeometryError(f"the hole through {place(start)} lies outside the domain")
        for loop, other in list(zip(self.loops, rings, strict=True))[
            0 if self.is_exterior else 1 :
        ]:
            if shapely.Polygon(ring).contains(shapely.Point(other.coords[0])):
                raise GeometryError(f"the hole surrounds the earlier one at {place(loop[0].start)}")
        return Region2D([*self.loops, _reversed(hole.loops[0])], is_exterior=self.is_exterior)

    @property
    def holes(self) -> int:
        return len(self.loops) if self.is_exterior else len(self.loops) - 1

    @functools.cached_property
    def locator(self) -> Locator:
        return Locator(self.outline, self.frame.center, self.is_exterior)

    @functools.cached_property
    def piece_parts(self) -> Array:
        index = {part: i for i, part in enumerate(self.labels)}
        return np.array([index[edge.part] for edge in self.outline.edges])

    def rings(self, frame: "Region2D") -> tuple[list[shapely.LinearRing], float]:
        """Fine polygons of the loops, in units of `frame`'s size, and their largest bulge."""
        line = polyline(self.outline, frame.frame.center, _CHECK_TURN)
        rings = shapely.linearrings(line.starts / frame.frame.size, indices=line.loop)
        return list(rings), float(line.bulge.max())


def enclosed_by(edges: Sequence[Edge], advice: str = "") -> Region2D:
    """The domain inside one closed loop, listed in either direction."""
    domain = Region2D([edges])
    reason = shapely.is_valid_reason(shapely.Polygon(domain.rings(domain)[0][0]))
    if found := re.search(r"\[(\S+) (\S+)\]", reason):
        where = place(domain.frame.center + domain.frame.size * np.array(found.groups(), float))
        raise GeometryError(f"the boundary crosses or touches itself at {where}{advice}")
    if abs(domain.measure) <= domain.frame.rounding * domain.frame.size:
        raise GeometryError(f"the boundary through {place(edges[0].start)} encloses no area")
    return domain if domain.measure > 0 else Region2D([_reversed(edges)])


def _reversed(loop: Sequence[Edge]) -> list[Edge]:
    return [edge.reversed() for edge in reversed(loop)]


def _diameter(points: Array) -> float:
    angles = np.linspace(0, np.pi, 32, endpoint=False)
    return diameter(points, np.column_stack([np.cos(angles), np.sin(angles)]))

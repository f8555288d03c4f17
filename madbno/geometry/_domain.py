"""Domains in the plane."""

import functools
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import shapely
from numpy.typing import ArrayLike

from madbno._arrays import EPS, Array, as_targets, norms
from madbno._errors import GeometryError, place
from madbno.geometry._edge import Edge
from madbno.geometry._gauss import gauss
from madbno.geometry._locator import Locator
from madbno.geometry._outline import Outline, cross
from madbno.geometry._polyline import polyline

# Radians along a chord of the polygon on which crossings are sought. Its chords stay within
# 1e-6 of the radius of curvature from their arcs.
_CHECK_TURN = 0.002


class Domain:
    """A connected region, with a boundary made of named parts.

    Make one with `rectangle`, `polygon`, `disk`, `polar` or `curve`, and cut holes with
    ``outer - hole``.
    """

    def __init__(
        self,
        loops: Sequence[Sequence[Edge]],
        triangles: Array | None = None,
        is_exterior: bool = False,
    ) -> None:
        self._is_exterior = is_exterior  # Every loop is a hole.
        self._triangles = triangles  # The corners (n, 3, 2) of a mesh that came with it.
        self._loops = tuple(tuple(loop) for loop in loops)
        self._outline = Outline(self._loops)
        anchor = self._outline.starts[0]
        line = polyline(self._outline, anchor, 0.05)
        self._loop_sizes = np.array(
            [_diameter(line.starts[line.loop == i]) for i in range(len(loops))]
        )
        self._size = _diameter(line.starts) if is_exterior else float(self._loop_sizes[0])
        self._extent = np.ptp(line.starts, axis=0)
        self._center = anchor + (line.starts.min(axis=0) + line.starts.max(axis=0)) / 2
        # The distance that the rounding of coordinates, and of the fitted curves, leaves open.
        self._rounding = EPS * (4 * float(np.abs(self._center).max()) + 16 * self._size)
        self._per_unit = 2.0 ** -round(math.log2(self._size))

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return 2

    @functools.cached_property
    def parts(self) -> tuple[str, ...]:
        """The names of the boundary's parts."""
        return tuple(dict.fromkeys(edge.part for edge in self._outline.edges))

    @functools.cached_property
    def measure(self) -> float:
        """The area."""
        if self._is_exterior:
            return math.inf
        outline = self._outline
        nodes, weights = gauss(outline.series.shape[1])
        half = (outline.piece_hi - outline.piece_lo)[:, None] / 2
        t = (outline.piece_lo[:, None] + half * (nodes + 1)).ravel()
        edge = np.repeat(outline.piece_edge, len(nodes))
        x = outline.points(edge, t).relative_to(self._center)
        return float((half * weights).ravel() @ cross(x, outline.velocity(edge, t)) / 2)

    def contains(self, points: ArrayLike) -> Array:
        """Whether each point is inside or, to within rounding, on the boundary."""
        flat, shape = as_targets(points, "points", self.dim)
        return self._locator.contains(flat - self._center, self._rounding).reshape(shape)

    def exterior(self) -> "Domain":
        """All that lies outside, with the same parts. For more bodies, subtract them from it.

        Solutions there radiate (Helmholtz), decay (Yukawa) or stay bounded (Laplace).
        """
        if self._is_exterior:
            raise GeometryError("the domain is an exterior already")
        if len(self._loops) > 1:
            where = place(self._loops[1][0].start)
            raise GeometryError(
                f"the exterior must be one piece, but the hole at {where} is another"
            )
        return Domain([_reversed(self._loops[0])], is_exterior=True)

    def __sub__(self, hole: "Domain") -> "Domain":
        """The domain without `hole`, which must lie strictly inside it."""
        if not isinstance(hole, Domain):
            return NotImplemented
        if hole._is_exterior:
            raise GeometryError("a hole must be bounded, and an exterior is not")
        if len(hole._loops) > 1:
            island = place(hole._loops[1][0].start)
            raise GeometryError(
                f"a hole cannot have a hole: the one at {island} would be an island"
            )
        (rings, bulge), ((ring,), hole_bulge) = self._rings(self), hole._rings(self)
        bridge = shapely.shortest_line(ring, shapely.multilinestrings(rings))
        if bridge.length * self._size <= bulge + hole_bulge + self._rounding:
            where = place(self._center + self._size * np.array(bridge.coords[0]))
            raise GeometryError(
                f"a hole must lie strictly inside, but crosses or touches the boundary at {where}"
            )
        start = hole._loops[0][0].start
        if not self.contains(start):
            raise GeometryError(f"the hole through {place(start)} lies outside the domain")
        for loop, other in list(zip(self._loops, rings, strict=True))[not self._is_exterior :]:
            if shapely.Polygon(ring).contains(shapely.Point(other.coords[0])):
                raise GeometryError(f"the hole surrounds the earlier one at {place(loop[0].start)}")
        return Domain([*self._loops, _reversed(hole._loops[0])], is_exterior=self._is_exterior)

    def __repr__(self) -> str:
        count = len(self._loops) - (not self._is_exterior)
        holes = f", holes={count}" if count else ""
        return f"Domain(dim={self.dim}, measure={self.measure:.6g}, parts={self.parts}{holes})"

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._outline, self._center, self._is_exterior)

    @functools.cached_property
    def _edge_parts(self) -> Array:
        """The index in `parts` of each edge's part."""
        index = {part: i for i, part in enumerate(self.parts)}
        return np.array([index[edge.part] for edge in self._outline.edges])

    def _into_frame(self, points: Array) -> Array:
        """Coordinates about the centre, scaled by a power of two to a size near 1."""
        return (points - self._center) * self._per_unit

    def _out_of_frame(self, points: Array) -> Array:
        return points / self._per_unit + self._center

    def _edges_of(self, parts: Iterable[str]) -> Array:
        """Which edges belong to any of these parts."""
        parts = list(parts)
        for part in parts:
            if not isinstance(part, str) or part not in self.parts:
                raise ValueError(f"there is no part {part!r}; the parts are {listed(self.parts)}")
        return np.isin(self._edge_parts, [self.parts.index(part) for part in parts])

    def _rings(self, frame: "Domain") -> tuple[list[shapely.LinearRing], float]:
        """Fine polygons of the loops, in units of `frame`'s size, and their largest bulge."""
        line = polyline(self._outline, frame._center, _CHECK_TURN)
        rings = shapely.linearrings(line.starts / frame._size, indices=line.loop)
        return list(rings), float(line.bulge.max())


def enclosed_by(edges: Sequence[Edge], advice: str = "") -> Domain:
    """The domain inside one closed loop, listed in either direction."""
    domain = Domain([edges])
    reason = shapely.is_valid_reason(shapely.Polygon(domain._rings(domain)[0][0]))
    if found := re.search(r"\[(\S+) (\S+)\]", reason):
        where = place(domain._center + domain._size * np.array(found.groups(), float))
        raise GeometryError(f"the boundary crosses or touches itself at {where}{advice}")
    if abs(domain.measure) <= domain._rounding * domain._size:
        raise GeometryError(f"the boundary through {place(edges[0].start)} encloses no area")
    return domain if domain.measure > 0 else Domain([_reversed(edges)])


def as_domain(domain: object) -> Domain:
    """Check an argument that should be a domain."""
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Domain, such as rectangle() gives, not {domain!r}")
    return domain


def listed(names: Iterable[str]) -> str:
    """Names, as messages write them."""
    return ", ".join(repr(name) for name in names)


def _reversed(loop: Sequence[Edge]) -> list[Edge]:
    return [edge.reversed() for edge in reversed(loop)]


def _diameter(points: Array) -> float:
    angles = np.linspace(0, np.pi, 32, endpoint=False)
    shadows = points @ np.array([np.cos(angles), np.sin(angles)])
    return float(norms(points[shadows.argmax(axis=0)] - points[shadows.argmin(axis=0)]).max())

"""Domains in 2D."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._edge import Edge, mapped
from madbno.geometry._2d._locator import Locator
from madbno.geometry._2d._outline import Outline
from madbno.geometry._2d._polyline import polyline
from madbno.geometry._2d._rings import IndexedRing, Ring, diameter_2d
from madbno.geometry._frame import Frame
from madbno.geometry._region import THIN, Region
from madbno.geometry._shapely import shapely


class Region2D(Region):
    """A connected region inside or outside loops of edges."""

    def __init__(
        self,
        loops: Sequence[Sequence[Edge] | Ring],
        triangles: Array | None = None,
        is_exterior: bool = False,
        frame: Frame | None = None,
        cells: Array | None = None,
    ) -> None:
        self._cells = cells  # Of each loop, if those bound the cells of another region.
        self.triangles = triangles  # The corners (n, 3, 2) of a mesh that came with it.
        self.rings = tuple(loop if isinstance(loop, Ring) else Ring(loop) for loop in loops)
        self.loops = tuple(ring.edges for ring in self.rings)
        super().__init__(
            frame or frame_of(self.rings if is_exterior else self.rings[:1]), is_exterior
        )

    @functools.cached_property
    def outline(self) -> Outline:
        """All the edges in flat arrays."""
        return Outline(self.loops, self._cells)

    @functools.cached_property
    def loop_sizes(self) -> Array:
        """About the diameter of each loop."""
        return np.array([ring.size for ring in self.rings])

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(edge.part for edge in self.outline.edges))

    @functools.cached_property
    def measure(self) -> float:
        """The area."""
        if self.is_exterior:
            return math.inf
        return float(self.outline.areas(self.frame.center) @ ~self.is_thin)

    @functools.cached_property
    def is_thin(self) -> Array:
        return np.array([ring.is_slit for ring in self.rings])[self.outline.loop]

    @functools.cached_property
    def without_slits(self) -> "Region2D":
        """The region as a source sees it, in the same frame."""
        rings = [ring for ring in self.rings if not ring.is_slit]
        if len(rings) in (0, len(self.rings)):
            return self
        return Region2D(rings, None, self.is_exterior, self.frame)

    def drawing(self) -> tuple[Array, Array, Array]:
        line = polyline(self.outline, self.frame.center, 0.03)
        chords = np.stack([line.starts, line.ends], axis=1) + self.frame.center
        return chords, self.outline.piece_edge[line.piece], chords[:, 0]

    def holds(self, centered: Array) -> Array:
        return self.locator.contains(centered, self.frame.rounding)

    def distances(self, points: Array) -> Array:
        x = points - self.frame.center
        return norms(self.locator.nearest(x) - x)

    @property
    def has_thin_body(self) -> bool:
        holes = [ring for ring in self.rings[not self.is_exterior :] if not ring.is_slit]
        return any(shapely.Polygon(r.coarse.points / r.size).area < THIN for r in holes)

    def neighbours(self) -> Array:
        return np.column_stack([self.outline.previous, np.arange(len(self.outline.edges))])

    def mapped(self, matrix: Array, shift: Array) -> "Region2D":
        rings = [Ring([e.mapped(matrix, shift) for e in r.edges], r.is_slit) for r in self.rings]
        triangles = None if self.triangles is None else mapped(self.triangles, matrix, shift)
        return Region2D(rings, triangles, self.is_exterior)

    def _outside(self) -> "Region2D":
        if len(self.loops) > 1:
            where = place(self.loops[1][0].start)
            raise GeometryError(
                f"the exterior must be one piece, but the hole at {where} is another"
            )
        return Region2D([_as_hole(self)], is_exterior=True)

    def without(self, holes: Sequence[Region]) -> "Region2D":
        rings = [*self.rings, *map(_as_hole, holes)]
        boxes = np.array([ring.box for ring in rings])
        rounding = frame_of(rings).rounding if self.is_exterior else self.frame.rounding
        margin = np.array([[-rounding], [rounding]])
        around = shapely.box(*(boxes + margin).reshape(-1, 4).T)
        later, earlier = shapely.STRtree(around).query(around[len(self.rings) :])
        later += len(self.rings)
        indexed = functools.cache(lambda i: IndexedRing(rings[i]))
        in_order = np.lexsort((earlier, later))
        pairs = [(i, j) for i, j in zip(later[in_order], earlier[in_order], strict=True) if j < i]
        for i, j in pairs:
            if (point := indexed(j).meeting(rings[i], rounding)) is not None:
                raise GeometryError(
                    "a hole must lie strictly inside, but crosses or touches the boundary at "
                    f"{place(point)}. To cut into the outline, use difference()"
                )
        outer = [] if self.is_exterior else [(i, 0) for i in range(len(self.rings), len(rings))]
        inner = [(i, j) for i, j in pairs if j or self.is_exterior]
        for tested, must_surround in ((outer, True), (inner, False)):
            for i, j in tested:
                if indexed(j).surrounds(rings[i]) != must_surround:
                    where = place(rings[i].start)
                    raise GeometryError(f"the hole through {where} lies outside the domain")
        for i, j in inner:
            if indexed(i).surrounds(rings[j]):
                raise GeometryError(
                    f"the hole surrounds the earlier one at {place(rings[j].start)}"
                )
        return Region2D(rings, is_exterior=self.is_exterior)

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


def enclosed_by(edges: Sequence[Edge], advice: str = "") -> Region2D:
    """The domain inside one closed loop, listed in either direction."""
    domain = Region2D([edges])
    if (point := domain.rings[0].crossing()) is not None:
        raise GeometryError(f"the boundary crosses or touches itself at {place(point)}{advice}")
    require_area(domain, abs(domain.measure))
    return domain if domain.measure > 0 else Region2D([domain.rings[0].reversed()])


def require_area(domain: Region2D, area: float) -> None:
    """Refuse a loop whose area is within the rounding of its coordinates."""
    if area <= domain.frame.rounding * domain.frame.size:
        where = place(domain.rings[0].start)
        raise GeometryError(f"the boundary through {where} encloses no area")


def _as_hole(hole: Region) -> Ring:
    assert isinstance(hole, Region2D)
    if len(hole.loops) > 1:
        island = place(hole.loops[1][0].start)
        raise GeometryError(f"a hole cannot have a hole: the one at {island} would be an island")
    return hole.rings[0] if hole.rings[0].is_slit else hole.rings[0].reversed()


def frame_of(rings: Sequence[Ring]) -> Frame:
    """The frame around some loops."""
    anchor = rings[0].start
    points = np.vstack([ring.start - anchor + ring.coarse.points for ring in rings])
    lo, hi = points.min(axis=0), points.max(axis=0)
    return Frame(anchor + (lo + hi) / 2, hi - lo, diameter_2d(points))

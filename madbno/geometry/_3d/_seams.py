"""Closing the seams that rounding leaves in a mesh, and nothing that its coordinates resolve.

A closed surface shows how wide its seams are, by closing. A sheet has rims, so there the width
follows from the digits of the coordinates, and from seams that are too uneven to be meant.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import EPS, Array, dots, norms
from madbno._errors import GeometryError, place
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._graph import components, edges_of, half_edges

# As fractions of the size: the seams of float64's arithmetic, and those of files with six digits.
_NARROWEST, _WIDEST = 1e-12, 1e-5

# A closed surface is welded at the first of these that closes it.
_WELDS = (_NARROWEST, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, _WIDEST)


@dataclass(frozen=True, eq=False)
class Soup:
    """Triangles on distinct `points`, each with its part. `x` are the points, scaled to size 1."""

    points: Array
    x: Array
    cells: Array
    part: Array
    size: float
    rounding: float  # Of `x`.

    @classmethod
    def of(cls, vertices: Array, triangles: Array, part: Array, least: int) -> "Soup":
        """The triangles that have an area, with equal vertices as one."""
        used = vertices[triangles].reshape(-1, 3)
        points, index = np.unique(used + 0.0, axis=0, return_inverse=True)
        if len(points) < least:
            raise GeometryError(
                f"a surface needs at least {least} distinct vertices, not {len(points)}"
            )
        size = float(norms(np.ptp(points, axis=0)))
        rounding = 1e-13 + 8 * EPS * np.abs(points).max() / size
        x = (points - points.mean(axis=0)) / size
        soup = cls(points, x, index.reshape(-1, 3), part, size, rounding)
        return soup.joined(soup.pairs_within(rounding))

    @functools.cached_property
    def open_sides(self) -> Array:
        """The half edges that no other triangle shares."""
        _, index, uses = edges_of(self.cells)
        return np.flatnonzero(uses[index] == 1)

    @property
    def heights(self) -> Array:
        """The least height of each triangle."""
        corners = self.x[self.cells]
        return 2 * norms(areas(corners)) / np.maximum(sides(corners).max(axis=1), 1e-300)

    def pairs_within(self, reach: float, fixed: Array | None = None) -> Array:
        """The pairs of close vertices on open sides, unless they are `fixed`; and null edges."""
        ends = half_edges(self.cells)
        loose = np.setdiff1d(ends[self.open_sides], [] if fixed is None else fixed)
        pairs = loose[KDTree(self.x[loose]).query_pairs(reach, output_type="ndarray")]
        is_null = norms(self.x[ends[:, 0]] - self.x[ends[:, 1]]) < min(reach, _NARROWEST)
        return np.vstack([pairs, ends[is_null]])

    def joined(self, pairs: Array) -> "Soup":
        """The soup with each pair as one vertex, less triangles that have no area or repeat one."""
        labels = components(len(self.x), *pairs.T)
        soup = replace(self, cells=np.unique(labels, return_index=True)[1][labels][self.cells])
        if not len(keep := np.flatnonzero(soup.heights > self.rounding)):
            raise GeometryError("the triangles cover no area")
        keep = keep[np.sort(np.unique(np.sort(soup.cells[keep]), axis=0, return_index=True)[1])]
        return replace(soup, cells=soup.cells[keep], part=self.part[keep])

    def welded(self, reach: float, fixed: Array | None = None) -> "Soup":
        """The soup with its seams closed up to a width, apart from those at `fixed` vertices."""
        reach += self.rounding
        pairs = self.pairs_within(reach, fixed)
        return (self.joined(pairs) if len(pairs) else self).cut(reach, fixed)

    def cut(self, reach: float, fixed: Array | None, only_cracks: bool = False) -> "Soup":
        """The soup with each triangle cut that has another's vertex on an open side.

        With `only_cracks`, a chain of such vertices must run from one end of the side to the other.
        """
        x, soup = self.x, self
        while True:
            cells, is_open = soup.cells, soup.open_sides
            ends = half_edges(cells)[is_open]
            loose = np.setdiff1d(ends, [] if fixed is None else fixed)
            a, b = x[ends.T]
            around = KDTree(x[loose]).query_ball_point((a + b) / 2, norms(b - a) / 2)
            side = np.repeat(np.arange(len(ends)), [len(near) for near in around])
            vertex = loose[np.concatenate([[], *around]).astype(int)]
            span = (b - a)[side]
            offset = x[vertex] - a[side]
            t: Array = dots(offset, span) / dots(span, span)
            is_on: Array = norms(offset - t[:, None] * span) < reach
            is_on &= np.minimum(t, 1 - t) * norms(span) > reach
            is_on &= (cells[is_open[side] // 3] != vertex[:, None]).all(axis=1)
            is_on &= np.isin(ends[side], loose).any(axis=1)
            for end in ends.T if only_cracks else ():
                links = np.sort(np.column_stack([end[side], vertex])) @ [len(x), 1]
                is_on &= np.isin(side, side[is_on & np.isin(links, np.sort(ends) @ [len(x), 1])])
            if not is_on.any():
                return soup
            order = np.flatnonzero(is_on)[np.argsort(np.abs(t[is_on] - 0.5), kind="stable")]
            cell, first = np.unique(is_open[side[order]] // 3, return_index=True)
            corner = is_open[side[order[first]]] % 3
            vertex = vertex[order[first]]
            cells, added = cells.copy(), cells[cell]
            cells[cell, corner] = vertex
            added[np.arange(len(cell)), (corner + 1) % 3] = vertex
            part = np.append(soup.part, soup.part[cell])
            soup = replace(soup, cells=np.vstack([cells, added]), part=part)


def closed_up(soup: Soup) -> tuple[Soup, float]:
    """The soup with the narrowest weld that leaves no side open, or the widest; and that weld."""
    welded, reach = soup, 0.0
    noise = _width(soup, _uneven_seams(soup))
    for weld in (weld for weld in _WELDS if weld > noise):
        if not len(welded.open_sides):
            break
        # Each starts afresh, since one that is too narrow cuts sides right beside their ends.
        welded, reach = soup.welded(weld), weld
    return welded, reach


def require_kept(given: Soup, welded: Soup, reach: float) -> None:
    """Refuse a weld that took away a piece of the surface, or all of a part."""
    if reach <= _NARROWEST:
        return
    # A triangle vanishes only if it is thin, or if another covers it.
    thin = np.flatnonzero(given.heights < 4 * reach)
    middles = given.x[given.cells[thin]].mean(axis=1)
    is_lost = BVH(welded.x, welded.cells).nearest(middles).distance > 4 * reach
    is_lost |= ~np.isin(given.part[thin], welded.part)
    if is_lost.any():
        raise GeometryError(
            "the surface is not closed, and welding its seams would remove the narrow piece at "
            f"{place(given.points[given.cells[thin[is_lost][0]]].mean(axis=0))}. Export it with "
            "more digits; or for a body of no thickness use sheet(), or read() with dim=3"
        )


def without_seams(soup: Soup) -> Soup:
    """An open mesh, with what is rounding closed. Narrow strips, and slots that are even, stay."""
    pairs = _uneven_seams(soup)
    reach = min(max(3 * _width(soup, pairs), _resolution(soup.points) / soup.size), _WIDEST)
    soup = soup.joined(pairs) if len(pairs) else soup
    if reach > _NARROWEST:
        soup = soup.welded(reach, soup.cells[soup.heights < 2 * reach])
    soup = soup.welded(_NARROWEST)
    return soup.cut(_WIDEST, soup.cells[soup.heights < 2 * _WIDEST], only_cracks=True)


def is_single(values: Array) -> bool:
    """Whether numbers were rounded to float32. Round ones, such as 1.5, are exact in any type."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return bool((single == values).all() and (single.view(np.uint32) & 15).any())


def _resolution(points: Array) -> float:
    """How far apart two copies of a point may be, if the coordinates show that they were rounded.

    Rounded decimals mostly use all of their digits, and end in any. Typed ones do neither.
    """
    values = np.unique(np.abs(points))
    if is_single(values):
        return 5e-7 * values[-1]
    values = values[values > 1e-9 * values[-1]]
    decade = 10 ** np.floor(np.log10(values))
    for digits in range(4, 12):
        steps = values / decade * 10.0 ** (digits - 1)
        if np.abs(steps - steps.round()).max() < 1e-14 * 10.0**digits:
            is_full = steps.round() % 100 != 0
            is_rounded = is_full.mean() > 0.6 and len(np.unique(steps.round() % 10)) > 4
            return 2 * decade[is_full].max() * 10.0 ** (1 - digits) if is_rounded else 0.0
    return 0.0


def _width(soup: Soup, pairs: Array) -> float:
    """The median distance within pairs of vertices, or 0."""
    return float(np.median(norms(np.subtract(*soup.x[pairs.T])))) if len(pairs) else 0.0


def _uneven_seams(soup: Soup) -> Array:
    """The pairs of distinct vertices at the ends of close open sides that form no slot.

    The sides of a slot are parallel, or they open straight across, within their surface.
    """
    x, is_open = soup.x, soup.open_sides
    ends, cell = half_edges(soup.cells)[is_open], is_open // 3
    along = units(x[ends[:, 1]] - x[ends[:, 0]])
    inwards = np.cross(units(areas(x[soup.cells[cell]])), along)
    i, j = KDTree(x[ends].mean(axis=1)).query_pairs(_WIDEST, output_type="ndarray").T
    facing = np.where(dots(along[i], along[j])[:, None] > 0, ends[j], ends[j, ::-1])
    offsets = x[facing] - x[ends[i]]
    width = norms(offsets).max(axis=1)
    heights = soup.heights[cell]
    is_seam = (width < _WIDEST) & (100 * width < np.minimum(heights[i], heights[j]))
    is_seam &= dots(inwards[i], inwards[j]) < 0.99  # Or one lies over the other.
    is_seam &= norms(np.cross(offsets[:, 0] - offsets[:, 1], along[i])) > 0.1 * width
    is_seam &= norms(np.cross(offsets, inwards[i, None])).max(axis=1) > 0.05 * width
    pairs = np.stack([ends[i], facing], axis=2)[is_seam].reshape(-1, 2)
    return pairs[pairs[:, 0] != pairs[:, 1]]

"""The places at which functions on an outline jump or have a kink, and the region cut there."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from madbno._arrays import EPS, Array
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._meshing import edge_lengths
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._rings import Ring
from madbno.geometry._2d._stretches import edge_of, edges_of, stretches
from madbno.geometry._2d._subdivision import Subdivision
from madbno.geometry._data import BoundaryData
from madbno.geometry._region import hidden, label_of

# Differences of this order are taken, first at this share of the narrowest feature.
_ORDER = 8
_STEP = 0.5

# Each zoom shortens the step so many times; and so many bring it down to rounding.
_ZOOM = 4
_ZOOMS = 23

# With the step h a difference stays at a jump, and falls as h at a kink. It is a break if, over so
# many zooms, it falls more slowly than this power of h.
_TELLING = 3
_POWER = 2.5

# It must also be so many times the differences beside it.
_ABOVE_NOISE = 30.0

# In t: the distance of samples from a corner, and the shortest edge that a cut may leave.
_INSET = 1e-9
_SHORTEST = 1e-7

# The most breaks. More are taken for noise.
MOST_BREAKS = 1000


class Breaks(NamedTuple):
    """Places within edges; and the edges at whose starts the functions jump."""

    edge: Array
    t: Array
    corners: Array


class Cut(NamedTuple):
    """A region, each of whose edges runs along an `edge` of another from `lo` to `hi`."""

    region: Region2D
    edge: Array
    lo: Array
    hi: Array

    @classmethod
    def whole(cls, domain: Region2D) -> "Cut":
        """The region itself."""
        count = len(domain.outline.edges)
        return cls(domain, np.arange(count), np.zeros(count), np.ones(count))

    def then(self, further: "Cut") -> "Cut":
        """The composition with a further cut, which is one of the cut region."""
        lo, width = self.lo[further.edge], (self.hi - self.lo)[further.edge]
        ends = (lo + t * width for t in (further.lo, further.hi))
        return Cut(further.region, self.edge[further.edge], *ends)


def breaks_of(domain: Region2D, data: BoundaryData, sizes: Array, least: float) -> Breaks | None:
    """Those of the data's functions that are above `least` × their `sizes`, (b, edges).

    It is None if they are too many.
    """
    outline = domain.outline
    is_loop = outline.is_smooth_loop()

    def sampled(edge: Array, t: Array) -> Array:
        edge = np.broadcast_to(edge, t.shape).ravel()
        values = np.zeros((len(data.values), t.size), data.values.dtype)
        data.overwrite(values, outline.points(edge, t.ravel() % 1).rounded(), edge)
        return (values / sizes[:, edge]).reshape(len(values), *t.shape)

    def differences(edge: Array, t: Array) -> Array:
        return np.abs(np.diff(sampled(edge, t), _ORDER)).max(axis=0)

    has_function = np.any([pieces for _, pieces, _ in data.functions], axis=0)
    counts = np.ceil(edge_lengths(domain) / (_STEP * domain.frame.narrowest)).astype(int)
    counts = (counts + 2 * _ORDER) * has_function
    edge = np.repeat(np.arange(len(counts)), counts)
    t = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]) / (counts[edge] - 1)
    margin = np.where(is_loop[edge], -_ORDER / counts[edge], _INSET)
    t = margin + t * (1 - 2 * margin)
    first = differences(edge, t) * (edge[_ORDER:] == edge[:-_ORDER])
    rounding = 2**_ORDER * 30 * max(EPS, domain.frame.rounding / domain.frame.size)
    is_peak = (first == maximum_filter1d(first, _ORDER + 1)) & (first > max(least, rounding))
    index = np.flatnonzero(is_peak)
    edge, lo, hi, first = edge[index], t[index], t[index + _ORDER], first[index]
    for zoom in range(1, _ZOOMS + 1):
        if not len(edge):
            break
        t = np.linspace(lo, hi, _ORDER * _ZOOM + 1, axis=1)
        found = differences(edge[:, None], t)
        every, start = np.arange(len(edge)), found.argmax(axis=1)
        lo, hi = t[every, start], t[every, start + _ORDER]
        if zoom == _TELLING:
            noise = np.maximum(rounding, _ABOVE_NOISE * np.median(found, axis=1))
            is_kept = found.max(axis=1) > np.maximum(first / _ZOOM ** (_POWER * zoom), noise)
            edge, lo, hi = edge[is_kept], lo[is_kept], hi[is_kept]
            if len(edge) > MOST_BREAKS:
                return None

    t = (lo + hi) / 2 % 1
    is_inner = (t > _SHORTEST) & (t < 1 - _SHORTEST)
    loops = np.unique(edge[~is_inner & is_loop[edge]])
    edge, t = np.append(edge[is_inner], loops), np.append(t[is_inner], np.full(len(loops), 0.5))
    order = np.lexsort((t, edge))
    order = order[np.diff(2 * edge[order] + t[order], prepend=-1) > _SHORTEST]

    is_one_part = domain.piece_parts == domain.piece_parts[outline.previous]
    after = np.flatnonzero(has_function & is_one_part & ~is_loop)
    near = np.tile([_INSET, 2 * _INSET], (len(after), 1))
    sides = sampled(after[:, None], near) - sampled(outline.previous[after, None], 1 - near)
    jumps = np.abs(sides @ [2.0, -1.0]).max(axis=0, initial=0.0) > max(least, rounding)
    return Breaks(edge[order], t[order], after[jumps])


def cut_at(domain: Region2D, breaks: Breaks, may_jump: bool = True) -> Cut:
    """The region with edges that end at the breaks. If data `may_jump`, each is a hidden part."""
    outline = domain.outline
    cut = stretches(outline, breaks.edge, breaks.t, outline.points(breaks.edge, breaks.t).rounded())
    changed = {*breaks.edge.tolist(), *breaks.corners.tolist()}
    edges = [(own.edge, edge_of(outline.edges[own.edge], own)) for own in cut if not may_jump]
    if may_jump:
        cut = [
            own._replace(part=label_of([own.part, hidden(f"{len(cut)}.{i}", "")]))
            if own.edge in changed
            else own
            for i, own in enumerate(cut)
        ]
        edges = list(edges_of(outline, cut))
    loops: list[list[Edge]] = [[] for _ in domain.loops]
    for index, edge in edges:
        loops[outline.loop[index]].append(edge)
    rings = [Ring(loop, ring.is_slit) for loop, ring in zip(loops, domain.rings, strict=True)]
    region = Region2D(rings, domain.triangles, domain.is_exterior, domain.frame)
    return Cut(region, *(np.array([own[i] for own in cut]) for i in range(3)))


def cut_cells(cells: Subdivision, cut: Cut) -> tuple[Subdivision, Cut]:
    """The cells, and the cut of them all, after a cut of their whole that spares its slits."""
    first = np.searchsorted(cut.edge, np.arange(cut.edge.max() + 2))
    counts = np.append(np.diff(first), 1)[cells.origin]
    edge, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    before = cells.origin[edge]
    origin = np.where(before < 0, -1, first[before] + np.arange(len(edge)) - starts[edge])
    outline, loops = cells.joined.outline, [list[Edge]() for _ in cells.joined.loops]
    for old, own in zip(edge, origin, strict=True):
        loops[outline.loop[old]].append(
            outline.edges[old] if own < 0 else cut.region.outline.edges[own]
        )
    left = iter(loops)
    found = Subdivision.from_loops(
        cut.region,
        [[next(left) for _ in cell.loops] for cell in cells.cells],
        origin,
        cells.across[edge],
        cells.material,
        np.append(starts, -1)[cells.twin[edge]],
    )
    return found, Cut(
        found.joined, edge, np.append(cut.lo, 0.0)[origin], np.append(cut.hi, 1.0)[origin]
    )

"""New parts on an outline, whose edges are cut where a predicate changes."""

import numpy as np

from madbno._arrays import Array
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._panels import Panels
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._rings import Ring
from madbno.geometry._2d._stretches import edges_of, stretches
from madbno.geometry._picking import Picker, changes, noisy

# In units of the narrowest feature: the step between samples, and their distance from a corner. So
# a test such as isclose(x, 1) takes one side, and no sliver of its neighbours.
_STEP = 0.25
_INSET = 0.1

# In those units, the shortest stretch.
_SPECK = 1e-3

# So many lone samples with a label of their own are taken for rounding.
_NOISY = 20


def with_parts(domain: Region2D, picker: Picker) -> Region2D:
    """The same region, with what is picked in new parts."""
    outline = domain.outline
    narrowest = domain.frame.narrowest
    lengths = Panels(outline, outline.piece_edge, outline.piece_lo, outline.piece_hi).lengths()
    counts = np.maximum(np.ceil(lengths / (_STEP * narrowest)), 4).astype(int) + 1
    piece = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]) / (counts - 1)[piece]
    edge = outline.piece_edge[piece]
    t = outline.piece_lo[piece] * (1 - share) + outline.piece_hi[piece] * share
    inset = np.minimum(_INSET * narrowest / np.bincount(outline.piece_edge, lengths), 0.05)
    inset = np.where(outline.is_smooth_loop(), 1e-9, inset)[edge]
    t = np.clip(t, inset, 1 - inset)

    def label(edge: Array, t: Array) -> Array:
        return picker(outline.points(edge, t).rounded())

    labels = label(edge, t)
    before = np.flatnonzero((np.diff(labels) != 0) & (np.diff(edge) == 0))
    if len(lone := before[1:][np.diff(before) == 1]) > _NOISY:
        raise noisy(outline.points(edge[lone], t[lone]).rounded()[0])
    edge, lo, hi, left = edge[before], t[before], t[before + 1], labels[before + 1]
    cut_edge, cut_t = [edge[:0]], [lo[:0]]
    for _ in range(len(picker.names) + 1):  # Several parts may end between two samples.
        found = changes(lambda t: label(edge, t), lo, hi)  # noqa: B023
        cut_edge.append(edge)
        cut_t.append(found)
        lo = np.minimum(found + 1e-9, hi)
        goes_on = label(edge, lo) != left
        edge, lo, hi, left = edge[goes_on], lo[goes_on], hi[goes_on], left[goes_on]
    edge, t = np.concatenate(cut_edge), np.concatenate(cut_t)

    cut = stretches(outline, edge, t, outline.points(edge, t).rounded())
    edge, lo, hi = (np.array([stretch[i] for stretch in cut]) for i in range(3))
    labels = label(edge, lo + 0.47 * (hi - lo))
    # A point that is picked alone, as by x ≥ 1 on the unit circle, makes no part.
    is_speck = (hi - lo) * np.bincount(outline.piece_edge, lengths)[edge] < _SPECK * narrowest
    for i in np.flatnonzero(is_speck & (hi - lo < 0.05)):
        labels[i] = labels[i - 1 if lo[i] else i + 1]
    picker.require_all(labels)
    named = [
        s._replace(part=picker.names[i]) if i >= 0 else s for s, i in zip(cut, labels, strict=True)
    ]
    loops: list[list[Edge]] = [[] for _ in domain.loops]
    for index, new in edges_of(outline, named):
        loops[outline.loop[index]].append(new)
    rings = [
        Ring.along(_first_face(loop, ring)) if ring.is_slit else Ring(loop)
        for loop, ring in zip(loops, domain.rings, strict=True)
    ]
    return Region2D(rings, domain.triangles, domain.is_exterior, domain.frame)


def _first_face(loop: list[Edge], slit: Ring) -> list[Edge]:
    tip = slit.edges[len(slit.edges) // 2].start
    return loop[: next(i for i, edge in enumerate(loop) if (edge.start == tip).all())]

"""Whether surfaces meet, of which some may be curved."""

import itertools
from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array, norms, spiral
from madbno._errors import GeometryError, place
from madbno.geometry._3d._bulges import lattice
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._repair import self_contact
from madbno.geometry._3d._vectors import sides
from madbno.geometry._frame import Frame
from madbno.geometry._graph import edges_of, joined_by_sides

# The rows of the lattice on each triangle from which the search starts, and the most starts.
_ROWS = 4
_STARTS = 60

# Surfaces that come this close in the frame, beyond their own errors, touch.
_TOUCHING = 1e-9

_STEPS = np.vstack([np.zeros(3), spiral(14)])


def require_disjoint(groups: Sequence[Facets], fault: str) -> None:
    """Refuse groups of triangles of which two meet."""
    if (point := contact(groups)) is not None:
        raise GeometryError(f"{fault} at {place(point)}")


def require_no_pinch(facets: Facets, what: str) -> None:
    """Refuse surfaces that touch, yet share no side. A sphere that rests on a plane does that."""
    group = joined_by_sides(edges_of(facets.triangles)[1])
    if (point := contact([facets.only(group == own) for own in np.unique(group)])) is not None:
        raise GeometryError(
            f"{what} has surfaces that only just touch, at {place(point)}. Part them, or let them "
            "overlap"
        )


def contact(groups: Sequence[Facets]) -> Array | None:
    """A point at which two of the groups cross or touch, if there is one."""
    groups = [group for group in groups if len(group)]
    flat = [group for group in groups if not group.bulges]
    if len(flat) > 1 and (point := self_contact(Facets.join(flat))) is not None:
        return point
    if len(flat) == len(groups):
        return None
    boxes = np.array([(x.min(axis=0), x.max(axis=0)) for x in (own.samples for own in groups)])
    lo, hi = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    frame = Frame((lo + hi) / 2, hi - lo, float(norms(hi - lo)))
    margins = 0.02 * norms(boxes[:, 1] - boxes[:, 0])[:, None]
    is_beyond = (boxes[:, None, 0] - margins[:, None] > boxes[:, 1] + margins).any(axis=2)
    surfaces = [_Surface(group.in_frame(frame)) for group in groups]
    for i, j in itertools.permutations(range(len(groups)), 2):
        if (groups[i].bulges or groups[j].bulges) and not (is_beyond[i, j] or is_beyond[j, i]):
            point = surfaces[i].meeting(surfaces[j], frame.rounding * frame.scale)
            if point is not None:
                return frame.to_world(point)
    return None


class _Surface:
    """Triangles in the frame, with a lattice of points on each."""

    def __init__(self, facets: Facets) -> None:
        self.facets = facets
        local, cells = lattice(_ROWS if facets.bulges else 1)
        self.x = facets.shape.points(local).reshape(-1, 3)
        self.cells = (cells + len(local) * np.arange(len(facets))[:, None, None]).reshape(-1, 3)
        self.spacing = np.zeros(len(self.x))
        self.spacing[self.cells] = sides(self.x[self.cells]).max(axis=1)[:, None]

    def meeting(self, other: "_Surface", rounding: float) -> Array | None:
        """The search halves its step around the points that are closest to the other surface."""
        start, end = self.x[edges_of(self.cells)[0].T]
        share = BVH(other.x, other.cells).crossings(start, end).first
        is_crossed = share < 1
        crossed = start[is_crossed] + share[is_crossed, None] * (end - start)[is_crossed]
        x = np.vstack([self.x, other.x, crossed])
        step = np.concatenate([self.spacing, other.spacing, norms(end - start)[is_crossed]])
        errors = sum(own.facets.bulges.errors.max(initial=0.0) for own in (self, other))
        allowed = _TOUCHING + 2 * errors + rounding
        x = x[:, None]
        while len(x):
            on = self.facets.bvh.nearest(x.reshape(-1, 3)).points
            apart = other.facets.bvh.nearest(on).distance.reshape(x.shape[:2])
            if apart.min() < allowed:
                return on[apart.argmin()]
            best = on.reshape(x.shape)[np.arange(len(x)), apart.argmin(axis=1)]
            ratios = apart.min(axis=1) / step
            kept = np.unique(np.round(best / step[:, None], 1), axis=0, return_index=True)[1]
            kept = kept[np.argsort(ratios[kept])[: min(_STARTS, (ratios[kept] < 1.5).sum())]]
            step = 0.6 * step[kept]
            x = best[kept, None] + step[:, None, None] * _STEPS
        return None

"""A domain in 2D as the profile of a solid: gentle arcs, and triangles within them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._region import Region2D
from madbno.geometry._3d._bulges import Bulges, Triangles
from madbno.geometry._3d._curving import ALONG, DEGREE, Sides, curves_through, distortions, fitted
from madbno.geometry._3d._draping import FINE, LEAST_SHARE
from madbno.geometry._3d._remesh import spaced
from madbno.geometry._3d._swept import Curve
from madbno.geometry._3d._vectors import units
from madbno.geometry._delaunay import constrained
from madbno.geometry._graph import edges_of
from madbno.geometry._limits import MOST_VERTICES, require_at_most

# The most that an arc may turn.
_TURN = np.pi / 4 + 1e-6

_MOST_ROUNDS = 20

# An arc may bulge by this share of its distance from any other vertex.
_ROOM = 0.35


class Arcs(NamedTuple):
    """Stretches of edges, in order along the loops, between the parameters `lo` and `hi`."""

    region: Region2D
    edge: Array
    lo: Array
    hi: Array

    def at(self, arc: Array, shares: Array) -> Array:
        """Points (k, m, 2) of some arcs."""
        t = self.lo[arc, None] + shares * (self.hi - self.lo)[arc, None]
        points = self.region.outline.points(
            self.edge[arc].repeat(t.shape[1]), t.ravel().clip(0, 1) + 0.0
        )
        return points.rounded().reshape(*t.shape, 2)

    @property
    def starts(self) -> Array:
        """The first point of each."""
        return self.at(np.arange(len(self.edge)), np.zeros(1))[:, 0]

    @property
    def following(self) -> Array:
        """The next arc along each loop."""
        loop = self.region.outline.loop[self.edge]
        after = np.arange(len(loop)) + 1
        return np.where(np.append(loop[1:], -1) == loop, after, np.searchsorted(loop, loop))

    def cut(self, pieces: Array) -> "Arcs":
        """Each in so many."""
        arc = np.repeat(np.arange(len(pieces)), pieces)
        require_at_most(len(arc), MOST_VERTICES, "arcs in its profile")
        step = np.arange(len(arc)) - (np.cumsum(pieces) - pieces)[arc]
        lo, hi = (
            self.lo[arc] + (self.hi - self.lo)[arc] * (k / pieces[arc]) for k in (step, step + 1)
        )
        return Arcs(self.region, self.edge[arc], lo, hi)

    def curves(self) -> Sides:
        """Their fits, from each start to the next, in the plane z = 0."""
        x = np.pad(self.starts, ((0, 0), (0, 1)))
        points = np.pad(self.at(np.arange(len(x)), ALONG), ((0, 0), (0, 0), (0, 1)))
        return curves_through(np.stack([x, x[self.following]], axis=1), points, ALONG)


def arcs_of(region: Region2D, size: float) -> Arcs:
    """Arcs that turn little, and that polynomials fit well for a solid of this size."""
    count = len(region.outline.edges)
    arcs = Arcs(region, np.arange(count), np.zeros(count), np.ones(count))
    for _ in range(_MOST_ROUNDS):
        steps = units(np.diff(arcs.at(np.arange(len(arcs.edge)), np.linspace(0, 1, 33)), axis=1))
        turns = 2 * np.arcsin(norms(np.diff(steps, axis=1)).clip(max=2) / 2).sum(axis=1) * 32 / 31
        pieces = np.ceil(turns / _TURN).astype(int).clip(1)
        pieces[(pieces == 1) & (arcs.curves().errors > FINE * size + region.frame.rounding)] = 2
        if (pieces == 1).all():
            break
        arcs = arcs.cut(pieces)
    return arcs


def loops_of(region: Region2D) -> list[list[Curve]]:
    """The outline, as OpenCASCADE will take it."""
    return [
        [
            Curve(np.array([e.start, e.end]), e.series + np.eye(e.series.shape[1], 1) * e.start)
            for e in loop
        ]
        for loop in region.loops
    ]


def filled(arcs: Arcs) -> tuple[Arcs, Array, Array, Bulges]:
    """Arcs, and triangles in the plane z = 0 whose first vertices start those: none of them folds.

    A triangle that would is mended by a vertex within it, or by cutting its arcs.
    """
    frame, inner = arcs.region.frame, np.zeros((0, 2))
    for _ in range(2 * _MOST_ROUNDS):
        starts, following, curves = arcs.starts, arcs.following, arcs.curves()
        every, chords = np.arange(len(starts)), starts[following] - starts
        middles = arcs.at(every, np.full(1, 0.5))[:, 0]
        sags = norms(middles - starts - chords / 2)
        apart, nearest = KDTree(starts).query(middles, [1, 2, 3])
        apart[(nearest == every[:, None]) | (nearest == following[:, None])] = np.inf
        if (is_crowded := sags > _ROOM * apart.min(axis=1) + frame.rounding).any():
            arcs = arcs.cut(1 + is_crowded)
            continue
        flat = np.vstack([starts, inner])
        triangles = constrained(
            (flat - frame.center) / frame.size, np.column_stack([every, following])
        )
        x, (ends, edge, _) = np.pad(flat, ((0, 0), (0, 1))), edges_of(triangles)
        key = [len(x), 1]
        of_arcs = np.searchsorted(ends @ key, np.sort(np.column_stack([every, following])) @ key)
        signs = np.where(every < following, 1, -1)[:, None] ** np.arange(DEGREE - 1)
        sides = Sides(np.zeros((len(ends), DEGREE - 1, 3)), np.zeros(len(ends)))
        sides.coefficients[of_arcs], sides.errors[of_arcs] = (
            curves.coefficients * signs[..., None],
            curves.errors,
        )
        bulges = fitted(x, triangles, sides, None, 30 * frame.rounding)
        bad = np.flatnonzero(distortions(Triangles(x[triangles], bulges))[1] < LEAST_SHARE)
        if not len(bad):
            return arcs, x, triangles, bulges
        own = np.flatnonzero(
            np.isin(of_arcs, edge.reshape(-1, 3)[bad]) & (sags > 30 * frame.rounding)
        )
        lengths = norms(chords[own])
        new = middles[own] + chords[own] @ [[0, 1], [-1, 0]] * 0.9
        is_free = arcs.region.contains(new) & (arcs.region.distances(new) > 0.55 * lengths)
        is_free &= KDTree(flat).query(new)[0] > 0.4 * lengths
        if is_free.any():
            inner = np.vstack([inner, new[is_free][spaced(new[is_free], 0.7 * lengths[is_free])]])
        else:
            arcs = arcs.cut(1 + np.isin(every, own))
    raise GeometryError(
        f"the profile is too thin, or has a cusp, near {place(middles[sags.argmax()])}"
    )

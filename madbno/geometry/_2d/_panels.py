"""Panels: the intervals into which the edges are cut."""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._2d._outline import Outline
from madbno.polynomials._gauss import gauss
from madbno.summation._points import Points


@dataclass(frozen=True, eq=False)
class Panels:
    """Intervals [lo, hi] of t, in order along the loops.

    On the second half of an edge t is negative, measured from the end (see `Outline`).
    """

    outline: Outline
    edge: Array
    lo: Array
    hi: Array

    def __len__(self) -> int:
        return len(self.edge)

    @property
    def touches(self) -> Array:
        """The edge at whose start each panel begins or ends, or −1."""
        at_end = np.where(self.hi == 0, self.outline.next[self.edge], -1)
        return np.where(self.lo == 0, self.edge, at_end)

    def parameter(self, panel: Array, fraction: Array) -> Array:
        """t, a fraction of the way along each panel."""
        lo, hi = self.lo[panel], self.hi[panel]
        return np.copysign(lo * (1 - fraction) + hi * fraction, lo + hi)

    def at(self, fractions: Array) -> tuple[Points, Array]:
        """The points at k fractions of every panel, flat; and dx/dfraction, (panels, k, 2)."""
        t = self.parameter(np.arange(len(self))[:, None], fractions)
        edge = np.broadcast_to(self.edge[:, None], t.shape)
        velocity = self.outline.velocity(edge, t) * (self.hi - self.lo)[:, None, None]
        return self.outline.points(edge.ravel(), t.ravel()), velocity

    def rule(self, order: int) -> tuple[Points, Array, Array]:
        """Gauss nodes, flat; and at them the velocities and the weights, by panel."""
        nodes, weights = gauss(order)
        points, velocity = self.at((nodes + 1) / 2)
        return points, velocity, norms(velocity) * weights / 2

    def lengths(self) -> Array:
        """The arc lengths."""
        return self.rule(4)[2].sum(axis=1)

    def holding(self, finer: "Panels") -> Array:
        """The panel in which each of some finer ones lies."""
        # Complex numbers sort by their real part first. An edge's second half has a negative t.
        starts = 2 * self.edge + (self.lo < 0) + 1j * self.lo
        middles = 2 * finer.edge + (finer.lo < 0) + 0.5j * (finer.lo + finer.hi)
        return np.searchsorted(starts, middles, "right") - 1

    def neighbours(self) -> tuple[Array, Array]:
        """The panel before each one on its loop, and the panel after."""
        before = np.arange(len(self)) - 1
        first = self.lo == 0
        before[first] = np.flatnonzero(self.hi == 0)[self.outline.previous[self.edge[first]]]
        return before, np.argsort(before)

    def split(self, which: Array, fraction: Array | float = 0.5) -> tuple["Panels", Array]:
        """Cut the chosen panels in two; also return the parent of each new panel.

        A cut moves to a knot of the edge if one is close, so that panels become smooth.
        """
        cut = self.parameter(np.arange(len(self)), np.asarray(fraction))
        for e in np.unique(self.edge[which]):
            if len(knots := self.outline.edges[e].knots):
                i = np.flatnonzero(which & (self.edge == e))
                moved = nearest_knots(knots, cut[i] % 1) - (cut[i] < 0)
                room = np.minimum(cut - self.lo, self.hi - cut)[i]
                cut[i] = np.where(np.abs(moved - cut[i]) < 0.6 * room, moved, cut[i])
        parent = np.repeat(np.arange(len(self)), 1 + which)
        second = np.diff(parent, prepend=-1) == 0
        lo = np.where(second, cut[parent], self.lo[parent])
        hi = np.where(which[parent] & ~second, cut[parent], self.hi[parent])
        return Panels(self.outline, self.edge[parent], lo, hi), parent


def equal_panels(outline: Outline, counts: Array) -> Panels:
    """Edges cut evenly in t, into at least two panels each."""
    edges = []
    lows = []
    highs = []
    for e, count in enumerate(np.maximum(counts, 2)):
        t = np.linspace(0, 1, count + 1)
        if len(knots := outline.edges[e].knots):
            moved = nearest_knots(knots, t[1:-1])
            t[1:-1] = np.where(np.abs(moved - t[1:-1]) < 0.3 / count, moved, t[1:-1])
        from_end = np.arange(count) >= count / 2
        edges.append(np.full(count, e))
        lows.append(t[:-1] - from_end)
        highs.append(t[1:] - from_end)
    return Panels(outline, np.concatenate(edges), np.concatenate(lows), np.concatenate(highs))


def nearest_knots(knots: Array, t: Array) -> Array:
    """The knot nearest to each t."""
    knots = np.sort(knots)
    return knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, t)]

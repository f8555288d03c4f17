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
        edge, t = self._places(fractions)
        return self.outline.points(edge.ravel(), t.ravel()), self._velocity(edge, t)

    def _places(self, fractions: Array) -> tuple[Array, Array]:
        t = self.parameter(np.arange(len(self))[:, None], fractions)
        return np.broadcast_to(self.edge[:, None], t.shape), t

    def _velocity(self, edge: Array, t: Array) -> Array:
        return self.outline.velocity(edge, t) * (self.hi - self.lo)[:, None, None]

    def rule(self, order: int) -> tuple[Points, Array, Array]:
        """Gauss nodes, flat; and at them the velocities and the weights, by panel."""
        nodes, weights = gauss(order)
        points, velocity = self.at((nodes + 1) / 2)
        return points, velocity, norms(velocity) * weights / 2

    def lengths(self) -> Array:
        """The arc lengths."""
        nodes, weights = gauss(4)
        return (norms(self._velocity(*self._places((nodes + 1) / 2))) * weights / 2).sum(axis=1)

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
        room = np.minimum(cut - self.lo, self.hi - cut)
        chosen = np.flatnonzero(which & np.isin(self.edge, self.outline.knotted))
        for i in np.split(chosen, 1 + np.flatnonzero(np.diff(self.edge[chosen]))):
            if len(i):
                knots = self.outline.edges[self.edge[i[0]]].knots
                moved = nearest_knots(knots, cut[i] % 1) - np.where(cut[i] < 0, 1.0, 0.0)
                cut[i] = np.where(np.abs(moved - cut[i]) < 0.6 * room[i], moved, cut[i])
        parent = np.repeat(np.arange(len(self)), 1 + which)
        second = np.diff(parent, prepend=-1) == 0
        lo = np.where(second, cut[parent], self.lo[parent])
        hi = np.where(which[parent] & ~second, cut[parent], self.hi[parent])
        return Panels(self.outline, self.edge[parent], lo, hi), parent


def equal_panels(outline: Outline, counts: Array) -> Panels:
    """Edges cut evenly in t, into at least two panels each."""
    counts = np.maximum(counts, 2)
    edge = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    index = np.arange(len(edge)) - starts[edge]
    lo = index * (1 / counts[edge])
    for e in outline.knotted:
        t = lo[starts[e] + 1 : starts[e] + counts[e]]
        moved = nearest_knots(outline.edges[e].knots, t)
        t[:] = np.where(np.abs(moved - t) < 0.3 / counts[e], moved, t)
    hi = np.where(index == counts[edge] - 1, 1.0, np.roll(lo, -1))
    whole = np.where(index >= counts[edge] / 2, 1.0, 0.0)  # The second half counts from the end.
    return Panels(outline, edge, lo - whole, hi - whole)


def nearest_knots(knots: Array, t: Array) -> Array:
    """The knot nearest to each t."""
    knots = np.sort(knots)
    return knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, t)]

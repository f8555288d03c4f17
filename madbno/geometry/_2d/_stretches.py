"""Stretches of an outline between cuts, and the edges that they make."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array
from madbno.geometry._2d._edge import Edge, chebyshev_rule, curved_edge, segment
from madbno.geometry._2d._outline import Outline

# A share of a piece that is left to its neighbour.
_SLIVER = 1e-9


class Stretch(NamedTuple):
    """An edge of an outline from t = `lo` to `hi`, between the points `start` and `end`."""

    edge: int
    lo: float
    hi: float
    start: Array
    end: Array
    part: str


def stretches(outline: Outline, edge: Array, t: Array, points: Array) -> list[Stretch]:
    """All the edges, in order, cut at some places that lie at these points."""
    order = np.lexsort((t, edge))
    first = np.searchsorted(edge[order], np.arange(len(outline.edges) + 1))
    found = []
    for i, whole in enumerate(outline.edges):
        own = order[first[i] : first[i + 1]]
        ends = zip([0.0, *t[own], 1.0], [whole.start, *points[own], whole.end], strict=True)
        pairs = itertools.pairwise(ends)
        found += [Stretch(i, lo, hi, a, b, whole.part) for (lo, a), (hi, b) in pairs]
    return found


def edges_of(outline: Outline, kept: Sequence[Stretch]) -> Iterator[tuple[int, Edge]]:
    """Edges, each with the one that it came from. Stretches of one part that meet are joined.

    So are the two around the start of a smooth closed curve, which is no corner.
    """
    is_closed = outline.is_smooth_loop()
    for index, own in itertools.groupby(kept, lambda stretch: stretch.edge):
        runs: list[Stretch] = []
        for stretch in own:
            if runs and runs[-1].hi == stretch.lo and runs[-1].part == stretch.part:
                stretch = stretch._replace(lo=runs[-1].lo, start=runs.pop().start)
            runs.append(stretch)
        first, last = runs[0], runs[-1]
        wraps = len(runs) > 1 and (first.lo, last.hi, first.part) == (0, 1, last.part)
        if wraps and is_closed[index]:
            runs = [*runs[1:-1], last._replace(hi=1 + first.hi, end=first.end)]
        yield from ((index, edge_of(outline.edges[index], run)) for run in runs)


def edge_of(whole: Edge, run: Stretch) -> Edge:
    """`run.hi` may go round past 1. Pieces come from the velocity, so short ones keep digits."""
    if whole.is_straight:
        return segment(run.part, run.start, run.end)
    if (
        (run.lo, run.hi) == (0, 1)
        and (run.start == whole.start).all()
        and (run.end == whole.end).all()
    ):
        return replace(whole, part=run.part)
    twice = np.append(whole.breaks, 1 + whole.breaks[1:])
    margin = _SLIVER * np.diff(whole.breaks).min()
    breaks = np.concatenate(
        [[run.lo], twice[(twice > run.lo + margin) & (twice < run.hi - margin)], [run.hi]]
    )
    piece = np.searchsorted(twice, (breaks[:-1] + breaks[1:]) / 2) - 1
    terms = whole.series.shape[1]
    points, to_series = chebyshev_rule(max(terms - 1, 2))
    series = []
    for i, lo, hi in zip(piece, breaks[:-1], breaks[1:], strict=True):
        width = twice[i + 1] - twice[i]
        u = 2 * (lo - twice[i] + (hi - lo) * points) / width - 1
        velocity = chebyshev.chebval(u, chebyshev.chebder(whole.series[i % len(whole.series)]))
        series.append(chebyshev.chebint(to_series @ velocity.T * ((hi - lo) / width))[:terms])
    knots = np.concatenate([whole.knots, [1.0], 1 + whole.knots])
    knots = knots[(knots > run.lo) & (knots < run.hi)]
    return curved_edge(run.part, run.start, run.end, breaks, np.array(series), knots)

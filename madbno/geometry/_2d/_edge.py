"""An edge: a smooth piece of a boundary, from one corner to the next."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, frozen


@dataclass(frozen=True, eq=False)
class Edge:
    """x(t) = start + c(t) for t in [0, 1], with c a Chebyshev series on each piece.

    It holds arrays and no callables, so whatever is built from it can be pickled.
    """

    part: str
    start: Array
    end: Array
    breaks: Array  # (pieces + 1,), from 0 to 1
    series: Array  # (pieces, terms, 2)
    knots: Array  # The breaks at which some derivative jumps.

    @property
    def is_straight(self) -> bool:
        """Whether it is a `segment`."""
        return self.series.shape[:2] == (1, 2)

    def mapped(self, matrix: Array, shift: Array) -> "Edge":
        """Its image under x → matrix x + shift."""
        start, end = (mapped(x, matrix, shift) for x in (self.start, self.end))
        if self.is_straight:
            return segment(self.part, start, end)
        series = self.series @ matrix.T
        return curved_edge(self.part, start, end, self.breaks, series, self.knots)

    def reversed(self) -> "Edge":
        """The same curve, run through from its end."""
        series = self.series[::-1] * (-1.0) ** np.arange(self.series.shape[1])[:, None]
        series[:, 0] -= self.end - self.start
        return Edge(self.part, self.end, self.start, 1 - self.breaks[::-1], series, 1 - self.knots)


def mapped(x: Array, matrix: Array, shift: Array) -> Array:
    """Points (..., 2) under that map. Equal ones stay equal, as in a product they may not."""
    return x[..., :1] * matrix[:, 0] + x[..., 1:] * matrix[:, 1] + shift


def segment(part: str, start: Array, end: Array) -> Edge:
    """A straight edge."""
    half = (end - start) / 2
    return Edge(part, start, end, np.array([0.0, 1.0]), np.array([[half, half]]), np.empty(0))


def curved_edge(
    part: str, start: Array, end: Array, breaks: Array, series: Array, knots: Array
) -> Edge:
    """An edge from pieces that join each other, `start` and `end` only to within rounding.

    The series may have any origin, and the breaks any range. Pieces are shifted to join
    exactly, and the gap that remains at the end is spread along the edge.
    """
    t = (breaks - breaks[0]) / (breaks[-1] - breaks[0])
    series = series.copy()
    steps = 2 * series[:, 1::2].sum(axis=1)
    missing = np.diff(t)[:, None] * (end - start - steps.sum(axis=0))
    series[:, 1] += missing / 2
    steps += missing
    series[:, 0] = np.cumsum(steps, axis=0) - series[:, 1:].sum(axis=1)
    return Edge(part, start, end, t, series, t[np.isin(breaks, knots)])


@functools.cache
def chebyshev_rule(terms: int, closed: bool = True) -> tuple[Array, Array]:
    """Chebyshev points in [0, 1], with ends if `closed`, and the map from values to a series."""
    x = chebyshev.chebpts2(terms) if closed else chebyshev.chebpts1(terms)
    return frozen((x + 1) / 2), frozen(np.linalg.inv(chebyshev.chebvander(x, terms - 1)))

"""Slopes beside the corners of a domain in 2D.

Beside a corner the basis is nearly singular, and its slopes are noise. Where those of the solution
are bounded, they are read along the bisector at several scales and extrapolated. The scale that
agrees best with its neighbours is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madbno import _safety
from madbno._arrays import Array, norms
from madbno.problem._2d import Problem2D
from madbno.problem._problem import Problem
from madbno.summation._points import Points

# The samples of one scale, in its units; and the weights that take them to 0.
_SAMPLES = 4.5 - 3.5 * np.cos(np.pi * np.arange(6) / 5)
_TO_ZERO = np.linalg.solve(np.vander(_SAMPLES, increasing=True).T, np.eye(len(_SAMPLES))[0])

# The scales, as shares of the room along the bisector.
_SCALES = 0.1 * 2.5 ** -np.arange(9)

# A point is close within this share of that room.
_CLOSE = 0.03

# From this exponent on, the slopes at a corner are at worst logarithms.
_BOUNDED = 0.999


def on_corners(problem: Problem, points: Points, jumps: Array) -> tuple[Array, Array]:
    """Marks for the points that lie on a corner, and for those where the slopes are infinite."""
    if not isinstance(problem, Problem2D):
        return np.zeros(len(points), bool), np.zeros(len(points), bool)
    distance, corner = _nearest(problem, points)
    is_on = distance <= problem.domain.frame.rounding
    return is_on, is_on & ~_are_bounded(problem, jumps)[corner]


class Beside(NamedTuple):
    """The points that are close to a corner with bounded slopes, among some others."""

    chosen: Array
    steps: Array  # Along the bisector, as long as the room there.
    shares: Array  # The distance from the corner, over that room.

    @classmethod
    def among(cls, problem: Problem, points: Points, marks: Array, jumps: Array) -> "Beside":
        """Those among the marked points. The data jump at some corners."""
        index = np.flatnonzero(marks)
        if not (isinstance(problem, Problem2D) and len(index)):
            return cls(index[:0], points.anchors[:0], np.zeros(0))
        corners, locator = problem.corners, problem.domain.locator
        distance, corner = _nearest(problem, points[index])
        is_near = np.isfinite(distance) & _are_bounded(problem, jumps)[corner]
        index, distance, corner = index[is_near], distance[is_near], corner[is_near]
        half, x = corners.angle[corner] / 2, corners.points[corner]
        inward = corners.around(corner, np.ones(len(corner)), half).shifts()
        room = np.minimum(corners.nearest(x, 2)[0][:, 1], problem.domain.frame.size) / 2
        for _ in range(20):
            ends = x + room[:, None] * inward
            is_clear = norms(locator.nearest(ends) - ends) > 0.5 * room * np.sin(half)
            if (is_clear := is_clear & locator.contains(ends, 0.0)).all():
                break
            room = np.where(is_clear, room, room / 2)
        is_close = distance < _CLOSE * room
        return cls(index[is_close], (room[:, None] * inward)[is_close], (distance / room)[is_close])

    def extrapolated(
        self, points: Points, read: Callable[[Points], Array], of_the_fit: Callable[[Points], Array]
    ) -> tuple[Array, Array]:
        """The values, (b, m, k), and their errors, (b, m), at these points alone.

        `read` gives the values at as many other points, and `of_the_fit` their errors.
        """
        each = np.array(
            [
                sum(
                    weight * read(points.moved(scale * t * self.steps))
                    for t, weight in zip(_SAMPLES, _TO_ZERO, strict=True)
                )
                for scale in _SCALES
            ]
        )
        steps = np.abs(np.diff(each, axis=0)).max(axis=3)
        # A logarithm changes as much from each scale to the next, all the way to the point.
        ahead = np.log(np.maximum(_SCALES[1:-1, None] / np.maximum(self.shares, 1e-8), 1))
        errors = np.maximum(steps[1:], steps[:-1]) * (1 + ahead[:, None] / 2)
        errors *= _safety.OF_AN_EXTRAPOLATION
        for own, scale in zip(errors, _SCALES[1:-1], strict=True):
            own += of_the_fit(points.moved(scale * _SAMPLES.mean() * self.steps))
        best = errors.argmin(axis=0)[None]
        values = np.take_along_axis(each[1:-1], best[..., None], axis=0)[0]
        return values, np.take_along_axis(errors, best, axis=0)[0]


def _nearest(problem: Problem2D, points: Points) -> tuple[Array, Array]:
    distance, corner = problem.corners.nearest(points.relative_to(problem.domain.frame.center))
    return distance[:, 0], corner[:, 0]


def _are_bounded(problem: Problem2D, jumps: Array) -> Array:
    corners = problem.corners
    return (corners.exponent >= _BOUNDED) & ~np.isin(corners.anchors @ [1, 1j], jumps @ [1, 1j])

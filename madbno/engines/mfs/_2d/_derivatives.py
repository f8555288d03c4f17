"""Derivatives in 2D, each from the simplest form whose estimate meets the tolerance."""

import functools
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, cross, norms
from madbno._memory import rows_at_once
from madbno._safety import OF_A_SINGULAR_TERM
from madbno.engines._derivatives import OF_A_DERIVATIVE, least_slope
from madbno.engines.mfs._2d._contrast import without_levels
from madbno.engines.mfs._2d._gradients import close_gradients
from madbno.engines.mfs._2d._slopes import Slopes2D
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._slopes import Seen, largest_errors
from madbno.geometry._2d._outline import outward
from madbno.summation._points import Points

# The most solutions that are checked together.
_CHUNK = 256

# The exponent above which ∇u is finite at a corner for any data. Its two conditions then give it,
# unless their directions have a sine under the second number, or α × the size is above the third.
_FINITE = 1.001
_LEAST_SINE = 0.02
_MOST_ALPHA = 100.0

# On a singular corner ∇u is taken to be infinite if its estimate is above this.
_INFINITE = 1e-2

# Close to one, ∂u/∂n is taken to be so if it changes by this share along a side.
_GROWTH = 0.05


class Solutions(NamedTuple):
    """The data (b, n) of some solutions h, their strengths, and the size of each u."""

    known: Array
    strengths: Array
    size: Array


class Targets(NamedTuple):
    """Points at which ∇h is wanted; or, given `normals`, only ∂h/∂n."""

    sites: Points
    normals: Array | None = None

    def part_of(self, gradients: Array, some: Array | slice = np.s_[:]) -> Array:
        """What is wanted of gradients (b, points, 2) at some of the points."""
        if self.normals is None:
            return gradients
        return (gradients * self.normals[some]).sum(axis=2, keepdims=True)


class _Groups(NamedTuple):
    """The targets by their distance from a corner."""

    clear: Array
    close: Array
    singular: Array  # On a corner at which ∇u may be infinite,
    finite: Array  # or on one at which it is not.
    corner: Array  # For each target.


class Derivatives:
    """The plain sum serves unless its slope misses. Then, close to a corner, a fit without noise.

    On a corner at which ∇u is finite, the two boundary conditions give it.
    """

    def __init__(self, system: System2D, slopes: Slopes2D) -> None:
        self._system = system
        self._problem = system.problem
        self._corners = system.problem.corners
        self.slopes = slopes
        self.close = close_gradients(system)

    def mended(
        self,
        solutions: Solutions,
        given: Array,
        targets: Targets,
        found: Array,
        others: Array | None,
        of_u: Array | None = None,
    ) -> tuple[Array, Array]:
        """Improve the plain derivatives (b, m, 1 or 2) in place; their errors, and the places.

        `others` are the derivatives that a source adds, and `given` the data with its traces.
        `of_u` are the solutions' relative errors, which points that are clear of the corners need.
        """
        groups = self._grouped(targets)
        errors, places = np.zeros(len(found)), np.zeros((len(found), 2))
        seen = [
            self.slopes.seen_from(targets.sites[own]) if len(own) else None for own in groups[:3]
        ]
        step = rows_at_once(4 * len(self.slopes.x), _CHUNK)
        for rows in (slice(lo, lo + step) for lo in range(0, len(found), step)):
            some = Solutions(*(each[rows] for each in solutions))
            added = 0.0 if others is None else others[rows]
            errors[rows], worst = self._mended(some, targets, groups, seen, found[rows], added)
            places[rows] = self.slopes.x[worst] + self._problem.domain.frame.center
        if of_u is not None and len(own := groups.clear) and (self._corners.exponent < 1).any():
            total = found[:, own] if others is None else found[:, own] + others[:, own]
            hidden, where = self._hidden(targets.sites[own], total, solutions.size, of_u)
            places[hidden > errors], errors = where[hidden > errors], np.maximum(errors, hidden)
        if len(own := groups.finite):
            added = np.zeros((1, len(own), 2)) if others is None else others[:, own]
            slopes, jumps = self._on_corners(solutions, given, groups.corner[own], added)
            found[:, own] = np.where(jumps[..., None], found[:, own], slopes)
        return errors, places

    def _mended(
        self,
        solutions: Solutions,
        targets: Targets,
        groups: _Groups,
        seen: list[Seen | None],
        found: Array,
        others: Array | float,
    ) -> tuple[Array, Array]:
        allowed, contrasts = (
            OF_A_DERIVATIVE * self._problem.tol,
            self.slopes.contrasts_at(targets.sites),
        )

        def judged(rows: Array, found: Array) -> tuple[Array, Array]:
            """The errors of the three groups, (3, b), and their worst rows."""
            slopes = np.linalg.norm(found + others, axis=2) * contrasts
            least = least_slope(self._problem, solutions.size)
            least = np.maximum(least, slopes[:, groups.clear].max(axis=1, initial=0.0))
            slopes[is_infinite] = np.inf
            each = [
                (0 * least, np.zeros(len(least), int))
                if shares is None
                else largest_errors(rows, shares, slopes[:, own], least)
                for own, shares in zip(groups, seen, strict=False)
            ]
            return np.array([error for error, _ in each]), np.array([row for _, row in each])

        rows = self.slopes.of(*solutions)
        is_infinite = self._beside_infinities(targets, groups, found + others, solutions.size)
        errors, worst = judged(rows, found)
        if errors[:2].max() > allowed and (leveled := without_levels(self._system, *solutions[:2])):
            sums = self._system.basis.sum(leveled[1], targets.sites, gradient=True)
            other = targets.part_of(sums[:, 1:].transpose(0, 2, 1))
            other_rows = self.slopes.of(*leveled, solutions.size)
            is_better = judged(other_rows, other)[0][:2].max(axis=0) < errors[:2].max(axis=0)
            found[is_better], rows[is_better] = other[is_better], other_rows[is_better]
            errors, worst = judged(rows, found)
        slopes = (
            np.linalg.norm(found + others, axis=2)
            + self._problem.domain.frame.size**-1 * solutions.size[:, None]
        )
        slopes[is_infinite] = np.inf
        for i, own in enumerate(groups[1:3], 1):
            excited = solutions.size[:, None] * self._excited(
                targets.sites[own], groups.corner[own]
            )
            errors[i] = np.maximum(errors[i], (excited / slopes[:, own]).max(axis=1, initial=0.0))
        if errors[1:].max() > allowed:
            near = np.append(groups.close, groups.singular)
            other, other_rows = self._without_noise(solutions, targets, near, found, rows)
            their_errors, their_worst = judged(other_rows, other)
            for i, own in enumerate(groups[1:3], 1):
                better = np.flatnonzero(their_errors[i] < errors[i])
                found[np.ix_(better, own)] = other[np.ix_(better, own)]
                errors[i, better], worst[i, better] = (
                    their_errors[i, better],
                    their_worst[i, better],
                )
        errors[2] *= errors[2] < _INFINITE
        return errors.max(axis=0), worst[errors.argmax(axis=0), np.arange(len(found))]

    def _beside_infinities(
        self, targets: Targets, groups: _Groups, found: Array, size: Array
    ) -> Array:
        """Marks (b, m) for the nodes close to a corner towards which ∂u/∂n is seen to grow.

        There it is right in the mean, as the fluxes are; float64 holds no more at the closest.
        A growth that an error within the tolerance could cause does not count.
        """
        marks = np.zeros(found.shape[:2], bool)
        own = groups.close[self._corners.exponent[groups.corner[groups.close]] < 1]
        if targets.normals is None or not len(own):
            return marks
        corner = groups.corner[own]
        is_leaving = (targets.normals[own] @ [1j, -1] / self._corners.direction[corner]).real > 0.99
        sides, side = np.unique(2 * corner + is_leaving, return_inverse=True)
        order = np.argsort(side, kind="stable")
        starts, slopes = (
            np.searchsorted(side[order], np.arange(len(sides))),
            np.abs(found[:, own[order], 0]),
        )
        most, least = (each.reduceat(slopes, starts, axis=1) for each in (np.maximum, np.minimum))
        scale = np.maximum(most, size[:, None] / self._problem.domain.frame.size)
        spurious = np.maximum.reduceat(self._excited(targets.sites[own], corner)[order], starts)
        marks[:, own] = (most - least > np.maximum(_GROWTH * scale, np.outer(size, spurious)))[
            :, side
        ]
        return marks

    def _excited(self, sites: Points, corner: Array) -> Array:
        """The slope of a singular term that is within the tolerance, for a u of size 1.

        It meets the conditions, so no misfit close by shows it. A fit without noise drops it.
        """
        corners, frame = self._corners, self._problem.domain.frame
        r = np.maximum(norms(sites.relative_to(corners.anchors[corner])), frame.rounding)
        exponent, variation = corners.exponent[corner], self._problem.variation
        return self._problem.tol * (exponent < 1) * exponent * (r / variation) ** exponent / r

    def _hidden(self, sites: Points, found: Array, size: Array, of_u: Array) -> tuple[Array, Array]:
        """The relative error of derivatives if that of u is a corner's singular term; and where."""
        problem = self._problem
        x = sites.relative_to(problem.domain.frame.center)
        distance, corner = (a[:, 0] for a in self._corners.nearest(x, within=problem.variation))
        slopes = self._excited(sites, corner) / problem.tol * np.isfinite(distance)
        contrasts = self.slopes.contrasts_at(sites)
        slopes *= np.minimum(contrasts, np.abs(problem.contrasts).min())
        largest = (np.linalg.norm(found, axis=2) * contrasts).max(axis=1)
        errors = OF_A_SINGULAR_TERM * of_u * size * slopes.max()
        where = np.tile(sites.rounded()[slopes.argmax()], (len(found), 1))
        return errors / np.maximum(largest, least_slope(problem, size)), where

    def _without_noise(
        self, solutions: Solutions, targets: Targets, near: Array, found: Array, rows: Array
    ) -> tuple[Array, Array]:
        """The derivatives and the rows, with those of the fits around corners in place."""
        found, rows = found.copy(), rows.copy()
        data = self.slopes.of_data(solutions.known, solutions.size)
        for fit in self.close.fits(targets.sites[near], *solutions):
            own = near[fit.points]
            sums = fit.basis.sum(fit.strengths, targets.sites[own], gradient=True)
            found[:, own] = targets.part_of(sums[:, 1:].transpose(0, 2, 1), own)
            within = np.flatnonzero(norms(self.slopes.x - fit.center) < fit.reach)
            rows[:, within] = self.slopes.of_a_fit(
                fit.basis, fit.strengths, within, data, solutions.size
            )
        return found, rows

    def _grouped(self, targets: Targets) -> _Groups:
        frame = self._problem.domain.frame
        x = targets.sites.relative_to(frame.center)
        is_close = self.close.are_close(x)
        corner, is_on = np.zeros(len(x), int), np.zeros(len(x), bool)
        distance, corner[is_close] = (each[:, 0] for each in self._corners.nearest(x[is_close]))
        # A point on a joint has been moved out to its radius.
        moved = (self._corners.radius * self._corners.may_jump)[corner[is_close]]
        is_on[is_close] = (distance <= 2 * frame.rounding + 1.001 * moved) & (
            targets.normals is None
        )
        is_finite = is_on & self._is_given[corner]
        marks = ~is_close, is_close & ~is_on, is_on & ~is_finite, is_finite
        clear, close, singular, finite = map(np.flatnonzero, marks)
        return _Groups(clear, close, singular, finite, corner)

    @functools.cached_property
    def _sides(self) -> tuple[Array, Array]:
        """The two edges at each corner, (corners, 2); and the direction of each one's condition."""
        outline = self._problem.domain.outline
        edges = np.column_stack([np.arange(len(outline.previous)), outline.previous])
        normals = outward(
            np.stack([outline.tangents(edges[:, 0], 1.0), outline.tangents(edges[:, 1], -1.0)], 1)
        )
        is_flux = self._problem.rows.has_slope[edges, None]
        return edges, np.where(is_flux, normals, normals[..., ::-1] * [-1.0, 1.0])

    @functools.cached_property
    def _is_given(self) -> Array:
        """Marks for the corners whose conditions give ∇u."""
        problem, (edges, directions) = self._problem, self._sides
        is_soft = np.abs(problem.rows.stiffness) * problem.domain.frame.size < _MOST_ALPHA
        is_sharp = np.abs(cross(directions[:, 0], directions[:, 1])) > _LEAST_SINE
        is_plain = (is_soft & ~problem.is_seam)[edges].all(axis=1)
        return (self._corners.exponent > _FINITE) & is_sharp & is_plain

    def _on_corners(
        self, solutions: Solutions, given: Array, corner: Array, others: Array
    ) -> tuple[Array, Array]:
        """∇h, and marks for where u jumps.

        A source's traces are rough at a corner, so it is ∇u − ∇w wherever α is 0.
        """
        system, problem = self._system, self._problem
        boundary = system.boundary
        edges, directions = (each[corner] for each in self._sides)
        both = [self.slopes.series_of(data, solutions.size)[0] for data in (solutions.known, given)]
        tips = self._corners.around(corner, np.zeros(len(corner)), np.zeros(len(corner)))
        h = system.basis.sum(solutions.strengths, tips)[:, 0]
        slopes, limits = [], []
        for end, marks in enumerate((boundary.panels.lo == 0, boundary.panels.hi == 0)):
            panel, rows = np.flatnonzero(marks)[edges[:, end]], problem.rows[edges[:, end]]
            of_slope = boundary.slopes_of_series(panel, np.full(len(panel), float(end)))
            of_value = (2.0 * end - 1) ** np.arange(boundary.order)
            weights = np.where(rows.has_slope[:, None], of_value, of_slope)
            of_h, of_u = ((series[:, panel] * weights).sum(axis=2) for series in both)
            limits.append(both[1][:, panel] @ of_value)
            of_w = (others * directions[:, end]).sum(axis=2)
            slopes.append(np.where(rows.stiffness != 0, of_h - rows.stiffness * h, of_u - of_w))
        jumps = np.abs(limits[1] - limits[0]) > problem.tol * solutions.size[:, None]
        found = np.einsum("cij,jbc->bci", np.linalg.inv(directions), np.array(slopes))
        return found, jumps & self._corners.may_jump[corner]

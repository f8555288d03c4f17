"""Compiled kernels for the fields of points, segments and triangles of charge.

Each takes a block of targets in a scratch array, with one row for each quantity, so that the loops
over targets use vector instructions. A segment or a triangle is first summed by a plain rule for
the whole block. Then the targets that are near it get their sums anew, one by one: by a graded rule
for a segment, and in closed form for a triangle. A *shape* is one of the densities that it carries.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from madbno._arrays import Array, frozen
from madbno._jit import compiled, inline
from madbno.geometry._3d._vectors import Vector, along, cross, dot, length, minus, times, vector
from madbno.polynomials import _simplex
from madbno.polynomials._gauss import MOST_ORDER
from madbno.potentials._3d._flat import COLUMNS, hats

# Targets at a time. They should lie together, since the nearest decides each rule.
BLOCK = 128

_STRIDE = BLOCK + 8

# Rows of the scratch array: the targets' x, direction and factor; work; then two parts each.
_DIRECTION = 3
_FACTOR = 6
_PREPARED = 7
_FIELD = 10
_SUMS = 12
MOST_SHAPES = 8
_ROWS = _SUMS + 2 * MOST_SHAPES

# Within this many half lengths of a segment's middle, the rule is graded towards the target.
_NEAR_SEGMENT = 2.5

# The length of a stretch of that rule, in asinh(l / distance).
_STRETCH = 2.4


def scratch_for(targets: Array) -> Array:
    """The scratch array for targets that are rows of x, a direction and a factor."""
    scratch = np.zeros((_ROWS, _STRIDE))
    scratch[: _FACTOR + 1, : len(targets)] = targets.T
    return scratch.ravel()


@functools.cache
def triangle_rules() -> Array:
    """The rules of 3, 6 and 15 points on a triangle, as rows of u, v and the weight."""
    return frozen(np.vstack([np.column_stack(_simplex.rule(2, degree)) for degree in (1, 2, 4)]))


@functools.cache
def field_kernels(
    prepare: Callable[..., Any], radial: Callable[..., Any], reals: int
) -> tuple[Any, Any, Any]:
    """The kernels for points, segments and triangles, which add to `out` (parts, count, m)."""
    of_point = _point_field(prepare, radial, reals)
    variant = f"{radial.__name__}_{reals}"
    return (
        compiled(_points_kernel(of_point, reals), variant),
        compiled(_segments_kernel(of_point, _near_segment(prepare, radial), reals), variant),
        compiled(_triangles_kernel(of_point, reals), variant),
    )


def _point_field(prepare: Callable[..., Any], radial: Callable[..., Any], reals: int) -> Any:
    """A function that writes factor × G + direction · ∇G of a charge at y to the field's rows."""

    @inline
    def of_point(parameter: float, y: Vector, has_flux: bool, scratch: Array, count: int) -> None:
        for t in range(count):
            d = minus(_target(scratch, 0, t), y)
            scratch[_at(_PREPARED, t)] = r2 = dot(d, d)
            first_half, second_half = prepare(r2, parameter)
            scratch[_at(_PREPARED + 1, t)] = first_half
            scratch[_at(_PREPARED + 2, t)] = second_half
        if has_flux:
            for t in range(count):
                r2, one, two = _target(scratch, _PREPARED, t)
                g = radial(r2, (one, two), parameter)
                slope = dot(minus(_target(scratch, 0, t), y), _target(scratch, _DIRECTION, t))
                factor = scratch[_at(_FACTOR, t)]
                scratch[_at(_FIELD, t)] = g[0].real * factor + g[1].real * slope
                if reals == 2:
                    scratch[_at(_FIELD + 1, t)] = g[0].imag * factor + g[1].imag * slope
        else:
            for t in range(count):
                r2, one, two = _target(scratch, _PREPARED, t)
                value = radial(r2, (one, two), parameter)[0]
                factor = scratch[_at(_FACTOR, t)]
                scratch[_at(_FIELD, t)] = value.real * factor
                if reals == 2:
                    scratch[_at(_FIELD + 1, t)] = value.imag * factor

    return of_point


def _points_kernel(of_point: Any, reals: int) -> Any:
    def points_field(
        parameter: float, points: Array, has_flux: bool, scratch: Array, out: Array
    ) -> None:
        count = out.shape[2]
        for i in range(len(points)):
            of_point(parameter, vector(points[i]), has_flux, scratch, count)
            for part in range(reals):
                line = out[part, i]
                for t in range(count):
                    line[t] = scratch[_at(_FIELD + part, t)]

    return points_field


def _segments_kernel(of_point: Any, near_segment: Any, reals: int) -> Any:
    def segments_field(
        numbers: tuple[float, float, float],
        segments: Array,
        densities: Array,
        owners: Array,
        rules: Array,
        has_flux: bool,
        scratch: Array,
        out: Array,
    ) -> None:
        parameter, rate, digits = numbers
        count = out.shape[2]
        shapes = densities.shape[1]
        moments = np.empty((2, shapes))
        growth = np.empty(MOST_ORDER)
        for s in range(len(segments)):
            half = times(0.5, minus(vector(segments[s, 1]), vector(segments[s, 0])))
            middle = along(vector(segments[s, 0]), 1.0, half)
            radius = length(half)
            near = _NEAR_SEGMENT * radius
            least = _least_distance(scratch, count, middle)

            # A Gauss rule errs as ρ⁻²ⁿ, for the Bernstein ellipse ρ through the nearest target.
            ratio = max(least, near) / radius
            ellipse = math.log(ratio + math.sqrt(ratio * ratio - 1.0))
            order = int(0.5 * (digits / ellipse + shapes) + 2.0 * math.sqrt(rate * radius) + 0.5)
            order = min(order, MOST_ORDER)
            for i in range(order):
                node, weight = rules[order, 0, i], rules[order, 1, i]
                of_point(parameter, along(middle, node, half), has_flux, scratch, count)
                for j in range(shapes):
                    charge = radius * weight * _density(densities[s, j], node)
                    _accumulate(scratch, count, j, charge, reals)

            for t in range(count if least < near else 0):
                apart = minus(_target(scratch, 0, t), middle)
                if dot(apart, apart) >= near * near:
                    continue
                direction = _target(scratch, _DIRECTION, t)
                factor = scratch[_at(_FACTOR, t)]
                near_segment(numbers, half, apart, factor, direction, rules, growth, moments)
                for part in range(reals):
                    for j in range(shapes):
                        total = 0.0
                        for k in range(shapes):
                            total += densities[s, j, k] * moments[part, k]
                        scratch[_at(_SUMS + 2 * j + part, t)] = total
            _flush(scratch, owners[s], out)

    return segments_field


def _near_segment(prepare: Callable[..., Any], radial: Callable[..., Any]) -> Any:
    """A function that writes the fields of the densities tᵏ to `moments[real or imaginary, k]`.

    The segment runs from −`half` to `half`, and the target is at x. Gauss rules are taken in u,
    where the length along the segment is l = foot + height × sinh u.
    """

    @inline
    def near_segment(
        numbers: tuple[float, float, float],
        half: Vector,
        x: Vector,
        factor: float,
        direction: Vector,
        rules: Array,
        growth: Array,
        moments: Array,
    ) -> None:
        parameter, rate, digits = numbers
        shapes = moments.shape[1]
        radius = length(half)
        tangent = times(1.0 / radius, half)
        foot = dot(x, tangent)
        aside = along(x, -foot, tangent)
        height = max(length(aside), 0.5 * (abs(foot) - radius), 1e-30)
        lo = math.asinh((-radius - foot) / height)
        hi = math.asinh((radius - foot) / height)
        stretches = int((hi - lo) / _STRETCH) + 1
        step = (hi - lo) / stretches
        ellipse = math.asinh(math.pi / step)
        order = min(int(0.5 * (digits / ellipse + shapes) + rate * radius), MOST_ORDER)
        for i in range(order):
            growth[i] = math.exp(0.5 * step * rules[order, 0, i])
        moments[:] = 0.0
        for stretch in range(stretches):
            center = math.exp(lo + (stretch + 0.5) * step)
            for i in range(order):
                rise = center * growth[i]
                offset = 0.5 * height * (rise - 1.0 / rise)
                weight = (height * rise - offset) * 0.5 * step * rules[order, 1, i]
                d = along(aside, -offset, tangent)
                g = radial(dot(d, d), prepare(dot(d, d), parameter), parameter)
                value = (g[0] * factor + g[1] * dot(d, direction)) * weight
                for k in range(shapes):
                    moments[0, k] += value.real
                    moments[1, k] += value.imag
                    value *= (foot + offset) / radius

    return near_segment


def _triangles_kernel(of_point: Any, reals: int) -> Any:
    def triangles_field(
        numbers: tuple[complex, complex, float, float],
        triangles: Array,
        owners: Array,
        rules: Array,
        has_flux: bool,
        scratch: Array,
        out: Array,
    ) -> None:
        parameter, exponent, surface_tol, tol = numbers
        shift = -exponent * exponent
        count = out.shape[2]
        work = np.empty((3, COLUMNS))
        exact = np.empty((2, MOST_SHAPES))
        for f in range(len(triangles)):
            corners = triangles[f]
            a = vector(corners[0])
            ab, ac = minus(vector(corners[1]), a), minus(vector(corners[2]), a)
            middle = along(along(a, 1.0 / 3.0, ab), 1.0 / 3.0, ac)
            radius = 0.0
            for corner in range(3):
                radius = max(radius, length(minus(vector(corners[corner]), middle)))
            near = radius * max(2.0, (2e-4 / tol) ** 0.2)
            least = _least_distance(scratch, count, middle)
            shapes = 3 if owners[f, 3] < 0 else 4

            spread = radius * (1.0 / max(least, near) + 0.3 * math.sqrt(abs(shift)))
            first, last = _triangle_rule(spread, tol)
            area = 0.5 * length(cross(ab, ac))
            for i in range(first, last):
                u, v, weight = vector(rules[i])
                of_point(parameter, along(along(a, u, ab), v, ac), has_flux, scratch, count)
                densities = (1 - u - v, u, v, 1.0)
                for j in range(shapes):
                    _accumulate(scratch, count, j, weight * area * densities[j], reals)

            for t in range(count if least < near else 0):
                x = _target(scratch, 0, t)
                apart = minus(x, middle)
                if dot(apart, apart) >= near * near:
                    continue
                direction = _target(scratch, _DIRECTION, t)
                factor = scratch[_at(_FACTOR, t)]
                exact[:] = 0.0
                for part in range(reals):
                    into = exact[part]
                    for q in (-1, 0):
                        c = (exponent if q == 0 else 1.0) * (-1j if part else 1.0) / (4 * math.pi)
                        if c.real != 0.0 or shift.imag != 0.0:
                            series = (q, c, shift)
                            hats(corners, x, factor, direction, series, surface_tol, work, into)
                    exact[part, 3] = exact[part, 0] + exact[part, 1] + exact[part, 2]
                    for j in range(shapes):
                        scratch[_at(_SUMS + 2 * j + part, t)] = exact[part, j]
            _flush(scratch, owners[f, :shapes], out)

    return triangles_field


@inline
def _triangle_rule(spread: float, tol: float) -> tuple[int, int]:
    """The rows of `triangle_rules` to use, where `spread` is about the size over the distance.

    On a smooth density the rules err as its third, fifth and eighth power.
    """
    if 1e-4 * spread**5 > tol:
        return 9, 24
    return (0, 3) if 3e-3 * spread**3 < tol else (3, 9)


@inline
def _least_distance(scratch: Array, count: int, y: Vector) -> float:
    for t in range(count):
        d = minus(_target(scratch, 0, t), y)
        scratch[_at(_PREPARED, t)] = dot(d, d)
    least = np.inf
    for t in range(count):
        r2 = scratch[_at(_PREPARED, t)]
        least = r2 if r2 < least else least
    return math.sqrt(least)


@inline
def _at(row: int, t: int) -> Any:
    return np.uint64(row * _STRIDE + t)


@inline
def _target(scratch: Array, row: int, t: int) -> Vector:
    return scratch[_at(row, t)], scratch[_at(row + 1, t)], scratch[_at(row + 2, t)]


@inline
def _accumulate(scratch: Array, count: int, shape: int, weight: float, reals: int) -> None:
    for part in range(reals):
        into = _SUMS + 2 * shape + part
        for t in range(count):
            scratch[_at(into, t)] += weight * scratch[_at(_FIELD + part, t)]


@inline
def _flush(scratch: Array, owners: Array, out: Array) -> None:
    for shape in range(len(owners)):
        for part in range(len(out)):
            row = _SUMS + 2 * shape + part
            if owners[shape] >= 0:
                line = out[part, owners[shape]]
                for t in range(len(line)):
                    line[t] += scratch[_at(row, t)]
            for t in range(out.shape[2]):
                scratch[_at(row, t)] = 0.0


@inline
def _density(coefficients: Array, t: float) -> float:
    value = 0.0
    for k in range(len(coefficients) - 1, -1, -1):
        value = value * t + coefficients[k]
    return value

"""The fields of charges at points, along segments and on triangles, at any distance."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from madbno._arrays import Array, frozen
from madbno._jit import compiled, inline
from madbno.equations._equation import Kernel
from madbno.geometry._3d._vectors import Vector, along, cross, dot, length, minus, times, vector
from madbno.polynomials import _simplex
from madbno.polynomials._gauss import MOST_ORDER, gauss_table
from madbno.potentials._3d._flat import COLUMNS, hats

# Targets at a time. They should lie together, since the nearest decides each rule.
BLOCK = 128

_STRIDE = BLOCK + 8

# Rows of the scratch array: the targets' x, direction and factor; work; then two parts each.
_DIRECTION, _FACTOR, _PREPARED, _FIELD, _SUMS = 3, 6, 7, 10, 12
MOST_SHAPES = 8
_ROWS = _SUMS + 2 * MOST_SHAPES

# Within this many half lengths of a segment's middle, the rule is graded towards the target.
_NEAR_SEGMENT = 2.5

# The length of a stretch of that rule, in asinh(l / distance).
_STRETCH = 2.4


@dataclass(frozen=True, eq=False)
class Charges:
    """`count` distributions of charge. The first are single points.

    Distribution `on_segments[s, j]` has the density Σ `densities[s, j, k]` tᵏ on segment s, for
    −1 ≤ t ≤ 1. Distribution `on_triangles[t, j]` has the linear density that is 1 at corner j, or
    for j = 3 the density 1. An index of −1 is none.
    """

    count: int
    points: Array
    segments: Array
    densities: Array
    on_segments: Array
    triangles: Array
    on_triangles: Array

    @classmethod
    def at(cls, points: Array) -> "Charges":
        """Points alone."""
        lines = np.zeros((0, 2, 3)), np.zeros((0, 1, 1)), np.zeros((0, 1), int)
        return cls(len(points), points, *lines, np.zeros((0, 3, 3)), np.zeros((0, 4), int))


def fields(
    kernel: Kernel, charges: Charges, parts: int, tols: tuple[float, float], surface_tol: float
) -> Callable[[Array], Array]:
    """A function from a block of targets to the readings (parts, distributions, targets).

    A target is a row of x, a direction and a factor, and reads factor × u + direction · ∇u.
    `tols` are for segments and for triangles. The triangles face out of the domain.
    """
    run = _kernel(kernel.prepare, kernel.radial, parts)
    # The even powers of R are the imaginary part of a wave, and belong to a decaying G.
    even = (kernel.wavenumber * (parts - 1) - kernel.decay) / (4 * np.pi)
    numbers = (kernel.parameter, kernel.shift, even, surface_tol, -math.log(tols[0]), tols[1])
    lines = (charges.segments, charges.densities, charges.on_segments)
    arrays = [
        np.ascontiguousarray(a)
        for a in (charges.points, *lines, charges.triangles, charges.on_triangles)
    ]

    def apply(targets: Array) -> Array:
        out = np.zeros((parts, charges.count, len(targets)))
        run(numbers, *arrays, gauss_table(), _triangle_rules(), np.ascontiguousarray(targets), out)
        return out

    return apply


@functools.cache
def _triangle_rules() -> Array:
    """Those of 3, 6 and 15 points, as rows of u, v and the weight."""
    return frozen(np.vstack([np.column_stack(_simplex.rule(2, degree)) for degree in (1, 2, 4)]))


@inline
def _at(row: int, t: int) -> Any:
    return np.uint64(row * _STRIDE + t)


@inline
def _target(scratch: Array, row: int, t: int) -> Vector:
    return scratch[_at(row, t)], scratch[_at(row + 1, t)], scratch[_at(row + 2, t)]


@inline
def _accumulate(scratch: Array, count: int, shape: int, weight: float, parts: int) -> None:
    for part in range(parts):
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


@functools.cache
def _kernel(prepare: Callable[..., Any], radial: Callable[..., Any], parts: int) -> Any:
    def field(
        numbers: tuple[float, float, float, float, float, float],
        points: Array,
        segments: Array,
        densities: Array,
        on_segments: Array,
        triangles: Array,
        on_triangles: Array,
        gauss_rules: Array,
        triangle_rules: Array,
        targets: Array,
        out: Array,
    ) -> None:
        parameter, shift, even, surface_tol, digits, tol = numbers
        count, rate, shapes = len(targets), math.sqrt(abs(shift)), densities.shape[1]
        scratch = np.zeros(_ROWS * _STRIDE)
        work = np.empty((3, COLUMNS))
        exact = np.empty((2, MOST_SHAPES))
        # The nodes of the rule in hand, and the weight of each for every shape.
        nodes, weights = np.empty((MOST_ORDER, 3)), np.empty((MOST_ORDER, MOST_SHAPES))
        growth, has_flux = np.empty(MOST_ORDER), False
        for t in range(count):
            has_flux |= dot(vector(targets[t, _DIRECTION:]), vector(targets[t, _DIRECTION:])) > 0.0
            for row in range(_FACTOR + 1):
                scratch[_at(row, t)] = targets[t, row]

        for atom in range(len(points) + len(segments) + len(triangles)):
            s, f = atom - len(points), atom - len(points) - len(segments)
            half, radius, near, order, used = (0.0, 0.0, 0.0), 0.0, 0.0, 1, 0
            if s < 0:
                middle = vector(points[atom])
            elif f < 0:
                half = times(0.5, minus(vector(segments[s, 1]), vector(segments[s, 0])))
                middle = along(vector(segments[s, 0]), 1.0, half)
                radius = length(half)
                used = shapes
                near = _NEAR_SEGMENT * radius
            else:
                a, used = vector(triangles[f, 0]), 4
                ab, ac = minus(vector(triangles[f, 1]), a), minus(vector(triangles[f, 2]), a)
                middle = along(along(a, 1.0 / 3.0, ab), 1.0 / 3.0, ac)
                for corner in range(3):
                    radius = max(radius, length(minus(vector(triangles[f, corner]), middle)))
                near = radius * max(2.0, (2e-4 / tol) ** 0.2)

            least = np.inf
            if s >= 0:
                for t in range(count):
                    d = minus(_target(scratch, 0, t), middle)
                    scratch[_at(_PREPARED, t)] = dot(d, d)
                for t in range(count):
                    r2 = scratch[_at(_PREPARED, t)]
                    least = r2 if r2 < least else least
                least = math.sqrt(least)

            if s < 0:
                nodes[0, 0], nodes[0, 1], nodes[0, 2] = middle
            elif f < 0:
                ratio = max(least, near) / radius
                ellipse = math.log(ratio + math.sqrt(ratio * ratio - 1.0))
                order = int(
                    0.5 * (digits / ellipse + shapes) + 2.0 * math.sqrt(rate * radius) + 0.5
                )
                order = min(order, MOST_ORDER)
                for i in range(order):
                    node, weight = gauss_rules[order, 0, i], gauss_rules[order, 1, i]
                    nodes[i, 0], nodes[i, 1], nodes[i, 2] = along(middle, node, half)
                    for j in range(shapes):
                        weights[i, j] = radius * weight * _density(densities[s, j], node)
            else:
                # The rules err as the third, fifth and eighth power of this, on a smooth density.
                spread = radius * (1.0 / max(least, near) + 0.3 * rate)
                first, order = (0, 3) if 3e-3 * spread**3 < tol else (3, 6)
                if 1e-4 * spread**5 > tol:
                    first, order = 9, 15
                area = 0.5 * length(cross(ab, ac))
                for i in range(order):
                    u, v, weight = vector(triangle_rules[first + i])
                    nodes[i, 0], nodes[i, 1], nodes[i, 2] = along(along(a, u, ab), v, ac)
                    weights[i, 3] = weight = weight * area
                    weights[i, 0] = weight * (1 - u - v)
                    weights[i, 1] = weight * u
                    weights[i, 2] = weight * v
                used -= on_triangles[f, 3] < 0

            for i in range(order):
                y = vector(nodes[i])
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
                        slope = dot(
                            minus(_target(scratch, 0, t), y), _target(scratch, _DIRECTION, t)
                        )
                        factor = scratch[_at(_FACTOR, t)]
                        scratch[_at(_FIELD, t)] = g[0].real * factor + g[1].real * slope
                        if parts == 2:
                            scratch[_at(_FIELD + 1, t)] = g[0].imag * factor + g[1].imag * slope
                else:
                    for t in range(count):
                        r2, one, two = _target(scratch, _PREPARED, t)
                        value = radial(r2, (one, two), parameter)[0]
                        factor = scratch[_at(_FACTOR, t)]
                        scratch[_at(_FIELD, t)] = value.real * factor
                        if parts == 2:
                            scratch[_at(_FIELD + 1, t)] = value.imag * factor
                for j in range(used):
                    _accumulate(scratch, count, j, weights[i, j], parts)
            if s < 0:
                for part in range(parts):
                    line = out[part, atom]
                    for t in range(count):
                        line[t] = scratch[_at(_FIELD + part, t)]
                continue

            for t in range(count if least < near else 0):
                x, direction = _target(scratch, 0, t), _target(scratch, _DIRECTION, t)
                apart, factor = minus(x, middle), scratch[_at(_FACTOR, t)]
                if dot(apart, apart) >= near * near:
                    continue
                exact[:] = 0.0
                if f >= 0:
                    hats(
                        triangles[f],
                        x,
                        factor,
                        direction,
                        (-1, 0.25 / math.pi, shift),
                        surface_tol,
                        work,
                        exact[0],
                    )
                    if even != 0.0:
                        hats(
                            triangles[f],
                            x,
                            factor,
                            direction,
                            (0, even, shift),
                            surface_tol,
                            work,
                            exact[parts - 1],
                        )
                    for part in range(parts):
                        exact[part, 3] = exact[part, 0] + exact[part, 1] + exact[part, 2]
                else:
                    # Along the segment, l = foot + height × sinh u.
                    tangent = times(1.0 / radius, half)
                    foot = dot(apart, tangent)
                    aside = along(apart, -foot, tangent)
                    height = max(length(aside), 0.5 * (abs(foot) - radius), 1e-30)
                    lo = math.asinh((-radius - foot) / height)
                    hi = math.asinh((radius - foot) / height)
                    stretches = int((hi - lo) / _STRETCH) + 1
                    step = (hi - lo) / stretches
                    ellipse = math.asinh(math.pi / step)
                    fine = min(int(0.5 * (digits / ellipse + shapes) + rate * radius), MOST_ORDER)
                    for i in range(fine):
                        growth[i] = math.exp(0.5 * step * gauss_rules[fine, 0, i])
                    for stretch in range(stretches):
                        center = math.exp(lo + (stretch + 0.5) * step)
                        for i in range(fine):
                            rise = center * growth[i]
                            offset = 0.5 * height * (rise - 1.0 / rise)
                            weight = (height * rise - offset) * 0.5 * step * gauss_rules[fine, 1, i]
                            d = along(aside, -offset, tangent)
                            g = radial(dot(d, d), prepare(dot(d, d), parameter), parameter)
                            value = (g[0] * factor + g[1] * dot(d, direction)) * weight
                            for k in range(shapes):
                                exact[0, k] += value.real
                                exact[1, k] += value.imag
                                value *= (foot + offset) / radius
                for part in range(parts):
                    for j in range(used):
                        total = exact[part, j] if f >= 0 else 0.0
                        for k in range(shapes if f < 0 else 0):
                            total += densities[s, j, k] * exact[part, k]
                        scratch[_at(_SUMS + 2 * j + part, t)] = total
            _flush(scratch, on_triangles[f, :used] if f >= 0 else on_segments[s], out)

    return compiled(field, f"{radial.__name__}_{parts}")

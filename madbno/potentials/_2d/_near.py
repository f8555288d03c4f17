"""Integrals over a panel for a target that is near it or on it, by bisection towards the target."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from madbno._arrays import EPS, Array
from madbno._jit import compiled, inline

# An interval is integrated once the target is this many of its lengths from its middle. The
# 16-point rule then converges as 3.7⁻³².
_CLEAR = 1.0

# Intervals that wait: one for each halving.
STACK = 64


@inline
def legendre_at(u: float, values: Array) -> None:
    """Write Pₙ(u)."""
    values[0], values[1] = 1.0, u
    for n in range(1, len(values) - 1):
        values[n + 1] = ((2 * n + 1) * u * values[n] - n * values[n - 1]) * (1.0 / (n + 1))


@inline
def _series(coefficients: Array, legendre: Array) -> complex:
    x = y = 0.0
    for n in range(len(coefficients)):
        x += coefficients[n, 0] * legendre[n]
        y += coefficients[n, 1] * legendre[n]
    return complex(x, y)


@functools.cache
def panel_moments(prepare: Callable[..., Any], radial: Callable[..., Any]) -> Callable[..., None]:
    """A function that adds ∫ G Pₙ ds and ∫ ∂G/∂n_y Pₙ ds to `moments[0 or 1, n]`.

    `shape` has a panel's position and velocity as Legendre series in u, and a Gauss rule. The
    target x is relative to the panel's origin. `found` receives ∫ ∂G/∂n_y ds for the Laplace G,
    by the same rule, and the u and the distance of the closest approach.
    """

    @inline
    def add_moments(
        parameter: float,
        shape: tuple[Array, Array, Array, Array],
        x: complex,
        legendre: Array,
        stack: Array,
        moments: Array,
        found: Array,
    ) -> None:
        position, velocity, nodes, weights = shape
        found[2] = math.inf
        stack[0, 0] = 0.0
        stack[0, 1] = 1.0
        top = 1
        while top:
            top -= 1
            middle, half = stack[top, 0], stack[top, 1]
            legendre_at(middle, legendre)
            distance = abs(x - _series(position, legendre))
            if distance < found[2]:
                found[1], found[2] = middle, distance
            if distance < _CLEAR * 2 * half * abs(_series(velocity, legendre)):
                if half > 4 * EPS:  # What is left out is as small as rounding.
                    stack[top, 0], stack[top, 1] = middle - half / 2, half / 2
                    stack[top + 1, 0], stack[top + 1, 1] = middle + half / 2, half / 2
                    top += 2
                continue
            for i in range(len(nodes)):
                legendre_at(middle + half * nodes[i], legendre)
                d = x - _series(position, legendre)
                step = _series(velocity, legendre) * (half * weights[i])
                r2 = d.real * d.real + d.imag * d.imag
                if r2 == 0:
                    continue
                g = radial(r2, prepare(r2, parameter), parameter)
                across = d.real * step.imag - d.imag * step.real  # d · n ds
                single = g[0] * abs(step)
                double = -g[1] * across
                found[0] += across / (2 * math.pi * r2)
                for n in range(moments.shape[1]):
                    moments[0, n] += single * legendre[n]
                    moments[1, n] += double * legendre[n]

    return add_moments


@functools.cache
def moment_kernel(prepare: Callable[..., Any], radial: Callable[..., Any]) -> Callable[..., None]:
    """A kernel for `panel_moments` on pairs of a panel and a target."""
    add_moments = panel_moments(prepare, radial)

    def moments_near(
        parameter: float,
        position: Array,
        velocity: Array,
        nodes: Array,
        weights: Array,
        panels: Array,
        targets: Array,
        moments: Array,
        found: Array,
    ) -> None:
        legendre = np.empty(position.shape[1])
        stack = np.empty((STACK, 2))
        for pair in range(len(panels)):
            shape = position[panels[pair]], velocity[panels[pair]], nodes, weights
            x = complex(targets[pair, 0], targets[pair, 1])
            add_moments(parameter, shape, x, legendre, stack, moments[pair], found[pair])

    return compiled(moments_near, radial.__name__)

"""Integrals over a panel for a target that is near it or on it, by bisection towards the target."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from madbno._arrays import EPS, Array
from madbno._jit import inline, kernel

# An interval is integrated once the target is this many of its lengths from its middle. The
# 16-point rule then converges as 3.7⁻³².
_CLEAR = 1.0


@inline
def _legendre(u: float, values: Array) -> None:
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
def moment_kernel(prepare: Callable[..., Any], radial: Callable[..., Any]) -> Callable[..., None]:
    """A kernel for ∫ G Pₙ ds and ∫ ∂G/∂n_y Pₙ ds, as `moments[pair, 0 or 1, n]`.

    A pair is a panel, whose position and velocity are Legendre series in u, and a target relative
    to that panel's origin. `found[pair]` receives ∫ ∂G/∂n_y ds for the Laplace G, by the same
    rule, and the u and the distance of the closest approach.
    """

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
        stack = np.empty((128, 2))
        for pair in range(len(panels)):
            panel, x = panels[pair], complex(targets[pair, 0], targets[pair, 1])
            found[pair, 2] = np.inf
            stack[0, 0], stack[0, 1], top = 0.0, 1.0, 1
            while top:
                top -= 1
                middle, half = stack[top, 0], stack[top, 1]
                _legendre(middle, legendre)
                distance = abs(x - _series(position[panel], legendre))
                if distance < found[pair, 2]:
                    found[pair, 1], found[pair, 2] = middle, distance
                if distance < _CLEAR * 2 * half * abs(_series(velocity[panel], legendre)):
                    if half > 4 * EPS:  # What is left out is as small as rounding.
                        for side in (-0.5, 0.5):
                            stack[top, 0], stack[top, 1] = middle + side * half, half / 2
                            top += 1
                    continue
                for i in range(len(nodes)):
                    _legendre(middle + half * nodes[i], legendre)
                    d = x - _series(position[panel], legendre)
                    step = _series(velocity[panel], legendre) * (half * weights[i])
                    r2 = d.real * d.real + d.imag * d.imag
                    if r2 == 0:
                        continue
                    g = radial(r2, prepare(r2, parameter), parameter)
                    across = d.real * step.imag - d.imag * step.real  # d · n ds
                    single, double = g[0] * abs(step), -g[1] * across
                    found[pair, 0] += across / (2 * math.pi * r2)
                    for n in range(moments.shape[2]):
                        moments[pair, 0, n] += single * legendre[n]
                        moments[pair, 1, n] += double * legendre[n]

    return kernel(moments_near, radial.__name__)

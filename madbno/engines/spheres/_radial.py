"""The radial factors of solutions about the centre of a sphere of radius R.

With z = κr, or −ikr, they are the modified spherical Bessel functions iₙ(z) within the sphere and
kₙ(z) outside it. At high degrees those leave the range of float64, so only their ratios are formed:

    uₙ = z kₙ₊₁ / kₙ = 2n + 1 + z² / uₙ₋₁,    tₙ = iₙ / (z iₙ₋₁) = 1 / (2n + 1 + z² tₙ₊₁).

The first recurrence is stable upwards and the second downwards. The Wronskian gives iₙ from kₙ.
For Laplace z = 0, and the factors are (r/R)ⁿ and (R/r)ⁿ⁺¹.
"""

import math

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Kernel


class Radial:
    """The radial functions, of about size 1 on the sphere. If `is_real`, waves are standing."""

    def __init__(
        self, kernel: Kernel, radius: float, is_within: bool, degree: int, is_real: bool
    ) -> None:
        self._z = -kernel.exponent * radius if kernel.is_complex else kernel.decay * radius
        self._radius = radius
        self._is_within = is_within
        self._takes_real_part = is_real and kernel.is_complex and not kernel.is_lossy
        self.dtype = np.dtype(complex if kernel.is_complex and not self._takes_real_part else float)
        self._u = _upwards(np.array([self._z]), degree)
        value, slope = self._regular(np.ones(1), degree)
        slope = slope / (np.arange(degree + 1)[:, None] + 1 + abs(self._z))
        larger = np.where(np.abs(value) > np.abs(slope), value, slope)
        # That makes iₙ real for a real k, and the real part of kₙ the Bessel function yₙ.
        self._factors = 1 / larger if is_within else larger / np.abs(larger)

    def __call__(self, r: Array, degree: int) -> tuple[Array, Array]:
        """The factors f up to a degree, and r f′, each as (degree + 1, points)."""
        both = (self._regular if self._is_within else self._singular)(r / self._radius, degree)
        value, slope = (own * self._factors[: degree + 1] for own in both)
        return (value.real, slope.real) if self._takes_real_part else (value, slope)

    def _singular(self, ratio: Array, degree: int) -> tuple[Array, Array]:
        z = self._z * ratio
        u = _upwards(z, degree)
        steps = np.vstack([np.exp(self._z - z), u[:-1] / self._u[:degree]]) / ratio
        value = np.cumprod(steps, axis=0)
        return value, (np.arange(degree + 1)[:, None] - u) * value

    def _regular(self, ratio: Array, degree: int) -> tuple[Array, Array]:
        z = self._z * ratio
        u, rise = _upwards(z, degree), _downwards(z, degree)
        steps = np.vstack([np.exp(z - self._z), ratio * self._u[:degree] / u[:-1]])
        value = np.cumprod(steps, axis=0) / (u + rise)
        return value, (np.arange(degree + 1)[:, None] + rise) * value


def _upwards(z: Array, degree: int) -> Array:
    """uₙ."""
    found = np.empty((degree + 1, len(z)), z.dtype)
    found[0] = 1 + z
    for n in range(1, degree + 1):
        found[n] = 2 * n + 1 + z * z / found[n - 1]
    return found


def _downwards(z: Array, degree: int) -> Array:
    """z² tₙ₊₁, from a start so high that its error has died out."""
    found = np.zeros((degree + 1, len(z)), z.dtype)
    if not z.any():
        return found
    turning = max(degree, np.abs(z.imag).max())
    rise = np.zeros_like(z)
    for n in range(math.ceil(turning + 12 + math.sqrt(40 * np.abs(z).max())), -1, -1):
        below = 2 * n + 3 + rise
        rise = z * z / np.where(below == 0, 1e-30, below)
        if n <= degree:
            found[n] = rise
    return found

"""Polynomials on the reference triangle: an orthonormal basis, and nodes to interpolate at.

Points are local coordinates η + iξ, as in `Triangles`. The *modes* are Dubiner's polynomials,
scaled to a mean square of 1 and ordered by degree.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array, frozen
from madbno.polynomials._triangle_rules import ORBITS

Product = Callable[[Array], Array]


def mode_degrees(degree: int) -> Array:
    """The degree of each mode."""
    return np.repeat(np.arange(degree + 1), np.arange(1, degree + 2))


def modes_at(degree: int, local: Array) -> Array:
    """The modes at points η + iξ, as (..., modes)."""
    xi, eta = local.imag.copy(), local.real.copy()
    values = _modes(degree, np.ones(local.shape), lambda p: xi * p, lambda p: eta * p)
    return np.moveaxis(values, 0, -1)


@functools.cache
def monomials(degree: int) -> Array:
    """The coefficients [mode, i, j] of ξⁱ ηʲ.

    They grow quickly with a mode's degree, but no more quickly than the modes of a resolved
    function fall, so their rounding does not show.
    """
    one = np.zeros((degree + 1, degree + 1))
    one[0, 0] = 1
    return frozen(_modes(degree, one, lambda p: np.roll(p, 1, 0), lambda p: np.roll(p, 1, 1)))


def _modes(degree: int, one: Array, xi: Product, eta: Product) -> Array:
    """(1 − λ₂)ᵐ Pₘ(η / (1 − λ₂)) Pₙ^(2m + 1, 0)(2λ₂ − 1), given the products with ξ and η."""
    modes = np.empty(((degree + 1) * (degree + 2) // 2, *one.shape))

    def rest(p: Array) -> Array:
        return 2 / 3 * p - xi(p)

    along = one
    along_before = 0 * one
    for m in range(degree + 1):
        a = 2 * m + 1
        now = along
        before = 0 * one
        for n in range(degree + 1 - m):
            modes[(m + n) * (m + n + 1) // 2 + n] = now * math.sqrt(a * (m + n + 1))
            s = 2 * n + a
            step = (s + 1) * ((s + 2) * s * (2 * xi(now) - now / 3) + a * a * now)
            step -= 2 * (n + a) * n * (s + 2) * before
            now, before = step / (2 * (n + 1) * (n + a + 1) * s), now
        step = a * eta(along) - m * rest(rest(along_before))
        along, along_before = step / (m + 1), along
    return modes


@functools.cache
def nodes(degree: int) -> Array:
    """As many points as modes, all inside, which also integrate to about 1.7 times the degree."""
    found = []
    for first, second in ORBITS[degree] if degree > 1 else [(1 / 6, 1 / 6)]:
        orbit = np.array(list(itertools.permutations([first, second, 1 - first - second])))
        z = (orbit[:, 1] - orbit[:, 0]) + 1j * (orbit[:, 2] - 1 / 3)
        found.append(z[~np.tril(np.abs(z[:, None] - z) < 1e-6, -1).any(axis=1)])
    return frozen(np.concatenate(found))


@functools.cache
def to_modes(degree: int) -> Array:
    """The matrix that takes values at the nodes, as a row, to the coefficients of the modes."""
    return frozen(np.linalg.inv(modes_at(degree, nodes(degree))).T.copy())

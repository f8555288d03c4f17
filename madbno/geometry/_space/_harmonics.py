"""Spherical harmonics, and the grid on which they are sampled."""

import functools

import numpy as np

from madbno._arrays import Array, frozen
from madbno.geometry._gauss import gauss


@functools.cache
def grid(degree: int) -> tuple[Array, Array]:
    """Directions on Gauss's latitudes, and weights of sum 4π; exact to twice the degree."""
    z, weights = gauss(degree + 1)
    turns = np.exp(1j * np.pi * (np.arange(2 * degree + 2) + 0.5) / (degree + 1))
    around = (np.sqrt(1 - z**2)[:, None] * turns).ravel()
    directions = np.column_stack([around.real, around.imag, np.repeat(z, len(turns))])
    return frozen(directions), frozen(np.repeat(weights, len(turns)) * np.pi / (degree + 1))


def degrees(degree: int) -> Array:
    """Of each of the harmonics."""
    return np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)


def harmonics(directions: Array, degree: int) -> Array:
    """The real, orthonormal ones, as ((degree + 1)², points); n² + n + m is the row of Yₙᵐ."""
    z, m = directions[:, 2], np.arange(degree + 1)[:, None]
    # The powers of x + iy carry the factor sinᵐ θ.
    around = np.sqrt(2) * (directions[:, 0] + 1j * directions[:, 1]) ** m
    values = np.empty(((degree + 1) ** 2, len(z)))
    now, before = np.zeros((2, degree + 1, len(z)))
    diagonal = 1 / np.sqrt(4 * np.pi)
    for n in range(degree + 1):
        k = m[:n]
        lag = np.sqrt(((n - 1) ** 2 - k**2) / abs(4 * (n - 1) ** 2 - 1))
        before[:n] = np.sqrt((4 * n**2 - 1) / (n**2 - k**2)) * (z * now[:n] - lag * before[:n])
        now, before = before, now
        now[n], middle = diagonal, n * n + n
        diagonal *= np.sqrt((2 * n + 3) / (2 * n + 2))
        values[middle] = now[0]
        values[middle + 1 : middle + n + 1] = now[1 : n + 1] * around[1 : n + 1].real
        values[n * n : middle] = (now[1 : n + 1] * around[1 : n + 1].imag)[::-1]
    return values


@functools.lru_cache(maxsize=4)
def analysis(degree: int) -> Array:
    """The matrix that takes values on the grid, as a row, to coefficients."""
    directions, weights = grid(degree)
    return frozen((harmonics(directions, degree) * weights).T)

"""Spherical harmonics, and the grid on which they are sampled."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array, frozen
from madbno.polynomials._gauss import gauss


@functools.cache
def grid(degree: int) -> tuple[Array, Array]:
    """Directions on Gauss's latitudes, and weights of sum 4π; exact to twice the degree."""
    z, weights = gauss(degree + 1)
    turns = np.exp(1j * np.pi * (np.arange(2 * degree + 2) + 0.5) / (degree + 1))
    around = (np.sqrt(1 - z**2)[:, None] * turns).ravel()
    directions = np.column_stack([around.real, around.imag, np.repeat(z, len(turns))])
    return frozen(directions), frozen(np.repeat(weights, len(turns)) * np.pi / (degree + 1))


def angles(degree: int) -> tuple[Array, Array]:
    """The polar angles and the longitudes of the `grid`."""
    return np.arccos(gauss(degree + 1)[0]), np.pi * (np.arange(2 * degree + 2) + 0.5) / (degree + 1)


def degrees(degree: int) -> Array:
    """The degree n of each harmonic up to this one."""
    return np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)


def harmonics(directions: Array, degree: int) -> Array:
    """The real, orthonormal ones, as ((degree + 1)², points); n² + n + m is the row of Yₙᵐ."""
    z = directions[:, 2]
    m = np.arange(degree + 1)[:, None]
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
        now[n] = diagonal
        middle = n * n + n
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


@dataclass(frozen=True, eq=False)
class Resampling:
    """The map from values on the `grid` to a sum of their harmonics on other circles of latitude.

    A Fourier series along each circle leaves a small matrix for each order m, so that it takes
    about degree³ operations and not degree⁴.
    """

    to_series: Array  # (longitudes, orders): cos mφ for m = 0 to the degree, and then sin mφ.
    across: Array  # (orders, latitudes, new latitudes)
    from_series: Array  # (orders, new longitudes)

    @classmethod
    def onto(cls, degree: int, polar: Array, longitudes: Array, kept: slice) -> "Resampling":
        """To the grid of these angles, with the degrees that are `kept`."""
        own_polar, own_longitudes = angles(degree)
        weights = grid(degree)[1][:: len(own_longitudes)]
        old, new = (harmonics(on_circles(a, np.zeros(1)), degree) for a in (own_polar, polar))
        n = np.arange(degree + 1)[kept]
        rows = [(n * n + n + m)[n >= m] for m in range(degree + 1)]
        across = np.array([(old[row] * weights).T @ new[row] for row in rows])
        m = np.arange(degree + 1)[:, None]
        to_series, from_series = (
            np.vstack([np.cos(m * a), np.sin(m * a)]) for a in (own_longitudes, longitudes)
        )
        return cls(to_series.T, np.vstack([across, across]), from_series)

    def __getitem__(self, latitudes: slice) -> "Resampling":
        return replace(self, across=self.across[:, :, latitudes])

    def of(self, values: Array) -> Array:
        """Values (b, points) from values (b, nodes)."""
        longitudes, _ = self.to_series.shape
        _, latitudes, new = self.across.shape
        series = values.reshape(len(values), latitudes, longitudes) @ self.to_series
        series = (series.transpose(2, 0, 1) @ self.across).transpose(1, 2, 0)
        return (series @ self.from_series).reshape(len(values), new * self.from_series.shape[1])

    def transposed(self) -> "Resampling":
        """The map whose matrix is the transpose of this one's."""
        return Resampling(self.from_series.T, self.across.transpose(0, 2, 1), self.to_series.T)


def on_circles(polar: Array, longitudes: Array) -> Array:
    """The directions with each of these polar angles and each of these longitudes."""
    around = (np.sin(polar)[:, None] * np.exp(1j * longitudes)).ravel()
    return np.column_stack([around.real, around.imag, np.repeat(np.cos(polar), len(longitudes))])


@functools.lru_cache(maxsize=4)
def filtering(degree: int, lowest: int, beyond: int) -> Resampling:
    """From the grid to itself, keeping the degrees from `lowest` up to but not with `beyond`."""
    return Resampling.onto(degree, *angles(degree), slice(lowest, beyond))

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
    return _times_powers(_legendre(directions[:, 2], degree), _powers(directions, degree))


def with_slopes(directions: Array, tangents: Array, degree: int) -> tuple[Array, Array]:
    """The `harmonics`, and their derivatives along tangents of the unit sphere.

    Each is a polynomial in z times a power of x + iy, which are smooth at the poles. The derivative
    of that polynomial is a multiple of the next order's.
    """
    legendre, powers = _legendre(directions[:, 2], degree), _powers(directions, degree)
    n = degrees(degree)
    m = np.abs(np.arange(len(n)) - n * n - n)
    following = legendre[np.minimum(n * n + n + m + 1, len(n) - 1)]
    following *= np.sqrt((n - m) * (n + m + 1))[:, None]
    turned = np.arange(degree + 1)[:, None] * np.roll(powers, 1, axis=0) * (tangents @ [1, 1j, 0])
    slopes = _times_powers(following, powers * tangents[:, 2]) + _times_powers(legendre, turned)
    return _times_powers(legendre, powers), slopes


def _legendre(z: Array, degree: int) -> Array:
    """The normalised Pₙᵐ(z) / sinᵐ θ, in the rows of the harmonics."""
    m = np.arange(degree + 1)[:, None]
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
        values[middle : middle + n + 1] = now[: n + 1]
        values[n * n : middle] = now[n:0:-1]
    return values


def _powers(directions: Array, degree: int) -> Array:
    """(x + iy)ᵐ, which carries the factor sinᵐ θ."""
    return (directions[:, 0] + 1j * directions[:, 1]) ** np.arange(degree + 1)[:, None]


def _times_powers(legendre: Array, powers: Array) -> Array:
    degree = len(powers) - 1
    around = np.sqrt(2) * np.vstack([powers[:0:-1].imag, powers.real])
    around[degree] = powers[0].real
    found = np.empty_like(legendre)
    for n in range(degree + 1):
        rows = slice(n * n, (n + 1) ** 2)
        np.multiply(legendre[rows], around[degree - n : degree + n + 1], out=found[rows])
    return found


@functools.lru_cache(maxsize=4)
def factors(degree: int) -> tuple[Array, Array]:
    """Yₙᵐ on the grid, as a row [degree + m] over longitudes times one [|m|, n] over latitudes."""
    polar, longitudes = angles(degree)
    m = np.arange(degree + 1)[:, None]
    around = np.vstack([np.sin(m[:0:-1] * longitudes), np.cos(m * longitudes)])
    on_meridian = harmonics(on_circles(polar, np.zeros(1)), degree)
    n = m.T
    return frozen(around), frozen(on_meridian[n * n + n + np.minimum(m, n)] * (m <= n)[..., None])


def analysed(values: Array, degree: int) -> Array:
    """The coefficients of values (b, nodes) on the grid, in degree³ operations each."""
    if np.iscomplexobj(values):
        return analysed(values.real, degree) + 1j * analysed(values.imag, degree)
    around, across = factors(degree)
    series = (around @ values.reshape(-1, 2 * degree + 2).T).reshape(len(around), -1, degree + 1)
    series *= grid(degree)[1][:: 2 * degree + 2]
    across = across.transpose(0, 2, 1)
    terms = np.concatenate([series[:degree] @ across[:0:-1], series[degree:] @ across])
    n = degrees(degree)
    return terms[degree + np.arange(len(n)) - n * n - n, :, n].T


def summed(coefficients: Array, degree: int) -> Array:
    """The reverse of `analysed`."""
    if np.iscomplexobj(coefficients):
        return summed(coefficients.real, degree) + 1j * summed(coefficients.imag, degree)
    around, across = factors(degree)
    n = degrees(degree)
    terms = np.zeros((len(around), len(coefficients), degree + 1))
    terms[degree + np.arange(len(n)) - n * n - n, :, n] = coefficients.T
    series = np.concatenate([terms[:degree] @ across[:0:-1], terms[degree:] @ across])
    return (series.reshape(len(around), -1).T @ around).reshape(len(coefficients), 2 * len(n))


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

"""A smooth source as one polynomial over the whole domain, with a polynomial particular solution.

Polynomials are rows of coefficients of Tᵢ(x) Tⱼ(y) Tₖ(z) on the domain's box, by rising degree, so
that a shorter row is one of lower degree.
"""

import functools
import itertools

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, sparse

from madbno._arrays import Array
from madbno.polynomials._simplex import count, exponents

DEGREES = (0, 3, 6, 10, 15, 20)

# What a particular solution has beyond its source's degree, if L is not the Laplacian.
_FOR_WAVES = 10

MOST_TERMS = count(3, DEGREES[-1] + 2 + _FOR_WAVES)

# Nodes of a fit for each term, and its ridge, which bounds the polynomial outside the domain.
_OVERSAMPLING = 4
_RIDGE = 1e-12


def degree_of(terms: int) -> int:
    """The least degree that has so many."""
    return next(degree for degree in itertools.count() if count(3, degree) >= terms)


def degree_in_use(rows: Array) -> int:
    """The degree of the last term that is not zero in every row."""
    return degree_of(1 + np.flatnonzero(rows.any(axis=0)).max(initial=0))


class Polynomials:
    """Products of Chebyshev polynomials on the box with these half widths."""

    def __init__(self, half: Array, shift: complex) -> None:
        self.half = half
        self._shift = shift

    @functools.cached_property
    def _inverses(self) -> dict[int, list[tuple[Array, Array, Array]]]:
        return {}

    def basis(self, x: Array, degree: int) -> Array:
        """The terms at some points, as (terms, m)."""
        tx, ty, tz = (
            np.ascontiguousarray(chebyshev.chebvander(t, degree).T) for t in (x / self.half).T
        )
        i, j, k = exponents(3, degree).T
        return tx[i] * ty[j] * tz[k]

    def values(self, rows: Array, x: Array) -> Array:
        """The values (b, m) at some points, for rows of coefficients."""
        degree = degree_in_use(rows)
        rows = rows[:, : count(3, degree)]
        size = degree + 1
        found = np.empty((len(rows), len(x)), rows.dtype)
        step = 1 + 2**18 // size**2
        cube = np.zeros((len(rows) if len(rows) < 8 else 0, size, size, size), rows.dtype)
        cube[(slice(None), *exponents(3, degree).T)] = rows[: len(cube)]
        for part in (slice(lo, lo + step) for lo in range(0, len(x), step)):
            if len(cube):  # For a few, one axis after another is faster than the terms.
                tx, ty, tz = chebyshev.chebvander(x[part] / self.half, degree).transpose(1, 2, 0)
                planes = (cube.reshape(-1, size) @ tz).reshape(len(cube), size, size, -1)
                found[:, part] = np.einsum("bim,im->bm", np.einsum("bijm,jm->bim", planes, ty), tx)
            else:
                found[:, part] = rows @ self.basis(x[part], degree)
        return found

    def on_plane(self, rows: Array, x: float, ys: Array, zs: Array) -> Array:
        """On the grid of these y and z at one x, as (b, y, z)."""
        degree = degree_of(rows.shape[1])
        tx, ty, tz = (
            chebyshev.chebvander(t / half, degree)
            for t, half in zip((np.array([x]), ys, zs), self.half, strict=True)
        )
        cube = np.zeros((len(rows), *(degree + 1,) * 3), rows.dtype)
        i, j, k = exponents(3, degree).T
        cube[:, j, k, i] = rows
        return ty @ (cube @ tx[0]) @ tz.T

    def derivative(self, rows: Array, axis: int) -> Array:
        """The coefficients of the derivative along an axis."""
        return rows @ _derivative(degree_of(rows.shape[1]), axis) / self.half[axis]

    def integral(self, rows: Array) -> Array:
        """An antiderivative along x."""
        degree = degree_of(rows.shape[1])
        return (
            rows
            @ _along(chebyshev.chebint(np.eye(degree + 1)), degree, degree + 1, 0)
            * self.half[0]
        )

    def applied(self, rows: Array) -> Array:
        """The coefficients of L P."""
        return self._shift * rows + sum(
            self.derivative(self.derivative(rows, i), i) for i in range(3)
        )

    def particular(self, f: Array) -> Array:
        """A small P for which L P is as near to f as may be."""
        degree = degree_of(f.shape[1])
        top = degree + 2 + (_FOR_WAVES if self._shift else 0)
        if degree not in self._inverses:
            # L keeps each of the eight parities to itself.
            operator = sparse.csr_array(self.applied(sparse.eye_array(count(3, top), format="csr")))
            parity = exponents(3, top) % 2 @ [1, 2, 4]
            self._inverses[degree] = []
            for own in (np.flatnonzero(parity == kind) for kind in np.unique(parity)):
                block = operator[own][:, own].toarray()
                scale = 1 / np.maximum(np.abs(block).max(axis=1), 1 / self.half.max() ** 2)
                u, s, vt = np.linalg.svd(scale[:, None] * block)
                keep = s > 1e-13 * s[0]
                given = vt[keep].conj().T[own < f.shape[1]]
                self._inverses[degree].append((own, given / s[keep], u[:, keep].conj().T * scale))
        found = np.zeros((len(f), count(3, top)), np.result_type(f, self._shift))
        for own, first, second in self._inverses[degree]:
            found[:, own] = f[:, own[: len(first)]] @ first @ second
        return found


class Fitter:
    """Least squares at some of a mesh's nodes."""

    def __init__(self, polynomials: Polynomials, x: Array, weights: Array, degree: int) -> None:
        terms = count(3, degree)
        # Nodes are drawn by their leverage, which crowds them into edges and corners.
        low = polynomials.basis(x, min(degree, 6)) * np.sqrt(np.abs(weights))
        values, vectors = np.linalg.eigh(low @ low.T)
        leverage = ((vectors.T @ low) ** 2).T @ (1 / (np.abs(values) + 1e-14 * values[-1]))
        keys = np.random.default_rng(0).exponential(size=len(x)) / (leverage + 1e-300)
        self.nodes = np.sort(np.argsort(keys)[: _OVERSAMPLING * terms + 200])
        ridge = _RIDGE * np.sqrt(len(self.nodes)) * np.eye(terms)
        q, self._r = linalg.qr(
            np.hstack([polynomials.basis(x[self.nodes], degree), ridge]).T,
            overwrite_a=True,
            mode="economic",
            check_finite=False,
        )
        self._q = q[: len(self.nodes)]

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The polynomials for values (b, q), and their largest misfits at the chosen nodes."""
        chosen = values[:, self.nodes]
        coordinates = chosen @ self._q
        rows = linalg.solve_triangular(self._r, coordinates.T, check_finite=False).T
        return rows, np.abs(chosen - coordinates @ self._q.T).max(axis=1)


@functools.cache
def _derivative(degree: int, axis: int) -> sparse.csr_array:
    return _along(chebyshev.chebder(np.eye(degree + 1)), degree, degree, axis)


def _along(matrix: Array, degree: int, onto: int, axis: int) -> sparse.csr_array:
    """The map of rows that applies a matrix to the coefficients along one axis."""
    powers = exponents(3, degree)
    index = np.zeros((onto + 1,) * 3, int)
    index[tuple(exponents(3, onto).T)] = np.arange(count(3, onto))
    term, power = np.nonzero(matrix.T[powers[:, axis]])
    moved = powers[term]
    entries = matrix[power, moved[:, axis]]
    moved[:, axis] = power
    return sparse.csr_array((entries, (term, index[tuple(moved.T)])), (len(powers), count(3, onto)))

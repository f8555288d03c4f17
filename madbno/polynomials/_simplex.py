"""Polynomials and quadrature on the triangle and the tetrahedron u, v, w ≥ 0, u + v + w ≤ 1."""

import functools
import itertools
import math

import numpy as np
from scipy import special

from madbno._arrays import Array, frozen
from madbno.polynomials._simplex_rules import RULES


@functools.cache
def exponents(dim: int, degree: int) -> Array:
    """The exponents of the monomials, (count, dim), by rising degree."""
    found = [e for e in itertools.product(range(degree + 1), repeat=dim) if sum(e) <= degree]
    return frozen(np.array(sorted(found, key=sum)))


def modes(local: Array, degree: int) -> Array:
    """Koornwinder's polynomials at points (..., dim), of mean square 1 and by rising degree."""
    dim = local.shape[-1]
    powers = exponents(dim, degree)
    values = np.ones((*local.shape[:-1], 1))
    for axis in range(dim):
        n = powers[:, axis]
        alpha = 2 * powers[:, :axis].sum(axis=1) + axis
        rest = 1 - local[..., axis + 1 :].sum(axis=-1, keepdims=True)
        # restⁿ Pₙ^(α, 0)(t / rest), by a recurrence that does not divide.
        t = 2 * local[..., axis, None] - rest
        a = np.arange(alpha.max() + 1.0)
        table = [np.ones_like(t * a), ((a + 2) * t + a * rest) / 2]
        for k in range(1, degree):
            s = 2 * k + a
            step = (s + 1) * ((s + 2) * s * t + a * a * rest) * table[k]
            step -= 2 * (k + a) * k * (s + 2) * rest**2 * table[k - 1]
            table.append(step / (2 * (k + 1) * (k + a + 1) * s))
        factor = np.stack(table, axis=-1)[..., alpha, n]
        values = values * factor * np.sqrt((2 * n + alpha + 1) / (axis + 1))
    return values


def monomials(local: Array, degree: int) -> Array:
    """The monomials about the centroid, at points (..., dim)."""
    dim = local.shape[-1]
    return ((local - 1 / (dim + 1))[..., None, :] ** exponents(dim, degree)).prod(axis=-1)


@functools.cache
def to_monomials(dim: int, degree: int) -> Array:
    """The matrix that takes the coefficients of `modes`, as a row, to those of `monomials`."""
    local, weights = conical(dim, degree + 1)
    return frozen(np.linalg.inv((monomials(local, degree).T * weights) @ modes(local, degree)))


@functools.cache
def conical(dim: int, order: int) -> tuple[Array, Array]:
    """A product rule with weights of sum 1, exact below the degree 2 × order."""
    local = np.zeros((1, 0))
    weights = np.ones(1)
    for axis in range(dim):
        t, w = special.roots_jacobi(order, axis, 0)
        last = np.repeat((1 + t) / 2, len(local))[:, None]
        local = np.hstack([np.tile(local, (order, 1)) * (1 - last), last])
        weights = np.outer(w / w.sum(), weights).ravel()
    return frozen(local), frozen(weights)


@functools.cache
def rule(dim: int, degree: int) -> tuple[Array, Array]:
    """As many inner nodes as modes, which also integrate well, and their weights, of sum 1."""
    orbits = (sorted(set(itertools.permutations(node))) for node in RULES[dim, degree][1])
    local = np.vstack(list(orbits))[:, :dim].copy()
    return frozen(local), frozen(np.linalg.inv(modes(local, degree))[0].copy())


def exactness(dim: int, degree: int) -> int:
    """The degree to which `rule` integrates."""
    return RULES[dim, degree][0]


@functools.cache
def to_modes(dim: int, degree: int) -> Array:
    """The matrix that takes values at the nodes of `rule`, as a row, to coefficients of `modes`."""
    return frozen(np.linalg.inv(modes(rule(dim, degree)[0], degree)).T.copy())


def mapped(corners: Array, local: Array) -> Array:
    """The points (cells, k, 3) with the same local coordinates (k, dim) in each cell."""
    return corners[:, :1] + local @ (corners[:, 1:] - corners[:, :1])


def count(dim: int, degree: int) -> int:
    """The number of modes up to a degree."""
    return math.comb(degree + dim, dim)

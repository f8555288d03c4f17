"""Polynomials and quadrature on the triangle and the tetrahedron u, v, w ≥ 0, u + v + w ≤ 1."""

import functools
import itertools
import math

import numpy as np
from scipy import special

from madbno._arrays import Array, frozen
from madbno.geometry._gauss import gauss

# By dimension and degree of interpolation, the degree to which the nodes integrate.
_EXACT = {
    2: {1: 2, 2: 4, 3: 5, 4: 7, 5: 8, 6: 10, 8: 13, 10: 15, 12: 17},
    3: {2: 3, 3: 5, 4: 6, 5: 7, 6: 8},
}


@functools.cache
def exponents(dim: int, degree: int) -> Array:
    """Of the monomials, (count, dim), by rising degree."""
    found = [e for e in itertools.product(range(degree + 1), repeat=dim) if sum(e) <= degree]
    return frozen(np.array(sorted(found, key=sum)))


def modes(local: Array, degree: int) -> Array:
    """Koornwinder's polynomials at points (..., dim), of mean square 1 and by rising degree."""
    dim = local.shape[-1]
    powers, values = exponents(dim, degree), np.ones((*local.shape[:-1], 1))
    for axis in range(dim):
        n, alpha = powers[:, axis], 2 * powers[:, :axis].sum(axis=1) + axis
        rest = 1 - local[..., axis + 1 :].sum(axis=-1, keepdims=True)
        # restⁿ Pₙ^(α, 0)(t / rest), by a recurrence that does not divide.
        t, a = 2 * local[..., axis, None] - rest, np.arange(alpha.max() + 1.0)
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
    local, weights = np.zeros((1, 0)), np.ones(1)
    for axis in range(dim):
        t, w = special.roots_jacobi(order, axis, 0)
        last = np.repeat((1 + t) / 2, len(local))[:, None]
        local = np.hstack([np.tile(local, (order, 1)) * (1 - last), last])
        weights = np.outer(w / w.sum(), weights).ravel()
    return frozen(local), frozen(weights)


@functools.cache
def rule(dim: int, degree: int) -> tuple[Array, Array]:
    """As many inner nodes as modes, which also integrate well, and their weights, of sum 1.

    They start as Isaac's recursive nodes, and Newton's method raises their degree step by step.
    """
    indices = [(*e, degree - sum(e)) for e in exponents(dim, degree).tolist()]
    barycentric = np.array([_recursive(index) for index in indices])
    weights = np.sqrt(barycentric.prod(axis=1))
    weights /= weights.sum()
    # Steps are taken in the logarithms, which keeps the nodes inside and the weights positive.
    for target in range(degree // 2 + 1, _EXACT[dim][degree] + 1):
        for _ in range(60):
            values = modes(barycentric[:, :dim], target)
            residual = weights @ values - np.eye(values.shape[1])[0]
            if np.abs(residual).max() < (1e-14 if target == _EXACT[dim][degree] else 1e-3):
                break
            moves = np.eye(dim + 1)[:, None] - barycentric
            nudged = barycentric + 1e-7 * barycentric.T[..., None] * moves
            slopes = (modes(nudged[..., :dim], target) - values) / 1e-7
            jacobian = (np.concatenate([values[None], slopes]) * weights[:, None]).reshape(
                -1, len(residual)
            )
            normal = jacobian.T @ jacobian + (0.01 * residual @ residual + 1e-16) * np.eye(
                len(residual)
            )
            step = np.exp(jacobian @ np.linalg.solve(normal, -residual)).reshape(dim + 2, -1)
            weights, barycentric = weights * step[0], barycentric * step[1:].T
            barycentric /= barycentric.sum(axis=1, keepdims=True)
    return frozen(barycentric[:, :dim].copy()), frozen(weights)


def exactness(dim: int, degree: int) -> int:
    """The degree to which `rule` integrates."""
    return _EXACT[dim][degree]


@functools.cache
def to_modes(dim: int, degree: int) -> Array:
    """The matrix that takes values at the nodes of `rule`, as a row, to coefficients of `modes`."""
    return frozen(np.linalg.inv(modes(rule(dim, degree)[0], degree)).T.copy())


def mapped(corners: Array, local: Array) -> Array:
    """The points (cells, k, 3) with the same local coordinates (k, dim) in each cell."""
    return corners[:, :1] + local @ (corners[:, 1:] - corners[:, :1])


def count(dim: int, degree: int) -> int:
    """Of the modes."""
    return math.comb(degree + dim, dim)


def _recursive(index: tuple[int, ...]) -> Array:
    if len(index) == 1:
        return np.ones(1)
    total = sum(index)
    shares = (1 + gauss(total + 1)[0][[total - n for n in index]]) / 2
    on_faces = [np.insert(_recursive(index[:i] + index[i + 1 :]), i, 0) for i in range(len(index))]
    return shares @ on_faces / shares.sum()

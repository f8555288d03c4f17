"""Polynomials on a panel: orthonormal modes, and the shapes that join into continuous functions.

Points are (ξ₁, ξ₂) in the triangle with the corners (0, 0), (1, 0) and (0, 1). Side k runs from
corner k to the next. Modes and shapes both rise in degree, so the first `count(p)` of either span
the polynomials of degree p.
"""

import functools

import numpy as np
from scipy import linalg, special

from madbno._arrays import Array, frozen
from madbno.polynomials import _simplex

HIGHEST = 8  # As in csrc/elements/hot.hpp.
CORNERS = frozen(np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]))


def count(degree: Array | int) -> Array:
    """The number of modes up to a degree."""
    return (np.asarray(degree) + 1) * (np.asarray(degree) + 2) // 2


# The degree of each mode or shape, and its place among those of that degree. The shapes of degree 1
# are the hats of the corners. Of any other, the first three belong to the sides.
MODE_DEGREES = frozen(np.repeat(np.arange(HIGHEST + 1), np.arange(1, HIGHEST + 2)))
SHAPE_DEGREES = frozen(np.maximum(MODE_DEGREES, 1))
SHAPE_PLACES = frozen(np.arange(int(count(HIGHEST))) - count(MODE_DEGREES - 1) * (MODE_DEGREES > 1))


def modes(local: Array, degree: int) -> Array:
    """The modes at points (..., 2). Their mean square is 1, and mode 3 is symmetric."""
    values = _simplex.modes(local, degree)
    if degree > 1:
        values[..., 3:6] = values[..., 3:6] @ _turn()
    return values


@functools.cache
def to_modes(degree: int) -> Array:
    """The matrix from values at the nodes of `_simplex.rule`, as a row, to coefficients."""
    return frozen(np.linalg.inv(modes(_simplex.rule(2, degree)[0], degree)).T.copy())


@functools.cache
def in_monomials(degree: int) -> Array:
    """The coefficient of ξ₁ᵃ ξ₂ᵇ in each mode, ordered by a + b and then by b."""
    roots = np.exp(2j * np.pi * np.arange(degree + 1) / (degree + 1))
    grid = np.stack(np.meshgrid(roots, roots, indexing="ij"), axis=-1)
    table = np.fft.fft2(modes(grid, degree), axes=(0, 1), norm="forward").real
    n, b = np.tril_indices(degree + 1)
    return frozen(np.ascontiguousarray(table[n - b, b].T * (n <= n[:, None])))


@functools.cache
def from_monomials() -> Array:
    """The inverse of that: each monomial in the modes."""
    table = _projected(monomials(_simplex.conical(2, HIGHEST + 1)[0], HIGHEST).T)
    return frozen(table * (MODE_DEGREES[:, None] >= MODE_DEGREES))


def monomials(local: Array, degree: int) -> Array:
    """The monomials of `in_monomials` at points (..., 2), along a new first axis."""
    first, second = np.moveaxis(local, -1, 0).copy()
    values = np.ones((int(count(degree)), *first.shape))
    for n in range(1, degree + 1):
        start = n * (n + 1) // 2
        np.multiply(values[start - n : start], first, values[start : start + n])
        np.multiply(values[start - 1], second, values[start + n])
    return values


@functools.cache
def slopes() -> Array:
    """∂/∂ξ₁ and ∂/∂ξ₂ of each mode, in the modes: (2, modes, modes)."""
    local = _simplex.conical(2, HIGHEST + 1)[0]
    steps = [_projected(modes(local + 1e-30j * axis, HIGHEST).imag * 1e30) for axis in np.eye(2)]
    return frozen(np.array(steps) * (MODE_DEGREES[:, None] > MODE_DEGREES))


@functools.cache
def shapes() -> Array:
    """The shapes in the modes, a row for each.

    That of degree n on a side from a to b has the trace λₐ λᵦ Pₙ₋₂^(2, 2)(λᵦ − λₐ), scaled, and
    vanishes on the others. The rest vanish on all sides. Each is orthogonal to those up to its
    degree.
    """
    local = _simplex.conical(2, HIGHEST + 1)[0]
    hats = np.column_stack([1 - local.sum(axis=1), local])
    following = np.roll(hats, -1, axis=1)
    bubbles = _projected(hats.prod(axis=1, keepdims=True) * modes(local, HIGHEST - 3))
    bubbles = np.linalg.qr(bubbles.T)[0].T
    found = [_projected(hats)]
    for n in range(2, HIGHEST + 1):
        jacobi = special.eval_jacobi(n - 2, 2, 2, following - hats)
        sides = _projected(4 * hats * following * jacobi / (n - 1))
        inner = bubbles[: count(n - 3)]
        found += [sides - sides @ inner.T @ inner, 0.3 * inner[len(inner) - (n - 2) :]]
    table = np.vstack(found) * (SHAPE_DEGREES[:, None] >= MODE_DEGREES)
    return frozen(np.where(np.abs(table) > 1e-13, table, 0.0))


@functools.cache
def along_sides() -> Array:
    """The highest terms of each mode, for a step along each side: (modes, 3)."""
    steps = monomials(np.roll(CORNERS, -1, axis=0) - CORNERS, HIGHEST)
    return frozen((in_monomials(HIGHEST) * (MODE_DEGREES[:, None] == MODE_DEGREES)) @ steps)


def _projected(values: Array) -> Array:
    """The coefficients, a row for each column of values at the nodes of the conical rule."""
    return values.T @ _weighted_modes()


@functools.cache
def _weighted_modes() -> Array:
    local, weights = _simplex.conical(2, HIGHEST + 1)
    return modes(local, HIGHEST) * weights[:, None]


@functools.cache
def _turn() -> Array:
    """From Koornwinder's three modes of degree 2 to three of which the first is symmetric."""
    symmetric = _simplex.modes(np.full(2, 1 / 3), 2)[3:]
    symmetric /= np.linalg.norm(symmetric)
    return np.column_stack([symmetric, linalg.null_space(symmetric[None])])

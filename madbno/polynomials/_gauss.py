"""Gauss–Legendre rules on [−1, 1], and polynomials given by their values at the nodes."""

import functools

import numpy as np
from numpy.polynomial import legendre

from madbno._arrays import Array, frozen

MOST_ORDER = 20


@functools.cache
def gauss(order: int) -> tuple[Array, Array]:
    """The nodes and weights of the Gauss–Legendre rule on [−1, 1]."""
    nodes, weights = legendre.leggauss(order)
    return frozen(nodes), frozen(weights)


@functools.cache
def gauss_table() -> Array:
    """For kernels: [order, 0] starts with the nodes, and [order, 1] with the weights."""
    table = np.zeros((MOST_ORDER + 1, 2, MOST_ORDER))
    for order in range(1, MOST_ORDER + 1):
        table[order, :, :order] = gauss(order)
    return frozen(table)


@functools.cache
def to_legendre(order: int) -> Array:
    """The matrix from values at the nodes to Legendre coefficients."""
    return frozen(np.linalg.inv(legendre.legvander(gauss(order)[0], order - 1)))


def interpolation(order: int, x: Array) -> Array:
    """The matrix from values at the nodes to values at x, by the barycentric formula."""
    nodes, weights = gauss(order)
    gaps = x[:, None] - nodes
    gaps[gaps == 0] = 1e-100
    terms = (-1.0) ** np.arange(order) * np.sqrt((1 - nodes**2) * weights) / gaps
    return terms / terms.sum(axis=1, keepdims=True)

"""Rules on a panel: the unit square of u and v, whose side v = 1 may collapse to a point.

The weights are those of du dv, so a panel's Jacobian turns them into areas for either shape.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.polynomials import _simplex
from madbno.polynomials._gauss import gauss


class PanelRule(NamedTuple):
    """Nodes (k, 2) and their weights."""

    nodes: Array
    weights: Array


@functools.cache
def tensor(order: int) -> PanelRule:
    """Gauss's rule in both directions, with u running fastest."""
    t, weights = gauss(order)
    nodes = np.stack(np.meshgrid((1 + t) / 2, (1 + t) / 2), axis=-1).reshape(-1, 2)
    return PanelRule(nodes, np.outer(weights, weights).ravel() / 4)


@functools.cache
def plain(is_triangle: bool, degree: int) -> PanelRule:
    """Few nodes, for a density of this degree that is seen from afar."""
    if not is_triangle:
        return tensor(3 if degree else 2)
    if not degree:
        return _collapsed(*_simplex.rule(2, 1))
    # Radon's rule, of degree 5.
    a = (6 + np.array([-1, 1]) * math.sqrt(15)) / 21
    orbits = [np.column_stack(pair) for pair in ((a, a), (1 - 2 * a, a), (a, 1 - 2 * a))]
    weights = np.tile((155 + np.array([-1, 1]) * math.sqrt(15)) / 1200, 3)
    return _collapsed(np.vstack([*orbits, [1 / 3, 1 / 3]]), np.append(weights, 9 / 40))


@functools.cache
def beyond(is_triangle: bool, degree: int) -> PanelRule:
    """Enough nodes to show what a polynomial of this degree lacks.

    The Gauss points of a constant do not tell a bulge from a constant, so it gets the middle too.
    """
    if is_triangle and not degree:
        local = np.array([[2, 2], [11, 2], [2, 11], [5, 5]]) / 15
        return _collapsed(local, np.array([25, 25, 25, 33]) / 108)
    if is_triangle:
        return _collapsed(*_simplex.rule(2, degree + 1))
    if degree:
        return tensor(degree + 2)
    corners = 0.5 + np.array([[-1, -1], [1, -1], [-1, 1], [1, 1], [0, 0]]) * math.sqrt(0.15)
    return PanelRule(corners, np.array([5, 5, 5, 5, 16]) / 36)


@functools.cache
def to_the_rim(is_triangle: bool, degree: int) -> PanelRule:
    """The nodes of `beyond`, moved out until the outermost are a hair inside the sides."""
    nodes, weights = beyond(is_triangle, degree)
    inset = 1e-3
    if not is_triangle:
        return PanelRule(0.5 + (nodes - 0.5) * (0.5 - inset) / (nodes.max() - 0.5), weights)
    u, v = nodes.T
    shares = np.column_stack([u * (1 - v), v, (1 - u) * (1 - v)])
    shares = np.where(shares < 0.14, inset, shares)
    return _collapsed((shares / shares.sum(axis=1, keepdims=True))[:, :2], 2 * (1 - v) * weights)


def _collapsed(local: Array, weights: Array) -> PanelRule:
    """From a rule on the triangle s, t ≥ 0, s + t ≤ 1, whose weights have the sum 1."""
    s, t = local.T
    return PanelRule(np.column_stack([s / (1 - t), t]), weights / (2 * (1 - t)))

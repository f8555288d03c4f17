"""The bulges of curved panels, as the integrals take them."""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._3d._bulges import Triangles
from madbno.geometry._3d._vectors import areas, sides
from madbno.polynomials import _panel_modes
from madbno.polynomials._panel_modes import HIGHEST, MODE_DEGREES

# The size of the degrees that are left out: for pairs, over the accuracy × a panel's width; and for
# points, in the frame.
_FOR_PAIRS = 0.005
_FOR_POINTS = 1e-16


class Maps(NamedTuple):
    """For each curved panel, a `Bulge` of csrc/elements/layers.hpp."""

    terms: Array
    orders: Array
    bends: Array


def maps_of(shape: Triangles, accuracy: float) -> Maps:
    """High degrees are left out as modes, which moves the panel least."""
    bulges, most = shape.bulges.packed(), len(MODE_DEGREES)
    if not bulges:
        return Maps(np.zeros((0, 2, most, 3)), np.zeros((0, 2), int), np.zeros(0))
    sizes, corners = shape.sizes_by_degree, shape.corners[bulges.is_curved]
    widths = 2 * norms(areas(corners)) / sides(corners).max(axis=1)
    tails = np.cumsum(sizes[:, :1:-1], axis=1)
    allowed = np.column_stack([np.full(len(widths), _FOR_POINTS), _FOR_PAIRS * accuracy * widths])
    orders = 1 + (tails[:, None] > allowed[..., None]).sum(axis=2)
    count = bulges.terms.shape[1]
    left_out = shape.higher_modes[:, None] * (MODE_DEGREES[:count] > orders[..., None])[..., None]
    terms = np.zeros((len(orders), 2, most, 3))
    to_monomials = _panel_modes.in_monomials(HIGHEST)[:count, :count].T
    terms[:, :, :count] = bulges.terms[:, None] - to_monomials @ left_out
    bends = (sizes[:, 2:5] / sizes[:, 1:2]) ** (1 / np.arange(1, min(bulges.degree, 4)))
    return Maps(terms, orders, bends.max(axis=1).clip(1e-12, 0.5))

"""Bulges that fit a surface. Each side has one curve, so that neighbours meet without a gap."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._bulges import Bulges, Triangles, lattice
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._graph import edges_of, half_edges
from madbno.polynomials import _panel_modes, _simplex
from madbno.polynomials._panel_modes import SHAPE_PLACES, count

DEGREE = _panel_modes.HIGHEST

# The shares of a side at which its curve is fitted.
ALONG = (1 - np.cos(np.pi * np.arange(1, 12) / 12)) / 2

# The largest error of a fit, over the largest that its points show.
_BETWEEN = 2.0

# From the triangles, their points' coordinates (m, 2), and a guess (t, m, 3), to the true points.
Within = Callable[[Array, Array, Array], Array]


class Sides(NamedTuple):
    """For each edge of `edges_of`, the coefficients of its curve's shapes, and their error."""

    coefficients: Array
    errors: Array


def curves_through(ends: Array, points: Array, shares: Array, degree: int = DEGREE) -> Sides:
    """The curves between ends (e, 2, 3) that pass points (e, m, 3) at shares (m,) or (e, m)."""
    chords = ends[:, 1:] - ends[:, :1]
    away = points - ends[:, :1] - shares[..., None] * chords
    shapes = _along_a_side(shares, degree)
    transposed = np.swapaxes(shapes, -1, -2)
    coefficients = np.linalg.solve(transposed @ shapes, transposed @ away)
    tangents = units(np.gradient(points, axis=1)) if points.shape[1] > 1 else units(chords)
    errors = norms(np.cross(shapes @ coefficients - away, tangents)).max(axis=1)
    return Sides(coefficients, _BETWEEN * errors)


def by_arc_length(ends: Array, points: Array) -> Array:
    """The share of its curve's length at each point, if those lie smoothly at `ALONG`."""
    x = np.concatenate([ends[:, :1], points, ends[:, 1:]], axis=1) - ends[:, :1]
    slopes, sums = _calculus()
    lengths = norms(slopes @ x) @ sums.T
    return lengths[:, 1:-1] / lengths[:, -1:]


def fitted(
    vertices: Array, triangles: Array, curves: Sides, within: Within | None, rounding: float
) -> Bulges:
    """The curves, blended, and then moved onto the surface `within` them.

    Sides that stray from their chords only by `rounding` are straight.
    """
    degree = curves.coefficients.shape[1] + 1
    ends, edge, _ = edges_of(triangles)
    is_bent = np.abs(curves.coefficients).max(axis=(1, 2)) > rounding
    signs = np.where(half_edges(triangles)[:, :1] == ends[edge, :1], 1, -1) ** np.arange(degree - 1)
    own = (curves.coefficients * is_bent[:, None, None])[edge] * signs[..., None]
    terms = _of_sides(degree).T @ own.reshape(len(triangles), -1, 3)
    errors = curves.errors[edge].reshape(-1, 3).max(axis=1)
    is_curved, every = is_bent[edge].reshape(-1, 3).any(axis=1), np.arange(len(triangles))
    if within is not None:
        local, to_terms, left = _of_bubbles(degree)
        jets = Triangles(vertices[triangles], Bulges(every, terms, errors)).on_each(local)
        away = within(every, local, jets.x) - jets.x
        is_moved = norms(away).max(axis=1) > rounding
        terms += to_terms @ away * is_moved[:, None, None]
        errors = np.maximum(
            errors, _BETWEEN * np.abs(dots(left @ away, units(jets.normals))).max(axis=1)
        )
        is_curved |= is_moved
    return Bulges.of(is_curved, terms[is_curved], errors[is_curved])


def of_maps(
    vertices: Array, triangles: Array, exact: Callable[[Array, Array], Array], rounding: float
) -> Bulges:
    """The fit of a map to the surface from some triangles, and coordinates (t, m, 2) in them."""
    ends, edge, _ = edges_of(triangles)
    half = np.unique(edge, return_index=True)[1]
    corners = _panel_modes.CORNERS[np.column_stack([half, half + 1]) % 3]
    is_forward = half_edges(triangles)[half, 0] == ends[:, 0]
    corners = np.where(is_forward[:, None, None], corners, corners[:, ::-1])
    points = exact(half // 3, corners[:, :1] + ALONG[:, None] * (corners[:, 1:] - corners[:, :1]))

    def within(own: Array, local: Array, _: Array) -> Array:
        return exact(own, np.broadcast_to(local, (len(own), *local.shape)))

    return fitted(
        vertices, triangles, curves_through(vertices[ends], points, ALONG), within, rounding
    )


def distortions(shape: Triangles) -> tuple[Array, Array]:
    """For each triangle, the angles by which it turns along its sides; and its least share.

    That is the least area along the skeleton's normal, over the largest. A fold makes it negative.
    """
    jets = shape.on_each(lattice(4)[0])
    heights = dots(jets.normals, units(areas(shape.corners))[:, None])
    shares = heights.min(axis=1) / norms(jets.normals).max(axis=1)
    t = np.linspace(0, 1, 5)[:, None, None]
    steps = np.roll(_panel_modes.CORNERS, -1, axis=0) - _panel_modes.CORNERS
    local = (_panel_modes.CORNERS + t * steps).reshape(-1, 2)
    _, first, second, normals = (a.reshape(len(shape), 5, 3, 3) for a in shape.on_each(local))
    tangents = first * steps[:, :1] + second * steps[:, 1:]
    turns = (norms(np.diff(units(a), axis=1)).sum(axis=1) for a in (tangents, normals))
    return np.maximum(*turns), shares


def longest_sides(corners: Array) -> Array:
    """Marks (t, 3) for the sides that are about the longest of their triangles."""
    lengths = sides(corners)
    return lengths > 0.7 * lengths.max(axis=1, keepdims=True)


def _along_a_side(t: Array, degree: int) -> Array:
    """The shapes of a side, t (1 − t) Pₙ(2t − 1)."""
    return (t * (1 - t))[..., None] * legendre.legvander(2 * t - 1, degree - 2)


@functools.cache
def _calculus() -> tuple[Array, Array]:
    """From values at 0, `ALONG` and 1 to their derivatives there, and to their integrals."""
    x = np.concatenate([[-1], 2 * ALONG - 1, [1]])
    to_series = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))
    slopes, sums = chebyshev.chebder(to_series), chebyshev.chebint(to_series, lbnd=-1)
    return chebyshev.chebval(x, slopes).T, chebyshev.chebval(x, sums).T


@functools.cache
def _of_sides(degree: int) -> Array:
    """The monomials of λₐ λᵦ Pₙ(λᵦ − λₐ), by side and n. They are multiples of 1/16."""
    local, weights = _simplex.conical(2, degree + 1)
    hats = np.column_stack([1 - local.sum(axis=1), local])
    following = np.roll(hats, -1, axis=1)
    values = (hats * following)[..., None] * legendre.legvander(following - hats, degree - 2)
    modes = values.reshape(len(local), -1).T * weights @ _panel_modes.modes(local, degree)
    return np.round(modes @ _panel_modes.in_monomials(degree) * 16) / 16


@functools.cache
def _of_bubbles(degree: int) -> tuple[Array, Array, Array]:
    """Some points; and from values there to the bubbles that fit them, and to what those leave."""
    local = _simplex.rule(2, {8: 8, 6: 6}.get(degree, 4))[0]
    bubbles = np.flatnonzero(SHAPE_PLACES[: count(degree)] >= 3)
    terms = _panel_modes.shapes()[bubbles, : count(degree)] @ _panel_modes.in_monomials(degree)
    values = (terms @ _panel_modes.monomials(local, degree)).T
    fit = np.linalg.pinv(values)
    return local, terms.T @ fit, np.eye(len(local)) - values @ fit

"""Curved triangles, cut along the curves where a user's predicates change.

A vertex close to such a curve moves onto it, and other sides that it crosses are split there. The
sides along it are then bent to follow it. Wherever that fails, the triangles are halved first.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, norms
from madbno.geometry._3d._bulges import Bulges, Triangles, lattice
from madbno.geometry._3d._curving import (
    ALONG,
    by_arc_length,
    curves_through,
    distortions,
    fitted,
    longest_sides,
)
from madbno.geometry._3d._draping import FINE
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._splitting import split
from madbno.geometry._3d._subdividing import subdivided
from madbno.geometry._3d._vectors import sides, units
from madbno.geometry._frame import Frame
from madbno.geometry._graph import components, edges_of, half_edges
from madbno.geometry._picking import Picker, changes, noisy
from madbno.polynomials._panel_modes import CORNERS

Label = Callable[[Array], Array]

# Over the size: a change this close to a fixed vertex moves there, and no side is halved below the
# second number, as at a corner of a cut.
_SNAP = 1e-4
_SHORTEST = 6e-4

# A vertex moves to a change within this share of a side. A side is searched at the second share
# of its length to both sides, and each face of it is read at the third share within.
_CLOSE = 0.3
_ACROSS = 0.3
_INSET = 1e-7

_LEAST_SHARE = 0.15
_MOST_TRIANGLES = 30_000
_ACROSS_A_SIDE = chebyshev.chebpts2(10)


def cut(facets: Facets, picker: Picker, frame: Frame) -> tuple[Facets, Array]:
    """The triangles of bodies, or the fronts of sheets, after the cuts; and the label of each."""
    local = facets.in_frame(frame)
    patch = _patches(local)
    surface = _Patches(replace(local, part=patch), frame, lambda x: picker(frame.to_world(x)))
    labels = surface.label(local.shape.centers)
    is_mixed = surface.are_mixed(local.shape, labels) | (
        labels != labels[np.unique(patch, return_index=True)[1]][patch]
    )
    if not is_mixed.any():
        return facets, labels
    part = np.zeros(patch.max() + 1, int)
    part[patch] = facets.part
    base = surface.facets
    while True:
        found, labels, is_bad = _attempt(base, surface)
        marks = is_bad[:, None] & longest_sides(base.shape.corners)
        marks &= sides(base.shape.corners) > _SHORTEST * surface.size
        if not marks.any():
            found = found.mapped(np.eye(3) / frame.scale, frame.center)
            return replace(found, part=part[found.part], models=None), labels
        if len(base) > _MOST_TRIANGLES + 4 * len(facets):
            raise noisy(frame.to_world(base.shape.centers[is_bad][0]))
        is_cut = np.bincount(edges_of(base.triangles)[1], marks.ravel()) > 0
        base = subdivided(base, np.where(is_cut, 0.5, np.nan))[0]


class _Patches:
    """The surface before any cut, in the frame, with a part for each smooth patch."""

    def __init__(self, facets: Facets, frame: Frame, label: Label) -> None:
        self.facets, self.size, self._label = facets, frame.size * frame.scale, label
        self.allowed = 10 * FINE * self.size + 10 * facets.bulges.errors.max(initial=0.0)
        self._step = frame.narrowest * frame.scale / 2
        self._each: dict[int, Facets] = {}

    def label(self, x: Array) -> Array:
        """That of points (..., 3)."""
        return self._label(x.reshape(-1, 3)).reshape(x.shape[:-1])

    def onto(self, patch: Array, x: Array) -> Array:
        """The nearest points of patches (k,) to points (k, m, 3)."""
        found = x.copy()
        for own in np.unique(patch).tolist():
            if own not in self._each:
                self._each[own] = self.facets.only(self.facets.part == own)
            points = self._each[own].bvh.nearest(x[patch == own].reshape(-1, 3)).points
            found[patch == own] = points.reshape(-1, *x.shape[1:])
        return found

    def are_mixed(self, shape: Triangles, labels: Array) -> Array:
        """Marks for the triangles in which a feature of the narrowest width has another label."""
        rows = 2 ** np.ceil(np.log2(np.maximum(sides(shape.corners).max(axis=1) / self._step, 4)))
        found = np.zeros(len(shape), bool)
        for count in np.unique(rows).astype(int).tolist():
            own, local = rows == count, (lattice(count - 1)[0] * (count - 1) + 1 / 3) / count
            found[own] = (self.label(shape[own].points(local)) != labels[own, None]).any(axis=1)
        return found


def _patches(facets: Facets) -> Array:
    """A number for each triangle, which changes only where the normal or curvature jumps."""
    other, halves = twins(facets.triangles), np.arange(3 * len(facets))
    middles = (CORNERS[halves % 3] + CORNERS[(halves + 1) % 3]) / 2
    onwards = CORNERS[(halves + 1) % 3] - middles
    on, within = (facets.shape.at(halves // 3, middles + t * (1 / 3 - middles)) for t in (0, 1e-3))
    normals, step = units(on.normals), within.x - on.x
    along = units(on.first * onwards[:, :1] + on.second * onwards[:, 1:])
    # The change of the normal across the side, less what the step along it causes.
    ahead = facets.shape.at(halves // 3, middles + 1e-3 * onwards)
    of_along = (units(ahead.normals) - normals) / norms(ahead.x - on.x)[:, None]
    across = np.cross(normals, along)
    change = units(within.normals) - normals - of_along * (step * along).sum(axis=1, keepdims=True)
    curvature = (change * across).sum(axis=1) / (step * across).sum(axis=1)
    is_smooth = norms(normals - normals[other]) < 1e-4
    is_smooth &= (
        np.abs(curvature - curvature[other]) < 0.05 * np.abs(curvature + curvature[other]) + 0.02
    )
    own = np.flatnonzero(is_smooth & (facets.part[halves // 3] == facets.part[other // 3]))
    return components(len(facets), own // 3, other[own] // 3)


class _Crossings(NamedTuple):
    """For each edge, the share of it at which the label changes, or NaN; and that point."""

    shares: Array
    points: Array


def _crossings(base: Facets, surface: _Patches) -> _Crossings:
    ends, edge, _ = edges_of(base.triangles)
    halves = np.arange(len(edge))
    is_forward = half_edges(base.triangles)[:, :1] == ends[edge, :1]
    start, end = np.where(
        is_forward, *(CORNERS[[halves % 3, (halves + 1) % 3]][::k] for k in (1, -1))
    )

    def at(own: Array, t: Array, inset: float = _INSET) -> Array:
        local = start[own] + t[:, None] * (end - start)[own]
        return base.shape.at(own // 3, local + inset * (1 / 3 - local)).x

    zero = np.zeros(len(halves))
    own = np.flatnonzero(surface.label(at(halves, zero)) != surface.label(at(halves, zero + 1)))
    t = changes(lambda t: surface.label(at(own, t)), zero[own], zero[own] + 1, 40)
    # The mean of both faces has the inset's error only to the second order.
    with np.errstate(invalid="ignore"):
        shares = np.bincount(edge[own], t, len(ends)) / np.bincount(edge[own], minlength=len(ends))
    points = np.zeros((len(ends), 3))
    points[edge[own]] = at(own, shares[edge[own]], 0.0)
    return _Crossings(shares, points)


def _attempt(base: Facets, surface: _Patches) -> tuple[Facets, Array, Array]:
    """The cut triangles with their labels, and marks for those of the base on which that failed."""
    ends, edge, _ = edges_of(base.triangles)
    other, patch = twins(base.triangles), base.part.repeat(3)
    is_fixed = np.zeros(len(base.vertices), bool)
    is_fixed[ends[edge[(patch != patch[other]) | (other == np.arange(len(other)))]]] = True
    shares, points = _crossings(base, surface)
    vertex = np.where(shares < 0.5, *ends.T)
    apart = norms(points - base.vertices[vertex])
    is_close = np.where(
        is_fixed[vertex], apart < _SNAP * surface.size, np.abs(shares - 0.5) > 0.5 - _CLOSE
    )
    close = np.flatnonzero(is_close & np.isfinite(shares))
    close = close[np.argsort(-apart[close])]
    shares[np.isin(ends, vertex[close]).any(axis=1)] = np.nan
    skeleton, triangles, parent = split(base.vertices, base.triangles, shares)
    old = base.shape.pieces(parent, skeleton[triangles])
    x = np.vstack([base.vertices, points[np.isfinite(shares)]])
    moves = close[~is_fixed[vertex[close]]]
    x[vertex[moves]] = points[moves]
    patch = base.part[parent]
    labels = surface.label(surface.onto(patch, x[triangles].mean(axis=1, keepdims=True)))[:, 0]
    is_moved = np.isin(np.arange(len(x)), vertex[moves])
    is_on = np.isin(np.arange(len(x)), vertex[close]) | (np.arange(len(x)) >= len(base.vertices))
    bulges = _refitted(Facets(x, triangles, patch), old, is_moved, is_on, labels, surface)
    found = Facets(x, triangles, patch, None, False, bulges, None)
    is_bad = (distortions(found.shape)[1] < _LEAST_SHARE) | (
        bulges.triangle_errors > surface.allowed
    )
    is_bad |= surface.are_mixed(found.shape, labels)
    return found, labels, np.bincount(parent, is_bad) > 0


def _refitted(
    mesh: Facets, old: Triangles, is_moved: Array, is_on: Array, labels: Array, surface: _Patches
) -> Bulges:
    """Sides keep their `old` curves, unless an end has moved or they part two labels."""
    x, triangles, patch = mesh.vertices, mesh.triangles, mesh.part
    ends, edge, _ = edges_of(triangles)
    half, other = np.unique(edge, return_index=True)[1], twins(triangles)
    corners = CORNERS[np.column_stack([half, half + 1]) % 3]
    corners = np.where(
        (half_edges(triangles)[half, 0] == ends[:, 0])[:, None, None], corners, corners[:, ::-1]
    )
    local = corners[:, :1] + ALONG[:, None] * (corners[:, 1:] - corners[:, :1])
    jets = old.at((half // 3).repeat(len(ALONG)), local.reshape(-1, 2))
    points, normals = (own.reshape(len(ends), -1, 3) for own in (jets.x, jets.normals))
    first, second, chords = half // 3, other[half] // 3, x[ends[:, 1:]] - x[ends[:, :1]]
    is_cut = (
        (labels[first] != labels[second])
        & (patch[first] == patch[second])
        & is_on[ends].all(axis=1)
    )
    is_cut &= norms(chords[:, 0]) > 2 * _SHORTEST * surface.size
    is_new = is_moved[ends].any(axis=1) | is_cut
    points[is_new] = surface.onto(
        patch[first[is_new]], (x[ends[:, :1]] + ALONG[:, None] * chords)[is_new]
    )
    if is_cut.any():
        steps = _ACROSS * np.cross(units(normals), chords)[is_cut]
        points[is_cut] = _on_the_cut(points[is_cut], steps, patch[first[is_cut]], surface)
    shares = np.tile(ALONG, (len(ends), 1))
    shares[is_new] = by_arc_length(x[ends[is_new]], points[is_new])
    is_changed = is_new[edge].reshape(-1, 3).any(axis=1)

    def within(own: Array, local: Array, guess: Array) -> Array:
        found = old.points(local)
        found[is_changed] = surface.onto(patch[is_changed], guess[is_changed])
        return found

    bulges = fitted(x, triangles, curves_through(x[ends], points, shares), within, 1e-13)
    errors = bulges.errors + old.bulges.triangle_errors[bulges.is_curved]
    return Bulges(bulges.row, bulges.terms, errors)


def _on_the_cut(x: Array, steps: Array, patch: Array, surface: _Patches) -> Array:
    """The changes within a step to either side of points (k, m, 3), where there is one."""
    lines = surface.onto(patch, x[:, :, None] + _ACROSS_A_SIDE[:, None] * steps[:, :, None])
    series = np.linalg.inv(chebyshev.chebvander(_ACROSS_A_SIDE, len(_ACROSS_A_SIDE) - 1)) @ lines

    def at(t: Array) -> Array:
        return (
            chebyshev.chebvander(t, len(_ACROSS_A_SIDE) - 1)[:, None]
            @ series.reshape(len(t), -1, 3)
        )[:, 0]

    ones = np.ones(x.size // 3)
    is_between = surface.label(at(-ones)) != surface.label(at(ones))
    t = changes(lambda t: surface.label(at(t)), -ones, ones, 42) * is_between
    return surface.onto(patch, at(t).reshape(x.shape))

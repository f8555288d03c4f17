"""Curved triangles that follow a surface: cut until each is gentle, and fits it closely."""

from typing import NamedTuple, Protocol

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError, place
from madbno.geometry._3d._bulges import Bulges, Triangles
from madbno.geometry._3d._curving import (
    ALONG,
    by_arc_length,
    curves_through,
    distortions,
    fitted,
    longest_sides,
)
from madbno.geometry._3d._splitting import split
from madbno.geometry._3d._vectors import sides
from madbno.geometry._frame import Frame
from madbno.geometry._graph import edges_of
from madbno.geometry._limits import MOST_TRIANGLES, require_at_most

# Over the size of the shape: the error that a triangle should have; that which is enough where
# cuts gain little, as on a spline; and the side below which none is cut for its error.
FINE = 2e-9
_ROUGH = 2e-6
_SMALLEST = 1e-5

# A cut gains much if it leaves under the first share of the error, and anything under the second.
_GAINS = 0.05, 0.7

# The most that a triangle may turn along a side, and the least share of `distortions`.
MOST_TURN = 1.0
LEAST_SHARE = 0.3

# After so many rounds only a fold of this depth is cut, since a cusp has the share 0 at any size.
_FOR_SHAPES = 4
_FOLD = 1e-3

_MOST_ROUNDS = 24
_MIDDLE = len(ALONG) // 2


class Surface(Protocol):
    """Smooth *patches*, and the *curves* that bound them."""

    def onto(self, patch: Array, x: Array) -> Array:
        """The points of patches (k,) that stand for points (k, m, 3) close to them."""

    def across(self, patch: Array, ends: Array, shares: Array) -> Array:
        """Points (k, m, 3) of patches (k,), at about those shares between two of their points."""

    def along(self, curve: Array, ends: Array, shares: Array) -> Array:
        """Points (k, m, 3) of curves (k,), at about those shares between two of their points."""


class Draped(NamedTuple):
    """Triangles with their patches. `rims` has rows of two vertices and the curve between them."""

    vertices: Array
    triangles: Array
    patch: Array
    rims: Array


def draped(
    mesh: Draped, surface: Surface, size: float, frame: Frame | None = None
) -> tuple[Draped, Bulges]:
    """The mesh after all cuts, and its bulges. An error names its place out of any `frame`."""
    before = np.full(len(mesh.triangles), np.inf)
    known: dict[tuple[int, int], Array] = {}
    for done in range(_MOST_ROUNDS):
        vertices, triangles, patch, rims = mesh
        ends, edge, _ = edges_of(triangles)
        curve = _curves_of(ends, rims)
        points, bulges = followed(mesh, surface, size, known)
        shape = Triangles(vertices[triangles], bulges)
        turns, shares = distortions(shape)
        errors, is_long = bulges.triangle_errors, sides(shape.corners) > _SMALLEST * size
        is_off = (errors > FINE * size) & (errors < _GAINS[0] * before)
        is_off |= (errors > _ROUGH * size) & (errors < _GAINS[1] * before)
        is_folded = shares < (LEAST_SHARE if done < _FOR_SHAPES else -_FOLD)
        is_sharp = turns > MOST_TURN
        is_bent = turns > 0.6 * turns.max(axis=1, keepdims=True)
        marks = np.where(is_off[:, None], is_bent, is_sharp) & is_long
        marks |= is_folded[:, None] & (is_bent | longest_sides(shape.corners)) & is_long
        if not marks.any() or done + 1 == _MOST_ROUNDS:
            break
        is_cut = np.bincount(edge, marks.ravel()) > 0
        vertices, triangles, parent = split(vertices, triangles, np.where(is_cut, 0.5, np.nan))
        require_at_most(len(triangles), MOST_TRIANGLES, "curved triangles")
        vertices[len(mesh.vertices) :] = points[is_cut, _MIDDLE]
        middle = len(mesh.vertices) + np.cumsum(is_cut) - 1
        halves = [np.column_stack([ends[:, i], middle, curve])[is_cut] for i in (0, 1)]
        rims = np.vstack([np.column_stack([ends, curve])[~is_cut], *halves])
        mesh = Draped(vertices, triangles, patch[parent], rims[rims[:, 2] >= 0])
        before = np.where(is_off, errors, before)[parent]
    shares = np.where(is_long.any(axis=1), shares, 1.0)
    if shares.min() < -_FOLD:
        x = shape.corners[shares.argmin()].mean(axis=0)
        where = place(x if frame is None else frame.to_world(x))
        raise GeometryError(f"the surface cannot be followed near {where}")
    return mesh, bulges


def followed(
    mesh: Draped, surface: Surface, size: float, known: dict[tuple[int, int], Array]
) -> tuple[Array, Bulges]:
    """The points at `ALONG` on each edge, and the bulges, of a mesh as it is."""
    vertices, triangles, patch, rims = mesh
    ends = edges_of(triangles)[0]
    points = _on_edges(mesh, surface, _curves_of(ends, rims), known)
    curves = curves_through(vertices[ends], points, by_arc_length(vertices[ends], points))
    return points, fitted(
        vertices, triangles, curves, lambda t, _, x: surface.onto(patch[t], x), 1e-13 * size
    )


def _curves_of(ends: Array, rims: Array) -> Array:
    """The curve of each edge, or −1."""
    top = max(ends.max(), rims.max(initial=0)) + 1
    found = np.full(len(ends), -1)
    keys, own = ends @ [top, 1], np.sort(rims[:, :2]) @ [top, 1]
    is_used = np.isin(own, keys)
    found[np.searchsorted(keys, own[is_used])] = rims[is_used, 2]
    return found


def _on_edges(
    mesh: Draped, surface: Surface, curve: Array, known: dict[tuple[int, int], Array]
) -> Array:
    """The points at `ALONG` on each edge. Those that are `known` are not sought again."""
    ends, edge, _ = edges_of(mesh.triangles)
    keys, patch = [(a, b) for a, b in ends.tolist()], np.zeros(len(ends), int)
    patch[edge] = mesh.patch.repeat(3)
    new = np.flatnonzero([key not in known for key in keys])
    x, on_curve = mesh.vertices[ends[new]], curve[new] >= 0
    points = np.empty((len(new), len(ALONG), 3))
    points[~on_curve] = surface.across(patch[new[~on_curve]], x[~on_curve], ALONG)
    if on_curve.any():
        points[on_curve] = surface.along(curve[new[on_curve]], x[on_curve], ALONG)
    known.update(zip((keys[i] for i in new), points, strict=True))
    return np.array([known[key] for key in keys])

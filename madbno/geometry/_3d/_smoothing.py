"""A smooth surface through the vertices of a mesh, which keeps the mesh's real edges.

Around each vertex, on each side of any edge there, the vertices two rings out are fitted by the
zero set of F = z − P(x, y, z), in a frame whose z is about the normal. P is a quadric, plus the
cubic terms in x and y. So planes, spheres, cylinders, cones and ellipsoids are met exactly. A
triangle follows the zero set of its three F, blended by its hats.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._bulges import Bulges, Triangles
from madbno.geometry._3d._curving import Sides, curves_through, distortions, fitted
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._region import FLATNESS, Region3D
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._vectors import areas, units
from madbno.geometry._graph import components, edges_of

# An edge is real if the surface turns there by more than the first angle; or by more than the
# second, and by so many times more than at the other edges of the faces beside it. It is real too
# beside a face of several triangles that is so many times as wide as the other.
_SHARP, _FAINT = np.radians(65), np.radians(10)
_MORE = 4.0
_WIDER = 5.0

# The powers of x, y and z in P, and the size that each coefficient is expected to have.
_POWERS = np.array(
    [
        [int(k) for k in own]
        for own in [
            "100",
            "010",
            "200",
            "110",
            "020",
            "101",
            "011",
            "002",
            "300",
            "210",
            "120",
            "030",
        ]
    ]
)
_EXPECTED = np.repeat([10.0, 2.0, 0.3, 0.05], [2, 3, 3, 4])

_MOST_NEIGHBOURS = 30
_DEGREE = 4
_ALONG = np.array([0.12, 0.33, 0.5, 0.67, 0.88])

# No point moves further than this share of its side, and no triangle keeps a lower `distortions`.
_FURTHEST = 0.2
_LEAST_SHARE = 0.25

_CHUNK = 8192


def smoothed(region: Region3D) -> Region3D:
    """The region of a flat mesh, with that surface."""
    if region.facets.bulges or region.balls:
        return region
    is_sheet = region.facets.side.any()
    facets = region.local.only(region.facets.side >= 0)
    fan = _fans(facets, _real_edges(facets, region.faces, region.facets.side >= 0))
    fits = _Fits(facets, fan)
    x, triangles, rounding = facets.vertices, facets.triangles, 2 * FLATNESS + region.surface_tol
    ends, edge, _ = edges_of(triangles)
    curves = curves_through(x[ends], _on_edges(facets, fits, fan), _ALONG, _DEGREE)
    is_plain = np.zeros(len(facets), bool)

    def within(own: Array, local: Array, guess: Array) -> Array:
        hats = np.column_stack([1 - local.sum(axis=1), local])
        found = fits.onto(guess, fan.reshape(-1, 1, 3), hats)
        reach = _FURTHEST * np.sqrt(norms(areas(x[triangles])))
        return np.where(
            (is_plain | (norms(found - guess).max(axis=1) > reach))[:, None, None], guess, found
        )

    while True:
        is_straight = np.bincount(edge, is_plain.repeat(3)) > 0
        sides = Sides(curves.coefficients * ~is_straight[:, None, None], curves.errors)
        bulges = fitted(x, triangles, sides, within, rounding)
        is_folded = distortions(Triangles(x[triangles], bulges))[1] < _LEAST_SHARE
        if not (is_folded & ~is_plain).any():
            break
        is_plain |= is_folded
    if not bulges:
        return region
    bulges = Bulges(bulges.row, bulges.terms / region.frame.scale, 0 * bulges.errors)
    found = replace(
        region.facets.only(region.facets.side >= 0), curved=bulges, models=None, is_given=True
    )
    return Region3D(found.with_backs() if is_sheet else found, (), region.names, False)


def _real_edges(facets: Facets, faces: Faces, is_front: Array) -> Array:
    """Marks for the half edges that stay creases."""
    other, face = twins(facets.triangles), faces.of_triangle[is_front].repeat(3)
    corners = facets.vertices[facets.triangles]
    angles = 2 * np.arcsin(
        (norms(faces.normals[face] - faces.normals[face[other]]) / 2).clip(max=1)
    )
    is_between = face != face[other]
    pair = np.unique(face * len(faces) + face[other], return_inverse=True)[1]
    # The largest gentle turn around a face, towards any other neighbour than this one.
    gentle = np.where(angles < _SHARP, angles, 0.0)
    order = np.lexsort((gentle, face))
    largest = np.zeros(len(faces), int)
    largest[face[order]] = order
    second = np.zeros(len(faces))
    np.maximum.at(second, face, gentle * (pair != pair[largest[face]]))
    others = np.where(pair == pair[largest[face]], second[face], gentle[largest[face]])
    is_real = (angles > _SHARP) | (
        angles > np.maximum(_FAINT, _MORE * np.maximum(others, others[other]))
    )
    lengths = np.bincount(pair, norms(np.roll(corners, -1, axis=1) - corners).ravel())[pair]
    counts = np.bincount(face) // 3
    widths = faces.area[face] / lengths
    is_wide = (counts[face] > 1) & (widths > _WIDER * widths[other]) & (angles > 1e-4)
    return is_between & (is_real | is_wide | is_wide[other])


def _fans(facets: Facets, is_real: Array) -> Array:
    """A number for each corner, the same around a vertex as far as no real edge comes between."""
    other, halves = twins(facets.triangles), np.arange(3 * len(facets))
    own = np.flatnonzero(~is_real & (other != halves))
    return components(len(halves), own, other[own] - other[own] % 3 + (other[own] + 1) % 3)


class _Fits:
    """The F of each fan."""

    def __init__(self, facets: Facets, fan: Array) -> None:
        count, corners = fan.max() + 1, fan.reshape(-1, 3)
        self._origins, normals = np.zeros((2, count, 3))
        self._origins[fan] = facets.vertices[facets.triangles.ravel()]
        vectors = areas(facets.vertices[facets.triangles])
        np.add.at(normals, fan, (vectors / np.sqrt(norms(vectors))[:, None]).repeat(3, axis=0))
        normals = units(normals)
        first = units(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
        self._axes = np.stack([first, np.cross(normals, first), normals], axis=2)
        ring = sparse.csr_array(
            (np.ones(3 * len(fan)), (fan.repeat(3), corners.repeat(3, axis=0).ravel()))
        )
        rings = (ring @ ring).tocoo()
        is_first = ring.tocsr()[rings.row, rings.col] > 0
        apart = norms(self._origins[rings.col] - self._origins[rings.row])
        order = np.lexsort((apart, ~is_first, rings.row))
        row, rank = (
            rings.row[order],
            np.arange(len(order)) - np.searchsorted(rings.row[order], rings.row[order]),
        )
        neighbours = np.tile(np.arange(count)[:, None], _MOST_NEIGHBOURS)
        weights, is_kept = np.zeros(neighbours.shape), rank < _MOST_NEIGHBOURS
        neighbours[row[is_kept], rank[is_kept]] = rings.col[order][is_kept]
        weights[row[is_kept], rank[is_kept]] = np.where(is_first, 1.0, 0.15)[order][is_kept]
        self._terms = np.zeros((count, len(_POWERS)))
        for lo in range(0, count, _CHUNK):
            self._fit(slice(lo, lo + _CHUNK), neighbours, weights[lo : lo + _CHUNK])

    def onto(self, x: Array, fans: Array, hats: Array) -> Array:
        """Points (k, m, 3), moved to where the blends vanish, on the one or two sides of each.

        `fans` are (k, sides, n), and the `hats` that blend them (m, n).
        """
        found = x.copy()
        for own in (slice(lo, lo + _CHUNK) for lo in range(0, len(x), _CHUNK)):
            for _ in range(3 * fans.shape[1]):
                values, slopes = self._at(found[own], fans[own], hats)
                metric = slopes @ slopes.swapaxes(2, 3) + (fans.shape[1] - 1) * 0.005 * np.eye(
                    fans.shape[1]
                )
                found[own] -= (
                    np.linalg.solve(metric + 1e-9 * np.eye(fans.shape[1]), values[..., None])
                    * slopes
                ).sum(axis=2)
        return found

    def _fit(self, own: slice, neighbours: Array, weights: Array) -> None:
        """Least squares, with the ridge that the misfit and the expected sizes call for."""
        y = (self._origins[neighbours[own]] - self._origins[own, None]) @ self._axes[own]
        radii = np.sqrt((dots(y, y) * weights).sum(axis=1) / weights.sum(axis=1))
        self._axes[own] /= radii[:, None, None]
        y /= radii[:, None, None]
        basis, heights = (
            _monomials(y)[0] * _EXPECTED * weights[..., None],
            y[..., 2:] * weights[..., None],
        )
        normal, right = basis.swapaxes(1, 2) @ basis, basis.swapaxes(1, 2) @ heights
        noise = np.full((len(y), 1, 1), 1e-12)
        for _ in range(3):
            terms = np.linalg.solve(normal + noise * np.eye(len(_POWERS)), right)
            noise = ((basis @ terms - heights) ** 2).sum(axis=1, keepdims=True) + 1e-12
        self._terms[own] = terms[..., 0] * _EXPECTED

    def _at(self, x: Array, fans: Array, hats: Array) -> tuple[Array, Array]:
        """The blends, as distances, (k, m, sides); and their gradients."""
        axes, terms = self._axes[fans], self._terms[fans][:, :, :, None]
        y = (x[:, None, None] - self._origins[fans][:, :, :, None]) @ axes
        monomials, derivatives = _monomials(y)
        values = y[..., 2] - dots(monomials, terms)
        slopes = (
            np.eye(3)[2] - np.stack([dots(own, terms) for own in derivatives], axis=-1)
        ) @ axes.swapaxes(3, 4)
        shares = hats.T / np.maximum(norms(slopes), 1e-9)
        return (values * shares).sum(axis=2).swapaxes(1, 2), (slopes * shares[..., None]).sum(
            axis=2
        ).swapaxes(1, 2)


def _monomials(y: Array) -> tuple[Array, list[Array]]:
    """The terms of P at points, and their derivatives."""
    square = y * y
    powers = np.stack([np.ones_like(y), y, square, square * y], axis=-1)
    a, b, c = (powers[..., k, _POWERS[:, k]] for k in range(3))
    lower = [_POWERS[:, k] * powers[..., k, _POWERS[:, k] - 1] for k in range(3)]
    return a * b * c, [lower[0] * b * c, a * lower[1] * c, a * b * lower[2]]


def _on_edges(facets: Facets, fits: _Fits, fan: Array) -> Array:
    """The points at `_ALONG` on each edge. On a real one they lie on the surfaces of both sides."""
    ends, edge, _ = edges_of(facets.triangles)
    half = np.unique(edge, return_index=True)[1]
    both = np.column_stack([half, twins(facets.triangles)[half]])
    corners = np.stack([both, both - both % 3 + (both + 1) % 3], axis=2)
    is_forward = facets.triangles.ravel()[both] == ends[:, :1]
    fans = fan[np.where(is_forward[..., None], corners, corners[..., ::-1])]
    x, hats = facets.vertices[ends], np.column_stack([1 - _ALONG, _ALONG])
    chords, is_one = hats @ x, (fans[:, 0] == fans[:, 1]).all(axis=1)
    found = np.empty_like(chords)
    found[is_one] = fits.onto(chords[is_one], fans[is_one, :1], hats)
    found[~is_one] = fits.onto(chords[~is_one], fans[~is_one], hats)
    is_near = norms(found - chords).max(axis=1) < _FURTHEST * norms(x[:, 1] - x[:, 0])
    return np.where(is_near[:, None, None], found, chords)

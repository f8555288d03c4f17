"""Images of point sources that are too close to a sphere for its nodes.

What a sphere scatters of a source is singular only on the axis through both, from Kelvin's point
on. Charges and dipoles on that axis are fitted to it along one meridian. With them, the source
leaves data that the nodes resolve, however close it is.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.polynomials import _harmonics
from madbno.polynomials._gauss import gauss
from madbno.problem._conditions import Conditions
from madbno.sources._free_fields import PointSources
from madbno.sources._incident import Term
from madbno.summation._densities import Densities

# A source gets images if the nodes' harmonics miss this share of the tolerance.
_MISSED = 0.02

# The depth of the images, as the logarithm of a radius: the first over Kelvin's, the factor from
# each to the next, and the last.
_DEPTHS = 0.6, 1.2, 1.7

# The fit may leave harmonics, each of which costs this many times the one before.
_DEARER = 2.2
_RIDGE = 1e-14

# The largest misfit, over that at the fit's own points.
_BETWEEN = 3.0

# The rule around the axis: Gauss's on intervals of the polar angle that double, and its meridians.
_ORDER = 14
_MERIDIANS = 16

# The degree up to which the integrals of a trace against harmonics are mended.
_MOMENTS = 6


class Images(NamedTuple):
    """The images of a term's sources, and what they change for each row of its field."""

    term: Term
    errors: Array  # Absolute, in u.
    sizes: Array  # The largest |w| of the sources alone, at the nodes.
    for_sums: Array  # (2, rows, n): add it to w and ∂w/∂n at the nodes before integrating them.
    distances: Array  # From each of the field's points to the nearest wall that has no image of it.


class _Fit(NamedTuple):
    """Images on the z axis of a unit sphere, for a charge, an axial dipole and a dipole along x."""

    heights: Array
    axial: Array  # (2, 2, images): for the first two sources, the charges and the axial dipoles.
    across: Array  # The dipoles along x, for the third.
    errors: Array


def images_of(conditions: Conditions, term: Term, distances: Array) -> Images | None:
    """None if no source needs any. `distances` are those of the field's points from the walls."""
    problem, boundary, field = conditions.problem, conditions.boundary, term.field
    if not isinstance(boundary, BoundaryMesh3D) or not isinstance(field, PointSources):
        return None
    domain, frame = boundary.domain, boundary.domain.frame
    if problem.has_materials or not domain.spheres or not field._points.size:
        return None
    centers = frame.to_world(np.array([each.center for each in domain.spheres]))
    radii = np.array([each.radius for each in domain.spheres]) / frame.scale

    def nearest(y: Array) -> tuple[Array, Array, Array]:
        ratios = np.maximum(norms(y[:, None] - centers) / radii, 1e-100)
        gaps = np.abs(ratios - 1) * radii
        sphere, every = gaps.argmin(axis=1), np.arange(len(y))
        fall = np.minimum(ratios, 1 / ratios)[every, sphere] ** np.array(boundary.grids)[sphere]
        gaps[every, sphere] = np.inf
        return sphere, fall > _MISSED * problem.tol, gaps.min(axis=1)

    places = field._points.reshape(-1, 3)
    _, is_close, others = nearest(places)
    if not is_close.any():
        return None
    if len(domain.facets):
        others = np.minimum(
            others, domain.bvh.nearest(frame.to_local(places)).distance / frame.scale
        )

    count = math.prod(field._batch)
    y, (charges, dipoles) = field._of_rows(np.arange(count))
    found: list[list[tuple[Array, Array, Array]]] = [[] for _ in range(count)]
    errors, sizes = np.zeros((2, count))
    for_sums = np.zeros((2, count, len(boundary)), complex)
    sphere, is_chosen, _ = (each.reshape(y.shape[:2]) for each in nearest(y.reshape(-1, 3)))
    for row, source in np.argwhere(is_chosen):
        i, point = sphere[row, source], y[row, source]
        q = 0.0 if charges is None else charges[row, source]
        p = np.zeros(3) if dipoles is None else dipoles[row, source]
        radius, away = radii[i], point - centers[i]
        axis, own = away / norms(away), problem.rows[np.array([len(domain.faces) + i])]
        slope = own.slope[0] * domain.spheres[i].sign / radius
        exponent = term.kernel.exponent if term.kernel.is_complex else -term.kernel.decay
        fit = _fitted(
            float(norms(away) / radius), exponent * radius, own.value[0], slope, boundary.grids[i]
        )
        points = centers[i] + np.outer(radius * fit.heights, axis)
        if domain.contains(points).any():
            return None
        along = p @ axis
        axial = q * fit.axial[0] + along / radius * fit.axial[1]
        vectors = np.outer(radius * axial[1], axis) + np.outer(fit.across, p - along * axis)
        found[row].append((points, axial[0], vectors))
        errors[row] += fit.errors @ np.abs([q, along / radius, np.linalg.norm(p) / radius]) / radius
        both = (
            np.vstack([point, points]),
            Densities(np.append(q, axial[0]), np.vstack([p, vectors])),
        )
        nodes = boundary.on_spheres[i]
        for_sums[:, row, nodes] += _aliased(boundary, i, centers[i], exponent, *both)
        alone = _traces(
            exponent, boundary.nodes[nodes] - point, boundary.normals[nodes], np.array(q), p
        )
        sizes[row] = max(sizes[row], np.abs(alone[0]).max())

    images = _as_field(found, field._batch)
    is_complex = images._is_complex or term.kernel.is_complex
    left = np.where(is_close, others, distances)
    return Images(
        term._replace(field=images), errors, sizes, for_sums if is_complex else for_sums.real, left
    )


def _as_field(
    found: list[list[tuple[Array, Array, Array]]], batch: tuple[int, ...]
) -> PointSources:
    """Each row's images, filled up with some of no strength."""
    rows = [list(map(np.concatenate, zip(*own, strict=True))) for own in found]
    some = [own for own in rows if own]
    count, dtype = (
        max(len(own[0]) for own in some),
        np.result_type(*{a.dtype for own in some for a in own}),
    )
    points = np.tile(some[0][0][0], (len(rows), count, 1))
    arrays = points, np.zeros(points.shape[:2], dtype), np.zeros(points.shape, dtype)
    for row, own in enumerate(rows):
        for whole, part in zip(arrays, own, strict=False):
            whole[row, : len(part)] = part
    return PointSources(*(each.reshape(batch + each.shape[1:]) for each in arrays))


def _traces(exponent: complex, away: Array, normals: Array, q: Array, p: Array) -> Array:
    """u and ∂u/∂n of charges q and dipoles p, for G = exp(exponent r) / 4πr at x − y = `away`."""
    r = norms(away)
    g, rate = np.exp(exponent * r) / (4 * np.pi * r), exponent - 1 / r
    first, second = g * rate, g * (rate**2 + 1 / r**2)
    of_p, of_n = (away * p).sum(axis=-1) / r, dots(away, normals) / r
    slope = (second - first / r) * of_p * of_n + first / r * (normals * p).sum(axis=-1)
    return np.array([q * g - first * of_p, q * first * of_n - slope])


def _polar_rule(gap: float) -> tuple[Array, Array]:
    """Polar angles that are graded towards a source, and their weights for ∫ sin θ dθ."""
    ends = np.union1d(
        np.geomspace(min(gap, 0.2) / 2, 0.4, 2 + int(np.log2(0.4 / min(gap, 0.2)))),
        np.linspace(0, np.pi, 8),
    )
    t, weights = gauss(_ORDER)
    angles = (ends[:-1, None] + np.outer(np.diff(ends), (t + 1) / 2)).ravel()
    return angles, np.outer(np.diff(ends), weights / 2).ravel() * np.sin(angles)


@functools.lru_cache(maxsize=64)
def _fitted(height: float, exponent: complex, value: complex, slope: float, degree: int) -> _Fit:
    """For a source on the z axis, under the condition `value` × u + `slope` × ∂u/∂r."""
    kelvin, (first, factor, last) = math.log(height), _DEPTHS
    count = max(math.ceil(math.log(last / abs(first * kelvin), factor)), 6)
    depths = np.append(kelvin, first * kelvin * factor ** np.arange(count))
    heights, gap = np.exp(-depths), abs(height - 1)
    angles, _ = _polar_rule(gap)
    x = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    away = x - np.outer(np.append(height, heights), [0, 0, 1])[:, None]
    weights = 1 / (abs(value) + abs(slope) / np.minimum(angles + gap, 3 / degree))

    def given(q: float, p: list[float]) -> Array:
        u, flux = _traces(exponent, away, x, np.array(q), np.array(p))
        return (value * u + slope * flux) * weights

    def solved(columns: Array, wanted: Array, order: int) -> tuple[Array, Array]:
        n = np.arange(order, degree - 3)[:, None]
        smooth = special.lpmv(order, n, x[:, 2]) / (n + 1.0) ** order * _DEARER ** (-1.0 * n)
        units = np.abs(columns).max(axis=1, keepdims=True)
        matrix = np.vstack([columns / units, smooth * weights / weights.max()]).T
        strengths = np.linalg.lstsq(matrix, -wanted.T, rcond=_RIDGE)[0]
        errors = _BETWEEN * np.abs(matrix @ strengths + wanted.T).max(axis=0)
        return (strengths[: len(columns)] / units).T, errors

    charges, along, across = given(1, [0, 0, 0]), given(0, [0, 0, 1]), given(0, [1, 0, 0])
    axial, errors = solved(np.vstack([charges[1:], along[1:]]), np.array([charges[0], along[0]]), 0)
    others, error = solved(across[1:], across[:1], 1)
    return _Fit(heights, axial.reshape(2, 2, -1), others[0], np.append(errors, error))


def _aliased(
    boundary: BoundaryMesh3D,
    sphere: int,
    center: Array,
    exponent: complex,
    y: Array,
    strengths: Densities,
) -> Array:
    """The low harmonics that a sphere's nodes miss of sources on one axis, (2, nodes)."""
    frame, nodes = boundary.domain.frame, boundary.on_spheres[sphere]
    _, radius, sign, _ = boundary.domain.spheres[sphere]
    radius, axis = radius / frame.scale, (y[0] - center) / norms(y[0] - center)
    polar, weights = _polar_rule(abs(float(norms(y[0] - center)) / radius - 1))
    turns = 2 * np.pi * np.arange(_MERIDIANS) / _MERIDIANS
    aside = np.column_stack([np.cos(turns), np.sin(turns)]) @ np.linalg.svd(axis[None])[2][1:]
    fine = (
        np.multiply.outer(np.sin(polar), aside) + np.outer(np.cos(polar), axis)[:, None]
    ).reshape(-1, 3)
    own = sign * boundary.normals[nodes]
    charges, dipoles = strengths
    assert charges is not None
    assert dipoles is not None

    def moments(away: Array, weights: Array) -> Array:
        apart = radius * away - (y - center)[:, None]
        traces = _traces(exponent, apart, sign * away, charges[:, None], dipoles[:, None])
        return (traces.sum(axis=1) * weights) @ _harmonics.harmonics(away, _MOMENTS).T

    exact = moments(fine, np.repeat(weights * 2 * np.pi / _MERIDIANS, _MERIDIANS))
    return (exact - moments(own, boundary.weights[nodes] / radius**2)) @ _harmonics.harmonics(
        own, _MOMENTS
    )

"""Refining the mesh until it resolves a source that is given as a function."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madbno._arrays import EPS, Array
from madbno._memory import available_bytes
from madbno.geometry._plane._triangles import Triangles, as_plane_points, lattice
from madbno.kernels._densities import Densities
from madbno.kernels._direct import direct_sum
from madbno.kernels._points import Points
from madbno.quadrature._plane import _polynomials
from madbno.quadrature._plane._elements import Elements
from madbno.quadrature._plane._volume import BYTES_PER_NODE, Meshed

# Points between the nodes of the first mesh at which a function is checked, and the most values.
_PROBES, _PROBE_VALUES = 40_000, 10**7

# A fit errs by up to this multiple of its last modes at a corner. More is a feature that it missed.
_HIDDEN = 200

# Refinement stops at this many nodes, or four times those of the first mesh.
_MOST_NODES = 2 * 10**6


class Fitted(NamedTuple):
    """Arrays (b, triangles, ...): values, modes, and the two kinds of error of `Elements`."""

    values: Array
    modes: Array
    nearby: Array
    spread: Array


def refined(
    volume: Meshed, sample: Callable[[Array], Array], values: Array, tol: float, gain: float
) -> tuple[Elements, Fitted, Array]:
    """The last mesh, the fit on it, and about the largest potential of each source.

    `sample` takes points (triangles, k, 2), and gave `values` at the nodes of the volume's mesh.
    """
    elements = volume.elements
    count, batch = len(elements.triangles), max(len(values), 1)
    rows = math.sqrt(2 * min(_PROBES, _PROBE_VALUES / batch) / count)
    affordable = available_bytes() / 2 / (BYTES_PER_NODE + 8 * values.itemsize * batch)
    most = min(max(_MOST_NODES, 4 * elements.nodes.size), affordable) / elements.nodes.shape[1]
    fitted, can_cut = _fit(volume, elements, sample, values, rows, gain)
    while True:
        size = size_of_potential(volume, elements, fitted.values)
        need = _need(fitted, tol * size, can_cut)
        room = max(0, int(most - len(need)) // 3)
        cut = np.zeros(len(need), bool)
        cut[np.argsort(-need, kind="stable")[: min(room, np.count_nonzero(need))]] = True
        if not cut.any():
            return elements, fitted, size
        new = Elements(elements.triangles[cut].quartered(), elements.degree, volume.tol)
        values, rows = sample(volume.points_inside(new.triangles, new.nodes)), rows / 2
        added, can_cut_new = _fit(volume, new, sample, values, rows, gain)
        fitted = Fitted(*(np.hstack([a[:, ~cut], b]) for a, b in zip(fitted, added, strict=True)))
        can_cut = np.hstack([can_cut[:, ~cut], can_cut_new])
        triangles = Triangles.join([elements.triangles[~cut], new.triangles])
        elements = Elements(triangles, elements.degree, volume.tol)


def size_of_potential(volume: Meshed, elements: Elements, values: Array) -> Array:
    """About the largest potential of each source, by the plain rule at a few places.

    Those are spread over the domain, and also lie where the sources are strongest.
    """
    charges = values * (elements.weights / volume.domain._per_unit**2)
    mass = np.abs(charges).sum(axis=2)
    share = (mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300)).max(axis=0, initial=0.0)
    first = volume.elements.triangles
    places = Triangles.join(
        [elements.triangles[np.argsort(-share)[:12]], first[:: 1 + len(first) // 20]]
    )
    potential = direct_sum(
        volume.summing.green,
        Points(as_plane_points(elements.nodes.ravel())),
        Points(as_plane_points(places.map(np.array([0.031 + 0.017j]))[:, 0])),
        Densities(charges.reshape(len(charges), elements.nodes.size)),
        real_kernel=volume.summing.real_kernel,
    )
    return np.abs(potential[:, 0]).max(axis=1)


def _fit(
    volume: Meshed,
    elements: Elements,
    sample: Callable[[Array], Array],
    values: Array,
    rows: float,
    gain: float,
) -> tuple[Fitted, Array]:
    """The fit, checked on a lattice of about so many rows, and where cutting would improve it."""
    domain, triangles = volume.domain, elements.triangles
    scale = domain._per_unit**-2
    modes = elements.fit(values, scale)
    tail, decay = elements.tails(modes)

    z = triangles.map(lattice(max(round(rows), elements.degree + 1)))
    points = volume.points_inside(triangles, z)
    local = triangles.local(domain._into_frame(points) @ [1, 1j])
    residual: Array = sample(points) * scale
    for unit, part in ((1, modes.real), (1j, modes.imag))[: 1 + np.iscomplexobj(modes)]:
        polynomials = _polynomials.from_modes(part, elements.degree)
        residual = residual - unit * _polynomials.evaluate_each(polynomials, local)

    # The rounding of the values, and of the points at which they were taken.
    level, rounding = np.abs(modes).max(axis=2), domain._rounding * domain._per_unit
    slope = np.abs(modes[..., 1:]).max(axis=2) / triangles.height
    noise = 100 * EPS * (level + (level @ triangles.area)[:, None]) + 3 * rounding * slope
    missed = np.abs(residual).max(axis=2)
    is_hidden = missed > _HIDDEN * np.maximum(tail, noise)
    tail, decay = np.where(is_hidden, missed, tail), np.where(is_hidden, 1.0, decay)
    nearby, spread = elements.errors(tail, decay)
    has_room = triangles.height > max(min(1e6 * rounding, 1e-6), 1e3 * rounding)
    return Fitted(values, modes, nearby, gain * spread), (tail > noise) & has_room


def _need(fitted: Fitted, allowed: Array, can_cut: Array) -> Array:
    """How far over its share of the error each triangle is, or 0 if it need not be cut."""
    half = np.maximum(allowed[:, None] / 2, 1e-300)
    nearby, spread = fitted.nearby * can_cut, fitted.spread * can_cut
    # The smallest errors that together stay within the half are left alone.
    ranked = np.sort(spread, axis=1)
    kept = np.where(np.cumsum(ranked, axis=1) <= half, ranked, 0.0).max(axis=1, keepdims=True)
    over = (nearby > half) | (spread > kept)
    # While some triangles are far worse than others, they may be all that is wrong.
    errors = (nearby + spread) * over
    errors /= np.maximum(errors.max(axis=1, keepdims=True), 1e-300)
    return np.where(errors > 1e-4, errors, 0.0).max(axis=0, initial=0.0)

"""Refining the mesh until it resolves a source that is given as a function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madbno._arrays import EPS, Array
from madbno._memory import available_bytes
from madbno.geometry._2d._triangles import Triangles, as_plane_points
from madbno.potentials._2d._elements import Elements
from madbno.potentials._2d._residual import Residual
from madbno.potentials._2d._volume import BYTES_PER_NODE, VolumeMesh2D
from madbno.potentials._errors import Tails, are_least, total_spread
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points

# Refinement stops at this many nodes, or four times those of the first mesh.
_MOST_NODES = 2 * 10**6

# A function that seems to be zero is searched for features that are this many times narrower.
_CLOSER = 3

Sample = Callable[[Array], Array]


class Fitted(NamedTuple):
    """A batch of sources on a mesh."""

    elements: Elements
    values: Array  # (b, triangles, nodes)
    modes: Array
    tails: Tails

    def errors(self) -> tuple[Array, Array]:
        """As `Elements.errors`."""
        return self.elements.errors(self.tails.size, self.tails.decay)


def refined(
    volume: VolumeMesh2D, sample: Sample, values: Array, tol: float, gain: float
) -> tuple[Fitted, Array, Array]:
    """The last fit; and for each source about its largest potential, and its `total_spread`.

    `sample` takes points (triangles, k, 2), and gave `values` at the nodes of the volume's mesh.
    Once no triangle needs cutting, those that are new are scanned for features between their nodes.
    A point at which one was seen is a witness: it is tried on every later fit, so the feature
    cannot be lost again.
    """
    domain, elements = volume.domain, volume.elements
    affordable = available_bytes() / 2 / (BYTES_PER_NODE + 8 * values.itemsize * len(values))
    most = min(max(_MOST_NODES, 4 * elements.nodes.size), affordable) / elements.nodes.shape[1]
    fitted, witnesses = _fit(volume, elements, sample, values, np.zeros(0, complex))
    is_new = np.ones(len(elements.triangles), bool)
    while True:
        triangles = fitted.elements.triangles
        size = size_of_potential(volume, fitted.elements, fitted.values)
        need = _need(volume, fitted, tol * size, gain)
        room = max(0, int(most - len(need)) // 3)
        cut = np.zeros(len(need), bool)
        cut[np.argsort(-need, kind="stable")[: min(room, np.count_nonzero(need))]] = True
        if cut.any():
            new = Elements(triangles[cut].quartered(), elements.degree, volume.tol)
            values = sample(volume.points_inside(new.triangles, new.nodes))
            added, witnesses = _fit(volume, new, sample, values, witnesses)
            fitted = _joined(volume, fitted, ~cut, added)
            is_new = np.append(is_new[~cut], np.ones(len(new.triangles), bool))
            continue
        residual = Residual(volume, sample, triangles, fitted.modes)
        if not is_new.any():
            break
        width = domain.frame.narrowest * domain.frame.scale
        missed, where = residual.scanned(is_new, width)
        if missed.size and not (missed.any() or fitted.values.any() or len(witnesses)):
            missed, where = residual.scanned(is_new, width / _CLOSER)
        tails, is_hidden = fitted.tails.with_missed(missed, 2)
        fitted, witnesses = fitted._replace(tails=tails), np.union1d(witnesses, where[is_hidden])
        is_new[:] = False

    spread = fitted.errors()[1]
    is_rough = fitted.tails.are_rough(spread, triangles.area, tol * size / gain)
    if not is_rough.any():
        return fitted, size, spread.sum(axis=1)
    charges = residual.integrals(is_rough.max(axis=0))
    centers = as_plane_points(triangles.corners.mean(axis=1))
    return fitted, size, total_spread(spread, is_rough, charges, centers, volume.kernel.rate)


def size_of_potential(volume: VolumeMesh2D, elements: Elements, values: Array) -> Array:
    """About the largest potential of each source, by the plain rule at a few places.

    Those are spread over the domain, and also lie where the sources are strongest.
    """
    charges = values * (elements.weights / volume.domain.frame.scale**2)
    mass = np.abs(charges).sum(axis=2)
    share = (mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300)).max(axis=0, initial=0.0)
    first = volume.elements.triangles
    places = Triangles.join(
        [elements.triangles[np.argsort(-share)[:12]], first[:: 1 + len(first) // 20]]
    )
    potential = direct_sum(
        volume.options.kernel,
        Points(as_plane_points(elements.nodes.ravel())),
        Points(as_plane_points(places.map(np.array([0.031 + 0.017j]))[:, 0])),
        Densities(charges.reshape(len(charges), elements.nodes.size)),
        real_kernel=volume.options.real_kernel,
    )
    return np.abs(potential[:, 0]).max(axis=1)


def _fit(
    volume: VolumeMesh2D, elements: Elements, sample: Sample, values: Array, witnesses: Array
) -> tuple[Fitted, Array]:
    """The fit, checked at a few more points; and the witnesses, with any new ones."""
    domain, triangles = volume.domain, elements.triangles
    modes = elements.fit(values, domain.frame.scale**-2)
    # The rounding of the values, and of the points at which they were taken.
    level, rounding = np.abs(modes).max(axis=2), domain.frame.rounding * domain.frame.scale
    slope = np.abs(modes[..., 1:]).max(axis=2) / triangles.height
    noise = 100 * EPS * (level + (level @ triangles.area)[:, None]) + 3 * rounding * slope

    missed, where = Residual(volume, sample, triangles, modes).up_to_the_sides(witnesses)
    tails, is_hidden = Tails(*elements.tails(modes), noise).with_missed(missed, 2)
    return Fitted(elements, values, modes, tails), np.union1d(witnesses, where[is_hidden])


def _joined(volume: VolumeMesh2D, old: Fitted, kept: Array, new: Fitted) -> Fitted:
    def join(first: Array, second: Array) -> Array:
        return np.hstack([first[:, kept], second])

    triangles = Triangles.join([old.elements.triangles[kept], new.elements.triangles])
    return Fitted(
        Elements(triangles, old.elements.degree, volume.tol),
        join(old.values, new.values),
        join(old.modes, new.modes),
        Tails(*map(join, old.tails, new.tails)),
    )


def _need(volume: VolumeMesh2D, fitted: Fitted, allowed: Array, gain: float) -> Array:
    """How far over its share of the error each triangle is, or 0 if it need not be cut."""
    rounding = volume.domain.frame.rounding * volume.domain.frame.scale
    has_room = fitted.elements.triangles.height > max(min(1e6 * rounding, 1e-6), 1e3 * rounding)
    can_cut = (fitted.tails.size > fitted.tails.noise) & has_room
    nearby, spread = (errors * can_cut for errors in fitted.errors())
    spread *= gain
    half = np.maximum(allowed[:, None] / 2, 1e-300)
    over = (nearby > half) | ~are_least(spread, half)
    # While some triangles are far worse than others, they may be all that is wrong.
    errors = (nearby + spread) * over
    errors /= np.maximum(errors.max(axis=1, keepdims=True), 1e-300)
    return np.where(errors > 1e-4, errors, 0.0).max(axis=0, initial=0.0)

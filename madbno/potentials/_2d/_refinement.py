"""Refining triangles until they resolve a source that is given as a function."""

import numpy as np

from madbno._arrays import EPS, Array
from madbno._memory import available_bytes
from madbno.geometry._2d._triangles import Triangles, as_plane_points
from madbno.potentials._2d._elements import Elements
from madbno.potentials._2d._residual import Residual
from madbno.potentials._2d._volume import BYTES_PER_NODE, VolumeMesh2D
from madbno.potentials._errors import Tails, total_spread
from madbno.potentials._refinement import Sample, SourceFit, SourceRefinement, over_budget
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points

# Refinement stops at this many nodes, or four times those of the first mesh.
_MOST_NODES = 2 * 10**6

# A function that seems to be zero is searched for features that are this many times narrower.
_CLOSER = 3


def refined(
    volume: VolumeMesh2D, sample: Sample, values: Array, tol: float, gain: float
) -> tuple[SourceFit[Elements], Array, Array]:
    """The last fit; and for each source about its largest potential, and its `total_spread`.

    `sample` takes points (triangles, k, 2), and gave `values` at the nodes of the volume's mesh.
    """
    nodes = volume.elements.nodes
    affordable = available_bytes() / 2 / (BYTES_PER_NODE + 8 * values.itemsize * len(values))
    most = min(max(_MOST_NODES, 4 * nodes.size), affordable) / nodes.shape[1]
    refinement = _Refinement(volume, sample, tol, gain, most)
    fit, size = refinement.run(refinement.fitted(volume.elements, values))

    triangles = fit.mesh.triangles
    spread = errors_of(fit)[1]
    is_rough = fit.tails.are_rough(spread, triangles.area, tol * size / gain)
    if not is_rough.any():
        return fit, size, spread.sum(axis=1)
    charges = Residual(volume, sample, triangles, fit.modes).integrals(is_rough.max(axis=0))
    centers = as_plane_points(triangles.corners.mean(axis=1))
    return fit, size, total_spread(spread, is_rough, charges, centers, volume.kernel.rate)


def errors_of(fit: SourceFit[Elements]) -> tuple[Array, Array]:
    """The error (b, triangles) that each adds to the potential on itself, and everywhere."""
    return fit.mesh.errors(fit.tails.size, fit.tails.decay)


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


class _Refinement(SourceRefinement[Elements]):
    dim = 2

    def __init__(
        self, volume: VolumeMesh2D, sample: Sample, tol: float, gain: float, most_cells: float
    ) -> None:
        super().__init__(tol, gain, most_cells, np.zeros(0, complex))
        self._volume = volume
        self._sample = sample
        self._frame = volume.domain.frame

    def fitted(self, elements: Elements, values: Array) -> SourceFit[Elements]:
        """The fit to values at the nodes, checked near the sides and at the witnesses."""
        triangles = elements.triangles
        modes = elements.fit(values, self._frame.scale**-2)
        # The rounding of the values, and of the points at which they were taken.
        level = np.abs(modes).max(axis=2)
        slope = np.abs(modes[..., 1:]).max(axis=2) / triangles.height
        rounding = self._frame.rounding * self._frame.scale
        noise = 100 * EPS * (level + (level @ triangles.area)[:, None]) + 3 * rounding * slope

        fit = SourceFit(elements, values, modes, Tails(*elements.tails(modes), noise))
        return self.after_misses(fit, *self._residual(fit).up_to_the_sides(self.witnesses))

    def size(self, fit: SourceFit[Elements]) -> Array:
        return size_of_potential(self._volume, fit.mesh, fit.values)

    def need(self, fit: SourceFit[Elements], allowed: Array) -> Array:
        rounding = self._frame.rounding * self._frame.scale
        has_room = fit.mesh.triangles.height > max(min(1e6 * rounding, 1e-6), 1e3 * rounding)
        can_cut = (fit.tails.size > fit.tails.noise) & has_room
        nearby, spread = (errors * can_cut for errors in errors_of(fit))
        errors = over_budget(nearby, self.gain * spread, allowed)
        # While some triangles are far worse than others, they may be all that is wrong.
        errors /= np.maximum(errors.max(axis=1, keepdims=True), 1e-300)
        return np.where(errors > 1e-4, errors, 0.0).max(axis=0, initial=0.0)

    def cut(self, fit: SourceFit[Elements], chosen: Array) -> SourceFit[Elements]:
        volume = self._volume
        old = fit.mesh
        new = Elements(old.triangles[chosen].quartered(), old.degree, volume.tol)
        parts = self.fitted(new, self._sample(volume.points_inside(new.triangles, new.nodes)))
        triangles = Triangles.join([old.triangles[~chosen], new.triangles])
        return fit.replaced(chosen, parts, Elements(triangles, old.degree, volume.tol))

    def scanned(self, fit: SourceFit[Elements], chosen: Array) -> tuple[Array, Array]:
        residual = self._residual(fit)
        width = self._frame.narrowest * self._frame.scale
        missed, where = residual.scanned(chosen, width)
        if missed.size and not (missed.any() or fit.values.any() or len(self.witnesses)):
            return residual.scanned(chosen, width / _CLOSER)
        return missed, where

    def _residual(self, fit: SourceFit[Elements]) -> Residual:
        return Residual(self._volume, self._sample, fit.mesh.triangles, fit.modes)

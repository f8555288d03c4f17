"""Sources, in every form in which users give them, as polynomials on triangles."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Kernel
from madbno.geometry._2d._triangles import as_complex_points, as_plane_points
from madbno.geometry._boundary import BoundaryMesh
from madbno.potentials._2d._elements import Elements
from madbno.potentials._2d._potential import Potential, Reduction
from madbno.potentials._2d._refinement import errors_of, refined, size_of_potential
from madbno.potentials._2d._slivers import slivers_at
from madbno.potentials._2d._volume import VolumeMesh2D
from madbno.potentials._integral import unit_solution
from madbno.potentials._volume import Slivers, Source, SourceLike, sampled


@dataclass(frozen=True, eq=False)
class Source2D(Source):
    """A batch of sources on triangles, with modes (b, triangles, modes)."""

    volume: "Volume2D"
    elements: Elements
    reduction: Reduction
    values: Array  # (b, triangles, nodes), as the user gave them.
    errors: Array  # (b, triangles): what each adds to the error of the potential.
    nearby: Array  # (b, triangles): the part of that which stays on the triangle.

    def at(self, centered: Array) -> Potential:
        return self.volume.potential(self.reduction, centered)

    def size(self) -> Array:
        if self.peak is not None:
            return self.peak
        return size_of_potential(self.volume, self.elements, self.values)

    def moment(self, kernel: Kernel, boundary: BoundaryMesh) -> Array:
        domain = self.volume.domain
        centered = as_plane_points(self.elements.nodes) / domain.frame.scale
        return self.integral(unit_solution(kernel, domain, centered)[0])

    def integral(self, factor: Array | float = 1.0) -> Array:
        """∫ f times a factor that is given at the nodes."""
        weights = factor * self.elements.weights / self.volume.domain.frame.scale**2
        return np.tensordot(self.values, weights, 2)

    def only(self, row: int) -> "Source2D":
        one = super().only(row)
        assert isinstance(one, Source2D)
        rows = slice(row, row + 1)
        return replace(
            one, values=self.values[rows], errors=self.errors[rows], nearby=self.nearby[rows]
        )

    def slivers(self, boundary: BoundaryMesh) -> Slivers:
        return self.volume.slivers(self.elements, boundary)

    def flux_ripples(self, boundary: BoundaryMesh, weights: Array) -> Array:
        return self.nearby @ self.volume.ripples(self.elements, boundary, weights)

    def _worst(self, row: int) -> Array:
        return as_plane_points(self.elements.triangles.corners[self.errors[row].argmax()].mean())


class Volume2D(VolumeMesh2D):
    """Sources on the triangles of a domain."""

    def at(self, centered: Array) -> Potential:
        return self.potential(self.reduction, centered)

    def slivers(self, elements: Elements, boundary: BoundaryMesh) -> Slivers:
        """The slivers of a mesh at the boundary's nodes. The first mesh's are kept."""
        if elements is self.elements and boundary in self._slivers:
            return self._slivers[boundary]
        nodes = as_complex_points(boundary.points.relative_to(self.domain.frame.center))
        found = slivers_at(elements.triangles, elements.degree, nodes * self.domain.frame.scale)
        if elements is self.elements:
            self._slivers[boundary] = found
        return found

    def ripples(self, elements: Elements, boundary: BoundaryMesh, weights: Array) -> Array:
        """The weight of each triangle's error of the potential in a weighted sum of fluxes.

        The error of a flux is about that of the potential over the triangle's height.
        """
        heights = elements.triangles.height / self.domain.frame.scale
        return np.bincount(self.slivers(elements, boundary).cell, weights, len(heights)) / heights

    @functools.cached_property
    def _slivers(self) -> dict[BoundaryMesh, Slivers]:
        return {}

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> Source2D:
        elements = self.elements
        peak = None
        array = self.at_nodes(source, name)
        batch = array.shape[:-1]
        values = array.reshape(math.prod(batch), *elements.nodes.shape)
        if callable(source):
            sample = functools.partial(sampled, source, name=name, batch=batch)
            fit, peak, total = refined(self, sample, values, tol, gain)
            elements = fit.mesh
            values = fit.values
            modes = fit.modes
            nearby, spread = errors_of(fit)
        else:
            modes = elements.fit(values, self.domain.frame.scale**-2)
            nearby, spread = elements.errors(*elements.tails(modes))
            total = spread.sum(axis=1)
        is_on_mesh = elements is self.elements
        reduction = self.reduction if is_on_mesh else self.reduction_on(elements.triangles)
        error = nearby.max(axis=1) + gain * total
        common = (self, batch, modes, error, total, peak, callable(source), is_on_mesh)
        return Source2D(*common, elements, reduction, values, nearby + gain * spread, nearby)

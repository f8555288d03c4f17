"""Sources: u = w + h, where w = −∫ G f, and h is the learned solution for the data left."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from madbno import _safety
from madbno._arrays import EPS, Array
from madbno.geometry._data import BoundaryData
from madbno.learning._system import System
from madbno.potentials._integral import by_greens_identity
from madbno.potentials._volume import AtTargets, Source, SourceLike, Volume
from madbno.summation._densities import broadcast_rows
from madbno.summation._points import Points

# The share of the tolerance for the source, whose potential may be larger than the solution.
_SHARE = 0.03

# One component of ∫ G f at the nodes and then the probes, from the modes of f.
Traces = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class ParticularTraces:
    """What the sources add to a batch of right-hand sides."""

    source: Source
    row: Array  # The source of each right-hand side.
    given: Array  # The data, before those of w were taken off.
    probes: Array  # w there.
    peak: Array  # The largest |w| that is known of.
    error: Array  # Of w, and of what that error does to h.
    level: Array  # For each source and floating body, the constant that was taken off w.

    def __getitem__(self, rows: Array | slice) -> "ParticularTraces":
        fields = ("row", "given", "probes", "peak", "error")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})


class Forcing:
    """The volume potential of one operator."""

    def __init__(
        self,
        system: System,
        volume: Volume,
        probes: Points,
        amplification: float,
        of_sources: float,
    ) -> None:
        """With the factors by which the problem amplifies an error in its data, and in f."""
        self.system, self.volume, self.gain = system, volume, 1 + amplification
        self._of_sources = of_sources
        self.centered = Points.join([system.boundary._points, probes]).relative_to(
            volume.domain._center
        )
        self._probes_in = system.problem.null_space_at(probes.rounded())

    def read(self, source: SourceLike, tol_factor: float = 1.0) -> Source:
        """A source in any form; a function is resolved this much better than is usually needed."""
        tol = _SHARE * tol_factor * self.volume.tol
        return self.volume.read(source, "source", tol, self._of_sources)

    def met_its_aim(self, source: Source) -> bool:
        """Whether the source is a function that refinement resolved as far as it was asked to."""
        aim = _SHARE * self.volume.tol
        if not source.is_function or source.peak is None:
            return False
        return bool((source.error <= 2 * aim * source.peak).all())

    def on_boundary(self, source: Source) -> AtTargets:
        """The potential at the nodes, and then at the probes."""
        return self._on_boundary if source.is_on_mesh else source.at(self.centered)

    def subtracted(
        self, data: BoundaryData, source: Source, traces: Traces
    ) -> tuple[BoundaryData, ParticularTraces]:
        """The data that are left for h, and the rest of what is needed to check it."""
        system, n = self.system, len(self.system.boundary)
        try:
            batch = np.broadcast_shapes(data.batch, source.batch)
        except ValueError:
            raise ValueError(
                f"the batch axes of the data {data.batch} and the source {source.batch} "
                "do not broadcast"
            ) from None
        w = -traces(source.modes, 0)
        peak = np.abs(w).max(axis=1)
        level = w[:, :n] @ system.means.T
        known, probes = w[:, :n], w[:, n:] - level @ self._probes_in
        error = source.error + (30 * EPS + _safety.QUADRATURE * self.volume.tol) * self.gain * peak
        if system.is_neumann.any():
            flux, ripples = self.normal_derivative(source, traces)
            known = np.where(system.is_neumann, flux + system.alpha * known, known)
            of_fit = source.flux_ripples(system.boundary, self._flux_weights)
            error += _safety.ALIASED * self.gain * (ripples @ self._flux_weights + of_fit)
        if source.peak is not None:
            peak = np.maximum(peak, source.peak)

        row, own = (broadcast_rows(shape, batch) for shape in (source.batch, data.batch))
        particular = ParticularTraces(
            source, row, data.values[own], probes[row], peak[row], error[row], level
        )
        return BoundaryData(particular.given - known[row], batch, data.functions), particular

    def normal_derivative(self, source: Source, traces: Traces) -> tuple[Array, Array]:
        """∂w/∂n at the nodes, and the size of the ripples that the mesh's slivers leave in it."""
        boundary, unit = self.system.boundary, self.volume.domain._per_unit
        normals = boundary._normals * -unit
        terms = (traces(source.modes, 1 + i)[:, : len(n)] * n for i, n in enumerate(normals.T))
        flux = functools.reduce(np.add, terms)
        if (slivers := source.slivers(boundary)) is None or not slivers.source.nnz:
            return flux, np.zeros((1, len(boundary)))
        f = unit * (slivers.source @ source.modes.reshape(len(flux), slivers.source.shape[1]).T).T
        return flux + f * np.maximum(slivers.distance, 0), np.abs(f * slivers.distance) / 2

    @functools.cached_property
    def _flux_weights(self) -> Array:
        """What a flux at each node adds to u, before it is amplified. A large α takes it up."""
        system, size = self.system, self.volume.domain._size
        taken = size * system.problem.unit(size, system.boundary._piece)
        return system.is_neumann * np.abs(system.boundary._weights) / taken

    @functools.cached_property
    def _on_boundary(self) -> AtTargets:
        return self.volume.at(self.centered)


class ParticularSolution:
    """The w of each right-hand side of a solved batch."""

    def __init__(
        self, forcing: Forcing, particular: ParticularTraces, on_boundary: AtTargets
    ) -> None:
        self._forcing, self._on_boundary = forcing, on_boundary
        self._source, self._row, self._level = particular.source, particular.row, particular.level

    def __getitem__(self, rows: slice) -> "ParticularSolution":
        """For `at` alone."""
        part, chosen = copy.copy(self), self._row[rows]
        part._source = replace(self._source, modes=self._source.modes[chosen])
        part._row, part._level = np.arange(len(chosen)), self._level[chosen]
        return part

    def at(self, points: Array, gradient: bool) -> Array:
        """W, (b, m), or its gradient, (b, m, d)."""
        domain, modes = self._forcing.volume.domain, self._source.modes
        potential = self._source.at(points - domain._center)
        if not gradient:
            level = self._level @ self._forcing.system.problem.null_space_at(points)
            return (-potential.apply(modes) - level)[self._row]
        slopes = np.stack([potential.apply(modes, 1 + i) for i in range(domain.dim)], axis=-1)
        return slopes[self._row] * -domain._per_unit

    @functools.cached_property
    def on_nodes(self) -> tuple[Array, Array]:
        """W and ∂w/∂n at the boundary's nodes."""
        modes, null_vectors = self._source.modes, self._forcing.system.null_vectors
        flux, _ = self._forcing.normal_derivative(self._source, self._on_boundary.apply)
        w = -self._on_boundary.apply(modes)[:, : flux.shape[1]] - self._level @ null_vectors
        return w[self._row], flux[self._row]

    @property
    def flux_error(self) -> Array:
        """What the error of the source's integral can add to a flux."""
        domain = self._forcing.volume.domain
        charge = self._source.spread / _safety.OF_A_CHARGE * domain._per_unit ** (2 - domain.dim)
        return charge[self._row]

    def moment(self) -> Array:
        """∫ φ f, for the φ of `unit_solution`."""
        system = self._forcing.system
        return self._source.moment(system.problem.kernel, system.boundary)[self._row]

    def integral(self) -> Array:
        """∫ w."""
        system = self._forcing.system
        along = by_greens_identity(system.problem.kernel, system.boundary, *self.on_nodes)
        return along + self.moment()

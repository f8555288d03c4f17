"""Sources: u = w + h, where w = −∫ G f, and h is the learned solution for the data left."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from madbno import _safety
from madbno._arrays import EPS, Array
from madbno.geometry._data import BoundaryData
from madbno.learning._model import Model
from madbno.potentials._integral import by_greens_identity
from madbno.potentials._volume import AtTargets, Source, SourceLike, Volume
from madbno.summation._densities import broadcast_rows
from madbno.summation._points import Points

# The share of the tolerance for the source, whose potential may be larger than the solution.
_SHARE = 0.03

# One component of ∫ G f at the nodes and then the probes, from the modes of f.
Traces = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class Lift:
    """What the sources add to a batch of right-hand sides."""

    source: Source
    row: Array  # The source of each right-hand side.
    given: Array  # The data, before those of w were taken off.
    probes: Array  # w there.
    peak: Array  # The largest |w| that is known of.
    error: Array  # Of w, and of what that error does to h.
    level: Array  # For each source and floating body, the constant that was taken off w.

    def __getitem__(self, rows: Array | slice) -> "Lift":
        fields = ("row", "given", "probes", "peak", "error")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})


class Forcing:
    """The volume potential of one operator."""

    def __init__(
        self, model: Model, volume: Volume, probes: Points, amplification: float, of_sources: float
    ) -> None:
        """With the factors by which the problem amplifies an error in its data, and in f."""
        self.model, self.volume, self.gain = model, volume, 1 + amplification
        self._of_sources = of_sources
        self.centered = Points.join([model.boundary._points, probes]).relative_to(
            volume.domain._center
        )
        self._probes_in = model.problem.in_floating(probes.rounded())

    def read(self, source: SourceLike, sharpening: float = 1.0) -> Source:
        """A source in any form; a function is resolved this much better than is usually needed."""
        tol = _SHARE * sharpening * self.volume.tol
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

    def lifted(
        self, data: BoundaryData, source: Source, traces: Traces
    ) -> tuple[BoundaryData, Lift]:
        """The data that are left for h, and the rest of what is needed to check it."""
        model, n = self.model, len(self.model.boundary)
        try:
            batch = np.broadcast_shapes(data.batch, source.batch)
        except ValueError:
            raise ValueError(
                f"the batch axes of the data {data.batch} and the source {source.batch} "
                "do not broadcast"
            ) from None
        w = -traces(source.modes, 0)
        peak = np.abs(w).max(axis=1)
        level = w[:, :n] @ model.means.T
        known, probes = w[:, :n], w[:, n:] - level @ self._probes_in
        error = source.error + (30 * EPS + _safety.QUADRATURE * self.volume.tol) * self.gain * peak
        if model.is_neumann.any():
            flux, ripples = self.normal_derivative(source, traces)
            known = np.where(model.is_neumann, flux + model.alpha * known, known)
            of_fit = source.flux_ripples(model.boundary, self._flux_weights)
            error += _safety.ALIASED * self.gain * (ripples @ self._flux_weights + of_fit)
        if source.peak is not None:
            peak = np.maximum(peak, source.peak)

        row, own = (broadcast_rows(shape, batch) for shape in (source.batch, data.batch))
        lift = Lift(source, row, data.values[own], probes[row], peak[row], error[row], level)
        return BoundaryData(lift.given - known[row], batch, data.functions), lift

    def normal_derivative(self, source: Source, traces: Traces) -> tuple[Array, Array]:
        """∂w/∂n at the nodes, and the size of the ripples that the mesh's slivers leave in it."""
        boundary, unit = self.model.boundary, self.volume.domain._per_unit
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
        model, size = self.model, self.volume.domain._size
        taken = size * model.problem.unit(size, model.boundary._piece)
        return model.is_neumann * np.abs(model.boundary._weights) / taken

    @functools.cached_property
    def _on_boundary(self) -> AtTargets:
        return self.volume.at(self.centered)


class Particular:
    """The w of each right-hand side of a solved batch."""

    def __init__(self, forcing: Forcing, lift: Lift, on_boundary: AtTargets) -> None:
        self._forcing, self._on_boundary = forcing, on_boundary
        self._source, self._row, self._level = lift.source, lift.row, lift.level

    def __getitem__(self, rows: slice) -> "Particular":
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
            level = self._level @ self._forcing.model.problem.in_floating(points)
            return (-potential.apply(modes) - level)[self._row]
        slopes = np.stack([potential.apply(modes, 1 + i) for i in range(domain.dim)], axis=-1)
        return slopes[self._row] * -domain._per_unit

    @functools.cached_property
    def on_nodes(self) -> tuple[Array, Array]:
        """W and ∂w/∂n at the boundary's nodes."""
        modes, bodies = self._source.modes, self._forcing.model.bodies
        flux, _ = self._forcing.normal_derivative(self._source, self._on_boundary.apply)
        w = -self._on_boundary.apply(modes)[:, : flux.shape[1]] - self._level @ bodies
        return w[self._row], flux[self._row]

    @property
    def flux_error(self) -> Array:
        """What the error of the source's integral can add to a flux."""
        domain = self._forcing.volume.domain
        charge = self._source.spread / _safety.OF_A_CHARGE * domain._per_unit ** (2 - domain.dim)
        return charge[self._row]

    def moment(self) -> Array:
        """∫ φ f, for the φ of `unit_solution`."""
        model = self._forcing.model
        return self._source.moment(model.problem.kernel, model.boundary)[self._row]

    def integral(self) -> Array:
        """∫ w."""
        model = self._forcing.model
        along = by_greens_identity(model.problem.kernel, model.boundary, *self.on_nodes)
        return along + self.moment()

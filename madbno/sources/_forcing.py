"""Sources: u = w + h, where w = −∫ G f, and h is the learned solution for the data left."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from madbno import _safety
from madbno._arrays import EPS, Array
from madbno.geometry._data import BoundaryData
from madbno.potentials._volume import AtTargets, Source, SourceLike, Volume
from madbno.problem._conditions import Conditions
from madbno.problem._rows import Rows
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.summation._densities import broadcast_rows
from madbno.summation._points import Points

T = TypeVar("T")

# The share of the tolerance for the source, whose potential may be larger than the solution.
_SHARE = 0.03

# One component of ∫ G f at the nodes and then the probes, from the modes of f.
Traces = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class ParticularTraces:
    """What the sources add to a batch of right-hand sides."""

    source: Source | None  # Unless they were fitted by waves.
    row: Array  # The source of each right-hand side.
    given: Array  # The data, before those of w were taken off.
    probes: Array  # w there.
    peak: Array  # The largest |w| that is known of.
    error: Array  # Of w, and of what that error does to h.
    level: Array  # For each source and body with a null space, the constant that was taken off w.

    def __getitem__(self, rows: Array | slice) -> "ParticularTraces":
        fields = ("row", "given", "probes", "peak", "error")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    def sizes(self, rows: Rows, probes: Array, size: Array) -> tuple[Array, Array]:
        """The largest |h + w| at the nodes where it is given, and inside, from h's at the probes.

        A narrow source makes a peak that the probes miss, and that h of this `size` cannot cancel.
        """
        inside = np.maximum(np.abs(probes + self.probes).max(axis=1), 0.8 * self.peak - 2 * size)
        return rows.largest_u(self.given), inside

    def cause(self, row: int, error: float, size: float, tol: float) -> Shortfall | None:
        """The source as the cause of a solution's relative error, if it is."""
        source, own = self.source, self.row[row]
        if source is not None and source.error[own] > 0.1 * error * size:
            return source.shortfall(own)
        if error < 0.1 * tol * (ratio := self.peak[row] / size):
            return Shortfall(Kind.CANCELLATION, facts={"ratio": ratio})
        return None


def amplification_of_sources(conditions: Conditions, of_data: float, of_flux: float) -> float:
    """A problem's Green's function over that of free space, from how it amplifies its data.

    By reciprocity, a charge inside does what a flux does that is spread over the boundary.
    """
    domain = conditions.problem.domain
    crowding = domain.frame.size ** (domain.dim - 1) / conditions.boundary.weights.sum()
    return float(np.dot(_safety.OF_SOURCES, [1, of_data, of_flux * crowding]))


class Forcing:
    """The volume potential of one operator."""

    def __init__(
        self,
        conditions: Conditions,
        volume: Volume,
        probes: Points,
        amplification: float,
        of_sources: float,
    ) -> None:
        """The last two are the factors by which the problem amplifies errors in data and in f."""
        self.conditions = conditions
        self.volume = volume
        self.probes = probes
        self.amplification = 1 + amplification
        self.of_sources = of_sources
        self.rounding = 30 * EPS + _safety.QUADRATURE * volume.tol  # Of w, over its peak.
        self._is_cut = conditions.problem.has_materials  # Each cell then has a w of its own.
        sites = [conditions.sites, probes]
        if self._is_cut:
            sites = [replace(each, cell=conditions.problem.cells_at(each)) for each in sites]
        self.sites = Points.join(sites)
        self.centered = self.sites.relative_to(volume.domain.frame.center)
        self.probes_in = conditions.problem.null_vectors(probes.rounded())

    def read(self, source: SourceLike, tol_factor: float = 1.0) -> Source:
        """A source in any form; a function is resolved this much better than is usually needed."""
        tol = _SHARE * tol_factor * self.volume.tol
        return self.volume.read(source, "source", tol, self.of_sources)

    def resolved(
        self,
        data: BoundaryData,
        f: SourceLike,
        attempt: Callable[[BoundaryData, ParticularTraces, "ParticularSolution"], tuple[T, Array]],
    ) -> T:
        """What `attempt` makes of the data that are left. It gives the solutions' sizes too.

        A solution that is far smaller than its volume potential needs the source resolved better.
        """
        tol_factor = 1.0
        while True:
            source = self.read(f, tol_factor)
            on_boundary = self.on_boundary(source)
            rest, traces = self.subtracted(data, source, on_boundary.apply)
            w = ParticularSolution(self, on_boundary, source, traces.row, traces.level)
            found, size = attempt(rest, traces, w)
            share = (source.error[traces.row] / size).max(initial=0.0) / self.conditions.problem.tol
            if tol_factor < 1 or share < 0.5 or not self.met_its_aim(source):
                return found
            tol_factor = float((size / np.maximum(traces.peak, 1e-300)).min().clip(1e-6, 0.3))

    def met_its_aim(self, source: Source) -> bool:
        """Whether the source is a function that refinement resolved as far as it was asked to."""
        aim = _SHARE * self.volume.tol
        if not source.is_function or source.peak is None:
            return False
        return bool((source.error <= 2 * aim * source.peak).all())

    def on_boundary(self, source: Source) -> AtTargets:
        """The potential at the nodes, and then at the probes."""
        return self._on_boundary if source.is_on_mesh else source.at_sites(self.sites)

    def subtracted(
        self, data: BoundaryData, source: Source, traces: Traces
    ) -> tuple[BoundaryData, ParticularTraces]:
        """The data that are left for h, and the rest of what is needed to check it."""
        conditions = self.conditions
        flux = None
        error = source.error
        if conditions.rows.has_slope.any():
            flux, ripples = self.normal_derivative(source, traces)
            of_fit = source.flux_ripples(conditions.boundary, self.flux_weights)
            ripples = ripples @ self.flux_weights + of_fit
            error = error + _safety.ALIASED * self.amplification * ripples
        return self.paired(data, source.batch, -traces(source.modes, 0), flux, error, source)

    def paired(
        self,
        data: BoundaryData,
        shape: tuple[int, ...],
        w: Array,
        flux: Array | None,
        error: Array,
        source: Source | None = None,
    ) -> tuple[BoundaryData, ParticularTraces]:
        """`subtracted`, from w at the nodes and the probes, any ∂w/∂n, and the error of w.

        Those have a row for each source of a batch with this `shape`.
        """
        conditions = self.conditions
        n = len(conditions.boundary)
        try:
            batch = np.broadcast_shapes(data.batch, shape)
        except ValueError:
            raise ValueError(
                f"the batch axes of the data {data.batch} and the source {shape} do not broadcast"
            ) from None
        peak = np.abs(w).max(axis=1)
        level = w[:, :n] @ conditions.means.T
        known = w[:, :n]
        probes = w[:, n:] - level @ self.probes_in
        error = error + self.rounding * self.amplification * peak
        known = conditions.known(known, flux, conditions.problem.is_seam & self._is_cut)
        if source is not None and source.peak is not None:
            peak = np.maximum(peak, source.peak)

        row, own = (broadcast_rows(each, batch) for each in (shape, data.batch))
        particular = ParticularTraces(
            source, row, data.values[own], probes[row], peak[row], error[row], level
        )
        taken = None if data.subtracted is None else data.subtracted[own]
        return BoundaryData(particular.given - known[row], batch, data.functions, taken), particular

    def normal_derivative(self, source: Source, traces: Traces) -> tuple[Array, Array]:
        """∂w/∂n at the nodes, and the size of the ripples that the mesh's slivers leave in it."""
        boundary = self.conditions.boundary
        unit = self.volume.domain.frame.scale
        normals = boundary.normals * -unit
        terms = (traces(source.modes, 1 + i)[:, : len(n)] * n for i, n in enumerate(normals.T))
        flux = functools.reduce(np.add, terms)
        if (slivers := source.slivers(boundary)) is None or not slivers.source.nnz:
            return flux, np.zeros((1, len(boundary)))
        f = unit * (slivers.source @ source.modes.reshape(len(flux), slivers.source.shape[1]).T).T
        return flux + f * np.maximum(slivers.distance, 0), np.abs(f * slivers.distance) / 2

    @functools.cached_property
    def flux_weights(self) -> Array:
        """What a flux at each node adds to u, before it is amplified. A large α takes it up."""
        conditions = self.conditions
        size = self.volume.domain.frame.size
        taken = size * conditions.problem.unit(size, conditions.boundary.piece)
        return conditions.rows.slope * np.abs(conditions.boundary.weights) / taken

    @functools.cached_property
    def _on_boundary(self) -> AtTargets:
        return self.volume.at_sites(self.sites)


class ParticularSolution:
    """The w of each right-hand side of a solved batch."""

    def __init__(
        self, forcing: Forcing, on_boundary: AtTargets, source: Source, row: Array, level: Array
    ) -> None:
        """`row` and `level` are those of `ParticularTraces`."""
        self._forcing = forcing
        self._on_boundary = on_boundary
        self._source = source
        self._row = row
        self._level = level

    def only(self, row: int) -> "ParticularSolution":
        """The w of one right-hand side."""
        chosen = self._row[row : row + 1]
        source = self._source.only(int(chosen[0]))
        return ParticularSolution(
            self._forcing, self._on_boundary, source, np.zeros(1, int), self._level[chosen]
        )

    def at(self, points: Array, gradient: bool) -> Array:
        """w, (b, m), or its gradient, (b, m, d)."""
        domain = self._forcing.volume.domain
        modes = self._source.modes
        potential = self._source.at(points - domain.frame.center)
        if not gradient:
            level = self._level @ self._forcing.conditions.problem.null_vectors(points)
            return (-potential.apply(modes) - level)[self._row]
        slopes = np.stack([potential.apply(modes, 1 + i) for i in range(domain.dim)], axis=-1)
        return slopes[self._row] * -domain.frame.scale

    @functools.cached_property
    def on_nodes(self) -> tuple[Array, Array]:
        """w and ∂w/∂n at the boundary's nodes."""
        modes = self._source.modes
        null_vectors = self._forcing.conditions.null_vectors
        flux, _ = self._forcing.normal_derivative(self._source, self._on_boundary.apply)
        w = -self._on_boundary.apply(modes)[:, : flux.shape[1]] - self._level @ null_vectors
        return w[self._row], flux[self._row]

    @property
    def flux_error(self) -> Array:
        """What the error of the source's integral can add to a flux."""
        domain = self._forcing.volume.domain
        charge = self._source.spread / _safety.OF_A_CHARGE * domain.frame.scale ** (2 - domain.dim)
        return charge[self._row]

    def moment(self) -> Array:
        """∫ φ f, for the φ of `unit_solution`."""
        conditions = self._forcing.conditions
        return self._source.moment(conditions.problem.kernel, conditions.boundary)[self._row]

    def integral(self) -> Array:
        """∫ w."""
        conditions = self._forcing.conditions
        return conditions.by_greens_identity(*self.on_nodes) + self.moment()

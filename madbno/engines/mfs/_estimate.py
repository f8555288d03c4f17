"""The error of a solution, estimated from its misfit on the boundary.

A combination of basis functions solves the equation exactly, so its error is the solution whose
data are the misfit. Near the boundary that is about as large as the weighted misfit; for Laplace
under Dirichlet conditions it is nowhere larger. Near a resonance, or where little of the boundary
is held, the problem amplifies it, by a factor that is read at probes inside.
"""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madbno import _safety
from madbno._arrays import EPS, Array, largest_of_rows, times_real
from madbno._threads import run_chunks
from madbno.engines._estimate import error_of_features, size_and_error
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._system import System
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import Missed
from madbno.problem._floating import Capacitances
from madbno.sources._forcing import ParticularTraces, amplification_of_sources
from madbno.summation._points import Points

PROBES = 64

# The columns of a residual sketch: for groups of misfits, for their amplification, and for the
# size.
_GROUPS = 28
_AMPLIFIED = 6
SIZES = 6
SIZE_PROBES = np.linspace(0, PROBES - 1, SIZES).astype(int)

# Data pass at once if this many Gaussian sums of the sketch's misfits, times the margin, are all
# within the tolerance. If a misfit is t times too large, the chance of that is under (0.32 / t)⁸.
SUMS = 8
_MARGIN = 2.5

# The right-hand sides that a thread screens at a time.
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Estimate:
    """The relative error, the size of u, and the misfits of each right-hand side."""

    error: Array
    size: Array
    misfit: Array  # (b, rows of `Misfit`), in absolute value.


class Misfit(ABC):
    """Rows of differences between a solution and its data, weighted to be errors in u nearby.

    The first rows pair off with the collocation points of the fit.
    """

    points: Array
    piece: Array
    safety_factor: float  # The largest misfit over the largest that the rows show.
    # Whether the first rows are at the collocation points themselves, and not beside them.
    starts_at_collocation: bool
    # Whether the maximum principle holds, so that a few probes are as good as many.
    bounds_the_error = False

    @abstractmethod
    def of(self, data: BoundaryData, strengths: Array, given: Array | None = None) -> Array:
        """The misfits, (b, rows). Data that came from functions are read from those again.

        `given` is what the functions gave at the nodes, if something was taken off that.
        """

    @abstractmethod
    def mixed(self, mix: Array) -> tuple[Array, Array]:
        """Sums (rows, k) of the misfits, as matrices for the strengths and for the data."""


class Estimator:
    """Error estimates for one system, with `PROBES` points inside its domain.

    `more` has the values for the basis, (s, k), of further results that count as u there does.
    """

    def __init__(
        self,
        system: System,
        misfit: Misfit,
        probes: Points,
        floor: float = 0.0,
        more: Array | None = None,
    ) -> None:
        self._system = system
        self.misfit = misfit
        problem = system.problem
        self.probes = Trace.of_u(system.basis, probes)
        free = np.flatnonzero(system.conditions.rows.has_slope)
        self._free = Trace.of_u(system.basis, system.sites[free[:: 1 + len(free) // 400]])
        results = self.probes.matrix()
        if misfit.bounds_the_error:
            results = results[:, SIZE_PROBES]
        results = results if more is None else np.hstack([results, more])
        self.capacitances = None
        if problem.floating:  # Their constants count as further probes.
            fluxes = [system.flux(part) for part in problem.floating]
            of_basis = np.transpose([flux.of_strengths for flux in fluxes])
            corrections = [flux.of_data for flux in fluxes if flux.of_data is not None]
            of_data = np.transpose(corrections) if corrections else 0.0
            remainders = np.transpose([flux.adjoint_source for flux in fluxes])
            self.capacitances = Capacitances(system.conditions, system.regress(of_basis) + of_data)
            results = np.hstack([results, remainders @ self.capacitances.inverse])
        self._influence = system.fit.regress(results)[: len(system.weights)]
        unit = system.weights * problem.unit(problem.domain.frame.size, system.piece)
        self.amplification = float((unit @ np.abs(self._influence)).max())
        of_flux = float(((unit * problem.rows.slope[system.piece]) @ np.abs(self._influence)).max())
        self.of_sources = amplification_of_sources(system.conditions, self.amplification, of_flux)
        # Rounding: of sums, of the phase kr, and of the data as the problem amplifies it.
        phase = problem.kernels[0].rate * problem.domain.frame.size
        self.floor = floor + EPS * (30 + phase + 4 * self.amplification)

    def with_misfit(self, misfit: Misfit) -> "Estimator":
        """The same estimator for a misfit that has the same rows."""
        changed = copy.copy(self)
        changed.misfit = misfit
        return changed

    def estimate(
        self,
        data: BoundaryData,
        strengths: Array,
        particular: ParticularTraces | None = None,
        zone_weights: Array | float = 1.0,
        missed: Missed | None = None,
    ) -> Estimate:
        """The error of each solution, which is an estimate and not a bound.

        With r the weighted misfit, and M the map from r to u at the probes, the error is

            C max |rᵢ| + max_p (|Σ rᵢ Mᵢₚ| + c (Σ |rᵢ Mᵢₚ|²)^½) + rounding + that of the source.

        The first term is the maximum principle, where C allows for peaks between the rows. The
        second is what the problem amplifies, of misfits that add in step and of those that add at
        random. `zone_weights` is that of `NearEdges.zone_weights`, and `missed` what a scan of the
        functions found.
        """
        system = self._system
        called = data.called(None if particular is None else particular.given)
        signed = self.misfit.of(data, strengths, called)
        misfit = np.abs(signed)
        local = self.misfit.safety_factor * (misfit * zone_weights).max(axis=1)
        amplified = _amplified(signed, self._influence)
        if self._by_nodes is not None:
            of_basis, of_data = self._by_nodes
            inside = times_real(strengths, of_basis) - times_real(data.values, of_data)
            amplified += np.abs(inside).max(axis=1)
        hidden = np.zeros(len(local)) if missed is None else self._of_features(missed, local)

        local = np.maximum(local, hidden)
        values = self._free.of(strengths), self.probes.of(strengths)

        def error_for(size: Array) -> Array:
            return local + amplified + self.floor * size

        rows = system.conditions.rows
        size, error = size_and_error(rows, data, particular, *values, local, error_for)
        return Estimate(error / size, size, misfit * zone_weights)

    def of_results(self, data: Array, strengths: Array, influence: Array) -> Array:
        """The largest error, (b,), of linear results that misfits change by r @ `influence`."""
        return _amplified(self.misfit.of(BoundaryData.plain(data), strengths), influence)

    @functools.cached_property
    def _by_nodes(self) -> tuple[Array, Array] | None:
        """What the misfit of the fluxes at the nodes does at the probes, as two matrices.

        A misfit at the collocation points themselves shows no net flux, since least squares leaves
        none there. The nodes, whose weights integrate it, do show one.
        """
        system = self._system
        has_slope = system.conditions.rows.has_slope
        if not (self.misfit.starts_at_collocation and has_slope.any()):
            return None
        of_data = _safety.BY_NODES * system.regress(self.probes.matrix()) * has_slope[:, None]
        fluxes = system.known_at_nodes()[has_slope]
        return fluxes.mixed(of_data[has_slope]), of_data

    def _of_features(self, missed: Missed, local: Array) -> Array:
        """The error in u from what the nodes miss of functions, if that is more than `local`.

        Where u is given, it is the largest difference. A flux acts by its integral over a node's
        patch, or by its peak over a patch of the scan. Both are then amplified.
        """
        system = self._system
        rows, spacing = system.conditions.rows, system.boundary.spacing
        spacing = spacing.repeat(system.problem.kernel.components)
        narrow = np.minimum(spacing, system.problem.domain.frame.narrowest) / 2
        of_means = _safety.UNDER_A_SPOT * rows.has_slope * np.abs(missed.mean)
        effects = np.maximum(missed.peak / rows.unit(narrow), of_means / rows.unit(spacing))
        return error_of_features(
            missed, effects, local, lambda means: self.probes.of(system.strengths(means))
        )

    def sketch(
        self, strength_error: float = 0.0, zone_weights: Array | float = 1.0
    ) -> "ResidualSketch":
        """The residual sketch, which clears most data at a fraction of an estimate's cost.

        It is the matrix from the data to a few sums of the misfits with random signs.
        `strength_error` is a further error for each unit of the strengths' Euclidean norm.
        """
        system = self._system
        rng = np.random.default_rng(0)
        rows = np.arange(len(self.misfit.piece))
        count = len(self._influence)
        # Neighbours fall into different groups, so a local misfit cannot cancel in all of them.
        mix = np.zeros((len(rows), _GROUPS + _AMPLIFIED))
        mix[rows, rows % _GROUPS] = zone_weights * rng.choice([-1.0, 1.0], len(rows))
        reach = np.abs(self._influence).max(axis=1, keepdims=True)
        mix[:count, _GROUPS:] = reach * rng.choice([-1.0, 1.0], (count, _AMPLIFIED))
        of_basis, of_data = self.misfit.mixed(mix)
        of_basis[:, _GROUPS:] += strength_error * rng.choice([-1, 1], (len(of_basis), _AMPLIFIED))

        if self._by_nodes is not None:
            by_basis, by_data = (
                np.pad(matrix[:, SIZE_PROBES], [(0, 0), (mix.shape[1] - SIZES, 0)])
                for matrix in self._by_nodes
            )
            of_basis = of_basis + by_basis
            of_data = of_data - by_data

        sizes = self.probes.matrix()[:, SIZE_PROBES]
        columns = system.regress(np.hstack([of_basis, sizes]))
        columns[:, :-SIZES] += of_data
        # A net flux must vanish too.
        columns = np.hstack([10 * system.conditions.net_fluxes.T, columns])
        return ResidualSketch(
            columns,
            np.flatnonzero(~system.conditions.rows.has_slope)[::3],
            (system.problem.tol - self.floor) / self.misfit.safety_factor,
        )


def _amplified(misfit: Array, influence: Array) -> Array:
    """max_p (|Σ rᵢ Mᵢₚ| + c (Σ |rᵢ Mᵢₚ|²)^½), for misfits r (b, rows) and their influence M.

    The first term is the effect of the misfits as they were measured. The second allows for those
    between the rows, which are as large but have unknown signs.
    """
    own = misfit[:, : len(influence)]
    sizes = np.abs(own)
    scale = np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)
    at_random = scale * np.sqrt((sizes / scale) ** 2 @ np.abs(influence) ** 2)
    return (_safety.AT_RANDOM * at_random + np.abs(times_real(own, influence))).max(axis=1)


class Screened(NamedTuple):
    """An estimate of each solution's largest misfit, and a lower bound on its largest u."""

    misfit: Array
    size: Array


@dataclass(frozen=True, eq=False)
class ResidualSketch:
    """Sums of misfits with random signs, and a few values of u, as linear maps of the data."""

    columns: Array
    dirichlet: Array  # Some of the nodes at which u is given.
    tol: float

    @functools.cached_property
    def quick(self) -> Array:
        """A few Gaussian sums of the misfits' columns, times a margin, and then those for u."""
        misfits = self.columns[:, :-SIZES]
        mix = _MARGIN * np.random.default_rng(0).normal(size=(misfits.shape[1], SUMS))
        return np.hstack([np.einsum("ij,jk->ik", misfits, mix), self.columns[:, -SIZES:]])

    def screen(self, data: BoundaryData, particular: ParticularTraces | None = None) -> Screened:
        """The sketch's figures for the data that are left after any sources."""
        values = data.values
        found = Screened(np.empty(len(values)), np.empty(len(values)))
        given = values if particular is None else particular.given

        quick = self.quick

        def work(lo: int, hi: int) -> None:
            misfit, size = found.misfit[lo:hi], found.size[lo:hi]
            held = largest_of_rows(given[lo:hi].take(self.dirichlet, axis=1))
            for columns in (quick, self.columns):
                sums = times_real(values[lo:hi], columns)
                if particular is not None:
                    sums[:, -SIZES:] += particular.probes[lo:hi, SIZE_PROBES]
                sums = np.abs(sums.T, order="C")
                misfit[:] = sums[:-SIZES].max(axis=0)
                np.maximum(sums[-SIZES:].max(axis=0), held, out=size)
                if particular is not None:
                    misfit += particular.error[lo:hi]
                if data.subtracted is not None:
                    misfit += data.subtracted.error[lo:hi]
                    np.maximum(size, data.subtracted.size[lo:hi], out=size)
                if (misfit <= self.tol * size).all():
                    return

        run_chunks(work, len(values), _CHUNK)
        return found

    def suspects(self, screened: Screened) -> Array:
        """The right-hand sides that may miss the tolerance, the likeliest first."""
        misfit, size = screened
        rows = np.flatnonzero(~(misfit <= self.tol * size))
        if len(rows) < 2:
            return rows
        with np.errstate(all="ignore"):
            return rows[np.argsort(size[rows] / misfit[rows], kind="stable")]


def merged(sketches: Sequence[ResidualSketch]) -> ResidualSketch:
    """One that clears no more than all of them do. It has the sizes of the first."""
    first, *others = sketches
    columns = [*(each.columns[:, :-SIZES] for each in others), first.columns]
    return ResidualSketch(np.hstack(columns), first.dirichlet, first.tol) if others else first

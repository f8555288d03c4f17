"""Solving with a fitted system, and never without looking at the error."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import EPS, Array
from madbno._errors import IllPosedError, place, warn_accuracy
from madbno._memory import rows_at_once
from madbno._threads import blas_threads
from madbno.engines.mfs._estimate import Estimator, ResidualSketch
from madbno.engines.mfs._system import System
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import scanned
from madbno.potentials._volume import SourceLike, Volume
from madbno.problem._diagnosis import why_unresolved
from madbno.problem._forcing import Forcing, ParticularSolution, ParticularTraces
from madbno.problem._report import (
    Validation,
    require_balance,
    resonance,
    shortfall,
    warn_of_errors,
    warn_of_flux,
    weak_hold,
)

# The most right-hand sides whose misfits are held at once. Functions give all theirs in one call.
_CHUNK = 256

# Amplified this much, the rounding of k or of the data leaves under five digits.
_SINGULAR = 1e-5 / EPS

_log = logging.getLogger("madbno")


@dataclass(frozen=True, eq=False)
class Solved:
    """A batch of solutions h without sources, with one batch axis."""

    batch: tuple[int, ...]
    given: Array  # The user's data.
    known: Array  # Those of h, which differ if there are sources.
    strengths: Array
    error: Array  # Of the whole solution.
    eval_tol: float  # The error, per unit norm of the strengths, that would not show beside it.
    size: Array
    worst: Array  # The row of `Misfit` at which each is worst.

    def only(self, row: int) -> "Solved":
        """One solution of the batch."""
        rows = slice(row, row + 1)
        return Solved(
            batch=(),
            given=self.given[rows],
            known=self.known[rows],
            strengths=self.strengths[rows],
            error=self.error[rows],
            eval_tol=self.eval_tol,
            size=self.size[rows],
            worst=self.worst[rows],
        )


class Solver:
    """A fitted system, its error estimator, and how they did on test data."""

    def __init__(
        self, system: System, estimator: Estimator, validation: Validation, volume: Volume
    ) -> None:
        self.system = system
        self.estimator = estimator
        self.validation = validation
        self.forcing = Forcing(
            system.conditions,
            volume,
            estimator.probes.points,
            estimator.amplification,
            estimator.of_sources,
        )
        self._chunk = rows_at_once(len(estimator.misfit.piece), _CHUNK)
        self._influences: dict[str, Array] = {}  # Of the misfits on the flux through each part.

    def require_well_posed(self) -> None:
        """Log how an attempt did, and refuse a resonance."""
        system = self.system
        amplification = self.estimator.amplification
        _log.info(
            "%d nodes, %d basis functions: error %.1e near %s, amplification %.1e",
            *(len(system.boundary), len(system.basis), self.validation.error),
            *(place(self.validation.where), amplification),
        )
        if amplification > _SINGULAR and (cause := resonance(system.problem, amplification)):
            raise IllPosedError(f"{cause}, so the problem has no unique solution")

    def warn_of_shortfall(self, limit: str | None) -> None:
        """Say why the fit misses its tolerance, given any limit that refinement met."""
        problem = self.system.problem
        warn_accuracy(shortfall(problem, self.validation, self.estimator.amplification, limit))

    def solve(
        self, data: BoundaryData, f: SourceLike | None = None, quietly: bool = False
    ) -> tuple[Solved, ParticularSolution | None]:
        """Solve, with a source if there is one, and warn if any solution misses the tolerance."""
        if f is None:
            # A hierarchical fit runs on our pool, from which BLAS's threads would take cores.
            with blas_threads(1 if self.system.is_hierarchical else None):
                solved = self._solve(data, np.arange(len(data.values)), 0.0, None)
            particular = None
            w = None
        else:
            solved, particular, w = self._solve_with(data, f)
        if not quietly:
            self._report(solved, data, particular)
        return solved, w

    def _solve_with(
        self, data: BoundaryData, f: SourceLike
    ) -> tuple[Solved, ParticularTraces, ParticularSolution]:
        forcing = self.forcing
        tol = self.system.problem.tol
        tol_factor = 1.0
        while True:
            source = forcing.read(f, tol_factor)
            on_boundary = forcing.on_boundary(source)
            rest, particular = forcing.subtracted(data, source, on_boundary.apply)
            solved = self._solve(rest, np.arange(len(rest.values)), 0.0, particular)
            # A solution far smaller than its volume potential needs the source resolved better.
            share = (source.error[particular.row] / solved.size).max(initial=0.0) / tol
            if tol_factor < 1 or share < 0.5 or not forcing.met_its_aim(source):
                break
            tol_factor = float(
                (solved.size / np.maximum(particular.peak, 1e-300)).min().clip(1e-6, 0.3)
            )
        return (
            solved,
            particular,
            ParticularSolution(forcing, on_boundary, source, particular.row, particular.level),
        )

    def check(
        self,
        data: BoundaryData,
        sketch: ResidualSketch,
        strength_error: float = 0.0,
        particular: ParticularTraces | None = None,
        zone_weights: Array | float = 1.0,
    ) -> None:
        """Warn as `solve` would, at little cost for the right-hand sides that the sketch clears."""
        rows = (
            np.arange(len(data.values))
            if data.functions
            else sketch.suspects(data.values, particular)
        )
        if len(rows):
            particular = None if particular is None else particular[rows]
            solved = self._solve(data, rows, strength_error, particular, zone_weights)
            self._report(solved, data, particular, zone_weights, len(data.values))

    def check_in_zones(self, solved: Solved, zone_weights: Array) -> None:
        """Warn if the misfits that count for more at some points are above the tolerance there."""
        misfit = self.estimator.misfit
        tol = self.system.problem.tol
        rows = np.abs(misfit.of(BoundaryData.plain(solved.known), solved.strengths))
        rows *= np.where(zone_weights > 1, zone_weights, 0.0)
        error = misfit.safety_factor * rows.max(axis=1) / solved.size
        if (error > np.maximum(tol, solved.error)).any():
            warn_of_errors(
                error, len(error), tol, self._beside_a_jump(rows[error.argmax()].argmax())
            )

    def check_flux(
        self, solved: Solved, w: ParticularSolution | None, part: str, flux: Array
    ) -> None:
        """Warn if fluxes through a part miss the tolerance, unless their solutions did so already.

        Their scale is the flux itself, or the flux of a slope max |u| / size if that is larger.
        """
        system = self.system
        problem = self.system.problem
        measure = system.boundary.weights @ system.boundary.mask(part)
        scale = np.maximum(np.abs(flux), solved.size * measure / problem.domain.frame.size)
        linear = system.flux(part)
        if part not in self._influences:
            self._influences[part] = system.fit.regress(linear.plain[:, None])[
                : len(system.weights)
            ]
        influence = linear.left * self._influences[part]
        # First from the largest misfit alone, which mostly settles it.
        of_source = 0.0 if w is None else w.flux_error
        error = (2 * solved.error * solved.size * np.abs(influence).sum() + of_source) / scale
        rows = np.flatnonzero((error > problem.tol) & (solved.error <= problem.tol))
        error = np.zeros(len(error)) + of_source
        for some in np.array_split(rows, 1 + len(rows) // self._chunk) if len(rows) else ():
            error[some] += self.estimator.of_results(
                solved.known[some], solved.strengths[some], influence
            )
        if (error := error[rows] / scale[rows]).max(initial=0.0) > problem.tol:
            warn_of_flux(part, error.max(), problem.tol)

    def _solve(
        self,
        data: BoundaryData,
        rows: Array,
        strength_error: float,
        particular: ParticularTraces | None,
        zone_weights: Array | float = 1.0,
    ) -> Solved:
        system = self.system
        estimator = self.estimator
        values = data.values[rows]
        missed = None
        if data.functions:
            missed = scanned(
                system.boundary, data if particular is None else _as_given(data, particular.given)
            )
        if system.problem.has_null_space:
            require_balance(system.conditions, values, rows, particular, missed)
        strengths = system.strengths(values)
        error = np.empty(len(rows))
        size = np.empty(len(rows))
        worst = np.empty(len(rows), int)
        eval_tol = system.problem.working_tol
        step = len(rows) + 1 if data.functions else self._chunk
        for chunk in (slice(lo, lo + step) for lo in range(0, len(rows), step)):
            part = data if data.functions else BoundaryData.plain(values[chunk])
            found = estimator.estimate(
                part,
                strengths[chunk],
                None if particular is None else particular[chunk],
                zone_weights,
                missed,
            )
            relative = np.linalg.norm(strengths[chunk] / found.size[:, None], axis=1)
            error[chunk] = found.error + strength_error * relative
            size[chunk] = found.size
            eval_tol = min(eval_tol, float((found.error / np.maximum(relative, 1.0)).min()))
            worst[chunk] = found.misfit.argmax(axis=1)
        given = values if particular is None else particular.given
        error += system.unknown_error(values, strengths) / size
        return Solved(data.batch, given, values, strengths, error, eval_tol, size, worst)

    def _report(
        self,
        solved: Solved,
        data: BoundaryData,
        particular: ParticularTraces | None,
        zone_weights: Array | float = 1.0,
        total: int | None = None,
    ) -> None:
        """Warn of the solutions that miss the tolerance, which may be some of a `total`."""
        error = solved.error
        tol = self.system.problem.tol
        if (error <= tol).all():
            return
        i = int(error.argmax())
        if (
            particular is not None
            and particular.source.error[particular.row[i]] > 0.1 * error[i] * solved.size[i]
        ):
            cause = particular.source.shortfall(particular.row[i])
        elif particular is not None and error[i] < 0.1 * tol * (
            ratio := particular.peak[i] / solved.size[i]
        ):
            cause = (
                f"The solution is {ratio:.0f} times smaller than the source's potential, as in a "
                "thin domain, and loses that factor to cancellation"
            )
        elif isinstance(zone_weights, np.ndarray) and zone_weights[solved.worst[i]] > 1:
            cause = self._beside_a_jump(solved.worst[i])
        else:
            cause = self._cause(solved, i, data, particular is not None)
        warn_of_errors(error, total or len(error), tol, cause)

    def _cause(self, solved: Solved, row: int, data: BoundaryData, has_source: bool) -> str:
        problem = self.system.problem
        misfit = self.estimator.misfit
        error, worst = solved.error[row], solved.worst[row]
        amplification = max(1.0, self.estimator.amplification)
        near_resonance = resonance(problem, amplification)
        if problem.tol < self.validation.error and error < 100 * self.validation.error:
            return near_resonance or f"The operator itself reached only {self.validation.error:.1e}"
        if error < amplification * problem.domain.frame.rounding / problem.variation:
            return near_resonance or "The rounding of the coordinates leaves no more digits"
        given = _as_given(replace(data, batch=solved.batch), solved.given)
        cause, is_sure = why_unresolved(
            self.system.conditions, given, row, misfit.points[worst], misfit.piece[worst], error
        )
        if not (is_sure or near_resonance) and (weak := weak_hold(problem, amplification, error)):
            return weak
        if problem.domain.dim == 3 and not is_sure:
            cause += ". If that is at an edge or a corner, learn with a smaller tol"
        if has_source and not is_sure:
            cause += (
                ". A narrow source close to the boundary needs resolution= its distance from it"
            )
        return f"{cause}. Also, {near_resonance}" if near_resonance else cause

    def _beside_a_jump(self, row: int) -> str:
        return (
            f"That is at points near {place(self.estimator.misfit.points[row])}, beside a jump in "
            "the data or a singular corner. The tolerance holds from a hundredth of the body's "
            "size away, or nearer"
        )


def _as_given(data: BoundaryData, values: Array) -> BoundaryData:
    """With the user's own values, where those of a source's potential were taken off."""
    return replace(data, values=values.astype(data.values.dtype, copy=False))

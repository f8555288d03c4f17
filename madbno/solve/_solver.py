"""Solving with a model, and never without looking at the error."""

import functools
import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madbno._arrays import EPS, Array
from madbno._errors import IllPosedError, place, warn_accuracy
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import scanned
from madbno.learning._model import Model
from madbno.learning._samples import times_real
from madbno.potentials._volume import SourceLike, Volume
from madbno.solve._diagnosis import why_unresolved
from madbno.solve._estimate import Estimator, Screen
from madbno.solve._forcing import Forcing, Lift, Particular
from madbno.solve._plan_sources import PlanSources
from madbno.solve._report import (
    Verdict,
    require_balance,
    resonance,
    shortfall,
    warn_of_errors,
    warn_of_flux,
    weak_hold,
)
from madbno.solve._watch import Watch

# Right-hand sides whose misfits are held at once. Functions give all of theirs in one call.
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
    leeway: float  # The error, per unit norm of the strengths, that would not show beside it.
    size: Array
    worst: Array  # The row of `Misfit` at which each is worst.

    def only(self, row: int) -> "Solved":
        """One of them, with no batch axis in its results."""
        arrays: dict[str, Any] = {
            k: v[row : row + 1] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, batch=(), **arrays)


class Solver:
    """A model, its error estimator, and how they did on test data."""

    def __init__(
        self, model: Model, estimator: Estimator, verdict: Verdict, watch: Watch, volume: Volume
    ) -> None:
        self.model, self.estimator, self.verdict, self.watch = model, estimator, verdict, watch
        self.forcing = Forcing(
            model, volume, estimator.probes.points, estimator.amplification, estimator.of_sources
        )
        self.at_nodes = model.at_nodes(~model.is_neumann)

    def plan_sources(self, points: Array, inside: Array) -> PlanSources:
        """The part of a plan at these points that takes sources."""
        return PlanSources(self.forcing, points, inside)

    def require_well_posed(self) -> None:
        """Log how an attempt did, and refuse a resonance."""
        model, amplification = self.model, self.estimator.amplification
        _log.info(
            "%d nodes, %d samples: error %.1e near %s, amplification %.1e",
            *(len(model.boundary), len(model.samples), self.verdict.error),
            *(place(self.verdict.where), amplification),
        )
        if amplification > _SINGULAR and (cause := resonance(model.problem, amplification)):
            raise IllPosedError(f"{cause}, so the problem has no unique solution")

    def warn_of_shortfall(self, limit: str | None) -> None:
        """Say why the model misses its tolerance, given any limit that refinement met."""
        problem = self.model.problem
        warn_accuracy(shortfall(problem, self.verdict, self.estimator.amplification, limit))

    def unknown(self, solved: Solved) -> Array:
        """The boundary map of the data that h has."""
        model = self.model
        if model.boundary_map is None:
            return self.at_nodes.of(solved.strengths)
        return times_real(model.balanced(solved.known), model.boundary_map)

    def solve(
        self, data: BoundaryData, f: SourceLike | None = None, quietly: bool = False
    ) -> tuple[Solved, Particular | None]:
        """Solve, with a source if there is one, and warn if any solution misses the tolerance."""
        if f is None:
            solved = self._solve(data, np.arange(len(data.values)), 0.0, None)
            lift = None
            particular = None
        else:
            solved, lift, particular = self._solve_with(data, f)
        if not quietly:
            self._report(solved, data, lift)
        return solved, particular

    def _solve_with(self, data: BoundaryData, f: SourceLike) -> tuple[Solved, Lift, Particular]:
        forcing, tol, sharpening = self.forcing, self.model.problem.tol, 1.0
        while True:
            source = forcing.read(f, sharpening)
            on_boundary = forcing.on_boundary(source)
            rest, lift = forcing.lifted(data, source, on_boundary.apply)
            solved = self._solve(rest, np.arange(len(rest.values)), 0.0, lift)
            # A solution far smaller than its volume potential needs the source resolved better.
            share = (source.error[lift.row] / solved.size).max(initial=0.0) / tol
            if sharpening < 1 or share < 0.5 or not forcing.met_its_aim(source):
                break
            sharpening = float((solved.size / np.maximum(lift.peak, 1e-300)).min().clip(1e-6, 0.3))
        return solved, lift, Particular(forcing, lift, on_boundary)

    def vet(
        self,
        data: BoundaryData,
        screen: Screen,
        strength_error: float = 0.0,
        lift: Lift | None = None,
        gain: Array | float = 1.0,
    ) -> None:
        """Warn as `solve` would, at little cost for the right-hand sides that pass the screen."""
        rows = np.arange(len(data.values)) if data.functions else screen.suspects(data.values, lift)
        if len(rows):
            lift = None if lift is None else lift[rows]
            solved = self._solve(data, rows, strength_error, lift, gain)
            self._report(solved, data, lift, gain, len(data.values))

    def vet_points(self, solved: Solved, points: Array) -> None:
        """Warn if these points are too close to a jump for the solutions' `error` to hold."""
        if isinstance(gain := self.watch.gain(points), np.ndarray) and len(solved.error):
            data = BoundaryData.plain(solved.known)
            misfit = np.abs(self.estimator.misfit.of(data, solved.strengths)) * (gain > 1) * gain
            error = self.estimator.misfit.unseen * misfit.max(axis=1) / solved.size
            if (error > np.maximum(self.model.problem.tol, solved.error)).any():
                cause = self._beside_a_jump(misfit[error.argmax()].argmax())
                warn_of_errors(error, len(error), self.model.problem.tol, cause)

    def vet_flux(
        self, solved: Solved, particular: Particular | None, part: str, flux: Array
    ) -> None:
        """Warn if fluxes through a part miss the tolerance, unless their solutions did so already.

        Their scale is the flux itself, or the flux of a slope max |u| / size if that is larger.
        """
        model, problem = self.model, self.model.problem
        measure = model.boundary._weights @ model.boundary.mask(part)
        scale = np.maximum(np.abs(flux), solved.size * measure / problem.domain._size)
        linear = model.flux(part)
        if part not in self._influences:
            self._influences[part] = model.fit.regress(linear.plain[:, None])[: len(model.weights)]
        influence = linear.left * self._influences[part]
        # First from the largest misfit alone, which mostly settles it.
        of_source = 0.0 if particular is None else particular.flux_error
        error = (2 * solved.error * solved.size * np.abs(influence).sum() + of_source) / scale
        rows = np.flatnonzero((error > problem.tol) & (solved.error <= problem.tol))
        error = np.zeros(len(error)) + of_source
        for some in np.array_split(rows, 1 + len(rows) // _CHUNK) if len(rows) else ():
            error[some] += self.estimator.of_results(
                solved.known[some], solved.strengths[some], influence
            )
        if (error := error[rows] / scale[rows]).max(initial=0.0) > problem.tol:
            warn_of_flux(part, error.max(), problem.tol)

    @functools.cached_property
    def _influences(self) -> dict[str, Array]:
        """Of the stations on the flux through each part."""
        return {}

    def _solve(
        self,
        data: BoundaryData,
        rows: Array,
        strength_error: float,
        lift: Lift | None,
        gain: Array | float = 1.0,
    ) -> Solved:
        model, estimator = self.model, self.estimator
        values = data.values[rows]
        missed = None
        if data.functions:
            missed = scanned(model.boundary, data if lift is None else _as_given(data, lift.given))
        if model.problem.floats:
            require_balance(model, values, rows, lift, missed)
        strengths = model.strengths(values)
        error, size, worst = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), int)
        leeway = model.problem.goal
        step = len(rows) + 1 if data.functions else _CHUNK
        for chunk in (slice(lo, lo + step) for lo in range(0, len(rows), step)):
            part = data if data.functions else BoundaryData.plain(values[chunk])
            found = estimator.estimate(
                part, strengths[chunk], None if lift is None else lift[chunk], gain, missed
            )
            relative = np.linalg.norm(strengths[chunk] / found.size[:, None], axis=1)
            error[chunk], size[chunk] = found.error + strength_error * relative, found.size
            leeway = min(leeway, float((found.error / np.maximum(relative, 1.0)).min()))
            worst[chunk] = found.misfit.argmax(axis=1)
        given = values if lift is None else lift.given
        solved = Solved(data.batch, given, values, strengths, error, leeway, size, worst)
        if model.boundary_map is not None:
            apart = np.abs(self.unknown(solved) - self.at_nodes.of(strengths))
            error += apart[:, model.is_neumann].max(axis=1, initial=0.0) / size
        return solved

    def _report(
        self,
        solved: Solved,
        data: BoundaryData,
        lift: Lift | None,
        gain: Array | float = 1.0,
        total: int | None = None,
    ) -> None:
        """Warn of the solutions that miss the tolerance, which may be some of a `total`."""
        error, tol = solved.error, self.model.problem.tol
        if (error <= tol).all():
            return
        i = int(error.argmax())
        if lift is not None and lift.source.error[lift.row[i]] > 0.1 * error[i] * solved.size[i]:
            cause = lift.source.shortfall(lift.row[i])
        elif lift is not None and error[i] < 0.1 * tol * (ratio := lift.peak[i] / solved.size[i]):
            cause = (
                f"The solution is {ratio:.0f} times smaller than the source's potential, as in a "
                "thin domain, and loses that factor to cancellation"
            )
        elif isinstance(gain, np.ndarray) and gain[solved.worst[i]] > 1:
            cause = self._beside_a_jump(solved.worst[i])
        else:
            cause = self._cause(solved, i, data, lift is not None)
        warn_of_errors(error, total or len(error), tol, cause)

    def _cause(self, solved: Solved, row: int, data: BoundaryData, has_source: bool) -> str:
        problem, misfit = self.model.problem, self.estimator.misfit
        error, worst = solved.error[row], solved.worst[row]
        amplification = max(1.0, self.estimator.amplification)
        near_resonance = resonance(problem, amplification)
        if problem.tol < self.verdict.error and error < 100 * self.verdict.error:
            return near_resonance or f"The operator itself reached only {self.verdict.error:.1e}"
        if error < amplification * problem.domain._rounding / problem.variation:
            return near_resonance or "The rounding of the coordinates leaves no more digits"
        given = _as_given(replace(data, batch=solved.batch), solved.given)
        cause, is_sure = why_unresolved(
            self.model, given, row, misfit.points[worst], misfit.piece[worst], error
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

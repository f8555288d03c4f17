"""Solving with a model, and never without looking at the error."""

import functools
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData
from madbno.learning._model import Model
from madbno.learning._samples import times_real
from madbno.quadrature._source import SourceLike
from madbno.solve._estimate import Estimator, Screen
from madbno.solve._forcing import Forcing, Lift, Particular
from madbno.solve._integral import moment, of_samples
from madbno.solve._report import require_balance, resonance, unresolved, warn_of_errors
from madbno.solve._singular import CornerWatch
from madbno.solve._validation import Verdict

# Right-hand sides whose misfits are held at once. Functions give all of theirs in one call.
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Solved:
    """A batch of solutions h without sources, with one batch axis."""

    batch: tuple[int, ...]
    given: Array  # The user's data.
    known: Array  # Those of h, which differ if there are sources.
    unknown: Array
    strengths: Array
    error: Array  # Of the whole solution.
    leeway: float  # The error, per unit norm of the strengths, that would not show beside it.
    size: Array
    worst: Array  # The row of `Misfit` at which each is worst.


class Solver:
    """A model, its error estimator, and how they did on test data."""

    def __init__(self, model: Model, estimator: Estimator, verdict: Verdict) -> None:
        self.model, self.estimator, self.verdict = model, estimator, verdict
        self.corners = CornerWatch(model)
        self.forcing = Forcing(model, estimator.probes.points, estimator.amplification)

    @functools.cached_property
    def integrals(self) -> Array:
        """The integral of every sample over the domain."""
        return of_samples(self.model)

    def solve(
        self, data: BoundaryData, f: SourceLike | None = None, quietly: bool = False
    ) -> tuple[Solved, Particular | None]:
        """Solve, with a source if there is one, and warn if any solution misses the tolerance."""
        if f is None:
            solved, lift, particular = (
                self._solve(data, np.arange(len(data.values)), 0.0, None),
                None,
                None,
            )
        else:
            solved, lift, particular = self._solve_with(data, f)
        if not quietly:
            self._report(solved, len(solved.error), lift)
        return solved, particular

    def _solve_with(self, data: BoundaryData, f: SourceLike) -> tuple[Solved, Lift, Particular]:
        forcing, tol, sharpening = self.forcing, self.model.problem.tol, 1.0
        while True:
            source = forcing.read(f, sharpening)
            on_boundary = forcing.on_boundary(source.reduction)
            rest, lift = forcing.lifted(data, source, on_boundary.apply)
            solved = self._solve(rest, np.arange(len(rest.values)), 0.0, lift)
            # A solution far smaller than its volume potential needs the source resolved better.
            share = (source.error[lift.row] / solved.size).max(initial=0.0) / tol
            if sharpening < 1 or share < 0.5 or not forcing.met_its_aim(source):
                break
            sharpening = float((solved.size / np.maximum(lift.peak, 1e-300)).min().clip(1e-6, 0.3))
        return (
            solved,
            lift,
            Particular(forcing, lift, on_boundary, moment(self.model.problem, source)),
        )

    def vet(
        self,
        data: BoundaryData,
        screen: Screen,
        strength_error: float = 0.0,
        lift: Lift | None = None,
    ) -> None:
        """Warn as `solve` would, at little cost for the right-hand sides that pass the screen."""
        rows = np.arange(len(data.values)) if data.functions else screen.suspects(data.values, lift)
        if len(rows):
            lift = None if lift is None else lift[rows]
            self._report(self._solve(data, rows, strength_error, lift), len(data.values), lift)

    def _solve(
        self, data: BoundaryData, rows: Array, strength_error: float, lift: Lift | None
    ) -> Solved:
        model, estimator = self.model, self.estimator
        values = data.values[rows]
        if model.problem.floats:
            require_balance(model, values, rows, lift)
        strengths = model.strengths(values)
        unknown = estimator.unknown.of(strengths)
        error, size, worst = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), int)
        leeway = model.problem.goal
        step = len(rows) + 1 if data.functions else _CHUNK
        for chunk in (slice(lo, lo + step) for lo in range(0, len(rows), step)):
            part = data if data.functions else BoundaryData.plain(values[chunk])
            found = estimator.estimate(
                part, strengths[chunk], unknown[chunk], None if lift is None else lift[chunk]
            )
            relative = np.linalg.norm(strengths[chunk] / found.size[:, None], axis=1)
            error[chunk], size[chunk] = found.error + strength_error * relative, found.size
            leeway = min(leeway, float((found.error / np.maximum(relative, 1.0)).min()))
            worst[chunk] = found.misfit.argmax(axis=1)
        if model.boundary_map is not None:
            predicted = times_real(model.balanced(values), model.boundary_map)
            error += (
                np.abs(predicted - unknown)[:, model.is_neumann].max(axis=1, initial=0.0) / size
            )
            unknown = predicted
        given = values if lift is None else lift.given
        return Solved(data.batch, given, values, unknown, strengths, error, leeway, size, worst)

    def _report(self, solved: Solved, total: int, lift: Lift | None) -> None:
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
        else:
            cause = self._cause(error[i], solved.worst[i], lift is not None)
        warn_of_errors(error, total, tol, cause)

    def _cause(self, error: float, worst: int, has_source: bool) -> str:
        problem, misfit = self.model.problem, self.estimator.misfit
        amplification = max(1.0, self.estimator.amplification)
        near_resonance = resonance(problem, amplification)
        if problem.tol < self.verdict.error and error < 100 * self.verdict.error:
            return near_resonance or f"The operator itself reached only {self.verdict.error:.1e}"
        if error < amplification * problem.domain._rounding / problem.variation:
            return near_resonance or "The rounding of the coordinates leaves no more digits"
        edge = self.model.boundary._panels.edge[misfit.panel[worst]]
        cause = unresolved(problem, misfit.points[worst], problem.domain._outline.edges[edge].part)
        if has_source:
            cause += (
                ". A narrow source close to the boundary needs resolution= its distance from it"
            )
        return f"{cause}. Also, {near_resonance}" if near_resonance else cause

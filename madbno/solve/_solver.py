"""Solving with a model, and never without looking at the error."""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData
from madbno.learning._model import Model
from madbno.solve._estimate import Estimator, Screen
from madbno.solve._report import require_balance, resonance, unresolved, warn_of_errors
from madbno.solve._singular import CornerWatch
from madbno.solve._validation import Verdict

# Right-hand sides whose misfits are held at once. Functions give all of theirs in one call.
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Solved:
    """A batch of solutions, with one batch axis."""

    batch: tuple[int, ...]
    known: Array
    unknown: Array
    strengths: Array
    error: Array
    leeway: float  # The error, per unit norm of the strengths, that would not show beside it.


class Solver:
    """A model, its error estimator, and how they did on test data."""

    def __init__(self, model: Model, estimator: Estimator, verdict: Verdict) -> None:
        self.model, self.estimator, self.verdict = model, estimator, verdict
        self.corners = CornerWatch(model)

    def solve(self, data: BoundaryData) -> Solved:
        """Solve, and warn if any right-hand side misses the tolerance."""
        return self._solve(data, np.arange(len(data.values)), 0.0)

    def vet(self, data: BoundaryData, screen: Screen, strength_error: float = 0.0) -> None:
        """Warn as `solve` would, at little cost for the right-hand sides that pass the screen."""
        rows = np.arange(len(data.values)) if data.functions else screen.suspects(data.values)
        if len(rows):
            self._solve(data, rows, strength_error)

    def _solve(self, data: BoundaryData, rows: Array, strength_error: float) -> Solved:
        model, estimator = self.model, self.estimator
        values = data.values[rows]
        if model.problem.floats:
            require_balance(model, values, rows)
        strengths = model.strengths(values)
        unknown = estimator.unknown.of(strengths)
        error, worst = np.empty(len(rows)), np.empty(len(rows), int)
        leeway = model.problem.goal
        step = len(rows) + 1 if data.functions else _CHUNK
        for chunk in (slice(lo, lo + step) for lo in range(0, len(rows), step)):
            part = data if data.functions else BoundaryData.plain(values[chunk])
            found = estimator.estimate(part, strengths[chunk], unknown[chunk])
            relative = np.linalg.norm(strengths[chunk] / found.size[:, None], axis=1)
            error[chunk] = found.error + strength_error * relative
            leeway = min(leeway, float((found.error / np.maximum(relative, 1.0)).min()))
            worst[chunk] = found.misfit.argmax(axis=1)
        if not (error <= model.problem.tol).all():
            cause = self._cause(error.max(), worst[error.argmax()])
            warn_of_errors(error, len(data.values), model.problem.tol, cause)
        return Solved(data.batch, values, unknown, strengths, error, leeway)

    def _cause(self, error: float, worst: int) -> str:
        problem, misfit = self.model.problem, self.estimator.misfit
        amplification = max(1.0, self.estimator.amplification)
        near_resonance = resonance(problem, amplification)
        if problem.tol < self.verdict.error and error < 100 * self.verdict.error:
            return near_resonance or f"The operator itself reached only {self.verdict.error:.1e}"
        if error < amplification * problem.domain._rounding / problem.variation:
            return near_resonance or "The rounding of the coordinates leaves no more digits"
        edge = self.model.boundary._panels.edge[misfit.panel[worst]]
        cause = unresolved(problem, misfit.points[worst], problem.domain._outline.edges[edge].part)
        return f"{cause}. Also, {near_resonance}" if near_resonance else cause

"""Solving with a fitted system, and the checks of its solutions."""

import numpy as np

from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno._threads import blas_threads
from madbno.engines._functional import Functional
from madbno.engines._solver import CheckedSolver, Solved
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.mfs._system import System
from madbno.geometry._data import BoundaryData
from madbno.potentials._volume import Volume
from madbno.problem._report import Validation
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.sources._forcing import Forcing, ParticularTraces

# The most right-hand sides whose misfits are held at once. Functions give all theirs in one call.
_CHUNK = 256

# Up to so many suspects of a batch are all solved. Of more, so many are solved first.
_COUNTED = 32
_FIRST = 4


class Solver(CheckedSolver):
    """A fitted system, its error estimator, and how they did on test data."""

    def __init__(
        self, system: System, estimator: Estimator, validation: Validation, volume: Volume
    ) -> None:
        self.system = system
        self.estimator = estimator
        self.capacitances = estimator.capacitances
        forcing = Forcing(
            system.conditions,
            volume,
            estimator.probes.points,
            estimator.amplification,
            estimator.of_sources,
        )
        super().__init__(forcing, validation, estimator.amplification, len(system.basis))
        self._chunk = rows_at_once(len(estimator.misfit.piece), _CHUNK)

    def check(
        self,
        data: BoundaryData,
        suspects: Array,
        strength_error: float = 0.0,
        particular: ParticularTraces | None = None,
        zone_weights: Array | float = 1.0,
    ) -> Shortfall | None:
        """The shortfall that `solve` would report, if any of the `suspects` miss the tolerance.

        There is one for all. So of many, only the first few are solved, unless those pass.
        """
        total = len(data.values)
        groups = [np.arange(total) if data.functions else suspects]
        if len(suspects) > _COUNTED and not data.functions:
            groups = np.split(suspects, [_FIRST])
            rest = np.sort(suspects)
            self._admitted(data, rest, None if particular is None else particular[rest])

        def in_a_zone(row: int) -> Shortfall | None:
            is_in = isinstance(zone_weights, np.ndarray) and zone_weights[row] > 1
            return Shortfall(Kind.IN_A_ZONE, self._place(row)[0]) if is_in else None

        for i, rows in enumerate(np.sort(group) for group in groups if len(group)):
            theirs = None if particular is None else particular[rows]
            solved = self._solve(data, rows, strength_error, theirs, zone_weights)
            if not (solved.error <= self.problem.tol).all():
                unknown = sum(map(len, groups[i + 1 :]))
                return self.shortfall(solved, data, theirs, total, in_a_zone, unknown)
        return None

    def check_in_zones(self, solved: Solved, zone_weights: Array) -> Shortfall | None:
        """A shortfall if the misfits that count for more at some points are too large there."""
        misfit = self.estimator.misfit
        tol = self.system.problem.tol
        rows = np.abs(misfit.of(BoundaryData.plain(solved.known), solved.strengths))
        rows *= np.where(zone_weights > 1, zone_weights, 0.0)
        error = misfit.safety_factor * rows.max(axis=1) / solved.size
        if not (error > np.maximum(tol, solved.error)).any():
            return None
        where = self._place(rows[error.argmax()].argmax())[0]
        return Shortfall(Kind.IN_A_ZONE, where).of_solutions(error, tol)

    def flux(self, part: str) -> Functional:
        return self.system.flux(part)

    def _influence(self, functional: Functional) -> Array:
        system = self.system
        return system.fit.regress(functional.adjoint_source[:, None])[: len(system.weights)]

    def _weighed(self, solved: Solved, influence: Array, enough: Array) -> Array:
        # First from the largest misfit alone, which mostly settles it.
        error = 2 * solved.error * solved.size * np.abs(influence).sum()
        rows = np.flatnonzero(error > enough)
        for some in np.array_split(rows, 1 + len(rows) // self._chunk) if len(rows) else ():
            known, strengths = solved.known[some], solved.strengths[some]
            error[some] = self.estimator.of_results(known, strengths, influence)
        return error

    def _unseen(self, solved: Solved) -> float:
        return self.estimator.floor

    def solve_all(self, data: BoundaryData, particular: ParticularTraces | None) -> Solved:
        # A hierarchical fit runs on our pool, from which BLAS's threads would take cores.
        with blas_threads(1 if self.system.is_hierarchical and particular is None else None):
            return self._solve(data, np.arange(len(data.values)), 0.0, particular)

    def _place(self, row: int) -> tuple[Array, int]:
        return self.estimator.misfit.points[row], self.estimator.misfit.piece[row]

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
        chosen = data[rows]
        values = chosen.values
        missed = self._admitted(data, rows, particular)
        strengths = system.strengths(values)
        error = np.empty(len(rows))
        size = np.empty(len(rows))
        worst = np.empty(len(rows), int)
        eval_tol = system.problem.working_tol
        step = len(rows) + 1 if data.functions else self._chunk
        for chunk in (slice(lo, lo + step) for lo in range(0, len(rows), step)):
            part = data if data.functions else chosen[chunk]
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
        return Solved(
            data.batch, given, values, strengths, error, eval_tol, size, worst, chosen.subtracted
        )

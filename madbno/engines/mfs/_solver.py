"""Solving with a fitted system, and the checks of its solutions."""

import numpy as np

from madbno._arrays import Array
from madbno._errors import place
from madbno._memory import rows_at_once
from madbno._threads import blas_threads
from madbno.engines._solver import CheckedSolver, Solved
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.mfs._system import System
from madbno.geometry._data import BoundaryData
from madbno.potentials._volume import Volume
from madbno.problem._report import Validation, warn_of_errors, warn_of_flux
from madbno.sources._forcing import Forcing, ParticularSolution, ParticularTraces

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
        self._influences: dict[str, Array] = {}  # Of the misfits on the flux through each part.

    def check(
        self,
        data: BoundaryData,
        suspects: Array,
        strength_error: float = 0.0,
        particular: ParticularTraces | None = None,
        zone_weights: Array | float = 1.0,
    ) -> None:
        """Warn as `solve` would, if any of the `suspects` miss the tolerance.

        There is one warning for all. So of many, only the first few are solved, unless those pass.
        """
        total = len(data.values)
        groups = [np.arange(total) if data.functions else suspects]
        if len(suspects) > _COUNTED and not data.functions:
            groups = np.split(suspects, [_FIRST])
            rest = np.sort(suspects)
            self._admitted(data, rest, None if particular is None else particular[rest])

        def in_a_zone(row: int) -> str | None:
            is_in = isinstance(zone_weights, np.ndarray) and zone_weights[row] > 1
            return self._beside_a_jump(row) if is_in else None

        for i, rows in enumerate(np.sort(group) for group in groups if len(group)):
            theirs = None if particular is None else particular[rows]
            solved = self._solve(data, rows, strength_error, theirs, zone_weights)
            if not (solved.error <= self.problem.tol).all():
                unknown = sum(map(len, groups[i + 1 :]))
                self._report(solved, data, theirs, total, in_a_zone, unknown)
                return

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
        system = self.system
        problem = self.system.problem
        scale = self.conditions.scale_of_flux(part, flux, solved.size)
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

    def _solve_all(self, data: BoundaryData, particular: ParticularTraces | None) -> Solved:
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

    def _beside_a_jump(self, row: int) -> str:
        return (
            f"That is at points near {place(self.estimator.misfit.points[row])}, beside a jump in "
            "the data or a singular corner. The tolerance holds from a hundredth of the body's "
            "size away, or nearer"
        )

"""Solving with boundary elements, and the checks of the solutions."""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno._errors import place
from madbno._memory import rows_at_once
from madbno.engines._solver import CheckedSolver, Solved
from madbno.engines.elements._close_points import ClosePoints
from madbno.engines.elements._estimate import Estimate, Estimator
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._data import BoundaryData
from madbno.potentials._volume import Volume
from madbno.problem._report import Validation, warn_of_errors, warn_of_flux
from madbno.sources._forcing import Forcing, ParticularSolution, ParticularTraces

# The most right-hand sides whose misfits are held at once. Functions give all theirs in one call.
_CHUNK = 192


@dataclass(frozen=True, eq=False)
class SolvedOnPanels(Solved):
    """With the rest of their `Estimate`, from which results are checked when they are asked for."""

    everywhere: Array
    local: Array
    mean: Array
    of_nodes: Array  # The relative error of interpolating u from the nodes, where it is given.


class Solver(CheckedSolver):
    """A system, its error estimator, and how they did on test data."""

    def __init__(self, estimator: Estimator, validation: Validation, volume: Volume) -> None:
        self.system = system = estimator.system
        self.estimator = estimator
        self.capacitances = estimator.capacitances
        probes = user_points(system.problem.domain, estimator.probes)
        amplification = estimator.amplification
        forcing = Forcing(system.conditions, volume, probes, amplification, estimator.of_sources)
        super().__init__(forcing, validation, amplification, len(system))

    def solve_at(
        self, data: BoundaryData, particular: ParticularTraces | None, close: ClosePoints
    ) -> SolvedOnPanels:
        """The solutions, with one warning if any misses the tolerance, at these points or all."""
        solved = self._solve_all(data, particular)
        if (solved.error <= self.problem.tol).all():
            self.check_at(solved, close)
        else:
            self._report(solved, data, particular)
        return solved

    def check_at(self, solved: Solved, close: ClosePoints) -> None:
        """Warn if solutions miss the tolerance at points within the clearance, and only there."""
        assert isinstance(solved, SolvedOnPanels)
        tol = self.problem.tol
        error = solved.of_nodes * (len(close.on_data) > 0)
        cause = (
            "That is at points on the boundary, between the nodes. Use the data themselves there, "
            "or learn with clearance=0"
        )
        if close.weights is not None and len(error):
            local = solved.local * close.weights.astype(np.float32)
            nearby = local.max(axis=1) + solved.everywhere
            if nearby.max() > error.max():
                cause = self._too_close(int(local[nearby.argmax()].argmax()))
            error = np.maximum(error, nearby)
        jumps = np.abs(self.system.of_fins(solved.strengths))
        of_jumps = close.blur * jumps.max(axis=1, initial=0.0) / (4 * solved.size)
        if (of_jumps > np.maximum(error, tol)).any():
            error = np.maximum(error, of_jumps)
            cause = "That is at points so near a jump in the data that rounding decides their side"
        if (error > np.maximum(tol, solved.error)).any():
            warn_of_errors(error, len(error), tol, cause)

    def check_flux(
        self, solved: Solved, w: ParticularSolution | None, part: str, flux: Array
    ) -> None:
        assert isinstance(solved, SolvedOnPanels)
        tol = self.problem.tol
        estimator = self.estimator
        error = (solved.mean @ estimator.on_flux([part]))[:, 0]
        error = (error + estimator.floor * estimator.capacity(part)) * solved.size
        error += 0.0 if w is None else w.flux_error
        error /= self.conditions.scale_of_flux(part, flux, solved.size)
        if (worst := error[solved.error <= tol].max(initial=0.0)) > tol:
            warn_of_flux(part, worst, tol)

    def _solve_all(self, data: BoundaryData, particular: ParticularTraces | None) -> SolvedOnPanels:
        estimator = self.estimator
        count = len(data.values)
        missed = self._admitted(data, np.arange(count), particular)
        strengths = self.system.strengths(data.values)
        step = count + 1 if data.functions else rows_at_once(len(estimator.checks.x), _CHUNK)
        found = []
        for rows in (slice(lo, lo + step) for lo in range(0, max(count, 1), step)):
            some = data[rows]
            theirs = None if particular is None else particular[rows]
            misfit = estimator.misfit(some, strengths[rows], theirs, count)
            found.append(estimator.estimate(some, misfit, theirs, missed))
        size, error, everywhere, worst, local, mean = Estimate(
            *map(np.concatenate, zip(*found, strict=True))
        )
        of_nodes = np.zeros(count)
        if missed is not None:
            of_nodes = self.conditions.rows.largest_u(missed.peak) / size
        return SolvedOnPanels(
            batch=data.batch,
            given=data.values if particular is None else particular.given,
            known=data.values,
            strengths=strengths,
            error=error,
            eval_tol=self.system.layout.accuracy,
            size=size,
            worst=worst,
            subtracted=data.subtracted,
            everywhere=everywhere,
            local=local,
            mean=mean,
            of_nodes=of_nodes,
        )

    def _place(self, row: int) -> tuple[Array, int]:
        mesh = self.system.mesh
        return self.problem.domain.frame.to_world(mesh.panels.centers[row]), mesh.face[row]

    def _too_close(self, panel: int) -> str:
        where = f"That is at points near {place(self._place(panel)[0])}"
        estimator = self.estimator
        if panel >= len(self.system.layout.mesh.face):
            return (
                f"{where}, on a Neumann sheet or close to it. Keep the clearance away, "
                "or accept the estimate: an integral of u over the sheet, such as an added "
                "mass, is far more accurate than its values"
            )
        if estimator.clearance.in_zones(self.system.mesh.panels.centers[panel, None])[0]:
            return (
                f"{where}, beside a jump in the data or a singular corner. The tolerance holds "
                "from a hundredth of the body's size away, or nearer"
            )
        wall = "the boundary" + " or an interface" * self.problem.has_materials
        return (
            f"{where}, closer to {wall} than the operator's clearance of "
            f"{self.problem.clearance:.2g}. Keep that far away, or learn with a smaller clearance="
        )

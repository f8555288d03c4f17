"""Solving with boundary elements, and the checks of the solutions."""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno.engines._functional import Functional
from madbno.engines._solver import CheckedSolver, Solved
from madbno.engines.elements._close_points import ClosePoints
from madbno.engines.elements._estimate import Estimate, Estimator
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import Matrix
from madbno.potentials._volume import Volume
from madbno.problem._report import Validation
from madbno.shortfalls._shortfall import Cure, Kind, Shortfall
from madbno.sources._forcing import Forcing, ParticularTraces

# The most right-hand sides whose misfits are held at once. Functions give all theirs in one call.
_CHUNK = 192


@dataclass(frozen=True, eq=False)
class SolvedOnPanels(Solved):
    """Solutions with the rest of their `Estimate`, by which later results are checked."""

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

    def check_at(self, solved: Solved, close: ClosePoints) -> Shortfall | None:
        """A shortfall if solutions miss the tolerance at points within the clearance only."""
        assert isinstance(solved, SolvedOnPanels)
        tol = self.problem.tol
        error = solved.of_nodes * (len(close.on_data.points) > 0)
        cause = Shortfall(Kind.BETWEEN_NODES, cure=Cure(clearance=0.0))
        if close.weights is not None and len(error):
            local = solved.local * close.weights.astype(np.float32)
            nearby = local.max(axis=1) + solved.everywhere
            if nearby.max() > error.max():
                cause = self._too_close(int(local[nearby.argmax()].argmax()), close.depth)
            error = np.maximum(error, nearby)
        jumps = np.abs(self.system.of_fins(solved.strengths))
        of_jumps = close.blur * jumps.max(axis=1, initial=0.0) / (4 * solved.size)
        if (of_jumps > np.maximum(error, tol)).any():
            error = np.maximum(error, of_jumps)
            cause = Shortfall(Kind.ON_A_JUMP)
        misses = (error > np.maximum(tol, solved.error)).any()
        return cause.of_solutions(error, tol) if misses else None

    def flux(self, part: str) -> Functional:
        return self.estimator.flux(part)

    def result(self, solved: Solved, functional: Functional) -> Array:
        return self.system.read(Matrix(functional.of_strengths[:, None]), solved.strengths)[:, 0]

    def _influence(self, functional: Functional) -> Array:
        return self.estimator.influences([functional])[:, 0]

    def _weighed(self, solved: Solved, influence: Array, enough: Array) -> Array:
        assert isinstance(solved, SolvedOnPanels)
        return solved.mean @ influence * solved.size

    def _unseen(self, solved: Solved) -> float:
        return self.estimator.floor

    def solve_all(self, data: BoundaryData, particular: ParticularTraces | None) -> SolvedOnPanels:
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

    def _too_close(self, panel: int, depth: float) -> Shortfall:
        """Why a panel's error shows at points, of which the closest has this depth in the frame."""
        problem, where = self.problem, self._place(panel)[0]
        if panel >= len(self.system.layout.mesh.face):
            return Shortfall(Kind.ON_A_SCREEN, where)
        if self.estimator.clearance.zones.hold(self.system.mesh.panels.centers[panel, None])[0]:
            return Shortfall(Kind.IN_A_ZONE, where)
        cure = Cure(clearance=depth / problem.domain.frame.scale)
        facts = {"clearance": problem.clearance, "has_materials": problem.has_materials}
        return Shortfall(Kind.WITHIN_CLEARANCE, where, cure=cure, facts=facts)

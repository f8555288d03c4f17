"""The solver that the adaptive engines share: it solves, and checks every result."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._errors import place
from madbno._memory import require_memory
from madbno.engines._base import CheckedMap, Engine, PlanSpec
from madbno.engines._functional import Functional
from madbno.geometry._data import BoundaryData, Subtracted
from madbno.geometry._scan import Missed, scanned
from madbno.potentials._volume import SourceLike
from madbno.problem._diagnosis import UNSURE, why_unresolved
from madbno.problem._floating import Capacitances
from madbno.problem._report import (
    Validation,
    require_unique,
    resonance,
    shortfall_of_operator,
    weak_hold,
)
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.sources._balance import require_balance
from madbno.sources._forcing import Forcing, ParticularSolution, ParticularTraces

_log = logging.getLogger("madbno")


@dataclass(frozen=True, eq=False)
class Solved:
    """A batch of solutions h without sources, with one batch axis."""

    batch: tuple[int, ...]
    given: Array  # The engine's data.
    known: Array  # Those of h, which differ if there are sources.
    strengths: Array
    error: Array  # Of the whole solution.
    eval_tol: float  # The error, per unit norm of the strengths, that would not show beside it.
    size: Array
    worst: Array  # The row of the misfit at which each is worst.
    subtracted: Subtracted | None  # Off the data, before they were `given`.

    @property
    def users(self) -> Array:
        """The data of the total field."""
        given = self.given.astype(self.known.dtype, copy=False)
        return given if self.subtracted is None else given + self.subtracted.values

    def only(self, row: int) -> "Solved":
        """One solution of the batch."""
        rows = slice(row, row + 1)
        arrays: dict[str, Any] = {
            name: a[rows]
            for name, a in vars(self).items()
            if isinstance(a, np.ndarray | Subtracted)
        }
        return replace(self, batch=(), **arrays)


class CheckedSolver(ABC):
    """A solver for the strengths of `count` basis functions, which estimates the errors of results.

    `validation` is how it did on test data. An error in the data can be `amplification` times as
    large inside.
    """

    capacitances: Capacitances | None

    def __init__(
        self, forcing: Forcing, validation: Validation, amplification: float, count: int
    ) -> None:
        self.forcing = forcing
        self.conditions = forcing.conditions
        self.problem = forcing.conditions.problem
        self.validation = validation
        self.amplification = amplification
        self.count = count

    @abstractmethod
    def flux(self, part: str) -> Functional:
        """∫ a ∂u/∂n ds over a part."""

    def result(self, solved: Solved, functional: Functional) -> Array:
        """The value of a functional for each solution, (b,)."""
        values = solved.strengths @ functional.of_strengths
        return values if functional.of_data is None else values + solved.known @ functional.of_data

    def error_of(
        self, solved: Solved, functional: Functional, enough: Array | float = 0.0
    ) -> Array:
        """The absolute error of a functional for each solution, (b,), by the adjoint.

        It is ∮ r z, for the misfit r and the adjoint solution z, plus the functional's gain × the
        error that no misfit shows. Where a rough bound is below `enough`, that may stand for it.
        """
        if functional.influence is None:
            functional.influence = self._influence(functional)
        unseen = functional.gain * self._unseen(solved) * solved.size
        return self._weighed(solved, functional.influence, enough - unseen) + unseen

    @abstractmethod
    def _influence(self, functional: Functional) -> Array:
        """The weight of each row of the misfit in a functional's error, by an adjoint solve."""

    @abstractmethod
    def _weighed(self, solved: Solved, influence: Array, enough: Array) -> Array:
        """The sum of each solution's misfits with those weights, (b,)."""

    @abstractmethod
    def _unseen(self, solved: Solved) -> Array | float:
        """The relative error in u that the misfit does not show."""

    @abstractmethod
    def solve_all(self, data: BoundaryData, particular: ParticularTraces | None) -> Solved:
        """The solutions for the data that are left after any sources, with no warning."""

    @abstractmethod
    def _place(self, row: int) -> tuple[Array, int]:
        """The point and the piece of a row of the misfit."""

    def require_well_posed(self) -> None:
        """Log how an attempt did, and refuse a resonance."""
        amplification = self.amplification
        _log.info(
            "%d nodes, %d basis functions: error %.1e near %s, amplification %.1e",
            *(len(self.conditions.boundary), self.count, self.validation.error),
            *(place(self.validation.where), amplification),
        )
        require_unique(self.problem, amplification)

    def own_shortfall(self, limit: Shortfall | None) -> Shortfall:
        """Why the fit misses its tolerance on test data, given any limit that refinement met."""
        return shortfall_of_operator(self.problem, self.validation, self.amplification, limit)

    def solve(
        self, data: BoundaryData, f: SourceLike | None = None, quietly: bool = False
    ) -> tuple[Solved, ParticularSolution | None]:
        """Solve, with a source if there is one, and warn if any solution misses the tolerance."""
        if f is None:
            solved = self.solve_all(data, None)
            particular = None
            w = None
        else:
            solved, particular, w = self._solve_with(data, f)
        if not quietly:
            report(self.shortfall(solved, data, particular))
        return solved, w

    def _solve_with(
        self, data: BoundaryData, f: SourceLike
    ) -> tuple[Solved, ParticularTraces, ParticularSolution]:
        def attempt(
            rest: BoundaryData, particular: ParticularTraces, w: ParticularSolution
        ) -> tuple[tuple[Solved, ParticularTraces, ParticularSolution], Array]:
            solved = self.solve_all(rest, particular)
            return (solved, particular, w), solved.size

        return self.forcing.resolved(data, f, attempt)

    def _admitted(
        self, data: BoundaryData, rows: Array, particular: ParticularTraces | None
    ) -> Missed | None:
        """What the nodes miss of any functions. Refuses rows whose fluxes do not balance."""
        missed = None
        if data.functions:
            given = data.as_given(None if particular is None else particular.given)
            missed = scanned(self.conditions.boundary, given)
        if self.problem.has_null_space:
            require_balance(self.conditions, data[rows], rows, particular, missed)
        return missed

    def shortfall(
        self,
        solved: Solved,
        data: BoundaryData,
        particular: ParticularTraces | None,
        total: int | None = None,
        too_close: Callable[[int], Shortfall | None] = lambda row: None,
        unknown: int = 0,
    ) -> Shortfall | None:
        """The shortfall of solutions that miss the tolerance, which may be some of a `total`.

        So many `unknown` others may miss it too. `too_close` gives the cause if a row of the misfit
        counts only since points are near it.
        """
        error = solved.error
        tol = self.problem.tol
        if (error <= tol).all():
            return None
        i = int(error.argmax())
        cause = None if particular is None else particular.cause(i, error[i], solved.size[i], tol)
        has_source = particular is not None
        cause = cause or too_close(solved.worst[i]) or self._cause(solved, i, data, has_source)
        return cause.of_solutions(error, tol, total, unknown)

    def _cause(self, solved: Solved, row: int, data: BoundaryData, has_source: bool) -> Shortfall:
        problem = self.problem
        error, reached = solved.error[row], self.validation.error
        amplification = max(1.0, self.amplification)
        near_resonance = resonance(problem, amplification)
        if (taken := solved.subtracted) and (cause := taken.cause(taken.row[row])):
            return cause.with_also(near_resonance)
        if problem.tol < reached and error < 100 * reached:
            return near_resonance or Shortfall(Kind.COARSE_OPERATOR, facts={"reached": reached})
        if error < amplification * problem.domain.frame.rounding / problem.variation:
            return near_resonance or Shortfall(Kind.ROUNDED_COORDINATES)
        given = replace(data, batch=solved.batch, values=solved.users, subtracted=None)
        cause = self._why_unresolved(given, row, solved.worst[row], error)
        if cause.kind in UNSURE:
            if not near_resonance and (weak := weak_hold(problem, amplification, error)):
                return weak
            if problem.domain.dim == 3:
                cause = cause.with_also(Shortfall(Kind.PERHAPS_AN_EDGE))
            if has_source:
                cause = cause.with_also(Shortfall(Kind.PERHAPS_A_NARROW_SOURCE))
        return cause.with_also(near_resonance)

    def _why_unresolved(self, data: BoundaryData, row: int, worst: int, error: float) -> Shortfall:
        return why_unresolved(self.conditions, data, row, *self._place(worst), error)


class CheckedEngine(Engine):
    """An engine that is built around such a solver."""

    takes_incident_fields = True
    bytes_per_entry = 500  # Of a plan's results while the plan is built, at the least.

    def __init__(self, solver: CheckedSolver) -> None:
        self.solver = solver
        self.conditions = solver.conditions
        self.volume = solver.forcing.volume
        self.capacitances = solver.capacitances

    @property
    def summary(self) -> str:
        return f"nodes={len(self.conditions.boundary)}, samples={self.solver.count}"

    def plan(self, points: Array, spec: PlanSpec) -> CheckedMap:
        needed = self.bytes_per_entry * spec.width * spec.count
        require_memory(needed, "the plan", "Use fewer points in each plan.")
        return self._plan(points, spec, self.conditions.problem.space.contains(points))

    @abstractmethod
    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> CheckedMap:
        """The plan for points of which those marked `inside` lie in the domain."""

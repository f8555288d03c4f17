"""Right-hand sides less their loads, and their solutions by ever sharper fits on the same nodes."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from madbno._arrays import EPS, Array, largest_of_rows
from madbno.engines._solver import Solved
from madbno.engines.mfs._fitter import Fitter
from madbno.engines.mfs._trainers import LeastSquares
from madbno.engines.mfs.kelvin._solver import KelvinSolver
from madbno.engines.mfs.kelvin._system import Discretisation, KelvinSystem
from madbno.geometry._data import BoundaryData, Subtracted
from madbno.problem._problem import Problem
from madbno.shortfalls._shortfall import Shortfall
from madbno.sources._loads import Loads
from madbno.summation._jets import Sites

# By dimension: the factor in the working tolerance from each fit to the next, and the most fits.
_STEP = {2: 1e-2, 3: 0.05}
_MOST = {2: 5, 3: 4}

# From a layout and a problem to that problem's layout on the same nodes, unless it is too large.
LayOut: TypeAlias = Callable[[Discretisation, Problem], Discretisation | None]


class Rungs:
    """A solver, which is number 0, and sharper ones. `lay_out` gives those their layouts."""

    def __init__(self, solver: KelvinSolver, lay_out: LayOut) -> None:
        self._solvers: dict[int, KelvinSolver | None] = {0: solver}
        self._lay_out = lay_out
        self.first = solver

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_solvers": {0: self.first}}

    def above(self, number: int, excess: float) -> tuple[int, KelvinSolver] | None:
        """The one that should make an error of this one so many times smaller, if there is any."""
        layout, dim = self.first.system.layout, self.first.problem.domain.dim
        problems = [
            replace(layout.problem, tol_factor=layout.problem.tol_factor * _STEP[dim] ** k)
            for k in range(_MOST[dim] + 1)
        ]
        last = int(np.argmin([problem.working_tol for problem in problems]))
        steps = math.ceil(math.log(min(excess, 1e100)) / -math.log(_STEP[dim]))
        chosen = min(number + max(steps, 1), last)
        for k in range(chosen, number, -1):
            if k not in self._solvers:
                self._solvers[k] = self._solver_of(problems[k])
            if (solver := self._solvers[k]) is not None:
                return k, solver
        return None

    def _solver_of(self, problem: Problem) -> KelvinSolver | None:
        with contextlib.suppress(MemoryError):
            if (layout := self._lay_out(self.first.system.layout, problem)) is not None:
                system = KelvinSystem(layout, Fitter(LeastSquares()))
                return KelvinSolver(system, self.first.validation)
        return None


class Posed(NamedTuple):
    """The user's rows, and the same less those of w. `held` has −w on the floating parts."""

    given: BoundaryData
    loads: Loads
    rest: Array
    held: Array
    rows: slice = np.s_[:]  # Of the loads.

    @classmethod
    def of(cls, solver: KelvinSolver, data: BoundaryData, loads: Loads) -> "Posed":
        """For data with the batch axes of the loads. Refuses loads that do not balance."""
        users, rest = solver.system.users, data.values
        held = rest = rest - loads.read(users.known_sites) if loads else rest
        if (bodies := solver.bodies) is not None:
            held = rest.copy()
            held[:, bodies.is_floating] = -loads.read(
                solver.conditions.known_sites[bodies.is_floating]
            )
        found = cls(data, loads, rest, held)
        if bodies is not None and len(users.free):
            left = found._with_values(rest, solver)
            users.require_balance(left, np.arange(len(rest)), users.missed(left))
        return found

    def only(self, row: int) -> "Posed":
        """One of the batch, without its functions."""
        one = np.s_[row : row + 1]
        own = range(len(self.loads))[self.rows][row]
        given = BoundaryData(self.given.values[one], (), [])
        return Posed(given, self.loads, self.rest[one], self.held[one], np.s_[own : own + 1])

    def as_arrays(self) -> "Posed":
        """The same, with no function to call later."""
        return self._replace(given=replace(self.given, functions=[]))

    def w(self, sites: Sites) -> Array:
        """What the sites read of the loads' own field."""
        return self.loads.read(sites, self.rows)

    def for_fit(self, solver: KelvinSolver) -> tuple[BoundaryData, Array | None]:
        """The data with the floating parts held at their motions, and those motions."""
        if solver.bodies is None:
            return self._with_values(self.held, solver), None
        motions = solver.bodies.motions(self.rest, self.held)
        return self._with_values(self.held + motions @ solver.bodies.modes, solver), motions

    def solved(self, solver: KelvinSolver) -> tuple["Solutions", BoundaryData]:
        """The solutions h, with errors that are relative to w + h; and their data."""
        data, motions = self.for_fit(solver)
        solved = solver.solve_all(data, None)
        if self.loads:
            conditions, basis = solver.conditions, solver.system.basis
            nodes = Sites.of_u(conditions.boundary.points[:: 1 + conditions.width // 1000])
            size = self._least(solver)
            for sites in (nodes, Sites.of_u(solver.system.layout.probes)):
                u = basis.summer(sites, 0.0)(solved.strengths) + self.w(sites)
                size = np.maximum(size, largest_of_rows(u))
            size = np.maximum(size, largest_of_rows(self.loads.of_free_fields(nodes, self.rows)))
            solved = replace(solved, error=solved.error * solved.size / size, size=size)
        return Solutions(solver, solved, motions), data

    def _with_values(self, values: Array, solver: KelvinSolver) -> BoundaryData:
        count = len(values)
        taken = self.given.values - values if self.loads or solver.bodies else np.zeros((count, 1))
        subtracted = Subtracted(
            taken, self._least(solver), np.zeros(count), np.arange(count), _no_cause
        )
        return replace(self.given, values=values, subtracted=subtracted)

    def _least(self, solver: KelvinSolver) -> Array:
        """The size of u below which the rounding of the loads would show, as in a fluid at rest."""
        largest = np.maximum(largest_of_rows(self.given.values), largest_of_rows(self.rest))
        return min(100 * EPS / solver.problem.tol, 1e-4) * largest + 1e-300


class Solutions(NamedTuple):
    """The solutions h by one solver, and the motions of any floating parts."""

    solver: KelvinSolver
    solved: Solved
    motions: Array | None

    def read(self, sites: Sites) -> Array:
        """What the sites read of them, (b, m)."""
        tol = self.solved.eval_tol * (1e-2 if sites.has_slopes else 1)
        return self.solver.system.basis.summer(sites, tol)(self.solved.strengths)

    def only(self, row: int) -> "Solutions":
        """One of the batch."""
        motions = None if self.motions is None else self.motions[row : row + 1]
        return Solutions(self.solver, self.solved.only(row), motions)


def _no_cause(_: int) -> Shortfall | None:
    return None

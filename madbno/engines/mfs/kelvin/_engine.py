"""The engine of a vector equation. What its own fit leaves short of `tol` comes from finer ones."""

import functools
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Protocol

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno.engines._base import CheckedMap, PlanSpec
from madbno.engines._finer import INCURABLE, KEPT, MOST_STEPS, PATIENCE
from madbno.engines._solver import CheckedEngine
from madbno.engines.mfs.kelvin._field import KelvinField
from madbno.engines.mfs.kelvin._plan import KelvinPlan
from madbno.engines.mfs.kelvin._posed import LayOut, Posed, Rungs, Solutions
from madbno.engines.mfs.kelvin._solver import KelvinSolver
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import Chain, LinearMap, Matrix
from madbno.problem._vector_conditions import VectorConditions
from madbno.shortfalls._shortfall import Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.sources._loads import Loads
from madbno.summation._densities import broadcast_rows
from madbno.summation._jets import Sites


class Search(Protocol):
    """The search for an engine that resolves some right-hand sides."""

    def step(self, solutions: Solutions, shortfall: Shortfall) -> Hashable | None:
        """Choose the next problem, given how the last did: a key for it, or None to stop."""

    def learned(self) -> "KelvinEngine | None":
        """The engine of that problem, unless it is beyond the budget."""

    def data_for(self, conditions: VectorConditions) -> BoundaryData:
        """The data at that engine's nodes."""


class KelvinEngine(CheckedEngine):
    """Its `conditions` are the user's, in which floating parts take loads."""

    solver: KelvinSolver
    conditions: VectorConditions

    def __init__(self, solver: KelvinSolver, lay_out: LayOut) -> None:
        super().__init__(solver)
        self.conditions = solver.system.users
        self.rungs = Rungs(solver, lay_out)
        self._kept: dict[Hashable, KelvinEngine] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    def solve(self, data: BoundaryData, source: Any) -> KelvinField:
        loads = Loads(self.conditions, source, data.batch)
        data = replace(
            data, values=data.values[broadcast_rows(data.batch, loads.batch)], batch=loads.batch
        )
        posed, solutions, first = self.attempt(data, loads)
        best, miss, idle = (self.rungs, posed, solutions, first), first, 0
        search = None if first is None else self._search(data, loads.poles)
        for _ in range(MOST_STEPS):
            if search is None or miss is None or miss.kind in INCURABLE or idle == PATIENCE:
                break
            if (engine := self._finer(search, solutions, miss)) is None:
                break
            posed, solutions, miss = engine.attempt(search.data_for(engine.conditions), loads)
            error, least = (own.solved.error.max() for own in (solutions, best[2]))
            idle = 0 if error < least / 2 else idle + 1
            best = (engine.rungs, posed, solutions, miss) if error < least else best
        # What the finer nodes still miss is small and local, and shows its cause less clearly.
        if first is not None and (left := best[3]) is not None:
            report(replace(first, error=left.error, count=left.count))
        return KelvinField(self.conditions, data.values, *best[:3])

    def unknown(self, data: BoundaryData) -> Array:
        field, gives_u = self.solve(data, None), self.conditions.gives_u
        found = field.trace(False)
        if gives_u.any():
            found[:, gives_u] = field.trace(True)[:, gives_u]
        return found.reshape(len(found), self.conditions.width)

    def boundary_map(self) -> LinearMap:
        return self._boundary_map

    @functools.cached_property
    def _boundary_map(self) -> LinearMap:
        system, users = self.solver.system, self.conditions
        needed = 8 * users.width * (3 * users.width + len(system.basis))
        require_memory(
            needed, f"the matrix for {len(users.boundary):,} nodes", "Call the operator instead."
        )
        unknown = system.basis.matrix(Sites.at(users.boundary.points, users.unknown_weights))
        return Chain(*self.solver.from_users(), Matrix(system.regress(unknown)))

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> CheckedMap:
        return KelvinPlan(self.solver, self.solve, points, spec, inside)

    @abstractmethod
    def _search(self, data: BoundaryData, poles: Array) -> Search:
        """That for these data and point forces."""

    def attempt(
        self, data: BoundaryData, loads: Loads
    ) -> tuple[Posed, Solutions, Shortfall | None]:
        """The solutions on its own nodes, and how they miss the tolerance if they do."""
        posed = Posed.of(self.solver, data, loads)
        solutions, own = posed.solved(self.solver)
        return posed, solutions, self.solver.shortfall(solutions.solved, own, None)

    def _finer(
        self, search: Search, solutions: Solutions, miss: Shortfall
    ) -> "KelvinEngine | None":
        if (key := search.step(solutions, miss)) is None:
            return None
        if (engine := self._kept.get(key)) is None:
            try:
                with collected_shortfalls():
                    engine = search.learned()
            except MemoryError:
                return None
            if engine is not None:
                self._kept = dict([*self._kept.items(), (key, engine)][-KEPT:])
        return engine

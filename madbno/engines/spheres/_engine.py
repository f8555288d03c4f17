"""Series on spheres as an engine, with its solutions."""

import functools

from madbno._arrays import Array
from madbno.engines._base import CheckedMap, Field, PlanSpec
from madbno.engines._field import SumField
from madbno.engines._plan import TracePlan
from madbno.engines._screen import Screen
from madbno.engines._solver import CheckedEngine, Solved
from madbno.engines.spheres._screen import SeriesScreen
from madbno.engines.spheres._solver import Solver
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap
from madbno.potentials._volume import SourceLike
from madbno.problem._rows import Rows


class SphereEngine(CheckedEngine):
    """The engine for materials bounded by spheres, by series of harmonics. It takes no source f."""

    solver: Solver

    @property
    def summary(self) -> str:
        return f"nodes={len(self.conditions.boundary)}, unknowns={self.solver.count}"

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return _Field(self.solver, self.solver.solve(data, source)[0])

    def unknown(self, data: BoundaryData) -> Array:
        return self._to_unknown.apply(self.solver.solve(data)[0].strengths)

    def boundary_map(self) -> LinearMap:
        return self.solver.system.from_data(self._to_unknown)

    def screen(self, rows: int) -> Screen:
        return self._screen

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> CheckedMap:
        return _Plan(self.solver, self.solver.system, spec, points, inside)

    @functools.cached_property
    def _to_unknown(self) -> LinearMap:
        return self.solver.system.at_nodes(self.conditions.rows.complement)

    @functools.cached_property
    def _screen(self) -> Screen:
        return SeriesScreen(self.solver, [self._to_unknown])


class _Plan(TracePlan):
    _solver: Solver

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        return None if with_source else self._screen

    @functools.cached_property
    def _screen(self) -> Screen:
        return SeriesScreen(self._solver, self._placed())


class _Field(SumField):
    def __init__(self, solver: Solver, solved: Solved) -> None:
        super().__init__(solver, solved, None)
        self._solver = solver
        self._system = solver.system

    def only(self, row: int) -> "_Field":
        return _Field(self._solver, self.solved.only(row))

    def _sum(self, points: Array, gradient: bool) -> Array:
        x = self._system.problem.domain.frame.to_local(points)
        found = self._system.at_points(x, gradient, 1).apply(self.solved.strengths)
        return found.reshape(len(found), len(x), 3) if gradient else found

    def _jump_beside(self, part: str) -> None:
        return None

    def _at_nodes(self, rows: Rows) -> Array:
        return self._system.at_nodes(rows).apply(self.solved.strengths)

    def _integral(self) -> Array:
        count = len(self._conditions.boundary)
        u, flux = map(self._at_nodes, (Rows.of_u(count), Rows.of_slope(count)))
        return self._conditions.by_greens_identity(u, flux)

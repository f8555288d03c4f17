"""Series on spheres as an engine, with its solutions."""

import functools

import numpy as np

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
from madbno.summation._points import Points


class SphereEngine(CheckedEngine):
    """The engine for materials bounded by spheres, by series of harmonics. It takes no source f."""

    solver: Solver

    @property
    def summary(self) -> str:
        return f"nodes={len(self.conditions.boundary)}, unknowns={self.solver.count}"

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return _Field(self.solver, self.solver.solve(data, source)[0])

    def unknown(self, data: BoundaryData) -> Array:
        field, rows = self.solve(data, None), self.conditions.rows
        if not rows.gives_u.any():
            return field.trace(False)
        return np.where(rows.has_slope, field.trace(False), field.trace(True))

    def boundary_map(self) -> LinearMap:
        return self.solver.system.from_data(self._to_unknown)

    def screen(self, rows: int) -> Screen:
        return self._screen

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> CheckedMap:
        return _Plan(self.solver, spec, points, inside)

    @functools.cached_property
    def _to_unknown(self) -> LinearMap:
        return self.solver.system.at_nodes(self.conditions.rows.complement)

    @functools.cached_property
    def _screen(self) -> Screen:
        held = self.solver.system.boundary.local_nodes[self.conditions.rows.gives_u]
        return SeriesScreen(self.solver, [self._to_unknown], self.solver.steepness(held))


class _Plan(TracePlan):
    _solver: Solver

    def __init__(self, solver: Solver, spec: PlanSpec, points: Array, inside: Array) -> None:
        super().__init__(solver, solver.system, spec, points, inside)
        x = solver.problem.domain.frame.to_local(points[inside])
        self._steepness = solver.steepness(x) if spec.gradient else 0.0

    def _errors_of(self, solved: Solved, gradients: Array) -> tuple[Array, Array]:
        return self._solver.errors_of_slopes(solved, self._steepness, gradients)

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        return None if with_source else self._screen

    @functools.cached_property
    def _screen(self) -> Screen:
        return SeriesScreen(self._solver, self._placed(), self._steepness)


class _Field(SumField):
    def __init__(self, solver: Solver, solved: Solved) -> None:
        super().__init__(solver, solved, None)
        self._solver = solver
        self._system = solver.system

    def only(self, row: int) -> "_Field":
        return _Field(self._solver, self.solved.only(row))

    def _errors_of(
        self, sites: Points, normals: Array | None, found: Array, others: Array | None
    ) -> tuple[Array, Array]:
        x = self._system.problem.domain.frame.to_local(sites.rounded())
        return self._solver.errors_of_slopes(self.solved, self._solver.steepness(x), found)

    def _sum(self, sites: Points, gradient: bool) -> Array:
        x = self._system.problem.domain.frame.to_local(sites.rounded())
        found = self._system.at_points(x, gradient, 1).apply(self.solved.strengths)
        return found.reshape(len(found), len(x), 3) if gradient else found

    def jump_beside(self, part: str) -> None:
        return None

    def _at_nodes(self, rows: Rows) -> Array:
        return self._system.at_nodes(rows).apply(self.solved.strengths)

    def _integral(self) -> Array:
        count = len(self.conditions.boundary)
        u, flux = map(self._at_nodes, (Rows.of_u(count), Rows.of_slope(count)))
        return self.conditions.by_greens_identity(u, flux)

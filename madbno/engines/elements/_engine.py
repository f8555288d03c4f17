"""Boundary elements as an engine, and its solutions."""

import functools

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import CheckedMap, Field, OnData, PlanSpec
from madbno.engines._field import SumField
from madbno.engines._plan import TracePlan
from madbno.engines._solver import CheckedEngine, Solved
from madbno.engines.elements._close_points import ClosePoints, is_on_data
from madbno.engines.elements._estimate import Estimator
from madbno.engines.elements._solver import Solver
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap, Matrix
from madbno.potentials._3d._elements import Cells, Skin
from madbno.potentials._volume import SourceLike
from madbno.problem._jumps import jump_beside
from madbno.problem._report import Validation
from madbno.problem._rows import Rows
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularSolution


class ElementEngine(CheckedEngine):
    """Galerkin boundary elements. `saved` is the mesh for sources, if a file had one."""

    solver: Solver

    def __init__(
        self, estimator: Estimator, validation: Validation, saved: tuple[Cells, Skin] | None = None
    ) -> None:
        self.system = estimator.system
        super().__init__(Solver(estimator, validation, self.system.problem.volume(saved)))

    @property
    def summary(self) -> str:
        return f"nodes={len(self.conditions.boundary)}, unknowns={self.system.unknowns}"

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return _Field(self.solver, *self.solver.solve(data, source))

    def unknown(self, data: BoundaryData) -> Array:
        solver = self.solver
        solved = solver.solve_all(data, None)
        free = ClosePoints.of_free_nodes(solver.estimator)
        report(solver.shortfall(solved, data, None) or solver.check_at(solved, free))
        return self.system.read(self._to_unknown, solved.strengths)

    def boundary_map(self) -> LinearMap:
        return self.system.from_data(self._to_unknown)

    def on_data(self, points: Array) -> OnData:
        domain = self.system.problem.domain
        x = domain.frame.to_local(points)
        panels = self.system.mesh.panels
        reach = 1.01 * panels.radii.max() + 2 * domain.surface_tol
        near = np.flatnonzero(np.isfinite(panels.tree.query(x, distance_upper_bound=reach)[0]))
        face, _, depth = domain.nearest(x[near])
        is_given = is_on_data(self.system.problem, face, depth)
        given = near[is_given]
        return OnData(given, self.system.boundary.on_faces(x[given], face[is_given]))

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> CheckedMap:
        solver = self.solver
        x = solver.problem.domain.frame.to_local(points[inside])
        close = ClosePoints.of(solver.estimator, x, spec.gradient)
        check = functools.partial(solver.check_at, close=close)
        plan = TracePlan(solver, self.system, spec, points, inside, close.on_data, check)
        solver.estimator.prepare_for_batches()
        return plan

    @functools.cached_property
    def _to_unknown(self) -> LinearMap:
        return self.system.at_nodes(self.conditions.rows.complement, batch=np.inf)


class _Field(SumField):
    """Results within the clearance are checked when they are asked for."""

    def __init__(
        self, solver: Solver, solved: Solved, particular: ParticularSolution | None
    ) -> None:
        super().__init__(solver, solved, particular)
        self._solver = solver
        self._system = solver.system

    def trace(self, is_flux: bool) -> Array:
        if not is_flux:
            free = ClosePoints.of_free_nodes(self._solver.estimator)
            report(self._solver.check_at(self.solved, free))
        return super().trace(is_flux)

    def only(self, row: int) -> "_Field":
        return _Field(self._solver, *self._one(row))

    def _sum(self, points: Array, gradient: bool) -> Array:
        system = self._system
        x = system.problem.domain.frame.to_local(points)
        close = ClosePoints.of(self._solver.estimator, x, gradient)
        report(self._solver.check_at(self.solved, close))
        found = self._read(system.at_points(x, gradient, len(self.error)))
        if gradient:
            return found.reshape(len(found), len(x), 3)
        found[:, close.on_data.points] = close.on_data.values(self.solved.known)
        return found

    def _jump_beside(self, part: str) -> Array | None:
        return jump_beside(self._conditions, self.solved.users, part)

    def _at_nodes(self, rows: Rows) -> Array:
        return self._read(self._system.at_nodes(rows, len(self.error)))

    def _integral(self) -> Array:
        return self._read(Matrix(self._system.integrals[:, None]))[:, 0]

    def _read(self, trace: LinearMap) -> Array:
        return self._system.read(trace, self.solved.strengths)

"""Series on spheres as an engine, with its solutions and its plans."""

import functools
from typing import cast

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import Allocate, CheckedMap, Field, PlanSpec
from madbno.engines._field import SumField
from madbno.engines._solver import CheckedEngine, Solved
from madbno.engines.spheres._solver import Solver
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap
from madbno.potentials._no_volume import NoVolume
from madbno.potentials._volume import SourceLike
from madbno.problem._rows import Rows


class SphereEngine(CheckedEngine):
    """It takes no source f."""

    solver: Solver

    @property
    def summary(self) -> str:
        return f"nodes={len(self.conditions.boundary)}, unknowns={self.solver.count}"

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return _Field(self.solver, self.solver.solve(data, source)[0])

    def unknown(self, data: BoundaryData) -> Array:
        return self._to_unknown.apply(self.solver.solve(data)[0].strengths)

    def boundary_map(self) -> LinearMap:
        return Chain(self.solver.system.of_data, self._to_unknown)

    def plan(self, points: Array, spec: PlanSpec) -> CheckedMap:
        return _Plan(self.solver, spec, points)

    @functools.cached_property
    def _to_unknown(self) -> LinearMap:
        return self.solver.system.at_nodes(self.conditions.rows.complement)


class _Field(SumField):
    def __init__(self, solver: Solver, solved: Solved) -> None:
        super().__init__(solver, solved, None)
        self._solver = solver
        self._system = solver.system

    def only(self, row: int) -> "_Field":
        return _Field(self._solver, self.solved.only(row))

    def _sum(self, points: Array, gradient: bool) -> Array:
        x = self._system.problem.domain.frame.to_local(points)
        found = self._system.at_points(x, gradient).apply(self.solved.strengths)
        return found.reshape(len(found), len(x), 3) if gradient else found

    def _jump_beside(self, part: str) -> None:
        return None

    def _at_nodes(self, rows: Rows) -> Array:
        return self._system.at_nodes(rows).apply(self.solved.strengths)

    def _integral(self) -> Array:
        count = len(self._conditions.boundary)
        u, flux = map(self._at_nodes, (Rows.of_u(count), Rows.of_slope(count)))
        return self._conditions.by_greens_identity(u, flux)


class _Plan(CheckedMap):
    def __init__(self, solver: Solver, spec: PlanSpec, points: Array) -> None:
        domain = solver.problem.domain
        inside = domain.contains(points)
        super().__init__(solver.conditions, solver.forcing.volume, spec, inside)
        self._solver = solver
        x = domain.frame.to_local(points[inside])
        # The entries of u and of ∇u that belong to points inside.
        self._masks = [inside, np.repeat(inside, 3)][: 1 + spec.gradient]
        self._traces = [solver.system.at_points(x, bool(i), True) for i in range(len(self._masks))]

    @property
    def nbytes(self) -> int:
        return sum(trace.nbytes for trace in self._traces)

    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        strengths = self._solver.solve(data, source)[0].strengths
        results = allocate(data.batch, data.values.dtype)
        for trace, is_inside, result in zip(self._traces, self._masks, results, strict=True):
            result[:, ~is_inside] = np.nan
            result[:, is_inside] = trace.apply(strengths)

    def linear_map(self, with_source: bool) -> LinearMap:
        if with_source:
            cast(NoVolume, self._solver.forcing.volume).refuse()
        system, count = self._solver.system, self.spec.count
        blocks = [
            Block(ALL, i * count + np.flatnonzero(mask), trace)
            for i, (mask, trace) in enumerate(zip(self._masks, self._traces, strict=True))
        ]
        return Chain(system.of_data, BlockSum((len(system), count * self.spec.width), blocks))

"""The batch path of boundary elements: many data, evaluated at fixed points."""

import numpy as np

from madbno._arrays import Array
from madbno._memory import require_memory, rows_at_once
from madbno.engines._base import Allocate, CheckedMap, PlanSpec
from madbno.engines.elements._close_points import ClosePoints
from madbno.engines.elements._solver import Solver
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Select, SparseMatrix
from madbno.potentials._volume import SourceLike
from madbno.sources._plan_sources import PlanSources

# The bytes for each entry of the results while a plan is built, at the least.
_BYTES_PER_ENTRY = 500

# The most right-hand sides that are evaluated together.
_CHUNK = 384


class ElementPlan(CheckedMap):
    """The factors give the strengths, and compressed matrices their misfit, u and ∇u."""

    def __init__(self, solver: Solver, spec: PlanSpec, points: Array) -> None:
        needed = _BYTES_PER_ENTRY * spec.width * spec.count
        require_memory(needed, "the plan", "Use fewer points in each plan.")
        system = solver.system
        inside = system.problem.domain.contains(points)
        super().__init__(system.conditions, solver.forcing.volume, spec, inside)
        self._solver = solver
        self._sources = PlanSources(solver.forcing, points, inside)
        x = system.problem.domain.frame.to_local(points[inside])
        self._close = ClosePoints.of(solver.estimator, x, spec.gradient)
        self._on_data = np.flatnonzero(inside)[self._close.on_data]
        # The entries of u and of ∇u that belong to points inside.
        self._masks = inside, np.repeat(inside, 3 * spec.gradient)
        self._traces = [system.at_points(x, bool(i), np.inf) for i in range(1 + spec.gradient)]
        solver.estimator.prepare_for_batches()

    @property
    def nbytes(self) -> int:
        return sum(trace.nbytes for trace in self._traces) + self._sources.nbytes

    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        solver = self._solver
        particular = None
        if source is not None:
            data, particular = self._sources.subtracted(data, solver.forcing.read(source))
        results = allocate(data.batch, data.values.dtype)
        solved = solver.solve_at(data, particular, self._close)
        on_data = (self._close.interpolation @ data.values.T).T
        add = None
        if particular is not None:
            add = self._sources.adder(particular, solved.size, self.spec.gradient)
        step = rows_at_once(self.spec.count * self.spec.width, _CHUNK)
        for lo in range(0, len(on_data), step):
            rows = slice(lo, lo + step)
            for trace, is_inside, result in zip(self._traces, self._masks, results, strict=False):
                found = solver.system.read(trace, solved.strengths[rows])
                if is_inside.all():
                    result[rows] = found
                else:
                    result[rows] = np.nan
                    result[rows, is_inside] = found
            results[0][rows, self._on_data] = on_data[rows]
            if add is not None:
                add(lo, min(lo + step, len(on_data)), results)

    def linear_map(self, with_source: bool) -> LinearMap:
        system = self._solver.system
        count = self.spec.count
        summed = np.setdiff1d(np.arange(self.inside.sum()), self._close.on_data)
        of_u = Chain(self._traces[0], Select(self._traces[0].shape[1], summed))
        blocks = [Block(ALL, np.flatnonzero(self.inside)[summed], of_u)]
        if self.spec.gradient:
            blocks.append(Block(ALL, count + np.flatnonzero(self._masks[1]), self._traces[1]))
        shape = system.conditions.width, count * self.spec.width
        of_layers = system.from_data(BlockSum((len(system), shape[1]), blocks))
        given = Block(ALL, self._on_data, SparseMatrix(self._close.interpolation.T))
        of_data = BlockSum(shape, [Block(ALL, ALL, of_layers), given])
        return self._sources.linear_map(of_data) if with_source else of_data

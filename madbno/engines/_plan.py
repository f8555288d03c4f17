"""The plan of an engine that solves for strengths and reads them through maps of its own."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno.engines._base import Allocate, CheckedMap, OnData, PlanSpec
from madbno.engines._derivatives import shortfall_of_derivatives
from madbno.engines._solver import CheckedSolver, Solved
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, LinearMap, Stack
from madbno.potentials._volume import SourceLike
from madbno.shortfalls._warning import report
from madbno.sources._plan_sources import PlanSources

# The most right-hand sides that are evaluated together.
_CHUNK = 384


class Traces(Protocol):
    """The maps that an engine supplies. A trace takes the strengths to some results."""

    def __len__(self) -> int:
        """The number of strengths."""

    def at_points(self, x: Array, gradient: bool, batch: float) -> LinearMap:
        """The trace of u or of ∇u at points of the frame, for so many solutions."""

    def read(self, trace: LinearMap, strengths: Array) -> Array:
        """A trace of the solutions with these strengths."""

    def from_data(self, trace: LinearMap) -> LinearMap:
        """The map from the data to a trace."""


class TracePlan(CheckedMap):
    """A plan that solves and checks every right-hand side, and applies kept traces of u and ∇u.

    `on_data` numbers the points that are `inside`.
    """

    def __init__(
        self,
        solver: CheckedSolver,
        system: Traces,
        spec: PlanSpec,
        points: Array,
        inside: Array,
        on_data: OnData | None = None,
    ) -> None:
        super().__init__(solver.conditions, solver.forcing.volume, spec, inside)
        self._solver = solver
        self._system = system
        self._sources = PlanSources(solver.forcing, points, inside)
        given, interpolation = on_data or OnData.none(solver.conditions)
        self._on_data = OnData(np.flatnonzero(inside)[given], interpolation)
        # The entries of u and of ∇u that belong to points inside.
        self._masks = [inside, np.repeat(inside, spec.dim)][: 1 + spec.gradient]
        x = solver.problem.domain.frame.to_local(points[inside])
        self._traces = [system.at_points(x, bool(i), np.inf) for i in range(len(self._masks))]

    @property
    def nbytes(self) -> int:
        return sum(trace.nbytes for trace in self._traces) + self._sources.nbytes

    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        solver = self._solver
        particular = add = None
        if source is not None:
            data, particular = self._sources.subtracted(data, solver.forcing.read(source))
        results = allocate(data.batch, data.values.dtype)
        solved = solver.solve_all(data, particular)
        shortfall = solver.shortfall(solved, data, particular)
        report(shortfall)
        given = self._on_data.values(data.values)  # The results may share the data's memory.
        if particular is not None:
            add = self._sources.adder(particular, solved.size, self.spec.gradient)
        step = rows_at_once(self.spec.count * self.spec.width, _CHUNK)
        for lo in range(0, len(given), step):
            rows = slice(lo, lo + step)
            for trace, is_inside, result in zip(self._traces, self._masks, results, strict=True):
                values = self._system.read(trace, solved.strengths[rows])
                if is_inside.all():
                    result[rows] = values
                else:
                    result[rows] = np.nan
                    result[rows, is_inside] = values
            results[0][rows, self._on_data.points] = given[rows]
            if add is not None:
                add(lo, min(lo + step, len(given)), results)
        if self.spec.gradient and not shortfall:
            gradients = results[1].reshape(len(given), self.spec.count, self.spec.dim)
            report(shortfall_of_derivatives(solver.problem, *self._errors_of(solved, gradients)))

    @abstractmethod
    def _errors_of(self, solved: Solved, gradients: Array) -> tuple[Array, Array]:
        """The relative error of each solution's gradients (b, m, d), and its place."""

    def linear_map(self, with_source: bool) -> LinearMap:
        of_data = self._on_data.within(self._system.from_data(Stack(*self._placed())))
        return self._sources.linear_map(of_data) if with_source else of_data

    def _placed(self) -> list[LinearMap]:
        """From the strengths to u at all the points, and to any gradient."""
        return [
            BlockSum((len(self._system), len(mask)), [Block(ALL, np.flatnonzero(mask), trace)])
            for mask, trace in zip(self._masks, self._traces, strict=True)
        ]

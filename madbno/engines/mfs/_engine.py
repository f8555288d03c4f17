"""The method of fundamental solutions as an engine: what both dimensions share."""

import functools
from abc import abstractmethod

import numpy as np

from madbno._arrays import Array, times_real
from madbno.engines._base import Field
from madbno.engines._boundary_map import MATRIX_NODES
from madbno.engines._screen import Screen
from madbno.engines._solver import CheckedEngine, Solved
from madbno.engines.mfs._boundary_map import FittedMap
from madbno.engines.mfs._estimate import ResidualSketch
from madbno.engines.mfs._field import MfsField
from madbno.engines.mfs._screen import SketchScreen
from madbno.engines.mfs._slopes import SlopeCheck, Slopes
from madbno.engines.mfs._solver import Solver
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap
from madbno.potentials._volume import SourceLike
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularSolution


class MfsEngine(CheckedEngine):
    """An engine whose solutions are sums of fundamental solutions, fitted to the data."""

    solver: Solver

    def __init__(self, solver: Solver) -> None:
        super().__init__(solver)
        self.is_mapped = solver.system.is_mapped
        self._boundary_map = FittedMap(solver.system)

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return self.field(*self.solver.solve(data, source))

    def unknown(self, data: BoundaryData) -> Array:
        if data.functions or len(self.conditions.boundary) > MATRIX_NODES:
            return self._unknown_of(self.solver.solve(data)[0])
        shortfall = self.solver.check(data, self._sketch.suspects(self._sketch.screen(data)))
        report(shortfall)
        found = times_real(data.values, self._boundary_map.matrix())
        if self._of_fluxes and not shortfall and len(rows := self._of_fluxes.suspects(data.values)):
            some = BoundaryData.plain(data.values[rows])
            found[rows] = self._unknown_of(self.solver.solve_all(some, None))
        return found

    def boundary_map(self) -> LinearMap:
        return self._boundary_map

    def screen(self, rows: int) -> Screen:
        return self._screen

    @abstractmethod
    def field(self, solved: Solved, particular: ParticularSolution | None) -> MfsField:
        """The solutions whose strengths the solver has found."""

    @property
    @abstractmethod
    def slopes(self) -> Slopes:
        """What the errors of its derivatives are read from."""

    def _unknown_of(self, solved: Solved) -> Array:
        field, has_slope = self.field(solved, None), self.conditions.rows.has_slope
        if has_slope.all():
            return field.trace(False)
        return np.where(has_slope, field.trace(False), field.trace(True))

    @functools.cached_property
    def _of_fluxes(self) -> SlopeCheck | None:
        conditions = self.conditions
        nodes = np.flatnonzero(conditions.is_held)
        if self.is_mapped or not len(nodes):
            return None
        return SlopeCheck(self.slopes, conditions.boundary.points[nodes])

    @functools.cached_property
    def _sketch(self) -> ResidualSketch:
        return self.solver.estimator.sketch()

    @functools.cached_property
    def _screen(self) -> Screen:
        return SketchScreen(
            [self._sketch, *([self._of_fluxes.sketch] if self._of_fluxes else [])],
            [self._boundary_map],
        )

"""The method of fundamental solutions as an engine: what both dimensions share."""

import functools
from abc import abstractmethod

from madbno._arrays import Array, times_real
from madbno.engines._base import Field
from madbno.engines._screen import Screen
from madbno.engines._solver import CheckedEngine, Solved
from madbno.engines.mfs._estimate import ResidualSketch
from madbno.engines.mfs._field import MfsField
from madbno.engines.mfs._screen import SketchScreen
from madbno.engines.mfs._solver import Solver
from madbno.engines.mfs._system import System
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap
from madbno.potentials._volume import SourceLike
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularSolution

# Up to this many nodes the boundary map is applied as a matrix, which takes a second to form.
_MATRIX_NODES = 3000


class MfsEngine(CheckedEngine):
    """An engine whose solutions are sums of fundamental solutions, fitted to the data."""

    solver: Solver

    def __init__(self, solver: Solver) -> None:
        super().__init__(solver)
        self._boundary_map = _BoundaryMap(solver.system)

    def solve(self, data: BoundaryData, source: SourceLike | None) -> Field:
        return self.field(*self.solver.solve(data, source))

    def unknown(self, data: BoundaryData) -> Array:
        if data.functions or len(self.conditions.boundary) > _MATRIX_NODES:
            solved, _ = self.solver.solve(data)
            return self.solver.system.unknown(solved.known, solved.strengths)
        report(self.solver.check(data, self._sketch.suspects(self._sketch.screen(data))))
        return times_real(data.values, self._boundary_map.matrix())

    def boundary_map(self) -> LinearMap:
        return self._boundary_map

    def screen(self, rows: int) -> Screen:
        return self._screen

    @abstractmethod
    def field(self, solved: Solved, particular: ParticularSolution | None) -> MfsField:
        """The solutions whose strengths the solver has found."""

    @functools.cached_property
    def _sketch(self) -> ResidualSketch:
        return self.solver.estimator.sketch()

    @functools.cached_property
    def _screen(self) -> Screen:
        return SketchScreen(self._sketch, [self._boundary_map])


class _BoundaryMap(LinearMap):
    """Data → strengths → the unknown trace at the nodes. Its matrix is kept once it is formed."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._matrix: Array | None = None
        self.shape = (system.conditions.width, system.conditions.width)
        self.dtype = system.problem.dtype

    @property
    def nbytes(self) -> int:
        return 0 if self._matrix is None else self._matrix.nbytes

    def apply(self, rows: Array) -> Array:
        return self._system.unknown(rows, self._system.strengths(rows))

    def adjoint(self, rows: Array) -> Array:
        return self._system.unknown_adjoint(rows)

    def matrix(self) -> Array:
        if self._matrix is None:
            self._matrix = self._system.unknown_matrix()
        return self._matrix

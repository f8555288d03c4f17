"""Solutions of the method of fundamental solutions."""

from madbno._arrays import Array
from madbno.engines._field import SumField
from madbno.engines._solver import Solved
from madbno.engines.mfs._solver import Solver
from madbno.problem._rows import Rows
from madbno.sources._forcing import ParticularSolution
from madbno.summation._points import Points


class MfsField(SumField):
    """A sum of fundamental solutions. Each dimension adds its care near singular points."""

    def __init__(
        self, solver: Solver, solved: Solved, particular: ParticularSolution | None
    ) -> None:
        super().__init__(solver, solved, particular)
        self._solver = solver
        self._system = solver.system
        self.is_checked = not solver.system.is_mapped

    def _plain_sum(self, strengths: Array, points: Points, gradient: bool) -> Array:
        """`_sum` for any strengths, with no care for singular points."""
        rows = self._system.field(strengths, points, gradient, self.solved.eval_tol)
        return rows[:, 1:].transpose(0, 2, 1) if gradient else rows[:, 0]

    def _find_unknown(self) -> Array:
        return self._system.unknown(self.solved.known, self.solved.strengths)

    def _at_nodes(self, rows: Rows) -> Array:
        return self._system.at_nodes(rows).of(self.solved.strengths)

    def _integral(self) -> Array:
        return self.solved.strengths @ self._system.integrals

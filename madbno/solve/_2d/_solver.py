"""A solver in 2D."""

from madbno._arrays import Array
from madbno.learning._2d._system import System2D
from madbno.potentials._2d._source import Volume2D
from madbno.solve._2d._misfit import Misfit2D
from madbno.solve._2d._plan_sources import CompressedSources
from madbno.solve._2d._singular import CornerWatch
from madbno.solve._estimate import Estimator
from madbno.solve._plan_sources import PlanSources
from madbno.solve._report import Validation
from madbno.solve._solver import Solver


class Solver2D(Solver):
    """It watches corners, and its plans compress sources."""

    system: System2D

    def __init__(
        self, system: System2D, misfit: Misfit2D, estimator: Estimator, validation: Validation
    ) -> None:
        problem, self.misfit = system.problem, misfit
        self.volume = Volume2D(
            problem.kernel,
            problem.domain,
            problem.working_tol,
            problem.resolution,
            particular=True,
            gain=estimator.of_sources,
        )
        super().__init__(system, estimator, validation, CornerWatch(system), self.volume)

    def plan_sources(self, points: Array, inside: Array) -> PlanSources:
        """As `Solver.plan_sources`."""
        return CompressedSources(self.forcing, self.volume, points, inside)

"""A solver in 2D."""

from madbno._arrays import Array
from madbno.learning._2d._model import Model2D
from madbno.potentials._2d._source import Volume2D
from madbno.solve._2d._misfit import Misfit2D
from madbno.solve._2d._plan_sources import CompressedSources
from madbno.solve._2d._singular import CornerWatch
from madbno.solve._estimate import Estimator
from madbno.solve._plan_sources import PlanSources
from madbno.solve._report import Verdict
from madbno.solve._solver import Solver


class Solver2D(Solver):
    """It watches corners, and its plans compress sources."""

    model: Model2D

    def __init__(
        self, model: Model2D, misfit: Misfit2D, estimator: Estimator, verdict: Verdict
    ) -> None:
        problem, self.misfit = model.problem, misfit
        self.volume = Volume2D(
            problem.kernel,
            problem.domain,
            problem.goal,
            problem.resolution,
            particular=True,
            gain=estimator.of_sources,
        )
        super().__init__(model, estimator, verdict, CornerWatch(model), self.volume)

    def plan_sources(self, points: Array, inside: Array) -> PlanSources:
        """As `Solver.plan_sources`."""
        return CompressedSources(self.forcing, self.volume, points, inside)

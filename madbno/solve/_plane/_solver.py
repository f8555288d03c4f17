"""A solver in the plane."""

from madbno._arrays import Array
from madbno.learning._plane._model import PlaneModel
from madbno.quadrature._plane._source import PlaneVolume
from madbno.solve._estimate import Estimator
from madbno.solve._plan_sources import PlanSources
from madbno.solve._plane._misfit import PlaneMisfit
from madbno.solve._plane._plan_sources import CompressedSources
from madbno.solve._plane._singular import CornerWatch
from madbno.solve._report import Verdict
from madbno.solve._solver import Solver


class PlaneSolver(Solver):
    """It watches corners, and its plans compress sources."""

    model: PlaneModel

    def __init__(
        self, model: PlaneModel, misfit: PlaneMisfit, estimator: Estimator, verdict: Verdict
    ) -> None:
        problem, self.misfit = model.problem, misfit
        self.volume = PlaneVolume(
            problem.equation,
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

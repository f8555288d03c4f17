"""A solver in space."""

from madbno.learning._space._model import SpaceModel
from madbno.learning._space._zones import Zones
from madbno.quadrature._space._source import SpaceVolume
from madbno.solve._estimate import Estimator
from madbno.solve._report import Verdict
from madbno.solve._solver import Solver
from madbno.solve._space._misfit import SpaceMisfit
from madbno.solve._space._singular import EdgeWatch


class SpaceSolver(Solver):
    """It watches the zones at edges and corners."""

    model: SpaceModel

    def __init__(
        self, model: SpaceModel, zones: Zones, estimator: Estimator, verdict: Verdict
    ) -> None:
        problem, self.zones = model.problem, zones
        self.volume = SpaceVolume(
            problem.equation, problem.domain, problem.goal, problem.resolution, particular=True
        )
        assert isinstance(estimator.misfit, SpaceMisfit)
        watch = EdgeWatch(model, zones, estimator.misfit.stations.x)
        super().__init__(model, estimator, verdict, watch, self.volume)

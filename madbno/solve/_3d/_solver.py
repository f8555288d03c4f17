"""A solver in 3D."""

from madbno.learning._3d._model import Model3D
from madbno.learning._3d._zones import Zones
from madbno.potentials._3d._source import Volume3D
from madbno.solve._3d._misfit import Misfit3D
from madbno.solve._3d._singular import EdgeWatch
from madbno.solve._estimate import Estimator
from madbno.solve._report import Verdict
from madbno.solve._solver import Solver


class Solver3D(Solver):
    """It watches the zones at edges and corners."""

    model: Model3D

    def __init__(
        self, model: Model3D, zones: Zones, estimator: Estimator, verdict: Verdict
    ) -> None:
        problem, self.zones = model.problem, zones
        self.volume = Volume3D(
            problem.kernel, problem.domain, problem.goal, problem.resolution, particular=True
        )
        assert isinstance(estimator.misfit, Misfit3D)
        watch = EdgeWatch(model, zones, estimator.misfit.stations.x)
        super().__init__(model, estimator, verdict, watch, self.volume)

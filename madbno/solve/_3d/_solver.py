"""A solver in 3D."""

from madbno.learning._3d._system import System3D
from madbno.learning._3d._zones import Zones
from madbno.potentials._3d._source import Volume3D
from madbno.solve._3d._misfit import Misfit3D
from madbno.solve._3d._singular import EdgeWatch
from madbno.solve._estimate import Estimator
from madbno.solve._report import Validation
from madbno.solve._solver import Solver


class Solver3D(Solver):
    """It watches the zones at edges and corners."""

    system: System3D

    def __init__(
        self, system: System3D, zones: Zones, estimator: Estimator, validation: Validation
    ) -> None:
        problem, self.zones = system.problem, zones
        self.volume = Volume3D(
            problem.kernel, problem.domain, problem.working_tol, problem.resolution, particular=True
        )
        assert isinstance(estimator.misfit, Misfit3D)
        watch = EdgeWatch(system, zones, estimator.misfit.collocation.x)
        super().__init__(system, estimator, validation, watch, self.volume)

"""The misfit of a solution at the stations of its fit, which are several for each sample."""

import numpy as np

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData
from madbno.kernels._points import Points
from madbno.learning._samples import times_real
from madbno.learning._space._model import SpaceModel
from madbno.solve._estimate import Estimator, Misfit, at_stations


class SpaceMisfit(Misfit):
    """`unseen` is measured between the stations, when the model is checked."""

    def __init__(self, model: SpaceModel, unseen: float = 1.0) -> None:
        self.model, self.unseen, domain = model, unseen, model.problem.domain
        self.points, self.piece = domain._out_of_frame(model.stations.x), model.piece
        # A function of points cannot tell the two sides of an edge apart within its rounding.
        clear = model.stations.length > 1e-7 + 10 * domain._skin
        self._sampled = np.where(clear, self.piece, -1)

    def of(self, data: BoundaryData, strengths: Array, given: Array | None = None) -> Array:
        """As `Misfit.of`."""
        model = self.model
        wanted = at_stations(data, given, model.interpolation, self.points, self._sampled)
        return times_real(strengths, model.inputs) - wanted * model.weights

    def mixed(self, mix: Array) -> tuple[Array, Array]:
        """As `Misfit.mixed`."""
        model = self.model
        return model.inputs @ mix, -model.interpolation.T @ (mix * model.weights[:, None])


def estimator_of(misfit: SpaceMisfit, probes: Points) -> Estimator:
    """One that counts how far the facets are from flat."""
    problem = misfit.model.problem
    rough = problem.domain._faces.deviation * problem.typical
    return Estimator(misfit.model, misfit, probes, rough)

"""What a cure needs of each dimension: problems with other nodes, and the data there."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import Engine, Field
from madbno.geometry._data import BoundaryData
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Kind, Shortfall

OF_THE_SOURCE = Kind.ROUGH_SOURCE, Kind.UNRESOLVED_SOURCE
INCURABLE = {
    Kind.NOISE,
    Kind.SINGLE_PRECISION_DATA,
    Kind.UNEQUAL_FACES,
    Kind.ROUNDED_COORDINATES,
    Kind.ROUGH_SURFACE,
    Kind.COARSE_OPERATOR,
    *OF_THE_SOURCE,
    Kind.IN_A_ZONE,
}

# The most engines of one search, and the steps in a row that may fail to halve the error.
MOST_STEPS = 6
PATIENCE = 2

# The engines that are kept for later calls.
KEPT = 4


class Finer(ABC):
    """The search for an engine that resolves some right-hand sides, which another does not."""

    @abstractmethod
    def step(self, field: Field, shortfall: Shortfall) -> Hashable | None:
        """Choose the next problem, given how the last did: a key for it, or None to stop."""

    @abstractmethod
    def learned(self) -> Engine | None:
        """The engine of that problem, unless it is beyond the budget."""

    @abstractmethod
    def transfer(self, values: Array, conditions: Conditions) -> tuple[Array, Array]:
        """Values interpolated to its nodes, and the first engine's piece for each of its own."""

    def data_for(self, data: BoundaryData, conditions: Conditions) -> BoundaryData:
        """The data at that engine's nodes: from their functions, or else interpolated."""
        values, piece = self.transfer(data.values, conditions)
        functions = [(name, pieces[piece], function) for name, pieces, function in data.functions]
        values = np.ascontiguousarray(values)
        found = replace(data, values=values, functions=functions)
        found.overwrite(values, conditions.boundary.nodes, conditions.boundary.piece)
        return found


def on_functions(data: BoundaryData, pieces: int) -> Array:
    """Marks for the pieces whose data are functions."""
    return np.any([np.zeros(pieces, bool), *(own for _, own, _ in data.functions)], axis=0)

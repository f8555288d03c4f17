"""The screen of series on spheres."""

from collections.abc import Sequence

import numpy as np

from madbno.engines._derivatives import OF_A_DERIVATIVE
from madbno.engines._screen import Screen, Screening
from madbno.engines.spheres._solver import Solver
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import LinearMap


class SeriesScreen(Screen):
    """For the results that some `traces` read of the strengths. `steepness` is for derivatives."""

    def __init__(self, solver: Solver, traces: Sequence[LinearMap], steepness: float) -> None:
        self._factor = max(steepness * solver.problem.domain.frame.size / OF_A_DERIVATIVE, 1.0)
        self._solver = solver
        self._traces = traces
        self.width = 8 * solver.conditions.width

    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        solver = self._solver
        strengths, errors, u = solver.estimated(data, on)
        largest = on.largest(errors)
        given = on.largest(data[:, np.flatnonzero(~solver.conditions.rows.has_slope)])
        error = largest / (on.maximum(given, on.largest(u) - largest).clip(min=0.0) + 1e-300)
        excess = self._factor * (error + solver.amplified(error)) - solver.problem.tol
        return Screening([on.apply(trace, strengths) for trace in self._traces], excess)

"""The screen of boundary elements: one level's solves and estimates, in stored form."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from madbno import _safety
from madbno._arrays import Array
from madbno.engines._screen import Screen, Screening
from madbno.engines.elements._batch import sizes_of
from madbno.engines.elements._data_errors import DataErrors, room_beside
from madbno.engines.elements._estimate import read
from madbno.engines.elements._goals import Goal
from madbno.engines.elements._level import Level
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import LinearMap, SparseMatrix


class LevelScreen(Screen):
    """Each of the `outputs` makes a result from those of all the goals, followed by the data.

    `seen` is the share of what the nodes miss on each triangle that the results see from close by.
    """

    refines = True

    def __init__(
        self,
        level: Level,
        goals: Sequence[Goal],
        outputs: Sequence[LinearMap],
        data_errors: DataErrors,
        seen: Array | float,
    ) -> None:
        self.level = level
        self._readings = [(goal, goal.on(level)) for goal in goals]
        self._outputs = outputs
        self._data_errors = data_errors
        self._seen = np.maximum(seen * data_errors.close_by, _safety.OF_THE_DATA_AFAR)
        self._conditions = level.system.surface.conditions
        floating = self._conditions.floating
        means = sparse.csr_array(floating.T / floating.sum(axis=1))
        self._of_totals = SparseMatrix(means @ sparse.csr_array(level.data.totals))
        self.width = 8 * max(level.mesh.modes.count, outputs[0].shape[0])

    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        level, conditions = self.level, self._conditions
        problem, values, further = conditions.problem, data, None
        if problem.floating:
            values = data * on.array(conditions.floating.sum(axis=0) == 0)
            further = on.apply(self._of_totals, data)
        solved = level.solve(level.loads(values, further, on), on)
        known = on.largest(values[:, np.flatnonzero(~conditions.rows.has_slope)])
        sizes = sizes_of(level, solved.x, known, on)
        doubts = on.largest(self._data_errors.of(values, None, on) * on.array(self._seen))
        worst, found = doubts / (sizes.whole + 1e-300), []
        room = room_beside(worst / problem.tol)
        for goal, reading in self._readings:
            results, _, relative = read(goal, reading, solved, sizes, on)
            is_real = problem.dtype.kind != "c" and not data.dtype.is_complex
            found.append((results.real if is_real else results)[:, : goal.shown])
            worst = on.maximum(worst, on.largest(relative) / (room if goal.is_of_values else 1.0))
        every = on.joined([*found, values])
        return Screening([on.apply(linear, every) for linear in self._outputs], worst - problem.tol)


def placed(count: int, first: int, places: Array, width: int) -> sparse.coo_array:
    """The matrix (count, width) that copies the entries from `first` on to some places."""
    entries = np.ones(len(places)), (first + np.arange(len(places)), places)
    return sparse.coo_array(entries, (count, width))

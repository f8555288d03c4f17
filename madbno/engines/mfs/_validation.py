"""How a system checks itself, on data that it was not fitted to."""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs._basis import Basis
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.mfs._system import System
from madbno.geometry._data import BoundaryData
from madbno.problem._report import Validation

# The number of generic right-hand sides.
GENERIC = 6
# The problem is taken to amplify a misfit if the error is this many times as large. A misfit is
# taken to be spread over the boundary if its median is this share of its peak. Both only choose the
# kind of the next refinement.
_AMPLIFIED = 20
_SPREAD = 0.1
# Errors above this count alike, since such a fit tells nothing.
_HOPELESS = 1e3


class Trial:
    """The solutions for `GENERIC` rows of random data, and for fundamental solutions `held_out`.

    The held-out ones have a known answer, which tests the map itself. But they are smooth across
    corners, so generic data, whose solutions are singular there, are tried too.
    """

    def __init__(
        self, system: System, estimator: Estimator, generic: Array, held_out: Basis
    ) -> None:
        conditions = system.conditions
        known = system.known_at_nodes()
        self.given = np.vstack([generic, replace(known, basis=held_out).matrix()])
        self.data = BoundaryData.plain(conditions.balanced(self.given))
        self.strengths = system.strengths(self.data.values)
        self.estimate = estimator.estimate(self.data, self.strengths)

        probes = estimator.probes
        wrong = probes.of(self.strengths[GENERIC:]) - replace(probes, basis=held_out).matrix()
        # A constant of the null space is no error.
        constants = system.problem.null_vectors(probes.points.rounded())
        wrong -= (wrong @ constants.T / np.maximum(constants.sum(axis=1), 1)) @ constants
        self._true_errors = np.abs(wrong).max(axis=1) / self.estimate.size[GENERIC:]

    def conclude(
        self, estimates: Array, misfit: Array, points: Array, group: Array
    ) -> tuple[Validation, Array]:
        """The result, and for each row of the misfit the relative error that it is blamed for.

        `estimates` are of the relative errors, (b,). `misfit`, (b, rows), is in absolute value, at
        `points`. Rows of one `group` count once in judging whether the misfit is spread out.
        """
        size = self.estimate.size
        errors = estimates.copy()
        errors[GENERIC:] = np.maximum(errors[GENERIC:], self._true_errors)
        errors[np.isnan(errors)] = np.inf
        worst = errors.argmax()
        peaks = np.maximum(misfit.max(axis=1), 1e-300)

        by_group = np.zeros(group.max() + 1)
        np.maximum.at(by_group, group, misfit[worst])
        is_amplified = errors[worst] * size[worst] > _AMPLIFIED * peaks[worst]
        is_spread = np.median(by_group) > _SPREAD * peaks[worst]
        validation = Validation(
            error=float(errors[worst]),
            where=points[misfit[worst].argmax()],
            is_global=bool(is_amplified or is_spread),
            strength=float((np.linalg.norm(self.strengths, axis=1) / size).max()),
        )
        return validation, (misfit * (np.minimum(errors, _HOPELESS) / peaks)[:, None]).max(axis=0)

"""The boundary map of a fit."""

import numpy as np

from madbno._arrays import Array
from madbno.engines._boundary_map import BoundaryMap
from madbno.engines.mfs._system import System
from madbno.linalg._maps import LinearMap


class FittedMap(BoundaryMap):
    """The misfit is the fit's own. A map that was fitted to pairs gets no energy for it."""

    def __init__(self, system: System) -> None:
        super().__init__(system.conditions, _Unknown(system), not system.is_mapped)
        self._system = system

    def _add_energy(self, matrix: Array) -> None:
        system = self._system
        misfits = system.regress(system.known_at_nodes().matrix())
        misfits -= system.conditions.balanced(np.eye(len(misfits)))
        matrix += self._energy_of(misfits, system.boundary.spacing)


class _Unknown(LinearMap):
    """Data → strengths → the unknown trace at the nodes."""

    nbytes = 0

    def __init__(self, system: System) -> None:
        self._system = system
        self.shape = (system.conditions.width, system.conditions.width)
        self.dtype = system.problem.dtype

    def apply(self, rows: Array) -> Array:
        return self._system.unknown(rows, self._system.strengths(rows))

    def adjoint(self, rows: Array) -> Array:
        return self._system.unknown_adjoint(rows)

    def matrix(self) -> Array:
        return self._system.unknown_matrix()

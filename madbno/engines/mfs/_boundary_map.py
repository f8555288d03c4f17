"""The boundary map of a fit, as a linear map that is safe for rough data.

The nodes hold more numbers than there are basis functions, and the fit alone maps the rest to zero.
So the misfit R g at the nodes is given the energy that a wave of their spacing h would have:

    M g + W⁻¹ Rᵀ W (U² / h) R g,

where W has the nodes' weights, and U turns a datum into u. The term is symmetric and positive, and
for resolved data it is as small as the error of M g.
"""

import functools

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._system import System
from madbno.linalg._maps import LinearMap


class BoundaryMap(LinearMap):
    """Data → strengths → the unknown trace at the nodes. Its matrix is kept once it is formed.

    Waves have no positive energy, and get no further term; nor does a map that was fitted to pairs.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._matrix: Array | None = None
        conditions, problem = system.conditions, system.problem
        self.shape = (conditions.width, conditions.width)
        self.dtype = problem.dtype
        self._is_plain = system.is_mapped or problem.reals == 2 or self.dtype.kind == "c"
        spacing, piece = system.boundary.spacing, system.boundary.piece
        weights = spacing ** (problem.domain.dim - 1) * np.abs(problem.piece_contrasts[piece])
        self._energies = ~conditions.is_seam * weights / spacing / problem.unit(spacing, piece) ** 2
        self._over_weights = ~conditions.is_seam / weights

    @property
    def nbytes(self) -> int:
        return 0 if self._matrix is None else self._matrix.nbytes

    def apply(self, rows: Array) -> Array:
        strengths = self._system.strengths(rows)
        found = self._system.unknown(rows, strengths)
        if self._is_plain:
            return found
        return found + self._of_the_misfit(rows, strengths) * self._over_weights

    def adjoint(self, rows: Array) -> Array:
        found = self._system.unknown_adjoint(rows)
        if self._is_plain:
            return found
        rows = rows * self._over_weights
        return found + self._of_the_misfit(rows, self._system.strengths(rows))

    def matrix(self) -> Array:
        if self._matrix is None:
            system = self._system
            matrix = system.unknown_matrix()
            if not self._is_plain:
                misfits = system.regress(self._known.matrix())
                misfits -= system.conditions.balanced(np.eye(len(matrix)))
                misfits *= np.sqrt(self._energies)
                matrix += misfits @ misfits.T * self._over_weights
            self._matrix = matrix
        return self._matrix

    @functools.cached_property
    def _known(self) -> Trace:
        return self._system.known_at_nodes()

    def _of_the_misfit(self, rows: Array, strengths: Array) -> Array:
        """Rᵀ W (U² / h) R g."""
        system, conditions = self._system, self._system.conditions
        weighted = (self._known.of(strengths) - conditions.balanced(rows)) * self._energies
        found = system.regress(self._known.mixed(weighted.T)).T - weighted
        return found + weighted @ conditions.null_vectors.T @ conditions.imbalances

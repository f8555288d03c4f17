"""The boundary map of a fit, as a linear map that is safe for rough data.

The nodes hold more numbers than there are basis functions, and the fit alone maps the rest to zero.
So the misfit R g at the nodes is given the energy that a wave of their spacing h would have:

    M g + W⁻¹ Rᵀ W (U² / h) R g,

where W has the nodes' weights, and U turns a datum into u. The term is symmetric and positive, and
for resolved data it is as small as the error of M g.
"""

import numpy as np

from madbno._arrays import Array, times_real
from madbno.engines.mfs._system import System
from madbno.linalg._maps import LinearMap

# Up to this many nodes the boundary map is applied as a matrix, which takes seconds to form.
MATRIX_NODES = 3000


class BoundaryMap(LinearMap):
    """Data → strengths → the unknown trace at the nodes. Its matrix is kept once it is formed.

    Only the matrix has the term for the misfit. Waves have no positive energy, and get none; nor
    does a map that was fitted to pairs.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._matrix: Array | None = None
        self.shape = (system.conditions.width, system.conditions.width)
        self.dtype = system.problem.dtype
        self._is_plain = system.is_mapped or system.problem.reals == 2 or self.dtype.kind == "c"
        self._is_small = not self._is_plain and system.conditions.width <= MATRIX_NODES

    @property
    def nbytes(self) -> int:
        return 0 if self._matrix is None else self._matrix.nbytes

    def apply(self, rows: Array) -> Array:
        if self._is_small:
            return times_real(rows, self.matrix())
        return self._system.unknown(rows, self._system.strengths(rows))

    def adjoint(self, rows: Array) -> Array:
        if self._is_small:
            return times_real(rows, self.matrix().T)
        return self._system.unknown_adjoint(rows)

    def matrix(self) -> Array:
        if self._matrix is None:
            matrix = self._system.unknown_matrix()
            if not self._is_plain:
                matrix += self._of_the_misfit()
            self._matrix = matrix
        return self._matrix

    def _of_the_misfit(self) -> Array:
        system = self._system
        problem, conditions, boundary = system.problem, system.conditions, system.boundary
        spacing, is_counted = boundary.spacing, ~conditions.is_seam
        contrasts = np.abs(problem.piece_contrasts[boundary.piece])
        weights = spacing ** (problem.domain.dim - 1) * contrasts
        misfits = system.regress(system.known_at_nodes().matrix())
        misfits -= conditions.balanced(np.eye(len(misfits)))
        misfits *= is_counted * np.sqrt(weights / spacing) / problem.unit(spacing, boundary.piece)
        return misfits @ misfits.T * (is_counted / weights)

"""A boundary map that is safe for rough data.

The nodes hold more numbers than an engine resolves, and the engine alone maps the rest to about
zero. So the misfit R g at the nodes is given the energy that a wave of their spacing h would have:

    M g + W⁻¹ Rᵀ W (U² / h) R g,

where W has the nodes' weights, and U turns a datum into u. The term is symmetric and positive, and
for resolved data it is as small as the error of M g.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from madbno._arrays import Array, times_real
from madbno.linalg._maps import LinearMap
from madbno.problem._conditions import Conditions

# Up to this many nodes the boundary map is applied as a matrix, which takes seconds to form.
MATRIX_NODES = 3000


class BoundaryMap(LinearMap):
    """From the data to the unknown trace at the nodes. Its matrix is kept once it is formed.

    Only the matrix has the term for the misfit. Waves have no positive energy, and get none.
    """

    def __init__(self, conditions: Conditions, plain: LinearMap, has_energy: bool = True) -> None:
        self._conditions = conditions
        self._plain = plain
        self._matrix: Array | None = None
        self.shape, self.dtype = plain.shape, plain.dtype
        self._has_energy = has_energy and conditions.problem.reals == 1 and self.dtype.kind != "c"
        self._is_small = self._has_energy and conditions.width <= MATRIX_NODES

    @property
    def nbytes(self) -> int:
        return self._plain.nbytes + (0 if self._matrix is None else self._matrix.nbytes)

    def apply(self, rows: Array) -> Array:
        return times_real(rows, self.matrix()) if self._is_small else self._plain.apply(rows)

    def adjoint(self, rows: Array) -> Array:
        return times_real(rows, self.matrix().T) if self._is_small else self._plain.adjoint(rows)

    def matrix(self) -> Array:
        if self._matrix is None:
            matrix = self._plain.matrix()
            if self._has_energy:
                self._add_energy(matrix)
            self._matrix = matrix
        return self._matrix

    @abstractmethod
    def _add_energy(self, matrix: Array) -> None:
        """Add the term for the misfit."""

    def _energy_of(self, misfits: Any, lengths: Array) -> Any:
        """That term, for the dense or sparse matrix R from the data to the misfits, and h."""
        conditions = self._conditions
        problem, boundary = conditions.problem, conditions.boundary
        spacing, is_counted = boundary.spacing, ~conditions.is_seam
        contrasts = np.abs(problem.piece_contrasts[boundary.piece])
        weights = spacing ** (problem.domain.dim - 1) * contrasts
        units = problem.unit(lengths, boundary.piece)
        scaled = misfits * (is_counted * np.sqrt(weights / lengths) / units)
        return (scaled @ scaled.T) * (is_counted / weights)

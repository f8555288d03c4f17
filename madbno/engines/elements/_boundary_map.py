"""The boundary map of one level."""

import numpy as np
from scipy import linalg

from madbno._arrays import Array
from madbno.engines._boundary_map import BoundaryMap
from madbno.engines.elements._level import Level
from madbno.linalg._maps import LinearMap

# The multiples of the jumps' energy that are tried in turn.
_FACTORS = 1.0, 2.0, 4.0, 8.0, 32.0, 256.0, 4096.0

# At first the jumps count as waves on this share of a triangle's width.
_OF_A_WIDTH = 0.1

# The misfit of a flux counts as a wave on so many spacings of the nodes, which outweighs the errors
# of u there.
_OF_A_SPACING = 4.0


class LevelMap(BoundaryMap):
    """The misfit is what the panels' functions lack of the data.

    A given u is made continuous, and the flux is not. So the map is not symmetric, and as in
    Nitsche's method, the jumps need a penalty that is large enough. Cholesky's factors tell which.
    """

    def __init__(self, level: Level, plain: LinearMap) -> None:
        super().__init__(level.system.surface.conditions, plain)
        self._level = level

    def _add_energy(self, matrix: Array) -> None:
        problem, boundary = self._conditions.problem, self._level.system.surface.boundary
        widths = boundary.by_triangle(boundary.weights[None])[1]
        of_u, of_q = self._level.data.misfits()
        lengths = np.where(self._conditions.is_held, widths, _OF_A_SPACING * boundary.spacing)
        matrix += self._energy_of(of_q, lengths).toarray()
        jumps = self._energy_of(of_u, _OF_A_WIDTH * widths)
        factor = 1.0
        if (
            jumps.count_nonzero()
            and (problem.contrasts > 0).all()
            and (problem.rows.stiffness >= 0).all()
        ):
            factor = next((c for c in _FACTORS if self._is_positive(matrix + c * jumps)), factor)
        matrix += (factor * jumps).toarray()

    def _is_positive(self, matrix: Array) -> bool:
        """Whether ∮ a g M g is, up to `tol` of what smooth data have. Sheets are left out."""
        conditions = self._conditions
        problem = conditions.problem
        nodes = np.flatnonzero(conditions.takes_data & ~problem.is_thin[conditions.boundary.piece])
        size, weights = problem.domain.frame.size, conditions.flux_weights[nodes]
        form = matrix[np.ix_(nodes, nodes)] * weights
        form += form.T
        units = problem.unit(size, conditions.boundary.piece[nodes])
        form[np.diag_indices(len(form))] += 2 * problem.tol * weights / (size * units**2)
        return not linalg.lapack.dpotrf(form.T, overwrite_a=True, clean=False)[1]

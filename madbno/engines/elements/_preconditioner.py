"""A rough inverse of a system's block among its local unknowns, for an iteration."""

import numpy as np

from madbno._arrays import Array
from madbno.engines.elements._compression import SystemMatrix
from madbno.engines.elements._costs import smooth_unknowns
from madbno.engines.elements._deflation import Deflation
from madbno.engines.elements._system import System
from madbno.linalg._iterative import Schwarz
from madbno.linalg._kernel_matrix import Items

# From so many unknowns on, the top functions of the lowest degree are only scaled, unless their
# panels are this many times as long as wide.
_MANY = 20_000
_THIN = 5.0

# A box has the unknowns of about so many panels, but within these bounds.
_PANELS = 16
_UNKNOWNS = 128, 320


class Preconditioner:
    """Overlapping boxes, after a deflation where that pays."""

    def __init__(self, system: System, items: Items) -> None:
        basis, mesh, count = system.basis, system.mesh, system.basis.locals
        is_plain = (mesh.degree == 1) & (mesh.lengths < _THIN * mesh.widths) & (count > _MANY)
        is_scaled = (basis.is_top & (basis.shares @ (1.0 - is_plain) == 0))[:count]
        self._boxed = np.flatnonzero(~is_scaled)
        size = np.clip(_PANELS * count / len(mesh), *_UNKNOWNS)
        priority = 1 / (1 + basis.is_flux * basis.degree)  # High modes of q have short ranges.
        self._schwarz = Schwarz(
            SystemMatrix(system, items, self._boxed, self._boxed), priority[self._boxed], size
        )
        self._over = np.where(basis.is_flux, 1, -1)[:count] / basis.diagonal[:count]
        most = smooth_unknowns(system)
        self._deflation = Deflation.of(system, most) if most else None

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self._schwarz.nbytes + (self._deflation.nbytes if self._deflation else 0)

    def apply(self, rows: Array, is_chosen: Array) -> Array:
        """For the marked unknowns, which include all but the top ones."""

        def in_boxes(residuals: Array) -> Array:
            residuals = residuals * is_chosen
            found = residuals * self._over
            found[:, self._boxed] = self._schwarz(residuals[:, self._boxed])
            return found * is_chosen

        return self._deflation.apply(rows, in_boxes) if self._deflation else in_boxes(rows)

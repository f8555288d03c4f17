"""A rough inverse of a system's block among its local unknowns, for an iteration."""

import numpy as np

from madbno._arrays import Array
from madbno.engines.elements._compression import SystemMatrix
from madbno.engines.elements._costs import smooth_unknowns
from madbno.engines.elements._deflation import Deflation
from madbno.engines.elements._prolongation import Prolongation
from madbno.engines.elements._system import System
from madbno.linalg._iterative import Schwarz
from madbno.linalg._kernel_matrix import Items

# From so many unknowns on, the top functions of the lowest degree are only scaled, unless their
# panels are this many times as long as wide.
_MANY = 20_000
_THIN = 5.0

# A box has the unknowns of about so many panels, but within these bounds.
_PANELS = 16
_UNKNOWNS = 96, 160

# A deflation serves until the unknowns have grown so many times.
_GROWTH = 2.5


class Preconditioner:
    """Overlapping boxes, after a deflation where that pays. An `earlier` one lends both."""

    def __init__(
        self,
        system: System,
        items: Items,
        earlier: tuple["Preconditioner", Prolongation] | None = None,
    ) -> None:
        basis, mesh, count = system.basis, system.mesh, system.basis.locals
        is_plain = (mesh.degree == 1) & (mesh.lengths < _THIN * mesh.widths) & (count > _MANY)
        is_scaled = (basis.is_top & (basis.shares @ (1.0 - is_plain) == 0))[:count]
        self.boxed = np.flatnonzero(~is_scaled)
        size = np.clip(_PANELS * count / len(mesh), *_UNKNOWNS)
        priority = 1 / (1 + basis.is_flux * basis.degree)  # High modes of q have short ranges.
        matrix, boxes = SystemMatrix(system, items, self.boxed, self.boxed), None
        if earlier is not None:
            places = np.full(basis.size + 1, -1)
            places[self.boxed] = np.arange(len(self.boxed))
            boxes = earlier[0].schwarz, places[earlier[1].numbers[earlier[0].boxed]]
        self.schwarz: Schwarz = Schwarz(matrix, priority[self.boxed], size, boxes)
        self._over = np.where(basis.is_flux, 1, -1)[:count] / basis.diagonal[:count]
        most = smooth_unknowns(system)
        self.deflation: Deflation | None = None
        lent = earlier and earlier[0].deflation
        if earlier and lent and count < _GROWTH * lent.made_for:
            self.deflation = lent.prolonged(system, earlier[1].matrix)
        elif most:
            self.deflation = Deflation.of(system, most)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.schwarz.nbytes + (self.deflation.nbytes if self.deflation else 0)

    def apply(self, rows: Array, is_chosen: Array) -> Array:
        """For the marked unknowns, which include all but the top ones."""

        def in_boxes(residuals: Array) -> Array:
            residuals = residuals * is_chosen
            found = residuals * self._over
            found[:, self.boxed] = self.schwarz(residuals[:, self.boxed])
            return found * is_chosen

        return self.deflation.apply(rows, in_boxes) if self.deflation else in_boxes(rows)

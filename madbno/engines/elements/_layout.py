"""What one attempt is made of, and its Galerkin equations."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from madbno._arrays import Array
from madbno.engines.elements._absorbers import as_panels
from madbno.engines.elements._cell_equations import CellEquations, tested_rows
from madbno.engines.elements._fins import Fins
from madbno.engines.elements._mesh import Mesh
from madbno.engines.elements._screens import Screens
from madbno.geometry._3d._panels import Panels
from madbno.potentials._3d._galerkin import Equations
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers
from madbno.problem._3d import Problem3D

# The error of the plain rule over the accuracy of the system, if only u is tested. With fluxes,
# whose errors add up from further away, it is 1.
_OF_QUADRATURE = 3.0

AnyEquations: TypeAlias = Equations | CellEquations


@dataclass(frozen=True, eq=False)
class Layout:
    """All that was chosen for one attempt. `accuracy` is that of quadrature and compression."""

    mesh: Mesh
    fins: Fins
    absorbers: Array
    accuracy: float
    screens: Screens | None = None
    absorber_cells: Array | None = None  # Among materials.

    def __len__(self) -> int:
        return len(self.mesh) + len(self.absorbers) + len(self.screens or ())

    def equations(self, problem: Problem3D) -> AnyEquations:
        """The Galerkin equations of the problem on this layout."""
        mesh = self.mesh
        if self.absorber_cells is not None:
            return CellEquations(problem, mesh, self.absorbers, self.absorber_cells, self.accuracy)
        domain = problem.domain
        kernel = problem.kernel.in_units_of(1 / domain.frame.scale)
        squares, loss = as_panels(self.absorbers, kernel.wavenumber)
        none = np.zeros(len(squares), int)
        panels = Panels.join([mesh.panels, squares])
        tol = self.accuracy * (1.0 if problem.rows.has_slope.any() else _OF_QUADRATURE)
        degree = np.append(mesh.degree, none)
        layers = PanelLayers(kernel, panels, degree, tol, domain.surface_tol, points=len(none))
        rows = tested_rows(problem, mesh, len(squares))
        direction = panels.normals * rows.slope[:, None] if rows.has_slope.any() else None
        functionals = Functionals(rows.value, direction)
        return Equations(layers, functionals, loss)

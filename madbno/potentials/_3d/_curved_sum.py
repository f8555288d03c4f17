"""Layer potentials on a boundary with curved triangles, by the integrals of boundary elements."""

import functools

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._bulges import lattice
from madbno.geometry._3d._vectors import units
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d._galerkin import Functions
from madbno.potentials._3d._panel_fields import PanelFields
from madbno.potentials._3d._panel_layers import HIGHEST_DEGREE, PanelLayers, flux_modes
from madbno.potentials._3d._surface_sum import SurfaceSum
from madbno.potentials._near_field import SumOptions

_FINEST = 1e-11

# A target on the surface is taken this far off it, and at least this share from a side.
_OFF = 1e-12
_INSET = 1e-9


def surface_sum(options: SumOptions, boundary: BoundaryMesh3D, x: Array) -> SurfaceSum:
    """The sum of the kind that the boundary needs."""
    return (CurvedSurfaceSum if boundary.shape.bulges else SurfaceSum)(options, boundary, x)


class CurvedSurfaceSum(SurfaceSum):
    """Triangles whose degree is beyond that of any panel are cut into several."""

    def apply(self, densities: Array) -> Array:
        boundary, (fields, to_panels) = self.boundary, self._fields
        sigma, mu = (
            boundary.modes(densities[:, 0] * boundary.stretch),
            boundary.modes(densities[:, 1]),
        )
        shape = *sigma.shape[:2], *to_panels.shape[1:]
        q, u = (
            (own @ to_panels.reshape(len(to_panels), -1)).reshape(shape) for own in (sigma, -mu)
        )
        fluxes = flux_modes(fields.functions.layers.degree[0])
        return fields.apply(
            np.concatenate([q[..., :fluxes], u], axis=3).reshape(len(q), fields.shape[0])
        )

    @functools.cached_property
    def _fields(self) -> tuple[PanelFields, Array]:
        """Those of the panels; and from a triangle's modes to those of each of its panels."""
        boundary, options = self.boundary, self._options
        degree = min(boundary.degree, HIGHEST_DEGREE)
        local, cells = lattice(1 if degree == boundary.degree else boundary.degree // 4)
        corners = _simplex.mapped(boundary.mesh.corners, local)[:, cells].reshape(-1, 3, 3)
        shape = boundary.shape.pieces(np.arange(len(boundary.mesh)).repeat(len(cells)), corners)
        layers = PanelLayers(
            options.kernel, shape, np.full(len(shape), degree), max(options.tol, _FINEST)
        )
        nodes, weights = _simplex.conical(2, boundary.degree + 2)
        tests = _panel_modes.modes(nodes, degree + 1) * weights[:, None]
        values = _simplex.modes(_simplex.mapped(local[cells], nodes), boundary.degree)
        functions = Functions(layers, sparse.eye_array(len(layers), format="csr"))
        return PanelFields(functions, self._off_the_surface(), False), values.transpose(
            2, 0, 1
        ) @ tests

    def _off_the_surface(self) -> Array:
        """The targets, with those on the surface moved to the side that is meant."""
        boundary, x = self.boundary, self._x.copy()
        triangle, local, _, distance = boundary.bvh.nearest(x)
        on = np.flatnonzero(distance <= 2 * boundary.domain.surface_tol + _OFF)
        jets = boundary.shape.at(triangle[on], local[on] + 3 * _INSET * (1 / 3 - local[on]))
        x[on] = jets.x + np.where(self.inside[on], -_OFF, _OFF)[:, None] * units(jets.normals)
        return x

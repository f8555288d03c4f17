"""The volume potential of a source in 3D."""

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._vectors import units
from madbno.potentials._3d._cells import cell_potential
from madbno.potentials._3d._elements import SKIN_DEGREE, Cells
from madbno.potentials._3d._layers import layers
from madbno.potentials._3d._smooth import MOST_TERMS, Polynomials, degree_of
from madbno.potentials._3d._surface_sum import surface_sum
from madbno.potentials._3d._volume import VolumeMesh3D

# Points this close to a sphere, as a share of the skin's greatest thickness, lie on it.
_ON_SPHERE = 0.01


class Potential3D:
    """∫ G f at fixed targets of the frame."""

    def __init__(self, volume: VolumeMesh3D, cells: Cells, x: Array) -> None:
        self._volume, self._cells, self._x = volume, cells, x

    def apply(self, modes: Array, component: int = 0) -> Array:
        """As `AtTargets.apply`."""
        volume, x = self._volume, self._x
        if np.iscomplexobj(modes) and volume.particular and volume.kernel.wavenumber:
            return self.apply(modes.real, component) + 1j * self.apply(modes.imag, component)
        p, on_cells, on_skin = split(modes, self._cells)
        found, extra = self._of_polynomial(p, component), []
        if (active := on_cells.any(axis=(0, 2))).any() and len(x):
            cells, tol = self._cells, max(0.1 * volume.tol, 1e-10)
            extra.append(
                cell_potential(
                    volume.kernel,
                    cells.corners[active],
                    cells.degree,
                    on_cells[:, active],
                    x,
                    component,
                    tol,
                    volume.backend,
                )
            )
        if on_skin.any() and len(x):
            extra.append(self._of_skin(on_skin, component))
        for values in extra:
            found = found + (
                values.real if volume.particular and volume.kernel.wavenumber else values
            )
        return found

    def _of_polynomial(self, p: Array, component: int) -> Array:
        volume, polynomials = self._volume, self._volume.polynomials
        own = polynomials.derivative(p, component - 1) if component else p
        if volume.particular:
            return -polynomials.values(own, self._x)
        degree = degree_of(
            1
            + np.flatnonzero(
                (np.abs(p) > 1e-15 * np.abs(p).max(axis=1, keepdims=True)).any(axis=0)
            ).max(initial=0)
        )
        boundary = BoundaryMesh3D.for_polynomials(
            volume.domain, degree, volume.kernel.rate, volume.tol
        )
        u, flux = traces(polynomials, own, boundary)
        if component:
            flux -= (
                polynomials.values(polynomials.applied(p), boundary.local_nodes)
                * boundary.normals[:, component - 1]
            )
        inside = volume.domain.holds(self._x / volume.domain.frame.scale)
        found = surface_sum(
            volume.kernel,
            boundary,
            self._x,
            np.stack([flux, -u], axis=1),
            0.1 * volume.tol,
            inside,
            volume.backend,
        )
        found[:, inside] -= polynomials.values(own, self._x[inside])
        return found

    def _of_skin(self, values: Array, component: int) -> Array:
        volume, skin = self._volume, self._volume.mesh[1]
        densities = skin.densities(values)
        active = densities.any(axis=(0, 2, 3))

        def at(x: Array) -> Array:
            arguments = (
                skin.corners[active],
                SKIN_DEGREE,
                densities[:, active],
                x,
                1e-8,
                volume.backend,
            )
            return layers(volume.kernel, *arguments)

        if not component:
            return at(self._x)
        # The layers stand for the skin only when seen from one side of it. So a difference at a
        # point of the sphere is taken just beyond that; one within the skin is smeared across it.
        x, thickness = self._x.copy(), np.abs(skin.thickness).max()
        step = np.full((len(x), 1), thickness)
        for center, radius, _, _ in volume.domain.spheres:
            on = np.abs(norms(x - center) - radius) < _ON_SPHERE * thickness
            step[on] = _ON_SPHERE * thickness
            x[on] = center + units(x[on] - center) * (radius + 2 * step[on])
        along = step * np.eye(3)[component - 1]
        return (at(x + along) - at(x - along)) / (2 * step.T)


def split(modes: Array, cells: Cells) -> tuple[Array, Array, Array]:
    """A source's modes for the polynomial, for the cells and for the skin."""
    p, on_cells, on_skin = np.split(modes, [MOST_TERMS, MOST_TERMS + cells.weights.size], axis=1)
    each = cells.weights.shape[1]
    return p, on_cells.reshape(len(modes), on_cells.shape[1] // each, each), on_skin


def traces(polynomials: Polynomials, p: Array, boundary: BoundaryMesh3D) -> tuple[Array, Array]:
    """P and ∂P/∂n at the nodes, in the frame."""
    slopes = [
        polynomials.values(polynomials.derivative(p, i), boundary.local_nodes) for i in range(3)
    ]
    return polynomials.values(p, boundary.local_nodes), dots(
        np.stack(slopes, axis=-1), boundary.normals
    )

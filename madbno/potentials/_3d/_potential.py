"""The volume potential of a source in 3D."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._vectors import units
from madbno.potentials._3d._cells import CellSum
from madbno.potentials._3d._curved_sum import surface_sum
from madbno.potentials._3d._elements import SKIN_DEGREE, Cells
from madbno.potentials._3d._layers import TriangleSum
from madbno.potentials._3d._smooth import MOST_TERMS, Polynomials, degree_in_use
from madbno.potentials._3d._surface_sum import SurfaceSum
from madbno.potentials._3d._volume import VolumeMesh3D
from madbno.potentials._near_field import SumOptions

# Points this close to a sphere, as a share of the skin's greatest thickness, lie on it.
_ON_SPHERE = 0.01


Sum = TypeVar("Sum")

# Values (b, m), on the host or a device, and the factor with which they count at each target.
Term = tuple[Any, Array | float]


def _where_inside(polynomials: Polynomials, rows: Array, x: Array, inside: Array) -> Array:
    found = np.zeros((len(rows), len(x)), rows.dtype)
    found[:, inside] = polynomials.values(rows, x[inside])
    return found


class Sums(NamedTuple):
    """What computes each kind of term. The defaults are the CPU's."""

    surface: Callable[..., SurfaceSum] = surface_sum
    triangles: Callable[..., Any] = TriangleSum
    cells: Callable[..., Any] = functools.partial(CellSum, gradient=False)
    cell_slopes: Callable[..., Any] = functools.partial(CellSum, gradient=True)
    polynomial: Callable[[Polynomials, Array, Array, Array], Any] = _where_inside


_ON_THE_CPU = Sums()


class Potential3D:
    """∫ G f at fixed targets of the frame.

    f is a polynomial over the whole domain, plus one on each tetrahedron, plus values in the skin.
    Each part has its own sum, whose near corrections serve the next source too, as long as that
    has the same degree and is not zero on other cells.
    """

    def __init__(
        self, volume: VolumeMesh3D, cells: Cells, x: Array, by: Sums = _ON_THE_CPU
    ) -> None:
        self._by = by
        self._volume = volume
        self._cells = cells
        self._x = x
        self._sums: dict[Hashable, tuple[Hashable, Any]] = {}

    def apply(self, modes: Array, component: int = 0) -> Array:
        """One component, (b, m), for the modes of a batch of sources."""
        kernel = self._volume.kernel
        takes_real_part = self._volume.particular and kernel.is_complex and not kernel.is_lossy
        if np.iscomplexobj(modes) and takes_real_part:
            return self.apply(modes.real, component) + 1j * self.apply(modes.imag, component)
        terms = (values * factor for values, factor in self.terms(modes, component))
        found = functools.reduce(np.add, terms)
        return found.real if takes_real_part else found

    def terms(self, modes: Array, component: int) -> Iterator[Term]:
        """The terms whose sum is one component."""
        p, on_cells, on_skin = split(modes, self._cells)
        yield from self._of_polynomial(p, component)
        if on_cells.any() and len(self._x):
            yield self._of_cells(on_cells, component), 1.0
        if on_skin.any() and len(self._x):
            yield from self._of_skin(on_skin, component)

    def _sum(self, name: Hashable, key: Hashable, make: Callable[[], Sum]) -> Sum:
        """The last sum of this name if it was made for the same key, or else a new one."""
        kept = self._sums.get(name)
        if kept is None or kept[0] != key:
            kept = self._sums[name] = key, make()
        return kept[1]

    def _options(self, tol: float) -> SumOptions:
        return SumOptions(self._volume.kernel, tol, backend=self._volume.backend)

    def _of_polynomial(self, p: Array, component: int) -> Iterator[Term]:
        """By Green's formula: −χ P, plus the layer potentials of ∂P/∂n and −P."""
        volume = self._volume
        polynomials = volume.polynomials
        own = polynomials.derivative(p, component - 1) if component else p
        if volume.particular:
            yield polynomials.values(own, self._x), -1.0
            return
        degree = degree_in_use(np.abs(p) > 1e-15 * np.abs(p).max(axis=1, keepdims=True))

        def make() -> SurfaceSum:
            rate = volume.kernel.rate
            boundary = BoundaryMesh3D.for_polynomials(volume.domain, degree, rate, volume.tol)
            return self._by.surface(self._options(0.1 * volume.tol), boundary, self._x)

        layers = self._sum("surface", degree, make)
        boundary = layers.boundary
        u, flux = traces(polynomials, own, boundary)
        if component:
            f = polynomials.values(polynomials.applied(p), boundary.local_nodes)
            flux -= f * boundary.normals[:, component - 1]
        yield layers.apply(np.stack([flux, -u], axis=1)), 1.0
        yield self._by.polynomial(polynomials, own, self._x, layers.inside), -1.0

    def _of_cells(self, modes: Array, component: int) -> Any:
        active = modes.any(axis=(0, 2))
        kind = self._by.cell_slopes if component else self._by.cells
        options = self._options(max(0.1 * self._volume.tol, 1e-10))
        corners = self._cells.corners[active]
        cells = self._sum(
            kind, active.tobytes(), lambda: kind(options, corners, self._cells.degree, self._x)
        )
        return cells.apply(modes[:, active], component)

    def _of_skin(self, values: Array, component: int) -> Iterator[Term]:
        volume = self._volume
        skin = volume.mesh[1]
        densities = skin.densities(values)
        active = densities.any(axis=(0, 2, 3))
        densities = densities[:, active]

        def at(x: Array) -> Any:
            return self._by.triangles(self._options(1e-8), skin.corners[active], SKIN_DEGREE, x)

        if not component:
            yield self._sum("skin", active.tobytes(), lambda: at(self._x)).apply(densities), 1.0
            return
        x, step = for_differences(volume, self._x)
        along = step * np.eye(3)[component - 1]
        for sign in (1, -1):
            yield at(x + sign * along).apply(densities), sign / (2 * step[:, 0])


def for_differences(volume: VolumeMesh3D, targets: Array) -> tuple[Array, Array]:
    """The points about which the skin's gradient is a central difference, and the steps (m, 1).

    The layers stand for the skin only when seen from one side of it. So a difference at a point of
    a round surface is taken just beyond that; one within the skin is smeared across it.
    """
    x = targets.copy()
    thickness = np.abs(volume.mesh[1].thickness).max()
    step = np.full((len(x), 1), thickness)
    for center, radius, _, _ in volume.domain.spheres:
        on = np.abs(norms(x - center) - radius) < _ON_SPHERE * thickness
        step[on] = _ON_SPHERE * thickness
        x[on] = center + units(x[on] - center) * (radius + 2 * step[on])
    if (facets := volume.domain.local).bulges:
        triangle, local, _, distance = facets.bvh.nearest(x)
        on = distance < _ON_SPHERE * thickness
        step[on] = _ON_SPHERE * thickness
        points, _, _, normals = facets.shape.at(triangle[on], local[on])
        x[on] = points + 2 * step[on] * units(normals)
    return x, step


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

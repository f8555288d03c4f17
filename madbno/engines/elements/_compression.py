"""A system's matrices as recursive skeletonisation sees them."""

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.elements._system import System
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._kernel_matrix import Items
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, Select
from madbno.linalg._skeleton_matrix import SkeletonMatrix
from madbno.potentials._3d._panel_fields import PanelFields

# The size of a function's far field falls by about this factor with each degree.
_FADING = 0.3

# The weight of an error in a top function, whose coefficients and influence are both small.
_OF_THE_TOP = 0.1

# Above this accuracy, compressed matrices are kept in single precision.
_SINGLE = 3e-6


def items_of(system: System) -> Items:
    """The functions, scaled to an energy of 1. Those of the border mean nothing."""
    basis, mesh, surface = system.basis, system.mesh, system.surface
    shares = basis.shares
    middles = mesh.shape.centers
    centers = shares @ middles
    function = np.repeat(np.arange(basis.size), np.diff(shares.indptr))
    radii = np.zeros(basis.size)
    np.maximum.at(
        radii,
        function,
        norms(middles[shares.indices] - centers[function]) + 0.6 * mesh.lengths[shares.indices],
    )
    scale = basis.diagonal**-0.5
    sizes, modes = np.abs(surface.contrasts), mesh.modes
    of_flux, of_value = (
        np.sqrt(surface.of_both_cells(a, mesh.face)) * mesh.areas for a in (1 / sizes, sizes)
    )
    charge = basis.sum_of(of_flux[modes.panel] * modes.is_flux * _FADING**modes.degree)
    dipole = basis.sum_of(
        of_value[modes.panel] * ~modes.is_flux * _FADING ** np.maximum(modes.degree - 1, 1)
    )
    kind = 2 * np.rint(shares @ surface.domain.piece_shells[mesh.face]).astype(int) + basis.is_flux
    return Items(centers, radii, radii, scale, scale * charge, scale * dipole, kind)


def for_compression(system: System, items: Items) -> Items:
    """The functions, scaled by how much their errors count."""
    weights = np.where(system.basis.is_top, _OF_THE_TOP, 1.0)
    return items._replace(
        **{name: weights * getattr(items, name) for name in ("scale", "charge", "dipole")}
    )


def only(items: Items, index: Array) -> Items:
    """Some of them."""
    return Items(*(None if array is None else array[index] for array in items))  # type: ignore[arg-type]


class SystemMatrix:
    """The `LayerMatrix` between some functions and some local unknowns.

    If they are the same, it has all terms; and otherwise only the kernel's.
    """

    def __init__(self, system: System, items: Items, rows: Array, columns: Array) -> None:
        self._system = system
        self._rows = rows
        self._columns = columns
        self._block = system.block if rows is columns else system.kernel_block
        self.sources, self.tests = only(items, rows), only(items, columns)
        self.dtype = system.dtype
        self.wavenumber = max(kernel.wavenumber for kernel in system.surface.kernels)

    def block(self, rows: Array, columns: Array) -> Array:
        return self._block(self._rows[rows], self._columns[columns])

    def at_proxies(self, sources: Array, proxies: Array) -> Array:
        return self._fields(self._rows[sources], proxies)

    def of_proxies(self, proxies: Array, tests: Array) -> Array:
        return self._fields(self._columns[tests], proxies).T

    def _fields(self, index: Array, proxies: Array) -> Array:
        """Each cell has its own proxies."""
        is_flux = self._system.basis.is_flux[index, None]
        return np.hstack(
            [
                cell.functions.plain_at(index, proxies) * abs(cell.contrast) ** (0.5 - is_flux)
                for cell in self._system.cells
                if cell.functions.is_present[index].any()
            ]
        )


def compressed_terms(system: System, items: Items) -> LinearMap:
    """The system's `KernelTerms`, compressed."""
    basis = system.basis
    rows = np.r_[: basis.locals, basis.unknowns : basis.size]
    matrix = SystemMatrix(system, for_compression(system, items), rows, np.arange(basis.locals))
    is_single = system.accuracy * np.min(system.mesh.widths / system.mesh.lengths) > _SINGLE / 10
    return Chain(
        Select(basis.size, rows),
        SkeletonMatrix(matrix, system.accuracy, bool(is_single), on_a_surface=True),
    )


class _FieldMatrix:
    """The `LayerMatrix` from some functions to results at points."""

    def __init__(self, fields: PanelFields, items: Items, rows: Array, weight: float) -> None:
        self._fields = fields
        self._rows = rows
        self.sources, self.tests = only(items, rows), fields.as_items(weight)
        self.dtype = fields.dtype
        self.wavenumber = fields.functions.layers.kernel.wavenumber

    def block(self, rows: Array, columns: Array) -> Array:
        return self._fields.block(self._rows[rows], columns)

    def at_proxies(self, sources: Array, proxies: Array) -> Array:
        return self._fields.functions.plain_at(self._rows[sources], proxies)

    def of_proxies(self, proxies: Array, tests: Array) -> Array:
        return self._fields.of_charges(proxies, tests)


def compressed_fields(system: System, items: Items, fields: PanelFields) -> LinearMap:
    """A cell's fields, compressed. A solution of size 1 has an energy of about 1 in the frame."""
    basis = system.basis
    border = np.arange(basis.locals, basis.unknowns)
    is_present = fields.functions.is_present
    rows, border = np.setdiff1d(np.flatnonzero(is_present), border), border[is_present[border]]
    matrix = _FieldMatrix(fields, for_compression(system, items), rows, 1.0)
    blocks = [Block(rows, ALL, SkeletonMatrix(matrix, system.accuracy, system.accuracy > _SINGLE))]
    if len(border):
        blocks.append(Block(border, ALL, Matrix(fields.block(border, np.arange(fields.shape[1])))))
    return BlockSum(fields.shape, blocks)

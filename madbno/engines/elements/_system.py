"""The symmetric Galerkin system A x = f for all the cells.

In a cell with the coefficient a, Green's formula u = S q − D u + w gives two equations on the
surface,

    V q − K u − u / 2 = −w,    −Kᵀ q + q / 2 − W u = ∂w/∂n,

where w is the field of any sources. Both are multiplied by a. The first is tested with the unknown
functions of t = a q, and the second with those of u. On a seam the two cells' equations add up, and
the halves cancel. Where both t and u are unknown on the user's boundary, the condition itself is
taken from the second equation, which keeps the matrix symmetric.

On a sheet the densities are the sum of the fluxes and the jump of u, and the data take the place of
the halves.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines.elements._basis import Basis
from madbno.engines.elements._border import Border
from madbno.engines.elements._cell import Cell
from madbno.engines.elements._mesh import Mesh
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, SparseMatrix


class System:
    """A has a row for each unknown, and a column for each coefficient.

    It is the sum of the cells' kernel terms, and of sparse `local_terms`. An `earlier` system lends
    its integrals, given its number for each panel, or −1.
    """

    def __init__(
        self,
        mesh: Mesh,
        border: Border,
        accuracy: float,
        earlier: tuple["System", Array] | None = None,
    ) -> None:
        self.mesh = mesh
        self.border = border
        self.accuracy = accuracy
        self.surface = surface = mesh.surface
        self.dtype = surface.dtype
        self.basis = basis = Basis(mesh, len(border))
        self.in_modes = own = basis.in_modes
        if len(border):
            rows = [own[: basis.locals], border.in_modes(basis), own[basis.unknowns :]]
            self.in_modes = sparse.vstack(rows, format="csr")
        is_tested = border.needs_all_blocks(mesh.face)[mesh.modes.panel]
        is_tested[self.in_modes.indices[: self.in_modes.indptr[basis.unknowns]]] = True
        self.cells = [
            Cell(mesh, i, self.in_modes, is_tested, accuracy) for i in range(len(surface.kernels))
        ]
        same = np.arange(len(mesh))
        for i, cell in enumerate(self.cells):
            known = [(other, same) for other in self.cells[:i] if other.sides[cell.panels].any()]
            cell.integrate(known + ([] if earlier is None else [(earlier[0].cells[i], earlier[1])]))

    @property
    def nbytes(self) -> int:
        """The memory of the near fields."""
        return sum(cell.matrix.nbytes for cell in self.cells)

    def factors(self, cell: Cell) -> Array:
        """What takes each coefficient to that of the cell's own density: 1 / a for t."""
        return np.where(self.basis.is_flux, 1 / cell.contrast, 1.0)

    def each_cell(self) -> Iterator[tuple[Cell, Array]]:
        """The cells, with their `factors`."""
        return ((cell, self.factors(cell)) for cell in self.cells)

    def product(self, kernel_terms: LinearMap | None = None) -> LinearMap:
        """x → A x. The map from x to the local rows' `kernel_terms` may be given as stored."""
        basis = self.basis
        local, border = slice(basis.locals), slice(basis.locals, basis.unknowns)
        blocks = [
            Block(ALL, local, kernel_terms or KernelTerms(self)),
            Block(ALL, ALL, SparseMatrix(self.local_terms.T)),
        ]
        if len(self.border):
            blocks.append(Block(ALL, border, Matrix(self.border_terms.T)))
            blocks.append(Block(border, local, Matrix(self.border_terms[:, local])))
        return BlockSum((basis.size, basis.unknowns), blocks)

    def kernel_block(self, rows: Array, columns: Array) -> Array:
        """The kernel terms between functions, none of which is of the border."""
        found = np.zeros((len(rows), len(columns)), self.dtype)
        is_flux = self.basis.is_flux
        for cell in self.cells:
            functions = cell.functions
            if cell.contrast == 1:
                functions.add_block(cell.matrix, rows, columns, 1.0, found)
                continue
            i, j = (np.flatnonzero(functions.is_present[index]) for index in (rows, columns))
            block = np.zeros((len(i), len(j)), self.dtype)
            functions.add_block(cell.matrix, rows[i], columns[j], cell.contrast, block)
            block *= np.where(is_flux[rows[i]], 1 / cell.contrast, 1.0)[:, None]
            block *= np.where(is_flux[columns[j]], 1 / cell.contrast, 1.0)
            found[np.ix_(i, j)] += block
        return found

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries between local unknowns."""
        found = self.kernel_block(rows, columns)
        if self._among_locals.nnz:
            found += self._among_locals[rows][:, columns].toarray()
        return found

    def projected(self, rows: sparse.csr_array) -> Array | None:
        """Φ A Φᵀ for a few `rows` Φ of local coefficients. Each has one density, and t comes first.

        It is None if the system is too large for that to be quick.
        """
        basis = self.basis
        found = (rows @ self._among_locals @ rows.T).toarray().astype(self.dtype)
        is_flux = basis.is_flux[rows.indices[rows.indptr[:-1]]]
        for cell in self.cells:
            modes = rows @ cell.functions.modes[: basis.locals]
            own = np.flatnonzero(np.diff(modes.indptr))
            block = cell.matrix.projected(modes[own[is_flux[own]]], modes[own[~is_flux[own]]])
            if block is None:
                return None
            if cell.contrast != 1:
                factors = np.where(is_flux[own], 1 / cell.contrast, 1.0)
                block = block * np.outer(cell.contrast * factors, factors)
            found[... if len(own) == len(found) else np.ix_(own, own)] += block
        return found

    @functools.cached_property
    def border_terms(self) -> Array:
        """The kernel terms of the border's rows."""
        terms = (
            self.border.kernel_terms(self.basis, cell, i, factors)
            for i, (cell, factors) in enumerate(self.each_cell())
        )
        return functools.reduce(np.add, terms)

    @functools.cached_property
    def border_rows(self) -> Array:
        """The whole of the border's rows, at the columns of the unknowns."""
        basis = self.basis
        if not len(self.border):
            return np.zeros((0, basis.unknowns))
        return (self.border_terms + self.local_terms[basis.locals :])[:, : basis.unknowns]

    @functools.cached_property
    def local_terms(self) -> sparse.csr_array:
        """The terms within each panel, and the border's that need no kernel."""
        mesh, surface, basis = self.mesh, self.surface, self.basis
        modes, face = mesh.modes, mesh.face
        areas = mesh.areas * ~(surface.is_seam | surface.is_sheet)[face]
        is_open = ((surface.stiffness != 0) | surface.floating.any(axis=0))[face]
        terms = modes.flux_to_value(-areas / 2 * surface.solves_flux[face])
        terms += modes.flux_to_value(areas * (0.5 - is_open) * (is_open | ~surface.is_held[face])).T
        if surface.stiffness.any():
            terms = terms - mesh.masses((surface.stiffness * surface.contrasts[surface.cell])[face])
        found = self.in_modes[: basis.unknowns] @ terms @ self.in_modes.T
        found = found - self._defects()
        if len(self.border):
            rows = self.border.local_terms(basis, self.in_modes)
            rows = sparse.vstack([sparse.csr_array((basis.locals, basis.size)), rows], format="csr")
            columns = sparse.csr_array(rows[:, : basis.unknowns].T)
            columns.resize(rows.shape)
            found = found + rows + columns
        return sparse.csr_array(found)

    def _defects(self) -> sparse.csr_array:
        """The cells' `defects`, as terms in each panel's own mean of u.

        Once they are taken off, the integrals' errors act only on u's change between neighbours.
        The columns of loose shells are exact already.
        """
        modes, basis = self.mesh.modes, self.basis
        defects = sum(cell.defects(self.mesh) for cell in self.cells)
        own = np.flatnonzero(defects)
        places = own, modes.of_value[modes.panel[own]]
        terms = sparse.csr_array((np.take(defects, own), places), (modes.count, modes.count))
        is_kept = np.ones(basis.size)
        is_kept[basis.locals + self.border.of_shells.start : basis.unknowns] = 0
        functions = sparse.diags_array(is_kept) @ self.in_modes
        return functions[: basis.unknowns] @ (terms + terms.T) @ functions.T

    @functools.cached_property
    def _among_locals(self) -> sparse.csr_array:
        return self.local_terms[: self.basis.locals, : self.basis.locals]

    @functools.cached_property
    def quadrature_errors(self) -> LinearMap:
        """A model of what the errors of the integrals add to A x. Its matrix is symmetric.

        Each panel's own blocks of V, K and W change by the accuracy × their size. A problem that
        amplifies such errors, as a narrow gap or a resonance does, amplifies these too.
        """
        modes, own = self.mesh.modes, self.basis.in_modes
        places = modes.of_flux, modes.of_value
        mixed = sparse.csr_array((self.mesh.areas / 2, places), (modes.count, modes.count))
        changes = self.accuracy * (sparse.diags_array(self._own_sizes) + mixed + mixed.T)
        return Chain(SparseMatrix(own), SparseMatrix(changes @ own.T))

    @functools.cached_property
    def _own_sizes(self) -> Array:
        mesh, surface, modes = self.mesh, self.surface, self.mesh.modes
        own = mesh.areas * mesh.own_potentials
        sizes = np.abs(surface.contrasts)
        of_flux = own * surface.of_both_cells(1 / sizes, mesh.face)
        of_slope = -12 * own * surface.of_both_cells(sizes, mesh.face) / mesh.lengths**2
        return np.where(modes.is_flux, of_flux[modes.panel], of_slope[modes.panel] * modes.degree)


class KernelTerms(LinearMap):
    """From the coefficients, less the border's, to the kernel terms of the local rows, by sums."""

    def __init__(self, system: System) -> None:
        self._system = system
        basis = system.basis
        self.shape = (basis.size, basis.locals)
        self.dtype = system.dtype
        is_flux = basis.is_flux[: basis.locals]
        self._tested = bool(is_flux.any()), bool((~is_flux).any())

    @property
    def nbytes(self) -> int:
        return 0

    def apply(self, rows: Array) -> Array:
        return self._times(rows.copy(), self._tested)[:, : self.shape[1]]

    def adjoint(self, rows: Array) -> Array:
        padded = np.pad(rows.conj(), ((0, 0), (0, self.shape[0] - self.shape[1])))
        return self._times(padded, (True, True)).conj()

    def _times(self, rows: Array, tested: tuple[bool, bool]) -> Array:
        basis = self._system.basis
        rows[:, basis.locals : basis.unknowns] = 0
        found = np.zeros(rows.shape, np.result_type(rows, self.dtype))
        for cell, factors in self._system.each_cell():
            modes = cell.functions.modes
            found += (
                cell.matrix.apply(rows * factors @ modes, tested)
                @ modes.T
                * (cell.contrast * factors)
            )
        found[:, basis.locals : basis.unknowns] = 0
        return found

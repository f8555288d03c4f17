"""The Galerkin equations among materials, where each cell has single layers of its own.

A panel of a seam comes twice, with the same corners: for the cell behind it, and for that in front.
One copy tests the jump of u and the other the sum of the fluxes, so each sees both cells. With ν
the panel's normal, the flux out of the cell in front is σ − ν · ∇u, for the limit from behind.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._jit import compiled
from madbno.engines.elements._absorbers import as_panels
from madbno.engines.elements._mesh import Excess, Mesh
from madbno.geometry._3d._panels import Panels
from madbno.geometry._3d._partition import Partition3D
from madbno.linalg._kernel_matrix import Items
from madbno.potentials._3d._galerkin import Equations, GalerkinProduct
from madbno.potentials._3d._panel_layers import MODES, Functionals, PanelLayers
from madbno.problem._3d import Problem3D
from madbno.problem._rows import Rows


def tested_rows(problem: Problem3D, mesh: Mesh, absorbers: int) -> Rows:
    """The rows that the Galerkin equations test on each panel, and then on each absorber.

    They are in the frame. A row with a slope is divided by 3/h + |α|, where h² is the mean area of
    the panels, to match the rows for u.
    """
    rows = problem.rows[mesh.face].for_coefficient(problem.domain.frame.scale)
    rows = rows.over(rows.unit(np.sqrt(mesh.panels.areas.mean()) / 3))
    return Rows.join([rows, Rows.of_u(absorbers)])


def with_backs(problem: Problem3D, mesh: Mesh, lags: bool) -> Mesh:
    """A mesh, followed by the second copies of its panels on any seams.

    If it `lags`, the copies that test u get a degree less. Far away they are then still as good as
    those that test a flux.
    """
    if not isinstance(problem.partition, Partition3D):
        return mesh
    copies = mesh.only(np.flatnonzero(problem.is_seam[mesh.face]))
    mesh = mesh.followed_by(replace(copies, face=problem.partition.opposite[copies.face]))
    is_lower = lags * (problem.rows.twin_value != 0)[mesh.face]
    return replace(mesh, degree=np.maximum(mesh.degree - is_lower, 0))


def without_backs(problem: Problem3D, mesh: Mesh, excess: Excess) -> tuple[Mesh, Excess, bool]:
    """The reverse of `with_backs`, with the larger excess of two copies; and whether to lag on."""
    twin = _twins(problem, mesh)
    kept = np.flatnonzero(twin >= np.arange(len(twin)))
    is_lower = mesh.degree < mesh.degree[twin]
    lags = bool(is_lower.any() and not excess.is_too_large[is_lower].any())
    excess = excess.after_a_rise(is_lower, mesh.degree)
    mesh = replace(mesh, degree=np.maximum(mesh.degree, mesh.degree[twin]))
    return mesh.only(kept), Excess(*(np.maximum(a[kept], a[twin[kept]]) for a in excess)), lags


def _twins(problem: Problem3D, mesh: Mesh) -> Array:
    twin = np.arange(len(mesh.face))
    copies = np.flatnonzero(problem.is_seam[mesh.face]).reshape(2, -1)
    twin[copies] = copies[::-1]
    return twin


class Cell(NamedTuple):
    """A cell's layers, their places among the `unknowns`, and the densities that test it."""

    unknowns: Array
    layers: PanelLayers
    tested: Array
    of_u: Equations
    of_slope: Equations  # Of ν · ∇u from behind.


class CellEquations:
    """The equations of all cells. `layers` number the unknowns; `functionals` test their cells.

    Each cell is tested with the densities of both copies of its panels, which have a numbering of
    their own. For each equation, the two rows of `seen` are those whose tests it adds up: its own,
    and its twin's. `of_u` and `of_flux` are their factors.
    """

    def __init__(
        self, problem: Problem3D, mesh: Mesh, absorbers: Array, of_absorbers: Array, tol: float
    ) -> None:
        assert isinstance(problem.partition, Partition3D)
        scale, thickness = problem.domain.frame.scale, problem.domain.surface_tol
        kernels = [medium.kernel.in_units_of(1 / scale) for medium in problem.cell_media]
        squares = [
            as_panels(absorbers[of_absorbers == i], k.wavenumber) for i, k in enumerate(kernels)
        ]
        panels = Panels.join([mesh.panels, *(own for own, _ in squares)])

        def padded(values: Array) -> Array:
            return np.append(values, np.zeros(len(absorbers), values.dtype))

        degree = padded(mesh.degree)
        twin = np.append(_twins(problem, mesh), np.arange(len(mesh.face), len(panels)))
        higher = np.maximum(degree, degree[twin])
        cell = np.append(problem.piece_cells[mesh.face], of_absorbers)
        widest = max(kernels, key=lambda kernel: kernel.reals)
        self.layers = layers = PanelLayers(widest, panels, degree, tol, thickness)
        own, tested = layers.panel, np.repeat(np.arange(len(panels)), MODES[higher])
        first = np.cumsum(MODES[higher]) - MODES[higher]
        self.seen = first[[own, twin[own]]] + np.arange(len(own)) - layers.first[own]
        self.cell = cell[tested]
        self.local = np.empty(len(tested), int)
        self.cells = []
        for i, (kernel, (points, loss)) in enumerate(zip(kernels, squares, strict=True)):
            on = np.flatnonzero(cell == i)
            its, tests = (
                PanelLayers(kernel, panels[on], each[on], tol, thickness, points=len(points))
                for each in (degree, higher)
            )
            of_value = Equations(tests, Functionals(np.ones(len(on))), loss)
            of_slope = Equations(tests, Functionals(np.zeros(len(on)), tests.panels.normals), None)
            index, seen = np.flatnonzero(cell[own] == i), np.flatnonzero(self.cell == i)
            self.local[seen] = np.arange(len(seen))
            self.cells.append(Cell(index, its, seen, of_value, of_slope))

        rows = tested_rows(problem, mesh, len(absorbers))
        self.functionals = Functionals(rows.value, panels.normals * rows.slope[:, None])
        self.of_u = np.array([rows.value, rows.twin_value])[:, own]
        self.of_flux = np.array([rows.slope, rows.twin_slope])[:, own]
        is_back = padded(problem.partition.is_back[mesh.face])
        # The flux that a density tests is sign × the slope + mass × itself.
        self.sign = np.where(is_back, -1.0, 1.0)[tested]
        self.mass = (is_back * layers.panels.areas)[tested]
        self.dtype = np.result_type(layers.dtype, self.of_u, self.of_flux)

    def matrix(self) -> "CellMatrix":
        """The matrix of the equations, with its near entries."""
        return CellMatrix(self)

    def product(self) -> "CellProduct":
        """Products with that matrix."""
        return CellProduct(self)


class CellMatrix:
    """A `LayerMatrix` of those equations. Each cell has proxies of its own."""

    is_symmetric = False

    def __init__(self, equations: CellEquations) -> None:
        self._equations = equations
        self.dtype: np.dtype[Any] = equations.dtype
        cells = equations.cells
        self.wavenumber = max(cell.layers.kernel.wavenumber for cell in cells)
        self._matrices = [(cell.of_u.matrix(), cell.of_slope.matrix()) for cell in cells]
        order = np.argsort(np.concatenate([cell.tested for cell in cells]))
        self._shift = np.concatenate([cell.of_u.shift for cell in cells])[order]
        each = []
        for cell in cells:
            own = equations.functionals.only(np.unique(equations.layers.panel[cell.unknowns]))
            each.append(replace(cell.of_u, functionals=own).items())
        kind = equations.cell[equations.seen].T @ [len(cells), 1]
        self.sources, self.tests = (
            Items.join(side, order[equations.seen[0]])._replace(kind=kind)
            for side in zip(*each, strict=True)
        )

    def block(self, sources: Array, tests: Array) -> Array:
        """Some entries, (sources, tests)."""
        equations = self._equations
        found = np.zeros((len(sources), len(tests)), self.dtype)
        for cell, rows, own in self._by_cell(sources):
            for is_flux, columns, seen, factors in self._terms(cell, tests):
                block = self._matrices[cell][is_flux].block(own, equations.local[seen])
                _add(found, rows, columns, block, factors * equations.sign[seen] ** is_flux)
                if sources is tests:
                    its = equations.seen[0, sources[rows]]
                    same, i, j = np.intersect1d(its, seen, return_indices=True)
                    added = (equations.mass if is_flux else self._shift)[same] * factors[j]
                    found[rows[i], columns[j]] += added
        return found

    def at_proxies(self, sources: Array, proxies: Array) -> Array:
        """The potentials of some densities at points, in each of their cells."""
        groups = self._by_cell(sources)
        found = np.zeros((len(sources), len(groups), len(proxies)), self._equations.layers.dtype)
        for i, (cell, rows, own) in enumerate(groups):
            found[rows, i] = self._matrices[cell][0].at_proxies(own, proxies)
        return found.reshape(len(sources), -1)

    def of_proxies(self, proxies: Array, tests: Array) -> Array:
        """Some tests of the fields of unit charges, in each cell that they see."""
        equations = self._equations
        cells = np.unique(equations.cell[equations.seen[:, tests]]).tolist()
        found = np.zeros((len(cells), len(proxies), len(tests)), self.dtype)
        rows = np.arange(len(proxies))
        for part, cell in zip(found, cells, strict=True):
            for is_flux, columns, seen, factors in self._terms(cell, tests):
                block = self._matrices[cell][is_flux].of_proxies(proxies, equations.local[seen])
                _add(part, rows, columns, block, factors * equations.sign[seen] ** is_flux)
        return found.reshape(-1, len(tests))

    def _by_cell(self, sources: Array) -> list[tuple[int, Array, Array]]:
        """Each cell, with the places of its sources among these, and their numbers in it."""
        sources = self._equations.seen[0, sources]
        cells = self._equations.cell[sources]
        places = ((cell, np.flatnonzero(cells == cell)) for cell in np.unique(cells).tolist())
        return [(cell, rows, self._equations.local[sources[rows]]) for cell, rows in places]

    def _terms(self, cell: int, tests: Array) -> list[tuple[int, Array, Array, Array]]:
        """The terms in a cell's u and in its flux: which tests have each, where, and how much."""
        equations = self._equations
        seen = equations.seen[:, tests]
        is_own = equations.cell[seen] == cell
        found = []
        for is_flux, factors in enumerate((equations.of_u[:, tests], equations.of_flux[:, tests])):
            side, columns = np.nonzero(is_own & (factors != 0))
            if len(columns):
                found.append((is_flux, columns, seen[side, columns], factors[side, columns]))
        return found


class CellProduct:
    """x A, or x Aᵀ, by the products of each cell."""

    def __init__(self, equations: CellEquations) -> None:
        self._equations = equations
        count = len(equations.layers)
        places = equations.seen.ravel(), np.tile(np.arange(count), 2)
        self._mixing = [
            sparse.csr_array((factors.ravel(), places), (len(equations.cell), count))
            for factors in (equations.of_u, equations.of_flux)
        ]

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_products"}

    def __call__(self, rows: Array, transposed: bool) -> Array:
        """The product for rows x."""
        if transposed:
            u, flux = (self._tested(rows @ m.T, i, True) for i, m in enumerate(self._mixing))
            return (u + flux)[:, self._equations.seen[0]]
        rows = self._spread(rows)
        u, flux = (self._tested(rows, i, False) @ m for i, m in enumerate(self._mixing))
        return u + flux

    def integrals(self, rows: Array, is_flux: bool) -> Array:
        """∫ f u or ∫ f ∂u/∂n for each unknown, from the coefficients of f on each cell's panels."""
        return self._tested(self._spread(rows), is_flux, True)[:, self._equations.seen[0]]

    def _spread(self, rows: Array) -> Array:
        found = np.zeros((len(rows), len(self._equations.cell)), rows.dtype)
        found[:, self._equations.seen[0]] = rows
        return found

    def _tested(self, rows: Array, is_flux: int, transposed: bool) -> Array:
        """The product with the matrix by which each density tests u, or the flux, of its cell."""
        equations = self._equations
        found = np.zeros(rows.shape, np.result_type(rows, equations.dtype))
        sign = equations.sign**is_flux
        given = rows * sign if transposed else rows
        for cell, products in zip(equations.cells, self._products, strict=True):
            if (own := given[:, cell.tested]).any():
                found[:, cell.tested] = products[is_flux](own, transposed)
        return (found if transposed else found * sign) + is_flux * equations.mass * rows

    @functools.cached_property
    def _products(self) -> list[tuple[GalerkinProduct, GalerkinProduct]]:
        return [(cell.of_u.product(), cell.of_slope.product()) for cell in self._equations.cells]


@compiled
def _add(out: Array, rows: Array, columns: Array, block: Array, factors: Array) -> None:
    """out[rows, columns] += block × the columns' factors."""
    for i in range(len(rows)):
        line, given = out[rows[i]], block[i]
        for j in range(len(columns)):
            line[np.uint64(columns[j])] += given[j] * factors[j]

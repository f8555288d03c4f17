"""The Galerkin system among materials: u in each cell is the sum of that cell's layers."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots
from madbno.engines.elements._cell_equations import CellEquations
from madbno.engines.elements._layout import Layout
from madbno.engines.elements._system import Balance, System, Weight
from madbno.geometry._3d._panels import Quadrature
from madbno.geometry._3d._partition import Partition3D
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import Chain, LinearMap, SparseMatrix
from madbno.polynomials import _panel_rules
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers
from madbno.potentials._integral import unit_solution
from madbno.problem._conditions import Conditions
from madbno.problem._rows import Rows

# The accuracy that is enough to read a misfit: over `tol`, and at the roughest.
_FOR_CHECKS = 0.02
_ROUGHEST_CHECK = 1e-3


class _Layers(NamedTuple):
    """Some of the strengths, and the cell in which they count."""

    cell: int
    strengths: Array
    layers: PanelLayers


class CellSystem(System):
    """A system with layers for each cell. A fin belongs to the cell that its crease bounds."""

    equations: CellEquations

    def __init__(
        self, conditions: Conditions, layout: Layout, equations: CellEquations, inverse: LinearMap
    ) -> None:
        super().__init__(conditions, layout, equations, inverse)
        problem = self.problem
        assert isinstance(problem.partition, Partition3D)
        self._partition = problem.partition
        self._own = [_Layers(i, own.unknowns, own.layers) for i, own in enumerate(equations.cells)]
        self._fins = []
        if self.fins is not None:
            beside = problem.domain.faces.beside[layout.fins.crease, 0]
            cells = np.repeat(problem.piece_cells[beside], 2)
            for cell in np.unique(cells).tolist():
                on, kernel = cells == cell, equations.cells[cell].layers.kernel
                shape = self.fins.panels[on], self.fins.degree[on], layout.accuracy
                index = self.unknowns + np.flatnonzero(on[self.fins.panel])
                self._fins.append(_Layers(cell, index, PanelLayers(kernel, *shape, is_double=True)))

    def responses(self, x: Array) -> Array:
        found = np.zeros((len(x), self.unknowns), self.equations.dtype)
        cells = self._cells(x)
        for cell, index, layers in self._own:
            own = np.flatnonzero(cells == cell)
            ones = Functionals(np.ones(len(own)))
            found[np.ix_(own, index)] = layers.matrix(np.arange(len(index)), x[own], ones).T
        return found

    def trace(self, x: Array, functionals: Functionals, batch: float = 1) -> LinearMap:
        return self._in_cells(self._own + self._fins, x, self._cells(x), functionals, batch)

    def at_nodes(self, rows: Rows, batch: float) -> LinearMap:
        face = self.boundary.piece
        x = self._beside(self.boundary.local_nodes, face)
        functionals = self.functionals(face, rows)
        cell = self.problem.piece_cells[face]
        return self._in_cells(self._own + self._fins, x, cell, functionals, batch)

    def checked(self, x: Array, face: Array, others: Array, batch: float) -> LinearMap:
        tol = max(self.layout.accuracy, min(_FOR_CHECKS * self.problem.tol, _ROUGHEST_CHECK))
        return self._given(self._own + self._fins, x, face, others, batch, tol)

    def flux(self, part: str) -> Array:
        if part not in self._fluxes:
            domain, parts = self.problem.domain, self._partition.whole.parts
            parts = parts if len(parts) <= 32 else (part,)
            on = np.array([domain.pieces_of([name]) for name in parts])
            weights = on * self.problem.piece_contrasts / domain.frame.scale
            found = self._tested(True, lambda rule, face: weights[:, face])
            self._fluxes.update(zip(parts, found, strict=True))
        return self._fluxes[part]

    @functools.cached_property
    def integrals(self) -> Array:
        ones = np.ones((1, len(self._own)))
        of_u, of_flux = self._for_integrals(ones)
        return (self._tested(False, of_u) + self._tested(True, of_flux))[0]

    def _cells(self, x: Array) -> Array:
        return self._partition.locate(x / self.problem.domain.frame.scale)

    def _in_cells(
        self,
        kinds: list[_Layers],
        x: Array,
        cells: Array,
        functionals: Functionals,
        batch: float,
        tol: float = 0.0,
    ) -> LinearMap:
        blocks = []
        for cell, index, layers in kinds:
            if len(own := np.flatnonzero(cells == cell)):
                trace = self._traced(layers, x[own], functionals.only(own), batch, tol)
                blocks.append(Block(index, own, trace))
        return BlockSum((len(self), len(x)), blocks)

    def _given(
        self, kinds: list[_Layers], x: Array, face: Array, others: Array, batch: float, tol: float
    ) -> LinearMap:
        """`checked`, of some of the layers."""
        problem = self.problem
        seam = np.flatnonzero(problem.is_seam[face])
        twin = self._partition.opposite[face[seam]]
        faces = np.append(face, twin)
        of_twins, across = problem.rows[face[seam]].of_twins()
        factor, direction = self.functionals(faces, Rows.join([problem.rows[face], of_twins]))
        if direction is not None:
            direction = np.pad(direction, ((0, len(others)), (0, 0)))
        trace = self._in_cells(
            kinds,
            np.vstack([self._beside(np.vstack([x, x[seam]]), faces), others]),
            np.append(problem.piece_cells[faces], self._cells(others)),
            Functionals(np.append(factor, np.ones(len(others))), direction),
            batch,
            tol,
        )
        factors = np.concatenate([np.ones(len(x)), across, np.ones(len(others))])
        found = np.concatenate([np.arange(len(x)), seam, len(x) + np.arange(len(others))])
        shape = len(found), len(x) + len(others)
        return Chain(
            trace, SparseMatrix(sparse.coo_array((factors, (np.arange(len(found)), found)), shape))
        )

    def _of_fins_at(self, x: Array, face: Array) -> LinearMap:
        spread = sparse.eye_array(len(self) - self.unknowns, len(self), k=self.unknowns)
        return Chain(SparseMatrix(spread), self._given(self._fins, x, face, x[:0], np.inf, 0.0))

    def _tested(self, is_flux: bool, function: Weight) -> Array:
        layers, mesh = self.equations.layers, self.mesh
        rows = self._moments(layers, function) / layers.panels.areas[layers.panel]
        found = self.equations.product().integrals(rows, is_flux)
        found = np.pad(found, ((0, 0), (0, len(self) - self.unknowns)))
        if self._fins:
            rule = mesh.panels.quadrature(mesh.degree, _panel_rules.beyond)
            face, marks = mesh.face[rule.panel], np.full(len(rule.x), is_flux)
            factor, direction = self.functionals(face, Rows.robin(marks))
            unit = None if direction is None else direction / self.problem.domain.frame.scale
            cells = self.problem.piece_cells[face]
            trace = self._in_cells(self._fins, rule.x, cells, Functionals(factor, unit), 1)
            found = found + trace.adjoint((function(rule, face) * rule.weights).conj()).conj()
        return found

    def _for_integrals(self, shares: Array) -> tuple[Weight, Weight]:
        """The weights of u and of ∂u/∂n in Σ share × ∫ u over the cells, for shares (k, cells)."""
        problem, scale = self.problem, self.problem.domain.frame.scale

        def weights(is_flux: bool, rule: Quadrature, face: Array) -> Array:
            cells = problem.piece_cells[face]
            found = np.zeros(len(face), problem.dtype)
            for cell in np.flatnonzero(shares.any(axis=0)):
                kernel, own = problem.cell_media[cell].kernel, cells == cell
                phi, gradient = unit_solution(kernel, problem.domain, rule.x[own] / scale)
                normals = problem.domain.faces.normals[face[own]]
                found[own] = -phi / scale if is_flux else dots(gradient, normals) / scale**2
            return shares[:, cells] * found

        return functools.partial(weights, False), functools.partial(weights, True)

    @functools.cached_property
    def _balance(self) -> Balance | None:
        """Gauss's law on each island, where ∮ a ∂u/∂n = −∫ a c u in a cell with L = Δ + c:

            ∮_rim a ∂u/∂n of the neighbours + ∮ a α u − ∮_held a ∂u/∂n − ∫ a c u = ∮ a × flux data.

        Its terms are all small, which those of the island's own equations are not. If it says
        nothing, the mean of u along the boundary is 0. A uniform flux is the further unknown.
        """
        problem, boundary = self.problem, self.boundary
        if not problem.islands:
            return None
        scale = problem.domain.frame.scale
        cells = np.array([island.cells for island in problem.islands])
        within = cells[:, problem.piece_cells]
        beyond = cells[:, self._partition.across] & problem.is_seam
        is_outer = within & ~problem.is_seam
        a = problem.piece_contrasts
        shifts = np.array([medium.kernel.shift for medium in problem.cell_media])
        rows = problem.rows
        is_free = ~(within & ~beyond & (problem.is_seam | rows.sets_level)).any(axis=1)
        is_free &= ~(cells * shifts).any(axis=1)
        is_free = is_free[:, None]
        of_u = (within * a * rows.stiffness + (is_free & is_outer)) / scale**2
        of_flux = a * (1.0 * (beyond & ~within) - (within & rows.gives_u)) / scale
        u, flux = self._for_integrals(-1.0 * cells * problem.contrasts * shifts)
        of_strengths = self._tested(False, lambda r, face: of_u[:, face] + u(r, face))
        of_strengths += self._tested(True, lambda r, face: of_flux[:, face] + flux(r, face))
        takes_flux = within & rows.has_slope
        of_data = (takes_flux & ~is_free)[:, boundary.piece] * self.conditions.flux_weights
        rule = self.mesh.panels.quadrature(self.mesh.degree, _panel_rules.plain)
        right = (takes_flux & ~beyond)[:, self.mesh.face[rule.panel]] @ self._testing(rule)
        uniform = np.pad(self.inverse.apply(right), ((0, 0), (0, len(self) - self.unknowns)))
        return Balance(
            of_data.T, of_strengths.T, np.linalg.solve(uniform @ of_strengths.T, uniform)
        )

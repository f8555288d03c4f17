"""The unknowns of the border, which do not live on a few panels.

In turn they are:

- the constant of each floating part, whose equation gives its total flux;
- a constant on each loose shell. A cell's matrix all but annuls a constant, so its errors would
  swamp what does set the level, and spoil the balance of fluxes. Green's identity gives the column
  exactly;
- a multiplier for each of those, which keeps the mean of the shell's other functions at 0;
- a multiplier for each body whose level is free, which keeps the mean of u at 0;
- the absorbers.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from madbno._arrays import Array, dots
from madbno.engines.elements._absorbers import Absorbers
from madbno.engines.elements._basis import Basis
from madbno.engines.elements._cell import Cell
from madbno.engines.elements._surface import Shell, Surface, Wall
from madbno.potentials._3d._panel_fields import PanelFields
from madbno.summation._direct import kernel_matrix
from madbno.summation._points import Points

# Up to so many radians across a loose shell, its column is taken from Green's identity.
_SLOW = 0.2


class Border:
    """The slices count among the unknowns of the border."""

    def __init__(self, surface: Surface, absorbers: Absorbers) -> None:
        self.surface = surface
        self.absorbers = absorbers
        shells = len(surface.loose_shells)
        counts = [
            len(surface.floating),
            shells,
            shells,
            len(surface.problem.level_bodies),
            len(absorbers.x),
        ]
        self._numbers = np.array([shell.number for shell in surface.loose_shells], int)
        ends = np.cumsum([0, *counts]).tolist()
        self.of_shells, self.of_means, self.of_levels, self.of_absorbers = map(
            slice, ends[1:], ends[2:]
        )

    def __len__(self) -> int:
        return int(self.of_absorbers.stop)

    def in_modes(self, basis: Basis) -> sparse.csr_array:
        """The layers of its functions, as rows of the mesh's modes.

        On a sheet u is no unknown, so a multiplier reads its mean through a uniform single layer.
        """
        surface, mesh = self.surface, basis.mesh
        modes, face = mesh.modes, mesh.face
        is_sheet = surface.is_sheet[face]
        hats = (
            sparse.csr_array(1.0 * surface.floating[:, face] * ~is_sheet) @ basis.shares.T
        ).toarray()
        is_lifted = (hats > 0) & basis.is_hat & (np.cumsum(hats > 0, axis=0) == 1)
        rows = [
            sparse.csr_array(1.0 * is_lifted) @ basis.in_modes,
            self._at(
                basis, modes.of_value, self._numbers[:, None] == surface.domain.piece_shells[face]
            ),
            sparse.csr_array((len(surface.loose_shells), modes.count)),
            self._level_weights(basis, is_sheet, modes.is_flux),
            sparse.csr_array((len(self.absorbers.x), modes.count)),
        ]
        return sparse.vstack(rows, format="csr")

    def local_terms(self, basis: Basis, in_modes: sparse.csr_array) -> sparse.csr_array:
        """The rows (border, functions) that need no kernel. The matrix has their transposes too."""
        surface, mesh = self.surface, basis.mesh
        modes = mesh.modes
        is_sheet = surface.is_sheet[mesh.face]
        on_sheets = self._at(
            basis, modes.of_flux, -mesh.areas * is_sheet * surface.floating[:, mesh.face]
        )
        constants = (
            in_modes[basis.locals :][self.of_shells][:, modes.of_value].toarray() * mesh.areas
        )
        means = self._at(basis, modes.of_value, constants / constants.sum(axis=1, keepdims=True))
        rows = [
            on_sheets @ basis.in_modes.T,
            sparse.csr_array((len(constants), basis.size)),
            means @ basis.in_modes.T,
            self._level_weights(basis, ~is_sheet, ~modes.is_flux) @ in_modes.T,
            sparse.csr_array((len(self.absorbers.x), basis.size)),
        ]
        return sparse.vstack(rows, format="csr")

    def needs_all_blocks(self, face: Array) -> Array:
        """Marks for the faces of the shells whose columns take the whole Galerkin matrix."""
        surface = self.surface
        numbers = [
            shell.number
            for shell in surface.loose_shells
            if any(
                kernel.rate and self._is_exact(shell, i) for i, kernel in enumerate(surface.kernels)
            )
        ]
        return np.isin(surface.domain.piece_shells[face], numbers)

    def kernel_terms(self, basis: Basis, cell: Cell, number: int, factors: Array) -> Array:
        """One cell's share of the rows (border, functions). `factors` take t to q."""
        layers, modes = cell.layers, cell.functions.modes
        own = slice(basis.locals, basis.unknowns)
        found = np.zeros((len(self), basis.size), self.surface.dtype)
        layered = modes[own][: self.of_absorbers.start].toarray().astype(layers.dtype)
        exact = np.zeros_like(layered)
        index = np.flatnonzero(self.absorbers.cell == number)
        x, at_absorbers = (
            self.absorbers.x[index],
            np.zeros((len(layered), len(index)), layers.dtype),
        )
        for row, shell in enumerate(self.surface.loose_shells, self.of_shells.start):
            if self._is_exact(shell, number):
                layered[row], exact[row], beside = self._by_identity(
                    basis, cell, shell, shell.walls[number], x
                )
                at_absorbers[row] = beside
        if len(rows := np.flatnonzero(layered.any(axis=1))):
            exact[rows] += cell.matrix.apply(layered[rows])
        found[: len(exact)] = exact @ modes.T * factors

        if len(index):
            rows = self.of_absorbers.start + index
            fields = PanelFields(cell.functions, x, False)
            found[rows] = fields.transposed(np.eye(len(x))) * factors
            found[rows, own.start : own.start + len(layered)] = (
                at_absorbers + fields.of_modes(layered)
            ).T
            found[: len(layered), own.start + rows] = found[
                rows, own.start : own.start + len(layered)
            ].T
            kernel = layers.kernel
            among = kernel_matrix(kernel, Points(x), Points(x), reals=kernel.reals)[:, 0]
            among = among[0] + 1j * among[1] if kernel.is_complex else among[0]
            np.fill_diagonal(among, self.absorbers.impedance[index])
            found[np.ix_(rows, own.start + rows)] = among
        return cell.contrast * found

    def _is_exact(self, shell: Shell, number: int) -> bool:
        """Whether a shell bounds a cell in which it is slow."""
        wall = shell.walls.get(number)
        return wall is not None and self.surface.kernels[number].rate * wall.size < _SLOW

    def _by_identity(
        self, basis: Basis, cell: Cell, shell: Shell, wall: Wall, x: Array
    ) -> tuple[Array, Array, Array]:
        """A shell's constant as some modes, and the known rest of its field: tested, and at x.

        For a solution v, the densities (∂v/∂n, v) on the shell give v within it, v / 2 on it, and 0
        outside. With v = sin(kr) / kr, what that leaves of the constant is of the order of k².
        """
        mesh, modes, kernel = basis.mesh, basis.mesh.modes, cell.layers.kernel
        series: Any = [n and (-kernel.shift) ** n / math.factorial(2 * n + 1) for n in range(7)]
        number = self.surface.domain.piece_shells[mesh.face]
        others, first = np.unique(np.where(number == shell.number, -1, number), return_index=True)
        within = others[1:][wall.encloses(mesh.shape.centers[first[1:]])]
        shares = (
            wall.sign
            * (np.isin(number, within) + (number == shell.number) / 2)
            * mesh.areas
            * cell.sides
        )
        slope: Array = np.zeros(modes.count)
        value = slope
        if kernel.rate:

            def radial(y: Array, terms: Array) -> Array:
                return polynomial.polyval(dots(y - wall.center, y - wall.center), terms)

            slope = mesh.in_modes(
                lambda y, n: 2 * dots(y - wall.center, n) * radial(y, polynomial.polyder(series))
            )
            value = mesh.in_modes(lambda y, _: radial(y, series))
        layered = -np.where(modes.is_flux, slope, value) * (number == shell.number)[modes.panel]
        tested = np.where(modes.is_flux, value + (modes.index == 0), -slope) * shares[modes.panel]
        tested = tested @ cell.of_mesh
        tested[cell.layers.first[len(cell.panels)] :] = 0
        away = x - wall.center
        at_points = (
            wall.sign * wall.encloses(x) * (1 + polynomial.polyval(dots(away, away), series))
        )
        return layered @ cell.of_mesh, tested, at_points

    def _level_weights(self, basis: Basis, panels: Array, modes: Array) -> sparse.csr_array:
        """The mean over the user's boundary of each body whose level is free, at marked modes."""
        mesh, problem = basis.mesh, self.surface.problem
        if not len(problem.level_bodies):
            return sparse.csr_array((0, mesh.modes.count))
        weights = (
            (problem.level_bodies & ~problem.is_seam)[:, mesh.face]
            * mesh.areas
            * (1 + problem.is_thin[mesh.face])
        )
        weights = weights * panels / (weights @ mesh.stretch[mesh.modes.of_value])[:, None]
        own = np.flatnonzero(modes & (mesh.stretch != 0))
        entries = mesh.stretch[own], (mesh.modes.panel[own], own)
        return sparse.csr_array(weights) @ sparse.csr_array(entries, (len(mesh), mesh.modes.count))

    @staticmethod
    def _at(basis: Basis, first: Array, values: Array) -> sparse.csr_array:
        """Rows of modes with a value (rows, panels) at one mode of each panel."""
        row, panel = np.nonzero(values)
        return sparse.csr_array(
            (1.0 * values[row, panel], (row, first[panel])), (len(values), basis.mesh.modes.count)
        )

"""The equations of the spheres: each condition, tested with each harmonic.

A series about a sphere's centre has one term for each harmonic on it and on all concentric spheres.
So the matrix is D + C, where D has a small block for each degree, and the coupling C between
different centres has only low degrees. With S the unknowns that C sees, x (D + C) = g becomes

    x_S (D + C)_S D⁻¹[:, S] = (g D⁻¹)_S,    and for the others    x = (g − x_S (D + C)_S) D⁻¹.

A block of D may be singular although the whole is not. Its unknowns then join S, and it counts
as the identity in D⁻¹.
"""

import functools
import math

import numpy as np
from scipy import linalg, sparse

from madbno._arrays import EPS, Array
from madbno.engines.spheres._degrees import Degrees, families
from madbno.engines.spheres._radial import Radial
from madbno.engines.spheres._series import OnGrid, Series, SeriesSum
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._partition import Partition3D
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, Select, SparseMatrix, Stack
from madbno.polynomials import _harmonics
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.problem._rows import Rows

# Terms that have faded to this share of the tolerance are left out of sums.
_FADED = 1e-3

# A scaled block whose inverse is larger counts as singular.
_SINGULAR = 1e3

# The degree of the grid on which the coupling is tested, beyond that of the coupling.
_BEYOND = 8

# The sum of Y₀⁰ over the unit sphere.
_OF_Y0 = math.sqrt(4 * np.pi)


class System:
    """u in each cell is the sum of the series of its spheres. Lengths are in the frame."""

    def __init__(self, conditions: Conditions, degrees: Degrees) -> None:
        problem, boundary = conditions.problem, conditions.boundary
        assert isinstance(problem, Problem3D)
        assert isinstance(problem.partition, Partition3D)
        assert isinstance(boundary, BoundaryMesh3D)
        self.conditions, self.problem, self.boundary = conditions, problem, boundary
        self.degrees = degrees
        self.twin = problem.partition.opposite
        self.decays = families(problem)[1]  # Of each series' terms, on each other sphere.
        self._scale = problem.domain.frame.scale
        self._tol = _FADED * problem.working_tol
        self.series: list[Series] = []
        self._count = 0
        for (center, radius, sign, _), cell, degree in zip(
            problem.domain.spheres, problem.piece_cells.tolist(), degrees.kept.tolist(), strict=True
        ):
            kernel = problem.cell_media[cell].kernel.in_units_of(1 / self._scale)
            radial = Radial(kernel, radius, sign > 0, degree, problem.dtype.kind != "c")
            self.series.append(Series(center, radius, sign, cell, degree, self._count, radial))
            self._count += (degree + 1) ** 2
        # The share of u and of ∂u/∂n on each piece (rows) in each piece's condition.
        self.of_u, self.of_flux = (each.toarray() for each in problem.rows.matrices(self.twin))
        self.analysis = BlockSum(
            (conditions.width, len(self)),
            [
                Block(nodes, s.unknowns(s.degree), OnGrid(s.degree, analyses=True))
                for nodes, s in zip(boundary.on_spheres, self.series, strict=True)
            ],
        )
        self._means: dict[tuple[int, bool], Array] = {}
        self.inverse = self._inverted()

    def __len__(self) -> int:
        return self._count

    @functools.cached_property
    def of_data(self) -> LinearMap:
        """From the data at the nodes to the unknowns."""
        conditions = self.conditions
        linear: LinearMap = Chain(self.analysis, self.inverse)
        if len(conditions.null_vectors):
            count = conditions.width
            net = Chain(Matrix(-conditions.imbalances.T), Matrix(conditions.null_vectors))
            blocks = [Block(ALL, ALL, Select(count)), Block(ALL, ALL, net)]
            linear = Chain(BlockSum((count, count), blocks), linear)
        return linear

    def from_data(self, trace: LinearMap) -> LinearMap:
        """The map from the data to a trace of the unknowns."""
        return Chain(self.of_data, trace)

    def read(self, trace: LinearMap, strengths: Array) -> Array:
        """A trace of the solutions with these unknowns."""
        return trace.apply(strengths)

    def unit(self, piece: int, degree: Array | int) -> Array:
        """The size of a piece's data, for a term of size 1."""
        series = self.series[piece]
        rate = self.problem.cell_media[series.cell].kernel.rate
        length = 1 / ((degree + 1) * self._scale / series.radius + rate)
        return self.problem.unit(length, np.array(piece))

    def at_points(self, x: Array, gradient: bool, batch: float) -> LinearMap:
        """From the unknowns to u, or to ∇u. For an endless batch it keeps its matrix."""
        keeps = math.isinf(batch)
        assert self.problem.partition is not None
        cell = self.problem.partition.locate(x / self._scale)
        if not gradient:
            return self.summed(x, cell, np.ones(len(x)), None, keeps)
        axes = np.tile(np.eye(3), (len(x), 1))
        return self.summed(x.repeat(3, 0), cell.repeat(3), np.zeros(len(axes)), axes, keeps)

    def summed(
        self,
        x: Array,
        cell: Array,
        factor: Array,
        direction: Array | None,
        keeps: bool = False,
        series: list[Series] | None = None,
    ) -> LinearMap:
        """factor × u + direction · ∇u in the user's units, from all series or from some."""
        functionals = factor, None if direction is None else direction * self._scale
        every = self.series if series is None else series
        return SeriesSum(every, len(self), x, cell, functionals, self._tol, keeps)

    def at_nodes(self, rows: Rows) -> LinearMap:
        """From the unknowns to rows at the nodes, which are u or ∂u/∂n all over each sphere."""
        blocks = []
        for piece, nodes in enumerate(self.boundary.on_spheres):
            own, flux = self.series[piece], bool(rows.has_slope[nodes.start])
            n = _harmonics.degrees(own.degree)
            for series, factors in self._concentric(piece):
                matrix = SparseMatrix.diagonal(factors[flux][n])
                linear = Chain(matrix, OnGrid(own.degree, analyses=False))
                blocks.append(Block(series.unknowns(own.degree), nodes, linear))
            if self.degrees.is_coupled[piece]:
                blocks.append(Block(ALL, nodes, self._of_others(piece, flux, own.degree)))
        return BlockSum((len(self), self.conditions.width), blocks)

    def flux(self, part: str) -> Array:
        """∫ a ∂u/∂n ds over a part, for each unknown."""
        pieces = np.flatnonzero(self.problem.domain.pieces_of([part])).tolist()
        areas = [_OF_Y0 * (self.series[i].radius / self._scale) ** 2 for i in pieces]
        means = np.array([self._mean(piece, True) for piece in pieces])
        return (areas * self.problem.piece_contrasts[pieces]) @ means

    def _concentric(self, piece: int) -> list[tuple[Series, tuple[Array, Array]]]:
        """The series of a piece's cell about its centre, with their u and ∂u/∂n by degree."""
        own, family = self.series[piece], self.degrees.family
        found = []
        for series, its_family in zip(self.series, family, strict=True):
            if series.cell == own.cell and its_family == family[piece]:
                value, slope = series.radial(np.array([own.radius]), own.degree)
                to_flux = own.sign * self._scale / own.radius
                found.append((series, (value[:, 0], slope[:, 0] * to_flux)))
        return found

    def _others(self, piece: int) -> list[int]:
        """The pieces of its cell that have another centre."""
        cell, family = self.problem.piece_cells, self.degrees.family
        return list(np.flatnonzero((cell == cell[piece]) & (family != family[piece])))

    def _of_others(self, piece: int, is_flux: bool, degree: int) -> LinearMap:
        """The u or ∂u/∂n of the cell's other series, on a piece's grid of this degree."""
        own = self.series[piece]
        away = _harmonics.grid(degree)[0]
        ones = np.ones(len(away), int)
        functionals = 1.0 * ones - is_flux, own.sign * away if is_flux else None
        series = [self.series[i] for i in self._others(piece)]
        return self.summed(
            own.center + own.radius * away, own.cell * ones, *functionals, series=series
        )

    def _mean(self, piece: int, is_flux: bool) -> Array:
        """The coefficient of Y₀⁰ in u or ∂u/∂n on a piece, for each unknown.

        For Laplace it is exact, since a high contrast would amplify the error of a rule.
        """
        if (piece, is_flux) in self._means:
            return self._means[piece, is_flux]
        own = self.series[piece]
        found = np.zeros(len(self), self.problem.dtype)
        if is_flux and self.problem.cell_media[own.cell].kernel.has_constant_solutions:
            for series in (self.series[i] for i in self._others(piece) if own.sign > 0):
                slope = series.radial(np.array([own.radius]), 0)[1].item()
                found[series.first] = slope * self._scale / own.radius
        elif self._others(piece):
            degree = int(self.degrees.coupled[piece]) + _BEYOND
            weights = _harmonics.grid(degree)[1][None] / _OF_Y0
            found += self._of_others(piece, is_flux, degree).adjoint(weights)[0].conj()
        for series, factors in self._concentric(piece):
            found[series.first] = factors[is_flux][0]
        self._means[piece, is_flux] = found
        return found

    def _inverted(self) -> LinearMap:
        """From the data's coefficients to the unknowns."""
        plain, blocks, is_dense = self._by_degree()
        for series, degree, is_coupled in zip(
            self.series, self.degrees.coupled.tolist(), self.degrees.is_coupled, strict=True
        ):
            is_dense[series.unknowns(degree)] |= is_coupled
        dense = np.flatnonzero(is_dense)
        is_seen = is_dense.copy()
        is_seen[plain[dense].indices] = True
        for series, degree in zip(self.series, self.degrees.coupled.tolist(), strict=True):
            is_seen[series.unknowns(degree)] = True
        seen = np.flatnonzero(is_seen)
        rows = plain[dense][:, seen].toarray()
        self._couple(rows, dense, seen)
        kept = np.ones(len(self))
        if self.problem.has_null_space:  # The mean of u takes the place of the net flux.
            outer = np.flatnonzero(~self.problem.is_seam).tolist()
            around = max((self.series[i] for i in outer), key=lambda series: series.radius)
            mean = np.sum([self.series[i].radius ** 2 * self._mean(i, False) for i in outer], 0)
            rows[:, np.searchsorted(seen, around.first)] = mean[dense]
            kept[around.first] = 0

        reduced = (blocks[seen][:, dense].T @ rows.T).T
        first = SparseMatrix(sparse.diags_array(kept) @ blocks)
        of_dense = Chain(Select(len(self), dense), Matrix(_inverse(reduced)))
        rest = sparse.diags_array(1.0 * ~is_dense)
        mending = Chain(Matrix(rows), SparseMatrix(-blocks[seen] @ rest))
        both = Stack(SparseMatrix(rest), of_dense)
        last = slice(len(self), None)
        parts = [
            Block(slice(len(self)), ALL, Select(len(self))),
            Block(last, ALL, mending),
            Block(last, dense, Select(len(dense))),
        ]
        return Chain(first, both, BlockSum(both.shape[::-1], parts))

    def _by_degree(self) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """D, its inverse, and which unknowns have a singular block or the degree 0."""
        index = {series.first: i for i, series in enumerate(self.series)}
        is_dense = np.zeros(len(self), bool)
        entries = []
        for family in np.unique(self.degrees.family):
            pieces = np.flatnonzero(self.degrees.family == family).tolist()
            degree = self.series[pieces[0]].degree
            blocks = np.zeros((degree + 1, len(pieces), len(pieces)), self.problem.dtype)
            for piece in pieces:
                for series, (u, flux) in self._concentric(piece):
                    row = pieces.index(index[series.first])
                    blocks[:, row] += np.outer(u, self.of_u[piece, pieces])
                    blocks[:, row] += np.outer(flux, self.of_flux[piece, pieces])
            units = np.column_stack([self.unit(i, np.arange(degree + 1)) for i in pieces])
            scaled = blocks / units[:, None]
            is_singular = np.linalg.svd(scaled, compute_uv=False)[:, -1] < 1 / _SINGULAR
            is_singular[0] = True
            scaled[is_singular] = np.eye(len(pieces))
            inverses = np.linalg.inv(scaled) / units[..., None]
            n = _harmonics.degrees(degree)
            own: Array = np.add.outer(np.arange(len(n)), [self.series[i].first for i in pieces])
            is_dense[own[is_singular[n]]] = True
            places = np.broadcast_arrays(own[:, :, None], own[:, None])
            entries.append([a.ravel() for a in (blocks[n], inverses[n], *places)])
        plain, inverse, *where = map(np.concatenate, zip(*entries, strict=True))
        shape = len(self), len(self)
        plain, inverse = (sparse.csr_array((a, tuple(where)), shape) for a in (plain, inverse))
        return plain, inverse, is_dense

    def _couple(self, rows: Array, dense: Array, seen: Array) -> None:
        """Add C to the matrix of the `dense` unknowns and the equations that are `seen`."""
        ratios = self.decays
        coupled = self.degrees.coupled.tolist()
        for piece, source in np.argwhere(ratios).tolist():
            own, series = self.series[piece], self.series[source]
            # Far apart, fewer degrees will do.
            of_test, of_source = (
                min(coupled[i], self.series[i].needed(r, self._tol))
                for i, j in ((piece, source), (source, piece))
                for r in [self.series[i].radius * ratios[i, j] ** self.series[i].sign]
            )
            grid = of_test + _BEYOND
            away = _harmonics.grid(grid)[0]
            x, ones = own.center + own.radius * away, np.ones(len(away))
            start = np.searchsorted(dense, series.first)
            sources = slice(start, start + (of_source + 1) ** 2)
            for is_flux, shares in enumerate((self.of_u[piece], self.of_flux[piece])):
                if not shares.any():
                    continue
                direction = own.sign * self._scale * away if is_flux else None
                terms = series.terms(x, ones - is_flux, direction, of_source)
                block = _harmonics.analysed(terms, grid)[:, : (of_test + 1) ** 2]
                if is_flux:
                    block = block.astype(rows.dtype)
                    block[:, 0] = self._mean(piece, True)[series.unknowns(of_source)]
                for tested in np.flatnonzero(shares):
                    start = np.searchsorted(seen, self.series[tested].first)
                    rows[sources, start : start + block.shape[1]] += shares[tested] * block


def _inverse(matrix: Array) -> Array:
    """The inverse; or of a matrix within rounding, whose size then shows a resonance."""
    scale = 1 / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    getrf, getri = linalg.get_lapack_funcs(("getrf", "getri"), (matrix,))
    factors, pivots, _ = getrf(np.asfortranarray(matrix * scale), overwrite_a=True)
    pivot = factors.diagonal()
    np.fill_diagonal(factors, np.where(pivot == 0, EPS**2, pivot))
    return getri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0] * scale[:, None]

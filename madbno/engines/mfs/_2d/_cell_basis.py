"""The basis of a domain that is cut into cells, and its collocation matrix.

Each function counts in one cell only, so its charge may lie in another.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._2d._matrix import Matrix2D
from madbno.engines.mfs._basis import Trace
from madbno.equations._equation import Kernel
from madbno.geometry._2d._subdivision import Subdivision
from madbno.linalg._kernel_matrix import Ball, labels_of
from madbno.problem._2d import Problem2D
from madbno.problem._rows import Rows
from madbno.summation._densities import Densities
from madbno.summation._points import Points


class _Share(NamedTuple):
    """What one cell's functions add to a trace: their own `trace` at some rows, with factors."""

    cell: int
    columns: slice
    rows: Array
    factors: Array
    trace: Trace


class CellBasis(Basis2D):
    """The functions of one cell after another."""

    kept_entries = 2**21  # Most of them would be zeros.

    def __init__(
        self, subdivision: Subdivision, bases: Sequence[Basis2D], contrasts: Array
    ) -> None:
        counts = [len(basis) for basis in bases]
        points = Points.join([basis.charge_points for basis in bases])
        points = replace(points, cell=np.repeat(np.arange(len(bases)), counts))
        super().__init__(bases[0].kernel, points, bases[0].size, bases[0].is_whole)
        self.dtype = np.result_type(contrasts, *(basis.dtype for basis in bases))
        self._contrasts = contrasts
        self._subdivision = subdivision
        self._bases = bases
        ends = np.cumsum([0, *counts]).tolist()
        self._columns = list(map(slice, ends, ends[1:]))

    @classmethod
    def of(cls, problem: Problem2D, charge_points: Points) -> "CellBasis":
        """The basis for charges that know their cells. Each cell's first should be its deepest."""
        assert problem.partition is not None
        bases = []
        for i, kernel in enumerate(medium.kernel for medium in problem.cell_media):
            own = charge_points[np.flatnonzero(charge_points.cell == i)]
            is_whole = kernel.is_lossy or (kernel.is_complex and problem.radiates)
            has_sink = problem.domain.is_exterior and kernel.has_constant_solutions and not i
            sink, size = own[:1] if has_sink else None, problem.domain.frame.size
            bases.append(Basis2D(kernel, own, size, is_whole, sink, problem.working_tol))
        return cls(problem.partition, bases, problem.contrasts)

    def at(self, charge_points: Points) -> "CellBasis":
        bases = [
            basis.at(charge_points[np.flatnonzero(charge_points.cell == i)])
            for i, basis in enumerate(self._bases)
        ]
        return CellBasis(self._subdivision, bases, self._contrasts)

    def with_kernel(self, kernel: Kernel) -> "CellBasis":
        bases = [basis.with_kernel(kernel) for basis in self._bases]
        return CellBasis(self._subdivision, bases, self._contrasts)

    @functools.cached_property
    def at_infinity(self) -> Array:
        return np.concatenate([basis.at_infinity for basis in self._bases])

    def sum(
        self, strengths: Array, points: Points, gradient: bool = False, tol: float = 0.0
    ) -> Array:
        shape = len(strengths), 1 + 2 * gradient, len(points)
        found = np.empty(shape, np.result_type(strengths, self.dtype))
        for basis, columns, own in self._groups(points):
            found[..., own] = basis.sum(strengths[:, columns], points[own], gradient, tol)
        return found

    def integrated(self, points: Points, densities: Densities) -> Array:
        dtype = np.result_type(self.dtype, complex if densities.is_complex else float)
        found = np.zeros((densities.batch, len(self)), dtype)
        for basis, columns, own in self._groups(points):
            found[:, columns] = basis.integrated(points[own], densities.each(lambda a: a[:, own]))  # noqa: B023
        return found

    def components(self, points: Points, axis: Array | None, whole: bool = False) -> Array:
        found = np.zeros((len(self), len(points)), self.dtype)
        for basis, columns, own in self._groups(points):
            found[columns, own] = basis.components(points[own], None if axis is None else axis[own])
        return found

    def spanning(self, points: Points, axis: Array | None) -> Array:
        blocks = []
        for basis, _, own in self._groups(points):
            rows = basis.spanning(points[own], None if axis is None else axis[own])
            blocks.append(np.zeros((len(rows), len(points))))
            blocks[-1][:, own] = rows
        return np.vstack(blocks)

    def fill(self, trace: Trace, out: Array) -> None:
        out[...] = 0
        for share in self.shares(trace):
            out[share.columns, share.rows] = share.trace.matrix() * share.factors

    def reader(self, trace: Trace) -> Callable[[Array], Array]:
        shares, count, dtype = self.shares(trace), len(trace.points), trace.dtype
        readers = [share.trace.basis.reader(share.trace) for share in shares]

        def read(strengths: Array) -> Array:
            found = np.zeros((len(strengths), count), np.result_type(strengths, dtype))
            for share, reader in zip(shares, readers, strict=True):
                found[:, share.rows] += reader(strengths[:, share.columns]) * share.factors
            return found

        return read

    def mixed(self, trace: Trace, weights: Array) -> Array:
        found = np.zeros((len(self), *weights.shape[1:]), np.result_type(weights, trace.dtype))
        for share in self.shares(trace):
            found[share.columns] = share.trace.mixed((weights[share.rows].T * share.factors).T)
        return found

    def shares(self, trace: Trace) -> list[_Share]:
        """The share of each cell that has one in a trace."""
        cell = self._cells(trace.points)
        across = np.full(len(cell), -1) if trace.across is None else trace.across
        of_twins, across_factors = trace.rows.of_twins()
        signs = 1 - 2 * of_twins.slope  # A twin's normal is the opposite of its point's.
        both = Rows.join([trace.rows.own, replace(of_twins, value=of_twins.value * signs)])
        found = []
        for i in np.setdiff1d(np.union1d(cell, across), -1).tolist():
            if len(self._bases[i]):
                seen = np.flatnonzero((cell == i) | (across == i))
                is_twin = cell[seen] != i
                rows = both[seen + len(cell) * is_twin]
                own = Trace(self._bases[i], trace.points[seen], trace.normals[seen], rows)
                factors = np.where(is_twin, (across_factors * signs)[seen], 1.0)
                found.append(_Share(i, self._columns[i], seen, factors, own))
        return found

    def _cells(self, points: Points) -> Array:
        if points.cell is not None:
            return points.cell
        return self._subdivision.locate(points.relative_to(self._subdivision.whole.frame.center))

    def _groups(self, points: Points) -> Iterator[tuple[Basis2D, slice, Array]]:
        cell = self._cells(points)
        for i in np.unique(cell).tolist():
            yield self._bases[i], self._columns[i], np.flatnonzero(cell == i)


class CellMatrix:
    """A `Matrix2D` for each cell, on the rows that see it."""

    cutoff = Matrix2D.cutoff

    def __init__(
        self, known: Trace, weights: Array, extra: Array, origin: Array, ridge: float
    ) -> None:
        basis = known.basis
        assert isinstance(basis, CellBasis)
        assert basis.charge_points.cell is not None
        assert known.points.cell is not None
        assert known.across is not None
        self.shape = (len(weights) + len(extra), len(basis))
        self.dtype: np.dtype[Any] = known.dtype
        self._extra = extra
        self._of_columns = basis.charge_points.cell
        self._of_rows = np.array([known.points.cell, known.across])
        self._shares = basis.shares(known)
        self._matrices = [
            Matrix2D(
                s.trace, weights[s.rows] * np.abs(s.factors), extra[:, s.columns], origin, ridge
            )
            for s in self._shares
        ]
        self._phases = [share.factors / np.abs(share.factors) for share in self._shares]
        kernels = (share.trace.basis.kernel for share in self._shares)
        self._of_each_kernel = list(dict(zip(kernels, self._matrices, strict=True)).values())
        self.leaf = self._matrices[0].leaf
        self.row_points = known.points.relative_to(origin) * basis.scale
        self.column_points = np.vstack([matrix.column_points for matrix in self._matrices])
        self.column_radii = np.zeros(len(basis))
        self._around_rows = [_disk(matrix.row_points) for matrix in self._matrices]
        self._around_columns = [_disk(matrix.column_points) for matrix in self._matrices]
        self.column_labels = np.concatenate([matrix.column_labels for matrix in self._matrices])
        self.column_labels += labels_of(self._of_columns)
        self.row_labels = np.append(
            labels_of(*self._of_rows), np.arange(len(extra), dtype=np.uint64)
        )
        for share, matrix in zip(self._shares, self._matrices, strict=True):
            self.row_labels[share.rows] += matrix.row_labels[: len(share.rows)]

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries, in a new array. Rows that have no point come last."""
        count = len(self.row_points)
        placed = rows[rows < count]
        found = np.zeros((len(rows), len(columns)), self.dtype)
        found[len(placed) :] = self._extra.take(columns, axis=1)[rows[len(placed) :] - count]
        seen = self._of_rows[:, placed]
        for cell, at, own in self._columns(columns, seen):
            places = np.flatnonzero((seen[0] == cell) | (seen[1] == cell))
            theirs = np.searchsorted(self._shares[cell].rows, placed[places])
            block = self._matrices[cell].block(theirs, own) * self._phases[cell][theirs, None]
            found[places[:, None], at] = block
        return found

    def balls(self, center: Array, radius: float) -> list[Ball]:
        """The balls for a box, which are the same in every cell."""
        return self._matrices[0].balls(center, radius)

    def proxies(self, ball: Ball) -> int:
        """The number of proxies for each cell that a box touches."""
        return max(matrix.proxies(ball) for matrix in self._of_each_kernel)

    def incoming(self, rows: Array, ball: Ball) -> list[Array]:
        """The proxies' traces in each cell that the rows see, unless all its charges are near."""
        blocks = [np.zeros((0, len(rows)))]
        for cell in np.setdiff1d(self._of_rows[:, rows], -1).tolist():
            if _is_within(self._around_columns[cell], ball) and cell:  # The first may have a sink.
                continue
            places, own = self._rows(rows, cell)
            fields = [b * self._phases[cell][own] for b in self._matrices[cell].incoming(own, ball)]
            blocks += _spread(fields, places, len(rows))
        return blocks

    def outgoing(self, columns: Array, ball: Ball) -> list[Array]:
        """The values at the proxies in each of the columns' cells, unless all its rows are near."""
        blocks = [np.zeros((0, len(columns)))]
        for cell, at, own in self._columns(columns):
            if not _is_within(self._around_rows[cell], ball):
                blocks += _spread(self._matrices[cell].outgoing(own, ball), at, len(columns))
        return blocks

    def _rows(self, rows: Array, cell: int) -> tuple[Array, Array]:
        """The places among the rows of those that see a cell, and their numbers in its matrix."""
        places = np.flatnonzero((self._of_rows[:, rows] == cell).any(axis=0))
        return places, np.searchsorted(self._shares[cell].rows, rows[places])

    def _columns(
        self, columns: Array, among: Array | None = None
    ) -> Iterator[tuple[int, Array, Array]]:
        """For each cell, or each `among` some: its columns' places, and their numbers in it."""
        cells = self._of_columns[columns]
        for cell in (np.unique(cells) if among is None else np.intersect1d(cells, among)).tolist():
            places = np.flatnonzero(cells == cell)
            yield cell, places, columns[places] - self._shares[cell].columns.start


def _disk(x: Array) -> tuple[Array, float]:
    """A disk around some points, with room for those that refinement may add."""
    center = (x.min(axis=0) + x.max(axis=0)) / 2
    return center, 1.05 * float(norms(x - center).max())


def _is_within(disk: tuple[Array, float], ball: Ball) -> bool:
    return bool(math.dist(disk[0], ball.center) + disk[1] < ball.outer)


def _spread(blocks: list[Array], places: Array, count: int) -> list[Array]:
    """The blocks as some of so many columns."""
    if len(places) == count:
        return blocks
    found = [np.zeros((len(block), count), block.dtype) for block in blocks]
    for wide, block in zip(found, blocks, strict=True):
        wide[:, places] = block
    return found

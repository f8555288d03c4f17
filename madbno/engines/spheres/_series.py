"""The series of the spheres, as linear maps from their coefficients to values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, dots, norms, times_real
from madbno._threads import run_chunks
from madbno.engines.spheres._radial import Radial
from madbno.linalg._maps import LinearMap
from madbno.linalg._program import Program
from madbno.polynomials import _harmonics

# The most entries of a block, and those of all the blocks that a sum keeps.
_BLOCK = 2**19
_KEPT = 2**25


class Series(NamedTuple):
    """Σ cₙₘ fₙ(r) Yₙᵐ, a solution in one cell. Its c are the unknowns from `first` on."""

    center: Array
    radius: float
    sign: int  # 1 if the cell lies within the sphere, and else −1.
    cell: int
    degree: int
    first: int
    radial: Radial

    def unknowns(self, degree: int) -> slice:
        """The unknowns of the terms up to a degree."""
        return slice(self.first, self.first + (degree + 1) ** 2)

    def terms(self, x: Array, factor: Array, direction: Array | None, degree: int) -> Array:
        """factor × u + direction · ∇u for each term up to a degree, (terms, points)."""
        away = x - self.center
        away[norms(away) < 1e-100] = 0, 0, 1e-100
        r = norms(away)
        away /= r[:, None]
        value, slope = self.radial(r, degree)
        n = _harmonics.degrees(degree)
        if direction is None:
            return (value * factor)[n] * _harmonics.harmonics(away, degree)
        outwards = dots(direction, away)
        found, turning = _harmonics.with_slopes(away, direction - outwards[:, None] * away, degree)
        return (value * factor + slope * (outwards / r))[n] * found + (value / r)[n] * turning

    def needed(self, r: float, tol: float) -> int:
        """The last degree whose terms, or their slopes, exceed `tol` at a distance."""
        value, slope = self.radial(np.array([max(r, 1e-3 * self.radius)]), self.degree)
        sizes = (np.abs(value) + np.abs(slope))[:, 0]
        return int(np.flatnonzero(sizes > tol * min(sizes.max(), 1)).max(initial=1))


class _Block(NamedTuple):
    series: Series
    points: Array
    degree: int


class SeriesSum(LinearMap):
    """From all unknowns to factor × u + direction · ∇u at points, each seen from a given cell.

    Terms that have faded to `tol` are left out. If it `keeps` its blocks, it is the faster to use
    again; if not, it also leaves out the degrees that the rows hardly have.
    """

    def __init__(
        self,
        every: Sequence[Series],
        count: int,
        x: Array,
        cell: Array,
        functionals: tuple[Array, Array | None],
        tol: float,
        keeps: bool = False,
    ) -> None:
        self._x, self._functionals, self._tol = x, functionals, tol
        self.shape = count, len(x)
        self.dtype = np.result_type(functionals[0], *(series.radial.dtype for series in every))
        self._blocks = []
        for series in every:
            own = np.flatnonzero(cell == series.cell)
            r = norms(x[own] - series.center)
            order = np.argsort(-series.sign * r)
            while len(order):
                degree = series.needed(r[order[0]], tol)
                some, order = np.split(order, [max(_BLOCK // (degree + 1) ** 2, 16)])
                self._blocks.append(_Block(series, own[some], degree))
        entries = np.cumsum([len(b.points) * (b.degree + 1) ** 2 for b in self._blocks])
        self._kept: dict[int, Array] = {}
        self._keepable = int(np.searchsorted(entries, _KEPT)) * keeps

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    @property
    def nbytes(self) -> int:
        return self._x.nbytes + sum(matrix.nbytes for matrix in self._kept.values())

    def apply(self, rows: Array) -> Array:
        found = np.zeros((len(rows), self.shape[1]), np.result_type(rows, self.dtype))
        least = 1e-2 * self._tol * np.abs(rows).max(axis=1, keepdims=True)
        for _, group in self._by_series().items():
            series = self._blocks[group[0]].series
            own = rows[:, series.unknowns(series.degree)]
            n = _harmonics.degrees(series.degree)
            top = int(n[(np.abs(own) * (n + 1) > least).any(axis=0)].max(initial=1))

            def work(lo: int, _: int, group: list[int] = group, top: int = top) -> None:
                block = self._blocks[group[lo]]
                degree = min(block.degree, top)
                terms = self._terms(group[lo], degree)
                found[:, block.points] += times_real(rows[:, block.series.unknowns(degree)], terms)

            run_chunks(work, len(group), 1)
        return found

    def adjoint(self, rows: Array) -> Array:
        found = np.zeros((len(rows), self.shape[0]), np.result_type(rows, self.dtype))
        for i, (series, points, degree) in enumerate(self._blocks):
            terms = self._terms(i, degree)
            found[:, series.unknowns(degree)] += times_real(rows[:, points], terms.conj().T)
        return found

    def emit(self, program: Program, given: Array) -> Array:
        found = program.slots(self.shape[1])
        for i, (series, points, degree) in enumerate(self._blocks):
            program.product(given[series.unknowns(degree)], self._terms(i, degree), found[points])
        return found

    def _by_series(self) -> dict[int, list[int]]:
        """The blocks of one series have no point in common."""
        groups: dict[int, list[int]] = {}
        for i, block in enumerate(self._blocks):
            groups.setdefault(block.series.first, []).append(i)
        return groups

    def _terms(self, i: int, degree: int) -> Array:
        if i not in self._kept:
            series, points, most = self._blocks[i]
            factor, direction = self._functionals
            functionals = factor[points], None if direction is None else direction[points]
            if i >= self._keepable:
                return series.terms(self._x[points], *functionals, degree)
            self._kept[i] = series.terms(self._x[points], *functionals, most)
        return self._kept[i][: (degree + 1) ** 2]


class OnGrid(LinearMap):
    """From coefficients to their harmonics' sum on the grid; or back, if it `analyses`."""

    dtype = np.dtype(float)

    def __init__(self, degree: int, analyses: bool) -> None:
        self._degree = degree
        self._analyses = analyses
        modes = (degree + 1) ** 2
        self.shape = (2 * modes, modes) if analyses else (modes, 2 * modes)

    @property
    def nbytes(self) -> int:
        return 0

    def apply(self, rows: Array) -> Array:
        return (_harmonics.analysed if self._analyses else _harmonics.summed)(rows, self._degree)

    def adjoint(self, rows: Array) -> Array:
        weights = _harmonics.grid(self._degree)[1]
        if self._analyses:
            return _harmonics.summed(rows, self._degree) * weights
        return _harmonics.analysed(rows / weights, self._degree)

    def emit(self, program: Program, given: Array) -> Array:
        degree = self._degree
        around, across = _harmonics.factors(degree)
        series = program.slots(around.size // 2).reshape(degree + 1, -1)
        found = program.slots(self.shape[1])
        nodes, modes = (given, found) if self._analyses else (found, given)
        weights = _harmonics.grid(degree)[1][:: 2 * degree + 2]
        circles = list(zip(nodes.reshape(degree + 1, -1), series, weights, strict=True))
        orders = []
        for m in range(-degree, degree + 1):
            n = np.arange(abs(m), degree + 1)
            orders.append((series[:, degree + m], modes[n * n + n + m], across[abs(m), abs(m) :]))
        if self._analyses:
            for circle, own, weight in circles:
                program.product(circle, weight * around.T, own)
            for own, terms, matrix in orders:
                program.product(own, matrix.T, terms)
        else:
            for own, terms, matrix in orders:
                program.product(terms, matrix, own)
            for circle, own, _ in circles:
                program.product(own, around, circle)
        return found

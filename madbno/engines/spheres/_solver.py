"""Solving with series on spheres, and the estimate of the error.

The series solve the equation exactly, and meet the conditions for every harmonic that they have. So
the error comes from the data's higher harmonics, which their last ones show; and from the coupling
that was left out, which is largest where two spheres are closest.
"""

import math

import numpy as np
from scipy import sparse

from madbno import _safety
from madbno._arrays import EPS, Array, norms, spiral
from madbno._memory import require_memory, rows_at_once
from madbno.engines._estimate import size_and_error
from madbno.engines._functional import Functional
from madbno.engines._solver import CheckedSolver, Solved
from madbno.engines._trials import generic_at_nodes
from madbno.engines.spheres._series import OnGrid
from madbno.engines.spheres._system import System
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._3d._vectors import units
from madbno.geometry._data import BoundaryData
from madbno.linalg._backend import HOST, Backend, Values
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, SparseMatrix
from madbno.polynomials import _harmonics
from madbno.problem._floating import Capacitances
from madbno.problem._report import Validation
from madbno.sources._forcing import Forcing, ParticularTraces

# The check points all over each sphere, and the neighbours towards which it gets more.
_CHECKS = 12
_NEIGHBOURS = 6

# The decay of the data's harmonics is judged over so many degrees, and taken to be at least this.
_SPAN = 6
_SLOWEST = 0.95

_TRIALS = 4
_CHUNK = 64


class Solver(CheckedSolver):
    """A system with its checks. Unless it is given a `validation`, it makes one."""

    def __init__(self, system: System, validation: Validation | None = None) -> None:
        self.system = system
        self.conditions = conditions = system.conditions
        self.problem = problem = system.problem
        self._on_grid = {s.degree: OnGrid(s.degree, analyses=False) for s in system.series}
        self._away = [self._directions(piece) for piece in range(len(system.series))]
        self._piece = np.repeat(np.arange(len(self._away)), list(map(len, self._away)))
        on_each = zip(system.series, self._away, strict=True)
        self._x = np.vstack([series.center + series.radius * away for series, away in on_each])
        cell = problem.piece_cells[self._piece]
        self._of_u = system.summed(self._x, cell, np.ones(len(cell)), None, keeps=True)
        self._misfit = self._of_coupling(cell) if system.degrees.is_coupled.any() else None
        self.amplification = amplification = self._amplification()
        self._fluxes: dict[str, Functional] = {}
        self.capacitances = None
        if problem.floating:
            fluxes = np.array([system.flux(part) for part in problem.floating])
            of_data = system.of_data.adjoint(fluxes.conj()).conj().T
            self.capacitances = Capacitances(conditions, of_data)
        probes = user_points(problem.domain, self._x[:1])
        forcing = Forcing(conditions, problem.volume(None), probes, amplification, 1.0)
        super().__init__(forcing, validation or self._validated(), amplification, len(system))

    def flux(self, part: str) -> Functional:
        if part not in self._fluxes:
            area = abs(self.conditions.flux_weights @ self.conditions.boundary.mask(part))
            gain = area / self.problem.domain.frame.size
            self._fluxes[part] = Functional(self.system.flux(part), gain=gain)
        return self._fluxes[part]

    def _influence(self, functional: Functional) -> Array:
        """The last harmonics of z on each sphere. The misfit is orthogonal to those it has."""
        system = self.system
        dual = np.abs(system.inverse.adjoint(functional.adjoint_source.conj()[None])[0])
        sizes = []
        for piece, series in enumerate(system.series):
            last = dual[series.unknowns(series.degree)][(series.degree - 1) ** 2 :]
            sizes.append(math.sqrt(4 * np.pi) * norms(last) * system.unit(piece, series.degree))
        return np.array(sizes)

    def _weighed(self, solved: Solved, influence: Array, enough: Array) -> Array:
        return solved.error * solved.size * influence.sum()

    def _unseen(self, solved: Solved) -> Array:
        """The square of the misfit, and rounding, which alone reach the low degrees."""
        return np.minimum(solved.error, 1) ** 2 + EPS

    def solve_all(self, data: BoundaryData, particular: ParticularTraces | None) -> Solved:
        system, conditions = self.system, self.conditions
        values, count = data.values, len(data.values)
        missed = self._admitted(data, np.arange(count), None)
        require_memory(16 * count * len(system), f"a batch of {count:,}", "Solve it in parts.")
        strengths = np.empty((count, len(system)), np.result_type(values, self.problem.dtype))
        errors = np.empty((count, len(self._x)))
        u = np.empty(errors.shape, strengths.dtype)
        step = rows_at_once(4 * values.shape[1], _CHUNK)
        for rows in (slice(lo, lo + step) for lo in range(0, count, step)):
            strengths[rows], errors[rows], u[rows] = self.estimated(values[rows])
        if missed is not None:
            boundary = conditions.boundary
            effects = missed.peak / self.problem.unit(boundary.spacing, boundary.piece)
            starts = [nodes.start for nodes in system.boundary.on_spheres]
            errors = np.maximum(errors, np.maximum.reduceat(effects, starts, 1)[:, self._piece])
        largest = errors.max(axis=1)
        size, error = size_and_error(conditions.rows, data, None, u, u[:, :0], 0, lambda _: largest)
        error = error / size + self.amplified(largest / size)
        worst = errors.argmax(axis=1)
        return Solved(
            data.batch, values, values, strengths, error, 0.0, size, worst, data.subtracted
        )

    def estimated(self, values: Values, on: Backend = HOST) -> tuple[Values, Values, Values]:
        """The strengths for some data; and at the check points, the absolute errors and u."""
        balanced = self.conditions.balanced(values, on)
        terms = on.apply(self.system.analysis, balanced)
        strengths = on.apply(self.system.inverse, terms)
        errors = self._of_data(balanced, terms, on)[:, self._piece]
        if self._misfit is not None:
            misfit = on.apply(self._misfit, on.joined([strengths, terms]))
            errors += _safety.BETWEEN_SPHERES * abs(misfit)
        return strengths, errors, on.apply(self._of_u, strengths)

    def amplified(self, errors: Values) -> Values:
        """What relative misfits add at a resonance. Little of a high degree's reaches that."""
        return (errors.clip(max=1.0) ** 2).clip(min=_safety.SERIES_ROUNDING) * self.amplification

    def steepness(self, x: Array) -> float:
        """The most by which ∇ multiplies the first missing harmonics at points of the frame."""
        found = 0.0
        for series in self.system.series:
            ratios = norms(x - series.center) / series.radius
            nearest = np.minimum(ratios, 1 / np.maximum(ratios, 1e-100)).max(initial=0.0)
            found = max(found, (series.degree + 1) / series.radius * nearest**series.degree)
        return found * self.problem.domain.frame.scale

    def errors_of_slopes(
        self, solved: Solved, steepness: float, slopes: Array
    ) -> tuple[Array, Array]:
        """The relative error of each solution's derivatives (b, m, ·), and its place."""
        largest = np.fmax.reduce(np.linalg.norm(slopes, axis=2), axis=1, initial=0.0)
        scale = np.maximum(largest, solved.size / self.problem.domain.frame.size)
        where = self.problem.domain.frame.to_world(self._x[solved.worst])
        return solved.error * solved.size * steepness / scale, where

    def _place(self, row: int) -> tuple[Array, int]:
        return self.problem.domain.frame.to_world(self._x[row]), int(self._piece[row])

    def _of_data(self, values: Values, terms: Values, on: Backend) -> Values:
        """The error in u from what the harmonics lack of the data, (b, pieces)."""
        system = self.system
        found = []
        for piece, series in enumerate(system.series):
            degree, given = series.degree, values[:, system.boundary.on_spheres[piece]]
            own = terms[:, series.unknowns(degree)]
            # The nodes hold twice as many numbers as the terms, and the rest are higher harmonics.
            left = on.largest(given - on.apply(self._on_grid[degree], own))
            last, before = (
                ((abs(own[:, (n - 1) ** 2 : (n + 1) ** 2]) ** 2).sum(1) * n / 2 / np.pi) ** 0.5
                for n in (degree, degree - _SPAN)
            )
            fall = ((last / before.clip(min=1e-300)) ** (1 / _SPAN)).clip(max=_SLOWEST)
            # Rounding does not go on to higher degrees.
            last = (last - degree * _safety.SERIES_ROUNDING * on.largest(given)).clip(min=0.0)
            tail = _safety.OF_NEXT_HARMONICS * on.maximum(last * fall / (1 - fall), left)
            found.append(tail[:, None] / float(system.unit(piece, degree)))
        return on.joined(found)

    def _directions(self, piece: int) -> Array:
        """The directions of a sphere's check points. Both faces of a seam have the same."""
        system = self.system
        own = system.series[piece]
        ratios = system.decays[[piece, system.twin[piece]]].max(axis=0)
        found = [spiral(_CHECKS)]
        for other in np.argsort(-ratios)[: min(_NEIGHBOURS, np.count_nonzero(ratios))]:
            series = system.series[other]
            towards = units(series.center - own.center) * (-1 if series.sign > 0 else 1)
            aside = units(np.cross(towards, spiral(4) + 0.01))
            found += [towards[None], units(towards + aside * 2 / system.degrees.coupled[piece])]
        return np.vstack(found)

    def _of_coupling(self, cell: Array) -> LinearMap:
        """From the unknowns and the data's terms to the error that the misfit causes nearby."""
        system = self.system
        normals = np.vstack([s.sign * a for s, a in zip(system.series, self._away, strict=True)])
        of_flux = system.summed(self._x, cell, np.zeros(len(cell)), normals, keeps=True)
        rank = np.concatenate([np.arange(len(away)) for away in self._away])
        pairs = np.ix_(self._piece, self._piece)
        count = len(system)
        blocks = []
        for trace, shares in ((self._of_u, system.of_u), (of_flux, system.of_flux)):
            mixing = SparseMatrix(sparse.csr_array(shares[pairs] * (rank[:, None] == rank)))
            blocks.append(Block(slice(count), ALL, Chain(trace, mixing)))
        for piece, (series, away) in enumerate(zip(system.series, self._away, strict=True)):
            own = series._replace(first=count + series.first).unknowns(series.degree)
            given = Matrix(-_harmonics.harmonics(away, series.degree))
            blocks.append(Block(own, np.flatnonzero(self._piece == piece), given))
        unit = [system.unit(i, degree) for i, degree in enumerate(system.degrees.coupled)]
        to_error = SparseMatrix.diagonal(1 / np.array(unit)[self._piece])
        return Chain(BlockSum((2 * count, len(cell)), blocks), to_error)

    def _amplification(self) -> float:
        """The largest unknown for random data in all harmonics. A seam's net flux is exact."""
        system, problem = self.system, self.problem
        terms = np.random.default_rng(0).uniform(-1, 1, (_TRIALS, len(system)))
        least = np.abs(problem.contrasts).min() / np.abs(problem.piece_contrasts)
        for piece, series in enumerate(system.series):
            unit = system.unit(piece, _harmonics.degrees(series.degree))
            unit[0] *= least[piece] if problem.rows.has_slope[piece] else 1.0
            terms[:, series.unknowns(series.degree)] *= unit
        return float(np.abs(system.inverse.apply(terms)).max())

    def _validated(self) -> Validation:
        system = self.system
        # The degrees follow waves, but not a rapid decay, which data need not share.
        fastest = min(0.4 * series.degree / series.radius for series in system.series)
        waves = generic_at_nodes(system.conditions, _TRIALS, fastest)
        solved = self.solve_all(BoundaryData.plain(self.conditions.balanced(waves)), None)
        worst = int(solved.error.argmax())
        where = self._place(solved.worst[worst])[0]
        return Validation(float(solved.error[worst]), where, False, 1.0)

"""Finer problems in 2D, for the right-hand sides that an operator's own nodes do not resolve.

Edges are cut where a function jumps or has a kink. Panels are halved where it varies quickly, and
graded towards close point sources. What is then left is mended by the solution's own data, or by a
tighter working tolerance.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from madbno import _safety
from madbno._arrays import Array, largest_of_rows
from madbno.engines._adapt import adapt
from madbno.engines._base import Field
from madbno.engines._field import SumField
from madbno.engines._finer import Finer, on_functions
from madbno.engines._solver import Solved
from madbno.engines.mfs._2d._cell_layout import first_sizing
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._2d._refinement import Refinement2D
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._solver import Solver
from madbno.engines.mfs._trainers import LeastSquares
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._breaks import Breaks, Cut, breaks_of, cut_at, cut_cells
from madbno.geometry._2d._meshing import can_split, order_for
from madbno.geometry._2d._panels import Panels
from madbno.geometry._2d._region import Region2D
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import scanned
from madbno.polynomials._gauss import to_legendre
from madbno.potentials._2d._source import Volume2D
from madbno.problem._2d import Problem2D
from madbno.problem._conditions import Conditions
from madbno.problem._problem import Problem
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.sources._cell_volume import CellVolume

# The share of the tolerance that the new nodes may miss of the data.
_AIM = 0.02

# The budget: the panels, and the point sources, that a problem may have beyond the operator's.
_MOST_PANELS = 4000

# A pole is close within so many of the longest panels.
_CLOSE = 1.75

# Of breaks that lie close together, one is found in each of so many rounds.
_ROUNDS = 4

# The least and the most by which a step tightens the working tolerance.
_TIGHTER = 1e-4, 0.03

# Causes that no shorter panel cures.
_AMPLIFIED = Kind.WEAK_HOLD, Kind.CANCELLATION, Kind.EIGENFREQUENCY, Kind.STEKLOV_EIGENVALUE


class Finer2D(Finer):
    """`poles` are the point sources. The mesh for sources is shared if f is given at its nodes."""

    def __init__(
        self,
        solver: Solver,
        data: BoundaryData,
        poles: Array,
        has_source: bool,
        shares_volume: bool,
    ) -> None:
        problem, boundary = solver.problem, solver.conditions.boundary
        assert isinstance(problem, Problem2D)
        assert isinstance(boundary, BoundaryMesh2D)
        self._solver = solver
        self._boundary = boundary
        self._data = data
        self._poles = poles
        self._has_source = has_source
        self._shares_volume = shares_volume
        self._problem = replace(problem, saved_corners=None)
        self._cut = Cut.whole(self._problem.domain)
        self._marks = np.zeros((0, 3))
        self._steps = 0

    def step(self, field: Field, shortfall: Shortfall) -> Hashable | None:
        assert isinstance(field, SumField)
        return self.after(field.solved, field.conditions, shortfall)

    def after(
        self, solved: Solved, conditions: Conditions, shortfall: Shortfall
    ) -> Hashable | None:
        """`step`, for the solutions under the last problem's conditions."""
        before, self._steps = self._key(), self._steps + 1
        if self._steps == 1 and not self._by_the_data(solved.size):
            return None
        if self._key() == before:
            is_local = self._by_the_solution(solved, conditions)
            if not is_local or self._steps > 2 or shortfall.kind in _AMPLIFIED:
                share = np.clip(2 * _AIM * self._problem.tol / (shortfall.error or 1.0), *_TIGHTER)
                factor = self._problem.tol_factor * 10.0 ** np.floor(np.log10(share))
                self._problem = replace(self._problem, tol_factor=factor)
        self._problem = replace(self._problem, marks=self._marks)
        return None if self._key() == before else self._key()

    def within_budget(self) -> Problem2D | None:
        """The problem that was chosen last, unless it has too many panels."""
        most = 2 * len(self._boundary.panels) + _MOST_PANELS
        return None if len(first_sizing(self._problem).smooth) > most else self._problem

    def learned(self) -> Engine2D | None:
        if (problem := self.within_budget()) is None:
            return None
        found = adapt(Refinement2D(problem, GradedSources(), LeastSquares()), False).attempt.engine
        volume = self._solver.forcing.volume if self._shares_volume else None
        assert volume is None or isinstance(volume, Volume2D | CellVolume)
        return Engine2D(
            found.system, found.solver.estimator, found.solver.validation, volume=volume
        )

    def transfer(self, values: Array, conditions: Conditions) -> tuple[Array, Array]:
        boundary, cut, own = conditions.boundary, self._cut, self._boundary
        assert isinstance(boundary, BoundaryMesh2D)
        piece = boundary.piece
        t = cut.lo[piece] + boundary.parameters() * (cut.hi - cut.lo)[piece]
        edge = cut.edge[piece]
        found = values @ own.interpolation_at(edge, t).T
        # New panels may straddle the jumps between the old ones' polynomials. Their nodes would
        # then miss some of each edge's net flux, which the problem may amplify.
        before, after = (
            np.add.reduceat(v * mesh.weights, np.flatnonzero(np.diff(e, prepend=-1)), axis=1)
            for v, mesh, e in ((values, own, own.piece), (found, boundary, edge))
        )
        shifts = (before - after) / np.bincount(edge, boundary.weights)
        return found + shifts[:, edge] * conditions.rows.has_slope, cut.edge

    def _key(self) -> Hashable:
        arrays = self._marks, *self._cut[1:], self._cut.region.piece_parts
        return self._problem.working_tol, self._shares_volume, *(a.tobytes() for a in arrays)

    def _by_the_data(self, size: Array) -> bool:
        """Cut and mark for the functions and the poles. False if there can be no cure."""
        problem, data, boundary = self._problem, self._data, self._boundary
        is_array = ~on_functions(data, len(problem.rows))[boundary.panels.edge]
        missed = np.maximum(
            _missed(problem, boundary, data.values), _gaps(problem, boundary, data.values)
        )
        # Finer nodes would take an array's polynomials for the data, and not see what those miss.
        shares = (is_array * boundary.panels.lengths()) / boundary.weights.sum()
        amplified = _safety.OF_AN_ARRAY * self._solver.forcing.amplification * missed @ shares
        if (np.maximum((missed * is_array).max(axis=1), amplified) > problem.tol * size).any():
            return False
        center = problem.domain.frame.center
        poles = self._poles
        if len(poles):
            poles = poles[problem.walls_from(poles) < _CLOSE * problem.longest_panel]
        if len(poles) > _MOST_PANELS:
            return False
        self._mark(poles - center, np.zeros(len(poles)))
        if not data.functions:
            return True
        size = np.maximum(size, largest_of_rows(data.values / problem.usual_data[boundary.piece]))
        for _ in range(_ROUNDS):
            now = self._problem
            whole, cells = now.whole, now.partition
            assert isinstance(whole, Region2D)
            edges = np.arange(len(now.rows)) if cells is None else cells.of_whole
            functions = [(name, on[self._cut.edge[edges]], f) for name, on, f in data.functions]
            sizes = np.outer(size + 1e-300, now.usual_data[edges])
            breaks = breaks_of(whole, replace(data, functions=functions), sizes, _AIM * now.tol)
            if breaks is None:
                return False
            # The two faces of a slit must keep the same edges, so there only the panels shrink.
            is_thin = whole.is_thin[breaks.edge]
            points = whole.outline.points(breaks.edge[is_thin], breaks.t[is_thin])
            self._mark(points.relative_to(center), np.full(len(points), now.tol * now.variation))
            corners = breaks.corners[~whole.is_thin[breaks.corners]]
            breaks = Breaks(breaks.edge[~is_thin], breaks.t[~is_thin], corners)
            if not len(breaks.edge) + len(corners):
                break
            cut = cut_at(whole, breaks)
            if cells is not None:
                cells, cut = cut_cells(cells, cut)
            self._cut = self._cut.then(cut)
            self._problem = replace(
                now, domain=cut.region, rows=now.rows[cut.edge], partition=cells
            )
        return self._by_the_functions(size)

    def _by_the_functions(self, size: Array) -> bool:
        problem = self._problem
        functions = [(name, on[self._cut.edge], f) for name, on, f in self._data.functions]
        panels, order = first_sizing(problem).smooth, order_for(problem.working_tol)
        most, is_new = len(panels) + _MOST_PANELS, np.zeros(len(panels), bool)
        while len(panels) < most:
            boundary = BoundaryMesh2D(problem.domain, panels, order, problem.corners, problem.tol)
            values = np.zeros((len(size), len(boundary)), self._data.values.dtype)
            data = replace(self._data, values=values, functions=functions)
            data.overwrite(values, boundary.nodes, boundary.piece)
            units = problem.unit(boundary.spacing, boundary.piece)
            size = np.maximum(size, largest_of_rows(values / units))
            is_missed = scanned(boundary, data).peak > _AIM * problem.working_tol * np.outer(
                size, units
            )
            halve = is_missed.reshape(len(size), -1, order).any(axis=(0, 2))
            halve &= can_split(problem.domain, panels, panels.lengths())
            if not halve.any():
                self._mark_panels(panels, is_new, 1.01)
                return True
            panels, parent = panels.split(halve)
            is_new = (is_new | halve)[parent]
        return False

    def _by_the_solution(self, solved: Solved, conditions: Conditions) -> bool:
        """Mark the panels that do not resolve what a source leaves of the data; False if none."""
        problem, boundary = conditions.problem, conditions.boundary
        assert isinstance(boundary, BoundaryMesh2D)
        rows = np.flatnonzero(~(solved.error <= problem.tol))
        errors = (_missed(problem, boundary, solved.known[rows]) / solved.size[rows, None]).max(
            axis=0, initial=0.0
        )
        if not self._has_source:
            errors *= on_functions(self._data, self._cut.edge.max() + 1)[
                self._cut.edge[boundary.panels.edge]
            ]
        if errors.max() < _AIM * solved.error.max():
            return False
        excess = errors / (_AIM * problem.tol)
        self._mark_panels(
            boundary.panels, excess > 1, np.where(excess > 2.0**boundary.order, 0.26, 0.51)
        )
        return True

    def _mark_panels(self, panels: Panels, is_chosen: Array, shares: Array | float) -> None:
        points = panels.at(np.array([0.25, 0.75]))[0].relative_to(self._problem.domain.frame.center)
        chosen = np.repeat(is_chosen, 2)
        self._mark(points[chosen], np.repeat(shares * panels.lengths(), 2)[chosen])

    def _mark(self, centered: Array, lengths: Array) -> None:
        self._marks = np.vstack([self._marks, np.column_stack([centered, lengths])])


def _missed(problem: Problem, boundary: BoundaryMesh2D, values: Array) -> Array:
    """The error in u from what each panel's polynomial misses, by the fall of its coefficients."""
    order, panels = boundary.order, boundary.panels
    tails = np.abs(values.reshape(-1, len(panels), order) @ to_legendre(order)[-4:].T)
    before, last = tails[..., :2].max(axis=2), tails[..., 2:].max(axis=2)
    following = last * np.sqrt(last / np.maximum(before, last + 1e-300))
    return (
        _safety.TAIL_TO_ERROR / 2 * following / problem.unit(panels.lengths() / order, panels.edge)
    )


def _gaps(problem: Problem, boundary: BoundaryMesh2D, values: Array) -> Array:
    """The error in u from the jump of the polynomials at each panel's start, within its part."""
    panels, (before, _) = boundary.panels, boundary.panels.neighbours()
    every, parts = np.arange(len(panels)), problem.domain.piece_parts[panels.edge]
    jumps = boundary.interpolation(every, 0.0 * every) - boundary.interpolation(
        before, 1.0 + 0 * every
    )
    # A flux may jump at a corner.
    is_joined = np.where(
        problem.rows.has_slope[panels.edge], panels.lo != 0, parts == parts[before]
    )
    units = problem.unit(panels.lengths() / boundary.order, panels.edge)
    return np.abs(jumps @ values.T).T * is_joined / (2 * units)

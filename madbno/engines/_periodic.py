"""The engine and the plans of a periodic cell, around an engine that takes data on its sides."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, largest_of_rows, norms
from madbno._errors import IllPosedError
from madbno.engines._base import Allocate, CheckedMap, Engine, PlanSpec, UserField
from madbno.engines._coupling import Coupling, State, solver_of
from madbno.engines._total import TotalEngine
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap
from madbno.problem._2d import Problem2D
from madbno.problem._rows import Rows
from madbno.problem._vector_conditions import VectorConditions
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.sources._free_fields import FreeField, PointSources
from madbno.summation._densities import broadcast_rows

# The share of the tolerance that the coupling must meet on test data, and the most attempts.
_SAFETY = 0.5
_ATTEMPTS = 4
_GAIN = 3.0  # Attempts end with one that gains less.

# The most steps, and the share of the tolerance below which they end.
_STEPS = 12
_SETTLED = 0.01

# The error in u, over the largest residual of the conditions; and near a resonance, over their
# norm × the amplification, for which 1 to 6 was measured.
_OF_RESIDUALS = 4.0
_OF_AMPLIFIED = 10.0

# The amplification of a usual cell; and that at which one has no unique solution.
_USUAL = 1.0
_SINGULAR = 1e5

# Above this amplification the cell with u given on its sides is close to a resonance of its own.
_RESONANT = 30.0


class Completed(NamedTuple):
    """Data with those of the periodic sides. Those cause an `error` in u, and max |u| ≥ `size`."""

    data: BoundaryData
    size: Array
    error: Array
    left: Array  # Of each condition.


class PeriodicEngine(Engine):
    """The datum of each second part is the jump of u. `cell` is the engine for users within it."""

    def __init__(self, cell: Engine) -> None:
        self.cell = cell
        self.conditions, self.volume = cell.conditions, cell.volume
        self.coupling = Coupling(cell)
        self._excess = max(self.coupling.amplification - _USUAL, 0)
        # What the cell's own error in the fluxes adds, close to a resonance.
        self.floor = self._excess * solver_of(cell).validation.error

    @property
    def summary(self) -> str:
        return self.cell.summary

    def solve(self, data: BoundaryData, source: Any) -> UserField:
        completed = self.completed(data, source)
        field = self.cell.solve(completed.data, source)
        assert isinstance(field, UserField)
        field.other_error = self.checked(completed, field.size)
        return field

    def completed(self, data: BoundaryData, source: Any) -> Completed:
        """The fit gives the sides' data. A whole solution mends them for functions and sources."""
        coupling, rows = self.coupling, self.coupling.rows
        terms = source if isinstance(source, list | tuple) else [source]
        if any(isinstance(own, FreeField) and not isinstance(own, PointSources) for own in terms):
            raise ValueError("a periodic cell takes no incident field; give its jump of u instead")
        values, jumps = data.values.copy(), data.values[:, rows]
        values[:, coupling.first_rows] = 0
        if isinstance(self.conditions, VectorConditions):  # The jumps are all that the sides add.
            self.conditions.require_balance(
                BoundaryData.plain(values), np.arange(len(values)), None
            )
        values[:, rows] = 0
        functions = [(name, on & ~coupling.pieces, f) for name, on, f in data.functions]
        data = replace(data, functions=[own for own in functions if own[1].any()])
        state, size = coupling.state_of(values), largest_of_rows(values * self.conditions.is_held)
        values, state, last = self._stepped(values, state, jumps)
        if source is not None or data.functions:
            with collected_shortfalls():
                field = self.cell.solve(replace(data, values=values), source).unchecked()
                u, flux = (field.trace(own).reshape(len(field.size), -1) for own in (False, True))
            each = broadcast_rows(data.batch, field.batch)
            data, jumps, size = replace(data, batch=field.batch), jumps[each], field.size
            state = State(u[:, rows], flux[:, rows], state.misfit[each], state.flow[each])
            values, state, last = self._stepped(values[each], state, jumps)
        left = np.abs(coupling.residuals(state, jumps)[:, : len(coupling.at)])
        size = np.maximum(size, largest_of_rows(state.u)) + 1e-300
        error = _OF_RESIDUALS * left.max(axis=1) + last
        error += _OF_AMPLIFIED * self._excess * np.linalg.norm(left, axis=1)
        coupling.require_balance(state, error + self.conditions.problem.tol * size)
        return Completed(replace(data, values=values), size, error, left)

    def _stepped(self, values: Array, state: State, jumps: Array) -> tuple[Array, State, Array]:
        """The data once the steps have settled, their state, and the size of the last step."""
        coupling, settled = self.coupling, _SETTLED * self.conditions.problem.tol
        for _ in range(_STEPS):
            change = coupling.data_of(coupling.step(coupling.residuals(state, jumps)))
            values, of_change = values + change, coupling.state_of(change)
            state, last = State(*map(np.add, state, of_change)), largest_of_rows(of_change.u)
            if (last <= settled * largest_of_rows(state.u)).all():
                break
        return values, state, last

    def checked(self, completed: Completed, size: Array) -> Array:
        """The relative errors, which are reported if they miss the tolerance."""
        tol, errors = self.conditions.problem.tol, completed.error / (size + 1e-300) + self.floor
        if (errors > tol).any():
            node = self.coupling.at[completed.left[errors.argmax()].argmax()]
            where = self.conditions.boundary.nodes[node]
            report(Shortfall(Kind.PERIODIC, where).of_solutions(errors, tol))
        return errors

    def unknown(self, data: BoundaryData) -> Array:
        completed, rows = self.completed(data, None), self.coupling.rows
        found, values = self.cell.unknown(completed.data), completed.data.values
        found[:, rows] = self.conditions.rows[rows].cauchy_data(values[:, rows], found[:, rows])[0]
        self.checked(completed, completed.size)
        return found

    def boundary_map(self) -> LinearMap:
        raise ValueError("a periodic cell has no matrix and no torch module; call the operator")

    def plan(self, points: Array, spec: PlanSpec) -> "PeriodicPlan":
        return PeriodicPlan(self, self.cell.plan(points, spec))


class PeriodicPlan(CheckedMap):
    """The cell's plan, for completed data."""

    def __init__(self, engine: PeriodicEngine, inner: CheckedMap) -> None:
        super().__init__(engine.conditions, engine.volume, inner.spec, inner.inside)
        self._engine = engine
        self._inner = inner

    @property
    def nbytes(self) -> int:
        return self._inner.nbytes

    def apply(self, data: BoundaryData, source: Any, allocate: Allocate) -> None:
        completed, results = self._engine.completed(data, source), list[Array]()

        def keeping(batch: tuple[int, ...], dtype: np.dtype[Any]) -> list[Array]:
            results[:] = allocate(batch, dtype)
            return results

        self._inner.apply(completed.data, source, keeping)
        found = np.abs(np.nan_to_num(results[0], posinf=0.0)).max(axis=1, initial=0.0)
        self._engine.checked(completed, np.maximum(completed.size, found))

    def linear_map(self, with_source: bool) -> LinearMap:
        return self._engine.boundary_map()


def for_users(engine: Engine, may_refine: bool) -> Engine:
    """The engine of a cell, as `PeriodicEngine` takes it."""
    is_scalar = engine.conditions.problem.kernel.components == 1
    return TotalEngine(engine, may_refine) if is_scalar else engine


def learn_periodic(problem: Problem2D, learned: Callable[[Problem2D], Engine]) -> PeriodicEngine:
    """The sides are refined until two point sources within the cell meet the tolerance."""
    cell = None
    with contextlib.suppress(IllPosedError), collected_shortfalls() as shortfalls:
        cell = for_users(learned(problem), True)
    wavenumber = max(medium.kernel.wavenumber for medium in problem.media)
    if cell is None or (wavenumber and solver_of(cell).amplification > _RESONANT):
        # Another condition on the sides has other resonances.
        sides = problem.domain.pieces_of(part for pair in problem.periodic for part in pair[:2])
        alpha = np.where(
            sides, wavenumber * abs(problem.media[0].coefficient), problem.rows.stiffness
        )
        problem = replace(problem, rows=Rows.robin(problem.rows.has_slope | sides, alpha))
        cell = None
    best: tuple[float, PeriodicEngine, list[Shortfall]] | None = None
    for _ in range(_ATTEMPTS):
        if cell is None:
            with collected_shortfalls() as shortfalls:
                cell = for_users(learned(problem), True)
        engine, cell = PeriodicEngine(cell), None
        if engine.coupling.amplification > min(_SINGULAR, 1 / problem.working_tol):
            raise IllPosedError(
                "the periodic problem has a solution without any data, as on a band of its waves, "
                "or is very close to one. Change k or the Bloch factor, or add some loss"
            )
        completed = _test(engine)
        error = completed.error[0] / completed.size[0] + engine.floor
        gain = np.inf if best is None else best[0] / error
        best = (error, engine, shortfalls) if gain > 1 else best
        if error <= _SAFETY * problem.tol or gain < _GAIN:
            break
        problem = _finer(problem, engine, completed)
    assert best is not None
    for shortfall in best[2]:
        report(shortfall)
    return best[1]


def _test(engine: PeriodicEngine) -> Completed:
    """The sides' data for a source and a sink, far apart and far from the walls."""
    conditions, boundary = engine.conditions, engine.conditions.boundary
    assert isinstance(boundary, BoundaryMesh2D)
    problem = conditions.problem
    lo, hi = problem.domain.window
    x = np.random.default_rng(0).uniform(lo, hi, (400, 2))
    x = np.vstack([x, boundary.nodes - 2 * boundary.spacing[:, None] * boundary.normals])
    x = x[problem.domain.contains(x)]
    depths = solver_of(engine.cell).problem.walls_from(x)
    other = (norms(x - x[depths.argmax()]) * (depths > 0.5 * depths.max())).argmax()
    strengths = np.multiply.outer([1.0, -1.0], np.ones(conditions.shape[1:]))
    none = BoundaryData(np.zeros((1, conditions.width), problem.dtype), (), [])
    return engine.completed(none, PointSources(x[[depths.argmax(), other]], strengths))


def _finer(problem: Problem2D, engine: PeriodicEngine, completed: Completed) -> Problem2D:
    """The problem with a closer fit, and shorter panels where the test leaves most."""
    boundary, domain, aim = engine.conditions.boundary, problem.domain, _SAFETY * problem.tol
    assert isinstance(boundary, BoundaryMesh2D)
    error = completed.error[0] / completed.size[0]
    left = completed.left[0]
    panel = np.unique(engine.coupling.at[left > 0.1 * left.max()] // boundary.order)
    middles = boundary.panels.at(np.array([0.25, 0.75]))[0].relative_to(domain.frame.center)
    marks = np.column_stack([middles, 0.51 * boundary.panels.lengths().repeat(2)])
    marks = marks.reshape(-1, 2, 3)[panel].reshape(-1, 3)[: len(marks) * (error > engine.floor)]
    factor = problem.tol_factor * np.clip(aim / 2 / (error + engine.floor), 1e-4, 0.3)
    marks = marks if problem.marks is None else np.vstack([problem.marks, marks])
    return replace(problem, marks=marks, tol_factor=factor)

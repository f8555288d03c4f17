"""How a mesh of panels is refined, within a budget."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madbno._memory import available_bytes
from madbno.engines._adapt import Refinement, Stop
from madbno.engines.elements._absorbers import absorbers_for
from madbno.engines.elements._cell_equations import with_backs, without_backs
from madbno.engines.elements._clearance import Clearance
from madbno.engines.elements._fins import Fins
from madbno.engines.elements._inverse import bytes_to_factor, bytes_to_iterate, inverse_of
from madbno.engines.elements._layout import Layout
from madbno.engines.elements._mesh import TooFine, refined
from madbno.engines.elements._sizing import first_mesh, first_screens, nodes_for, thinnest
from madbno.engines.elements._systems import system_of
from madbno.engines.elements._validation import Attempt, validated
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.problem._report import looser_tolerances, resonance
from madbno.shortfalls._shortfall import Kind, Shortfall

# The accuracy of quadrature and compression: over `tol`, at most, and at best.
_OF_TOL = 0.03
_ROUGHEST = 2e-4
_FINEST = 5e-8

# From this `tol` on, the first mesh among materials has the lower degree where it tests u.
_LAGS = 2e-2

# The share of `tol` that their error may take before they are made more accurate.
_FLOOR = 0.3

# The share of `tol` that test data must meet while another attempt is cheap.
_SAFETY = 0.75
_CHEAP = 12_000

# Refinement may make the unknowns this many times as many as at first, or this many.
_GROWTH = 6.0
_ALWAYS = 150_000

# And those of screens, whose matrix is dense.
_MOST_ON_SCREENS = 20_000

# For a budget: the usual attempts, the bytes of factors for each unknown, and how many times more
# time they take under flux conditions.
_ATTEMPTS = 2
_BYTES = 4500
_UNDER_FLUXES = 1.7


class ElementRefinement(Refinement[Layout, Attempt]):
    """Refinement that raises degrees and cuts panels where the estimate blames them.

    It stops before all its attempts together would make more bytes of factors than the `budget`,
    which stands for the time that they take. It raises a `MemoryError` if the first mesh alone
    would, or cannot fit in memory.
    """

    most_refinements = 6

    def __init__(self, problem: Problem3D, budget: float = np.inf) -> None:
        self._problem = problem
        self._clearance = Clearance.of(problem, problem.clearance * problem.domain.frame.scale)
        self._budget = budget
        self._sides = 2 if problem.is_seam.any() else 1
        self._room = available_bytes()
        self._fitting = self._room / bytes_to_iterate(problem, 1)
        affordable = budget / (_ATTEMPTS * _BYTES * problem.reals)
        affordable /= self._sides * (_UNDER_FLUXES if problem.rows.has_slope.any() else 1)
        try:
            mesh = first_mesh(
                problem, self._clearance, min(affordable, self._fitting) / self._sides
            )
        except TooFine as error:
            if self._sides * error.count <= self._fitting:
                raise
            raise MemoryError(self._refusal(self._sides * error.count)) from None
        self._mesh = with_backs(problem, mesh, lags=problem.clearance > 0 and problem.tol >= _LAGS)
        self._most = max(_ALWAYS, _GROWTH * len(self._mesh))
        self._show: Callable[[float], None] = lambda share: None
        self._errors: list[float] = []

    def report_to(self, show: Callable[[float], None]) -> None:
        self._show = show

    def first(self) -> Layout:
        problem = self._problem
        self._conditions = Conditions(problem, nodes_for(problem, self._clearance.distance))
        absorbers, cells = absorbers_for(problem, self._mesh)
        accuracy = float(np.clip(_OF_TOL * problem.tol, _FINEST, _ROUGHEST))
        screens = first_screens(problem, self._clearance)
        return Layout(self._mesh, Fins.of(problem), absorbers, accuracy, screens, cells)

    def attempt(self, layout: Layout) -> Attempt:
        is_factored = bytes_to_factor(self._problem, layout) < self._room
        system = system_of(
            self._conditions,
            layout,
            lambda equations: inverse_of(equations, layout.accuracy, is_factored, self._show),
        )
        return validated(system, self._clearance, is_factored, self.margin(layout))

    def margin(self, layout: Layout) -> float:
        return _SAFETY if len(layout) < _CHEAP else 1.0

    def finer(self, layout: Layout, attempt: Attempt) -> Layout | Stop:
        problem = self._problem
        solver = attempt.engine.solver
        self._errors.append(solver.validation.error)
        if len(self._errors) > 2 and self._errors[-1] > 0.7 * self._errors[-3]:
            return Stop()
        # At a resonance, each finer mesh only amplifies more.
        is_stuck = len(self._errors) > 1 and self._errors[-1] > 0.5 * self._errors[-2]
        if resonance(problem, solver.amplification) and (is_stuck or self._errors[-1] > 1):
            return Stop()
        accuracy = layout.accuracy
        if (excess := attempt.defect / (_FLOOR * problem.tol)) > 1:
            accuracy = max(accuracy / (2 * excess), _FINEST)
        on_panels, on_screens = np.split(
            np.arange(len(attempt.excess.smooth)), [len(layout.mesh.face)]
        )
        screens = layout.screens and layout.screens.finer(problem, attempt.excess.only(on_screens))
        if len(screens or ()) > max(_MOST_ON_SCREENS, len(layout.screens or ())):
            return Stop.at_size("sheet", _MOST_ON_SCREENS)
        mesh, most = layout.mesh, min(self._most, self._fitting)
        try:
            if len(on_panels):
                mesh, left, lags = without_backs(problem, mesh, attempt.excess.only(on_panels))
                mesh = refined(mesh, left, thinnest(problem), most / self._sides)
                mesh = with_backs(problem, mesh, lags)
        except TooFine as error:
            if self._sides * error.count > self._most:
                return Stop.at_size("mesh", self._most)
            needed = bytes_to_iterate(problem, self._sides * error.count)
            return Stop.at_memory("mesh", needed)
        spent = solver.system.inverse.nbytes
        self._budget -= spent
        finer = replace(layout, mesh=mesh, accuracy=accuracy, screens=screens)
        if spent * (len(finer) / len(layout)) ** 1.5 > self._budget:
            return Stop(Shortfall(Kind.TIME_LIMIT))
        if len(finer) == len(layout) and accuracy == layout.accuracy:
            return Stop()
        return finer

    def _refusal(self, count: int) -> str:
        """The message for too many unknowns, which names the finest tolerance that would fit."""
        problem = self._problem
        cure = "No tol can be had: use a coarser resolution, fewer waves or fewer facets."
        for tol in looser_tolerances(problem.tol):
            with contextlib.suppress(TooFine):
                first_mesh(replace(problem, tol=tol), self._clearance, self._fitting / 2)
                cure = f"tol = {tol:.0e} can be had, and a larger clearance helps too."
                break
        return (
            f"learning to tol = {problem.tol:g} from at least {count:,} unknowns needs about "
            f"{bytes_to_iterate(problem, count) / 1e9:,.1f} GB of memory, and "
            f"{self._room / 1e9:.1f} GB is available. {cure}"
        )

"""How a layout in 2D is refined, and the memory that its fit takes."""

import math
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from madbno._arrays import EPS, Array
from madbno._memory import available_bytes, require_memory
from madbno._safety import BEYOND_REACH
from madbno._threads import blas_threads
from madbno.engines._adapt import Attempt, Stop
from madbno.engines.mfs._2d._cell_layout import first_sizing, layout_of
from madbno.engines.mfs._2d._layout import Layout2D
from madbno.engines.mfs._2d._sampling import choose_basis
from madbno.engines.mfs._2d._sizing import Sizing2D
from madbno.engines.mfs._2d._system import System2D, is_hierarchical
from madbno.engines.mfs._2d._validation import COSTLY, Attempt2D, validated
from madbno.engines.mfs._fitter import Fitter, MfsRefinement
from madbno.engines.mfs._samplers import ChargePoints
from madbno.engines.mfs._trainers import Trainer
from madbno.geometry._2d._junctions import beyond_reach
from madbno.geometry._2d._meshing import edge_lengths, order_for
from madbno.problem._2d import Problem2D
from madbno.shortfalls._shortfall import Kind, Shortfall

# The fraction of `tol` that test data must meet, as a user's may be harder; and what refinement
# aims for.
_SAFETY = 0.4
_AIM = 0.15

# Refinement may make the basis this many times as large as the first attempt's, or this large.
_GROWTH = 8
_ALWAYS = 10_000

# Bytes for each basis function and each digit (base e) of a real hierarchical fit, and for each
# node. Measured on the outlines of benchmarks/test_learning.py, with the validation's work arrays.
_BYTES_PER_DIGIT = 700
_BYTES_PER_NODE = 1000


class Blamed(Attempt, Protocol):
    """An attempt with the fields of `Attempt2D`."""

    @property
    def blame(self) -> Array: ...

    @property
    def panel(self) -> Array: ...

    @property
    def panel_limits(self) -> Array: ...


B = TypeVar("B", bound=Blamed)


class PanelRefinement(MfsRefinement[Layout2D, B]):
    """It halves panels and adds digits where the misfit is, or tightens the whole fit."""

    most_refinements = 7

    def __init__(self, problem: Problem2D, sampler: ChargePoints, trainer: Trainer) -> None:
        super().__init__(sampler, trainer)
        self._problem = problem
        self._most = _ALWAYS
        self._least_error = np.inf
        self._stalls = 0

    def first(self) -> Layout2D:
        problem = self._problem
        # First a bound from the perimeter alone, since even the panels may not fit.
        panels = edge_lengths(problem.domain).sum() / problem.longest_panel + len(problem.rows)
        nodes = panels * order_for(problem.working_tol)
        self._require_memory(problem, nodes / 2, nodes)
        layout = layout_of(first_sizing(problem))
        self._require_memory(problem, len(layout), len(layout.boundary))
        self._most = max(_ALWAYS, (_GROWTH if self.fitter.may_be_hierarchical else 2) * len(layout))
        self._first = layout
        return layout

    def margin(self, layout: Layout2D) -> float:
        # A costly attempt is not made for safety alone.
        return _SAFETY if len(layout) < COSTLY else 1.0

    def obstacle(self, layout: Layout2D) -> Shortfall | None:
        problem = layout.problem
        left = beyond_reach(problem.corners, problem.domain.frame.size)[2]
        if BEYOND_REACH[0] * left.max(initial=0.0) ** 2 > problem.tol:
            return Shortfall(Kind.HIGH_CONTRAST_JUNCTION)
        return Shortfall(Kind.NO_ROOM_FOR_CHARGES) if layout.is_starved else None

    def finer(self, layout: Layout2D, attempt: B) -> Layout2D | Stop:
        error = attempt.engine.solver.validation.error
        sizing = _finer(layout, attempt)
        # A resonance hides until the fit is tight enough, so a tighter one is always tried.
        is_tighter = sizing.problem.working_tol < layout.problem.working_tol
        has_stalled = error > self._least_error / 2 and not is_tighter
        self._stalls = self._stalls + 1 if has_stalled else 0
        self._least_error = min(self._least_error, error)
        if self._stalls == 2:
            return Stop()
        finer = layout_of(sizing)
        if len(finer) > self._most:
            return Stop()
        needed = bytes_for(finer.problem, len(finer), len(finer.boundary), self.fitter)
        if needed > available_bytes():
            return Stop.at_memory("fit", needed)
        return finer

    def _require_memory(self, problem: Problem2D, count: float, nodes: float) -> None:
        cure = "Use a looser tol, a coarser resolution, or an outline with fewer corners."
        if not self.fitter.may_be_hierarchical:
            cure += " The default trainer needs far less."
        what = f"learning from at least {count:,.0f} basis functions"
        require_memory(bytes_for(problem, count, nodes, self.fitter), what, cure)


class Refinement2D(PanelRefinement[Attempt2D]):
    """That of a scalar equation."""

    def attempt(self, layout: Layout2D) -> Attempt2D:
        # BLAS's threads spin between calls, on the cores that a hierarchical fit needs. Our own
        # trainer's dense fits are all too small to gain from them.
        with blas_threads(1 if self.fitter.may_be_hierarchical else None):
            basis = choose_basis(self._sampler, layout, self._first)
            return validated(layout, System2D.fitted(layout, basis, self.fitter))


def bytes_for(problem: Problem2D, count: float, nodes: float, fitter: Fitter) -> float:
    """The memory for learning with so many basis functions."""
    if (
        problem.kernel.components > 1
    ):  # Four columns at each charge, whose skeletons are twice as large.
        count, nodes = 8 * count, 2 * nodes
    if is_hierarchical(problem, count, fitter):
        each = _BYTES_PER_DIGIT * math.log(50 / problem.working_tol)
        return problem.dtype.itemsize / 8 * (each * count + _BYTES_PER_NODE * nodes)
    # The matrix, with two collocation points for each function; its factor; room to work.
    return problem.dtype.itemsize * 3.2 * count**2 + 2e4 * count


def _finer(layout: Layout2D, attempt: Blamed) -> Sizing2D:
    """A mesh for a tighter working tolerance if the fault is everywhere, or else a mended one.

    Where the fault is, panels that limit the charges' depth are halved, and others are given more
    digits.
    """
    sizing = layout.sizing
    problem = layout.problem
    validation = attempt.engine.solver.validation
    misfit = attempt.blame
    aim = _AIM * max(problem.tol, EPS)
    if validation.is_global:
        sharper = replace(
            problem, tol_factor=problem.tol_factor * max(aim / validation.error, 1e-4)
        )
        if sharper.working_tol < problem.working_tol:
            return first_sizing(sharper)
    # A local fault leaves a smaller misfit all around it, which goes when the fault goes.
    bad = misfit > max(aim, 1e-3 * validation.error, 0.1 * problem.working_tol)
    parent = layout.parent[attempt.panel]
    halve = np.zeros(len(sizing.smooth), bool)
    extra = np.zeros(len(sizing.smooth))
    halve[parent[bad & attempt.panel_limits]] = True
    bad &= ~attempt.panel_limits
    np.maximum.at(extra, parent[bad], np.minimum(0.5 + np.log(misfit[bad] / aim), 8.0))
    return sizing.refined(halve, extra)

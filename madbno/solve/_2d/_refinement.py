"""Sample, fit, check and refine, until the tolerance is met or no longer comes closer."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madbno._arrays import EPS, Array
from madbno._memory import available_bytes, require_memory
from madbno._progress import progress_bar
from madbno.geometry._2d._meshing import edge_lengths, order_for
from madbno.learning._2d._layout import Layout2D
from madbno.learning._2d._problem import Problem2D, Sizing2D
from madbno.learning._2d._sampling import choose_basis
from madbno.learning._2d._system import System2D
from madbno.learning._samplers import GradedSources, Sampler
from madbno.learning._trainers import Trainer
from madbno.solve._2d._solver import Solver2D
from madbno.solve._2d._validation import validated
from madbno.solve._attempts import Attempts

# The fraction of `tol` that test data must meet, as a user's may be harder; and what refinement
# aims for.
_SAFETY, _AIM = 0.4, 0.15

# From this many samples on, another attempt is too dear to be made for safety alone.
_COSTLY = 3500

_MOST_REFINEMENTS = 7

# Refinement may take the samples to this many, or to twice the first attempt's.
_MOST_FUNCTIONS = 10_000


def refine_until_met(
    problem: Problem2D, sampler: Sampler | GradedSources, trainer: Trainer, progress: bool | None
) -> tuple[Layout2D, Solver2D]:
    """The best attempt, with a warning if it misses the tolerance."""
    with progress_bar(progress, "learning", "fit") as step:
        layout, solver = _refined(problem, sampler, trainer, step)
    if not solver.validation.error <= problem.tol:
        starved = "a slit, a cusp or a thin hole leaves too little room for sources"
        solver.warn_of_shortfall(starved if layout.is_starved else None)
    return layout, solver


def _refined(
    problem: Problem2D,
    sampler: Sampler | GradedSources,
    trainer: Trainer,
    step: Callable[[str], None],
) -> tuple[Layout2D, Solver2D]:
    # First a bound from the perimeter alone, since even the panels may not fit.
    panels = edge_lengths(problem.domain).sum() / problem.longest_panel + len(problem.is_neumann)
    _require_memory(problem, panels * order_for(problem.working_tol) / 2)
    layout = Layout2D(Sizing2D.first(problem))
    _require_memory(problem, len(layout))
    most, best, stalls = max(_MOST_FUNCTIONS, 2 * len(layout)), np.inf, 0
    solver, misfit = _attempt(layout, sampler, trainer)
    attempts = Attempts[Layout2D]()
    attempts.add(layout, solver)
    for _ in range(_MOST_REFINEMENTS):
        error = solver.validation.error
        step(f"{len(layout):,} samples, error {error:.1e}")
        safety = _SAFETY if len(layout) < _COSTLY else 1.0
        if error <= safety * problem.tol or layout.is_starved:
            break
        sizing = _finer(layout, solver, misfit)
        # A resonance hides until the fit is sharp enough, so a sharper goal is always tried.
        sharpened = sizing.problem.working_tol < layout.problem.working_tol
        stalls = stalls + 1 if error > best / 2 and not sharpened else 0
        best = min(best, error)
        if stalls == 2:
            break
        finer = Layout2D(sizing)
        if len(finer) > most or _bytes(problem, len(finer)) > available_bytes():
            break
        layout = finer
        del solver  # Only one fit is in memory at a time.
        solver, misfit = _attempt(layout, sampler, trainer)
        attempts.add(layout, solver)
    if (better := attempts.better_than_last(problem.tol)) is not None:
        del solver
        return better, _attempt(better, sampler, trainer)[0]
    return layout, solver


def _attempt(
    layout: Layout2D, sampler: Sampler | GradedSources, trainer: Trainer
) -> tuple[Solver2D, Array]:
    system = System2D.trained(layout, choose_basis(sampler, layout), trainer)
    solver, misfit = validated(layout, system)
    solver.require_well_posed()
    return solver, misfit


def _finer(layout: Layout2D, solver: Solver2D, misfit: Array) -> Sizing2D:
    """A mesh for a sharper goal if the fault is everywhere, or else one mended where it is.

    There, panels that limit the sources' depth are halved, and others are given more digits.
    """
    sizing, problem, validation = layout.sizing, layout.problem, solver.validation
    rows = solver.misfit
    aim = _AIM * max(problem.tol, EPS)
    if validation.is_global:
        sharper = replace(
            problem, tol_factor=problem.tol_factor * max(aim / validation.error, 1e-4)
        )
        if sharper.working_tol < problem.working_tol:
            return Sizing2D.first(sharper)
    # A local fault leaves a smaller misfit all around it, which goes when the fault goes.
    bad = misfit > max(aim, 1e-3 * validation.error, 0.1 * problem.working_tol)
    parent = layout.parent[rows.panel]
    halve, extra = np.zeros(len(sizing.smooth), bool), np.zeros(len(sizing.smooth))
    halve[parent[bad & rows.panel_limits]] = True
    bad &= ~rows.panel_limits
    np.maximum.at(extra, parent[bad], np.minimum(0.5 + np.log(misfit[bad] / aim), 8.0))
    return sizing.refined(halve, extra)


def _bytes(problem: Problem2D, basis: float) -> float:
    """The samples at twice as many stations, the triangular factor, and room to work."""
    return problem.dtype.itemsize * 3.2 * basis**2 + 2e4 * basis


def _require_memory(problem: Problem2D, basis: float) -> None:
    cure = "Use a looser tol, a coarser resolution, or an outline with fewer corners."
    require_memory(_bytes(problem, basis), f"learning from at least {basis:,.0f} samples", cure)

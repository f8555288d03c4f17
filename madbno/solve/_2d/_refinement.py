"""Sample, fit, check and refine, until the tolerance is met or no longer comes closer."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madbno._arrays import EPS, Array
from madbno._memory import available_bytes, require_memory
from madbno._progress import progress_bar
from madbno.geometry._2d._meshing import edge_lengths, order_for
from madbno.learning._2d._layout import Layout
from madbno.learning._2d._model import Model2D
from madbno.learning._2d._problem import Mesh, Problem2D
from madbno.learning._2d._sampling import draw_samples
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
_MOST_SAMPLES = 10_000


def refine_until_met(
    problem: Problem2D, sampler: Sampler | GradedSources, trainer: Trainer, progress: bool | None
) -> tuple[Layout, Solver2D]:
    """The best attempt, with a warning if it misses the tolerance."""
    with progress_bar(progress, "learning", "fit") as step:
        layout, solver = _refined(problem, sampler, trainer, step)
    if not solver.verdict.error <= problem.tol:
        starved = "a slit, a cusp or a thin hole leaves too little room for sources"
        solver.warn_of_shortfall(starved if layout.is_starved else None)
    return layout, solver


def _refined(
    problem: Problem2D,
    sampler: Sampler | GradedSources,
    trainer: Trainer,
    step: Callable[[str], None],
) -> tuple[Layout, Solver2D]:
    # First a bound from the perimeter alone, since even the panels may not fit.
    panels = edge_lengths(problem.domain).sum() / problem.longest_panel + len(problem.is_neumann)
    _require_memory(problem, panels * order_for(problem.goal) / 2)
    layout = Layout(Mesh.first(problem))
    _require_memory(problem, len(layout))
    most_samples, best, stalls = max(_MOST_SAMPLES, 2 * len(layout)), np.inf, 0
    solver, misfit = _attempt(layout, sampler, trainer)
    attempts = Attempts[Layout]()
    attempts.add(layout, solver)
    for _ in range(_MOST_REFINEMENTS):
        error = solver.verdict.error
        step(f"{len(layout):,} samples, error {error:.1e}")
        safety = _SAFETY if len(layout) < _COSTLY else 1.0
        if error <= safety * problem.tol or layout.is_starved:
            break
        mesh = _finer(layout, solver, misfit)
        # A resonance hides until the fit is sharp enough, so a sharper goal is always tried.
        sharpened = mesh.problem.goal < layout.problem.goal
        stalls = stalls + 1 if error > best / 2 and not sharpened else 0
        best = min(best, error)
        if stalls == 2:
            break
        finer = Layout(mesh)
        if len(finer) > most_samples or _bytes(problem, len(finer)) > available_bytes():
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
    layout: Layout, sampler: Sampler | GradedSources, trainer: Trainer
) -> tuple[Solver2D, Array]:
    model = Model2D.trained(layout, draw_samples(sampler, layout), trainer)
    solver, misfit = validated(layout, model)
    solver.require_well_posed()
    return solver, misfit


def _finer(layout: Layout, solver: Solver2D, misfit: Array) -> Mesh:
    """A mesh for a sharper goal if the fault is everywhere, or else one mended where it is.

    There, panels that limit the sources' depth are halved, and others are given more digits.
    """
    mesh, problem, verdict = layout.mesh, layout.problem, solver.verdict
    rows = solver.misfit
    aim = _AIM * max(problem.tol, EPS)
    if verdict.is_global:
        sharper = replace(problem, sharpening=problem.sharpening * max(aim / verdict.error, 1e-4))
        if sharper.goal < problem.goal:
            return Mesh.first(sharper)
    # A local fault leaves a smaller misfit all around it, which goes when the fault goes.
    bad = misfit > max(aim, 1e-3 * verdict.error, 0.1 * problem.goal)
    parent = layout.parent[rows.panel]
    halve, extra = np.zeros(len(mesh.smooth), bool), np.zeros(len(mesh.smooth))
    halve[parent[bad & rows.panel_limits]] = True
    bad &= ~rows.panel_limits
    np.maximum.at(extra, parent[bad], np.minimum(0.5 + np.log(misfit[bad] / aim), 8.0))
    return mesh.refined(halve, extra)


def _bytes(problem: Problem2D, samples: float) -> float:
    """The samples at twice as many stations, the triangular factor, and room to work."""
    return problem.dtype.itemsize * 3.2 * samples**2 + 2e4 * samples


def _require_memory(problem: Problem2D, samples: float) -> None:
    cure = "Use a looser tol, a coarser resolution, or an outline with fewer corners."
    require_memory(_bytes(problem, samples), f"learning from at least {samples:,.0f} samples", cure)

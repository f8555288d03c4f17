"""Sample, fit, check and refine in 3D, within the memory at hand."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madbno._memory import available_bytes
from madbno._progress import progress_bar
from madbno.geometry._3d._remesh import spaced
from madbno.learning._3d._creases import Creases
from madbno.learning._3d._edges import MOST_LENGTH, least_on_edges
from madbno.learning._3d._layout import Layout3D
from madbno.learning._3d._problem import Problem3D, Sizing3D
from madbno.learning._3d._system import System3D
from madbno.learning._samplers import GradedSources, Sampler, own_sources
from madbno.learning._trainers import LeastSquares, NormalEquations, Trainer
from madbno.potentials._3d._charges import Charges
from madbno.solve._3d._validation import Faults, validated
from madbno.solve._attempts import Attempts
from madbno.solve._solver import Solver

# The fraction of `tol` that test data must meet while another attempt is cheap, and what
# refinement aims for.
_SAFETY, _AIM, _CHEAP = 0.7, 0.4, 2000

_MOST_REFINEMENTS = 4

# From this goal on, the normal equations keep enough digits.
_LOOSE = 3e-5

# Refinement may take the samples to this many, or to 1.5 times the first attempt's.
_MOST_FUNCTIONS = 14_000


def learn_in_space(
    problem: Problem3D, sampler: Sampler | GradedSources, trainer: Trainer, progress: bool | None
) -> Solver:
    """The best attempt, with a warning if it misses the tolerance."""
    with progress_bar(progress, "learning", "fit") as step:
        solver, limit = _refined(problem, sampler, trainer, step)
    if not solver.validation.error <= problem.tol:
        solver.warn_of_shortfall(limit)
    return solver


def _refined(
    problem: Problem3D,
    sampler: Sampler | GradedSources,
    trainer: Trainer,
    step: Callable[[str], None],
) -> tuple[Solver, str | None]:
    seed = sampler.seed if isinstance(sampler, GradedSources) else 0
    layout = _first_layout(problem, seed, trainer)
    most, best = max(_MOST_FUNCTIONS, 1.5 * len(layout)), np.inf
    solver, faults = _attempt(layout, sampler, trainer)
    attempts, limit = Attempts[Layout3D](), None
    attempts.add(layout, solver)
    for _ in range(_MOST_REFINEMENTS):
        error = solver.validation.error
        step(f"{len(layout):,} samples, error {error:.1e}")
        if error <= problem.tol * (_SAFETY if len(layout) < _CHEAP else 1.0) or error > 0.8 * best:
            break
        sizing = _finer(layout, solver, faults)
        room = available_bytes() + _bytes(layout, trainer)
        if _least_samples(sizing) > most or len(finer := Layout3D(sizing, seed)) > most:
            limit = f"a finer fit would take over {most:,.0f} samples"
            break
        if (needed := _bytes(finer, trainer)) > room:
            limit = f"a finer fit would need {needed / 1e9:.1f} GB of memory"
            break
        layout, best = finer, error
        del solver  # Only one fit is in memory at a time.
        solver, faults = _attempt(layout, sampler, trainer)
        attempts.add(layout, solver)
    if (better := attempts.better_than_last(problem.tol)) is not None:
        del solver
        return _attempt(better, sampler, trainer)[0], "a finer fit did worse"
    return solver, limit


def _attempt(
    layout: Layout3D, sampler: Sampler | GradedSources, trainer: Trainer
) -> tuple[Solver, Faults]:
    if isinstance(sampler, GradedSources):
        charges, deep = layout.charges, len(layout.deep)
    else:
        sources = layout.domain._into_frame(own_sources(sampler, layout.boundary))
        charges, deep = Charges.at(sources), 0
    system = System3D.trained(layout, charges, deep, _fastest(trainer, layout.problem))
    solver, faults = validated(layout, system)
    solver.require_well_posed()
    return solver, faults


def _fastest(trainer: Trainer, problem: Problem3D) -> Trainer:
    if isinstance(trainer, LeastSquares) and problem.working_tol >= _LOOSE:
        return NormalEquations(trainer)
    return trainer


def _finer(layout: Layout3D, solver: Solver, faults: Faults) -> Sizing3D:
    """More digits for the edges that are at fault, and closer sources elsewhere."""
    sizing, problem, faces = layout.sizing, layout.problem, layout.domain._faces
    aim, error = _AIM * problem.tol, solver.validation.error
    if (
        error > 20 * solver.estimator.misfit.safety_factor * problem.working_tol
        and solver.estimator.amplification > 100
    ):
        sharper = replace(problem, tol_factor=problem.tol_factor * max(aim / error, 1e-3))
        if sharper.working_tol < problem.working_tol:
            return Sizing3D.first(sharper)
    # A local fault leaves a smaller misfit all around it, which goes when the fault goes.
    is_bad = faults.misfit > max(1.5 * aim, 0.1 * error)
    bad, digits = faults.collocation[is_bad], np.log(faults.misfit[is_bad] / aim)

    grids = list(sizing.grids)
    for i, degree in enumerate(grids):
        if (own := digits[bad.piece == len(faces) + i]).size:
            reached = max(-math.log(aim) - own.max(), 1.0)
            grids[i] = math.ceil(degree * min(1.05 + own.max() / reached, 1.6))

    spacing, extra = sizing.spacing(bad.x), np.zeros(len(faces.ends))
    at_edge = (bad.crease >= 0) & (bad.length < 0.95 * MOST_LENGTH * spacing)
    np.maximum.at(extra, bad.crease[at_edge], digits[at_edge])
    on_face = np.flatnonzero(~at_edge & (bad.piece < len(faces)))
    by_face = np.zeros(len(faces))
    np.maximum.at(by_face, bad.piece[on_face], digits[on_face])
    # A crease that bends enough may need lines of its own, which a finer mesh cannot replace.
    share = np.where(layout.creases.is_sharp, 0.5, 0.7 * (layout.creases.bend > 0.35))
    extra = np.minimum(np.maximum(extra, share * by_face[faces.beside].max(axis=1)), 3.0)

    on_face = on_face[np.argsort(-digits[on_face], kind="stable")]
    marks = on_face[spaced(bad.x[on_face], spacing[on_face] / 2)]
    closer = spacing[marks] * np.clip(np.exp(-digits[marks] / 3), 0.45, 0.75)
    return replace(
        sizing.marked(bad.x[marks], closer),
        extra=sizing.extra + extra,
        grids=tuple(grids),
        is_refined=True,
    )


def _first_layout(problem: Problem3D, seed: int, trainer: Trainer) -> Layout3D:
    """The layout, or a `MemoryError` that names the finest tolerance that would fit."""
    room, tol, needed = available_bytes(), problem.tol, 0.0
    while True:
        sizing = Sizing3D.first(replace(problem, tol=tol))
        # First a bound from the shape alone, since even the layout may not fit.
        basis = _least_samples(sizing)
        size = 3.5 * problem.dtype.itemsize * basis**2
        if size < room:
            layout = Layout3D(sizing, seed)
            basis, size = len(layout), _bytes(layout, trainer)
        if size < room and not needed:
            return layout
        if not needed:
            needed, first = size, basis
        if size < room or tol >= 1e-2:
            break
        tol = min(
            t for p in range(-15, -1) for t in (10.0**p, 3 * 10.0**p) if t > 1.5 * tol or t >= 1e-2
        )
    cure = (
        f"tol = {tol:.0e} can be had, in {size / 1e9:.1f} GB."
        if size < room
        else "No tol can be had: use a coarser resolution, fewer waves or fewer facets."
    )
    raise MemoryError(
        f"learning to tol = {problem.tol:g} from at least {first:,.0f} samples needs about "
        f"{needed / 1e9:,.1f} GB of memory, and {room / 1e9:.1f} GB is available. {cure}"
    )


def _least_samples(sizing: Sizing3D) -> float:
    faces = sizing.problem.domain._faces
    creases = Creases(sizing)
    on_faces = 0.7 * faces.area.sum() / sizing.problem.spacing**2
    on_faces += len(np.unique(faces.ends[creases.needs_layers]))
    on_spheres = sum((degree + 1) ** 2 for degree in sizing.grids)
    return float(on_faces + least_on_edges(faces, creases) + on_spheres)


def _bytes(layout: Layout3D, trainer: Trainer) -> float:
    """The samples at the stations, the factors, and room to work."""
    basis, collocation = len(layout), len(layout.for_fit)
    copies = 1 if isinstance(_fastest(trainer, layout.problem), NormalEquations) else 2
    return (
        layout.problem.dtype.itemsize * basis * (copies * collocation + basis) + 5e3 * collocation
    )

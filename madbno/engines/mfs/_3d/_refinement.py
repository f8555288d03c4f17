"""How a layout in 3D is refined, and the memory that its fit takes."""

import math
from dataclasses import replace

import numpy as np

from madbno._memory import available_bytes
from madbno._threads import blas_threads
from madbno.engines._adapt import Stop
from madbno.engines.mfs._3d._collocation import OFF_NODES
from madbno.engines.mfs._3d._creases import Creases
from madbno.engines.mfs._3d._edges import MOST_LENGTH, least_on_edges
from madbno.engines.mfs._3d._layout import Layout3D
from madbno.engines.mfs._3d._sizing import Sizing3D
from madbno.engines.mfs._3d._system import System3D
from madbno.engines.mfs._3d._validation import Attempt3D, validated
from madbno.engines.mfs._fitter import Fitter, MfsRefinement
from madbno.engines.mfs._samplers import ChargePoints, GradedSources
from madbno.engines.mfs._trainers import LeastSquares, NormalEquations, Trainer
from madbno.geometry._3d._remesh import spaced
from madbno.linalg._ridge import SMALL_FIT
from madbno.potentials._3d._charges import Charges
from madbno.problem._3d import Problem3D
from madbno.problem._report import looser_tolerances

# The fraction of `tol` that test data must meet while another attempt is cheap, and what
# refinement aims for.
_SAFETY = 0.7
_AIM = 0.4
_CHEAP = 2000


# From this working tolerance on, the normal equations keep enough digits.
_LOOSE = 3e-5

# Refinement may make the basis this many times as large as the first attempt's, or this large.
_GROWTH = 3.0
_ALWAYS = 14_000

# From this many basis functions on, at tol = 1e-4 or more, the hierarchical fit is the faster. The
# ranks, and so this number, grow as the square of the digits. Measured on Spot, boxes and spheres.
_HIERARCHICAL = 3500

# In that fit the deep charges are fitted first only if lines are this share of the basis. On many
# small facets that takes a quarter of the time, and makes the gradients worse.
_LINES = 0.3

# The bytes of a real hierarchical fit, for each basis function and squared digit (in base e).
_BYTES = 900


class Refinement3D(MfsRefinement[Layout3D, Attempt3D]):
    """It adds digits to the edges that are at fault, and brings the charges closer elsewhere.

    `made` is the first layout, if the caller has it already.
    """

    most_refinements = 4

    def __init__(
        self,
        problem: Problem3D,
        sampler: ChargePoints,
        trainer: Trainer,
        made: Layout3D | None = None,
    ) -> None:
        super().__init__(sampler, trainer)
        self._made = made
        self._problem = problem
        self._seed = sampler.seed if isinstance(sampler, GradedSources) else 0
        self._most: float = _ALWAYS
        self._last_error = np.inf

    def first(self) -> Layout3D:
        layout = _first_layout(self._problem, self._seed, self.fitter, self._made)
        self._most = max(
            _ALWAYS, (_GROWTH if self.fitter.may_be_hierarchical else 1.5) * len(layout)
        )
        return layout

    def attempt(self, layout: Layout3D) -> Attempt3D:
        if isinstance(self._sampler, GradedSources):
            charges = layout.charges
            deep = len(layout.deep)
        else:
            charges = Charges.at(layout.domain.frame.to_local(self._sampler(layout.boundary)))
            deep = 0
        if _is_hierarchical(layout.problem, charges.count, self.fitter):
            if np.unique(charges.on_segments).size < _LINES * charges.count:
                deep = 0
            return validated(layout, System3D.hierarchical(layout, charges, deep, self.fitter))
        trainer = _fastest(self.fitter.trainer, layout.problem)
        is_small = self.fitter.may_be_hierarchical and charges.count < SMALL_FIT
        with blas_threads(1 if is_small else None):
            return validated(layout, System3D.fitted(layout, charges, deep, trainer))

    def margin(self, layout: Layout3D) -> float:
        return _SAFETY if len(layout) < _CHEAP else 1.0

    def finer(self, layout: Layout3D, attempt: Attempt3D) -> Layout3D | Stop:
        error = attempt.engine.solver.validation.error
        if error > 0.8 * self._last_error:
            return Stop()
        self._last_error = error
        sizing = _finer(layout, attempt)
        room = available_bytes() + _bytes(layout, self.fitter)
        if (
            _least_size(sizing) > self._most
            or len(finer := Layout3D(sizing, self._seed)) > self._most
        ):
            return Stop.at_size("fit", self._most)
        if (needed := _bytes(finer, self.fitter)) > room:
            return Stop.at_memory("fit", needed)
        return finer


def default_layout(problem: Problem3D, most: float) -> Layout3D | None:
    """That of a first attempt, unless its basis functions are surely over the `most`."""
    sizing = Sizing3D.first(problem)
    return Layout3D(sizing, GradedSources().seed) if _least_size(sizing) <= most else None


def _fastest(trainer: Trainer, problem: Problem3D) -> Trainer:
    if isinstance(trainer, LeastSquares) and problem.working_tol >= _LOOSE:
        return NormalEquations(trainer)
    return trainer


def _finer(layout: Layout3D, attempt: Attempt3D) -> Sizing3D:
    """More digits for the edges that are at fault, and closer charges elsewhere."""
    solver = attempt.engine.solver
    sizing = layout.sizing
    problem = layout.problem
    faces = layout.domain.faces
    aim = _AIM * problem.tol
    error = solver.validation.error
    if (
        error > 20 * solver.estimator.misfit.safety_factor * problem.working_tol
        and solver.estimator.amplification > 100
    ):
        sharper = replace(problem, tol_factor=problem.tol_factor * max(aim / error, 1e-3))
        if sharper.working_tol < problem.working_tol:
            return Sizing3D.first(sharper)
    # A local fault leaves a smaller misfit all around it, which goes when the fault goes.
    is_bad = attempt.blame > max(1.5 * aim, 0.1 * error)
    bad = attempt.points[is_bad]
    digits = np.log(attempt.blame[is_bad] / aim)

    orders = list(sizing.orders)
    in_gaps = 0.0
    for i, degree in enumerate(orders):
        own = bad.piece == len(faces) + i
        if (is_in_gap := own & (bad.cell == OFF_NODES)).any():
            in_gaps = max(in_gaps, min(digits[is_in_gap].max(), 5.0))
        if (own := own & ~is_in_gap).any():
            reached = max(-math.log(aim) - digits[own].max(), 1.0)
            orders[i] = math.ceil(degree * min(1.05 + digits[own].max() / reached, 1.6))

    spacing = sizing.spacing(bad.x)
    extra = np.zeros(len(faces.ends))
    at_edge = (bad.crease >= 0) & (bad.length < 0.95 * MOST_LENGTH * spacing)
    np.maximum.at(extra, bad.crease[at_edge], digits[at_edge])
    on_face = np.flatnonzero(~at_edge & (bad.piece < len(faces)))
    by_face = np.zeros(len(faces))
    np.maximum.at(by_face, bad.piece[on_face], digits[on_face])
    # A crease that bends enough may need lines of its own, which a finer mesh cannot replace.
    share = np.where(layout.creases.is_sharp, 0.5, 0.7 * (layout.creases.bend > 0.35))
    extra = np.minimum(np.maximum(extra, share * by_face[faces.beside].max(axis=1)), 3.0)
    # On a sharp wedge beside a jump, each digit that is asked for gains under half of one.
    meets_a_jump = np.isin(faces.ends, faces.ends[problem.may_jump]).any(axis=1)
    extra[meets_a_jump & (faces.angles < 1.5)] *= 2.2

    on_face = on_face[np.argsort(-digits[on_face], kind="stable")]
    marks = on_face[spaced(bad.x[on_face], spacing[on_face] / 2)]
    closer = spacing[marks] * np.clip(np.exp(-digits[marks] / 3), 0.45, 0.75)
    return replace(
        sizing.marked(bad.x[marks], closer),
        extra=sizing.extra + extra,
        grids=tuple(map(max, sizing.grids, orders)),
        orders=tuple(orders),
        in_gaps=sizing.in_gaps + in_gaps,
        is_refined=True,
    )


def _first_layout(problem: Problem3D, seed: int, fitter: Fitter, made: Layout3D | None) -> Layout3D:
    """The layout, or a `MemoryError` that names the finest tolerance that would fit."""
    room = available_bytes()

    def sized(tol: float) -> tuple[Layout3D | None, float, float]:
        """The layout if it fits, its basis functions, and its bytes."""
        sizing = Sizing3D.first(replace(problem, tol=tol))
        # First a bound from the shape alone, since even the layout may not fit.
        count = _least_size(sizing)
        if (size := _least_bytes(sizing.problem, count, fitter)) >= room:
            return None, count, size
        layout = made if made is not None and tol == problem.tol else Layout3D(sizing, seed)
        size = _bytes(layout, fitter)
        return layout if size < room else None, len(layout), size

    layout, first, needed = sized(problem.tol)
    if layout is not None:
        return layout
    cure = "No tol can be had: use a coarser resolution, fewer waves or fewer facets."
    for tol in looser_tolerances(problem.tol):
        if (size := sized(tol)[2]) < room:
            cure = f"tol = {tol:.0e} can be had, in {size / 1e9:.1f} GB."
            break
    raise MemoryError(
        f"learning to tol = {problem.tol:g} from at least {first:,.0f} basis functions needs about "
        f"{needed / 1e9:,.1f} GB of memory, and {room / 1e9:.1f} GB is available. {cure}"
    )


def _least_size(sizing: Sizing3D) -> float:
    faces = sizing.problem.domain.faces
    creases = Creases(sizing)
    on_faces = 0.7 * faces.area.sum() / sizing.problem.spacing**2
    on_faces += len(np.unique(faces.ends[creases.needs_layers]))
    on_spheres = sum((degree + 1) ** 2 for degree in sizing.orders)
    return float(on_faces + least_on_edges(faces, creases) + on_spheres)


def _bytes(layout: Layout3D, fitter: Fitter) -> float:
    """The basis functions at the collocation points, the factors, and room to work."""
    count = len(layout)
    points = len(layout.for_fit)
    if _is_hierarchical(layout.problem, count, fitter):
        return _least_bytes(layout.problem, count, fitter) + 5e3 * points
    copies = 1 if isinstance(_fastest(fitter.trainer, layout.problem), NormalEquations) else 2
    return layout.problem.dtype.itemsize * count * (copies * points + count) + 5e3 * points


def _least_bytes(problem: Problem3D, count: float, fitter: Fitter) -> float:
    """The memory of the factors, from the size of the basis alone."""
    if not _is_hierarchical(problem, count, fitter):
        return 3.5 * problem.dtype.itemsize * count**2
    return _BYTES * problem.dtype.itemsize / 8 * math.log(problem.working_tol) ** 2 * count


def _is_hierarchical(problem: Problem3D, count: float, fitter: Fitter) -> bool:
    ranks = max(1.0, math.log(problem.working_tol, 1e-4)) ** 2
    return fitter.is_hierarchical(count, _HIERARCHICAL * ranks)

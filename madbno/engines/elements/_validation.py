"""How a system checks itself on test data, and which panels it blames."""

from typing import NamedTuple

import numpy as np

from madbno import _safety
from madbno._arrays import Array
from madbno.engines._trials import along_normals, generic_at_nodes
from madbno.engines.elements._causes import by_cause
from madbno.engines.elements._clearance import Clearance
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._estimate import Estimator
from madbno.engines.elements._mesh import Excess
from madbno.engines.elements._system import System
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import Matrix
from madbno.problem._jumps import ends_at_a_jump
from madbno.problem._report import Validation

# The right-hand sides and the probes; and those where each solve is dear.
_TRIALS, _PROBES = 6, 32
_FEW_TRIALS, _FEW_PROBES = 2, 2

# From so many unknowns on, a check is dear.
_LARGE = 100_000

# The points at which the error of quadrature and compression is read.
_PLACES = 1500

# That error over the accuracy of the system, until it has been measured.
_USUAL_DEFECT = 5.0

# The most parts whose fluxes are checked.
_PARTS = 32

# The shares of the tolerance that refinement aims at: for both errors, and at least for the one
# that fades and for the one that does not.
_AIM = 0.5
_LOCAL = 0.3
_GLOBAL = 0.15

# Local refinement is cheap beside another attempt, so it goes further than seems needed.
_OVERSHOOT = 1.7

# One step of refinement divides a panel's error by no more, since the next estimate will be better.
_MOST_EXCESS = 60.0

# What the least step divides a panel's share of a distant error by.
_LEAST_GAIN = 5.0


class Attempt(NamedTuple):
    """An engine, and how many times too large its panels' errors are on test data."""

    engine: ElementEngine
    excess: Excess
    defect: float  # The largest relative error from quadrature and compression, in u or a flux.


def validated(system: System, clearance: Clearance, is_factored: bool, margin: float) -> Attempt:
    """Solve for random waves, and estimate the errors of u and of the fluxes.

    Refinement ends if they are within the share `margin` of the tolerance.
    """
    problem = system.problem
    estimator = Estimator(
        system, clearance, _probes(system, _PROBES if is_factored else _FEW_PROBES)
    )
    count = _TRIALS if is_factored and len(system) < _LARGE else _FEW_TRIALS
    waves = generic_at_nodes(system.conditions, count)
    data = BoundaryData.plain(system.conditions.balanced(waves).astype(problem.dtype))
    strengths = system.strengths(data.values)
    misfit = estimator.misfit(data, strengths, None, count)
    found = estimator.estimate(data, misfit)
    # The measurement is dear, so it waits for a mesh that may be the last.
    estimator.defect = _USUAL_DEFECT * system.layout.accuracy
    if found.error.max() <= margin * problem.tol or estimator.amplification > 30:
        estimator.defect = _defect(estimator, strengths, found.size)
    found = estimator.estimate(data, misfit)

    # For each result, the terms of its error in the trial in which that is largest.
    mean = found.mean.astype(float)
    terms = mean[(mean @ estimator.influence).argmax(axis=0)].T * estimator.influence
    floors = np.full(terms.shape[1], estimator.floor)
    if parts := _checked_parts(system):
        functionals = list(map(estimator.flux, parts))
        influence = estimator.influences(functionals)
        for functional, column in zip(functionals, influence.T, strict=True):
            functional.influence = column
        fluxes = system.read(Matrix(np.column_stack(list(map(system.flux, parts)))), strengths)
        scales = [
            system.conditions.scale_of_flux(part, flux, found.size)
            for part, flux in zip(parts, fluxes.T, strict=True)
        ]
        factors = found.size[:, None] / np.column_stack(scales)
        worst = (mean @ influence * factors).argmax(axis=0)
        of_fluxes = mean[worst].T * influence * factors[worst, np.arange(len(parts))]
        terms = np.hstack([terms, of_fluxes])
        capacities = np.array([functional.gain for functional in functionals])
        floors = np.append(floors, estimator.floor * capacities * factors.max(axis=0))

    relative = misfit.at_checks / found.size
    local = estimator.shown(np.abs(relative)).max(axis=0)
    spread = float(terms.sum(axis=0).max())
    error = max(float(found.error.max()), float((terms.sum(axis=0) + floors).max()))
    defect = estimator.defect * float(floors.max()) / estimator.floor
    error = max(error, _safety.OF_OTHER_DATA * defect)
    is_global = spread > local.max()
    blamed = (terms.max(axis=1) if is_global else local).argmax()
    validation = Validation(
        error=error if np.isfinite(error) else np.inf,
        where=problem.domain.frame.to_world(system.mesh.panels.centers[blamed]),
        is_global=bool(is_global),
        strength=float((np.linalg.norm(strengths, axis=1) / found.size).max()),
    )

    tol = min(problem.tol, 0.1)
    # An error that has faded falls faster with the panel's size than the misfit does.
    local_aim = max(_LOCAL * tol, _AIM * tol - spread)
    excess = (local / local_aim) ** np.where(estimator.weights < 0.3, 0.6, 1.0)
    excess[excess > 1] *= _OVERSHOOT
    global_aim = max(_GLOBAL * tol, _AIM * tol - local.max())
    excess = np.maximum(excess, np.sqrt(_reductions(terms, global_aim)))
    excess = np.nan_to_num(excess).clip(max=_MOST_EXCESS)
    causes = by_cause(system.mesh, excess, estimator.checks, relative)
    return Attempt(ElementEngine(estimator, validation), causes, defect)


def _defect(estimator: Estimator, strengths: Array, size: Array) -> float:
    """The relative error from quadrature and compression, at the clearance and at the probes."""
    system = estimator.system
    domain = system.problem.domain
    panels = system.mesh.panels[:: 1 + len(system.mesh.face) // _PLACES]
    distance = estimator.clearance.distance
    x = panels.centers - distance * panels.normals
    if distance:
        x = x[domain.encloses(x) & (domain.nearest(x)[2] > 0.9 * distance)]
    trace = system.at_points(np.vstack([x, estimator.probes]), False, 1)
    errors = np.abs(system.read(trace, system.defects(strengths))).max(axis=1)
    return _safety.OF_DEFECTS * float((errors / size).max())


def _probes(system: System, count: int) -> Array:
    """Points all over the domain that keep the clearance, or else the deepest."""
    problem = system.problem
    x = along_normals(problem, system.boundary, 2 * _PROBES, -1, np.random.default_rng(0))
    depth = problem.domain.nearest(x)[2]
    needed = max(problem.clearance * problem.domain.frame.scale, 0.2 * np.median(depth))
    x = x[depth >= min(needed, np.sort(depth)[-8])]
    return x[np.unique(np.linspace(0, len(x) - 1, count).astype(int))]


def _checked_parts(system: System) -> list[str]:
    """The parts whose fluxes follow neither from the data nor from a balance.

    Beside a possible jump a flux converges too slowly to be refined for.
    """
    problem = system.problem
    domain = problem.domain
    is_open = problem.rows.sets_level
    is_charge = domain.is_exterior and problem.kernel.has_constant_solutions
    parts = problem.whole.parts
    if len(parts) > _PARTS or (len(parts) == 1 and not is_charge):
        return []
    return [
        part
        for part in parts
        if is_open[domain.pieces_of([part])].any() and not ends_at_a_jump(problem, part).any()
    ]


def _reductions(terms: Array, aim: float) -> Array:
    """The divisor of each panel's terms that leaves no column's sum above `aim`.

    Those above a level are brought down to it. The least step of refinement gains a good factor,
    which counts too.
    """
    terms = terms[:, terms.sum(axis=0) > aim]
    lo, hi = np.full(terms.shape[1], aim / len(terms)), np.full(terms.shape[1], aim)
    for _ in range(8):
        level = np.sqrt(lo * hi)
        left = np.where(terms > level, np.minimum(terms / _LEAST_GAIN, level), terms)
        is_high = left.sum(axis=0) > aim
        lo, hi = np.where(is_high, lo, level), np.where(is_high, level, hi)
    ratio = (terms / lo).max(axis=1, initial=0.0)
    return np.where(ratio > 1, np.maximum(ratio, 2.0), 0.0)

"""The test data and the probes with which a system in 3D checks itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madbno import _safety
from madbno._arrays import Array
from madbno.engines._trials import along_normals, generic_data
from madbno.engines.mfs._3d._basis import Basis3D
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._engine import Engine3D
from madbno.engines.mfs._3d._layout import Layout3D
from madbno.engines.mfs._3d._misfit import Misfit3D, estimator_of
from madbno.engines.mfs._3d._system import System3D
from madbno.engines.mfs._3d._zones import misfit_weights
from madbno.engines.mfs._estimate import PROBES
from madbno.engines.mfs._validation import GENERIC, Trial
from madbno.geometry._3d._boundary import user_points
from madbno.potentials._3d._charges import Charges
from madbno.problem._3d import Problem3D

_HELD_OUT = 6


class Attempt3D(NamedTuple):
    """An engine, and the relative error on test data that each of some points is blamed for."""

    engine: Engine3D
    points: Collocation3D
    blame: Array


def validated(layout: Layout3D, system: System3D) -> Attempt3D:
    """Solve for test data, and read their misfit at many more points than later solutions will.

    The ratio of the two misfits sets the estimator's safety factor.
    """
    problem = system.problem
    boundary = system.boundary
    misfit = Misfit3D(system, layout.zones)
    estimator = estimator_of(misfit, user_points(problem.domain, _probes(system)))
    held_out = Basis3D(problem, Charges.at(_held_out_points(system)))
    generic = generic_data(problem, boundary.local_nodes, boundary.piece, GENERIC)
    trial = Trial(system, estimator, generic, held_out)
    size = trial.estimate.size[:, None]

    checks = layout.collocation(checks=True)
    between = system.known_at(checks)
    generic = generic_data(problem, checks.x, checks.piece, GENERIC)
    wanted = np.vstack([generic, replace(between, basis=held_out).matrix()])
    marks = problem.free_bodies[:, checks.piece]
    null_vectors = problem.null_vectors(between.points.rounded(), marks)
    wanted = wanted - (trial.given @ system.conditions.means.T) @ null_vectors
    at_checks = np.abs(system.basis.read(between, trial.strengths) - wanted)
    at_checks *= misfit_weights(problem, layout.zones, checks)

    at_collocation = trial.estimate.misfit[:, : len(system.collocation)]
    ratio = (at_checks / size)[:GENERIC].max() / max(
        (at_collocation / size)[:GENERIC].max(), 1e-300
    )
    estimator = estimator.with_misfit(misfit.with_safety_factor(_safety_factor(problem, ratio)))
    estimates = np.maximum(
        estimator.estimate(trial.data, trial.strengths).error, (at_checks / size).max(axis=1)
    )
    points = Collocation3D.join([misfit.collocation, checks])
    validation, blame = trial.conclude(
        estimates,
        np.hstack([trial.estimate.misfit, at_checks]),
        problem.domain.frame.to_world(points.x),
        np.arange(len(points)),
    )
    return Attempt3D(Engine3D(system, layout.zones, estimator, validation), points, blame)


def _safety_factor(problem: Problem3D, ratio: float) -> float:
    """From the ratio of the misfit between the collocation points to that at them."""
    least, most = _safety.BETWEEN_RANGE_3D
    if problem.rows.has_slope[problem.domain.faces.beside].any():
        least = _safety.BETWEEN_WITH_FLUX_3D
    return float(np.clip(_safety.BETWEEN_MARGIN_3D * ratio, least, most))


def _probes(system: System3D) -> Array:
    """Points inside, spread over the boundary, so that every chamber of the domain has some."""
    return along_normals(system.problem, system.boundary, PROBES, -1, np.random.default_rng(0))


def _held_out_points(system: System3D) -> Array:
    """Points outside, far enough from the boundary for the nodes to resolve their fields."""
    problem = system.problem
    rng = np.random.default_rng(2)
    x = along_normals(problem, system.boundary, 8 * _HELD_OUT, 1, rng, 2 * problem.size)
    piece, _, distance = problem.domain.nearest(x)
    needed = -0.08 * np.log(problem.working_tol) * problem.shell_sizes[piece]
    return x[(distance > needed) & ~problem.domain.encloses(x)][:_HELD_OUT]

"""Refining for ordinary data, before a user's are known."""

import numpy as np
from scipy import sparse

from madbno._arrays import spiral
from madbno.engines._trials import generic_at_nodes
from madbno.engines.elements._batch import Batch
from madbno.engines.elements._goals import Goal
from madbno.engines.elements._learner import Learner, Outcome
from madbno.engines.elements._level import Level
from madbno.linalg._maps import Chain, LinearMap, RealPart, SparseMatrix
from madbno.problem._report import require_unique, resonance
from madbno.shortfalls._shortfall import Result
from madbno.shortfalls._warning import report
from madbno.sources._free_fields import PointSources
from madbno.sources._incident import Incident

# The random waves that stand for ordinary data.
_TRIALS = 3

# A step is cheap if it leaves at most so many unknowns, or so many times those at the start.
_CHEAP = 4000
_GROWTH = 1.5


def prepared(
    learner: Learner, goal: Goal, progress: bool | None = None, is_checked_later: bool = False
) -> Outcome:
    """Refine a goal for random waves, and warn if it misses. It refuses a true resonance.

    If each use `is_checked_later`, then dear steps are left to the data that need them.
    """
    problem = learner.surface.problem
    most = max(_CHEAP, _GROWTH * learner.state[0].unknowns) if is_checked_later else np.inf
    outcome = learner.prepared(_trials(learner), goal, most, progress)
    if resonance(problem, np.inf):
        require_unique(problem, learner.amplification(outcome.level)[0])
    if outcome.cause is not None:
        report(outcome.cause.of(Result.OPERATOR, outcome.estimate.errors.max(), problem.tol))
    return outcome


def as_linear_map(level: Level, results: LinearMap) -> LinearMap:
    """The map from the data to some results of the coefficients, with no check."""
    conditions = level.system.surface.conditions
    floating = conditions.floating
    of_totals = None
    if len(floating):
        of_totals = SparseMatrix(sparse.csr_array(floating.T / floating.sum(axis=1)))
    linear = Chain(
        level.linear_map(
            of_totals, SparseMatrix.diagonal(np.where(floating.any(axis=0), 0.0, 1.0))
        ),
        results,
    )
    return RealPart(linear) if linear.dtype.kind == "c" != conditions.problem.dtype.kind else linear


def _trials(learner: Learner) -> Batch:
    """In the whole space, dipoles at some distance take their place."""
    surface = learner.surface
    conditions, problem = surface.conditions, surface.problem
    values = generic_at_nodes(conditions, _TRIALS) * conditions.takes_data
    if problem.is_thin.any():
        front, back = surface.boundary.twins
        values[:, back] = values[:, front] * np.where(conditions.rows.gives_u[front], 1, -1)
    totals = np.zeros((_TRIALS, len(problem.floating)))
    if not len(problem.floating_bodies):
        totals[1::2] = problem.domain.frame.size / np.arange(1, totals.shape[1] + 1)
    elif len(problem.floating) > 1:
        totals[:, :2] = np.array([1, -1]) * problem.domain.frame.size
    incident = None
    if conditions.is_seam.all():
        places = problem.domain.frame.to_world(1.5 * problem.size * spiral(_TRIALS)[:, None])
        incident = Incident(conditions, [PointSources(places, dipoles=np.eye(3)[:, None])])
    levels = np.zeros((_TRIALS, len(problem.level_bodies)))
    return Batch(surface, conditions.balanced(values), totals, levels, np.arange(_TRIALS), incident)

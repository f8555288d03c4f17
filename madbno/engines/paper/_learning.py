"""Learning the boundary map as a matrix, from pairs of boundary data: the paper's way."""

from dataclasses import replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.engines._adapt import adapt
from madbno.engines._base import Engine
from madbno.engines.mfs._2d._refinement import Refinement2D
from madbno.engines.mfs._2d._sampling import choose_basis
from madbno.engines.mfs._2d._validation import validated
from madbno.engines.mfs._samplers import ChargePoints, GradedSources
from madbno.engines.mfs._trainers import LeastSquares, Trainer
from madbno.engines.paper._adam import Adam, train
from madbno.engines.paper._mapped import MappedSystem
from madbno.engines.paper._pairs import Pairs, RandomSources
from madbno.engines.paper._uniform import UniformEngine, uniform_boundary
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._meshing import edge_lengths
from madbno.geometry._2d._panels import equal_panels
from madbno.problem._2d import Problem2D
from madbno.shortfalls._shortfall import Kind, Result, Shortfall
from madbno.shortfalls._warning import report

# The least-squares solver that the matrix is compared with is at least this accurate.
_REFERENCE_TOL = 1e-5


def learn_map(
    problem: Problem2D,
    sampler: ChargePoints | RandomSources,
    trainer: Trainer | Adam,
    nodes: int | None,
    device: Any,
    progress: bool | None,
) -> tuple[Engine, Array]:
    """An engine on the usual panels, or on so many uniform `nodes`; and the loss of each epoch."""
    tight = replace(problem, tol_factor=min(1.0, _REFERENCE_TOL / problem.working_tol))
    outcome = adapt(Refinement2D(tight, GradedSources(), LeastSquares()), False)
    layout, reference = outcome.layout, outcome.accepted().engine
    system = reference.system
    boundary = system.boundary if nodes is None else _uniform(system.problem, nodes)
    if isinstance(sampler, RandomSources):
        pairs = Pairs(problem, boundary, sampler, None)
    else:
        pairs = Pairs(
            problem, boundary, RandomSources(), choose_basis(sampler, layout, layout).charge_points
        )

    history: Array = np.zeros(0)
    if isinstance(trainer, Adam):
        weights, history = train(trainer, pairs, device or "cpu", progress)
    else:  # There are more samples than nodes, so the fit is of the transpose.
        fit = trainer.fit(pairs.known.T.copy(), problem.working_tol)
        weights = fit.strengths(pairs.unknown.T).T
    matrix = pairs.boundary_map(weights)
    if nodes is not None:
        return UniformEngine(reference, boundary, matrix), history

    engine = validated(layout, MappedSystem(system, matrix)).engine
    if not (error := engine.solver.validation.error) <= problem.tol:
        report(Shortfall(Kind.FITTED_TO_PAIRS).of(Result.OPERATOR, error, problem.tol))
    return engine, history


def _uniform(problem: Problem2D, count: int) -> BoundaryMesh2D:
    """So many nodes, shared among the edges by their lengths."""
    domain = problem.domain
    lengths = edge_lengths(problem.domain)
    spare = count - 2 * len(lengths)
    if spare < 0:
        raise ValueError(
            f"the domain's {len(lengths)} edges need 2 nodes each, and there are {count}"
        )
    wanted = np.maximum(count * lengths / lengths.sum() - 2, 1e-9)
    counts = 2 + np.diff(np.round(np.cumsum(wanted) / wanted.sum() * spare), prepend=0).astype(int)
    return uniform_boundary(problem, equal_panels(domain.outline, counts))

"""Learning the boundary map as a matrix, from pairs of boundary data: the paper's way."""

from dataclasses import replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._errors import warn_accuracy
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._meshing import edge_lengths
from madbno.geometry._2d._panels import equal_panels
from madbno.learning._2d._mapped import MappedSystem
from madbno.learning._2d._pairs import Pairs, RandomSources
from madbno.learning._2d._problem import Problem2D
from madbno.learning._2d._sampling import choose_basis
from madbno.learning._adam import Adam
from madbno.learning._samplers import GradedSources, Sampler
from madbno.learning._trainers import LeastSquares, Trainer
from madbno.solve._2d._refinement import refine_until_met
from madbno.solve._2d._trapezoid import TrapezoidOperator, uniform_boundary
from madbno.solve._2d._validation import validated
from madbno.solve._operator import Operator

# The least-squares solver that judges the matrix is at least this accurate.
_JUDGE = 1e-5


def learn_map(
    problem: Problem2D,
    sampler: Sampler | GradedSources | RandomSources,
    trainer: Trainer | Adam,
    nodes: int | None,
    device: Any,
    progress: bool | None,
) -> Operator:
    """An operator on the usual panels or, given their number, on uniform nodes."""
    sharp = replace(problem, tol_factor=min(1.0, _JUDGE / problem.working_tol))
    layout, judge = refine_until_met(sharp, GradedSources(), LeastSquares(), False)
    boundary = judge.system.boundary if nodes is None else _uniform(judge.system.problem, nodes)
    if isinstance(sampler, RandomSources):
        pairs = Pairs(problem, boundary, sampler, None)
    else:
        pairs = Pairs(
            problem, boundary, RandomSources(), choose_basis(sampler, layout).charge_points
        )
    history: Array = np.zeros(0)
    if isinstance(trainer, Adam):
        weights, history = trainer._train(pairs, device or "cpu", progress)
    else:  # There are more samples than nodes, so the fit is of the transpose.
        weights = (
            trainer.fit(pairs.known.T.copy(), problem.working_tol).strengths(pairs.unknown.T).T
        )
    matrix = pairs.boundary_map(weights)
    if nodes is not None:
        return TrapezoidOperator(judge, history, boundary, matrix)

    solver, _ = validated(layout, MappedSystem(judge.system, matrix))
    if not (error := solver.validation.error) <= problem.tol:
        warn_accuracy(
            f"the operator reached a relative error of {error:.1e} on test data, not tol = "
            f"{problem.tol:g}. A map that is fitted to pairs is good only for data like its "
            "samples. Each solution's `error` tells how it is affected."
        )
    return Operator(solver, history)


def _uniform(problem: Problem2D, count: int) -> BoundaryMesh2D:
    """So many nodes, shared among the edges by their lengths."""
    domain, lengths = problem.domain, edge_lengths(problem.domain)
    spare = count - 2 * len(lengths)
    if spare < 0:
        raise ValueError(
            f"the domain's {len(lengths)} edges need 2 nodes each, and there are {count}"
        )
    wanted = np.maximum(count * lengths / lengths.sum() - 2, 1e-9)
    counts = 2 + np.diff(np.round(np.cumsum(wanted) / wanted.sum() * spare), prepend=0).astype(int)
    return uniform_boundary(problem, equal_panels(domain._outline, counts))

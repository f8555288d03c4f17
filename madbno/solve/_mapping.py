"""Learning the boundary map as a matrix, from pairs of boundary data: the paper's way."""

from dataclasses import replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._errors import warn_accuracy
from madbno.geometry._boundary import Boundary
from madbno.geometry._meshing import edge_lengths
from madbno.geometry._panels import equal_panels
from madbno.learning._adam import Adam
from madbno.learning._mapped import MappedModel
from madbno.learning._pairs import Pairs, RandomSources
from madbno.learning._problem import Problem
from madbno.learning._samplers import GradedSources, Sampler, draw_samples
from madbno.learning._trainers import LeastSquares, Trainer
from madbno.solve._estimate import Estimator
from madbno.solve._operator import Operator
from madbno.solve._refinement import refine_until_met
from madbno.solve._solver import Solver
from madbno.solve._trapezoid import TrapezoidOperator
from madbno.solve._validation import validate

# The least-squares solver that judges the matrix is at least this accurate.
_JUDGE = 1e-5


def learn_map(
    problem: Problem,
    sampler: Sampler | GradedSources | RandomSources,
    trainer: Trainer | Adam,
    nodes: int | None,
    device: Any,
    progress: bool | None,
) -> Operator:
    """An operator on the usual panels or, given their number, on uniform nodes."""
    sharp = replace(problem, sharpening=min(1.0, _JUDGE / problem.goal))
    layout, judge = refine_until_met(sharp, GradedSources(), LeastSquares(), False)
    boundary = judge.model.boundary if nodes is None else _uniform(judge.model.problem, nodes)
    if isinstance(sampler, RandomSources):
        pairs = Pairs(problem, boundary, sampler, None)
    else:
        pairs = Pairs(problem, boundary, RandomSources(), draw_samples(sampler, layout).sources)
    history: Array = np.zeros(0)
    if isinstance(trainer, Adam):
        weights, history = trainer._train(pairs, device or "cpu", progress)
    else:  # There are more samples than nodes, so the fit is of the transpose.
        weights = trainer.fit(pairs.known.T.copy(), problem.goal).strengths(pairs.unknown.T).T
    matrix = pairs.boundary_map(weights)
    if nodes is not None:
        return TrapezoidOperator(judge, history, boundary, matrix)

    model = MappedModel(layout, judge.model, matrix)
    estimator = Estimator(layout, model)
    verdict = validate(layout, model, estimator)
    if not verdict.error <= problem.tol:
        warn_accuracy(
            f"the operator reached a relative error of {verdict.error:.1e} on test data, not tol = "
            f"{problem.tol:g}. A map that is fitted to pairs is good only for data like its "
            "samples. Each solution's `error` tells how it is affected."
        )
    return Operator(Solver(model, estimator, verdict), history)


def _uniform(problem: Problem, count: int) -> Boundary:
    """The middles of equal panels, which is the trapezoidal rule with no node on a corner."""
    domain, lengths = problem.domain, edge_lengths(problem.domain)
    spare = count - 2 * len(lengths)
    if spare < 0:
        raise ValueError(
            f"the domain's {len(lengths)} edges need 2 nodes each, and there are {count}"
        )
    wanted = np.maximum(count * lengths / lengths.sum() - 2, 1e-9)
    counts = 2 + np.diff(np.round(np.cumsum(wanted) / wanted.sum() * spare), prepend=0).astype(int)
    smooth = replace(problem.corners, is_real=np.zeros(len(lengths), bool))
    return Boundary(domain, equal_panels(domain._outline, counts), 1, smooth, problem.tol)

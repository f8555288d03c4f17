"""Why our figures differ from the paper's: where Adam's loss is, and what the rule costs."""

import warnings
from pathlib import Path

import numpy as np
from problems import GRID, PROBLEMS, SQUARE, Solutions, relative_l2

import madbno as mb
from madbno.api._domain import mesh_of
from madbno.api._operator import engine_of
from madbno.engines.paper._pairs import Pairs


def diagnosed(name, settings):
    """The median loss; its shares in the worst 1% of the samples and in two directions; a weight.

    The directions are singular vectors of the data. The weight is the largest in the optimal matrix
    for the directions down to 1e-3 of the first.
    """
    problem, sampler = PROBLEMS[name], mb.RandomSources(settings.samples)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.AccuracyWarning)  # Only its nodes are used.
        op = mb.learn(problem.equation, SQUARE, sampler=sampler, nodes="paper", tol=1e-2)
    pairs = Pairs(engine_of(op).conditions.problem, mesh_of(op.boundary), sampler, None)
    with np.load(Path(settings.out) / f"adam-{name}.npz") as saved:
        matrix = saved["best_0"]
    misfit = pairs.known @ matrix - pairs.unknown
    by_sample = np.sort((misfit**2).mean(axis=1))
    directions = np.linalg.svd(pairs.known, full_matrices=False)[0]
    by_direction = np.sort(((directions.T @ misfit) ** 2).sum(axis=1))
    return {
        "median": np.median(by_sample),
        "samples": by_sample[len(by_sample) * 99 // 100 :].sum() / by_sample.sum(),
        "directions": by_direction[-2:].sum() / by_direction.sum(),
        "needed": np.abs(np.linalg.lstsq(pairs.known, pairs.unknown, 1e-3)[0]).max(),
    }


def of_the_rule(name, settings, offset):
    """The error inside for exact boundary data, with nodes so many spacings past each corner."""
    problem = PROBLEMS[name]
    exact = Solutions(problem, settings.tests)
    t, zero = (np.arange(100) + offset) / 100, np.zeros(100)
    y = np.hstack([(t, zero), (zero + 1, t), (1 - t, zero + 1), (zero, 1 - t)]).T
    normals = np.repeat([(0.0, -1), (1, 0), (0, 1), (-1, 0)], 100, axis=0)
    layers = exact.dudn(y, normals) / 100, -exact(y)[..., None] * normals / 100
    return relative_l2(mb.point_potential(problem.equation, y, GRID, *layers).real, exact(GRID))

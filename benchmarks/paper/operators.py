"""madbno on the paper's problems: by the paper's recipe, and by its own defaults."""

import time
import warnings

import numpy as np
from problems import GRID, PROBLEMS, SQUARE, Solutions, relative_l2

import madbno as mb

# The solution whose error is plotted.
SHOWN = -3


def scores(op, problem, tests):
    """The errors over the test set, and one solution's error field."""
    exact, boundary = Solutions(problem, tests), op.boundary
    u, dudn = exact(boundary.nodes), exact.dudn(boundary.nodes, boundary.normals)
    is_neumann = sum(map(boundary.mask, problem.neumann), np.zeros(len(boundary), bool))
    source = exact.source(op.source_nodes) if problem.has_source else None
    sol = op.solve(np.where(is_neumann, dudn, u), source)
    inside, true = sol(GRID), exact(GRID)
    return {
        "u": relative_l2(sol.u, u, boundary.weights),
        "dudn": relative_l2(sol.dudn, dudn, boundary.weights),
        "inside": relative_l2(inside, true),
        "waves": relative_l2(inside[::2], true[::2]),
        "field": (np.abs(inside - true)[SHOWN] / np.abs(true[SHOWN]).max()).tolist(),
    }


def learned(name, settings, **options):
    """The results for a problem, and for Poisson too if its operator is the same."""
    problem = PROBLEMS[name]
    with warnings.catch_warnings():
        # The recipe misses any useful tolerance near the boundary; here its errors are measured.
        if options.get("nodes"):
            warnings.simplefilter("ignore", mb.AccuracyWarning)
        start = time.perf_counter()
        op = mb.learn(problem.equation, SQUARE, neumann=problem.neumann, **options)
        run = {"seconds": time.perf_counter() - start, "history": op.history.tolist()}
        names = [name, "poisson"] if name == "laplace" else [name]
        return {n: run | scores(op, PROBLEMS[n], settings.tests) for n in names}


def recipe(name, settings, hidden=()):
    trainer = mb.Adam(settings.epochs, settings.seconds, hidden=hidden)
    sampler = mb.RandomSources(settings.samples)
    return learned(
        name,
        settings,
        sampler=sampler,
        trainer=trainer,
        nodes="paper",
        tol=1e-2,
        device=settings.device,
    )


def optimum(name, settings):
    """The recipe with least squares in Adam's place."""
    return learned(name, settings, sampler=mb.RandomSources(settings.samples), nodes="paper")


def default(name, settings, tol=None):
    # The best of three, the first of which loads the kernels.
    runs = [learned(name, settings, tol=tol) for _ in range(settings.repeats)]
    return min(runs, key=lambda run: run[name]["seconds"])

"""madbno on the paper's problems: by the paper's recipe, and by its own defaults."""

import contextlib
import time
import warnings
from pathlib import Path

import numpy as np
from problems import DETUNED, GRID, PROBLEMS, SQUARE, Solutions, each_relative_l2, relative_l2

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
        "each_dudn": each_relative_l2(sol.dudn, dudn, boundary.weights).tolist(),
        "each_inside": each_relative_l2(inside, true).tolist(),
        "field": (np.abs(inside - true)[SHOWN] / np.abs(true[SHOWN]).max()).tolist(),
    }


def learned(name, settings, **options):
    """The results for a problem, and for Poisson too if its operator is the same."""
    problems = PROBLEMS | DETUNED
    problem = problems[name]
    with warnings.catch_warnings():
        # The recipe misses any useful tolerance near the boundary; here its errors are measured.
        if options.get("nodes"):
            warnings.simplefilter("ignore", mb.AccuracyWarning)
        start = time.perf_counter()
        op = mb.learn(problem.equation, SQUARE, neumann=problem.neumann, **options)
        run = {"seconds": time.perf_counter() - start, "history": op.history.tolist()}
        names = [name, "poisson"] if name == "laplace" else [name]
        return {n: run | scores(op, problems[n], settings.tests) for n in names}


@contextlib.contextmanager
def checkpointed(name, settings):
    """The paper's trainer, and a dict that afterwards gets the run's seconds.

    A file beside the checkpoint says when the run would have started, had it never been stopped.
    """
    path = Path(settings.out) / f"adam-{name}.npz"
    clock, start, run = path.with_suffix(".start"), time.time(), {}
    if path.exists() and clock.exists():
        start -= path.stat().st_mtime - float(clock.read_text())
        path.touch()
    clock.write_text(repr(start))
    yield mb.Adam(settings.epochs, checkpoint=path), run
    run["seconds"] = time.time() - start


def by_adam(name, settings, trainer):
    sampler = mb.RandomSources(settings.samples)
    options = {"nodes": "paper", "tol": 1e-2, "device": settings.device}
    return learned(name, settings, sampler=sampler, trainer=trainer, **options)


def recipe(name, settings):
    with checkpointed(name, settings) as (trainer, run):
        results = by_adam(name, settings, trainer)
    return {n: result | run for n, result in results.items()}


def hastened(name, settings):
    """The recipe with thirty times its step, for a fifth of its epochs."""
    return by_adam(name, settings, mb.Adam(max(settings.epochs // 5, 1), learning_rate=3e-3))


def deep(settings, hidden):
    return by_adam("laplace", settings, mb.Adam(settings.epochs, settings.seconds, hidden=hidden))


def optimum(name, settings):
    """The recipe with least squares in Adam's place."""
    return learned(name, settings, sampler=mb.RandomSources(settings.samples), nodes="paper")


def default(name, settings, tol=None):
    # The best of three, the first of which loads the kernels.
    runs = [learned(name, settings, tol=tol) for _ in range(settings.repeats)]
    return min(runs, key=lambda run: run[name]["seconds"])

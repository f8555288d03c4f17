"""From a large shape to one checked solution, and beside NGSolve."""

import functools
import json
import os
import subprocess
import sys

import large_problems
import numpy as np
import pytest
import shapely
from finite_elements import solve_once
from large_problems import PROBLEMS, brazil, hole_centers, jagged, timed
from threadpoolctl import threadpool_limits

import madbno as mb

# The seconds within which a problem is solved again.
PATIENCE = 8


@functools.cache
def in_new_process(name, threads=1):
    """The figures of a problem."""
    if "brazil" in name and not os.environ.get("MADBNO_GEOMETRY_DIR"):
        pytest.skip("MADBNO_GEOMETRY_DIR is not set")
    done = subprocess.run(
        [sys.executable, large_problems.__file__, name, str(PATIENCE)],
        stdout=subprocess.PIPE,
        check=True,
        env={**os.environ, "OMP_NUM_THREADS": str(threads)},
    )
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", PROBLEMS)
def test_shape_to_solution(name, benchmark, report):
    ours = dict(benchmark.pedantic(in_new_process, (name,)))
    assert not ours.pop("warnings")
    assert ours["estimate_over_tol"] <= 1
    assert ours.get("error_over_tol", 0) <= 1
    ours["two_threads"] = ours["seconds"] / in_new_process(name, 2)["seconds"]
    report(**ours)


@pytest.mark.parametrize(
    ("small", "large"), [("jagged_500", "jagged_5000"), ("jagged_5000_1e-3", "jagged_50000")]
)
def test_ten_times_the_corners(small, large, benchmark, report):
    few, many = benchmark.pedantic(lambda: (in_new_process(small), in_new_process(large)))
    report(**{key: many[key] / few[key] for key in ("seconds", "solve", "peak_gb")})


def test_a_hundred_inclusions(benchmark, report):
    """By symmetry the plate conducts as one of its cells does."""

    def conductance(side):
        disks = [mb.Material(mb.disk(center, 0.25 / side), 10) for center in hole_centers(side)]
        plate, walls = mb.rectangle((0, 0), (1, 1)), ["top", "bottom"]
        op = mb.learn(mb.Laplace(), plate, neumann=walls, materials=disks, tol=1e-6)
        return op.solve({"left": 0, "right": 1, "top": 0, "bottom": 0}).flux("right")

    one = conductance(1)
    error = abs(benchmark.pedantic(conductance, (10,), rounds=2) / one - 1)
    report(seconds=benchmark.stats["min"], error=error)
    assert error < 1e-6


def test_a_plan_on_many_corners(benchmark, report):
    _, sol, op = timed(PROBLEMS["jagged_5000"]())
    x = np.random.default_rng(0).uniform(-1.2, 1.2, (10_000, 2))
    data = large_problems.parabola(op.boundary.nodes)
    found = benchmark.pedantic(lambda: op.plan(x)(data), rounds=2)
    report(seconds=benchmark.stats["min"], error=np.nanmax(np.abs(found - sol(x))))


def outline_and_holes(name):
    if name.startswith("holes"):
        side = round(int(name.removeprefix("holes_")) ** 0.5)
        square = np.array([(0.0, 0), (1, 0), (1, 1), (0, 1)])
        return square, [(center, 0.25 / side) for center in hole_centers(side)]
    return (brazil() if "brazil" in name else jagged(5000)), []


def samples(corners, holes):
    """Points all over the shape, and around each corner down to 1e-4 of its shorter side."""
    rng = np.random.default_rng(0)
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1)
    reach = np.minimum(sides, np.roll(sides, -1))[:, None] * 10 ** -rng.uniform(
        0, 4, (len(sides), 8)
    )
    turns = reach * np.exp(2j * np.pi * rng.random(reach.shape))
    near = corners[:, None] + np.stack([turns.real, turns.imag], axis=-1)
    spread = rng.uniform(corners.min(axis=0), corners.max(axis=0), (10_000, 2))
    points = np.vstack([near.reshape(-1, 2), spread])
    points = points[shapely.contains_xy(shapely.Polygon(corners), *points.T)]
    for center, radius in holes:
        points = points[np.linalg.norm(points - center, axis=1) > 1.001 * radius]
    return points


# The order, layers, factor, mesh size and grading. Of those tried, first the fastest that meet
# `tol`, and then the fastest that come nearest to our error.
ELEMENTS = {
    "brazil_1e-4": [(4, 4, 0.2, 0.3, 0.7), (6, 7, 0.3, 0.2, 0.3)],
    "brazil_1e-8": [(10, 12, 0.3, 0.1, 0.2), (11, 13, 0.3, 0.1, 0.2)],
    "jagged_5000": [(3, 2, 0.2, 0.2, 0.7), (5, 5, 0.2, 0.2, 0.4)],
    "holes_100": [(6, 0, 0.25, 0.1, 0.7), (12, 3, 0.25, 0.05, 0.7)],
    "holes_400": [(5, 0, 0.25, 0.05, 0.7), (10, 3, 0.25, 0.05, 0.7)],
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_beside_finite_elements(name, benchmark, report):
    if "brazil" in name and not os.environ.get("MADBNO_GEOMETRY_DIR"):
        pytest.skip("MADBNO_GEOMETRY_DIR is not set")
    problem = PROBLEMS[name]()
    corners, holes = outline_and_holes(name)
    points = samples(corners, holes)
    tighter = mb.learn(problem.equation, problem.build(), tol=problem.tol / 100)
    reference = tighter.solve(problem.data)(points)
    del tighter
    runs = [[], []]

    def peer():
        with threadpool_limits(1):
            for each, settings in zip(runs, ELEMENTS[name], strict=True):
                each.append(solve_once(corners, holes, points, *settings))

    def error(u):
        return np.abs(u - reference).max() / np.abs(reference).max()

    _, sol, _ = benchmark.pedantic(timed, (problem,), setup=peer, rounds=2)
    figures = {"seconds": benchmark.stats["min"], "error": error(sol(points))}
    for label, each in zip(("at_tol", "at_our_error"), runs, strict=True):
        figures[f"peer_seconds_{label}"] = min(seconds for seconds, _ in each)
        figures[f"peer_error_{label}"] = error(each[0][1])
        assert figures[f"peer_error_{label}"] < problem.tol
    assert figures["error"] < problem.tol
    report(**figures)

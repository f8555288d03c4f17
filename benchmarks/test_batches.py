"""1000 right-hand sides on a 100 × 100 grid, to an error of 1e-8, beside NGSolve."""

import itertools
import time

import ngsolve as ng
import numpy as np
import pytest
from cases import L_VERTICES, grid
from finite_elements import FiniteElements

import madbno as mb

COUNT, TOL = 1000, 1e-8
SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)


def worst(found, exact):
    return (np.abs(found - exact).max(axis=1) / np.abs(exact).max(axis=1)).max()


def square(rng):
    """Harmonic data, which are their own solution, and meshes to try."""
    a, phase = rng.uniform(-3, 3, COUNT), rng.uniform(0, 6, COUNT)

    def formula(i, x, y, m):
        return m.sin(a[i] * x + phase[i]) * m.exp(a[i] * y)

    return SQUARE, formula, [{"size": size} for size in (1, 0.5, 0.4, 0.35, 0.25, 0.2)]


def l_shape(rng):
    """Data that are not harmonic, whose solutions are singular at every corner."""
    a, b, phase = rng.uniform(-1.5, 1.5, (3, COUNT))

    def formula(i, x, y, m):
        return m.cos(a[i] * x + b[i] * y + phase[i])

    # Around the smallest meshes that reach the error, in a search over all these settings.
    choices = itertools.product((0.5, 0.3), (0.02, 0.01), (0.01, 0.003), (4, 7))
    meshes = [
        {"size": size, "corners": [a, a, a, b, a, a], "grading": 0.45, "singular": [3], "layers": n}
        for size, a, b, n in choices
    ]
    return L_VERTICES, formula, meshes


@pytest.mark.parametrize("problem", [square, l_shape])
def test_plan(problem, race, report):
    vertices, formula, meshes = problem(np.random.default_rng(0))
    domain = mb.polygon(vertices)
    x = grid(vertices.min(axis=0), vertices.max(axis=0))
    x = x[domain.contains(x)]

    def on(points, count=COUNT):
        return np.array([formula(i, *points.T, np) for i in range(count)])

    if problem is square:
        exact = on(x)
    else:
        fine = mb.learn(mb.Laplace(), domain, tol=1e-11)
        exact = fine.solve(on(fine.boundary.nodes))(x)

    mb.learn(mb.Laplace(), domain, tol=1e-3).plan(x[:300])(0)  # Loads the kernels.
    start = time.perf_counter()
    op = mb.learn(mb.Laplace(), domain, tol=TOL)
    learned = time.perf_counter()
    plan = op.plan(x)
    planned = time.perf_counter()
    data = on(op.boundary.nodes)

    # The peer gets the fastest of the meshes that meet the error.
    functions = [formula(i, ng.x, ng.y, ng) for i in range(COUNT)]
    peers = [FiniteElements(vertices, x, **mesh) for mesh in meshes]
    peers = [peer for peer in peers if worst(peer.solve(functions[:40]), exact[:40]) <= TOL]
    peer = min(peers, key=lambda peer: min(peer.seconds(functions[:20]) for _ in range(3)))

    ours = worst(plan(data), exact)
    assert ours <= TOL
    one, two, theirs = race(lambda: plan(data), lambda: peer.seconds(functions), rounds=5)
    report(
        us_each=1e6 * one / COUNT,
        peer_us_each=1e6 * theirs / COUNT,
        ratio=theirs / one,
        two_threads=one / two,
        error=ours,
        peer_error=worst(peer.solve(functions), exact),
        learn_s=learned - start,
        plan_s=planned - learned,
        peer_setup_s=peer.setup_seconds,
        peer_unknowns=peer.space.ndof,
        break_even=(planned - start - peer.setup_seconds) / (theirs - one) * COUNT,
    )

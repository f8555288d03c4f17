"""1000 right-hand sides on a 100 × 100 grid, to an error of 1e-8, beside NGSolve as one matrix."""

import itertools
import time

import ngsolve as ng
import numpy as np
import pytest
from cases import L_VERTICES, grid
from one_matrix import OneMatrix, narrowest, worst

import madbno as mb

COUNT, TOL = 1000, 1e-8
SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)


def harmonic(rng, fastest):
    """Data that are their own solution: sums of three waves, so that the batch has full rank."""
    a, phase, size = rng.uniform(-1, 1, (3, COUNT, 3)) * [[[fastest]], [[3]], [[1]]]

    def formula(i, x, y, m):
        (p, q, r), (s, t, u) = a[i], phase[i]
        return (
            size[i, 0] * m.sin(p * x + s) * m.exp(abs(p) * (y - 1))
            + size[i, 1] * m.sin(q * x + t) * m.exp(-abs(q) * y)
            + size[i, 2] * m.sin(r * y + u) * m.exp(abs(r) * (x - 1))
        )

    return SQUARE, formula, [{"cells": n} for n in range(1, 19)]


def smooth(rng):
    return harmonic(rng, 3)


def wavy(rng):
    return harmonic(rng, 30)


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


@pytest.mark.parametrize("problem", [smooth, wavy, l_shape])
def test_plan(problem, race, report):
    vertices, formula, meshes = problem(np.random.default_rng(0))
    domain = mb.polygon(vertices)
    x = grid(vertices.min(axis=0), vertices.max(axis=0))
    x = x[domain.contains(x)]

    def on(points, count=COUNT):
        return np.array([formula(i, *points.T, np) for i in range(count)])

    if problem is not l_shape:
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

    functions = [formula(i, ng.x, ng.y, ng) for i in range(COUNT)]
    peer, rows = narrowest((OneMatrix(vertices, x, **m) for m in meshes), exact, TOL, functions)
    their_out = np.ones_like(exact)
    timer = peer.timer(rows, their_out)

    first = time.perf_counter()
    plan(data, out=their_out)
    first = time.perf_counter() - first
    start_up = planned - start + first
    later = time.perf_counter()
    out = plan(np.tile(data, (3, 1)))[:COUNT]  # These pay for the short form.
    later = time.perf_counter() - later
    ours = max(worst(out, exact), worst(their_out, exact))
    assert ours <= TOL
    one, two, theirs = race(lambda: plan(data, out=out), timer, rounds=15)
    setup = start_up + later - 4 * one
    report(
        us_each=1e6 * one / COUNT,
        peer_us_each=1e6 * theirs / COUNT,
        ratio=theirs / one,
        two_threads=one / two,
        error=ours,
        peer_error=worst(their_out, exact),
        learn_s=learned - start,
        plan_s=planned - learned,
        first_batch_over_peers=start_up / (peer.setup_seconds + theirs),
        setup_s=setup,
        peer_setup_s=peer.setup_seconds,
        peer_columns=peer.columns,
        break_even=(setup - peer.setup_seconds) / (theirs - one) * COUNT,
    )


def seconds_of(function):
    def seconds():
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return seconds


def on_the_square(problem, x, count=COUNT, tol=TOL, **options):
    """A plan that has its short form, its data, and its result."""
    formula = problem(np.random.default_rng(0))[1]
    op = mb.learn(mb.Laplace(), mb.polygon(SQUARE), tol=tol)
    data = np.array([formula(i, *op.boundary.nodes.T, np) for i in range(count)])
    plan = op.plan(x, **options)
    for _ in range(3 * (count == COUNT)):
        plan(data)
    return plan, data, plan(data)


@pytest.mark.parametrize(
    ("problem", "side", "is_shuffled"),
    [(smooth, 100, False), (wavy, 100, False), (smooth, 1000, False), (smooth, 1000, True)],
)
def test_over_writing_the_output(problem, side, is_shuffled, race, report):
    x = grid(n=side)
    x = np.random.default_rng(0).permutation(x) if is_shuffled else x
    plan, data, out = on_the_square(problem, x, COUNT if side == 100 else 128)
    one, two, writing = race(lambda: plan(data, out=out), seconds_of(lambda: out.fill(1.5)))
    report(us_each=1e6 * one / len(out), over_writing=one / writing, two_threads=one / two)


@pytest.mark.parametrize("problem", [smooth, wavy])
def test_single_precision(problem, race, report):
    plan, data, out = on_the_square(problem, grid(), tol=1e-4, dtype=np.float32)
    double, _, exact = on_the_square(problem, grid(), tol=1e-4)
    peer = seconds_of(lambda: double(data, out=exact))
    one, _, theirs = race(lambda: plan(data, out=out), peer, rounds=15)
    report(us_each=1e6 * one / COUNT, ratio=theirs / one, rounding=worst(out, exact))


@pytest.mark.filterwarnings("ignore::madbno.AccuracyWarning")
@pytest.mark.parametrize("problem", [smooth, wavy])
def test_every_row_warns(problem, race, report):
    plan, data, out = on_the_square(problem, grid())
    noisy = data + 1e-4 * np.random.default_rng(0).normal(size=data.shape)
    clean = seconds_of(lambda: plan(data, out=out))
    one, _, theirs = race(lambda: plan(noisy, out=out), clean, rounds=15)
    report(us_each=1e6 * one / COUNT, slower=one / theirs)

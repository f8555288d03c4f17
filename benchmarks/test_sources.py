"""Volume potentials and Poisson's equation, on the unit square."""

import time

import ngsolve as ng
import numpy as np
import pytest
from cases import SHAPES, error, grid
from one_matrix import OneMatrix, narrowest, worst
from test_batches import COUNT, SQUARE, TOL

import madbno as mb
from madbno.api._domain import region_of
from madbno.engines.paper._polar_patch import polar_patch_potential
from madbno.equations._equation import kernel_of

MILLION = """
import time, numpy as np, madbno as mb
mb.set_num_threads(1)
square = mb.rectangle((0, 0), (1, 1))
mb.VolumePotential(mb.Laplace(), square, resolution=0.1)(1.0)
start = time.perf_counter()
potential = mb.VolumePotential(mb.Laplace(), square, tol=1e-10, resolution=0.0205)
x = potential.nodes
r2 = ((x - 0.5) ** 2).sum(axis=1) / 0.05**2
f = (4 - 4 * r2) * np.exp(-r2) / 0.05**2
u = potential(f)
print(len(x), time.perf_counter() - start, np.abs(u - np.exp(-r2)).max())
ours, plain = [], []
for _ in range(4):
    start = time.perf_counter()
    potential(f)
    middle = time.perf_counter()
    mb.point_potential(mb.Laplace(), x, x, f * potential.weights, tol=1e-10, backend="tree")
    ours.append(middle - start)
    plain.append(time.perf_counter() - middle)
print(min(ours), min(plain))
"""


def test_one_source(race, report):
    """Meshing included, beside the paper's scheme summed directly."""
    x = grid()

    def f(x):
        return np.sin(3 * x[:, 0] + 1) * np.exp(2 * x[:, 1])

    def ours():
        return mb.volume_potential(mb.Laplace(), SHAPES["square"](), f, x, tol=1e-10)

    def paper():
        return polar_patch_potential(
            kernel_of(mb.Laplace(), 2), region_of(SHAPES["square"]()), f, x, "cpu"
        )[0]

    def seconds():
        start = time.perf_counter()
        paper()
        return time.perf_counter() - start

    # Lf = −5f, so Green's formula gives the potential from the boundary alone.
    boundary = mb.learn(mb.Laplace(), SHAPES["square"](), tol=1e-12).boundary
    y, n = boundary.nodes, boundary.normals
    flux = (3 * np.cos(3 * y[:, 0] + 1) * np.exp(2 * y[:, 1])) * n[:, 0] + 2 * f(y) * n[:, 1]
    exact = (f(x) - mb.layer_potential(mb.Laplace(), boundary, x, flux, -f(y))) / 5
    assert error(ours(), exact) < 1e-10
    one, two, theirs = race(ours, seconds, rounds=3)
    report(
        seconds=one,
        paper_s=theirs,
        ratio=theirs / one,
        two_threads=one / two,
        error=error(ours(), exact),
        paper_error=error(paper(), exact),
    )


def wave(a, b, phase, x, y, m):
    """A solution, and its source."""
    u = m.sin(a * x + b * y + phase)
    return u, -(a * a + b * b) * u


def waves_at(cases, points):
    """The solutions and the sources at the points, with a row for each case (a, b, phase)."""
    return wave(*cases.T[..., None], *points.T, np)


@pytest.mark.parametrize("fastest", [3, 10])
def test_plan(fastest, race, report):
    """Waves of up to so many radians along each side."""
    cases, x = np.random.default_rng(0).uniform(-fastest, fastest, (COUNT, 3)), grid()

    mb.learn(mb.Laplace(), SHAPES["square"](), tol=1e-3).plan(x[:300])(0, 1)  # Loads the kernels.
    start = time.perf_counter()
    op = mb.learn(mb.Laplace(), SHAPES["square"](), tol=TOL)
    plan = op.plan(x)
    nodes = op.source_nodes
    planned = time.perf_counter()
    data, sources = waves_at(cases, op.boundary.nodes)[0], waves_at(cases, nodes)[1]
    sampled = time.perf_counter()
    out = plan(data, sources)
    setup, sampling = time.perf_counter() - sampled + planned - start, sampled - planned
    exact = waves_at(cases, x)[0]

    functions = list(zip(*(wave(*case, ng.x, ng.y, ng) for case in cases), strict=True))
    choices = [(cells, order) for cells in range(1, 9) for order in (4, 5, 6, 7, 8)]
    peers = (OneMatrix(SQUARE, x, cells, source_order=order) for cells, order in choices)
    peer, rows = narrowest(peers, exact, TOL, *functions)
    their_out = np.empty_like(out)
    timer = peer.timer(rows, their_out)

    ours = worst(out, exact)
    assert ours <= TOL
    one, two, theirs = race(lambda: plan(data, sources, out), timer, rounds=5)
    report(
        us_each=1e6 * one / COUNT,
        sampling_us_each=1e6 * sampling / COUNT,
        peer_us_each=1e6 * theirs / COUNT,
        ratio=theirs / one,
        two_threads=one / two,
        error=ours,
        peer_error=worst(their_out, exact),
        nodes=len(op.source_nodes),
        peer_columns=peer.columns,
        setup_s=setup - one,
        peer_setup_s=peer.setup_seconds,
        plan_mb=plan.nbytes / 1e6,
    )


@pytest.mark.parametrize("shape", ["square", "disk", "star"])
def test_a_small_batch(shape, race, report):
    """Too few sources to be fitted by waves, so that they go through the volume potential."""
    rng = np.random.default_rng(0)
    domain, cases = SHAPES[shape](), rng.uniform(-3, 3, (32, 3))
    x = grid() if shape == "square" else 2 * grid() - 1
    x = x[domain.contains(x)]

    mb.learn(mb.Laplace(), domain, tol=1e-3).plan(x[:300])(0, 1)  # Loads the kernels.
    op = mb.learn(mb.Laplace(), domain, tol=TOL)
    plan = op.plan(x)
    data, sources = waves_at(cases, op.boundary.nodes)[0], waves_at(cases, op.source_nodes)[1]
    start = time.perf_counter()
    out = plan(data, sources)
    first = time.perf_counter() - start
    wrong = worst(out, waves_at(cases, x)[0])
    assert wrong <= TOL
    one, _ = race(lambda: plan(data, sources, out), rounds=5)
    report(first_call_s=first, us_each=1e6 * one / len(cases), nodes=sources.shape[1], error=wrong)


def test_a_million_nodes(benchmark, fresh_process, report):
    """The potential at its own nodes, beside a tree sum over them."""
    peak, (nodes, setup, wrong, ours, plain) = benchmark.pedantic(fresh_process, (MILLION,))
    assert nodes >= 10**6
    assert wrong < 1e-10
    report(
        nodes=nodes,
        apply_s=ours,
        tree_s=plain,
        ratio=ours / plain,
        setup_s=setup,
        error=wrong,
        gb=peak,
    )

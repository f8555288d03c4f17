"""The tree on 10⁵ uniform points, building included, beside fmm2dpy and fmm3dpy."""

import time
from functools import partial

import fmm3dpy
import numpy as np
import pytest
from cases import equation

import madbno as mb
from madbno.equations._equation import kernel_of
from madbno.summation._backends import uses_tree

KERNELS = [(2, 0), (2, 10), (2, 100), (3, 0), (3, 10)]

# The tolerances at which the error is near the peers'.
TOL = {2: 1e-8, 3: 1e-5}

SCALING = """
import time, numpy as np, madbno as mb
mb.set_num_threads(1)
rng = np.random.default_rng(0)
y, q = rng.random(({n}, {dim})), rng.normal(size={n})
print(open('/proc/self/status').read().split('VmRSS:')[1].split()[0])
seconds = []
for _ in range({rounds}):
    start = time.perf_counter()
    mb.point_potential(mb.Laplace(), y, y, q, tol={tol}, backend="tree")
    seconds.append(time.perf_counter() - start)
print(min(seconds))
"""


def problem(dim, n):
    rng = np.random.default_rng(0)
    return rng.random((n, dim)), rng.normal(size=n)


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


@pytest.mark.parametrize(("dim", "k"), KERNELS)
def test_tree(dim, k, race, report, request):
    y, q = problem(dim, 10**5)
    exact = mb.point_potential(equation(k), y, y[:2000], q, backend="cpu")
    arguments = {"eps": 1e-6, "sources": y.T, "pg": 1, "charges": q}
    if k:
        arguments |= {"zk": k + 0j, "charges": q + 0j}

    def peer():
        if dim == 3:
            return timed(lambda: (fmm3dpy.hfmm3d if k else fmm3dpy.lfmm3d)(**arguments).pot)
        seconds, u = request.getfixturevalue("fmm2d")("hfmm2d" if k else "rfmm2d", **arguments)
        return seconds, u if k else u / (-2 * np.pi)

    def ours(tol):
        return mb.point_potential(equation(k), y, y, q, tol=tol, backend="tree")

    def error(u):
        return np.linalg.norm(u.ravel()[: len(exact)] - exact) / np.linalg.norm(exact)

    # The loosest of these tolerances that is at least as accurate as the peer.
    theirs = error(peer()[1])
    tol = next(tol for tol in np.logspace(-3, -12, 19) if error(ours(tol)) <= theirs)
    one, two, seconds = race(lambda: ours(tol), lambda: peer()[0], rounds=5 if dim == 2 else 2)
    report(
        seconds=one,
        peer_s=seconds,
        ratio=seconds / one,
        two_threads=one / two,
        tol=tol,
        error=error(ours(tol)),
        peer_error=theirs,
    )


@pytest.mark.parametrize(("dim", "k"), KERNELS)
def test_phases(dim, k, benchmark, report):
    y, q = problem(dim, 10**5)
    q = (q + 0j).view(float) if k else q
    runs = []

    def phases(x):
        build, tree = timed(lambda: mb.PointTree(equation(k), y, x, tol=TOL[dim]))
        passes = tree._tree.core().apply(q[None], None, np.empty((1, len(q))), None, 1)
        return {"build": build, **passes}

    benchmark.pedantic(lambda: runs.append(phases(y)), rounds=4)
    best = {f"{phase}_ms": 1e3 * min(run[phase] for run in runs) for phase in runs[0]}
    apart = 1e3 * min(phases(1 - y)["direct"] for _ in range(4))
    report(**best, direct_with_other_targets=apart / best["direct_ms"])


@pytest.mark.parametrize(("dim", "sizes"), [(2, (10**5, 10**6, 10**7)), (3, (10**5, 10**6))])
def test_scaling(dim, sizes, benchmark, fresh_process, report):
    figures = {}

    def run():
        for n in sizes:
            code = SCALING.format(n=n, dim=dim, tol=TOL[dim], rounds=2 if n == sizes[-1] else 4)
            peak, (before, seconds) = fresh_process(code)
            figures.update({f"{n:.0e}_s": seconds, f"{n:.0e}_gb": peak - before * 1024 / 1e9})
        figures["process_gb"] = peak

    benchmark.pedantic(run)
    report(**figures)


@pytest.mark.parametrize(("dim", "k"), [(2, 0), (2, 10), (3, 0), (3, 10)])
@pytest.mark.parametrize("tol", [1e-6, 1e-12])
@pytest.mark.parametrize("mutual", [False, True])
def test_crossover(dim, k, tol, mutual, benchmark, report):
    """Where the tree is clearly ahead of the direct sum, and the most that `auto` loses."""
    wins, losses = [], []

    def best(y, q, backend):
        x = y if mutual else 1 - y
        call = partial(mb.point_potential, equation(k), y, x, q, tol=tol, backend=backend)
        return min(timed(call)[0] for _ in range(3))

    def run():
        for n in np.round(250 * 2 ** (np.arange(11 if dim == 2 else 13) / 2)).astype(int):
            y, q = problem(dim, n)
            direct, tree = (best(y, q, backend) for backend in ("cpu", "tree"))
            wins.append(n if tree < 0.85 * direct else np.inf)
            green = kernel_of(equation(k), dim)
            chosen = tree if uses_tree("auto", green, n, n, 1, tol, mutual) else direct
            losses.append(chosen / min(direct, tree))

    benchmark.pedantic(run)
    report(points=min(wins), worst_loss=max(losses))


@pytest.mark.parametrize("points", ["uniform", "dipoles on a surface"])
@pytest.mark.parametrize(("dim", "k"), [(2, 0), (2, 10), (3, 0), (3, 10)])
def test_sixteen_densities(dim, k, points, race, report):
    """Over one, building included. The surface is a circle or a sphere."""
    y = problem(dim, 10**5)[0]
    rng = np.random.default_rng(1)
    q, p = rng.normal(size=(16, len(y))), None
    if points != "uniform":
        y = rng.normal(size=y.shape)
        y /= 2 * np.linalg.norm(y, axis=1, keepdims=True)
        q, p = None, q[..., None] * y

    def ours(rows):
        densities = (None if each is None else each[rows] for each in (q, p))
        return mb.point_potential(equation(k), y, y, *densities, tol=TOL[dim], backend="tree")

    many, _, one = race(lambda: ours(slice(16)), lambda: timed(lambda: ours(0))[0], rounds=3)
    report(one_s=one, sixteen_s=many, ratio=many / one)

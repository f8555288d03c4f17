"""Calls on a GPU, on tensors that are there, beside plain torch and one thread of the CPU."""

import math
import time

import numpy as np
import pytest
import torch
from cases import SHAPES, equation, error, grid, operator
from solids import CUBE_CAPACITANCE, L_PRISM, SOLIDS, boundary_of, bump

import madbno as mb

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
]

# The default, and the finest that float32 takes.
TOL = {np.float64: 1e-12, np.float32: 1e-5}


def there(array, dtype=None):
    return torch.tensor(np.asarray(array, dtype), device="cuda")


def finished(call):
    found = call()
    torch.cuda.synchronize()
    return found


def seconds(call, rounds=5):
    """The median of some calls, after one that is not timed."""
    times = []
    for _ in range(1 + rounds):
        start = time.perf_counter()
        finished(call)
        times.append(time.perf_counter() - start)
    return np.median(times[1:])


@pytest.fixture
def timed(benchmark):
    def run(call, rounds=9):
        benchmark.pedantic(finished, (call,), rounds=rounds, warmup_rounds=2)
        return benchmark.stats["median"]

    return run


def peak(dtype):
    """Operations in a second, outside the tensor cores, at the card's highest clock."""
    card = torch.cuda.get_device_properties(0)
    lanes = 128 // (1 if dtype is np.float32 else 2 if card.major == 9 else math.nan)
    return 2 * lanes * card.multi_processor_count * card.clock_rate * 1e3


def by_cdist(k, y, x, q):
    """In 3D, in parts of 2²⁸ pairs. `cdist` takes its fast form, which is less exact."""
    found = []
    for some in x.split(2**28 // len(y)):
        r = torch.cdist(some, y)
        g = torch.polar(1 / r, k * r) if k else r.reciprocal_()
        found.append(g @ q.to(g.dtype).T)
    return torch.cat(found).T / (4 * np.pi)


@pytest.mark.parametrize("dtype", TOL)
@pytest.mark.parametrize(
    ("dim", "k", "count", "n", "m"),
    [
        (3, 0, 1, 200_000, 200_000),
        (3, 0, 1, 20_000, 20_000),
        (3, 0, 1, 4_000_000, 100),
        (3, 0, 32, 20_000, 20_000),
        (3, 10, 1, 20_000, 20_000),
        (2, 0, 1, 20_000, 20_000),
        (2, 10, 1, 20_000, 20_000),
    ],
)
def test_direct(dim, k, count, n, m, dtype, timed, report):
    """The CPU sums only some targets, and its time is scaled to all."""
    rng = np.random.default_rng(0)
    y, x, q = rng.random((n, dim)), rng.random((m, dim)), rng.normal(size=(count, n))
    arrays, some = [there(array) for array in (y, x, q)], min(m, 2**26 // n + 64)
    tol = max(TOL[dtype], 2e-5 if k and dtype is np.float32 else 0)  # The phase costs a little.

    def on_gpu():
        return mb.point_potential(equation(k), *arrays, tol=tol, dtype=dtype)

    def on_cpu():
        return mb.point_potential(equation(k), y, x[:some], q, backend="cpu")

    exact = on_cpu()
    wrong = error(on_gpu()[:, :some].cpu().numpy(), exact)
    assert wrong < tol
    ours = timed(on_gpu)
    figures = {"seconds": ours, "pairs_per_s": n * m / ours, "error": wrong}
    figures["over_cpu"] = seconds(on_cpu, 1) * m / some / ours
    if dim == 3:
        rounded = [there(array, dtype) for array in (y, x, q)]
        figures["over_cdist"] = seconds(lambda: by_cdist(k, *rounded), 2) / ours
        figures["cdist_error"] = error(by_cdist(k, *rounded)[:, :some].cpu().numpy(), exact)
    if (dim, k, count) == (3, 0, 1):
        # Three differences, five for r², a root, and a product that is added.
        figures["of_peak"] = 11 * n * m / ours / peak(dtype)
    report(**figures)


def test_a_small_sum(timed, report):
    rng = np.random.default_rng(0)
    y, x, q = *rng.random((2, 100, 3)), rng.normal(size=100)
    arrays = [there(array) for array in (y, x, q)]
    ours = timed(lambda: mb.point_potential(mb.Laplace(), *arrays), 500)
    found = mb.point_potential(mb.Laplace(), *arrays).cpu().numpy()
    assert error(found, mb.point_potential(mb.Laplace(), y, x, q)) < 1e-13
    report(
        seconds=ours,
        cdist_s=seconds(lambda: by_cdist(0, *arrays[:2], arrays[2][None]), 500),
        cpu_s=seconds(lambda: mb.point_potential(mb.Laplace(), y, x, q), 500),
    )


def compare(on_gpu, on_cpu, bound, timed, report):
    wrong = error(on_gpu().cpu().numpy(), on_cpu())
    assert wrong < bound
    ours = timed(on_gpu, 3)
    start = time.perf_counter()
    on_cpu()
    report(seconds=ours, over_cpu=(time.perf_counter() - start) / ours, error=wrong)


def targets(dim):
    return grid(n=300) if dim == 2 else np.random.default_rng(0).random((20_000, 3))


@pytest.mark.parametrize("dim", [2, 3])
def test_layer_potential(dim, timed, report):
    x = targets(dim)
    if dim == 2:
        boundary = operator("square", tol=1e-10).boundary
    else:
        boundary = boundary_of(SOLIDS["bubble"](), 5, tol=1e-8)
    points, density = there(x), np.cos(boundary.nodes[:, 0])
    compare(
        lambda: mb.layer_potential(mb.Laplace(), boundary, points, density, density),
        lambda: mb.layer_potential(mb.Laplace(), boundary, x, density, density),
        *(1e-10 if dim == 2 else 1e-8, timed, report),
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_volume_potential(dim, timed, report):
    domain, tol = (SHAPES["square"](), 1e-10) if dim == 2 else (SOLIDS["box"](), 1e-4)
    on_cpu, on_gpu = (
        mb.VolumePotential(mb.Laplace(), domain, targets(dim), tol=tol, backend=backend)
        for backend in ("auto", "cuda")
    )
    f = np.cos(np.linspace(0, 5, 32)[:, None] * on_cpu.nodes[:, 0])
    values = there(f)
    compare(lambda: on_gpu(values), lambda: on_cpu(f), tol, timed, report)


def test_a_narrow_source_on_tetrahedra(timed, report):
    """The whole call, in which the near cells take most of the time."""
    f = bump(np.array([0.45, 0.5, 0.55]), 0.1, 0)[1]
    x = targets(3)[:2000]
    points, arguments = there(x), (mb.Laplace(), SOLIDS["box"](), f)
    compare(
        lambda: mb.volume_potential(*arguments, points, 1e-4),
        lambda: mb.volume_potential(*arguments, x, 1e-4),
        *(1e-4, timed, report),
    )


def smooth_data(op, count, rng):
    """Random solutions exp(a · x) of Laplace's equation, at any points."""
    turns = rng.uniform(0, 2 * np.pi, count)
    vectors = np.column_stack([np.exp(1j * turns), 1j * np.exp(1j * turns)])
    vectors = np.pad(vectors * rng.uniform(0.5, 2, (count, 1)), [(0, 0), (0, op.domain.dim - 2)])
    return lambda x, rows=slice(None): np.exp(vectors[rows] @ x.T).real


@pytest.mark.parametrize(
    ("shape", "points", "count"),
    [("square", 10**4, 10**4), ("square", 10**4, 1), ("square", 10**6, 500), ("mesh", 1000, 10**4)],
)
def test_a_checked_batch(shape, points, count, timed, report):
    """Seconds for each right-hand side. Plain torch multiplies by the plan's matrix, unchecked."""
    rng = np.random.default_rng(0)
    if shape == "square":
        op, x = operator("square", tol=1e-8), grid(n=math.isqrt(points))
    else:
        op, x = mb.learn(mb.Laplace(), mb.surface(*L_PRISM)), rng.uniform(0.1, 0.9, (points, 3))
    plan, u = op.plan(x), smooth_data(op, count, rng)
    data = u(op.boundary.nodes)
    tensor, start = there(data), time.perf_counter()
    wrong = error(plan(tensor)[:20].cpu().numpy(), u(x, slice(20)))
    assert wrong < op.tol
    figures = {"first_s": time.perf_counter() - start, "error": wrong}
    rounds, some = 500 if count == 1 else 5, data[: min(10**7 // points, 1000)]
    figures["seconds"] = timed(lambda: plan(tensor), rounds) / count
    figures["unchecked_s"] = seconds(lambda: plan(tensor, check=False), rounds) / count
    if points <= 10**4:
        matrix = plan(there(np.eye(len(op.boundary))), check=False)
        figures["torch_s"] = seconds(lambda: tensor @ matrix, rounds) / count
    if count == 1:
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            plan(tensor, check=False)
        figures["graph_s"] = seconds(graph.replay, rounds)
    report(**figures, cpu_s=seconds(lambda: plan(some), rounds // 5) / len(some))


def test_a_checked_batch_with_sources(timed, report):
    op, x, count = operator("square", tol=1e-8), grid(n=100), 10**4
    plan, vectors = op.plan(x), np.random.default_rng(0).uniform(-3, 3, (count, 2))
    data, f = np.sin(vectors @ op.boundary.nodes.T), np.sin(vectors @ op.source_nodes.T)
    f *= -(vectors**2).sum(axis=1, keepdims=True)
    tensors = there(data), there(f)
    wrong = error(plan(*tensors)[:20].cpu().numpy(), np.sin(vectors[:20] @ x.T))
    assert wrong < op.tol
    report(
        seconds=timed(lambda: plan(*tensors), 5) / count,
        unchecked_s=seconds(lambda: plan(*tensors, check=False)) / count,
        cpu_s=seconds(lambda: plan(data[:1000], f[:1000]), 1) / 1000,
        error=wrong,
    )


@pytest.mark.parametrize("shape", ["L", "cube"])
def test_learning(shape, timed, report):
    """With the factors on the GPU, and on the host. The cube's batch pays for factors."""

    def solved(device):
        if shape == "L":
            op = mb.learn(mb.Laplace(), SHAPES["L"](), tol=1e-9, device=device)
            return op.solve(lambda x: x[:, 0] ** 2)([0.99, 0.99]), 1.0267919261073, op.tol
        op = mb.learn(mb.Laplace(), mb.box((0, 0, 0), (1, 1, 1)).exterior(), device=device)
        fluxes = op.solve(np.ones((200, len(op.boundary)))).flux("top")
        return 6 * fluxes[0], 4 * np.pi * CUBE_CAPACITANCE, op.tol

    found, exact, tol = solved("cuda")
    assert abs(found / exact - 1) < tol
    report(seconds=timed(lambda: solved("cuda"), 3), cpu_s=seconds(lambda: solved(None), 2))

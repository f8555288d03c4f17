"""The CUDA kernels beside one CPU thread, with their arrays already on the device."""

import time

import numpy as np
import pytest
from cases import SHAPES, equation, error, grid, operator
from numba import cuda
from solids import SOLIDS, boundary_of, bump

import madbno as mb

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not cuda.is_available(), reason="needs a GPU")]

TOL = {np.float64: 1e-10, np.float32: 1e-4}


def compare(on_gpu, on_cpu, dtype, race, report):
    def seconds():
        start = time.perf_counter()
        on_cpu()
        return time.perf_counter() - start

    wrong = error(on_gpu().copy_to_host(), on_cpu())
    assert wrong < TOL[dtype]
    ours, _, theirs = race(on_gpu, seconds, rounds=3)
    report(seconds=ours, cpu_s=theirs, ratio=theirs / ours, error=wrong)


@pytest.mark.parametrize("dtype", TOL)
@pytest.mark.parametrize("count", [1, 32])
@pytest.mark.parametrize(("dim", "k"), [(2, 0), (2, 10), (3, 0), (3, 10)])
def test_direct(dim, k, count, dtype, race, report):
    rng = np.random.default_rng(0)
    arrays = (*rng.random((2, 20_000, dim)), rng.normal(size=(count, 20_000)))
    there = [cuda.to_device(array) for array in arrays]
    compare(
        lambda: mb.point_potential(equation(k), *there, tol=TOL[dtype], dtype=dtype),
        lambda: mb.point_potential(equation(k), *arrays, backend="cpu"),
        *(dtype, race, report),
    )


def targets(dim):
    return grid(n=300) if dim == 2 else np.random.default_rng(0).random((20_000, 3))


@pytest.mark.parametrize("dtype", TOL)
@pytest.mark.parametrize("dim", [2, 3])
def test_layer_potential(dim, dtype, race, report):
    tol, x = TOL[dtype], targets(dim)
    if dim == 2:
        boundary = operator("square", tol=tol).boundary
    else:
        boundary = boundary_of(SOLIDS["bubble"](), 5, tol=max(tol, 1e-8))
    there, density = cuda.to_device(x), np.cos(boundary.nodes[:, 0])
    compare(
        lambda: mb.layer_potential(mb.Laplace(), boundary, there, density, density, dtype=dtype),
        lambda: mb.layer_potential(mb.Laplace(), boundary, x, density, density),
        *(dtype, race, report),
    )


@pytest.mark.parametrize("dtype", TOL)
@pytest.mark.parametrize("dim", [2, 3])
def test_volume_potential(dim, dtype, race, report):
    arguments = (mb.Laplace(), SHAPES["square"]() if dim == 2 else SOLIDS["box"](), targets(dim))
    on_cpu = mb.VolumePotential(*arguments, tol=TOL[dtype])
    on_gpu = mb.VolumePotential(*arguments, tol=TOL[dtype], backend="cuda", dtype=dtype)
    f = np.cos(np.linspace(0, 5, 32)[:, None] * on_cpu.nodes[:, 0])
    there = cuda.to_device(f)
    compare(lambda: on_gpu(there), lambda: on_cpu(f), dtype, race, report)


@pytest.mark.parametrize("dtype", TOL)
def test_a_narrow_source_on_tetrahedra(dtype, race, report):
    """The whole call, in which the near cells take most of the time."""
    f = bump(np.array([0.45, 0.5, 0.55]), 0.1, 0)[1]
    x = targets(3)[:2000]
    there, arguments = cuda.to_device(x), (mb.Laplace(), SOLIDS["box"](), f)
    compare(
        lambda: mb.volume_potential(*arguments, there, 1e-4, dtype=dtype),
        lambda: mb.volume_potential(*arguments, x, 1e-4),
        *(np.float32, race, report),
    )

"""The CUDA kernels against the references of the CPU's, on a GPU or on Numba's simulator.

The sizes are no multiples of a tile. They are small because the simulator is very slow.
"""

import pickle

import numpy as np
import pytest
from cases import (
    SHAPES,
    circle,
    cloud,
    equation,
    error,
    of_rectangle,
    operator,
    reference_sum,
    wave,
)
from numba import cuda

import madbno as mb
from madbno.api._domain import region_of
from madbno.summation._cuda_compile import BLOCK, IS_SIMULATED

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not cuda.is_available(), reason="needs a GPU")]

BOUND = {np.float64: 1e-12, np.float32: 2e-5}
MORE = 1 if IS_SIMULATED else 20


def on_gpu(*arguments, real=np.float64, **options):
    return mb.point_potential(*arguments, backend="cuda", dtype=real, tol=BOUND[real], **options)


@pytest.mark.parametrize("real", BOUND)
@pytest.mark.parametrize(
    ("k", "dtype"), [(0, float), (0, complex), (14, complex), (-6, float), (5 + 2j, complex)]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_direct_sums(dim, k, dtype, real):
    y, x, q, p = cloud(0, MORE * BLOCK + 3, MORE * 5, (5,), dtype, dim)
    x[0], x[1] = y[7], y[8] + 1e-6  # One pair is left out, and one must keep its digits.
    found = on_gpu(equation(k), y, x, q, p[0], real=real, gradient=True)
    for value, exact in zip(found, reference_sum(k, y, x, q, p[0]), strict=True):
        assert value.dtype == np.result_type(real, np.complex64 if dtype is complex else real)
        for targets in ([1], [0, *range(2, len(x))]):
            assert error(value[:, targets], exact[:, targets]) < BOUND[real]

    y, x, q, p = cloud(1, 7, MORE * BLOCK + 6, (), dtype, dim)
    for given in ((q, None), (None, p)):
        exact = reference_sum(k, y, x, q * (given[1] is None), p * (given[0] is None))[0]
        assert error(on_gpu(equation(k), y, x, *given, real=real), exact) < BOUND[real]


def test_device_arrays_stay_there_and_choose_the_backend(monkeypatch):
    y, x, q, _ = cloud(2, 9, 6, (2, 3))
    x, q = x.reshape(2, 3, 2).astype(np.float32), np.round(5 * q).astype(np.int32)
    arrays = [cuda.to_device(a) for a in (np.asfortranarray(y), x, q)]
    copies, kind = [], type(arrays[0])
    to_host = kind.copy_to_host
    monkeypatch.setattr(
        kind,
        "copy_to_host",
        lambda a, *rest, **more: copies.append(a.size) or to_host(a, *rest, **more),
    )
    u, gradient = mb.point_potential(mb.Laplace(), *arrays, gradient=True)
    assert max(copies) == 1
    assert (type(u), gradient.shape) == (kind, (2, 3, 2, 3, 2))
    assert error(u.copy_to_host(), mb.point_potential(mb.Laplace(), y, x, q)) < 1e-13
    with pytest.raises(TypeError, match="sources is on a GPU"):
        mb.point_potential(mb.Laplace(), *arrays, backend="tree")


@pytest.mark.skipif(IS_SIMULATED, reason="the simulator has no torch tensors")
def test_torch_tensors_come_back_as_tensors():
    import torch

    y, x, q, _ = cloud(3, 1000, 700, (9,))
    with torch.cuda.stream(torch.cuda.Stream()):
        u = mb.point_potential(
            mb.Laplace(), y, torch.tensor(x, device="cuda"), torch.tensor(q.T, device="cuda").T
        )
    assert u.is_cuda
    assert error(u.cpu().numpy(), mb.point_potential(mb.Laplace(), y, x, q)) < 1e-12


def test_no_points_and_bad_input():
    y, x, q, _ = cloud(4, 5, 4)
    assert np.array_equal(on_gpu(mb.Laplace(), [], x, []), np.zeros(4))
    assert on_gpu(mb.Laplace(), y, [], q).shape == (0,)
    assert on_gpu(mb.Laplace(), y, x, np.empty((0, 5))).shape == (0, 4)
    with pytest.raises(ValueError, match="charges must be finite"):
        on_gpu(mb.Laplace(), y, x, cuda.to_device(q * np.nan))
    with pytest.raises(ValueError, match=r"targets must be real, of shape \(n, 2\)"):
        on_gpu(mb.Laplace(), y, cuda.to_device(np.ones((2, 3))), q)
    with pytest.raises(ValueError, match=r"charges must have shape \(..., 5\)"):
        on_gpu(mb.Laplace(), y, x, cuda.to_device(q[:3]))
    with pytest.raises(ValueError, match="float32 needs coordinates of a size"):
        on_gpu(mb.Laplace(), 1e-20 * y, 1e-20 * x, q, real=np.float32)
    with pytest.raises(OverflowError, match="use dtype=float64"):
        on_gpu(mb.Laplace(), y, x, 1e39 * np.ones(5), real=np.float32)
    with pytest.warns(mb.AccuracyWarning, match="float32 reaches about 1e-05"):
        mb.point_potential(mb.Laplace(), y, x, q, backend="cuda", dtype="float32")


@pytest.mark.parametrize(
    ("shape", "k", "real"),
    [
        ("square", 0, np.float64),
        ("square", 2, np.float32),
        pytest.param("disk", 2, np.float64, marks=pytest.mark.slow),
    ],
)
def test_greens_formula_at_any_distance(shape, k, real):
    op, u = operator(shape, k, tol=1e-4 if real is np.float32 else 1e-8), wave(k)
    boundary, steps = op.boundary, np.array([[-0.4], [-1e-3], [-1e-11], [0], [1e-11], [2]])
    x = np.vstack(
        [boundary.nodes[37] + steps * boundary.normals[37], region_of(op.domain).outline.starts[:1]]
    )
    factors = np.array([[1], [2], [3], [4], [5j]])
    sigma, mu = factors * u.dudn(boundary), cuda.to_device(-factors * u(boundary.nodes))
    found = mb.layer_potential(op.equation, boundary, x, sigma, mu, dtype=real).copy_to_host()
    assert error(found, factors * u(x) * op.domain.contains(x)) < 10 * BOUND[real]
    single = mb.layer_potential(op.equation, boundary, x[:2], 1.0, backend="cuda", dtype=real)
    assert error(single, mb.layer_potential(op.equation, boundary, x[:2], 1.0)) < BOUND[real]


def test_potentials_of_a_lossy_wave():
    op, x = operator("square", 2 + 1j, tol=1e-4), np.array([[0.3, 0.999], [2, 1]])
    found = mb.layer_potential(op.equation, op.boundary, x, 1.0, 2j, backend="cuda")
    assert error(found, mb.layer_potential(op.equation, op.boundary, x, 1.0, 2j)) < 1e-11
    on_gpu, on_cpu = (
        mb.VolumePotential(op.equation, op.domain, x, tol=1e-4, backend=b) for b in ("cuda", "cpu")
    )
    f = on_cpu.nodes[:, 0] ** 2
    assert error(on_gpu(f), on_cpu(f)) < 1e-6


@pytest.mark.parametrize("real", BOUND)
def test_a_constant_on_a_rectangle_at_the_worst_places(real):
    domain, tol = mb.rectangle((0, 0), (3, 0.6)), 1e-4 if real is np.float32 else 1e-8
    reduction = mb.VolumePotential(mb.Laplace(), domain, [0, 0], tol=tol)._volume.reduction
    z = reduction.arcs.at(np.array([np.polynomial.legendre.leggauss(reduction.order)[0][5], 1]))[3]
    x = np.vstack(
        [
            region_of(domain).frame.to_world(np.column_stack([z.real, z.imag])),
            [[0, 0], [1, 0.31], [4, 1]],
        ]
    )
    found = mb.volume_potential(mb.Laplace(), domain, 1, x, tol, backend="cuda", dtype=real)
    assert found.dtype == real
    assert error(found, of_rectangle(x, hi=(3, 0.6))) < 10 * BOUND[real]


@pytest.mark.slow
def test_sources_on_the_device_with_gradients_on_curved_triangles():
    domain = mb.curve(lambda t: circle(t) * [1, 0.15])
    x, options = np.array([[0.3, 0.05], [0.0, 0.15], [1.2, 0.1]]), {"tol": 1e-3}
    on_cpu = mb.VolumePotential(mb.Helmholtz(2), domain, x, **options)
    potential = mb.VolumePotential(mb.Helmholtz(2), domain, x, backend="cuda", **options)
    f = np.exp(1j * on_cpu.nodes[:, 0])
    found = pickle.loads(pickle.dumps(potential))(cuda.to_device(f), gradient=True)
    for value, exact in zip(found, on_cpu(f, gradient=True), strict=True):
        assert error(value.copy_to_host(), exact) < 1e-9


def test_sources_are_refined_or_reported():
    domain, x = mb.rectangle((0, 0), (3, 0.3)), [[1.0, 0.1]]
    potential = mb.VolumePotential(mb.Laplace(), domain, x, tol=1e-3, backend="cuda")

    def f(y):
        return np.exp(-((y - [1.1, 0.15]) ** 2).sum(axis=1) / 0.02**2) * np.arange(1, 6)[:, None]

    assert error(potential(f), mb.volume_potential(mb.Laplace(), domain, f, x)) < 1e-3
    with pytest.warns(mb.AccuracyWarning, match=r"do not resolve the source near \(1"):
        potential(cuda.to_device(f(potential.nodes)[0]))
    with pytest.raises(ValueError, match=r"f has shape \(3,\)"):
        potential(cuda.to_device(np.ones(3)))


def test_yukawa_outside_a_body_and_on_a_rectangle():
    yukawa, x = mb.Yukawa(1.5), [[1.0, 0.0], [1 - 1e-9, 0.0], [0.6, 0.81], [0.2, 0.1]]
    boundary = mb.learn(yukawa, SHAPES["disk"]().exterior(), tol=1e-2).boundary
    for potential, arguments in (
        (mb.layer_potential, (boundary, x, 1.0, 2.0)),
        (mb.volume_potential, (mb.rectangle((0, 0), (2, 0.2)), 1.0, x, 1e-4)),
    ):
        assert (
            error(potential(yukawa, *arguments, backend="cuda"), potential(yukawa, *arguments))
            < 1e-8
        )

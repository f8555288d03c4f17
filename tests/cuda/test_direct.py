"""Direct sums on a GPU, against SciPy. The sizes are no multiples of a tile."""

import itertools
import re

import numpy as np
import pytest
from cases import cloud, equation, error, reference_sum
from continua import of_forces
from numba import cuda

import madbno as mb
from madbno.summation import _cuda
from madbno.summation._cuda_compile import BLOCK

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not cuda.is_available(), reason="needs a GPU")]

BOUND = {np.float64: 1e-12, np.float32: 2e-5}
KERNELS = [(0, float), (0, complex), (14, complex), (-6, float), (5 + 2j, complex)]


def on_gpu(*arguments, real=np.float64, **options):
    return mb.point_potential(*arguments, backend="cuda", dtype=real, tol=BOUND[real], **options)


@pytest.mark.parametrize("real", BOUND)
@pytest.mark.parametrize(("k", "dtype"), KERNELS)
@pytest.mark.parametrize("dim", [2, 3])
def test_direct_sums(dim, k, dtype, real, compiled):
    y, x, q, p = cloud(0, 5 * BLOCK + 3, BLOCK + 5, (5,), dtype, dim)
    x[0], x[1] = y[7], y[8] + 1e-6  # One pair is left out, and one must keep its digits.
    found = on_gpu(equation(k), y, x, q, p[0], real=real, gradient=True)
    for value, exact in zip(found, reference_sum(k, y, x, q, p[0]), strict=True):
        assert value.dtype == np.result_type(real, np.complex64 if dtype is complex else real)
        for targets in ([1], [0, *range(2, len(x))]):
            assert error(value[:, targets], exact[:, targets]) < BOUND[real]

    # In float32 only the splitting of the coordinates is in float64. The sine reduces a huge angle
    # with one product in it.
    (ptx,) = compiled("direct")
    assert ".shared" in ptx
    assert real is np.float64 or not re.search(r"(fma|div|sqrt|rcp)\S*\.f64", ptx)


@pytest.mark.parametrize(
    ("dim", "medium", "real", "n"),
    [(3, mb.Stokes(2), np.float32, 5 * BLOCK + 3), (2, mb.Elasticity(7, 0.3), np.float64, 9)],
)
def test_forces(dim, medium, real, n):
    y, x, _, f = cloud(3, n, BLOCK + 5, (2,), float, dim)
    u, gradient = on_gpu(medium, y, x, cuda.to_device(f), real=real, gradient=True)
    exact = of_forces(medium, y, f[1])
    assert error(u.copy_to_host()[1], exact.u(x)) < BOUND[real]
    assert error(gradient.copy_to_host()[1], exact.gradient(x)) < BOUND[real]
    own = on_gpu(medium, y, y[:1], f[0], real=real)
    assert error(own, of_forces(medium, y[1:], f[0, 1:]).u(y[:1])) < BOUND[real]


def check_variant(dim, k, dtype, real, terms, gradient, batch):
    y, x, q, p = cloud(1, 7, 3 * BLOCK + 6, batch, dtype, dim)
    given = (a if is_given else None for a, is_given in zip((q, p), terms, strict=True))
    found = on_gpu(equation(k), y, x, *given, real=real, gradient=gradient)
    exact = reference_sum(k, y, x, q * terms[0], p * terms[1])
    for value, wanted in zip(found if gradient else [found], exact, strict=False):
        assert error(value, wanted) < BOUND[real]


@pytest.mark.parametrize("terms", [(True, False), (False, True)])
def test_charges_or_dipoles_alone(terms):
    check_variant(2, 0, float, np.float64, terms, False, ())
    check_variant(3, 14, complex, np.float32, terms, False, ())


@pytest.mark.parametrize("real", BOUND)
@pytest.mark.parametrize("dim", [2, 3])
def test_many_targets_with_close_and_coincident_pairs_far_from_the_origin(dim, real):
    y, x, q, _ = cloud(2, 3 * BLOCK + 1, 2100, (), float, dim)
    x[:9], x[9:18] = y[:9], y[9:18] + np.geomspace(1e-6, 0.1, 9)[:, None]
    for shift in (0, 30):
        arrays = y + shift, x + shift, q
        exact = reference_sum(0, *arrays, np.zeros(y.shape))[0]
        sizes = abs(mb.point_potential(mb.Laplace(), *arrays[:2], np.diag(q))).sum(axis=0)
        assert (abs(on_gpu(mb.Laplace(), *arrays, real=real) - exact) < BOUND[real] * sizes).all()


@pytest.mark.parametrize(
    ("dim", "k", "real"), [(3, 0, np.float64), (3, 0, np.float32), (2, -6, np.float64)]
)
def test_a_large_batch_at_many_targets(dim, k, real):
    y, x, q, _ = cloud(2, BLOCK + 1, 2100, (19,), float, dim)
    x[0], x[1] = y[7], y[8] + 1e-6
    found, exact = on_gpu(equation(k), y, x, q, real=real), mb.point_potential(equation(k), y, x, q)
    for targets in ([1], [0, *range(2, len(x))]):
        assert error(found[:, targets], exact[:, targets]) < BOUND[real]


@pytest.mark.parametrize(
    ("real", "tol"),
    [(np.float64, 1e-14), (np.float64, 1e-12), (np.float64, 1e-7), (np.float32, 1e-5)],
)
def test_one_charge_keeps_its_tolerance_at_every_distance(real, tol):
    rng = np.random.default_rng(3)
    y, directions = np.array([[0.7, -0.4, 0.9]]), rng.normal(size=(4000, 3))
    x = y + np.geomspace(3, 1e-6, len(directions))[:, None] * directions
    x[::BLOCK] = rng.normal(size=x[::BLOCK].shape)  # So each block's centre is far from the rest.
    found = mb.point_potential(mb.Laplace(), y, x, [3.0], backend="cuda", dtype=real, tol=tol)
    assert abs(found * 4 * np.pi * np.linalg.norm(x - y, axis=1) / 3 - 1).max() < tol


@pytest.mark.parametrize("blocks", [1, 128], ids=["whole", "in parts"])
def test_a_long_sum_keeps_the_digits_of_float32(blocks, monkeypatch):
    monkeypatch.setattr(_cuda, "multiprocessors", lambda _: 1)
    monkeypatch.setattr(_cuda, "_BLOCKS_EACH", blocks)
    y, x = np.random.default_rng(0).random((300_000, 3)), np.array([[30.0, 0, 0], [2, 1, 0]])
    exact = (0.25 / np.pi / np.linalg.norm(x[:, None] - y, axis=2)).sum(axis=1)
    found = on_gpu(mb.Laplace(), y, x, np.ones(len(y)), real=np.float32)
    assert abs(found / exact - 1).max() < 1e-6


def test_batch_axes_that_both_broadcast():
    y, x, q, p = cloud(5, 150, 9, (2, 3))
    exact = mb.point_potential(mb.Laplace(), y, x, q[:, :1], p[0])
    found = on_gpu(mb.Laplace(), y, x, q[:, :1], cuda.to_device(p[0]))
    assert error(found.copy_to_host(), exact) < 1e-12


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_one_bad_entry_anywhere_is_named(bad):
    arrays = cloud(6, 3 * BLOCK + 2, BLOCK + 1, (6,))
    for i, name in enumerate(("sources", "targets", "charges", "dipoles")):
        for entry in (0, -1):
            spoilt = [array.copy() for array in arrays]
            spoilt[i].flat[entry] = bad
            with pytest.raises(ValueError, match=f"{name} must be finite"):
                on_gpu(mb.Laplace(), *map(cuda.to_device, spoilt))


@pytest.mark.exhaustive
@pytest.mark.parametrize("real", BOUND)
@pytest.mark.parametrize(("k", "dtype"), [*KERNELS, (-6, complex)])
@pytest.mark.parametrize("dim", [2, 3])
def test_every_variant(dim, k, dtype, real):
    terms = [(True, False), (False, True), (True, True)]
    for variant in itertools.product(terms, (False, True), ((), (5,))):
        check_variant(dim, k, dtype, real, *variant)
    check_variant(dim, k, dtype, real, terms[0], False, (19,))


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
    with pytest.raises(ValueError, match="lose their digits in float32"):
        on_gpu(mb.Laplace(), y, x, 1e-42 * np.ones(5), real=np.float32)
    with pytest.warns(mb.AccuracyWarning, match="float32 reaches about 1e-05"):
        mb.point_potential(mb.Laplace(), y, x, q, backend="cuda", dtype="float32")

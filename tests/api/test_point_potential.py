import numpy as np
import pytest
from cases import cloud, equation, error, reference_sum
from hypothesis import given
from hypothesis import strategies as st

import madbno as mb


@pytest.mark.parametrize("k", [0, 1e-8, 10, 300, -7])
@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("dim", [2, 3])
def test_against_scipy(k, batch, dtype, dim):
    y, x, q, p = cloud(0, batch=batch, dtype=dtype, dim=dim)
    found = mb.point_potential(equation(k), y, x, q, p, gradient=True, backend="cpu")
    for value, exact in zip(found, reference_sum(k, y, x, q, p), strict=True):
        assert error(value, exact) < 1e-13
        assert value.dtype == exact.dtype
    assert (
        error(mb.point_potential(equation(k), y, x, q), reference_sum(k, y, x, q, 0 * p)[0]) < 1e-13
    )
    assert (
        error(mb.point_potential(equation(k), y, x, None, p), reference_sum(k, y, x, 0 * q, p)[0])
        < 1e-13
    )


@given(st.integers(1, 600), st.integers(1, 600), st.integers(1, 3), st.integers(-12, 12))
def test_any_size_and_scale(n, m, count, power):
    y, x, q, p = cloud(n, n, m, (count,))
    y, x = y * 10.0**power, x * 10.0**power
    assert (
        error(mb.point_potential(mb.Laplace(), y, x, q), reference_sum(0, y, x, q, 0 * p)[0])
        < 1e-12
    )


@pytest.mark.parametrize("k", [0, 5])
def test_coincident_pairs_are_left_out(k):
    y, _, q, p = cloud(1)
    y[:200] = y[0]
    found = mb.point_potential(equation(k), y, y, q, p, gradient=True)
    for value, exact in zip(found, reference_sum(k, y, y, q, p), strict=True):
        assert error(value, exact) < 1e-13
    assert not mb.point_potential(equation(k), y[:200], y[:200], q[:200]).any()


def test_no_points():
    y, x, q, _ = cloud(2)
    assert mb.point_potential(mb.Laplace(), y, np.empty((0, 2)), q).shape == (0,)
    assert mb.point_potential(mb.Laplace(), y, x, np.empty((0, len(y)))).shape == (0, len(x))
    assert np.array_equal(mb.point_potential(mb.Helmholtz(1), [], x, []), np.zeros(len(x)))


def test_batch_axes_broadcast():
    y, x, q, p = cloud(3, batch=(4,))
    found = mb.point_potential(mb.Laplace(), y, x, q, p[0])
    assert error(found, reference_sum(0, y, x, q, p[0])[0]) < 1e-13


def test_strided_float32_and_read_only_input():
    y, x, q, _ = (a.astype(np.float32) for a in cloud(4))
    exact = mb.point_potential(mb.Laplace(), *(a.astype(float) for a in (y, x, q)))
    y = np.asfortranarray(y)[::-1]
    y.flags.writeable = False
    assert error(mb.point_potential(mb.Laplace(), y, x, q[::-1]), exact) < 1e-14


@pytest.mark.parametrize("batch", [(), (5,)])
def test_results_do_not_depend_on_the_threads(threads, batch):
    y, x, q, _ = cloud(5, 3000, 2000, batch)
    results = []
    for count in (1, 3):
        threads(count)
        results.append(mb.point_potential(mb.Laplace(), y, x, q))
    assert np.array_equal(*results)


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"sources": [[0, np.nan]]}, ValueError, r"sources .* NaN at index \(0, 1\)"),
        ({"targets": [[np.inf, 0]]}, ValueError, "targets .* infinity"),
        ({"targets": [[1e200, 0]]}, ValueError, "below 1e\\+150"),
        ({"targets": [[1, 2, 3, 4]]}, ValueError, r"targets must have shape \(n, 2\)"),
        ({"sources": [[1j, 0]]}, ValueError, "real coordinates"),
        ({"charges": [np.nan]}, ValueError, "charges .* NaN"),
        ({"charges": [1, 2]}, ValueError, r"charges must have shape \(..., 1\)"),
        ({"charges": None}, ValueError, "charges, dipoles or both"),
        ({"charges": ["a"]}, TypeError, "charges must be numbers"),
        ({"dipoles": [1.0]}, ValueError, r"dipoles must have shape \(..., 1, 2\)"),
        ({"backend": "gpu"}, ValueError, "one of auto, cpu, tree, cuda"),
        ({"equation": mb.Helmholtz(1e17)}, ValueError, "no digit of such a phase"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"equation": mb.Laplace}, TypeError, r"Laplace\(\)"),
    ],
)
def test_bad_input(change, kind, message):
    good = {"equation": mb.Laplace(), "sources": [[0, 0]], "targets": [[1, 1]], "charges": [1]}
    with pytest.raises(kind, match=message):
        mb.point_potential(**{**good, **change})

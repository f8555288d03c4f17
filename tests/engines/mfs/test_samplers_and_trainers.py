import os

import numpy as np
import pytest
from cases import SHAPES, angles, circle, cover, error, run_python, wave
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import lapack

import madbno as mb
from madbno.linalg import _ridge


class Ring:
    def __init__(self, radius, count):
        self.points = radius * circle(angles(count))

    def sources(self, domain, boundary):
        return self.points


class TruncatedSVD:
    def fit(self, inputs, tol):
        u, s, vt = np.linalg.svd(inputs, full_matrices=False)
        keep = s > 1e-3 * tol
        self.left, self.right = vt[keep].T, (u[:, keep] / s[keep]).T
        return self

    def strengths(self, data, noise=None):
        return data @ self.left @ self.right

    def regress(self, outputs):
        return self.left @ (self.right @ outputs)


@given(st.integers(0, 1000), st.integers(1, 70), st.integers(0, 60))
def test_least_squares_is_ridge_regression(seed, count, more):
    rng = np.random.default_rng(seed)
    x, y, data = (
        rng.normal(size=s) for s in ((count, count + more), (count, 3), (2, count + more))
    )
    exact = np.linalg.solve(x.T @ x + 0.25 * np.eye(count + more), x.T @ y)
    fit = mb.LeastSquares(ridge=0.5).fit(x.copy(), 1e-8)
    assert error(fit.regress(y), exact) < 1e-10
    assert error(fit.strengths(data) @ y, data @ exact) < 1e-10


@pytest.mark.parametrize(
    "parts",
    [
        {"sampler": Ring(1.15, 300)},
        {"trainer": TruncatedSVD()},
        {"sampler": mb.GradedSources(seed=3)},
    ],
)
def test_samplers_and_trainers_can_be_swapped(parts):
    op, u = mb.learn(mb.Laplace(), SHAPES["disk"](), **parts), wave(0)
    assert error(op.plan(cover(op))(u), u(cover(op))) < 1e-8
    assert error(op(u), u.dudn(op.boundary)) < 1e-6


def test_a_poor_sampler_is_found_out():
    with pytest.warns(mb.AccuracyWarning, match="on test data"):
        op = mb.learn(mb.Laplace(), SHAPES["L"](), sampler=Ring(7, 60))
    with pytest.warns(mb.AccuracyWarning, match="operator itself"):
        sol = op.solve(lambda x: x[:, 0] ** 2)
    assert sol.error > abs(sol([0.99, 0.99]) - 1.0267919261073) / 4


def test_bad_parts():
    with pytest.raises(ValueError, match=r"point at \(0.5, 0\), not outside"):
        mb.learn(mb.Laplace(), SHAPES["disk"](), sampler=Ring(0.5, 9))
    with pytest.raises(TypeError, match=r"trainer must have a method fit\(\)"):
        mb.learn(mb.Laplace(), SHAPES["disk"](), trainer="adam")


def test_learning_is_repeatable_and_leaves_the_global_generator_alone():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (mb.learn(mb.Laplace(), SHAPES["drop"](), tol=1e-5) for _ in range(2))
    assert np.array_equal(first.matrix, second.matrix)
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@given(st.integers(1, 150), st.integers(1, 150), st.booleans(), st.sampled_from("CF"))
def test_the_qr_in_blocks_is_lapacks(count, points, is_complex, order):
    parts = np.random.default_rng(0).normal(size=(count, points, 2))
    x = parts @ [1, 1j] if is_complex else parts[..., 0]
    fit = _ridge.RidgeQR.of(x.copy(order), 0.5)
    tpqrt = lapack.get_lapack_funcs("tpqrt", (x,))
    whole = tpqrt(0, len(fit.t), 0.5 * np.eye(count), x.T)
    for ours, theirs in zip((fit.r, fit.v, fit.t), whole[:3], strict=True):
        assert error(ours, theirs) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_gram_matrix_is_factored_in_tiles(monkeypatch, dtype):
    monkeypatch.setattr(_ridge, "_TILE", 16)
    parts = np.random.default_rng(0).normal(size=(50, 70, 2))
    x = parts @ [1, 1j] if dtype is complex else parts[..., 0].copy()
    r = np.triu(_ridge.Cholesky.of(x, 0.5).r)
    assert error(r.conj().T @ r, x.conj() @ x.T + 0.25 * np.eye(50)) < 1e-14


@pytest.mark.slow
def test_a_gram_matrix_that_is_too_large_for_openblas_on_two_threads():
    printed = run_python(
        """
        import numpy as np
        from madbno.linalg._ridge import Cholesky

        x = np.random.default_rng(0).normal(size=(16_744, 1024, 2)) @ [1, 1j]
        last = Cholesky.of(x, 1.0).r[:, -1]
        print(np.vdot(last, last).real / (np.vdot(x[-1], x[-1]).real + 1))
        """,
        env={**os.environ, "OMP_NUM_THREADS": "2"},
        timeout=1200,
    )
    assert float(printed) == pytest.approx(1, abs=1e-10)

import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import madbno as mb
from madbno._threads import blas_threads, run_chunks
from madbno.linalg import _ridge


def blas_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_default_follows_omp_num_threads(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,1")
    assert mb.get_num_threads() == 5
    threads(3)
    assert mb.get_num_threads() == 3


@pytest.mark.parametrize(("n", "kind"), [(0, ValueError), (1.5, TypeError), (True, TypeError)])
def test_bad_counts(n, kind):
    with pytest.raises(kind, match="number of threads"):
        mb.set_num_threads(n)


def test_chunks_run_once_each_and_at_the_same_time(threads):
    threads(2)
    both, seen = threading.Barrier(2, timeout=30), []

    def work(lo, hi):
        both.wait()
        seen.extend(range(lo, hi))

    run_chunks(work, 35, 10)
    assert sorted(seen) == list(range(35))


def test_an_error_in_a_helper_reaches_the_caller(threads):
    threads(2)
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def work(lo, hi):
        both.wait()
        if threading.get_ident() != caller:
            raise KeyError(lo)

    with pytest.raises(KeyError):
        run_chunks(work, 2, 1)


def test_overlapping_blas_limits_restore_the_hosts():
    with threadpool_limits(2):
        first, second = blas_threads(1), blas_threads(2)
        first.__enter__()
        second.__enter__()
        assert blas_counts() == {1}
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert blas_counts() == {2}


@pytest.mark.parametrize("shape", [mb.disk((0, 0), 1), mb.sphere((0, 0, 0), 1)], ids=["2D", "3D"])
def test_a_small_fit_leaves_the_threads_of_scipys_blas_asleep(shape, monkeypatch, threads):
    threads(2)
    seen, solve = set(), _ridge.solve_triangular

    def noted(*arguments, **options):
        seen.update(blas_counts())
        return solve(*arguments, **options)

    monkeypatch.setattr(_ridge, "solve_triangular", noted)
    with threadpool_limits(2):
        mb.learn(mb.Laplace(), shape, tol=1e-6).solve(lambda x: x[:, 0])
        assert blas_counts() == {2}
    assert seen == {1}


@pytest.mark.parametrize("cause", [KeyboardInterrupt(), MemoryError(), None])
def test_ctrl_c_that_numba_wraps_is_ctrl_c_again(cause):
    inner = SystemError("returned a result with an exception set")
    inner.__cause__ = cause
    kind = KeyboardInterrupt if isinstance(cause, KeyboardInterrupt) else SystemError
    with pytest.raises(kind), blas_threads():
        raise SystemError from inner

"""Direct sums of 4000 × 4000 pairs, beside fmm2dpy's and fmm3dpy's."""

import time

import fmm3dpy
import numpy as np
import pytest
from cases import equation, error

import madbno as mb

N = 4000


@pytest.mark.parametrize("k", [0, 10])
def test_direct_2d(k, race, report, fmm2d):
    rng = np.random.default_rng(0)
    y, x, q = rng.random((N, 2)), rng.random((N, 2)), rng.normal(size=N)
    # The peer's Laplace kernel is ln r.
    extra = {"zk": k + 0j, "charges": q + 0j} if k else {"charges": q / (-2 * np.pi)}

    def peer():
        return fmm2d("h2ddir" if k else "r2ddir", sources=y.T, targets=x.T, pgt=1, **extra)

    def ours():
        return mb.point_potential(equation(k), y, x, q, backend="cpu")

    assert error(ours(), peer()[1].ravel()) < 1e-13
    one, two, theirs = race(ours, lambda: peer()[0], rounds=5 if k else 15)
    report(pairs_per_s=N * N / one, peer=N * N / theirs, ratio=theirs / one, two_threads=one / two)


@pytest.mark.parametrize("k", [0, 10])
def test_direct_3d(k, race, report):
    rng = np.random.default_rng(0)
    y, x, q = rng.random((N, 3)), rng.random((N, 3)), rng.normal(size=N)
    extra = {"zk": k + 0j, "charges": q + 0j} if k else {"charges": q}

    def peer():
        start = time.perf_counter()
        u = (fmm3dpy.h3ddir if k else fmm3dpy.l3ddir)(sources=y.T, targets=x.T, pgt=1, **extra)
        return time.perf_counter() - start, u.pottarg

    def ours():
        return mb.point_potential(equation(k), y, x, q, backend="cpu")

    assert error(ours(), peer()[1].ravel()) < 1e-13
    one, two, theirs = race(ours, lambda: peer()[0], rounds=5 if k else 15)
    report(pairs_per_s=N * N / one, peer=N * N / theirs, ratio=theirs / one, two_threads=one / two)


def test_many_densities(race, report):
    rng = np.random.default_rng(0)
    y, x, q = rng.random((N, 2)), rng.random((N, 2)), rng.normal(size=(100, N))
    one, two = race(lambda: mb.point_potential(mb.Laplace(), y, x, q, backend="cpu"))
    report(pairs_per_s=q.size * N / one, two_threads=one / two)

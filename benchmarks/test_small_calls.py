"""One right-hand side at a time, as in a simulator's loop, beside a bare product of that size."""

import time

import numpy as np
import pytest

import madbno as mb

CALLS = 2000


@pytest.mark.parametrize("count", [1, 10, 100, 1000])
@pytest.mark.parametrize("kind", ["real", "complex", "gradient", "noisy"])
def test_a_single_call(race, report, kind, count):
    square, rng = mb.rectangle((0, 0), (1, 1)), np.random.default_rng(0)
    op = mb.learn(mb.Laplace(), square, robin={"top": 1j} if kind == "complex" else None)
    plan = op.plan(0.01 + 0.98 * rng.random((count, 2)), gradient=kind == "gradient")
    data = np.cos(op.boundary.nodes[:, 0]) * (1 + 1j if kind == "complex" else 1)
    if kind == "noisy":  # Enough to fail the quick check, and too little to warn.
        data += 0.03 * op.tol * rng.uniform(-1, 1, len(data))
    out = plan(data)
    product = np.empty(count * (3 if kind == "gradient" else 1), data.dtype)
    matrix = rng.random((len(product), len(data))).astype(data.dtype)

    def ours():
        for _ in range(CALLS):
            plan(data, out=out)

    def bare():
        start = time.perf_counter()
        for _ in range(CALLS):
            np.matmul(matrix, data, out=product)
        return time.perf_counter() - start

    one, _, peer = race(ours, bare)
    report(
        nodes=len(data), microseconds=1e6 * one / CALLS, bare=1e6 * peer / CALLS, ratio=one / peer
    )

"""One right-hand side at a time, as in a simulator's loop, beside a bare product of that size."""

import time

import numpy as np
import pytest

import madbno as mb

CALLS = 2000


@pytest.mark.parametrize("count", [10, 100, 1000])
def test_a_single_call(race, report, count):
    op, rng = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1))), np.random.default_rng(0)
    plan, data, out = (
        op.plan(rng.random((count, 2))),
        np.cos(op.boundary.nodes[:, 0]),
        np.empty(count),
    )
    matrix = rng.random((count, len(data)))

    def ours():
        for _ in range(CALLS):
            plan(data, out=out)

    def bare():
        start = time.perf_counter()
        for _ in range(CALLS):
            np.matmul(matrix, data, out=out)
        return time.perf_counter() - start

    one, _, peer = race(ours, bare)
    report(
        nodes=len(data), microseconds=1e6 * one / CALLS, bare=1e6 * peer / CALLS, ratio=one / peer
    )

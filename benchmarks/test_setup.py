"""The time and memory of learning and planning, on two threads, each in a new process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

START = """
import time
import numpy as np
import madbno as mb
L = mb.polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
"""

LEARN = """
mb.learn(mb.Laplace(), L, tol=1e-3)
start = time.perf_counter()
op = mb.learn(mb.Laplace(), L, tol=1e-8)
print(time.perf_counter() - start, len(op.boundary.nodes))
"""

MILLION = """
op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1)))
x = np.random.default_rng(0).random(({count}, 2))
start = time.perf_counter()
plan = op.plan(x)
seconds = time.perf_counter() - start
u = lambda x: np.sin(3 * x[:, 0]) * np.exp(3 * x[:, 1] - 3)
print(seconds, plan.nbytes / 1e9, np.abs(plan(u) - u(x)).max())
"""


def test_first_solve(benchmark, fresh_process, report):
    code = START + "mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1))).solve(1)([[0.5, 0.5]])"
    benchmark.pedantic(fresh_process, (code,), rounds=5, warmup_rounds=1)
    report(seconds=benchmark.stats["min"])


def test_the_readmes_example_with_nothing_cached(
    benchmark, fresh_process, report, monkeypatch, tmp_path
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    readme = Path(__file__).parents[1].joinpath("README.md").read_text(encoding="utf-8")
    example = readme.split("```python")[1].split("```")[0]
    benchmark.pedantic(fresh_process, (f"exec({example!r}, {{'print': lambda *_: None}})",))
    report(seconds=benchmark.stats["min"])


def test_learn(benchmark, fresh_process, report):
    peak, (seconds, nodes) = benchmark.pedantic(fresh_process, (START + LEARN,))
    report(seconds=seconds, nodes=nodes, peak_gb=peak)


def test_learn_on_a_busy_machine(benchmark, fresh_process, report):
    """Two threads beside one, while other processes keep every core busy."""

    def seconds(threads):
        return fresh_process(f"{START}mb.set_num_threads({threads}){LEARN}")[1][0]

    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in os.sched_getaffinity(0)]
    try:
        turns = benchmark.pedantic(lambda: [(seconds(1), seconds(2)) for _ in range(3)])
    finally:
        for process in others:
            process.kill()
            process.wait()
    one, two = map(sum, zip(*turns, strict=True))
    report(one_thread_s=one / 3, two_threads_s=two / 3, slower=two / one)


@pytest.mark.parametrize("count", [10**4, 10**5, 10**6])
def test_plan_memory(count, benchmark, fresh_process, report):
    code = START + MILLION.format(count=count)
    peak, (seconds, held, error) = benchmark.pedantic(fresh_process, (code,))
    assert error < 1e-8
    report(seconds=seconds, plan_gb=held, peak_gb=peak, error=error)

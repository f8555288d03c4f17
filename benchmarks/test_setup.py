"""The time and memory of learning and planning, on two threads, each in a new process."""

import os

import pytest

START = """
import json, time
import numpy as np
import madbno as mb
L = mb.polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
"""

LEARN = """
mb.learn(mb.Laplace(), L, tol=1e-3)
start = time.perf_counter()
op = mb.learn(mb.Laplace(), {domain}, tol={tol})
print(time.perf_counter() - start, len(op.boundary.nodes))
"""

RANDOM_OUTLINE = """
t = np.arange(200) * np.pi / 100
r = 1 + 0.2 * np.sin(3 * t) + np.random.default_rng(0).uniform(-0.04, 0.04, 200)
outline = mb.polygon(r[:, None] * np.column_stack([np.cos(t), np.sin(t)]))
"""

BRAZIL = """
with open({folder!r} + "/brazil.geojson") as file:
    shape = json.load(file)
shape = shape["features"][0] if "features" in shape else shape
outline = mb.polygon(shape.get("geometry", shape)["coordinates"][0])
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


@pytest.mark.parametrize("shape", ["l_shape", "jagged", "brazil"])
def test_learn(shape, benchmark, fresh_process, report):
    folder = os.environ.get("MADBNO_GEOMETRY_DIR")
    if shape == "brazil" and not folder:
        pytest.skip("MADBNO_GEOMETRY_DIR is not set")
    code = {
        "l_shape": LEARN.format(domain="L", tol=1e-8),
        "jagged": RANDOM_OUTLINE + LEARN.format(domain="outline", tol=1e-4),
        "brazil": BRAZIL.format(folder=folder) + LEARN.format(domain="outline", tol=1e-4),
    }[shape]
    peak, (seconds, nodes) = benchmark.pedantic(fresh_process, (START + code,))
    report(seconds=seconds, nodes=nodes, peak_gb=peak)


@pytest.mark.parametrize("count", [10**4, 10**5, 10**6])
def test_plan_memory(count, benchmark, fresh_process, report):
    code = START + MILLION.format(count=count)
    peak, (seconds, held, error) = benchmark.pedantic(fresh_process, (code,))
    assert error < 1e-8
    report(seconds=seconds, plan_gb=held, peak_gb=peak, error=error)

"""Slits and sheets, from the shape to a checked result, in a new process on one thread."""

import pytest

START = """
import time, numpy as np, madbno as mb
mb.set_num_threads(1)

def strip(tol=None):
    line = mb.disk((0, 0), 2, "shield") - mb.slit([(-0.5, 0), (0.5, 0)], "strip")
    sol = mb.learn(mb.Laplace(), line, tol=tol).solve({"strip": 1, "shield": 0})
    return sol.flux("strip") / 3.0222842302564

def outside_a_disk(n=128):
    t = 2 * np.pi * np.arange(n) / n
    rim = np.sqrt(t[1] / np.sin(t[1])) * np.column_stack([np.cos(t), np.sin(t)])
    return mb.sheet(np.pad(rim, (0, 1)), [(i, (i + 1) % n, n) for i in range(n)]).exterior()

def charged_disk():
    return mb.learn(mb.Laplace(), outside_a_disk()).solve(1).flux("boundary") / 8

def moving_disk():
    op = mb.learn(mb.Laplace(), outside_a_disk(), neumann="boundary")
    return -4e4 * np.pi * op.solve(op.boundary.normals[:, 2])([0, 0, 100]) / (8 / 3)

strip(1e-5)  # These load the kernels.
mb.learn(mb.Laplace(), outside_a_disk(6), tol=0.1).solve(1)([0, 0, 1])
"""


@pytest.mark.parametrize(
    ("call", "tol"), [("strip", 1e-8), ("charged_disk", 1e-3), ("moving_disk", 1e-3)]
)
def test_from_the_shape_to_a_result(benchmark, report, fresh_process, call, tol):
    code = f"""{START}
start = time.perf_counter()
error = abs({call}() - 1)
print(time.perf_counter() - start, error)
"""
    gigabytes, (seconds, error) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes, error=error)
    assert error < tol

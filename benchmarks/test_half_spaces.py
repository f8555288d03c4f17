"""Half spaces: whole problems on one thread."""

import os

import pytest

START = f"""
import sys, time, warnings
sys.path[:0] = {[os.path.dirname(__file__), os.path.join(os.path.dirname(__file__), "../tests")]}
from half_space_problems import *
mb.set_num_threads(1)
warnings.simplefilter("error", mb.AccuracyWarning)
mb.learn(LAPLACE, mb.box((0, 0, 0), (1, 1, 1)).exterior(), tol=0.1).solve(1)([2, 0, 0])
start = time.perf_counter()
"""


@pytest.mark.parametrize(
    "call", ["sphere_above_the_ground()", "sphere_above_the_ground(1e-3)", "box_on_the_floor()"]
)
def test_from_the_shape_to_a_checked_result(benchmark, report, fresh_process, call):
    code = f"{START}error = {call}\nprint(time.perf_counter() - start, error)"
    gigabytes, (seconds, error) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes, error_over_tol=error)
    assert error < 1

"""Half spaces: whole problems on one thread, and FastCap2 beside a chip's wires."""

import itertools
import os
import time

import numpy as np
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


def by_fastcap(across, width):
    """The wires and their images, with so many graded panels `across`, and others of this width."""
    import fastcap2
    from half_space_problems import LAYERS, WIRES

    def surface(name, faces, is_graded):
        found = fastcap2.Surface(name=name)
        for lo, hi in faces:
            ticks = []
            for a, b in zip(lo, hi, strict=True):
                own = np.linspace(a, b, 1 + int(np.ceil(abs(b - a) / width)))
                if is_graded and a != b:
                    ends = np.sign(b - a) * np.linspace(0, 1, across // 2 + 1) ** 2 / 2
                    own = own[np.minimum(abs(own - a), abs(own - b)) > 0.7]
                    own = np.unique([*(a + ends), *own, *(b - ends)])
                ticks.append(own)
            x = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).squeeze()
            for i, j in np.ndindex(len(x) - 1, x.shape[1] - 1):
                found.add_quad(*map(tuple, (x[i, j], x[i + 1, j], x[i + 1, j + 1], x[i, j + 1])))
        return found

    def faces_of(lo, hi, chosen):
        for axis, end in chosen:
            level, is_own = (lo, hi)[end][axis], np.arange(3) == axis
            yield np.where(is_own, level, lo), np.where(is_own, level, hi)

    every, above = list(itertools.product(range(3), (0, 1))), [a for *_, a in LAYERS[1:]] + [1]
    problem = fastcap2.Problem()
    problem.expansion_order, problem.iter_tol = 3, 1e-3
    for turn in np.array([(1, 1, 1), (1, 1, -1)]):
        for i, (lo, hi) in enumerate(WIRES * turn):
            wire = surface(f"c{i}_{turn[2] + 1}", faces_of(lo, hi, every), True)
            problem.add(wire, outside_perm=LAYERS[int(abs(lo[2]) // 2)][2])
        for (lo, hi, a), beyond in zip(LAYERS, above, strict=True):
            for chosen, outside in ((every[:4], 1), (every[5:], beyond)):
                wall = surface("wall", faces_of(turn * lo, turn * hi, chosen), False)
                within = tuple(turn * np.add(lo, hi) / 2)
                problem.add(
                    wall, kind=problem.DIELEC, inside_perm=a, outside_perm=outside, r=within
                )
    problem.skip_conductors = problem.conductors()[len(WIRES) :]
    start = time.perf_counter()
    found = np.array(problem.solve()) / 8.854187818e-12
    count = len(WIRES)
    return time.perf_counter() - start, found[:count, :count] - found[count:, :count]

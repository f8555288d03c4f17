"""Timing beside a peer. Run with `make bench`; the figures are printed at the end."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import madbno as mb

_figures = []


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for name, figures in _figures:
        text = ", ".join(f"{key} {value:.3g}" for key, value in figures.items())
        terminalreporter.line(f"{name}: {text}")


@pytest.fixture(autouse=True)
def one_thread():
    mb.set_num_threads(1)
    yield
    mb.set_num_threads(None)


@pytest.fixture
def report(request, benchmark):
    def add(**figures):
        benchmark.extra_info.update({key: float(value) for key, value in figures.items()})
        _figures.append((request.node.name.removeprefix("test_"), figures))

    return add


@pytest.fixture
def race(benchmark):
    """The best seconds of ours on one thread and on two, and of each peer on one.

    They take turns, so that a slow spell of the machine hits them all. A peer returns its time.
    """

    def run(ours, *peers, rounds=7):
        times = [[] for _ in range(1 + len(peers))]

        def others():
            with threadpool_limits(1):
                for peer, seconds in zip(peers, times[1:], strict=True):
                    seconds.append(peer())
            mb.set_num_threads(2)
            for _ in range(3):
                start = time.perf_counter()
                ours()
                times[0].append(time.perf_counter() - start)
            mb.set_num_threads(1)

        benchmark.pedantic(ours, setup=others, rounds=rounds)
        return benchmark.stats["min"], *map(min, times)

    return run


@pytest.fixture
def fmm2d(tmp_path):
    """Call a function of fmm2dpy in its own environment; returns the seconds and the potential."""
    python = os.environ.get("MADBNO_FMM2D_PYTHON")
    if not python:
        pytest.skip("MADBNO_FMM2D_PYTHON is not set")

    def call(function, **arguments):
        np.savez(tmp_path / "in.npz", **arguments)
        worker = Path(__file__).with_name("fmm2d_worker.py")
        command = [python, worker, function, tmp_path / "in.npz", tmp_path / "out.npz"]
        subprocess.run(command, check=True, env={**os.environ, "OMP_NUM_THREADS": "1"})
        with np.load(tmp_path / "out.npz") as out:
            return float(out["seconds"]), out["potential"]

    return call


@pytest.fixture
def fresh_process():
    """Run a program on two threads; returns its peak memory in GB, and its output."""

    def run(code):
        peak = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        done = subprocess.run(
            [sys.executable, "-W", "error", "-c", code + peak],
            stdout=subprocess.PIPE,
            text=True,
            check=True,
            env={**os.environ, "OMP_NUM_THREADS": "2"},
        )
        *printed, kilobytes = map(float, done.stdout.split())
        return kilobytes * 1024 / 1e9, printed

    return run

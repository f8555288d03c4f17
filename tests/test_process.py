"""What madbno does to the process that imports it."""

import os
import shutil
from pathlib import Path

from cases import run_python

import madbno as mb

SOLVE = """
    import madbno as mb
    op = mb.learn(mb.Laplace(), mb.polar(lambda t: 1 + 0 * t), tol=1e-6)
    print(round(float(op.solve(lambda x: x[:, 0])([0.5, 0])), 6))
"""


def test_importing_changes_nothing():
    assert (
        run_python("""
        import logging, os, signal, sys, threading, warnings
        import numpy as np

        def state():
            return (
                dict(os.environ), list(warnings.filters), np.geterr(), np.get_printoptions(),
                threading.active_count(), list(logging.root.handlers),
                signal.getsignal(signal.SIGINT),
            )

        before = state()
        import madbno
        assert state() == before
        assert not {"torch", "gmsh", "matplotlib"} & set(sys.modules)
    """)
        == ""
    )


def test_kernels_come_from_the_disk_cache_in_a_second_process():
    run_python(SOLVE)
    log = run_python(SOLVE, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded" in log
    assert "data saved" not in log


def test_an_install_with_nowhere_to_write(tmp_path):
    package = tmp_path / "madbno"
    shutil.copytree(Path(mb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in place of each folder stops even root from writing there.
    for folder in [package, *filter(Path.is_dir, package.iterdir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path / "home")}
    assert run_python(SOLVE + "    print(mb.__file__)", env=env, cwd=tmp_path).split() == [
        "0.5",
        str(package / "__init__.py"),
    ]
    assert not list(tmp_path.rglob("*.nbi"))


def test_threads_fork_and_pickle_give_the_serial_answers():
    run_python("""
        import multiprocessing, pickle, warnings
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np
        import madbno as mb

        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        mb.set_num_threads(2)
        op = mb.learn(mb.Laplace(), mb.polar(lambda t: 1 + 0.2 * np.cos(3 * t)))
        x = np.random.default_rng(0).uniform(-0.5, 0.5, (4000, 2))
        plan = op.plan(x)

        def work(a):
            data = np.cos(a * op.boundary.nodes[:, 0])
            return op.solve(data)(x), plan(np.tile(data, (200, 1)))[-1]

        serial = np.array([work(a) for a in range(8)])
        with ThreadPoolExecutor(4) as pool:
            np.testing.assert_allclose(list(pool.map(work, range(8))), serial, atol=1e-12)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            np.testing.assert_allclose(pool.map(work, range(8)), serial, atol=1e-12)
        op, plan = pickle.loads(pickle.dumps((op, plan)))
        np.testing.assert_allclose(work(3), serial[3], atol=1e-12)
    """)

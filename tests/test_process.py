"""What madbno does to the process that imports it."""

import math
import os
import shutil
from pathlib import Path

import pytest
from cases import run_python

import madbno as mb
from madbno import _memory

SOLVE = """
    import madbno as mb
    op = mb.learn(mb.Laplace(), mb.polar(lambda t: 1 + 0 * t), tol=1e-6)
    print(round(float(op.solve(lambda x: x[:, 0])([0.5, 0])), 6))
"""
COMPILES = """
    mb.point_potential(mb.Yukawa(1), [[0, 0, 0]], [[0, 0, 1]], [1])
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


def test_point_sums_need_no_package_for_geometry():
    printed = run_python("""
        import sys
        sys.modules.update(dict.fromkeys(["shapely", "gmsh", "meshio", "trimesh", "dask"]))
        import madbno as mb
        print(*mb.point_potential(mb.Laplace(), [[0, 0, 0]], [[0, 0, 2]], [8]))
        try:
            mb.rectangle((0, 0), (1, 1)) - mb.disk((0.5, 0.5), 0.1)
        except ImportError as error:
            print(error.name)
    """).split()
    assert (float(printed[0]), printed[1]) == (pytest.approx(1 / math.pi), "shapely")


@pytest.mark.slow
def test_a_kernel_that_two_processes_compiled_keeps_its_own_constants(tmp_path):
    """The caller's cache holds one compilation of the callee, and the callee's cache another."""
    head = "import numpy as np\nfrom madbno._jit import compiled\n"
    callee = head + "@compiled\ndef inner(x):\n    return np.zeros(2, x.dtype)\n"
    caller = head + "from callee import inner\n@compiled\ndef outer(x):\n    return inner(x)[0]\n"
    (tmp_path / "callee.py").write_text(callee)
    (tmp_path / "caller.py").write_text(caller)
    start = f"import sys; sys.path.append({str(tmp_path)!r}); from caller import *; x = np.ones(1)"
    run_python(f"{start}; inner(x); outer(x)")
    (tmp_path / "callee.py").write_text(callee + "\n")
    for _ in range(2):
        assert run_python(f"{start}; print(outer(x), *inner(x))").split() == ["0.0"] * 3


def test_kernels_come_from_the_disk_cache_in_a_second_process():
    waves = SOLVE.replace("Laplace()", "Helmholtz(1)")
    run_python(waves)
    log = run_python(waves, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded" in log
    assert "data saved" not in log


def test_the_first_example_of_the_readme_compiles_nothing():
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = readme.split("```python")[1].split("```")[0]
    assert "[cache]" not in run_python(example, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"})


def test_a_source_folder_that_is_not_built_says_so(tmp_path):
    unbuilt = shutil.ignore_patterns("__pycache__", "*.so", "*.pyd")
    shutil.copytree(Path(mb.__file__).parent, tmp_path / "madbno", ignore=unbuilt)
    code = """
        try:
            import madbno
        except ImportError as error:
            print(error)
    """
    assert "C++ is not built" in run_python(code, cwd=tmp_path)


def test_an_install_with_nowhere_to_write(tmp_path):
    package = tmp_path / "madbno"
    shutil.copytree(Path(mb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in place of each folder stops even root from writing there.
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path / "home")}
    assert run_python(
        SOLVE + COMPILES + "    print(mb.__file__)", env=env, cwd=tmp_path
    ).split() == [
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


def test_a_spawn_pool_takes_an_operator_that_was_built_from_lambdas():
    printed = run_python("""
        import multiprocessing, operator
        import madbno as mb

        op = mb.learn(mb.Laplace(), mb.polar(lambda t: 1 + 0 * t), tol=1e-6)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            (solution,) = pool.map(operator.methodcaller("solve", op.boundary.nodes[:, 0]), [op])
        print(solution([0.5, 0]))
    """)
    assert abs(float(printed) - 0.5) < 1e-6


def test_one_thread_is_one_thread_and_the_hosts_blas_is_put_back():
    run_python(
        """
        import threading, time
        import numpy as np
        import madbno as mb
        from threadpoolctl import threadpool_info

        mb.set_num_threads(1)
        before, x = threadpool_info(), np.random.default_rng(0).random((20_000, 3)) / 2
        time.sleep(0.5)  # BLAS's threads spin for a while once they have started.
        process, own = time.process_time(), time.thread_time()
        for domain in (mb.rectangle((0, 0), (1, 1)), mb.sphere((0, 0, 0), 1)):
            op, y = mb.learn(mb.Laplace(), domain, tol=1e-6), x[:, : domain.dim]
            data = np.ones((300, len(op.boundary)))
            op.plan(y[:2000])(data), op(data), op.solve(data, 1)(y[:500]), op.solve(data).integral()
            mb.point_potential(mb.Laplace(), y, y, y[:, 0], tol=1e-4)
            mb.layer_potential(mb.Laplace(), op.boundary, y[:200], data)
        others = (time.process_time() - process) - (time.thread_time() - own)
        assert others < 0.03, others
        assert threading.active_count() == 1
        assert all(library in threadpool_info() for library in before)
        """,
        env={name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"},
    )


def test_a_time_loop_leaks_nothing():
    run_python("""
        import gc, tracemalloc
        import numpy as np, psutil
        import madbno as mb

        op = mb.learn(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-6)
        plan = op.plan([[0.5, 0], [0, 0]])
        data, out = op.boundary.nodes[:, 0].copy(), np.empty((1, 2))

        def used(count):
            for i in range(count):
                plan(data, out=out[0]) if i % 50 else plan(data[None], out=out)
            gc.collect()
            resident = psutil.Process().memory_info().rss
            return np.array([tracemalloc.get_traced_memory()[0], resident])

        used(100)
        tracemalloc.start()
        before = used(5000)
        assert (used(100_000) - before < [20_000, 1_000_000]).all()
        assert abs(out - [0.5, 0]).max() < 1e-6
    """)


def test_what_does_not_fit_is_refused_before_it_is_allocated():
    printed = run_python("""
        import pathlib
        import madbno as mb

        ball = mb.sphere((0, 0, 0), 1)
        for work in (
            lambda: mb.learn(mb.Helmholtz(3000), ball),
            lambda: mb.learn(mb.Laplace(), mb.disk((0, 0), 1), resolution=1e-7),
            lambda: mb.VolumePotential(mb.Laplace(), ball, resolution=1e-4),
        ):
            try:
                work()
            except MemoryError as error:
                print("needs about" in str(error))
        print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    """).split()
    assert printed[:3] == ["True"] * 3
    assert int(printed[3]) < 500_000


@pytest.mark.parametrize(
    ("line", "mount", "limit", "key", "unlimited"),
    [
        ("0::/slurm/job_7/step_0", "", "memory.max", "anon", "max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes", "total_rss", 2**63),
    ],
)
def test_the_limit_of_a_cgroup_at_any_level_counts(
    tmp_path, monkeypatch, line, mount, limit, key, unlimited
):
    (tmp_path / "cgroup").write_text(f"9:name=systemd:/\n{line}\n")
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    step = tmp_path / mount / "slurm/job_7/step_0"
    step.mkdir(parents=True)
    groups = [step, *step.parents][:4]
    for limited in groups:
        for group in groups:
            (group / limit).write_text(f"{3 * 10**8 if group == limited else unlimited}\n")
            (group / "memory.stat").write_text(f"cache 5\n{key} {10**8}\n")
        with pytest.raises(MemoryError, match=r"and 0\.2 GB is available"):
            mb.learn(mb.Laplace(), mb.disk((0, 0), 1), resolution=0.003)

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from cases import SHAPES, grid, operator

import madbno as mb
from madbno.distributed import apply, sweep


def test_a_plan_is_applied_lazily_in_blocks_that_fit():
    op = operator("square", tol=1e-4)
    plan = op.plan(grid(n=6).reshape(6, 6, 2), gradient=True)
    data = np.cos(np.arange(21).reshape(3, 7, 1) / 10 * op.boundary.nodes[:, 0])
    source = np.arange(7)[:, None] * np.ones(len(op.source_nodes))
    with dask.config.set({"array.chunk-size": 5 * 8 * (data.shape[2] + source.shape[1])}):
        lazy = apply(plan, da.from_array(data, (2, 7, 50)), source)
    assert lazy[0].chunks == ((1, 1, 1), (5, 2), (6,), (6,))
    for found, exact in zip(dask.compute(*lazy), plan(data, source), strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-5)
    assert apply(op.plan([0.5, 0.5]), da.ones(len(op.boundary))).compute() == pytest.approx(1)
    assert apply(plan, da.ones((10**9, len(op.boundary)), chunks=(10**6, -1)))[0].nbytes > 2e11
    with pytest.raises(ValueError, match="data has shape"):
        apply(plan, da.ones(3))


def test_a_sweep_names_the_problem_that_warns_or_fails():
    disk = SHAPES["disk"]()
    with ThreadPoolExecutor(2) as pool:
        operators = sweep(pool, mb.Laplace(), [disk, SHAPES["square"]()], tol=1e-3)
        assert [op.domain.measure for op in operators] == pytest.approx([np.pi, 1])
        with pytest.warns(
            mb.AccuracyWarning, match=r"problem 0 of the sweep, Laplace\(\): the operator"
        ):
            sweep(pool, [mb.Laplace()], disk, tol=1e-16)
        with pytest.raises(mb.IllPosedError, match=r"problem 1 .* resonance"):
            sweep(pool, map(mb.Helmholtz, [1, 2.404825557695773]), disk)
        equations = map(mb.Helmholtz, [2.404825557695773, 1])
        refused, kept = sweep(pool, equations, disk, return_exceptions=True)
        assert isinstance(refused, mb.IllPosedError)
        assert kept.equation == mb.Helmholtz(1)
        with pytest.raises(ValueError, match="2 equations for 3 domains"):
            sweep(pool, [mb.Laplace()] * 2, [disk] * 3)


CLUSTER = """
import logging, os, pathlib, signal, sys, warnings
import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
import madbno as mb

FOLDER = pathlib.Path(sys.argv[0]).parent


def die_once(name):
    try:
        (FOLDER / name).touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


class Counted:
    def __reduce__(self):
        return note, (str(FOLDER),)


def note(folder):
    with open(f"{folder}/received", "a") as file:
        file.write(f"{os.getpid()}\\n")
    return Counted()


class Fatal(mb.LeastSquares):
    def fit(self, inputs, tol):
        die_once("in the sweep")
        return super().fit(inputs, tol)


def block(first, x):
    if first == 15:
        die_once("in the plan")
    return (first + np.arange(40_000) / 40_000)[:, None] * x


if __name__ == "__main__":
    options = dict(host="127.0.0.1", dashboard_address=None, silence_logs=logging.CRITICAL)
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **options) as cluster:
        with Client(cluster) as client:
            equations = [mb.Helmholtz(k) for k in (0.5, 1, 1.5, 2)]
            disk = mb.disk((0, 0), 1)
            executor = client.get_executor()
            operators = mb.distributed.sweep(executor, equations, disk, trainer=Fatal(), tol=1e-4)
            print(*(op.solve(1)([0, 0]) for op in operators))

            op = mb.learn(mb.Laplace(), disk, tol=1e-3)
            plan, x = op.plan([[0.5, 0], [0.25, 0]]), op.boundary.nodes[:, 0]
            plan.counted = Counted()
            blocks = [dask.delayed(block)(i, x) for i in range(30)]
            data = da.concatenate([da.from_delayed(b, (40_000, len(x)), float) for b in blocks])
            print(data.nbytes, *mb.distributed.apply(plan, data).mean(axis=0).compute())
            received = (FOLDER / "received").read_text().split()
            print(max(received.count(pid) for pid in received if pid != str(os.getpid())))

            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                mb.distributed.apply(plan, da.from_array(np.sin(400 * x))).compute()
                client.submit(int).result()
            print(sum(warning.category is mb.AccuracyWarning for warning in caught))
"""


def test_a_cluster_loses_nothing_with_a_worker(tmp_path):
    from scipy.special import j0

    (script := tmp_path / "cluster.py").write_text(CLUSTER)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    lines = [list(map(float, line.split())) for line in done.stdout.splitlines()]
    centres, (size, *means), received, warned = lines
    assert {"in the sweep", "in the plan"} <= {path.name for path in tmp_path.iterdir()}
    np.testing.assert_allclose(centres, 1 / j0([0.5, 1, 1.5, 2]), rtol=1e-4)
    assert size > 2e9
    np.testing.assert_allclose(means, [7.5, 3.75], rtol=1e-3)
    assert (received, warned) == ([1], [1])

"""The reproduction of the paper, in a tiny version."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from cases import run_python

FOLDER = Path(__file__).parents[3] / "benchmarks/paper"


@pytest.mark.slow
def test_everything_is_trained_and_reported(tmp_path):
    command = [sys.executable, "-W", "error", FOLDER, "--tiny", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    runs = {path.stem: json.loads(path.read_text())["results"] for path in tmp_path.glob("*.json")}
    for name in ("laplace", "k1", "k10", "k100", "one", "two"):
        assert (
            runs[f"default0.01-{name}"][name]["inside"]
            < 1e-2
            < runs[f"adam-{name}"][name]["inside"]
        )
    for job in ("adam-laplace", "mad-laplace", "pi-laplace", "hidden-4x200"):
        first, last = runs[job]["laplace"]["history"]
        assert last < first
    assert runs["default-cube"]["cube"]["dudn"] < 1e-2 < runs["adam-cube"]["cube"]["dudn"]
    assert "Adam, 2 epochs" in (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_test_sets_solve_their_equations_and_the_baselines_derivatives_are_autograds():
    code = """
        import numpy as np, torch
        from deeponet import DeepONet
        from problems import DIRICHLET, GRID, Solutions

        x, h = GRID[::997], 1e-5
        for problem in DIRICHLET.values():
            u = Solutions(problem)
            laplacian = sum(u.dudn(x + h * e, e) - u.dudn(x - h * e, e) for e in np.eye(2)) / 2 / h
            residual = np.abs(laplacian + problem.k**2 * u(x) - u.source(x)).max(axis=1)
            assert (residual < 1e-5 * (1 + problem.k**2) * np.abs(u(x)).max(axis=1)).all()

        torch.manual_seed(0)
        net, given, point = DeepONet(3).double(), torch.ones(1, 3).double(), torch.tensor(x[3])
        _, slopes, laplacian = net.derivatives(given, point[None])
        derivatives = torch.autograd.functional

        def value(p):
            return net(given, p[None]).sum()

        assert torch.allclose(slopes.flatten(), derivatives.jacobian(value, point), atol=0)
        assert torch.allclose(laplacian, derivatives.hessian(value, point).trace(), atol=0)
    """
    assert run_python(code, cwd=FOLDER) == ""


def test_the_samples_and_the_tests_in_3d_satisfy_greens_identity():
    code = """
        import numpy as np
        from cube import Pairs, nodes_and_normals, solutions

        nodes, normals = nodes_and_normals(10)
        assert nodes.shape == (1200, 3)
        pairs, (u, dudn) = Pairs(nodes, normals, 9), solutions(nodes, normals, 9)
        # For any two solutions, u ∂v/∂n − v ∂u/∂n has the integral zero.
        balance = np.abs(pairs.known @ dudn.T - pairs.unknown @ u.T)
        assert (balance < 1e-3 * (abs(pairs.known) @ abs(dudn.T) + abs(pairs.unknown @ u.T))).all()
    """
    assert run_python(code, cwd=FOLDER) == ""

"""A simulator's jobs on one thread: time steps beside a sparse solver, cells, and shapes."""

import time

import numpy as np
import pytest
import skfem
import torch
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import madbno as mb


@pytest.mark.parametrize("step", [1e-2, 1e-3, 1e-4, 1e-5])
def test_a_heat_step(race, report, step):
    """Backward Euler on 101² vertices. The reference is our own at a thousandth of `tol`."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 101)] * 2)
    basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
    u = np.sin(np.pi * mesh.p).prod(axis=0)
    heat = mass.assemble(basis)[inner]
    matrix = (heat + step * laplace.assemble(basis)[inner])[:, inner].tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def peer():
        start = time.perf_counter()
        factors.solve(heat @ u)
        return time.perf_counter() - start

    domain = mb.triangulated(mesh.p.T, mesh.t.T)
    fine = mb.learn(mb.Yukawa(step**-0.5), domain, tol=1e-7)
    exact = fine.solve(0, mb.VertexData(-u / step))(mesh.p.T)
    start = time.perf_counter()
    plan = mb.learn(mb.Yukawa(step**-0.5), domain, tol=1e-4).plan(mesh.p.T)
    error = np.abs(plan(0, mb.VertexData(-u / step)) - exact).max()
    set_up = time.perf_counter() - start
    one, _, theirs = race(lambda: plan(0, mb.VertexData(-u / step)), peer, rounds=3)
    peer_error = np.abs(factors.solve(heat @ u) - exact[inner]).max()
    times = {"ms": 1e3 * one, "peer_ms": 1e3 * theirs, "set_up_s": set_up}
    report(**times, ratio=theirs / one, error=error, peer_error=peer_error)
    assert error < 1e-4


@pytest.mark.parametrize(
    ("share", "coefficient", "exact"), [(0.5, 10, 2.4154673802), (0.7, 50, 6.3359209117)]
)
def test_an_array_of_cylinders(benchmark, report, share, coefficient, exact):
    def conductivity():
        rod = mb.Material(mb.disk((0.5, 0.5), np.sqrt(share / np.pi)), coefficient)
        pairs = [("left", "right"), ("bottom", "top")]
        op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1)), periodic=pairs, materials=rod)
        return op.solve({"right": 1, "top": 0}).flux("right")

    error = abs(benchmark.pedantic(conductivity, rounds=3) / exact - 1)
    report(seconds=benchmark.stats["min"], error=error)
    assert error < 1e-8


@pytest.mark.parametrize("count", [6, 60])
def test_torsion_by_the_vertices(benchmark, report, count):
    """∫ u grows as the fourth power of the size, which checks the derivative."""
    t = 2 * np.pi * np.arange(count) / count
    x = torch.tensor(np.column_stack([2 * np.cos(t), np.sin(t)]), requires_grad=True)

    def both():
        value = mb.nn.of_polygon(x, mb.Laplace(), 0, -2)
        return abs((torch.autograd.grad(value, x)[0] * x).sum() / (4 * value) - 1).item()

    error = benchmark.pedantic(both, rounds=2)
    report(seconds=benchmark.stats["min"], error=error)
    assert error < 1e-6

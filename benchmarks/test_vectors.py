"""Stokes flow and elasticity on one thread, beside NGSolve and fmm3dpy."""

import time

import fmm3dpy
import ngsolve as ng
import numpy as np
import pytest
import vector_problems
from netgen.geom2d import SplineGeometry
from one_matrix import worst
from vector_problems import CENTRE, SQUARE

import madbno as mb


@pytest.mark.parametrize(
    ("name", "arguments", "bound"),
    [
        ("channel", (), 1e-7),
        ("le1", (), 1e-7),
        ("posts", (), 1e-6),
        ("ellipsoid", (), 1e-3),
        ("sphere_above_a_wall", (), 1e-4),
        ("settling_spheres", (3,), 1e-3),
    ],
)
@pytest.mark.filterwarnings("error::madbno.AccuracyWarning")
def test_from_the_shape_to_a_checked_result(benchmark, report, name, arguments, bound):
    error = benchmark.pedantic(getattr(vector_problems, name), arguments, rounds=2)
    report(seconds=benchmark.stats["min"], error=error)
    assert error < bound


class TaylorHood:
    """The unit cavity, with `layers` of hp-refinement at the lid's corners, and fewer below."""

    def __init__(self, order, layers, size, at_corners=None):
        shape = SplineGeometry()
        corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
        sizes = 1e99, at_corners or 1e99
        ends = [shape.AppendPoint(x, y, hpref=0.3 + 0.7 * y, maxh=sizes[y]) for x, y in corners]
        for i, end in enumerate(ends):
            shape.Append(["line", ends[i - 1], end], bc="lid" if i == 3 else "wall")
        self.mesh = ng.Mesh(
            shape.GenerateMesh(maxh=size, grading=0.3 if at_corners is None else 0.7)
        )
        self.mesh.RefineHP(layers, factor=0.2)
        velocities = ng.VectorH1(self.mesh, order=order, dirichlet=".*")
        space = velocities * ng.H1(self.mesh, order=order - 1)
        (u, p), (v, q) = space.TnT()
        terms = ng.InnerProduct(ng.grad(u), ng.grad(v)) - ng.div(u) * q - ng.div(v) * p
        self.form = ng.BilinearForm((terms - 1e-11 * p * q) * ng.dx, symmetric=True, condense=True)
        self.form.Assemble()
        self.inverse = self.form.mat.Inverse(space.FreeDofs(coupling=True), "sparsecholesky")
        self.solution = ng.GridFunction(space)
        lid, walls = (
            np.array(velocities.GetDofs(self.mesh.Boundaries(n))) for n in ("lid", "wall")
        )
        self.lid = np.flatnonzero((lid & ~walls)[: velocities.ndof // 2])

    def coefficients(self, speed):
        self.solution.components[0].Set(
            (speed, 0), definedon=self.mesh.Boundaries("lid"), dual=True
        )
        return self.solution.vec.FV().NumPy()[self.lid]

    def solve(self, coefficients, points):
        vector = self.solution.vec
        vector[:] = 0
        vector.FV().NumPy()[self.lid] = coefficients
        vector.data -= self.inverse * (self.form.mat * vector)
        vector.data += self.form.harmonic_extension * vector
        return self.solution.components[0](points)


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


SETTINGS = [(p, n, h) for p in (6, 7, 8, 9, 10) for n in (4, 5, 6) for h in (0.5, 0.35, 0.25)]


def test_the_cavity(race, report):
    def peer(setting):
        elements = TaylorHood(*setting)
        return elements.solve(elements.coefficients(1), elements.mesh(0.5, 0.5))[0]

    tried = [(*timed(lambda s=setting: peer(s)), setting) for setting in SETTINGS]
    _, value, best = min(each for each in tried if abs(each[1] - CENTRE) < 1e-8)
    one, _, theirs = race(vector_problems.cavity, lambda: timed(lambda: peer(best))[0])
    errors = {"error": vector_problems.cavity(), "peer_error": abs(value - CENTRE)}
    report(seconds=one, peer_s=theirs, ratio=theirs / one, order=best[0], **errors)


def test_a_thousand_lids(race, report):
    """Each is cos(ax + b), for a up to 6. The reference is our own at a hundredth of `tol`."""
    a, b = np.random.default_rng(0).uniform(0, 6, (2, 1000, 1))
    x = np.stack(np.meshgrid(*[(np.arange(100) + 0.5) / 100] * 2), axis=-1).reshape(-1, 2)

    def lids(op):
        speeds = np.cos(a * op.boundary.nodes[:, 0] + b) * op.boundary.mask("top")
        return speeds[..., None] * [1, 0]

    fine = mb.learn(mb.Stokes(), SQUARE, tol=1e-10)
    exact = fine.plan(x)(lids(fine)).reshape(1000, -1)
    set_up, plan = timed(lambda: (op := mb.learn(mb.Stokes(), SQUARE), op.plan(x)))
    data, out = lids(plan[0]), np.empty((1000, len(x), 2))
    for _ in range(4):
        plan[1](data, out=out)
    error = worst(out.reshape(exact.shape), exact)

    def reduced(setting):
        elements = TaylorHood(*setting)
        points = elements.mesh(*x.T)
        first = elements.solve(elements.coefficients(ng.cos(a[0, 0] * ng.x + b[0, 0])), points)
        if np.abs(first.ravel() - exact[0]).max() > 1e-6:
            return None
        matrix = np.array([elements.solve(e, points).ravel() for e in np.eye(len(elements.lid))])
        speeds = (ng.cos(k * ng.x + c) for k, c in zip(a[:, 0], b[:, 0], strict=True))
        return np.array(list(map(elements.coefficients, speeds))), matrix

    finer = [(p, n, h, 3e-3) for p in (10, 12, 14) for n, h in ((5, 0.25), (6, 0.2), (6, 0.15))]
    their_set_up, (rows, matrix) = next(t for s in finer if (t := timed(lambda s=s: reduced(s)))[1])
    product = np.empty(exact.shape)
    one, two, theirs = race(
        lambda: plan[1](data, out=out), lambda: timed(lambda: np.matmul(rows, matrix, product))[0]
    )
    errors = {"error": error, "peer_error": worst(product, exact), "columns": len(matrix)}
    times = {"set_up_s": set_up, "peer_set_up_s": their_set_up, "two_threads": one / two}
    report(ms=1e3 * one, peer_ms=1e3 * theirs, ratio=theirs / one, **errors, **times)
    assert error < 1e-8


def test_stokeslets_by_the_tree(race, report):
    rng = np.random.default_rng(0)
    y, f = rng.random((10**5, 3)), rng.normal(size=(10**5, 3))
    exact = mb.point_potential(mb.Stokes(), y, y[:1000], f, backend="cpu")

    def peer():
        return fmm3dpy.stfmm3d(eps=1e-6, sources=y.T, stoklet=f.T, ifppreg=1).pot.reshape(3, -1).T

    def ours(tol):
        return mb.point_potential(mb.Stokes(), y, y, f, tol=tol, backend="tree")

    def error(u):
        return np.linalg.norm(u[: len(exact)] - exact) / np.linalg.norm(exact)

    theirs, found = timed(peer)
    tol = next(tol for tol in np.logspace(-2, -12, 21) if error(ours(tol)) <= error(found))
    one, two = race(lambda: ours(tol), rounds=2)
    errors = {"tol": tol, "error": error(ours(tol)), "peer_error": error(found)}
    report(seconds=one, peer_s=theirs, ratio=theirs / one, two_threads=one / two, **errors)

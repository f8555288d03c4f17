"""Curved faces and touching materials: whole problems on one thread, and ngsolve.bem beside one."""

import os
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

# The calls of curved_problems.py.
PROBLEMS = [
    *(
        f"ellipsoid_{result}({arguments})"
        for arguments in ("1e-3", "1e-6", "1e-3, True")
        for result in ("charge", "density", "added_mass")
    ),
    *("cylinder()", "torus()", "vibrating_cap()", "two_layers()", "half_filled()", "film()"),
    pytest.param(
        "featuretype()",
        marks=pytest.mark.skipif("MADBNO_GEOMETRY_DIR" not in os.environ, reason="no geometry"),
    ),
]

START = f"""
import sys, time, warnings
sys.path[:0] = {[os.path.dirname(__file__), os.path.join(os.path.dirname(__file__), "../tests")]}
from curved_problems import *
mb.set_num_threads(1)
warnings.simplefilter("error", mb.AccuracyWarning)
mb.learn(LAPLACE, mb.cylinder(ORIGIN, (0, 0, 1), 1), tol=0.1).solve(lambda x: x[:, 0])([0, 0, 0.5])
"""


@pytest.mark.parametrize("call", PROBLEMS)
def test_from_the_shape_to_a_checked_result(benchmark, report, fresh_process, call):
    code = f"""{START}
start = time.perf_counter()
error = {call}
print(time.perf_counter() - start, error)
"""
    gigabytes, (seconds, error) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes, error_over_tol=error)
    assert error < 1


def test_an_ellipsoids_capacitance_beside_ngsolve(benchmark, report):
    """The peer takes the fastest of its curved meshes and orders that is within 1e-6."""
    ng = pytest.importorskip("ngsolve")
    import curved_problems
    from netgen import occ
    from ngsolve import bem

    import madbno as mb

    def peer(size, order):
        start = time.perf_counter()
        body = occ.Ellipsoid(occ.Axes((0, 0, 0), occ.X, occ.Y), *curved_problems.AXES)
        geometry = occ.OCCGeometry(occ.Glue(body.faces))
        mesh = ng.Mesh(geometry.GenerateMesh(maxh=size, curvaturesafety=1)).Curve(order + 3)
        space = ng.SurfaceL2(mesh, order=order, dual_mapping=False)
        (u, v), ds = space.TnT(), ng.ds(bonus_intorder=4)
        single = bem.LaplaceSL(u * ds) * v * ds
        mass = ng.BilinearForm(u * v * ds, diagonal=True).Assemble()
        load = ng.LinearForm(v * ds).Assemble()
        q = ng.solvers.CG(single.mat, load.vec, mass.mat.Inverse(), tol=1e-5, printrates=False)
        error = abs(ng.InnerProduct(q, load.vec) / curved_problems.CHARGE - 1)
        return time.perf_counter() - start, error

    def ours():
        start = time.perf_counter()
        error = curved_problems.ellipsoid_charge(1e-6) * 1e-6
        return time.perf_counter() - start, error

    ng.SetNumThreads(1)
    with threadpool_limits(1):
        before = mb.get_num_threads()
        mb.set_num_threads(1)
        curved_problems.cylinder()
        seconds, error = benchmark.pedantic(ours, rounds=1)
        mb.set_num_threads(before)
        tried = np.array([peer(size, order) for size in (0.8, 0.5) for order in (1, 2, 3)])
    within = tried[tried[:, 1] <= max(1e-6, tried[:, 1].min())]
    theirs, their_error = within[within[:, 0].argmin()]
    report(seconds=seconds, error=error, peer_seconds=theirs, peer_error=their_error)
    assert error < 1e-6

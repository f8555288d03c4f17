"""Meshes in 3D: whole problems on one thread, large plans, and a panel code beside them."""

import os
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

# Each call of mesh_problems.py, and the error that it must keep.
PROBLEMS = {
    "spot()": 1e-3,
    "spot(0.05)": 1e-3,
    "outside_spot(0)": 1e-3,
    "outside_spot(6)": 1e-3,
    "tetrahedron()": 1e-3,
    "outside_a_cube()": 1e-3,
    "bus_crossing()": 2e-3,
    "plate_capacitor()": 2e-3,
    "bus_crossing(0.1)": 2e-3,
    "plate_capacitor(0.1)": 2e-3,
    "heave_plate()": 5e-3,
    "insulated_head()": 1e-3,
    "angle_block()": 1e-3,
    "protein()": 2e-3,
    "sound_hard()": 3e-3,
    "large(100_000)": 1e-3,
    "large(500_000)": 1e-3,
}

START = f"""
import sys, time
sys.path[:0] = {[os.path.dirname(__file__), os.path.join(os.path.dirname(__file__), "../tests")]}
from mesh_problems import *
mb.set_num_threads(1)
mb.learn(LAPLACE, mb.surface(*cube()), tol=0.1).solve(lambda x: x[:, 0])([0.5, 0.5, 0.5])
"""

needs_files = pytest.mark.skipif("MADBNO_GEOMETRY_DIR" not in os.environ, reason="no geometry")


@needs_files
@pytest.mark.parametrize("call", PROBLEMS)
def test_from_the_shape_to_a_checked_solve(benchmark, report, fresh_process, call):
    code = f"""{START}
start = time.perf_counter()
op, error = {call}
print(time.perf_counter() - start, op.clearance, error())
"""
    gigabytes, (seconds, clearance, error) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes, clearance=clearance, error=error)
    assert error < PROBLEMS[call]


@needs_files
@pytest.mark.parametrize("count", [10**5, 10**6])
def test_a_large_plan(benchmark, report, fresh_process, count):
    code = f"""{START}
op = spot(0.05)[0]
region = region_of(op.domain)
x = np.random.default_rng(0).uniform(*region.window, ({8 * count}, 3))
x = x[op.domain.contains(x)]
x = x[region.nearest(region.frame.to_local(x))[2] > 0.05 * region.frame.scale][:{count}]
start = time.perf_counter()
plan = op.plan(x)
u = PointSource(0, (1.5, 1, 0))
print(time.perf_counter() - start, len(x), plan.nbytes, np.abs(plan(u) / u(x) - 1).max())
"""
    gigabytes, (seconds, points, held, error) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes, points=points, held=held / 1e9, error=error)


def test_a_heave_plate_beside_capytaine(benchmark, report):
    """The peer has constant panels on one wedge of the 32, graded towards the rim.

    It takes the coarsest mesh tried that is within 0.5% of the added mass, and we the loosest
    tolerance that changes our mesh.
    """
    cpt = pytest.importorskip("capytaine")
    import mesh_problems

    def peer(count):
        turns = np.exp(2j * np.pi * np.arange(2) / 32)
        radii = 2.5 * np.sin(np.linspace(0, np.pi / 2, 2 * count + 1))
        heights = 0.25 * np.cos(np.linspace(0, np.pi, count + 1))
        r = np.concatenate([radii, np.full(count - 1, 2.5), radii[::-1]])
        z = np.concatenate([0 * radii + 0.25, heights[1:-1], 0 * radii - 0.25])
        vertices = np.array(
            [(p.real, p.imag, h) for a, h in zip(r, z, strict=True) for p in a * turns]
        )
        faces = 2 * np.arange(len(r) - 1)[:, None] + [0, 2, 3, 1]
        mesh = cpt.RotationSymmetricMesh(cpt.Mesh(vertices, faces), n=32)
        body = cpt.FloatingBody(mesh, dofs=cpt.rigid_body_dofs(only=["Heave"]))
        problem = cpt.RadiationProblem(body=body, free_surface=np.inf, rho=1, omega=1)
        return cpt.BEMSolver(method="direct").solve(problem).added_mass["Heave"]

    def timed(count):
        start = time.perf_counter()
        with threadpool_limits(1):
            return abs(peer(count) / 47.3086 - 1), time.perf_counter() - start

    timed(2)
    count, (theirs, seconds) = next((n, t) for n in (4, 8, 16, 32, 64) if (t := timed(n))[0] < 5e-3)
    _, error = benchmark.pedantic(mesh_problems.heave_plate, (1e-2,), rounds=2)
    report(
        seconds=benchmark.stats["min"],
        error=error(),
        peer=seconds,
        peer_error=theirs,
        peer_panels=32 * 5 * count,
    )

"""Meshes in 3D: whole problems on one thread, large plans, and panel codes beside them."""

import itertools
import os
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

# The calls of mesh_problems.py.
PROBLEMS = [
    "outside_a_cube()",
    "bus_crossing()",
    "plate_capacitor()",
    "protein()",
    "spot()",
    "angle_block()",
    "ellipsoid()",
    "coarse_ellipsoid()",
    "coarse_wave()",
    "three_shells()",
    "permeable_shell()",
    "heave_plate()",
    "loudspeaker(1000)",
    "loudspeaker(4000)",
    "max(map(loudspeaker, range(200, 4001, 200)))",
    "sound_hard()",
    "large(100_000)",
    "large(500_000)",
]

START = f"""
import sys, time, warnings
sys.path[:0] = {[os.path.dirname(__file__), os.path.join(os.path.dirname(__file__), "../tests")]}
from mesh_problems import *
mb.set_num_threads(1)
warnings.simplefilter("error", mb.AccuracyWarning)
mb.learn(LAPLACE, mb.surface(*bumpy(20)), tol=0.1).solve(lambda x: x[:, 0])([0, 0, 0])
"""

needs_files = pytest.mark.skipif("MADBNO_GEOMETRY_DIR" not in os.environ, reason="no geometry")


@needs_files
@pytest.mark.parametrize("call", PROBLEMS)
def test_from_the_shape_to_a_checked_solve(benchmark, report, fresh_process, call):
    code = f"""{START}
start = time.perf_counter()
error = {call}
print(time.perf_counter() - start, error)
"""
    gigabytes, (seconds, error) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes, error=error)
    assert error < 1e-3


@needs_files
@pytest.mark.parametrize("count", [10**5, 10**6])
def test_a_large_plan(benchmark, report, fresh_process, count):
    code = f"""{START}
op = mb.learn(LAPLACE, mb.read(shared("spot.obj")))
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

    It takes the coarsest mesh tried that is within 0.5% of the added mass, and we tol = 1e-2.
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
    error = benchmark.pedantic(mesh_problems.heave_plate, (1e-2,), rounds=2)
    report(
        seconds=benchmark.stats["min"],
        error=error,
        peer=seconds,
        peer_error=theirs,
        peer_panels=32 * 5 * count,
    )


@needs_files
@pytest.mark.parametrize("call", ["bus_crossing()", "protein()", "spot()", "loudspeaker(4000)"])
def test_a_second_thread(benchmark, report, fresh_process, call):
    code = f"""{START}
for threads in (1, 2):
    mb.set_num_threads(threads)
    start = time.perf_counter()
    {call}
    print(time.perf_counter() - start)
"""
    one, two = benchmark.pedantic(fresh_process, (code,), rounds=1)[1]
    report(seconds=one, two_threads=one / two)


def test_an_ellipsoid_beside_capytaine(benchmark, report):
    """The peer has constant panels, on facets that are quartered once to come within 1e-3."""
    cpt = pytest.importorskip("capytaine")
    import mesh_problems
    import trimesh

    def peer(quarterings):
        mesh = trimesh.creation.icosphere(3)
        for _ in range(quarterings):
            mesh = mesh.subdivide()
        start = time.perf_counter()
        with threadpool_limits(1):
            hull = cpt.Mesh(mesh.vertices * [2, 1, 0.5], mesh.faces)
            body = cpt.FloatingBody(hull, dofs=cpt.rigid_body_dofs(only=["Heave"]))
            problem = cpt.RadiationProblem(body=body, free_surface=np.inf, rho=1, omega=1)
            mass = cpt.BEMSolver(method="direct").solve(problem).added_mass["Heave"]
        return time.perf_counter() - start, abs(mass / 6.305 - 1)

    peer(0)
    seconds, theirs = peer(1)
    error = benchmark.pedantic(mesh_problems.ellipsoid, rounds=1)
    report(seconds=benchmark.stats["min"], error=error, peer=seconds, peer_error=theirs)


@pytest.mark.parametrize("name", ["outside_a_cube", "bus_crossing"])
def test_capacitances_beside_fastcap(benchmark, report, name):
    """The peer's panels are graded by a cube law. It takes its quickest setting within 1e-3."""
    fastcap = pytest.importorskip("fastcap2")
    import mesh_problems

    boxes, exact = mesh_problems.BARS.values(), mesh_problems.OF_THE_BARS
    if name == "outside_a_cube":
        boxes, exact = [((0, 0, 0), (1, 1, 1))], 4 * np.pi * mesh_problems.CUBE_CAPACITANCE

    def quads(lo, hi, count):
        half = np.linspace(0, 1, count // 2 + 1) ** 3 / 2
        ticks = np.append(half, 1 - half[-2::-1])
        for axis, end, i, j in itertools.product(range(3), (0, 1), range(count), range(count)):
            shares = [
                (end, ticks[i + a], ticks[j + b]) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))
            ]
            yield (lo + np.roll(shares, axis, axis=1) * np.subtract(hi, lo)).tolist()

    def peer(count, order):
        panels = [list(quads(*box, count)) for box in boxes]
        start = time.perf_counter()
        problem = fastcap.Problem()
        problem.expansion_order, problem.iter_tol = order, 1e-3
        for number, own in enumerate(panels):
            surface = fastcap.Surface(name=f"c{number}")
            for corners in own:
                surface.add_quad(*map(tuple, corners))
            problem.add(surface)
        found = np.array(problem.solve())[0] / 8.854187818e-12
        return time.perf_counter() - start, np.abs(found / exact - 1).max()

    tried = [peer(count, order) for count in (8, 12, 16, 24) for order in (2, 3, 4)]
    seconds, theirs = min(tried, key=lambda run: (max(run[1], 1e-3), run[0]))
    with threadpool_limits(1):
        error = benchmark.pedantic(getattr(mesh_problems, name), rounds=3)
    report(seconds=benchmark.stats["min"], error=error, peer=seconds, peer_error=theirs)
    assert error < 1e-3

"""The solver in 3D, beside ngsolve.bem."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import madbno as mb
from madbno.api._domain import region_of

ng = pytest.importorskip("ngsolve")
from boundary_elements import Dirichlet, located, sphere_mesh, surface_mesh  # noqa: E402


def timed(work):
    start = time.perf_counter()
    with threadpool_limits(1):
        result = work()
    return time.perf_counter() - start, result


def test_the_papers_sphere(race, report):
    a, errors = np.sqrt([0.2, 0.3, 0.5]), {}

    def ours():
        op = mb.learn(mb.Helmholtz(1), mb.sphere((0, 0, 0), 1), tol=1e-6)
        phase, weights = op.boundary.nodes @ a, op.boundary.weights
        exact = np.cos(phase) * phase
        errors["error"] = np.sqrt(
            (op.solve(np.sin(phase)).dudn - exact) ** 2 @ weights / (exact**2 @ weights)
        )

    mesh, phase = sphere_mesh(0.5, 4), a[0] * ng.x + a[1] * ng.y + a[2] * ng.z

    def peer(**options):
        def work():
            problem = Dirichlet(mesh, 3, 1, **options)
            problem.solve(ng.sin(phase))
            return problem

        seconds, problem = timed(work)
        exact = ng.cos(phase) * phase
        squares = [
            ng.Integrate(ng.Norm(f) ** 2, mesh, ng.BND) for f in (problem.flux - exact, exact)
        ]
        errors.update(peer_error=np.sqrt(squares[0] / squares[1]), peer_unknowns=problem.unknowns)
        return seconds

    ours()
    one, two, *peers = race(ours, peer, lambda: peer(use_fmm=False), rounds=4)
    assert errors["error"] < 1e-6
    report(seconds=one, peer=min(peers), ratio=min(peers) / one, two_threads=one / two, **errors)


@pytest.mark.parametrize("tol", [3e-2, 1e-3])
def test_spot(benchmark, report, tol):
    """The peer's order and tolerance are the lowest that leave its error at that of the mesh."""
    if not (folder := os.environ.get("MADBNO_GEOMETRY_DIR")):
        pytest.skip("MADBNO_GEOMETRY_DIR is not set")
    domain, rng = mb.read(Path(folder, "spot.obj")), np.random.default_rng(0)
    vertices, triangles = region_of(domain).facets.vertices, region_of(domain).facets.triangles
    x = rng.uniform(vertices.min(axis=0), vertices.max(axis=0), (5000, 3))
    x = x[domain.contains(x)][:1000]
    poles = (
        vertices[vertices[:, 0].argmax()]
        + [0.17, 0, 0]
        + rng.uniform(0, 0.1, (200, 3)) * (np.arange(200) > 0)[:, None]
    )

    def u(y):
        return 1 / np.linalg.norm(y - poles[:, None], axis=2)

    def error(found):
        return np.abs(found - u(x)[0]).max() / u(x)[0].max()

    mb.learn(mb.Laplace(), mb.box((0, 0, 0), (1, 1, 1)), tol=1e-2).plan(x).nbytes  # noqa: B018
    learning, op = timed(lambda: mb.learn(mb.Laplace(), domain, tol=tol))
    planning, plan = timed(lambda: op.plan(x))
    data = u(op.boundary.nodes)
    found = benchmark.pedantic(plan, (data,), rounds=3)
    alone = min(timed(lambda: plan(data[0]))[0] for _ in range(3))

    pole = 1 / ng.sqrt(sum((c - p) ** 2 for c, p in zip((ng.x, ng.y, ng.z), poles[0], strict=True)))
    problem = Dirichlet(surface_mesh(vertices, triangles), 0, tol=1e-3, fmm_minorder=10)
    first, again = (timed(lambda: problem.solve(pole))[0] for _ in range(2))
    _mesh, places = located(x)
    evaluation, theirs = timed(lambda: problem.at(places))
    each = benchmark.stats["min"] / len(poles)
    report(
        learning=learning,
        planning=planning,
        peer_assembly_and_solve=first,
        each=each,
        alone=alone,
        peer_solve=again,
        peer_evaluation=evaluation,
        ratio_without_evaluation=again / each,
        error=error(found[0]),
        peer_error=error(theirs),
    )


TEN_THOUSAND = """
import time, numpy as np, madbno as mb
from scipy.spatial import ConvexHull
i = np.arange(5002)
z, turn = 1 - (2 * i + 1) / len(i), i * np.pi * (3 - 5**0.5)
x = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
radii = 1 + 0.25 * np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.15 * np.sin(5 * z)
domain = mb.surface(radii[:, None] * x, ConvexHull(x).simplices)
start = time.perf_counter()
op = mb.learn(mb.Laplace(), domain)
print(time.perf_counter() - start, op.solve(lambda y: y[:, 0] ** 2).error)
"""


def test_ten_thousand_triangles(benchmark, report, fresh_process):
    gigabytes, (seconds, error) = benchmark.pedantic(fresh_process, (TEN_THOUSAND,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes, error=error)


@pytest.mark.parametrize(("exterior", "tol"), [(False, 1e-3), (False, 1e-6), (True, 1e-3)])
def test_a_box(benchmark, report, fresh_process, exterior, tol):
    code = f"""
import time, madbno as mb
start = time.perf_counter()
mb.learn(mb.Laplace(), mb.box((0, 0, 0), (1, 1, 1)){".exterior()" * exterior}, tol={tol})
print(time.perf_counter() - start)
"""
    gigabytes, (seconds,) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes)

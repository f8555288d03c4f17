"""The solver in 3D, beside ngsolve.bem."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy import linalg
from threadpoolctl import threadpool_limits

import madbno as mb
from madbno._arrays import spiral
from madbno.api._domain import region_of

ng = pytest.importorskip("ngsolve")
from boundary_elements import (  # noqa: E402
    Dirichlet,
    far_field_of_a_hard_body,
    located,
    sphere_mesh,
    surface_mesh,
)


def timed(work):
    start = time.perf_counter()
    with threadpool_limits(1):
        result = work()
    return time.perf_counter() - start, result


def dense_lu(unknowns, points, batch):
    """The seconds to factor a dense matrix, and to solve and evaluate each of a batch with it.

    Its entries do not matter to that, and the time to assemble it is left out.
    """
    rng = np.random.default_rng(0)
    matrix, right, at = (rng.random((unknowns, n)) for n in (unknowns, batch, points))
    factoring, factors = timed(lambda: linalg.lu_factor(matrix, check_finite=False))
    solving = min(
        timed(lambda: at.T @ linalg.lu_solve(factors, right, 0, False, False))[0] for _ in range(3)
    )
    return factoring, solving / batch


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


def test_the_far_field_of_a_sound_hard_ball(race, report):
    """3000 triangles at ka = 4. The peer takes its quickest multipole order that is within 1e-3."""
    ball, directions, errors = trimesh.convex.convex_hull(spiral(1502)), spiral(100), {}
    mesh = surface_mesh(ball.vertices, ball.faces)
    exact = far_field_of_a_hard_body(mesh, 4, directions, order=2, tol=1e-7)

    def error(found):
        return np.abs(found - exact).max() / np.abs(exact).max()

    def ours():
        air = mb.surface(ball.vertices, ball.faces).exterior()
        sol = mb.learn(mb.Helmholtz(4), air, neumann="boundary").solve(0, mb.PlaneWave([1, 0, 0]))
        errors["error"] = error(sol.far_field(directions))

    def peer(order):
        seconds, found = timed(
            lambda: far_field_of_a_hard_body(mesh, 4, directions, fmm_minorder=order)
        )
        errors["peer_error"] = error(found)
        return seconds if errors["peer_error"] < 1e-3 else np.inf

    ours()
    order = min((2, 3, 4, 6, 10), key=peer)
    one, two, theirs = race(ours, lambda: peer(order), rounds=2)
    assert errors["error"] < 1e-3
    report(seconds=one, peer=theirs, ratio=theirs / one, two_threads=one / two, **errors)


def test_spot(benchmark, report):
    """The peer's order and tolerance are the lowest that leave its error at that of the mesh."""
    if not (folder := os.environ.get("MADBNO_GEOMETRY_DIR")):
        pytest.skip("MADBNO_GEOMETRY_DIR is not set")
    domain, rng = mb.read(Path(folder, "spot.obj")), np.random.default_rng(0)
    vertices, triangles = region_of(domain).facets.vertices, region_of(domain).facets.triangles
    x = rng.uniform(vertices.min(axis=0), vertices.max(axis=0), (8000, 3))
    region = region_of(domain)
    depth = region.nearest(region.frame.to_local(x))[2] / region.frame.scale
    x = x[domain.contains(x) & (depth > 0.05)][:1000]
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
    learning, op = timed(lambda: mb.learn(mb.Laplace(), domain))
    planning, plan = timed(lambda: op.plan(x))
    data = u(op.boundary.nodes)
    first_batch = timed(lambda: plan(data))[0]
    found = benchmark.pedantic(plan, (data,), rounds=5)
    alone = min(timed(lambda: plan(data[0]))[0] for _ in range(3))

    pole = 1 / ng.sqrt(sum((c - p) ** 2 for c, p in zip((ng.x, ng.y, ng.z), poles[0], strict=True)))
    problem = Dirichlet(surface_mesh(vertices, triangles), 0, tol=1e-3, fmm_minorder=10)
    first, again = (timed(lambda: problem.solve(pole))[0] for _ in range(2))
    _mesh, places = located(x)
    evaluation, theirs = timed(lambda: problem.at(places))
    dense = dense_lu(len(triangles), len(x), len(poles))
    each = benchmark.stats["min"] / len(poles)
    report(
        learning=learning,
        planning=planning,
        first_batch=first_batch,
        peer_assembly_and_solve=first,
        each=each,
        alone=alone,
        dense_factoring=dense[0],
        dense_each=dense[1],
        peer_solve=again,
        peer_evaluation=evaluation,
        ratio_without_evaluation=again / each,
        error=error(found[0]),
        peer_error=error(theirs),
    )


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_box(benchmark, report, fresh_process, tol):
    code = f"""
import time, madbno as mb
start = time.perf_counter()
mb.learn(mb.Laplace(), mb.box((0, 0, 0), (1, 1, 1)), tol={tol})
print(time.perf_counter() - start)
"""
    gigabytes, (seconds,) = benchmark.pedantic(fresh_process, (code,), rounds=1)
    report(seconds=seconds, gigabytes=gigabytes)

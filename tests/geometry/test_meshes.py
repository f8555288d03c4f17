"""Meshes: the user's own, and gmsh as a guest in the user's process."""

import locale
import os
import resource
import subprocess

import numpy as np
import pytest
from cases import error, grid, of_rectangle, run_python

import madbno as mb
from madbno.api._domain import region_of
from madbno.geometry._2d._region import Region2D

MESH = """
        import numpy as np
        import madbno as mb

        def nodes(radius=1):
            return mb.VolumePotential(mb.Laplace(), mb.disk((0, 0), radius), [0, 0], tol=1e-4).nodes
"""


def squares(n, without=()):
    """The vertices and triangles of an n × n grid on the unit square, less some cells."""
    corner = [j * (n + 1) + i for j in range(n) for i in range(n) if (i, j) not in without]
    cells = np.array(corner)[:, None, None] + [[0, 1, n + 2], [0, n + 2, n + 1]]
    return grid(n=n + 1), cells.reshape(-1, 3)


def test_a_source_may_jump_between_the_users_triangles_and_gmsh_is_not_needed(monkeypatch):
    monkeypatch.setattr("madbno.geometry._gmsh._load", None)
    vertices, triangles = squares(4)
    ends = {"ends": [(5 * j + i, 5 * j + 5 + i) for j in range(4) for i in (0, 4)]}
    domain = mb.triangulated(vertices, triangles, ends)
    assert (domain.parts, len(region_of(domain).outline.edges)) == (("boundary", "ends"), 4)
    op, x = mb.learn(mb.Laplace(), domain), grid(n=21)

    def u(y):
        return of_rectangle(y, (0.25, 0.25), (0.5, 0.75))

    def f(y):
        return -1.0 * (np.abs(y - [0.375, 0.5]) < [0.125, 0.25]).all(axis=1)

    for source in (f, f(op.source_nodes)):
        assert error(op.solve(u, source)(x), u(x)) < 1e-9


def test_untidy_triangles_give_the_clean_domain():
    vertices, triangles = squares(5, without=[(1, 1), (3, 2), (3, 3)])
    clean = mb.triangulated(vertices, triangles)
    assert (len(region_of(clean).loops), clean.measure) == (3, pytest.approx(22 / 25))
    triangles[::2] = triangles[::2, ::-1]
    flat = np.vstack([triangles, [[0, 0, 1], [0, 1, 2]]])
    # Each triangle with vertices of its own, as a soup.
    soup = mb.triangulated(vertices[flat.ravel()], np.arange(flat.size).reshape(-1, 3))
    x = grid(n=7)
    assert np.array_equal(soup.contains(x), clean.contains(x))
    found = [mb.volume_potential(mb.Laplace(), d, lambda y: y[:, 0], x) for d in (soup, clean)]
    meshed = mb.volume_potential(
        mb.Laplace(), mb.Domain(Region2D(region_of(clean).loops)), lambda y: y[:, 0], x
    )
    assert max(error(u, meshed) for u in found) < 1e-12


@pytest.mark.parametrize(
    ("without", "extra", "parts", "message"),
    [
        ([(1, 0), (1, 1), (1, 2)], [], None, "one piece, and there is another at"),
        ([(1, 1), (2, 2)], [], None, r"touches itself at \(0.66"),
        ([], [[0, 1, 5]], None, "overlap"),
        ([], [[0, 2, 15]], None, "overlap|touches"),
        ([], [[0, 1, 16]], None, "has the index 16, but the vertices are 0 to 15"),
        ([], [], {"inner": [(5, 6)]}, "of part 'inner' is not on the boundary"),
        ([], [], {"a": [(0, 1)], "b": [(1, 0)]}, "is in 'a' too"),
        ([], [], {"a": [0.5, 1]}, r"must be integers of shape \(n, 2\)"),
    ],
)
def test_bad_triangles_are_refused(without, extra, parts, message):
    vertices, triangles = squares(3, without)
    with pytest.raises(mb.GeometryError, match=message):
        mb.triangulated(vertices, [*triangles.tolist(), *extra], parts)


def test_without_gmshs_libraries_only_meshing_fails(tmp_path):
    (tmp_path / "gmsh.py").write_text(
        "raise OSError('libGLU.so.1: cannot open shared object file')"
    )
    printed = run_python(
        """
        import madbno as mb
        op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (2, 1)), tol=1e-4)
        print(round(float(op.solve(1).integral()), 3))
        try:
            op.solve(0, source=1)
        except ImportError as error:
            print(error)
        """,
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
    )
    assert printed.startswith("2.0\n")
    assert "libGLU.so.1" in printed
    assert "apt-get install libglu1-mesa" in printed


def test_a_stack_limit_that_cannot_be_set_does_not_stop_the_rest_from_being_restored(monkeypatch):
    def as_on_macos(*_):
        raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(resource, "setrlimit", as_on_macos)
    before = subprocess.check_output("env"), locale.setlocale(locale.LC_ALL)
    assert len(mb.VolumePotential(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-3).nodes)
    assert (subprocess.check_output("env"), locale.setlocale(locale.LC_ALL)) == before


def test_meshing_on_worker_threads_leaves_no_trace_in_the_process(tmp_path):
    code = """
        import locale, os, resource, signal, subprocess
        from concurrent.futures import ThreadPoolExecutor
        from pathlib import Path

        def state():
            status = Path("/proc/self/status").read_text().splitlines()
            handlers = [line for line in status if line[:6] in ("SigIgn", "SigCgt")]
            return (
                subprocess.check_output("env"), locale.setlocale(locale.LC_ALL), handlers,
                resource.getrlimit(resource.RLIMIT_STACK), signal.getsignal(signal.SIGINT),
            )

        with ThreadPoolExecutor(2) as pool:
            pool.submit(mb.learn, mb.Laplace(), mb.disk((0, 0), 1), tol=1e-3).result()
            before = state()
            meshes = list(pool.map(nodes, [1, 1.1] * 3))
        assert state() == before
        assert np.array_equal(meshes[4], nodes(1)) and np.array_equal(meshes[5], nodes(1.1))
        import gmsh
        assert not gmsh.isInitialized()
    """
    env = {**os.environ, "HOME": str(tmp_path)}
    assert run_python(MESH + code, cwd=tmp_path, env=env) == ""
    assert not list(tmp_path.iterdir())


def test_the_hosts_model_and_options_are_untouched_and_do_not_reach_our_mesh():
    code = """
        import gmsh, signal

        ours = nodes()
        gmsh.initialize([], readConfigFiles=False)
        options = {"General.Terminal": 0, "Mesh.ElementOrder": 2, "Mesh.RecombineAll": 1,
                   "Mesh.MeshSizeFactor": 0.4, "Mesh.Algorithm": 5}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        for name in ("first", "second"):
            gmsh.model.add(name)
            gmsh.model.occ.addRectangle(0, 0, 0, 7, len(name))
            gmsh.model.occ.synchronize()
        gmsh.model.setCurrent("first")

        def state():
            found = gmsh.model.mesh.getNodes()[1].tolist()
            values = [gmsh.option.getNumber(name) for name in (*options, "Mesh.MeshSizeMax")]
            return gmsh.model.list(), gmsh.model.getCurrent(), values, found, signal.getsignal(2)

        gmsh.model.mesh.generate(2)
        before = state()
        assert np.array_equal(nodes(), ours)
        assert state() == before
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
        assert state() == before
        gmsh.finalize()

        signal.signal(signal.SIGINT, print)
        nodes()
        assert signal.getsignal(signal.SIGINT) is print
    """
    assert run_python(MESH + code) == ""

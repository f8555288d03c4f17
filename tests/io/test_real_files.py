"""Files from other projects. `make slow` runs the slow ones too."""

import warnings

import numpy as np
import pytest
from cases import cover, error
from solids import CUBE_CAPACITANCE, PointSource, clear_points, data_of, throughout

import madbno as mb

slow = pytest.mark.slow

MEASURES = {
    "naca0012_selig.dat": (0.08209490235, {"boundary"}),
    "e387_selig.dat": (0.05728486385, {"boundary"}),
    "e850_lednicer.dat": (0.05345375127, {"boundary"}),
    "annulus.msh": (0.735267103881, {"exter", "inter"}),
    "cylinder_stokes.msh": (48.4504709374, {"boundary"}),
    "quadratic_tri.msh": (0.785389070712, {"boundary"}),
    "square.msh": (1, {"left", "right", "top", "boundary"}),
    "tagged_gmsh4.msh": (0.55, {"tagged", "test", "boundary"}),
    "internal.msh": (1, {"left", "right", "top", "bottom"}),
    "stokes-control.geo": (300 - 6.25 * np.pi, set("12345")),
    "brazil.geojson": (710.1852432, {"boundary"}),
    "cube_grid.msh": (1, set("123456")),
    "angle_block.STL": (1.145522543, {"boundary"}),
    "spot.obj": (0.7182587881, {"boundary"}),
}
NAMES = list(MEASURES)


@pytest.mark.parametrize("name", NAMES)
def test_measures_and_parts(geometry_dir, name):
    domain = mb.read(geometry_dir / name)
    assert (domain.measure, set(domain.parts)) == (
        pytest.approx(MEASURES[name][0], rel=1e-9),
        MEASURES[name][1],
    )


def test_an_open_teapot_is_refused(geometry_dir):
    with pytest.raises(mb.GeometryError, match="64 open edges, in 3 pieces"):
        mb.read(geometry_dir / "teapot_open.stl")


@pytest.mark.parametrize(
    "name", [*NAMES[3:10], *(pytest.param(n, marks=slow) for n in (*NAMES[:3], NAMES[10]))]
)
def test_outlines_learn_and_solve(geometry_dir, name):
    op = mb.learn(mb.Laplace(), mb.read(geometry_dir / name), tol=1e-4)
    pole = op.boundary.nodes.max(axis=0) + 0.3 * np.ptp(op.boundary.nodes, axis=0).max()

    def u(x):
        return np.log(np.linalg.norm(x - pole, axis=1))

    assert error(op.solve(u)(cover(op)), u(cover(op))) < 1e-4
    if name == "annulus.msh":
        sol = op.solve(lambda x: np.log(np.linalg.norm(x, axis=1)))
        assert (sol.flux("exter"), sol.flux("inter")) == pytest.approx(
            (2 * np.pi, -2 * np.pi), rel=1e-4
        )


@slow
@pytest.mark.parametrize("name", NAMES[:3])
def test_the_flow_around_smooth_airfoils(geometry_dir, name):
    op = mb.learn(mb.Laplace(), mb.read(geometry_dir / name, smooth=True).exterior(), tol=1e-6)
    x = cover(op)
    sol = op.solve(lambda y: y[:, 1])
    assert sol.error < 1e-6
    assert abs(sol.flux("boundary")) < 1e-5
    assert np.abs(sol(x)).max() <= np.abs(op.boundary.nodes[:, 1]).max() * 1.001


@pytest.mark.parametrize(
    ("name", "clearance", "pole", "is_outside"),
    [
        ("spot.obj", 0.05, (1.5, 1, 0), False),
        ("spot.obj", 0.05, (0, -0.05, 0.25), True),
        ("angle_block.STL", 0.1, (1.5, 0.7, 0), False),
    ],
)
def test_surfaces_with_a_clearance(geometry_dir, name, clearance, pole, is_outside):
    """Outside, the flux is given."""
    domain, neumann = mb.read(geometry_dir / name), ["boundary"] * is_outside
    domain = domain.exterior() if is_outside else domain
    op = mb.learn(mb.Laplace(), domain, neumann=neumann, clearance=clearance)
    u, x = PointSource(0, pole), clear_points(op, 3000)
    sol = op.solve(data_of(u, op, neumann))
    assert np.abs(sol(x) - u(x)).max() / u(op.boundary.nodes).max() < min(1e-3, 2 * sol.error)


def test_the_capacitance_of_a_protein(geometry_dir):
    vertices = np.loadtxt(geometry_dir / "1bpi.vert", usecols=(0, 1, 2))
    triangles = np.loadtxt(geometry_dir / "1bpi.face", usecols=(0, 1, 2), dtype=int) - 1
    op = mb.learn(mb.Laplace(), mb.surface(vertices, triangles).exterior())
    assert op.solve(1).flux("boundary") / (4 * np.pi) == pytest.approx(14.09, rel=1e-3)


@slow
def test_the_capacitance_of_a_meshed_cube(geometry_dir):
    op = mb.learn(mb.Laplace(), mb.read(geometry_dir / "cube_grid.msh").exterior(), tol=2e-4)
    assert sum(map(op.solve(1).flux, "123456")) / (4 * np.pi) == pytest.approx(
        CUBE_CAPACITANCE, rel=1e-4
    )


@slow
@pytest.mark.parametrize("name", NAMES[-2:])
def test_surfaces(geometry_dir, name):
    op = mb.learn(mb.Laplace(), mb.read(geometry_dir / name))
    nodes, x = op.boundary.nodes, throughout(op, 4000)
    size = np.linalg.norm(np.ptp(nodes, axis=0))
    u = PointSource(0, nodes[nodes[:, 0].argmax()] + [0.08 * size, 0, 0])

    def square(y):
        return y[:, 0] ** 2

    with warnings.catch_warnings():  # Whatever the estimates are, they must be honest.
        warnings.simplefilter("ignore", mb.AccuracyWarning)
        near = op.solve(u)
        assert error(near(x), u(x)) < min(1e-3, 2 * near.error)
        sol, finer = mb.learn(mb.Laplace(), op.domain, tol=3e-2).solve(square), op.solve(square)
        apart = error(sol(x), finer(x))
    assert finer.error < sol.error / 2
    assert sol.error / 30 < apart < sol.error + finer.error

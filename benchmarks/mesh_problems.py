"""Problems on meshes, each from the shape to one checked solve.

Each returns its operator, and a function that measures its relative error afterwards.
"""

import os
from pathlib import Path

import numpy as np
import trimesh
from solids import CUBE_CAPACITANCE, PointSource, block, bumpy, clear_points, cube, flux_of

import madbno as mb
from madbno.api._domain import region_of

LAPLACE = mb.Laplace()


def shared(name):
    return Path(os.environ["MADBNO_GEOMETRY_DIR"], name)


def against(op, u, is_flux=False):
    """The largest error at points that keep the clearance, over the largest u."""
    boundary = op.boundary
    sol = op.solve(flux_of(u, boundary) if is_flux else u)

    def error():
        x, values = clear_points(op, 3000), u(boundary.nodes)
        is_free = is_flux and op.domain.measure < np.inf
        level = is_free * values @ boundary.weights / boundary.weights.sum()
        return np.abs(sol(x) - u(x) + level).max() / np.abs(values - level).max()

    return op, error


def beside_spot(domain):
    """A pole a tenth of Spot's size from its ear."""
    vertices = region_of(domain).facets.vertices
    return vertices[vertices[:, 0].argmax()] + [0.17, 0, 0]


def spot(clearance=None):
    op = mb.learn(LAPLACE, mb.read(shared("spot.obj")), clearance=clearance)
    return against(op, PointSource(0, beside_spot(op.domain)))


def outside_spot(k):
    domain, equation = mb.read(shared("spot.obj")).exterior(), mb.Helmholtz(k) if k else LAPLACE
    op = mb.learn(equation, domain, neumann="boundary", clearance=0.05)
    return against(op, PointSource(k, (0, -0.05, 0.25), radiates=True), is_flux=True)


def tetrahedron():
    vertices = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    triangles = [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]
    op = mb.learn(LAPLACE, mb.surface(vertices, triangles, ["hot", "cold", "cold", "cold"]))
    u = op.solve({"hot": 1, "cold": 0})([0, 0, 0])
    return op, lambda: abs(4 * u - 1)


def capacitance(domain, data, exact, clearance=None):
    op = mb.learn(LAPLACE, domain, clearance=clearance)
    flux = op.solve(data).flux(domain.parts[0])
    return op, lambda: abs(flux / exact - 1)


def outside_a_cube():
    return capacitance(mb.surface(*cube()).exterior(), 1, 4 * np.pi * CUBE_CAPACITANCE)


def bus_crossing(clearance=None):
    air = block((0, 1, 0), (5, 2, 1), "a").exterior() - block((0, 3, 0), (5, 4, 1), "b")
    air = air - block((1, 0, 2), (2, 5, 3), "c") - block((3, 0, 2), (4, 5, 3), "d")
    return capacitance(air, {"a": 1, "b": 0, "c": 0, "d": 0}, 28.052, clearance)


def plate_capacitor(clearance=None):
    air = block((0, 0, 0), (2, 2, 0.1), "a").exterior() - block((0, 0, 0.2), (2, 2, 0.3), "b")
    return capacitance(air, {"a": 1, "b": 0}, 51.87, clearance)


def protein():
    vertices = np.loadtxt(shared("1bpi.vert"), usecols=(0, 1, 2))
    triangles = np.loadtxt(shared("1bpi.face"), usecols=(0, 1, 2), dtype=int) - 1
    return capacitance(mb.surface(vertices, triangles).exterior(), 1, 4 * np.pi * 14.09)


def heave_plate(tol=None):
    mesh = trimesh.creation.cylinder(radius=2.5, height=0.5, sections=32)
    water = mb.surface(mesh.vertices, mesh.faces).exterior()
    op = mb.learn(LAPLACE, water, neumann="boundary", tol=tol)
    up = op.boundary.normals[:, 2]
    mass = (op.solve(up).u * up) @ op.boundary.weights
    return op, lambda: abs(mass / 47.3086 - 1)


def insulated_head():
    mesh = trimesh.creation.icosphere(3)
    x = mesh.vertices
    x = x * (1 + 0.05 * np.sin(7 * x[:, :1]) * np.cos(5 * x[:, 1:2] + 6 * x[:, 2:]))
    op = mb.learn(LAPLACE, mb.surface(x * [0.07, 0.085, 0.065], mesh.faces), neumann="boundary")
    return against(op, PointSource(0, (0.15, 0.02, 0.03)), is_flux=True)


def angle_block():
    op = mb.learn(LAPLACE, mb.read(shared("angle_block.STL")), neumann="boundary")
    frame = region_of(op.domain).frame
    return against(op, PointSource(0, frame.center + np.array([0.8 * frame.size, 0.2, 0.3])), True)


def sound_hard():
    domain = mb.surface(*bumpy(20_000))
    k = 6 * np.pi / region_of(domain).frame.size
    op = mb.learn(mb.Helmholtz(k), domain.exterior(), neumann="boundary", tol=3e-3)
    return against(op, PointSource(k, (0.1, 0.2, 0), radiates=True), is_flux=True)


def large(triangles):
    op = mb.learn(LAPLACE, mb.surface(*bumpy(triangles)), clearance=7 / triangles**0.5)
    return against(op, PointSource(0, (1.7, 0.2, 0.3)))

"""Problems on meshes, each from the shape to one checked result, with default arguments.

Each returns its relative error, against an exact solution or a published value.
"""

import os
from pathlib import Path

import numpy as np
import trimesh
from solids import CUBE_CAPACITANCE, PointSource, block, bumpy, cube, directions, flux_of

import madbno as mb
from madbno.api._domain import region_of

LAPLACE = mb.Laplace()

BARS = {
    "a": ((0, 1, 0), (5, 2, 1)),
    "b": ((0, 3, 0), (5, 4, 1)),
    "c": ((1, 0, 2), (2, 5, 3)),
    "d": ((3, 0, 2), (4, 5, 3)),
}
OF_THE_BARS = np.array([28.052, -9.62485, -5.49485, -5.49485])


def shared(name):
    return Path(os.environ["MADBNO_GEOMETRY_DIR"], name)


def anywhere(name, pole):
    """1000 points all over the inside, for a pole that is given from the shape's frame."""
    domain = mb.read(shared(name))
    region = region_of(domain)
    x = np.random.default_rng(0).uniform(*region.frame.corners, (8000, 3))
    x, u = x[domain.contains(x)][:1000], PointSource(0, pole(region))
    op = mb.learn(LAPLACE, domain)
    return np.abs(op.solve(u)(x) - u(x)).max() / np.abs(u(op.boundary.nodes)).max()


def spot():
    """The pole is a tenth of Spot's size from its ear."""
    return anywhere("spot.obj", lambda r: np.add(max(r.facets.vertices, key=tuple), [0.17, 0, 0]))


def angle_block():
    return anywhere(
        "angle_block.STL", lambda r: np.add(r.frame.center, [0.8 * r.frame.size, 0.2, 0.3])
    )


def capacitance(domain, data, exact):
    return abs(mb.learn(LAPLACE, domain).solve(data).flux(domain.parts[0]) / exact - 1)


def outside_a_cube():
    return capacitance(mb.surface(*cube()).exterior(), 1, 4 * np.pi * CUBE_CAPACITANCE)


def bus_crossing():
    """The whole matrix."""
    air = block(*BARS["a"], "a").exterior()
    for name in "bcd":
        air -= block(*BARS[name], name)
    op = mb.learn(LAPLACE, air)
    sol = op.solve([op.boundary.mask(name) for name in BARS])
    return np.abs(np.array([sol.flux(name) for name in BARS])[0] / OF_THE_BARS - 1).max()


def plate_capacitor():
    air = block((0, 0, 0), (2, 2, 0.1), "a").exterior() - block((0, 0, 0.2), (2, 2, 0.3), "b")
    return capacitance(air, {"a": 1, "b": 0}, 51.87)


def protein():
    return capacitance(mb.read(shared("1bpi.vert")).exterior(), 1, 4 * np.pi * 14.09)


def added_mass(vertices, triangles, exact, tol=None):
    op = mb.learn(LAPLACE, mb.surface(vertices, triangles).exterior(), neumann="boundary", tol=tol)
    up = op.boundary.normals[:, 2]
    return abs((op.solve(up).u * up) @ op.boundary.weights / exact - 1)


def heave_plate(tol=None):
    mesh = trimesh.creation.cylinder(radius=2.5, height=0.5, sections=32)
    return added_mass(mesh.vertices, mesh.faces, 47.3086, tol)


def ellipsoid():
    mesh = trimesh.creation.icosphere(3)
    return added_mass(mesh.vertices * [2, 1, 0.5], mesh.faces, 6.305)


def coarse_ball(*radii):
    mesh = trimesh.creation.icosphere(2)
    return mb.surface(mesh.vertices * radii, mesh.faces)


def coarse_ellipsoid():
    return capacitance(coarse_ball(2, 1, 0.5).exterior(), 1, 14.043)


def coarse_wave():
    op = mb.learn(mb.Helmholtz(3.17785), coarse_ball(1).exterior(), neumann="boundary")
    u, x = PointSource(3.17785, (0.2, 0.1, -0.15), radiates=True), np.array([2.2, 0.1, -0.15])
    return abs(op.solve(flux_of(u, op.boundary))(x) / u(x) - 1)


def three_shells(tol=None):
    """The reference is ours, at tol = 3e-4."""
    layers = [mb.Material(coarse_ball(0.92), 0.0125), mb.Material(coarse_ball(0.87), 1)]
    op = mb.learn(LAPLACE, coarse_ball(1), neumann="boundary", materials=layers, tol=tol)
    sol = op.solve(0, mb.PointSources([(0, 0, 0.425)], dipoles=[(0, 0, 1)]))
    return abs(sol([[0, 0, 1], [0, 0, -1]]) @ [1, -1] / 0.393845 - 1)


def permeable_shell(tol=None):
    """A shield in a uniform field. The reference is ours, at tol = 1e-4."""
    layers = [mb.Material(coarse_ball(1), 1000), mb.Material(coarse_ball(0.98), 1)]
    op = mb.learn(LAPLACE, mb.whole_space(3), materials=layers, tol=tol)
    u = op.solve(source=mb.UniformField([1, 0, 0]))([[0.5, 0, 0], [1.5, 0, 0]])
    return np.abs(u - [0.035736, 1.10043]).max() / 1.10043


def loudspeaker(hertz):
    """A box, with the flux of a monopole at its centre; u is read a metre away."""
    air, k = mb.box((0, 0, 0), (0.2, 0.25, 0.35)).exterior(), 2 * np.pi * hertz / 343
    op = mb.learn(mb.Helmholtz(k), air, neumann=air.parts)
    u, x = PointSource(k, (0.1, 0.125, 0.175), radiates=True), np.array([0.1, -1, 0.2])
    return abs(op.solve(flux_of(u, op.boundary))(x) - u(x)) / np.abs(u(op.boundary.nodes)).max()


def sound_hard():
    domain = mb.surface(*bumpy(20_000))
    k = 6 * np.pi / region_of(domain).frame.size
    op = mb.learn(mb.Helmholtz(k), domain.exterior(), neumann="boundary")
    u, x = PointSource(k, (0.1, 0.2, 0), radiates=True), 3 * directions(100)
    return np.abs(op.solve(flux_of(u, op.boundary))(x) / u(x) - 1).max()


def large(triangles):
    u, x = PointSource(0, (1.7, 0.2, 0.3)), 0.5 * directions(100)
    return np.abs(mb.learn(LAPLACE, mb.surface(*bumpy(triangles))).solve(u)(x) / u(x) - 1).max()

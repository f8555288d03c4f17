"""Problems on curved faces and among touching materials. Each returns its error over its `tol`."""

import numpy as np
import trimesh
from mesh_problems import shared
from numpy import pi
from scipy import special
from solids import PointSource, cap_field, directions, torus_charge

import madbno as mb

LAPLACE = mb.Laplace()
ORIGIN = (0, 0, 0)
AXES = np.array([2, 1, 0.5])
CHARGE = 4 * pi / special.elliprf(*AXES**2)


def around_the_ellipsoid(tol, is_scanned, **options):
    if is_scanned:
        mesh = trimesh.creation.icosphere(3)
        body = mb.surface(mesh.vertices * AXES, mesh.faces, smooth=True)
    else:
        body = mb.ellipsoid(ORIGIN, AXES)
    return mb.learn(LAPLACE, body.exterior(), tol=tol, **options)


def ellipsoid_charge(tol, is_scanned=False):
    return abs(around_the_ellipsoid(tol, is_scanned).solve(1).flux("boundary") / CHARGE - 1) / tol


def ellipsoid_density(tol, is_scanned=False):
    op = around_the_ellipsoid(tol, is_scanned)
    exact = CHARGE / (4 * pi * AXES.prod() * np.linalg.norm(op.boundary.nodes / AXES**2, axis=1))
    return np.abs(op.solve(1).dudn - exact).max() / exact.max() / (10 * tol)


def ellipsoid_added_mass(tol, is_scanned=False):
    op = around_the_ellipsoid(tol, is_scanned, neumann="boundary")
    heave = op.boundary.normals[:, 2]
    return abs(op.solve(heave).u * heave @ op.boundary.weights / 6.3588402097 - 1) / tol


def cylinder():
    op = mb.learn(LAPLACE, mb.cylinder((0, 0, -1), (0, 0, 1), 1, "all").exterior())
    return abs(op.solve(1).flux("all") / (4 * pi * 1.1915) - 1) / op.tol


def torus():
    op = mb.learn(LAPLACE, mb.revolve(mb.disk((2, 0), 1)).exterior(), tol=1e-6)
    return abs(op.solve(1).flux("boundary") / torus_charge(2, 1) - 1) / op.tol


def vibrating_cap():
    body = mb.sphere(ORIGIN, 1).with_parts({"cap": lambda x: x[:, 2] > 0.5})
    op = mb.learn(mb.Helmholtz(2), body.exterior(), neumann=body.parts, tol=1e-4)
    x = directions(20) * np.linspace(1.5, 4, 20)[:, None]
    exact = cap_field(2, 0.5, x)
    return np.abs(op.solve({"cap": 1, "boundary": 0})(x) - exact).max() / abs(exact).max() / op.tol


def two_layers():
    sides, layer = ["left", "right", "front", "back"], mb.Material(mb.box(ORIGIN, (1, 1, 0.5)), 4)
    op = mb.learn(LAPLACE, mb.box(ORIGIN, (1, 1, 1)), neumann=sides, materials=layer)
    flux = op.solve({"top": 1, "bottom": 0} | dict.fromkeys(sides, 0)).flux("top")
    return abs(flux / 1.6 - 1) / op.tol


def half_filled():
    shell = mb.sphere(ORIGIN, 2, "outer") - mb.sphere(ORIGIN, 1, "inner")
    op = mb.learn(LAPLACE, shell, materials=mb.Material(mb.box((-3, -3, -3), (3, 3, 0)), 5))
    return abs(op.solve({"inner": 1, "outer": 0}).flux("inner") / (24 * pi) - 1) / op.tol


def film():
    """The reference is ours at a tenth of the tolerance."""
    bottom = mb.box((-5.6, -5.6, -0.49), (5.6, 5.6, 0), "bottom")
    top = mb.box((-5, -5, 0.04), (5, 5, 0.19), "top")
    between = mb.Material(mb.box((-5, -5, 0), (5, 5, 0.04)), 6.78)
    op = mb.learn(LAPLACE, bottom.exterior() - top, coefficient=4.1, materials=between)
    return abs(op.solve({"top": 1, "bottom": 0}).flux("top") / 17408 - 1) / op.tol


def featuretype():
    op, u = mb.learn(LAPLACE, mb.read(shared("featuretype.STEP"))), PointSource(0, (90, 40, 70))
    x = np.random.default_rng(0).uniform((-64, -32, 0), (64, 32, 35), (3000, 3))
    x = x[op.domain.contains(x)][:1000]
    return np.abs(op.solve(u)(x) - u(x)).max() / u(x).max() / op.tol

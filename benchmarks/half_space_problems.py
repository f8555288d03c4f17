"""Problems above a ground plane or a floor. Most return their error over their `tol`."""

import numpy as np
from numpy import pi
from solids import PointSource, directions

import madbno as mb

LAPLACE = mb.Laplace()
FLOOR = mb.half_space((0, 0, 0), (0, 0, 1))

# Three layers, each with its permittivity and its wires, which cross those of the next.
LAYERS = [((-10, -10, 2 * i), (10, 10, 2 * i + 2), a) for i, a in enumerate((3.9, 2.7, 7.0))]
WIRES = [
    tuple(
        (*xy[:: (-1) ** layer], 2 * layer + 1 + s / 2)
        for s in (-1, 1)
        for xy in [(7 * s, y + s / 2)]
    )
    for layer, count in enumerate((7, 7, 6))
    for y in range(1 - count, count, 2)
]


def sphere_above_the_ground(tol=None):
    op, alpha = mb.learn(LAPLACE, FLOOR - mb.sphere((0, 0, 1.01), 1), tol=tol), np.arccosh(1.01)
    exact = 4 * pi * np.sinh(alpha) * (1 / np.sinh(alpha * np.arange(1, 300))).sum()
    return abs(op.solve(1).flux("boundary") / exact - 1) / op.tol


def box_on_the_floor():
    """A box at 1 kHz, with the flux of a monopole at its centre; u is read 2 m away."""
    k, air = 2 * pi * 1000 / 343, FLOOR.difference(mb.box((0, 0, 0), (0.2, 0.25, 0.35)))
    op = mb.learn(mb.Helmholtz(k), air, neumann=air.parts)
    both = [PointSource(k, (0.1, 0.125, z), radiates=True) for z in (0.175, -0.175)]
    x = 2 * np.abs(directions(100))
    flux = sum((u.gradient(op.boundary.nodes) * op.boundary.normals).sum(axis=1) for u in both)
    exact = sum(u(x) for u in both)
    return np.abs(op.solve(flux)(x) - exact).max() / np.abs(exact).max() / op.tol


def capacitances_of_the_wires(tol=None):
    """The whole matrix."""
    names = [f"wire {i}" for i in range(len(WIRES))]
    domain = FLOOR - [mb.box(*corners, name) for corners, name in zip(WIRES, names, strict=True)]
    materials = [mb.Material(mb.box(lo, hi), a) for lo, hi, a in LAYERS]
    op = mb.learn(LAPLACE, domain, materials=materials, tol=tol)
    sol = op.solve(np.array([op.boundary.mask(name) for name in names], float))
    return np.array([sol.flux(name) for name in names])

"""Flows and solids, from the shape to a result. Each returns its relative error."""

import numpy as np

import madbno as mb

SQUARE = mb.rectangle((0, 0), (1, 1))
AT_REST = dict.fromkeys(SQUARE.parts, 0)
CENTRE = -0.205191712845


def cavity():
    op = mb.learn(mb.Stokes(), mb.rectangle((0, 0), (1, 1)))
    return abs(op.solve(AT_REST | {"top": (1, 0)})([0.5, 0.5])[0] - CENTRE)


def _poiseuille(half):
    return lambda x: np.column_stack([1.5 * (1 - (x[:, 1] / half) ** 2), 0 * x[:, 0]])


def channel():
    op = mb.learn(mb.Stokes(), mb.rectangle((-12, -2), (12, 2)) - mb.disk((0, 0), 1, "post"))
    sol = op.solve(AT_REST | {"left": _poiseuille(2), "right": _poiseuille(2), "post": 0})
    return abs(sol.force("post")[0] / 132.35745 - 1)


def le1():
    outer, inner = (
        mb.curve(lambda t, a=axes: np.column_stack([np.cos(t), np.sin(t)]) * a, name)
        for axes, name in (((3.25, 2.75), "outer"), ((2, 1), "inner"))
    )
    domain = (outer - inner).intersection(mb.rectangle((0, 0), (4, 4)))
    steel = mb.Elasticity(210e3, 0.3, "stress")
    op = mb.learn(steel, domain, neumann=["outer", "inner"], slip=["left", "bottom"])
    sol = op.solve({"outer": 10 * op.boundary.normals, "inner": 0, "left": 0, "bottom": 0})
    return abs(sol.stress([2, 0])[1, 1] / 92.65818 - 1)


def posts():
    """The error is the lack of symmetry about the axis."""
    centers = np.stack(np.meshgrid(np.arange(20) - 9.5, np.arange(5) - 2), axis=-1).reshape(-1, 2)
    domain = mb.rectangle((-12, -2.5), (12, 2.5)) - [mb.disk(x, 0.25, "posts") for x in centers]
    op = mb.learn(mb.Stokes(), domain, tol=1e-6)
    sol = op.solve(AT_REST | {"left": _poiseuille(2.5), "right": _poiseuille(2.5), "posts": 0})
    above, below = sol([centers + 0.4, (centers + 0.4) * [1, -1]])
    return np.abs(above - below * [1, -1]).max() / np.abs(above).max()


def ellipsoid():
    domain = mb.ellipsoid((0, 0, 0), (2, 1, 0.5)).exterior()
    sol = mb.learn(mb.Stokes(), domain, floating="boundary").solve({"boundary": np.eye(6)})
    drags = np.diag(np.linalg.inv(sol.motion("boundary")))[:3]
    return np.abs(drags / [18.8358817756, 21.4868521758, 24.2683795393] - 1).max()


def sphere_above_a_wall():
    domain = mb.half_space((0, 0, 0), (0, 0, 1)) - mb.sphere((0, 0, 1.1), 1)
    drag = mb.learn(mb.Stokes(), domain, tol=1e-4).solve((0, 0, -1)).force("boundary")[2]
    return abs(drag / (6 * np.pi * 11.4591572034) - 1)


def settling_spheres(side=2):
    """A cube of them, a radius apart. The error is the lack of symmetry."""
    centers = 3 * np.indices((side,) * 3).reshape(3, -1).T
    first, *others = (mb.sphere(x, 1, str(i)) for i, x in enumerate(centers))
    domain = first.exterior() - others
    op = mb.learn(mb.Stokes(), domain, floating=domain.parts, tol=1e-3)
    sol = op.solve(dict.fromkeys(domain.parts, (0, 0, -1, 0, 0, 0)))
    return abs(sol.motion("0")[2] / sol.motion(str(len(others)))[2] - 1)

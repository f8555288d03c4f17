"""The problems of test_learning.py. As a program, it times one and prints the figures as JSON."""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import hankel1, i0e, i1e

import madbno as mb

L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


@dataclass
class Problem:
    """`error` measures a solution against a known answer, where there is one."""

    equation: object
    build: Callable
    tol: float
    data: object
    error: Callable | None = None


def on_circle(count):
    t = np.arange(count) * (2 * np.pi / count)
    return t, np.column_stack([np.cos(t), np.sin(t)])


def brazil():
    """Its 202 corners, moved to the origin and scaled to a size of about 2."""
    shape = json.loads(Path(os.environ["MADBNO_GEOMETRY_DIR"], "brazil.geojson").read_text())
    shape = shape["features"][0] if "features" in shape else shape
    corners = np.array(shape.get("geometry", shape)["coordinates"][0])[:-1]
    return (corners - corners.mean(axis=0)) / 20


def jagged(count):
    """Each corner lies up to 1.3 mean spacings off a smooth curve."""
    t, directions = on_circle(count)
    r = 1 + 0.2 * np.sin(3 * t) + np.random.default_rng(0).uniform(-8, 8, count) / count
    return r[:, None] * directions


def hole_centers(side):
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) / side


def parabola(x):
    """Data whose solution is singular at every corner."""
    return x[:, 0] ** 2


def outline(corners, tol):
    return Problem(mb.Laplace(), lambda: mb.polygon(corners()), tol, parabola)


def plate(side):
    def build():
        holes = [mb.disk(center, 0.25 / side, "holes") for center in hole_centers(side)]
        return mb.rectangle((0, 0), (1, 1)) - holes

    return Problem(mb.Laplace(), build, 1e-6, parabola)


def known(equation, build, tol, u, points):
    def error(sol):
        return np.abs(sol(points) - u(points)).max() / np.abs(u(points)).max()

    return Problem(equation, build, tol, u, error)


def outgoing(k, center):
    return lambda x: hankel1(0, k * np.linalg.norm(x - center, axis=1))


def pentagon():
    corners = on_circle(5)[1]
    u = outgoing(5, (0.1, 0.2))
    return known(mb.Helmholtz(5), lambda: mb.polygon(corners).exterior(), 1e-8, u, 1.01 * corners)


def outside_l(k):
    def dipole(x):
        return (x[:, 0] - 0.5) / ((x - 0.5) ** 2).sum(axis=1)

    equation, u = (mb.Helmholtz(k), outgoing(k, (0.5, 0.5))) if k else (mb.Laplace(), dipole)
    points = np.array([(1.01, 1.01), (2.01, 0), (-1, 3)])
    return known(equation, lambda: mb.polygon(L_SHAPE).exterior(), 1e-8, u, points)


def star(is_outside):
    def radius(t):
        return 1 + 0.2 * np.cos(5 * t)

    def build():
        return mb.polar(radius).exterior() if is_outside else mb.polar(radius)

    k = 100 * 2 * np.pi / 2.3
    t, directions = on_circle(50)
    points = directions * (radius(t) * (1.01 if is_outside else 0.99))[:, None]
    u = outgoing(k, (0.1, 0.2)) if is_outside else lambda x: np.cos(k * x @ (0.6, 0.8))
    return known(mb.Helmholtz(k), build, 1e-6, u, points)


def with_flux(equation, build, tol, data, part, flux):
    return Problem(equation, build, tol, data, lambda sol: abs(sol.flux(part) / flux - 1))


def screened_disk(kappa):
    flux = 2 * np.pi * kappa * i1e(kappa) / i0e(kappa)
    return with_flux(mb.Yukawa(kappa), lambda: mb.disk((0, 0), 1), 1e-8, 1, "boundary", flux)


def strip(tol):
    def build():
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * (0.5, 0.5e-3)
        return mb.disk((0, 0), 2, "shield") - mb.polygon(corners, "strip")

    return Problem(mb.Laplace(), build, tol, {"shield": 0, "strip": 1})


def two_spheres(gap, tol):
    def build():
        return mb.sphere((0, 0, 0), 1, "a").exterior() - mb.sphere((2 + gap, 0, 0), 1, "b")

    # Maxwell's series of images.
    b = np.arccosh(1 + gap / 2)
    flux = 4 * np.pi * np.sinh(b) * (1 / np.sinh(np.arange(b, 50, 2 * b))).sum()
    return with_flux(mb.Laplace(), build, tol, {"a": 1, "b": 0}, "a", flux)


def fifty_spheres():
    centers = 3.0 * np.indices((5, 5, 2)).reshape(3, -1).T

    def build():
        first, *others = (mb.sphere(center, 1) for center in centers)
        return first.exterior() - others

    def u(x):
        return sum(1 / np.linalg.norm(x - center - 0.1, axis=1) for center in centers[::7])

    return known(mb.Laplace(), build, 1e-4, u, centers + 0.6)


PROBLEMS = {
    "brazil_1e-4": lambda: outline(brazil, 1e-4),
    "brazil_1e-8": lambda: outline(brazil, 1e-8),
    "jagged_500": lambda: outline(lambda: jagged(500), 1e-4),
    "jagged_5000": lambda: outline(lambda: jagged(5000), 1e-4),
    "jagged_5000_1e-3": lambda: outline(lambda: jagged(5000), 1e-3),
    "jagged_50000": lambda: outline(lambda: jagged(50_000), 1e-3),
    "holes_100": lambda: plate(10),
    "holes_400": lambda: plate(20),
    "pentagon": pentagon,
    "outside_l": lambda: outside_l(0),
    "outside_l_wave": lambda: outside_l(5),
    "star_inside": lambda: star(False),
    "star_outside": lambda: star(True),
    "large_kappa": lambda: screened_disk(1000),
    "strip_1e-4": lambda: strip(1e-4),
    "strip_1e-8": lambda: strip(1e-8),
    "close_spheres": lambda: two_spheres(0.1, 1e-8),
    "narrow_gap": lambda: two_spheres(0.01, 1e-4),
    "fifty_spheres": fifty_spheres,
}


def timed(problem):
    """The seconds from the shape to a checked solution, that solution, and its operator."""
    start = time.perf_counter()
    op = mb.learn(problem.equation, problem.build(), tol=problem.tol)
    sol = op.solve(problem.data)
    assert sol.error < np.inf
    return time.perf_counter() - start, sol, op


def measured(name, patience):
    """The best of up to three runs, as many as start within `patience` seconds.

    Loading the compiled kernels is a cost of the process, so a small problem comes first.
    """
    problem = PROBLEMS[name]()
    small = mb.sphere((0, 0, 0), 1) if "sphere" in name or "gap" in name else mb.polygon(jagged(60))
    timed(Problem(mb.Laplace(), lambda: small, 1e-3, parabola))
    times = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while len(times) < 3 and sum(times) <= patience:
            sol = op = None
            seconds, sol, op = timed(problem)
            times.append(seconds)
        start = time.perf_counter()
        op.solve(problem.data(op.boundary.nodes) if callable(problem.data) else problem.data)
        figures = {"seconds": min(times), "solve": time.perf_counter() - start}
        figures["estimate_over_tol"] = float(sol.error) / problem.tol
        if problem.error:
            figures["error_over_tol"] = float(problem.error(sol)) / problem.tol
    figures["warnings"] = len(caught)
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    figures["peak_gb"] = int(kilobytes) * 1024 / 1e9
    return figures


if __name__ == "__main__":
    try:
        print(json.dumps(measured(sys.argv[1], float(sys.argv[2]))))
    except MemoryError:
        print("null")

"""Shapes and exact solutions in 3D that the tests share."""

import functools
import itertools

import numpy as np
from cases import L_VERTICES, equation, green
from scipy import special
from scipy.spatial import ConvexHull

import madbno as mb
from madbno._arrays import spiral
from madbno.api._domain import region_of
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._remesh import remeshed
from madbno.geometry._3d._vectors import areas
from madbno.polynomials import _simplex

CUBE_VERTICES = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
CUBE_TRIANGLES = ConvexHull(CUBE_VERTICES).simplices
CUBE_CAPACITANCE = 0.66067815409957
FACES = ("left", "right", "front", "back", "bottom", "top")


def directions(count, seed=0):
    x = np.random.default_rng(seed).normal(size=(count, 3))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def joined(*meshes):
    starts = np.cumsum([0] + [len(vertices) for vertices, _ in meshes])
    triangles = [cells + start for (_, cells), start in zip(meshes, starts, strict=False)]
    return np.vstack([vertices for vertices, _ in meshes]), np.vstack(triangles)


def cube(lo=0.0, side=1.0):
    return np.add(lo, side * CUBE_VERTICES), CUBE_TRIANGLES


def sheet(points, wraps=(False, False)):
    """Triangles through a grid of points (a, b, 3)."""
    index = np.arange(points[..., 0].size).reshape(points.shape[:2])
    index = np.pad(index, [(0, int(wrap)) for wrap in wraps], "wrap")
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    return points.reshape(-1, 3), np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)


def torus(around=24, across=12):
    s, t = np.meshgrid(*(np.arange(n) * 2 * np.pi / n for n in (around, across)), indexing="ij")
    r = 1 + 0.4 * np.cos(t)
    return sheet(np.stack([r * np.cos(s), r * np.sin(s), 0.4 * np.sin(t)], axis=-1), (True, True))


def cut_cube(ticks):
    """The unit cube, each face with its own vertices; `ticks(face)` gives its two axes."""
    faces = []
    for face in range(6):
        u, v = np.meshgrid(*ticks(face))
        faces.append(sheet(np.roll(np.stack([0 * u + face % 2, u, v], axis=-1), face // 2, -1)))
    return joined(*faces)


def prism(outline, caps, height=1.0):
    walls = sheet(np.array([[(*p, z) for p in outline] for z in (0, height)]), (False, True))
    return walls[0], np.vstack([walls[1], caps, np.add(caps, len(outline))])


def block(lo, hi, name):
    return mb.surface(np.add(lo, CUBE_VERTICES * np.subtract(hi, lo)), CUBE_TRIANGLES, name)


def bumpy(triangles):
    """A smooth, uneven ball."""
    x = spiral(triangles // 2 + 2)
    radii = 1 + 0.25 * np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.15 * np.sin(5 * x[:, 2])
    return radii[:, None] * x, ConvexHull(x).simplices


L_PRISM = prism(L_VERTICES, [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5)])

SOLIDS = {
    "ball": lambda: mb.sphere((0, 0, 0), 1),
    "box": lambda: mb.box((0, 0, 0), (1, 1, 1)),
    "cube": lambda: mb.surface(*cube()),
    "shell": lambda: mb.sphere((0, 0, 0), 1) - mb.sphere((0.2, 0, 0), 0.4, "core"),
    "bubble": lambda: mb.surface(*cube(), "walls") - mb.sphere((0.45, 0.5, 0.5), 0.2, "bubble"),
    "torus": lambda: mb.surface(*torus()),
}


@functools.lru_cache(maxsize=4)
def solid_operator(shape, k=0, neumann=(), tol=None, exterior=False):
    domain = SOLIDS[shape]()
    return mb.learn(
        equation(k), domain.exterior() if exterior else domain, neumann=neumann, tol=tol
    )


class PointSource:
    """G about a point: the real part, unless it is to radiate."""

    def __init__(self, k, at, radiates=False):
        self.k, self.at, self.part = k, np.array(at), (lambda z: z) if radiates else np.real

    def __call__(self, x):
        return self.part(green(self.k, np.linalg.norm(x - self.at, axis=-1), 3)[0])

    def gradient(self, x):
        r = np.linalg.norm(x - self.at, axis=-1, keepdims=True)
        return self.part(green(self.k, r, 3)[1]) * (x - self.at) / r


def torus_charge(radius, tube):
    """16 √(R² − r²) Σ′ Q(n − ½) / P(n − ½) at R / r, by the functions' integrals."""
    n, z = np.arange(30)[:, None], radius / tube
    t, s = (np.arange(400) + 0.5) * np.pi / 400, (np.arange(4000) + 0.5) / 50
    first = ((z + np.sqrt(z * z - 1) * np.cos(t)) ** (n - 0.5)).mean(axis=1)
    second = ((z + np.sqrt(z * z - 1) * np.cosh(s)) ** (-n - 0.5)).sum(axis=1) / 50
    return 16 * np.sqrt(radius**2 - tube**2) * (second / first) @ np.where(n[:, 0], 1, 0.5)


def cap_field(k, height, x):
    """The wave outside the unit sphere, with ∂u/∂n = 1 above that z and 0 below."""
    n, r = np.arange(60)[:, None], np.linalg.norm(x, axis=1)

    def h(r, derivative=False):
        return special.spherical_jn(n, r, derivative) + 1j * special.spherical_yn(n, r, derivative)

    speeds = (special.eval_legendre(n - 1, height) - special.eval_legendre(n + 1, height)) / 2
    return -(speeds * h(k * r) / (k * h(k, True)) * special.eval_legendre(n, x[:, 2] / r)).sum(0)


def flux_of(u, boundary):
    return (u.gradient(boundary.nodes) * boundary.normals).sum(axis=1)


def data_of(u, op, neumann=()):
    is_flux = sum((op.boundary.mask(part) for part in neumann), np.zeros(len(op.boundary), bool))
    return np.where(is_flux, flux_of(u, op.boundary), u(op.boundary.nodes))


def throughout(op, count=400, seed=0):
    """Points of the domain: on the boundary, a hair and some way inside it, and all over."""
    rng, boundary = np.random.default_rng(seed), op.boundary
    chosen, size = rng.integers(len(boundary), size=count), np.ptp(boundary.nodes, axis=0).max()
    depth = size * np.append(np.zeros(count // 4), np.geomspace(1e-12, 0.5, count - count // 4))
    points = boundary.nodes[chosen] - depth[:, None] * boundary.normals[chosen]
    spread = rng.uniform(boundary.nodes.min(axis=0), boundary.nodes.max(axis=0), (count, 3))
    points = np.vstack([points, spread])
    return points[op.domain.contains(points)]


def clear_points(op, count=1000, clearance=None):
    """Points of the domain that keep a clearance, or the operator's; many of them only just."""
    region, boundary, clearance = region_of(op.domain), op.boundary, clearance or op.clearance
    just = (boundary.nodes - 1.01 * clearance * boundary.normals)[:: 1 + len(boundary) // count]
    x = np.vstack([throughout(op, count), just[op.domain.contains(just)]])
    return x[region.nearest(region.frame.to_local(x))[2] >= clearance * region.frame.scale]


def hot_face(x, terms=400):
    """The unit cube with u = 1 on top and 0 on the other faces."""
    m = np.pi * np.arange(1, terms, 2)
    rate, z = np.hypot(*np.meshgrid(m, m)), x[:, 2, None, None]
    rise = np.exp(rate * (z - 1)) * np.expm1(-2 * rate * z) / np.expm1(-2 * rate)
    sx, sy = (4 * np.sin(x[:, i, None] * m) / m for i in (0, 1))
    return np.einsum("pi,pij,pj->p", sx, rise, sy)


def scattered(k, x, hard):
    """By the unit sphere, of exp(ikz)."""
    n, r = np.arange(60)[:, None], np.linalg.norm(x, axis=1)

    def hankel(t, derivative=False):
        return special.spherical_jn(n, t, derivative) + 1j * special.spherical_yn(n, t, derivative)

    weights = -(1j**n) * (2 * n + 1) * special.spherical_jn(n, k, hard) / hankel(k, hard)
    return (weights * hankel(k * r) * special.eval_legendre(n, x[:, 2] / r)).sum(axis=0)


def of_box(x, lo=(0, 0, 0), hi=(1, 1, 1)):
    """The Laplace potential of f = 1."""
    total = 0.0
    for ends in itertools.product(
        *(((-1, lo[i] - x[:, i]), (1, hi[i] - x[:, i])) for i in range(3))
    ):
        signs, d = zip(*ends, strict=True)
        r = np.linalg.norm(d, axis=0)
        for a, b, c in (d, d[1:] + d[:1], d[2:] + d[:2]):
            along = np.arcsinh(c / np.maximum(np.hypot(a, b), 1e-300))
            turn = np.arctan2(a * b * np.sign(c), np.abs(c) * r)
            total += np.prod(signs) * (a * b * along - c * c / 2 * turn)
    return total / (4 * np.pi)


def boundary_of(domain, degree=8, tol=1e-7):
    mesh = remeshed(region_of(domain).faces, lambda x: np.full(len(x), 0.3))
    return mb.Boundary(
        BoundaryMesh3D(region_of(domain), mesh, degree, [24] * len(region_of(domain).spheres), tol)
    )


def bump(center, width, k):
    """A Gaussian, and the source of which it is the potential."""
    shift = k * k if np.iscomplex(k) else k * abs(k)

    def u(x):
        return np.exp(-((x - center) ** 2).sum(axis=-1) / width**2)

    def f(x):
        return u(x) * (6 / width**2 - 4 * ((x - center) ** 2).sum(axis=-1) / width**4 - shift)

    return u, f


def areas_of(domain):
    """The area of each part on triangles. A sheet counts twice."""
    region = region_of(domain)
    local, weights = _simplex.conical(2, 9)
    jets = region.faces.shape.on_each(local)
    ratios = np.linalg.norm(np.cross(jets.first, jets.second), axis=2) @ weights
    ratios /= 2 * np.linalg.norm(areas(region.faces.shape.corners), axis=1)
    area = region.faces.area * ratios / region.frame.scale**2
    return {part: area[region.pieces_of([part])[: len(area)]].sum() for part in domain.parts}

"""Random shapes. Each is drawn about the origin at a size near 2, and then scaled and moved."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import ConvexHull
from solids import prism

import madbno as mb
from madbno._arrays import spiral


@dataclass(frozen=True)
class Units:
    scale: float
    origin: np.ndarray

    def to_world(self, x):
        return np.asarray(x) * self.scale + self.origin

    def to_unit(self, x):
        return (x - self.origin) / self.scale


@dataclass
class Body:
    """A shape without holes. Apart from its `domain`, all is in unit coordinates."""

    kind: str
    domain: mb.Domain
    normal: object  # The outward normal at points of the boundary, if there is a formula for it.
    center: np.ndarray
    inner: float  # A ball of this radius about the centre lies inside,
    outer: float  # and one of this radius holds the body.
    corners: list = field(default_factory=list)  # Of a polygon: (before, vertex, after, parts).


def unit_vectors(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def log_uniform(rng, lo, hi):
    return float(np.exp(rng.uniform(np.log(lo), np.log(hi))))


def _circle(t):
    return np.column_stack([np.cos(t), np.sin(t)])


def _polygon(kind, units, vertices, names, center):
    """From counter-clockwise vertices."""
    sides = np.roll(vertices, -1, axis=0) - vertices

    def distances(x):
        away = x[:, None] - vertices
        along = np.clip((away * sides).sum(axis=2) / (sides**2).sum(axis=1), 0, 1)
        return np.linalg.norm(away - along[..., None] * sides, axis=2)

    def normal(x):
        return unit_vectors(sides[:, ::-1] * [1, -1])[distances(x).argmin(axis=1)]

    corners = [
        (vertex - sides[i - 1], vertex, vertex + sides[i], (names[i - 1], names[i]))
        for i, vertex in enumerate(vertices)
    ]
    domain = mb.polygon(units.to_world(vertices), names)
    outer = np.linalg.norm(vertices - center, axis=1).max()
    return Body(kind, domain, normal, center, distances(center[None]).min(), outer, corners)


def _edge_names(rng, name, count):
    return [f"{name}{i}" for i in np.sort(rng.integers(0, rng.integers(1, 4), count))]


def star_polygon(rng, units, center, radius, name):
    count = rng.integers(4, 9)
    angles = (np.arange(count) + rng.uniform(0, 0.5, count)) * 2 * np.pi / count
    vertices = center + radius * rng.uniform(0.45, 1, (count, 1)) * _circle(angles + rng.random())
    return _polygon("polygon", units, vertices, _edge_names(rng, name, count), center)


def rectangle(rng, units, center, radius, name):
    half = radius * np.array([1, log_uniform(rng, 0.01, 1)])
    vertices = center + half * [(-1, -1), (1, -1), (1, 1), (-1, 1)]
    return _polygon("rectangle", units, vertices, [f"{name}{i}" for i in range(4)], center)


def l_shape(rng, units, center, radius, name):
    a, b = rng.uniform(0.15, 0.5, 2)
    corners = np.array([(-1, -1), (1, -1), (1, b), (a, b), (a, 1), (-1, 1)])
    return _polygon("L", units, center + 0.7 * radius * corners, _edge_names(rng, name, 6), center)


def ellipse(rng, units, center, radius, name):
    axes = radius * np.array([1, rng.choice([1, rng.uniform(0.2, 1)], p=[0.3, 0.7])])
    domain = mb.curve(lambda t: units.to_world(center + axes * _circle(t)), name)
    return Body(
        "ellipse", domain, lambda x: unit_vectors((x - center) / axes**2), center, axes[1], radius
    )


def blob(rng, units, center, radius, name):
    orders = rng.integers(1, 7, 2)
    sizes, phases = rng.uniform(0, 0.15, 2), rng.uniform(0, 2 * np.pi, 2)

    def r(t):
        return radius * (0.7 + np.sin(t[:, None] * orders + phases) @ sizes)

    def normal(x):
        t = np.arctan2(*(x - center).T[::-1])
        slope = radius * np.cos(t[:, None] * orders + phases) @ (sizes * orders)
        return unit_vectors(r(t)[:, None] * _circle(t) - slope[:, None] * _circle(t + np.pi / 2))

    domain = mb.polar(lambda t: units.scale * r(t), units.to_world(center), name)
    return Body("blob", domain, normal, center, radius * (0.7 - sizes.sum()), radius)


def spline(rng, units, center, radius, name):
    count = rng.integers(16, 40)
    t = (np.arange(count) + rng.uniform(0, 0.4, count)) * 2 * np.pi / count
    r = radius * (0.8 + rng.uniform(0, 0.15) * np.cos(rng.integers(2, 4) * t))
    vertices = units.to_world(center + r[:, None] * _circle(t))
    domain = mb.polygon(vertices, _edge_names(rng, name, count), smooth=True)
    return Body("spline", domain, None, center, 0.6 * radius, radius)


def drop(rng, units, center, radius, name):
    """A curve with one corner."""
    width = rng.uniform(0.4, 0.9)

    def xy(t):
        unit = np.column_stack([1.6 * np.sin(t / 2) - 0.9, width * np.sin(t)])
        return units.to_world(center + radius * unit)

    return Body("drop", mb.curve(xy, name), None, center, 0.3 * radius, 1.1 * radius)


def ball(rng, units, center, radius, name):
    domain = mb.sphere(units.to_world(center), radius * units.scale, name)
    return Body("ball", domain, lambda x: unit_vectors(x - center), center, radius, radius)


def _convex(kind, units, vertices, center, names):
    hull = ConvexHull(vertices)
    normals, offsets = hull.equations[:, :3], hull.equations[:, 3]
    domain = mb.surface(units.to_world(vertices), hull.simplices, names(normals))
    return Body(
        kind,
        domain,
        lambda x: normals[(x @ normals.T + offsets).argmax(axis=1)],
        center,
        -(normals @ center + offsets).max(),
        np.linalg.norm(vertices - center, axis=1).max(),
    )


def cuboid(rng, units, center, radius, name):
    half = 0.6 * radius * np.append(1, rng.uniform(0.4, 1, 2))
    vertices = center + half * list(itertools.product((-1, 1), repeat=3))
    lid = rng.choice([0.5, 2])
    return _convex(
        "box", units, vertices, center, lambda n: [f"{name}{int(z > lid)}" for z in n[:, 2]]
    )


def polyhedron(rng, units, center, radius, name):
    directions = np.vstack([np.eye(3), -np.eye(3)]) + 0.15 * rng.normal(size=(6, 3))
    vertices = center + radius * unit_vectors(directions)
    return _convex("polyhedron", units, vertices, center, lambda _: name)


def l_prism(rng, units, center, radius, name):
    a, b = rng.uniform(0.2, 0.5, 2)
    outline = [(a, b), (a, 1), (-1, 1), (-1, -1), (1, -1), (1, b)]
    vertices, triangles = prism(outline, [(0, i, i + 1) for i in range(1, 5)], 1.2)
    vertices = center + 0.6 * radius * (vertices - [0, 0, 0.6])
    domain = mb.surface(units.to_world(vertices), triangles, name)
    return Body("L prism", domain, None, center, 0.6 * radius * np.hypot(a, b), radius)


def lump(rng, units, center, radius, name):
    """A bumpy ball of up to 1200 triangles, perhaps with a cap that is a part of its own."""
    away = spiral(int(log_uniform(rng, 40, 600)))
    waves = np.cos(away @ rng.normal(size=(3, 3)) * 2 + rng.uniform(0, 7, 3)).mean(axis=1)
    radii = radius * (0.75 + rng.uniform(0, 0.25) * waves)
    triangles = ConvexHull(away).simplices
    is_cap = away[triangles, 2].mean(axis=1) > rng.choice([0.5, 2])
    names = [f"{name}{int(cap)}" for cap in is_cap]
    domain = mb.surface(units.to_world(center + radii[:, None] * away), triangles, names)
    return Body("lump", domain, None, center, 0.85 * radii.min(), radius)


def drum(rng, units, center, radius, name):
    """A cylinder as CAD programs write it, with slivers; it may be a thin plate."""
    turns = np.linspace(0, 2 * np.pi, rng.integers(5, 25), endpoint=False)
    half = 0.7 * radius * log_uniform(rng, 0.1, 1)
    rim = 0.7 * radius * _circle(turns)
    vertices = center + np.vstack([np.insert(rim, 2, z, axis=1) for z in (-half, half)])
    lid = rng.choice([0.5, 2])
    return _convex(
        "drum", units, vertices, center, lambda n: [f"{name}{int(z > lid)}" for z in n[:, 2]]
    )


# By dimension, the kinds of body and of hole, each as often as it is to be drawn.
BODIES = {
    2: (star_polygon, star_polygon, rectangle, l_shape, ellipse, ellipse, blob, blob, spline, drop),
    3: (ball, ball, ball, ball, ball, cuboid, cuboid, polyhedron, l_prism),
}
HOLES = {2: (ellipse, ellipse, blob, star_polygon), 3: (ball,)}
MESHES = (lump, lump, lump, drum, drum, cuboid, polyhedron, l_prism)

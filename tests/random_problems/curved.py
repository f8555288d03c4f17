"""Random solids with curved faces. Each is drawn in the unit ball, and then turned and placed."""

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import madbno as mb
from madbno._arrays import spiral
from random_problems.shapes import Body, unit_vectors

ORIGIN = (0, 0, 0)


def placed(draw):
    """From the shape of a size r, and the share of that which is the radius of a ball within it."""

    def body(rng, units, center, radius, name):
        domain, inner = draw(rng, radius * units.scale, name)
        turn = Rotation.from_quat(rng.normal(size=4)).as_matrix()
        domain = domain.moved(units.to_world(center), turn)
        return Body(draw.__name__, domain, None, center, inner * radius, radius)

    return body


@placed
def egg(rng, r, name):
    axes = np.append(1, rng.uniform(0.3, 1, 2))
    return mb.ellipsoid(ORIGIN, r * axes, name), axes.min()


@placed
def can(rng, r, name):
    half, radius = rng.uniform(0.15, 0.7, 2)
    return mb.cylinder((0, 0, -r * half), (0, 0, r * half), r * radius, name), min(half, radius)


@placed
def frustum(rng, r, name):
    top = rng.uniform(0.3, 0.7)
    profile = mb.polygon(r * np.array([(0, -0.5), (0.8, -0.5), (top, 0.5), (0, 0.5)]))
    return mb.revolve(profile, name), 0.45


@placed
def cam(rng, r, name):
    size, order = rng.uniform(0, 0.1), rng.integers(2, 5)
    profile = mb.polar(lambda t: r * (0.7 + size * np.cos(order * t)))
    return mb.extrude(profile, -0.4 * r, 0.4 * r, name), 0.4


@placed
def peanut(rng, r, name):
    shift = rng.uniform(0.1, 0.35)
    first, second = (mb.sphere((s * shift * r, 0, 0), 0.6 * r, f"{name}{s + 1}") for s in (-1, 1))
    return first.union(second), np.sqrt(0.36 - shift**2)


@placed
def notched_block(rng, r, name):
    block = mb.box((-0.55 * r,) * 3, (0.55 * r,) * 3, f"{name}0")
    radius = rng.uniform(0.1, 0.3)
    tool = mb.cylinder((0.6 * r, -r, 0), (0.6 * r, r, 0), radius * r, f"{name}1")
    return block.difference(tool), 0.6 - radius


@placed
def capped_ball(rng, r, name):
    axis, height = unit_vectors(rng.normal(size=3)), rng.uniform(-0.5, 0.95) * r
    return mb.sphere(ORIGIN, r, f"{name}0").with_parts({f"{name}1": lambda x: x @ axis > height}), 1


@placed
def scan(rng, r, name):
    away = spiral(rng.integers(100, 250))
    radii = 0.8 + 0.1 * np.cos(away @ rng.normal(size=3))
    return mb.surface(r * radii[:, None] * away, ConvexHull(away).simplices, name, True), 0.65


# Those with an exact model may be cut by a material.
MODELLED = (egg, egg, can, can, frustum, cam, peanut, notched_block)
CURVED = (*MODELLED, capped_ball, scan)

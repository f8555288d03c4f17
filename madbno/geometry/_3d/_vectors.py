"""Vectors of three components inside kernels, and the same for arrays."""

import math

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno._jit import inline

Vector = tuple[float, float, float]


@inline
def vector(row: Array) -> Vector:
    """A row of an array."""
    return row[0], row[1], row[2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    """a − b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def along(a: Vector, t: float, b: Vector) -> Vector:
    """a + t b."""
    return a[0] + t * b[0], a[1] + t * b[1], a[2] + t * b[2]


@inline
def times(t: float, a: Vector) -> Vector:
    """t a."""
    return t * a[0], t * a[1], t * a[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    """a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    """a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def length(a: Vector) -> float:
    """|a|."""
    return math.sqrt(dot(a, a))


@inline
def closest(a: Vector, ab: Vector, ac: Vector, x: Vector) -> tuple[float, float]:
    """The u and v for which a + u ab + v ac is the point of a triangle nearest to x."""
    ax = minus(x, a)
    normal = cross(ab, ac)
    inverse = 1.0 / dot(normal, normal)
    u, v = dot(cross(ax, ac), normal) * inverse, dot(cross(ab, ax), normal) * inverse
    if u >= 0.0 and v >= 0.0 and u + v <= 1.0:
        return u, v
    bc, bx = minus(ac, ab), minus(ax, ab)
    r = min(max(dot(ax, ab) / dot(ab, ab), 0.0), 1.0)
    s = min(max(dot(ax, ac) / dot(ac, ac), 0.0), 1.0)
    t = min(max(dot(bx, bc) / dot(bc, bc), 0.0), 1.0)
    first = along(ax, -r, ab)
    second = along(ax, -s, ac)
    third = along(bx, -t, bc)
    if dot(first, first) <= min(dot(second, second), dot(third, third)):
        return r, 0.0
    return (0.0, s) if dot(second, second) <= dot(third, third) else (1.0 - t, t)


@inline
def solid_angle(a: Vector, b: Vector, c: Vector, volume: float) -> float:
    """The solid angle of a triangle abc about the origin, where `volume` is a · b × c."""
    la, lb, lc = length(a), length(b), length(c)
    return 2.0 * math.atan2(volume, la * lb * lc + la * dot(b, c) + lb * dot(a, c) + lc * dot(a, b))


def units(vectors: Array) -> Array:
    """Vectors scaled to a length of 1, unless they are zero."""
    return vectors / np.maximum(norms(vectors), 1e-300)[..., None]


def areas(corners: Array) -> Array:
    """The area of each triangle (t, 3, 3), times its normal."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def sides(corners: Array) -> Array:
    """The length of each triangle's side from corner i to i + 1."""
    return norms(np.roll(corners, -1, axis=1) - corners)


def in_triangles(root: Array, points: Array) -> Array:
    """The local coordinates (t, m, 2) of points, in the triangles that hold them."""
    first, second = (root[:, 1:] - root[:, :1]).transpose(1, 0, 2)
    normals = np.cross(first, second)
    axes = np.stack([np.cross(second, normals), np.cross(normals, first)], axis=2)
    return (points - root[:, :1]) @ axes / dots(normals, normals)[:, None, None]

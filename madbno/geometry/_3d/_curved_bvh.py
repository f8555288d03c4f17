"""The nearest points on curved triangles, and the side of them on which a point lies."""

import functools
import math

import numpy as np

from madbno._arrays import Array, dots
from madbno._jit import compiled, inline
from madbno._threads import run_chunks
from madbno.geometry._3d._bulges import Bulges, Triangles
from madbno.geometry._3d._bvh import BVH, Nearest, gap
from madbno.geometry._3d._vectors import (
    Vector,
    along,
    areas,
    closest,
    cross,
    dot,
    length,
    minus,
    times,
    vector,
)
from madbno.polynomials import _simplex

_CHUNK = 512

# From so many sags away, a triangle is skipped unless it may be nearer by this share.
_FAR = 4.0
_SLACK = 0.02

_STEPS = 30
_TIES = 64


def tree_of(vertices: Array, triangles: Array, bulges: Bulges) -> BVH:
    """The tree of some triangles, of the kind that their bulges need."""
    return CurvedBVH(vertices, triangles, bulges) if bulges else BVH(vertices, triangles)


class CurvedBVH(BVH):
    """Its `crossings` are those of the chords, and all else is of the true triangles.

    A distance of more than a few sags is right to 2%, and any other to rounding.
    """

    def __init__(self, vertices: Array, triangles: Array, bulges: Bulges) -> None:
        self.shape = shape = Triangles(vertices[triangles], bulges)
        self._build(shape.chords, triangles, shape.sags)
        order = self._order
        self._curved = (
            *self._tree[:3],
            shape.sags[order],
            shape.corners[order],
            bulges.row[order].astype(np.int64),
            np.ascontiguousarray(bulges.terms),
            bulges.degree,
        )

    def nearest(self, points: Array, skipped: Array | None = None) -> Nearest:
        assert skipped is None
        found, results = self._search(points)
        return Nearest(self._order[found], results[:, :2], results[:, 2:5], results[:, 5])

    def encloses(self, points: Array) -> Array:
        """The normals must all point out of what the surfaces enclose, or all into it.

        The chords decide for a point that no triangle passes on its way from them.
        """
        odd = super().encloses(points)
        lo, hi = self._tree[0][1]
        near = np.flatnonzero(((lo <= points) & (points <= hi)).all(axis=1))
        near = near[super().nearest(points[near]).distance <= self.shape.sags.max()]
        odd[near] = self._search(points[near])[1][:, 6] * self._sign < 0
        return odd

    @functools.cached_property
    def _sign(self) -> float:
        """1 if the normals point outwards."""
        return float(np.sign(cone_volumes(self.shape, self.corners[:1, 0]).sum()))

    def _search(self, points: Array) -> tuple[Array, Array]:
        x = np.array(points, float, order="C")
        found, results = np.empty(len(x), np.int64), np.empty((len(x), 7))
        run_chunks(lambda i, j: _nearest(*self._curved, x, found, results, i, j), len(x), _CHUNK)
        return found, results


def cone_volumes(shape: Triangles, origins: Array) -> Array:
    """The signed volume between each triangle and a point."""
    origins = np.broadcast_to(origins, (len(shape), 3))
    found = dots(shape.corners[:, 0] - origins, areas(shape.corners)) / 3
    if shape.bulges:
        own = shape.bulges.is_curved
        local, weights = _simplex.conical(2, shape.bulges.degree + 1)
        x, first, second, _ = Triangles(
            shape.corners[own] - origins[own, None], shape.bulges[own]
        ).on_each(local)
        found[own] = dots(x, np.cross(first, second)) @ weights / 6
    return found


@inline
def _jet(
    corners: Array, terms: Array, row: int, degree: int, u: float, v: float, out: Array
) -> tuple[Vector, Vector, Vector]:
    for axis in range(3):
        value, first, second = 0.0, 0.0, 0.0
        for b in range(degree if row >= 0 else -1, -1, -1):
            inner, slope = 0.0, 0.0
            for n in range(degree, b - 1, -1):
                slope = slope * u + inner
                inner = inner * u + terms[row, n * (n + 1) // 2 + b, axis]
            second = second * v + value
            value, first = value * v + inner, first * v + slope
        start = corners[0, axis]
        ab, ac = corners[1, axis] - start, corners[2, axis] - start
        out[0, axis] = start + u * ab + v * ac + value
        out[1, axis], out[2, axis] = ab + first, ac + second
    return vector(out[0]), vector(out[1]), vector(out[2])


@inline
def _angle(u: float, v: float, first: Vector, second: Vector) -> float:
    """That which a triangle fills around one of its points."""
    is_third = u + v > 1.0 - 1e-14
    if (u == 0.0) + (v == 0.0) + is_third < 2:
        return math.pi if u == 0.0 or v == 0.0 or is_third else 2.0 * math.pi
    if is_third:
        first, second = first if v == 0.0 else second, minus(first, second)
        second = second if v == 0.0 else times(-1.0, second)
    return math.atan2(length(cross(first, second)), dot(first, second))


@compiled
def _nearest(
    boxes: Array,
    starts: Array,
    chords: Array,
    sags: Array,
    corners: Array,
    rows: Array,
    terms: Array,
    degree: int,
    points: Array,
    found: Array,
    results: Array,
    lo: int,
    hi: int,
) -> None:
    """Each result has ξ, the nearest point, the distance, and a number with the sign of the side.

    That is the height along the normals of all nearest triangles, weighted by their angles.
    """
    leaves = len(boxes) // 2
    stack, jet, ties = np.empty(64, np.int64), np.empty((3, 3)), np.empty((_TIES, 2))
    for i in range(lo, hi):
        x = vector(points[i])
        best, reach, top, count = np.inf, np.inf, 1, 0
        stack[0] = 1
        while top:
            top -= 1
            node = stack[top]
            if gap(boxes[node], x) > reach * reach:
                continue
            if node < leaves:
                is_second = gap(boxes[2 * node + 1], x) < gap(boxes[2 * node], x)
                nearer = 2 * node + (1 if is_second else 0)
                stack[top], stack[top + 1] = nearer ^ 1, nearer
                top += 2
                continue
            for t in range(starts[node - leaves], starts[node - leaves + 1]):
                a = vector(chords[t, 0])
                ab, ac = minus(vector(chords[t, 1]), a), minus(vector(chords[t, 2]), a)
                u, v = closest(a, ab, ac, x)
                least = length(minus(along(along(a, u, ab), v, ac), x)) - sags[t]
                if least > reach * (1.0 - _SLACK if least > _FAR * sags[t] > 0.0 else 1.0):
                    continue
                # Gauss and Newton's method, whose step is halved where it overshoots.
                distance, share, y, side = np.inf, 1.0, x, 0.0
                here_u, here_v, next_u, next_v = u, v, u, v
                for _ in range(_STEPS):
                    on, first, second = _jet(corners[t], terms, rows[t], degree, u, v, jet)
                    if length(minus(x, on)) <= distance:
                        distance, y, here_u, here_v = length(minus(x, on)), on, u, v
                        start = along(along(on, -u, first), -v, second)
                        next_u, next_v = closest(start, first, second, x)
                        normal = cross(first, second)
                        side = _angle(next_u, next_v, first, second) / length(normal)
                        side *= dot(minus(x, on), normal)
                        step = length(minus(along(along(start, next_u, first), next_v, second), on))
                    else:
                        share /= 2.0
                    if share * step < 1e-15 + (1e-2 if least > _FAR * sags[t] else 1e-6) * distance:
                        break
                    u, v = here_u + share * (next_u - here_u), here_v + share * (next_v - here_v)
                if distance < best:
                    count = 0 if distance * (1.0 + 1e-7) + 1e-14 < best else count
                    best, found[i] = distance, t
                    reach = best * (1.0 + 1e-7) + 1e-14
                    results[i, 0], results[i, 1], results[i, 5] = here_u, here_v, best
                    results[i, 2], results[i, 3], results[i, 4] = y
                if distance <= reach and count < _TIES:
                    ties[count, 0], ties[count, 1] = distance, side
                    count += 1
        results[i, 6] = 0.0
        for k in range(count):
            results[i, 6] += ties[k, 1] if ties[k, 0] <= reach else 0.0

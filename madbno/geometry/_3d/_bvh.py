"""Boxes around triangles, for finding the nearest one and those that a segment crosses."""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._jit import compiled, inline
from madbno._threads import run_chunks
from madbno.geometry._3d._vectors import (
    Vector,
    along,
    closest,
    cross,
    dot,
    length,
    minus,
    vector,
)

_LEAF = 4
_CHUNK = 4096

# A crossing this close to a side, in barycentric coordinates, may be counted twice or not at all.
_GRAZING = 1e-9

# Rays for counting crossings. No mesh has a reason to line up with them.
_RAYS = np.array([[0.6181, 0.7549, 0.2193], [-0.4656, 0.3247, 0.8233], [0.8192, -0.2207, -0.5293]])


class Nearest(NamedTuple):
    """For each point, the nearest one of the triangles."""

    triangle: Array
    local: Array  # u and v, along the sides from corner 0.
    points: Array
    distance: Array


class Crossings(NamedTuple):
    """How each of some segments crosses the triangles."""

    first: Array  # How far along it the first one is, or infinity.
    counted: Array
    grazes: Array


class BVH:
    """A complete binary tree: node i has the children 2i and 2i + 1."""

    def __init__(self, vertices: Array, triangles: Array) -> None:
        self._build(vertices[triangles], triangles, np.zeros(len(triangles)))

    def _build(self, corners: Array, triangles: Array, margins: Array) -> None:
        self.corners = corners
        count = len(triangles)
        middles = self.corners.mean(axis=1)
        order = np.arange(count)
        leaves = 1
        while count > _LEAF * leaves:
            starts = np.arange(leaves + 1) * count // leaves
            group = np.repeat(np.arange(leaves), np.diff(starts))
            x = middles[order]
            extent = np.maximum.reduceat(x, starts[:-1]) - np.minimum.reduceat(x, starts[:-1])
            order = order[np.lexsort((x[np.arange(count), extent.argmax(axis=1)[group]], group))]
            leaves *= 2
        starts = np.arange(leaves + 1) * count // leaves
        corners, margins = corners[order], margins[order, None]
        boxes = np.empty((2 * leaves, 2, 3))
        boxes[leaves:, 0] = np.minimum.reduceat(corners.min(axis=1) - margins, starts[:-1])
        boxes[leaves:, 1] = np.maximum.reduceat(corners.max(axis=1) + margins, starts[:-1])
        while (leaves := leaves // 2) > 0:
            pairs = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 2, 3)
            boxes[leaves : 2 * leaves, 0] = pairs[:, :, 0].min(axis=1)
            boxes[leaves : 2 * leaves, 1] = pairs[:, :, 1].max(axis=1)
        self._order = order
        self._size = float(norms(boxes[1, 1] - boxes[1, 0]))
        boxes[1:] += 1e-12 * self._size * np.array([[-1], [1]])
        self._tree = (boxes, starts, corners, triangles[order].astype(np.int64))

    def nearest(self, points: Array, skipped: Array | None = None) -> Nearest:
        """Leaves out the triangles that have either of each point's two `skipped` vertices."""
        x = np.array(points, float, order="C")
        skip = _skip(skipped, len(points))
        found = np.empty(len(x), np.int64)
        local = np.empty((len(x), 2))
        run_chunks(lambda i, j: _nearest(*self._tree, x, skip, found, local, i, j), len(x), _CHUNK)
        corners = self._tree[2][found]
        on = corners[:, 0] + np.einsum("ni,nij->nj", local, corners[:, 1:] - corners[:, :1])
        return Nearest(self._order[found], local, on, norms(x - on))

    def crossings(
        self, starts: Array, ends: Array, margin: float = 0.0, skipped: Array | None = None
    ) -> Crossings:
        """The crossings at which both ends are more than `margin` from the triangle's plane."""
        segments = np.stack([starts, ends], axis=1)
        skip = _skip(skipped, len(starts))
        out = np.empty((len(starts), 3))
        run_chunks(
            lambda i, j: _cross(*self._tree, segments, skip, margin, out, i, j), len(out), _CHUNK
        )
        return Crossings(out[:, 0], out[:, 1].astype(int), out[:, 2] > 0)

    def encloses(self, points: Array) -> Array:
        """Whether closed surfaces have each point inside an odd number of them."""
        lo, hi = self._tree[0][1]
        odd = np.zeros(len(points), bool)
        unsure = np.flatnonzero(((lo <= points) & (points <= hi)).all(axis=1))
        for ray in _RAYS:
            found = self.crossings(points[unsure], points[unsure] + 2 * self._size * ray)
            odd[unsure] = found.counted % 2 == 1
            unsure = unsure[found.grazes]
        return odd


def in_blocks(points: Array, size: int) -> Array:
    """An order in which each `size` points in turn lie together."""
    order = np.arange(len(points))
    stack = [(0, len(points))]
    while stack:
        lo, hi = stack.pop()
        if hi - lo > size:
            x = points[order[lo:hi]]
            half = size * (-((lo - hi) // size) // 2)
            order[lo:hi] = order[lo:hi][np.argpartition(x[:, np.ptp(x, axis=0).argmax()], half)]
            stack += [(lo, lo + half), (lo + half, hi)]
    return order


def _skip(skipped: Array | None, count: int) -> Array:
    return np.full((count, 2), -1) if skipped is None else np.array(skipped, np.int64, order="C")


@inline
def _is_skipped(ids: Array, skip: Array) -> bool:
    return bool(skip[0] in (ids[0], ids[1], ids[2]) or skip[1] in (ids[0], ids[1], ids[2]))


@inline
def gap(box: Array, x: Vector) -> float:
    """The squared distance from a point to a box."""
    total = 0.0
    for axis in range(3):
        total += max(box[0, axis] - x[axis], x[axis] - box[1, axis], 0.0) ** 2
    return total


@compiled
def _nearest(
    boxes: Array,
    starts: Array,
    corners: Array,
    ids: Array,
    points: Array,
    skip: Array,
    found: Array,
    local: Array,
    lo: int,
    hi: int,
) -> None:
    leaves = len(boxes) // 2
    stack = np.empty(64, np.int64)
    for i in range(lo, hi):
        x = vector(points[i])
        best = np.inf
        top = 1
        stack[0] = 1
        found[i] = 0
        local[i, 0] = 0.0
        local[i, 1] = 0.0
        while top:
            top -= 1
            node = stack[top]
            if gap(boxes[node], x) >= best:
                continue
            if node < leaves:
                nearer = 2 * node + (
                    1 if gap(boxes[2 * node + 1], x) < gap(boxes[2 * node], x) else 0
                )
                stack[top], stack[top + 1] = nearer ^ 1, nearer
                top += 2
                continue
            for t in range(starts[node - leaves], starts[node - leaves + 1]):
                if skip[i, 0] < 0 or not _is_skipped(ids[t], skip[i]):
                    a = vector(corners[t, 0])
                    ab, ac = minus(vector(corners[t, 1]), a), minus(vector(corners[t, 2]), a)
                    u, v = closest(a, ab, ac, x)
                    apart = minus(along(along(a, u, ab), v, ac), x)
                    if dot(apart, apart) < best:
                        best = dot(apart, apart)
                        found[i] = t
                        local[i, 0] = u
                        local[i, 1] = v


@compiled
def _cross(
    boxes: Array,
    starts: Array,
    corners: Array,
    ids: Array,
    segments: Array,
    skip: Array,
    margin: float,
    out: Array,
    lo: int,
    hi: int,
) -> None:
    leaves = len(boxes) // 2
    stack = np.empty(64, np.int64)
    for i in range(lo, hi):
        x, y = vector(segments[i, 0]), vector(segments[i, 1])
        step = minus(y, x)
        top = 1
        stack[0] = 1
        out[i, 0] = np.inf
        out[i, 1] = 0.0
        out[i, 2] = 0.0
        while top:
            top -= 1
            node = stack[top]
            enters = 0.0
            exits = 1.0
            for axis in range(3):
                rate = 1.0 / (step[axis] if step[axis] != 0.0 else 1e-200)
                p = (boxes[node, 0, axis] - x[axis]) * rate
                q = (boxes[node, 1, axis] - x[axis]) * rate
                enters = max(enters, min(p, q))
                exits = min(exits, max(p, q))
            if enters > exits:
                continue
            if node < leaves:
                stack[top], stack[top + 1] = 2 * node, 2 * node + 1
                top += 2
                continue
            for t in range(starts[node - leaves], starts[node - leaves + 1]):
                a = vector(corners[t, 0])
                ab, ac = minus(vector(corners[t, 1]), a), minus(vector(corners[t, 2]), a)
                normal = cross(ab, ac)
                before, after = dot(minus(x, a), normal), dot(minus(y, a), normal)
                clear = margin * length(normal)
                if min(before, after) >= -clear or max(before, after) <= clear:
                    continue
                fraction = before / (before - after)
                at = along(minus(x, a), fraction, step)
                u = dot(cross(at, ac), normal) / dot(normal, normal)
                v = dot(cross(ab, at), normal) / dot(normal, normal)
                depth = min(u, v, 1.0 - u - v)
                if depth > -_GRAZING and not _is_skipped(ids[t], skip[i]):
                    out[i, 0], out[i, 1] = min(out[i, 0], fraction), out[i, 1] + 1.0
                    out[i, 2] += 1 if depth < _GRAZING else 0

"""Small balls in a binary tree of bounding boxes, searched without the GIL."""

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled

# The balls in a leaf.
_RUN = 16


class Cloud:
    """Some of the balls with these centres and radii, each of which has an `owner`.

    `chosen` lists them in an order that keeps neighbours together, such as that of a k-d tree.
    """

    def __init__(self, centers: Array, radii: Array, owner: Array, chosen: Array) -> None:
        self._balls = (centers[chosen], radii[chosen], owner[chosen], chosen)
        self._bounds = _bounds(*self._balls[:2])

    def __len__(self) -> int:
        return len(self._balls[0])

    def near(self, center: Array, reach: float, owner: int) -> tuple[Array, Array]:
        """The balls of other owners that come within `reach` of a point, and their distances."""
        return _near(*self._balls, self._bounds, center, reach, owner)

    def others(self, owner: int) -> Array:
        """All the balls of other owners."""
        return self._balls[3][self._balls[2] != owner]


@compiled
def enclosing(x: Array, rows: Array, y: Array, radii: Array, columns: Array) -> tuple[Array, float]:
    """The centre and the radius of a ball that holds some points x and some balls about y."""
    center = np.empty(x.shape[1])
    for axis in range(len(center)):
        lo = np.inf
        hi = -np.inf
        for points, chosen in ((x, rows), (y, columns)):
            for i in chosen:
                lo = min(lo, points[i, axis])
                hi = max(hi, points[i, axis])
        center[axis] = (lo + hi) / 2
    radius = 0.0
    for i in rows:
        radius = max(radius, _distance(x, i, center))
    for j in columns:
        radius = max(radius, _distance(y, j, center) + radii[j])
    return center, radius


@compiled
def _distance(points: Array, i: int, center: Array) -> float:
    squared = 0.0
    for axis in range(len(center)):
        squared += (points[i, axis] - center[axis]) ** 2
    return np.sqrt(squared)


@compiled
def _bounds(centers: Array, radii: Array) -> Array:
    """The least and the greatest corner of each node. Node i has the children 2i and 2i + 1."""
    leaves = 1
    while leaves * _RUN < len(centers):
        leaves *= 2
    bounds = np.empty((2 * leaves, 2, centers.shape[1]))
    bounds[:, 0] = np.inf
    bounds[:, 1] = -np.inf
    for axis in range(centers.shape[1]):
        for i in range(len(centers)):
            node = leaves + i // _RUN
            bounds[node, 0, axis] = min(bounds[node, 0, axis], centers[i, axis] - radii[i])
            bounds[node, 1, axis] = max(bounds[node, 1, axis], centers[i, axis] + radii[i])
        for node in range(leaves - 1, 0, -1):
            bounds[node, 0, axis] = min(bounds[2 * node, 0, axis], bounds[2 * node + 1, 0, axis])
            bounds[node, 1, axis] = max(bounds[2 * node, 1, axis], bounds[2 * node + 1, 1, axis])
    return bounds


@compiled
def _near(
    centers: Array,
    radii: Array,
    owners: Array,
    indices: Array,
    bounds: Array,
    center: Array,
    reach: float,
    owner: int,
) -> tuple[Array, Array]:
    leaves = len(bounds) // 2
    firsts = []
    waiting = [1]
    while waiting:
        node = waiting.pop()
        squared = 0.0
        for axis in range(len(center)):
            below = bounds[node, 0, axis] - center[axis]
            squared += max(below, center[axis] - bounds[node, 1, axis], 0.0) ** 2
        if squared > reach**2:
            continue
        if node >= leaves:
            firsts.append((node - leaves) * _RUN)
        else:
            waiting.append(2 * node + 1)
            waiting.append(2 * node)

    found = np.empty(len(firsts) * _RUN, np.intp)
    distances = np.empty(len(found))
    count = 0
    for first in firsts:
        for i in range(first, min(first + _RUN, len(centers))):
            distance = _distance(centers, i, center) - radii[i]
            if distance <= reach and owners[i] != owner:
                found[count] = indices[i]
                distances[count] = distance
                count += 1
    return found[:count], distances[:count]

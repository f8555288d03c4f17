"""Delaunay triangles inside polygons, whose sides are forced into them by flips (Sloan's way)."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.spatial import Delaunay

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._graph import half_edges
from madbno.geometry._shapely import shapely

# These keep the straight runs of a rim off the convex hull.
_FAR = 4.0 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


def constrained(points: Array, rim: Array) -> Array:
    """Anticlockwise triangles to the left of the sides `rim`, for points within 1 of the origin."""
    x = np.vstack([points, _FAR])
    cells = Delaunay(x).simplices.astype(int)
    absent = ~np.isin(rim @ [len(x), 1], half_edges(cells) @ [len(x), 1])
    if absent.any():
        cells = _with_sides(x, cells, rim[absent])
    cells = cells[(cells < len(points)).all(axis=1)]
    return cells[_is_inside(x[cells].mean(axis=1), x[rim[:, 0]], x[rim[:, 1]])]


def triangles_in(region: shapely.Polygon, spacing: float) -> tuple[Array, Array]:
    """Points along the rings of a polygon and on a grid inside, and their triangles."""
    lo, hi = np.reshape(region.bounds, (2, 2))
    spacing = max(spacing, (hi - lo).max() / 2000)
    rings = [np.array(ring.coords)[:-1] for ring in shapely.get_rings(region.segmentize(spacing))]
    ids = np.split(np.arange(sum(map(len, rings))), np.cumsum(list(map(len, rings)))[:-1])
    rim = np.vstack([np.column_stack([own, np.roll(own, -1)]) for own in ids])
    grid = np.stack(np.meshgrid(*map(np.arange, lo, hi, [spacing] * 2)), axis=-1).reshape(-1, 2)
    x = np.vstack([*rings, grid[shapely.contains_xy(region.buffer(-spacing / 2), *grid.T)]])
    return x, constrained((x - (lo + hi) / 2) / (hi - lo).max(), rim)


def _with_sides(points: Array, cells: Array, sides: Array) -> Array:
    x = points.tolist()
    # The third corner of the triangle to the left of each half edge.
    apex = dict(
        zip(
            map(tuple, half_edges(cells).tolist()),
            cells[:, [2, 0, 1]].ravel().tolist(),
            strict=True,
        )
    )

    def turn(a: int, b: int, c: int) -> float:
        return (x[b][0] - x[a][0]) * (x[c][1] - x[a][1]) - (x[b][1] - x[a][1]) * (x[c][0] - x[a][0])

    def crosses(a: int, b: int, c: int, d: int) -> bool:
        """Clearly so, since points of one straight run are in line only to rounding."""
        pairs = ((turn(a, b, c), turn(a, b, d)), (turn(c, d, a), turn(c, d, b)))
        return all(min(pair) < -1e-14 and max(pair) > 1e-14 for pair in pairs)

    for a, b in sides.tolist():
        queue = deque(e for e in apex if e[0] < e[1] and crosses(a, b, *e))
        idle = 0
        while queue and idle <= len(queue):
            p, q = queue.popleft()
            r = apex[p, q]
            s = apex[q, p]
            if not crosses(p, q, r, s):
                queue.append((p, q))
                idle += 1
                continue
            del apex[p, q], apex[q, p]
            for i, j, k in ((p, s, r), (q, r, s)):
                apex[i, j], apex[j, k], apex[k, i] = k, i, j
            idle = 0
            if crosses(a, b, r, s):
                queue.append((r, s))
        if (a, b) not in apex:
            raise GeometryError("a flat face of the surface touches itself, and cannot be meshed")
    return np.array([(a, b, c) for (a, b), c in apex.items() if a < min(b, c)])


def _is_inside(x: Array, a: Array, b: Array) -> Array:
    """By the parity of the segments from a to b that lie to the right."""
    odd = np.empty(len(x), bool)
    step = 1 + 2**20 // len(a)
    for lo in range(0, len(x), step):
        px, py = x[lo : lo + step, :1], x[lo : lo + step, 1:]
        side = (b[:, 0] - a[:, 0]) * (py - a[:, 1]) > (b[:, 1] - a[:, 1]) * (px - a[:, 0])
        rises = b[:, 1] > py
        odd[lo : lo + step] = (((a[:, 1] > py) != rises) & (side == rises)).sum(axis=1) % 2 == 1
    return odd

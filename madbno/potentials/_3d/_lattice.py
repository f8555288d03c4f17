"""The points at which a source function is scanned for features between a mesh's nodes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled


class Plane(NamedTuple):
    """The lattice's points at one x."""

    axes: tuple[float, Array, Array]  # x, and the y and z of a grid.
    inside: Array  # Which points of that grid lie in a tetrahedron.
    points: Array  # Those, as (m, 3),
    cell: Array  # and their tetrahedra.


def planes(corners: Array, width: float) -> Iterator[Plane]:
    """A lattice with a point in every ball of this width that lies within the tetrahedra.

    The body-centred cubic one does that with the fewest points: for cubes of side a, no point is
    further from it than a √5 / 4.
    """
    step = 2 * width / math.sqrt(5)
    inverses = inverses_of(corners)
    lo, hi = corners.min(axis=1), corners.max(axis=1)
    # The offsets are irrational, to keep the points off the faces of a regular mesh.
    first = lo.min(axis=0) + step * np.array([0.2360, 0.2679, 0.1623])
    for origin in (first, first + step / 2):
        xs, ys, zs = (np.arange(a, b, step) for a, b in zip(origin, hi.max(axis=0), strict=True))
        for x in xs:
            cut = np.flatnonzero((lo[:, 0] <= x) & (x <= hi[:, 0]))
            owner = np.full((len(ys), len(zs)), -1)
            _rasterise(corners, inverses, cut, x, ys, zs, owner)
            if (inside := owner >= 0).any():
                j, k = np.nonzero(inside)
                points = np.column_stack([np.full(len(j), x), ys[j], zs[k]])
                yield Plane((x, ys, zs), inside, points, owner[inside])


def inverses_of(corners: Array) -> Array:
    """The matrices that take a row x − corner 0 to the local coordinates in each tetrahedron."""
    return np.linalg.inv(corners[:, 1:] - corners[:, :1])


@compiled
def _rasterise(
    corners: Array, inverses: Array, cut: Array, x: float, ys: Array, zs: Array, owner: Array
) -> None:
    for cell in cut:
        origin = corners[cell, 0]
        m = inverses[cell]
        first = np.searchsorted(zs, corners[cell, :, 2].min())
        last = np.searchsorted(zs, corners[cell, :, 2].max())
        for j in range(
            np.searchsorted(ys, corners[cell, :, 1].min()),
            np.searchsorted(ys, corners[cell, :, 1].max()),
        ):
            dx = x - origin[0]
            dy = ys[j] - origin[1]
            for k in range(first, last):
                dz = zs[k] - origin[2]
                u = dx * m[0, 0] + dy * m[1, 0] + dz * m[2, 0]
                v = dx * m[0, 1] + dy * m[1, 1] + dz * m[2, 1]
                w = dx * m[0, 2] + dy * m[1, 2] + dz * m[2, 2]
                if min(u, v, w, 1 - u - v - w) > 1e-7:
                    owner[j, k] = cell

"""Ellipsoids and spheres as curved triangles."""

import functools
import itertools
from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull

from madbno._arrays import Array, dots
from madbno.geometry._3d._draping import Draped, draped
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._models import Ellipsoid, placed
from madbno.geometry._3d._splitting import split
from madbno.geometry._3d._subdividing import gentle
from madbno.geometry._3d._vectors import areas, units


def ellipsoid_facets(center: Array, radii: Array) -> Facets:
    """They face outwards, and have the part 0."""
    largest = radii.max()
    return _of_shape(tuple(radii / largest)).mapped(largest * np.eye(3), center)


class _UnitSphere:
    """The surface onto which points move along rays from the origin."""

    def onto(self, patch: Array, x: Array) -> Array:
        return units(x)

    def across(self, patch: Array, ends: Array, shares: Array) -> Array:
        return units(ends[:, :1] + shares[:, None] * (ends[:, 1:] - ends[:, :1]))

    def along(self, curve: Array, ends: Array, shares: Array) -> Array:
        raise AssertionError("a sphere has no curves")


@functools.lru_cache(maxsize=8)
def _of_shape(shape: tuple[float, ...]) -> Facets:
    """The image of a sphere's, cut where that bends sharply."""
    radii = np.array(shape)
    if (radii != 1).any():
        stretched = _of_shape((1.0, 1.0, 1.0)).mapped(np.diag(radii), np.zeros(3))
        return replace(gentle(stretched), models=(placed(Ellipsoid(radii)),))
    golden = (1 + 5**0.5) / 2
    signs = itertools.product((1, -1), (golden, -golden), range(3))
    x = np.array([np.roll([0, a, b], k) for a, b, k in signs])
    triangles = ConvexHull(x).simplices.astype(int)
    faces_in = dots(areas(x[triangles]), x[triangles[:, 0]]) < 0
    triangles = np.where(faces_in[:, None], triangles[:, ::-1], triangles)
    x, triangles, _ = split(x, triangles, np.full(30, 0.5))
    first = Draped(units(x), triangles, np.zeros(len(triangles), int), np.zeros((0, 3), int))
    (x, triangles, part, _), bulges = draped(first, _UnitSphere(), 2.0)
    return Facets(x, triangles, part, None, False, bulges, (placed(Ellipsoid(radii)),))

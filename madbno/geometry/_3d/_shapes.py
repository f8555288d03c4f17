"""Regions in 3D from the arguments of the public functions of the same names."""

import contextlib
import itertools
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import EPS, Array, as_points, as_positive
from madbno._errors import GeometryError, place
from madbno.geometry._3d._booleans import united
from madbno.geometry._3d._facets import NO_FACETS, Facets
from madbno.geometry._3d._region import Region3D, Sphere
from madbno.geometry._3d._repair import closed, two_sided
from madbno.geometry._graph import components, edges_of
from madbno.geometry._host import HostMesh
from madbno.geometry._limits import MOST_TRIANGLES, require_at_most
from madbno.geometry._region import DEFAULT_PART, Region, as_indices, as_point, part_name

# The corners of each face, where corner 4i + 2j + k is the high one along x, y and z if i, j and k.
_BOX = {
    "left": (0, 1, 3, 2),
    "right": (4, 6, 7, 5),
    "front": (0, 4, 5, 1),
    "back": (2, 3, 7, 6),
    "bottom": (0, 2, 6, 4),
    "top": (1, 5, 7, 3),
}

# Shells that overlap by under this share of their volume only touch.
_NO_VOLUME = 1e-6


def box(lo: ArrayLike, hi: ArrayLike, name: str | None = None) -> Region:
    """The box between two corners, whose faces are six parts unless it has a name."""
    low = as_point(lo, "lo", 3)
    high = as_point(hi, "hi", 3)
    if (low >= high).any():
        raise GeometryError(
            f"lo = {place(low)} must be below hi = {place(high)} in all coordinates"
        )
    corners = list(itertools.product(*zip(low, high, strict=True)))
    triangles = np.array(list(_BOX.values()))[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    names = [face for face in _BOX for _ in range(2)] if name is None else part_name(name)
    return surface(corners, triangles, names).hosting(None)


def sphere(center: ArrayLike, radius: float, name: str = DEFAULT_PART) -> Region:
    """A ball."""
    middle = as_point(center, "center", 3)
    radius = as_positive(radius, "radius", GeometryError)
    if not max(1e3 * EPS * np.abs(middle).max(), 1e-100) < radius < 1e100:
        raise GeometryError(f"float64 cannot hold a radius of {radius:g} about {place(middle)}")
    return Region3D(NO_FACETS, [Sphere(middle.copy(), radius, 1, 0)], [part_name(name)], False)


def surface(
    vertices: ArrayLike, triangles: ArrayLike, names: str | Iterable[str] | None = None
) -> Region3D:
    """What a closed mesh of triangles encloses, once it is repaired."""
    names = names if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    points, cells = _checked(vertices, triangles)
    try:
        return _of_mesh(closed, points, cells, names)
    except GeometryError:
        if (union := _abutting(points, cells, names)) is None:
            raise
        return union.hosting(HostMesh.of(points, cells))


def _abutting(
    vertices: Array, triangles: Array, names: str | Iterable[str] | None
) -> Region3D | None:
    """The union of closed shells that share walls but no volume, if those are what a mesh has."""
    labels = np.array(names, object) if isinstance(names, list) else None
    if labels is not None and len(labels) != len(triangles):
        return None
    welded = np.unique(vertices + 0.0, axis=0, return_inverse=True)[1].reshape(-1)[triangles]
    for cells in (triangles, welded):
        # A side that more than two triangles share joins none of them.
        _, edge, uses = edges_of(cells)
        own = np.flatnonzero(uses[edge] == 2)
        shell = components(len(cells) + len(uses), own // 3, len(cells) + edge[own])[: len(cells)]
        if not 1 < len(numbers := np.unique(shell)) <= len(cells) / 4:
            continue
        with contextlib.suppress(GeometryError, ImportError):
            bodies = [
                _of_mesh(
                    closed,
                    vertices,
                    triangles[shell == i],
                    names if labels is None else labels[shell == i],
                )
                for i in numbers
            ]
            union = united(bodies)
            if abs(union.measure / sum(body.measure for body in bodies) - 1) < _NO_VOLUME:
                return union
    return None


def sheet(
    vertices: ArrayLike, triangles: ArrayLike, names: str | Iterable[str] | None = None
) -> Region:
    """The body of no thickness that an open mesh of triangles is."""
    return _of_mesh(two_sided, *_checked(vertices, triangles), names)


def _checked(vertices: ArrayLike, triangles: ArrayLike) -> tuple[Array, Array]:
    points = as_points(vertices, "vertices", (3,), GeometryError)
    cells = as_indices(triangles, "triangles", 3, len(points))
    require_at_most(len(cells), MOST_TRIANGLES, "triangles")
    return points, cells


def _of_mesh(
    repaired: Callable[[Array, Array, Array], Facets],
    points: Array,
    cells: Array,
    names: str | Iterable[str] | None,
) -> Region3D:
    if names is None or isinstance(names, str) or not isinstance(names, Iterable):
        given = [part_name(DEFAULT_PART if names is None else names)] * len(cells)
    elif len(given := [part_name(name) for name in names]) != len(cells):
        raise GeometryError(f"there are {len(given)} names for {len(cells)} triangles")
    index = {name: i for i, name in enumerate(dict.fromkeys(given))}
    facets = repaired(points, cells, np.array([index[name] for name in given], int))
    # A part may have had only triangles without area.
    kept, facets.part[:] = np.unique(facets.part, return_inverse=True)
    region = Region3D(facets, [], [list(index)[i] for i in kept], False)
    return region.hosting(HostMesh.of(points, cells))

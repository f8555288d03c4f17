"""Close points between the nodes of a surface, at which a user's function is compared with them."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.geometry._3d._bulges import Triangles
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._vectors import areas, sides
from madbno.geometry._boundary import SCANNED_AT_ONCE, ScanPoints
from madbno.polynomials import _harmonics, _simplex
from madbno.polynomials._gauss import gauss


def on_triangles(
    domain: Region3D, mesh: Triangles, face: Array, degree: int, width: float
) -> Iterator[ScanPoints]:
    """A lattice on each, with a point in every disk of this width in the frame.

    No point of a triangle is further from a corner than 1/√3 of its longest side.
    """
    longest = sides(mesh.corners).max(axis=1) + 2 * mesh.sags
    rows = np.maximum(2 * np.ceil(longest / (width * math.sqrt(3))), 3).astype(int)
    is_clear = norms(areas(mesh.corners)) / (longest * rows) > 1e-6 + 100 * domain.surface_tol
    each = _simplex.count(2, degree)
    for count in np.unique(rows[is_clear]):
        local, owners, starts, matrix = _lattice(int(count), degree)
        group = np.flatnonzero((rows == count) & is_clear)
        step = max(SCANNED_AT_ONCE // len(local), 1)
        for cells in (group[lo : lo + step] for lo in range(0, len(group), step)):
            yield ScanPoints(
                domain.frame.to_world(mesh[cells].points(local).reshape(-1, 3)),
                np.repeat(face[cells], len(local)),
                (cells[:, None] * each + owners).ravel(),
                (np.arange(len(cells))[:, None] * len(local) + starts).ravel(),
                functools.partial(_by_triangle, cells[:, None] * each + np.arange(each), matrix),
            )


def on_sphere(
    domain: Region3D, index: int, degree: int, nodes: slice, width: float
) -> Iterator[ScanPoints]:
    """A finer grid than the nodes', with a point in every cap of this width in the frame."""
    center, radius, _, _ = domain.spheres[index]
    # A node's patch is a square, or narrower. The middle of one is furthest from its corners.
    per_node = max(math.ceil(np.pi * radius / (degree + 1) / (width / math.sqrt(2))), 2)
    polar, longitudes, resampling = _finer_grid(degree, per_node)
    around = 2 * degree + 2
    step = max(SCANNED_AT_ONCE // (around * per_node**2), 1)
    for first in range(0, degree + 1, step):
        band = slice(first * per_node, (first + step) * per_node)
        away = _harmonics.on_circles(polar[band], longitudes)
        count = len(away) // per_node**2
        by_node = (
            np.arange(len(away)).reshape(-1, per_node, around, per_node).swapaxes(1, 2).ravel()
        )
        yield ScanPoints(
            domain.frame.to_world(center + radius * away[by_node]),
            np.full(len(away), len(domain.faces) + index),
            nodes.start + first * around + np.arange(count),
            per_node**2 * np.arange(count),
            functools.partial(_by_harmonics, nodes, resampling[band], by_node),
        )


@functools.lru_cache(maxsize=32)
def _lattice(rows: int, degree: int) -> tuple[Array, Array, Array, Array]:
    """Points in the order of their nearest nodes; those nodes and their runs; the interpolation."""
    i, j = np.tril_indices(rows)
    local = (np.column_stack([i - j, j]) + 1 / 3) / rows
    equilateral = np.array([[1, 0], [0.5, math.sqrt(0.75)]])
    nearest = KDTree(_simplex.rule(2, degree)[0] @ equilateral).query(local @ equilateral)[1]
    local = local[np.argsort(nearest, kind="stable")]
    owners, starts = np.unique(np.sort(nearest), return_index=True)
    return local, owners, starts, _simplex.to_modes(2, degree) @ _simplex.modes(local, degree).T


@functools.lru_cache(maxsize=4)
def _finer_grid(degree: int, per_node: int) -> tuple[Array, Array, _harmonics.Resampling]:
    """Polar angles and longitudes that cut each node's patch into per_node² pieces."""
    borders = np.arccos(np.clip(np.append(0, np.cumsum(gauss(degree + 1)[1])) - 1, -1, 1))
    steps = (np.arange(per_node * (degree + 1)) + 0.5) / per_node
    polar = np.interp(steps, np.arange(degree + 2), borders)
    longitudes = np.append(steps, steps + degree + 1) * np.pi / (degree + 1)
    return polar, longitudes, _harmonics.Resampling.onto(degree, polar, longitudes, slice(None))


def _by_triangle(nodes: Array, matrix: Array, values: Array) -> Array:
    return (values[:, nodes].reshape(-1, len(matrix)) @ matrix).reshape(len(values), -1)


def _by_harmonics(
    nodes: slice, resampling: _harmonics.Resampling, order: Array, values: Array
) -> Array:
    return resampling.of(values[:, nodes])[:, order]

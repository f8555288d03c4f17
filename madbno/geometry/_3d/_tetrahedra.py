"""Tetrahedra that fill a domain, but for thin skins between them and any spheres."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from madbno._arrays import Array, dots, norms, spiral
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._remesh import remeshed
from madbno.geometry._3d._vectors import areas, units
from madbno.geometry._gmsh import tetrahedra_inside

# The corners of each face, anticlockwise from outside. Face i is opposite corner i.
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])

# The eight parts of a tetrahedron, each of whose corners lies between two of its own.
_EIGHTHS = np.array(
    [
        [int(digit) for digit in part.replace(" ", "")]
        for part in (
            *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
            *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
        )
    ]
).reshape(8, 4, 2)

# The most vertices that a sphere gets only to make its skin thin.
_MOST_FOR_SKIN = 400


class Filling(NamedTuple):
    """Tetrahedra that fill a domain, in its local coordinates."""

    cells: Array  # (n, 4, 3)
    skin: Array  # Triangles that face a sphere, and which one.
    sphere: Array


def filled(domain: Region3D, size: float, thickness: float) -> Filling:
    """Tetrahedra with sides of about this size, which leave skins of about this thickness."""
    mesh = remeshed(domain.faces, lambda x: np.full(len(x), 1.3 * size))
    vertices = [mesh.vertices]
    triangles = [mesh.triangles]
    pieces = [mesh.face]
    for i in range(len(domain.spheres)):
        x, cells = _polyhedron(domain, i, size, thickness)
        triangles.append(cells + sum(map(len, vertices)))
        vertices.append(x)
        pieces.append(np.full(len(cells), len(domain.faces) + i))
    x, cells, piece = map(np.concatenate, (vertices, triangles, pieces))
    corners = tetrahedra_inside(
        x, cells, domain.piece_shells[piece], domain.piece_bodies[piece], size
    )
    is_flat = np.abs(volumes(corners)) < 1e-13 * norms(np.ptp(corners, axis=1)) ** 3
    on_sphere = piece >= len(domain.faces)
    return Filling(
        _ordered(corners[~is_flat]), x[cells[on_sphere]], piece[on_sphere] - len(domain.faces)
    )


def volumes(corners: Array) -> Array:
    """The volumes of tetrahedra (n, 4, 3)."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6


def eighths(corners: Array) -> Array:
    """Each cut in eight, along the shortest of the three inner diagonals."""
    choices = corners[:, [[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]]]
    diagonal = norms(choices[:, :, [0, 2]].sum(axis=2) - choices[:, :, [1, 3]].sum(axis=2))
    chosen = choices[np.arange(len(corners)), diagonal.argmin(axis=1)]
    return _ordered(chosen[:, _EIGHTHS].mean(axis=3).reshape(-1, 4, 3))


def _ordered(corners: Array) -> Array:
    """The corners, ordered for a positive volume and with corner 1 at the least height."""
    apex = norms(areas(corners[:, FACES].reshape(-1, 3, 3))).reshape(-1, 4).argmax(axis=1)
    corners = corners[np.arange(len(corners))[:, None], (apex[:, None] + np.arange(-1, 3)) % 4]
    return np.where(volumes(corners)[:, None, None] < 0, corners[:, [0, 1, 3, 2]], corners)


def _polyhedron(domain: Region3D, index: int, size: float, thickness: float) -> tuple[Array, Array]:
    """One that lies in the domain, facing out of it, and clear of the rest of the boundary."""
    center, radius, sign, _ = domain.spheres[index]
    # With n vertices the skin is about 4.5 radius / n thick.
    count = math.ceil(
        max(60, 14 * (radius / size) ** 2, min(4.5 * radius / thickness, _MOST_FOR_SKIN))
    )
    while True:
        away = spiral(count)
        cells = ConvexHull(away).simplices.astype(int)
        heights = dots(units(areas(away[cells])), away[cells[:, 0]])
        cells = np.where((heights * sign < 0)[:, None], cells[:, ::-1], cells)
        least = np.abs(heights).min()
        deep = center + radius * least ** (3 * sign) * np.vstack(
            [away, units(away[cells].sum(axis=1))]
        )
        if (domain.nearest(deep)[0] == len(domain.faces) + index).all() or count > 20_000:
            return center + radius * away / (least if sign < 0 else 1.0), cells
        count *= 2

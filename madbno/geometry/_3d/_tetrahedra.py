"""Tetrahedra that fill a domain, but for thin skins between them and any round surface."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from madbno._arrays import Array, dots, norms, spiral
from madbno.geometry._3d._bulges import lattice
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._curving import distortions
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._remesh import Remeshed, remeshed
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._gmsh import tetrahedra_inside
from madbno.polynomials import _simplex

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

# The least and the most radians of a curved face along a side, and the shortest over the size.
_ARCS = 0.22, 0.35
_SHORTEST = 1e-3


class Filling(NamedTuple):
    """Tetrahedra that fill a domain, in its local coordinates."""

    cells: Array  # (n, 4, 3)
    skin: Array  # Triangles that face a sphere, and which one.
    sphere: Array
    beneath: Remeshed | None = None  # If they face curved faces instead, the skeletons of those.


def filled(domain: Region3D, size: float, thickness: float) -> Filling:
    """Tetrahedra with sides of about this size, which leave skins of about this thickness."""
    if domain.facets.bulges:
        return _within_curved_faces(domain, size, thickness)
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
    corners = _inside(domain, Remeshed(x, cells, piece), size)
    on_sphere = piece >= len(domain.faces)
    return Filling(corners, x[cells[on_sphere]], piece[on_sphere] - len(domain.faces))


def _inside(domain: Region3D, mesh: Remeshed, size: float) -> Array:
    shell, body = domain.piece_shells[mesh.face], domain.piece_bodies[mesh.face]
    corners = tetrahedra_inside(mesh.vertices, mesh.triangles, shell, body, size)
    return _ordered(corners[np.abs(volumes(corners)) > 1e-13 * norms(np.ptp(corners, axis=1)) ** 3])


def _within_curved_faces(domain: Region3D, size: float, thickness: float) -> Filling:
    """Flat triangles on the true surface, with vertices moved inwards where they stand out."""
    faces = domain.faces
    own = faces.shape[faces.shape.bulges.is_curved]
    radii = (sides(own.corners) / (distortions(own)[0] + 1e-9)).min(axis=1)
    longest = np.clip(np.sqrt(8 * min(thickness, size) * radii), *np.outer(_ARCS, radii))
    longest = np.minimum(np.maximum(longest, _SHORTEST * size), 1.3 * size)
    tree = BVH(own.corners.reshape(-1, 3), np.arange(3 * len(own)).reshape(-1, 3))

    def wanted(x: Array) -> Array:
        triangle, _, _, distance = tree.nearest(x)
        return np.minimum(longest[triangle] + distance / 2, 1.3 * size)

    mesh = remeshed(faces, wanted)
    shape, x, local = (
        faces.shape.pieces(mesh.face, mesh.corners),
        mesh.vertices.copy(),
        lattice(4)[0],
    )
    x[mesh.triangles] = shape.chords
    normals = units(areas(shape.chords))
    out = dots(_simplex.mapped(shape.chords, local) - shape.points(local), normals[:, None]).max(
        axis=1
    )
    out *= out > 1e-12 + domain.surface_tol
    direction, depth = np.zeros_like(x), np.zeros(len(x))
    np.add.at(direction, mesh.triangles, (normals * out[:, None])[:, None])
    np.maximum.at(depth, mesh.triangles, out[:, None])
    x -= 1.2 * depth[:, None] * units(direction)
    is_skin = shape.bulges.is_curved | depth[mesh.triangles].any(axis=1)
    beneath = Remeshed(mesh.vertices, mesh.triangles[is_skin], mesh.face[is_skin])
    cells = _inside(domain, Remeshed(x, mesh.triangles, mesh.face), size)
    return Filling(cells, x[beneath.triangles], np.zeros(0, int), beneath)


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

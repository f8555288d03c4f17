"""The first panels of a surface, laid so that they can be graded towards its creases.

A face with three or four straight sides is one panel. Any other is triangulated, and gets a strip
of quadrilaterals along its rim: a triangle that touches a crease with one corner could not be cut
into thin layers.
"""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._panels import Panels
from madbno.geometry._3d._remesh import some_remeshed
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._graph import components, half_edges

# A rim's vertex moves inwards by this share of its triangles' least height. Below ½ none flips.
_STRIP = 0.4

# A quadrilateral with a corner that is flatter than this sine is no good as one panel.
_FLATTEST = 0.02


class Panelled(NamedTuple):
    """Panels that cover a surface."""

    panels: Panels
    face: Array
    crease: Array  # (n, 4): the one that each side lies on, or −1.
    turn: Array  # (n, 4): for the end of a strip, the angle by which the rim turns there.


def panelled(faces: Faces, longest: float) -> Panelled:
    """The triangles of general faces have sides up to the `longest`. A sheet's back gets none."""
    groups = [_whole(faces, 3), _whole(faces, 4)]
    is_left = faces.side >= 0
    for group in groups:
        is_left[group.face] = False
    if is_left.any():
        groups += _with_strips(faces, is_left, longest)
    panels = Panels.join([group.panels for group in groups])
    return Panelled(panels, *(np.concatenate([g[i] for g in groups]) for i in (1, 2, 3)))


def _whole(faces: Faces, count: int) -> Panelled:
    """The convex faces that have so many sides."""
    owner = faces.beside.T.ravel()
    halves = np.flatnonzero(((np.bincount(owner) == count) & (faces.side >= 0))[owner])
    own = halves[np.argsort(owner[halves], kind="stable")].reshape(-1, count)
    rims = np.vstack([faces.ends, faces.ends[:, ::-1]])[own]
    rows = np.arange(len(own))[:, None]
    order = np.zeros((len(own), count), int)
    for i in range(1, count):
        order[:, i] = (rims[..., 0] == rims[rows, order[:, i - 1 : i], 1]).argmax(axis=1)
    corners = faces.vertices[rims[rows, order, 0]]
    crease = own[rows, order] % len(faces.ends)
    face = owner[own[:, 0]]
    if count == 3:
        corners, crease = corners[:, [0, 1, 2, 2]], np.insert(crease, 2, -1, axis=1)
    else:
        is_convex = _sines(corners, faces.normals[face]).min(axis=1, initial=1.0) > _FLATTEST
        corners, crease, face = corners[is_convex], crease[is_convex], face[is_convex]
    return Panelled(Panels(corners, faces.normals[face]), face, crease, np.zeros(crease.shape))


def _with_strips(faces: Faces, chosen: Array, longest: float) -> list[Panelled]:
    """Triangles that have drawn back from the rims of their faces, and the strips in between."""
    mesh, crease = some_remeshed(faces, lambda x: np.full(len(x), longest), chosen)
    x = mesh.corners.reshape(-1, 3)
    crease = crease.ravel()
    following = np.arange(len(x)).reshape(-1, 3)[:, [1, 2, 0]].ravel()
    # The corners of one face around one vertex are a fan, and move together.
    inner = np.flatnonzero(crease < 0)
    pairs = inner[np.lexsort(np.sort(half_edges(mesh.triangles)[inner], axis=1).T)].reshape(-1, 2)
    fan = components(len(x), pairs.ravel(), following[pairs[:, ::-1].ravel()])

    rim = np.flatnonzero(crease >= 0)
    face = mesh.face[rim // 3]
    normals = faces.normals[face]
    start, end = fan[rim], fan[following[rim]]
    leaving, arriving, inwards = np.zeros((3, fan.max() + 1, 3))
    leaving[start] = arriving[end] = units(x[following[rim]] - x[rim])
    inwards[start] = np.cross(normals, leaving[start] + arriving[start])
    turn = np.arccos(np.clip(dots(leaving, arriving), -1, 1))
    room = np.full(len(turn), np.inf)
    heights = 2 * norms(areas(mesh.corners)) / sides(mesh.corners).max(axis=1)
    np.minimum.at(room, fan, np.repeat(heights, 3))
    moves = _STRIP * room[:, None] * units(inwards)
    for _ in range(40):
        a, b = x[rim], x[following[rim]]
        strips = np.stack([a, b, b + moves[end], a + moves[start]], axis=1)
        is_dented = _sines(strips, normals)[:, 2:] <= 0
        if not is_dented.any():
            break
        moves[np.append(start[is_dented[:, 0]], end[is_dented[:, 1]])] /= 2

    inside = Panels((x + moves[fan]).reshape(-1, 3, 3)[:, [0, 1, 2, 2]], faces.normals[mesh.face])
    none = np.full(len(rim), -1)
    return [
        Panelled(inside, mesh.face, np.full((len(mesh), 4), -1), np.zeros((len(mesh), 4))),
        Panelled(
            Panels(strips, normals),
            face,
            np.column_stack([crease[rim], none, none, none]),
            np.column_stack([0 * none, turn[end], 0 * none, turn[start]]),
        ),
    ]


def _sines(corners: Array, normals: Array) -> Array:
    """Of the angles at the corners of quadrilaterals; negative at a dent."""
    tangents = units(np.roll(corners, -1, axis=1) - corners)
    return dots(np.cross(np.roll(tangents, 1, axis=1), tangents), normals[:, None])

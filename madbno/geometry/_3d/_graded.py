"""Triangles that meet side to side, and lie in thin layers along the rim of an open mesh."""

import numpy as np

from madbno._arrays import Array
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._3d._repair import twins
from madbno.geometry._graph import half_edges


def on_the_rim(mesh: Remeshed) -> tuple[Array, Array]:
    """Which vertices, and which half edges, lie on it."""
    is_open = twins(mesh.triangles) == np.arange(3 * len(mesh))
    is_on = np.zeros(len(mesh.vertices), bool)
    is_on[half_edges(mesh.triangles)[is_open]] = True
    return is_on, is_open


def without_chords(mesh: Remeshed) -> Remeshed:
    """With a vertex inside on each triangle, and on each edge that is not on the rim."""
    while True:
        is_on, is_open = on_the_rim(mesh)
        ends, other = half_edges(mesh.triangles), twins(mesh.triangles)
        is_chord = (is_on[ends].all(axis=1) & ~is_open).reshape(-1, 3)
        if not is_chord.any():
            break
        # Each triangle is halved once in a pass, at its longest chord.
        lengths = np.linalg.norm(np.diff(mesh.vertices[ends], axis=1), axis=(1, 2))
        rank = np.unique([lengths, np.minimum(other, other[other])], axis=1, return_inverse=True)[1]
        chosen = 3 * np.arange(len(mesh)) + (is_chord * (1 + rank.reshape(-1, 3))).argmax(axis=1)
        chosen = chosen[is_chord.any(axis=1) & np.isin(other[chosen], chosen)]
        first, new = np.unique(np.minimum(chosen, other[chosen]), return_inverse=True)
        mesh = _fanned(mesh, chosen // 3, mesh.vertices[ends[first]].mean(axis=1), new, chosen)
    alone = np.flatnonzero(is_on[mesh.triangles].all(axis=1))
    return _fanned(mesh, alone, mesh.corners[alone].mean(axis=1), np.arange(len(alone)), alone[:0])


def _fanned(mesh: Remeshed, cells: Array, points: Array, new: Array, skipped: Array) -> Remeshed:
    """Some triangles, each replaced by those from a new point to its half edges, less some."""
    halves = (3 * cells[:, None] + np.arange(3)).ravel()
    added = np.column_stack(
        [half_edges(mesh.triangles)[halves], len(mesh.vertices) + np.repeat(new, 3)]
    )
    is_kept = ~np.isin(halves, skipped)
    return Remeshed(
        np.vstack([mesh.vertices, points]),
        np.vstack([np.delete(mesh.triangles, cells, axis=0), added[is_kept]]),
        np.append(np.delete(mesh.face, cells), mesh.face[halves[is_kept] // 3]),
    )


def layered(mesh: Remeshed, shares: Array) -> tuple[Remeshed, Array]:
    """A mesh `without_chords`, with each edge that leaves the rim cut at these falling shares.

    Also returns each triangle's layer: 0 away from the rim, then 1, 2 and so on towards it.
    """
    is_on = on_the_rim(mesh)[0][mesh.triangles]
    count = is_on.sum(axis=1)
    touches = count > 0
    # Each is turned so that its first corner is the odd one out.
    first = (is_on == (count == 1)[:, None]).argmax(axis=1)[touches]
    turned = np.take_along_axis(mesh.triangles[touches], (first[:, None] + np.arange(3)) % 3, 1)
    is_tip = count[touches] == 1
    rays = np.stack([turned[:, [0, 1]], turned[:, [0, 2]]], axis=1)
    rays[~is_tip] = rays[~is_tip, :, ::-1]
    edges, ray = np.unique(rays.reshape(-1, 2), axis=0, return_inverse=True)
    rim, inner = mesh.vertices[edges.T]
    points = rim[:, None] + shares[:, None] * (inner - rim)[:, None]
    numbers = len(mesh.vertices) + np.arange(len(edges) * len(shares)).reshape(len(edges), -1)
    along = np.column_stack([edges[:, 1], numbers, edges[:, 0]])[ray.reshape(-1, 2)]
    along[is_tip] = along[is_tip, ::-1]
    a, b, c, d = along[:, 0, :-1], along[:, 0, 1:], along[:, 1, 1:], along[:, 1, :-1]
    cells = np.stack([np.stack([a, b, c], axis=-1), np.stack([a, c, d], axis=-1)], axis=2)
    has_area = (cells != np.roll(cells, 1, axis=-1)).all(axis=-1)
    parent, layer, _ = np.nonzero(has_area)
    graded = Remeshed(
        np.vstack([mesh.vertices, points.reshape(-1, 3)]),
        np.vstack([mesh.triangles[~touches], cells[has_area]]),
        np.append(mesh.face[~touches], mesh.face[touches][parent]),
    )
    return graded, np.append(np.zeros((~touches).sum(), int), layer + 1)

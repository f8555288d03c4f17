"""Triangles of a chosen size on the faces of a surface."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._splitting import split
from madbno.geometry._3d._vectors import sides, units
from madbno.geometry._delaunay import constrained
from madbno.geometry._graph import edges_of, half_edges

# The longest side that is wanted at each of some points.
Size = Callable[[Array], Array]

# A crease is cut to this fraction of the size, which lets the diagonals of a grid pass.
_ON_CREASES = 0.7


@dataclass(frozen=True, eq=False)
class Remeshed:
    """Triangles that meet side to side, each in one face."""

    vertices: Array
    triangles: Array
    face: Array

    def __len__(self) -> int:
        return len(self.face)

    @property
    def corners(self) -> Array:
        """The corners of the triangles, (t, 3, 3)."""
        return self.vertices[self.triangles]

    def cut(self, chosen: Array, marks: Array | bool, faces: Faces) -> "Remeshed":
        """The mesh with the marked sides of some triangles halved. A back keeps its front's."""
        fronts = np.flatnonzero(faces.side[self.face] >= 0)
        ends = edges_of(self.triangles[fronts])[0]
        halves = np.sort(half_edges(self.triangles[chosen]))[
            np.broadcast_to(marks, (len(chosen), 3)).ravel()
        ]
        key = [len(self.vertices), 1]
        shares = np.where(np.isin(ends @ key, halves @ key), 0.5, np.nan)
        vertices, triangles, parent = split(self.vertices, self.triangles[fronts], shares)
        return Remeshed(vertices, triangles, self.face[fronts[parent]]).with_backs(faces)

    def with_backs(self, faces: Faces) -> "Remeshed":
        """The mesh, followed by the backs of any fronts in it."""
        front = np.flatnonzero(faces.side[self.face] > 0)
        triangles = np.vstack([self.triangles, self.triangles[front, ::-1]])
        return Remeshed(
            self.vertices, triangles, np.append(self.face, faces.twin[self.face[front]])
        )


NO_TRIANGLES = Remeshed(np.zeros((0, 3)), np.zeros((0, 3), int), np.zeros(0, int))


def remeshed(faces: Faces, size: Size, first: Array | None = None) -> Remeshed:
    """The creases are cut, and each face gets a constrained Delaunay triangulation.

    `first` (creases, 2) bounds the piece at each end, from which the pieces then double. The back
    of a sheet has the triangles of its front.
    """
    return _on_rims(faces, size, *_cut_creases(faces, size, first)).with_backs(faces)


def _on_rims(faces: Faces, size: Size, points: Array, ends: Array, crease: Array) -> Remeshed:
    """The triangles of all faces but the backs of sheets, within cut creases."""
    chosen = faces.side >= 0
    # The sides of each face, directed so that it lies on their left.
    face = faces.beside[crease].T.ravel()
    order = np.argsort(face, kind="stable")
    rims = np.vstack([ends, ends[:, ::-1]])[order]
    starts = np.searchsorted(face[order], np.arange(len(faces) + 1))
    whole = np.flatnonzero(chosen & (np.diff(starts) == 3))
    three = rims[starts[whole, None] + np.arange(3)]
    last = three[:, :, 0].sum(axis=1) - three[:, 0].sum(axis=1)
    filled = {
        i: _filled(points, rims[starts[i] : starts[i + 1]], faces.normals[i], size)
        for i in np.flatnonzero(chosen & (np.diff(starts) > 3)).tolist()
    }
    return _joined(points, np.column_stack([three[:, 0], last]), whole, filled)


def spaced(points: Array, spacing: Array) -> Array:
    """Indices of points, taken in order, no one of which lies within an earlier one's spacing."""
    tree = KDTree(points)
    is_free = np.ones(len(points), bool)
    taken = []
    for i in range(len(points)):
        if is_free[i]:
            is_free[tree.query_ball_point(points[i], spacing[i])] = False
            taken.append(i)
    return np.array(taken, int)


def _cut_creases(faces: Faces, size: Size, first: Array | None) -> tuple[Array, Array, Array]:
    points = faces.vertices
    ends = faces.ends
    crease = np.arange(len(faces.ends))
    crease = crease[(faces.side[faces.beside] >= 0).any(axis=1)]
    _, lead, copy = np.unique(
        np.sort(ends[crease]) @ [len(points), 1], return_index=True, return_inverse=True
    )
    if len(lead) == len(crease):
        return _cut_to_size(faces, size, first, crease)

    # The creases along one junction share their points.
    points, ends, own = _cut_to_size(faces, size, first, crease[np.sort(lead)])
    leads = crease[lead[copy]]
    starts, counts = np.searchsorted(own, leads), np.bincount(own)[leads]
    piece = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    is_alike = np.repeat(faces.ends[crease, 0] == faces.ends[leads, 0], counts)
    return (
        points,
        np.where(is_alike[:, None], ends[piece], ends[piece, ::-1]),
        crease.repeat(counts),
    )


def _cut_to_size(
    faces: Faces, size: Size, first: Array | None, crease: Array
) -> tuple[Array, Array, Array]:
    points, ends = faces.vertices, faces.ends[crease]
    while True:
        a, b = points[ends.T]
        wanted = np.array([size(x) for x in (a, (a + b) / 2, b)])
        pieces = np.ceil(norms(b - a) / (_ON_CREASES * wanted.max(axis=0)) - 1e-6).astype(int)
        pieces = np.maximum(pieces, np.where(norms(b - a) > wanted.min(axis=0), 2, 1))
        if first is not None:
            at_end = np.where(ends == faces.ends[crease], first[crease], np.inf).min(axis=1)
            pieces = np.maximum(pieces, np.where(norms(b - a) > at_end, 2, 1))
        if (pieces == 1).all():
            return points, ends, crease
        points, ends, crease = _cut(points, ends, crease, pieces)


def _cut(points: Array, ends: Array, crease: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """Each segment in so many equal pieces."""
    segment = np.repeat(np.arange(len(ends)), pieces)
    step = np.arange(len(segment)) - (np.cumsum(pieces) - pieces)[segment]
    a, b = points[ends[segment].T]
    added = (a + (step / pieces[segment])[:, None] * (b - a))[step > 0]
    first = np.where(step > 0, len(points) + np.cumsum(step > 0) - 1, ends[segment, 0])
    second = np.where(step + 1 < pieces[segment], np.roll(first, -1), ends[segment, 1])
    return np.vstack([points, added]), np.column_stack([first, second]), crease[segment]


def _filled(points: Array, rim: Array, normal: Array, size: Size) -> tuple[Array, Array]:
    """A face's inner points, and its triangles, in which inner point i has the number −1 − i."""
    ids, local = np.unique(rim, return_inverse=True)
    local = local.reshape(-1, 2)
    x = points[ids]
    spans = x[local[:, 1]] - x[local[:, 0]]
    first = units(spans[norms(spans).argmax()])
    axes = np.array([first, np.cross(normal, first)])
    origin = x.mean(axis=0)
    extent = np.ptp(x @ axes.T, axis=0)
    axes /= np.minimum(extent.max(), 1e3 * extent)[:, None]  # Qhull would lose a thinner face.
    while True:
        cells = constrained((x - origin) @ axes.T, local)
        lengths = sides(x[cells])
        longest = half_edges(cells).reshape(-1, 3, 2)[np.arange(len(cells)), lengths.argmax(axis=1)]
        middles = x[longest].mean(axis=1)
        lengths = lengths.max(axis=1)
        wanted = size(middles)
        new = np.flatnonzero(lengths > wanted)
        if len(new):
            new = new[np.argsort(-lengths[new], kind="stable")]
            new = new[~np.isin(longest[new] @ [len(x), 1], local @ [len(x), 1])]
            new = new[KDTree(x).query(middles[new])[0] > 0.3 * wanted[new]]
            new = new[spaced(middles[new], 0.3 * lengths[new])]
        if not len(new):
            return x[len(ids) :], np.append(ids, -1 - np.arange(len(x) - len(ids)))[cells]
        x = np.vstack([x, middles[new]])


def _joined(
    points: Array, whole: Array, face: Array, filled: dict[int, tuple[Array, Array]]
) -> Remeshed:
    vertices = [points]
    triangles = [whole]
    faces = [face]
    count = len(points)
    for i, (inner, cells) in filled.items():
        vertices.append(inner)
        triangles.append(np.where(cells < 0, count - 1 - cells, cells))
        faces.append(np.full(len(cells), i))
        count += len(inner)
    face = np.concatenate(faces)
    order = np.argsort(face, kind="stable")
    used, index = np.unique(np.vstack(triangles)[order], return_inverse=True)
    return Remeshed(np.vstack(vertices)[used], index.reshape(-1, 3), face[order])

"""Flat faces, cut along the curves where a user's predicates change.

Each face is traced in its own plane. The ends of its cuts become vertices of the face beyond, too.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno._errors import GeometryError, place
from madbno.geometry._3d._cut_lines import Cut, cuts_of, simplified
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._tracing import Noisy, traced
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._delaunay import constrained
from madbno.geometry._frame import Frame
from madbno.geometry._graph import components, half_edges
from madbno.geometry._picking import Picker, noisy
from madbno.geometry._shapely import shapely

# The step between samples, in units of the narrowest feature.
_STEP = 0.5

# The ends of cuts on a crease are one if they are within this share of the `_inset`.
_SNAP = 0.1

# A user's own triangles are fine enough to be picked whole if those that a change crosses are
# shorter than these shares of their body, and of the root of the part's area.
_OF_A_BODY, _OF_A_PART = 0.2, 0.5

# Samples that disagree with a trace over a strip of this many narrowest features show rounding.
_NOISY = 3

_SAMPLES_AT_ONCE = 500_000


def picked(domain: Region3D, picker: Picker) -> tuple[Facets, Array]:
    """The triangles, cut unless they may be picked whole, and the picker's label for each."""
    facets = domain.facets
    corners = facets.vertices[np.sort(facets.triangles)]
    labels = picker(_within(corners, np.full((len(corners), 2), 1 / 3)))
    if not len(facets):
        return facets, labels
    shares = _shares(corners, picker, domain.frame)
    others = 1 - shares[np.arange(len(labels)), labels]
    is_crossed = others > 1e-9
    if not is_crossed.any() or (facets.is_given and _are_fine(domain, shares, is_crossed)):
        return facets, labels
    return _cut(domain, picker, labels, is_crossed * others * norms(areas(corners)))


def _inset(frame: Frame) -> float:
    """The distance from a crease within which a change moves onto it.

    A test such as isclose(x, 1) is to take one face, and no sliver of its neighbours.
    """
    size = frame.extent.max()
    return float(np.clip(1.5e-5 * np.abs(frame.corners).max() + 2e-8, 2.5e-5 * size, 1e-4 * size))


def _within(corners: Array, weights: Array) -> Array:
    """Points of triangles. A coordinate that all three corners share is kept exactly."""
    return corners[:, 0] + np.einsum("ij,ijk->ik", weights, corners[:, 1:] - corners[:, :1])


def _shares(corners: Array, picker: Picker, frame: Frame) -> Array:
    """For each triangle, about the share of it that has each label, with −1 last."""
    rows = np.arange(len(corners))[:, None]
    corners = corners[rows, (sides(corners).argmax(axis=1)[:, None] + [0, 1, 2]) % 3]
    lengths, area = sides(corners), norms(areas(corners))
    # The samples lie on a copy that is shrunk about the centre of the inscribed circle.
    center = np.roll(lengths, -1, axis=1)[:, 1:] / lengths.sum(axis=1, keepdims=True)
    shrink = np.minimum(_inset(frame) * lengths.sum(axis=1) / (2 * area), 0.5)
    along, across = (
        np.ceil(extent / (_STEP * frame.narrowest)).astype(int) + 1
        for extent in (lengths[:, 0], 2 * area / lengths[:, 0])
    )
    ends = np.cumsum(along * across)
    counts = np.zeros((len(corners), len(picker.names) + 1))
    for start in range(0, ends[-1], _SAMPLES_AT_ONCE):
        index = np.arange(start, min(start + _SAMPLES_AT_ONCE, ends[-1]))
        own = np.searchsorted(ends, index, side="right")
        i, j = np.divmod(ends[own] - 1 - index, across[own])
        s, t = i / (along[own] - 1), j / (across[own] - 1)
        weights = np.column_stack([s * (1 - t), t])
        weights += shrink[own, None] * (center[own] - weights)
        np.add.at(counts, (own, picker(_within(corners[own], weights))), 1.001 - t)
    return counts / counts.sum(axis=1, keepdims=True)


def _are_fine(domain: Region3D, shares: Array, is_crossed: Array) -> bool:
    corners = domain.facets.vertices[domain.facets.triangles]
    longest = sides(corners).max(axis=1)[is_crossed]
    lo, hi = np.full((2, domain.shell.max() + 1, 3), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(lo, domain.shell, corners.min(axis=1))
    np.maximum.at(hi, domain.shell, corners.max(axis=1))
    widths = np.sqrt((norms(areas(corners)) * (domain.facets.side >= 0)) @ shares[:, :-1])
    return bool(
        (longest <= _OF_A_BODY * norms(hi - lo)[domain.shell[is_crossed]]).all()
        and (longest[:, None] * (shares[is_crossed, :-1] > 0) <= _OF_A_PART * widths).all()
    )


@dataclass(frozen=True, eq=False)
class _Face:
    """A flat face with coordinates in its plane. It lies to the left of the sides `rim`."""

    origin: Array
    axes: Array
    rim: Array

    @classmethod
    def of(cls, vertices: Array, triangles: Array) -> _Face:
        rim = half_edges(triangles)[twins(triangles) == np.arange(3 * len(triangles))]
        x = vertices[rim[:, 0]]
        normal = units(areas(vertices[triangles]).sum(axis=0))
        spans = vertices[rim[:, 1]] - x
        second = units(np.cross(normal, spans[norms(spans).argmax()]))
        return cls(
            x[0] + (x - x[0]).mean(axis=0), np.array([np.cross(second, normal), second]), rim
        )

    def flat(self, x: Array) -> Array:
        return (x - self.origin) @ self.axes.T

    def lifted(self, y: Array) -> Array:
        return self.origin + y @ self.axes


def _cut(domain: Region3D, picker: Picker, labels: Array, unlike: Array) -> tuple[Facets, Array]:
    """As `picked`, from the label at each triangle's centre and the area that is `unlike` it."""
    old, narrowest = domain.facets, domain.frame.narrowest
    front = np.flatnonzero(old.side >= 0)
    face_of = domain.faces.of_triangle[front]
    order = front[np.argsort(face_of, kind="stable")]
    members = np.split(order, np.cumsum(np.bincount(face_of))[:-1])
    # A change may also run along the sides of a face's triangles.
    is_mixed = (unlike[front] > 0) | (labels[front] != labels[[own[0] for own in members]][face_of])
    faces = functools.cache(lambda i: _Face.of(old.vertices, old.triangles[members[i]]))
    cuts = _all_cuts(domain, picker, faces, np.unique(face_of[is_mixed]).tolist())
    for i, own in cuts.items():
        if not own and unlike[members[i]].sum() > _NOISY * domain.frame.size * narrowest:
            raise noisy(faces(i).origin)
    rims = _Rims(old.vertices, _SNAP * _inset(domain.frame))
    paths = {i: [rims.path(faces(i), cut) for cut in own] for i, own in cuts.items()}
    vertices = np.array(rims.vertices)

    keys = np.sort(half_edges(old.triangles[front])) @ [len(vertices), 1]
    is_split = np.isin(keys, [a * len(vertices) + b for a, b in rims.on_edges]).reshape(-1, 3)
    redone = sorted({*cuts, *face_of[is_split.any(axis=1)].tolist()})
    source = [front[~np.isin(face_of, redone)]]
    triangles, found = [old.triangles[source[0]]], [labels[source[0]]]
    for i in redone:
        face = faces(i)
        rim = np.array([side for a, b in face.rim.tolist() for side in rims.sides(a, b)])
        used, inner = _sides_within(paths.get(i, []), rim)
        triangles.append(_filled(face.flat(vertices[used]), used, rim, inner))
        found.append(_votes(vertices, triangles[-1], inner, picker))
        source.append(np.full(len(triangles[-1]), members[i][0]))

    cells, origin, labels = np.vstack(triangles), np.concatenate(source), np.concatenate(found)
    back = np.flatnonzero(old.side[origin] > 0)
    used, cells = np.unique(np.vstack([cells, cells[back, ::-1]]), return_inverse=True)
    part = old.part[np.append(origin, origin[back])]
    side = np.append(old.side[origin], np.full(len(back), -1))
    facets = Facets(vertices[used], cells.reshape(-1, 3), part, side, is_given=False)
    return facets, np.append(labels, labels[back])


def _all_cuts(
    domain: Region3D, picker: Picker, faces: Callable[[int], _Face], first: list[int]
) -> dict[int, list[Cut]]:
    """The cuts of some faces, and of any face that one of them runs on into."""
    facets = domain.facets
    triangles, face_of = (
        facets.triangles[facets.side >= 0],
        domain.faces.of_triangle[facets.side >= 0],
    )
    keys = half_edges(triangles) @ [len(facets.vertices), 1]
    order = np.argsort(keys)
    cuts: dict[int, list[Cut]] = {}
    seeds: dict[int, list[Array]] = {i: [] for i in first}
    reach = _inset(domain.frame)
    while first:
        for i in first:
            cuts[i] = _traced_on(faces(i), domain, picker, np.reshape(seeds[i], (-1, 3)))
        ends = {
            i: [(faces(i).lifted(x), side) for cut in own for x, side in cut.ends if side >= 0]
            for i, own in cuts.items()
        }
        again = set()
        for i in first:
            for x, side in ends[i]:
                key = faces(i).rim[side] @ [1, len(facets.vertices)]
                twin = order[np.searchsorted(keys, key, sorter=order) % len(keys)]
                beyond = int(face_of[twin // 3])
                known = [*seeds.get(beyond, ()), *(y for y, _ in ends.get(beyond, ()))]
                if keys[twin] == key and (norms(np.reshape(known, (-1, 3)) - x) > reach).all():
                    seeds.setdefault(beyond, []).append(x)
                    again.add(beyond)
        first = sorted(again)
    return cuts


def _traced_on(face: _Face, domain: Region3D, picker: Picker, seeds: Array) -> list[Cut]:
    """The cuts of a face, with sides short enough that they meet neither another nor the rim."""
    size, narrowest = domain.frame.extent.max(), domain.frame.narrowest
    rim = face.flat(domain.facets.vertices[face.rim])
    outline = shapely.multilinestrings(shapely.linestrings(rim))
    region = shapely.build_area(outline)
    inset = min(_inset(domain.frame), region.area / region.length / 2)
    # Uneven margins keep the grid off the lines of symmetry, where rounding would decide.
    box = np.reshape(region.bounds, (2, 2)) + inset * np.array([[0.43, 0.29], [-0.37, -0.23]])
    try:
        lines, step = traced(
            lambda y: picker(face.lifted(y)), box, _STEP * narrowest, inset, face.flat(seeds)
        )
    except Noisy as noise:
        raise noisy(face.lifted(noise.args[0])) from None
    fine = cuts_of(lines, step, rim, region.buffer(-inset, join_style="mitre"))
    for share in 4.0 ** -np.arange(6):
        cuts = [cut._replace(points=simplified(cut.points, size, share)) for cut in fine]
        paths = [shapely.linestrings(cut.points) for cut in cuts]
        bends = np.vstack([np.zeros((0, 2)), *(cut.points[1:-1] for cut in cuts)])
        if not cuts or (
            _meet_at_ends(paths)
            and shapely.contains_xy(region, *bends.T).all()
            and region.buffer(1e-6 * inset).covers(shapely.multilinestrings(paths))
        ):
            return cuts
    raise GeometryError(
        f"the outlines of the parts come too close to each other on the face around "
        f"{place(face.origin)}; let them overlap, or leave a wider gap"
    )


def _meet_at_ends(paths: list[shapely.Geometry]) -> bool:
    """Whether lines are simple, and have only their ends in common."""
    points = map(shapely.get_coordinates, paths)
    segments = np.vstack([np.stack([x[:-1], x[1:]], axis=1) for x in points])
    return bool(shapely.is_simple(shapely.multilinestrings(shapely.linestrings(segments))))


class _Rims:
    """The vertices of a mesh, with those that cuts add. Some of them lie `on_edges` of faces."""

    def __init__(self, vertices: Array, snap: float) -> None:
        self.vertices = list(vertices)
        self.on_edges: dict[tuple[int, int], list[int]] = {}
        self._inner: dict[bytes, int] = {}
        self._snap = snap

    def path(self, face: _Face, cut: Cut) -> list[int]:
        """The vertices along a cut."""
        first, last = (
            self._inside(face.lifted(y))
            if side < 0
            else self._on_edge(face.lifted(y), *sorted(face.rim[side]))
            for y, side in cut.ends
        )
        return [first, *map(self._inside, face.lifted(cut.points[1:-1])), last]

    def sides(self, a: int, b: int) -> list[tuple[int, int]]:
        """The pieces of the edge from a to b."""
        between = self.on_edges.get((min(a, b), max(a, b)), [])
        between = sorted(between, key=lambda i: float(norms(self.vertices[i] - self.vertices[a])))
        return list(itertools.pairwise([a, *between, b]))

    def _inside(self, point: Array) -> int:
        index = self._inner.setdefault(point.tobytes(), len(self.vertices))
        if index == len(self.vertices):
            self.vertices.append(point)
        return index

    def _on_edge(self, point: Array, a: int, b: int) -> int:
        start, span = self.vertices[a], self.vertices[b] - self.vertices[a]
        point = start + span * dots(point - start, span) / dots(span, span)
        known = [a, b, *self.on_edges.get((a, b), ())]
        gaps = norms(np.array([self.vertices[i] for i in known]) - point)
        if gaps.min() < self._snap:
            return int(known[gaps.argmin()])
        self.on_edges.setdefault((a, b), []).append(len(self.vertices))
        self.vertices.append(point)
        return len(self.vertices) - 1


def _sides_within(paths: list[list[int]], rim: Array) -> tuple[Array, Array]:
    """The vertices of a face, and the sides of its cuts, apart from any that fell on its rim."""
    inner = {tuple(sorted(side)) for path in paths for side in itertools.pairwise(path)}
    inner -= {tuple(sorted(side)) for side in rim.tolist()}
    pairs = np.array(sorted(side for side in inner if side[0] != side[1]), int).reshape(-1, 2)
    return np.unique(np.vstack([rim, pairs])), pairs


def _filled(flat: Array, own: Array, rim: Array, inner: Array) -> Array:
    """Triangles within a rim that have the `inner` sides too. `flat` are the vertices `own`."""
    extent = np.ptp(flat, axis=0)
    flat = flat / np.minimum(extent.max(), 1e3 * extent)  # Qhull would lose a thinner face.
    return own[constrained(flat, np.searchsorted(own, np.vstack([rim, inner, inner[:, ::-1]])))]


def _votes(
    vertices: Array, triangles: Array, cuts: Array, label: Callable[[Array], Array]
) -> Array:
    """For each triangle, the label of most of the area that no cut parts from it."""
    key = [len(vertices), 1]
    is_joined = ~np.isin(np.sort(half_edges(triangles)) @ key, cuts @ key)
    own = np.flatnonzero(is_joined)
    piece = components(len(triangles), own // 3, twins(triangles)[own] // 3)
    labels = label(_within(vertices[triangles], np.full((len(triangles), 2), 1 / 3))) + 1
    votes = np.zeros((piece.max() + 1, labels.max() + 1))
    np.add.at(votes, (piece, labels), norms(areas(vertices[triangles])))
    return votes.argmax(axis=1)[piece] - 1

"""The faces of a surface and the creases between them.

A face is a flat polygon, however its triangles were cut; or one curved triangle.
"""

import functools
import itertools

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._vectors import areas, in_triangles, units
from madbno.geometry._graph import components, edges_of, half_edges, runs


class Faces:
    """Crease c runs from `ends[c, 0]` to `ends[c, 1]`, with face `beside[c, 0]` on its left.

    Each triangle is in the face `of_triangle`, and a crease is `bent` at most from their sides.
    `side` is as in `Facets`, and `twin` is the other face of a sheet, or else the face itself.
    `shape` has a triangle of each, whose bulge is the face's. `normals` and `area` are those of the
    skeletons.
    """

    def __init__(
        self,
        facets: Facets,
        of_triangle: Array,
        ends: Array,
        beside: Array,
        bent: float,
    ) -> None:
        vertices, triangles, part, side = (
            facets.vertices,
            facets.triangles,
            facets.part,
            facets.side,
        )
        self.vertices = vertices
        self.of_triangle = of_triangle
        self.ends = ends
        self.beside = beside
        self.bent = bent
        first = np.unique(of_triangle, return_index=True)[1]
        self.part, self.side = part[first], side[first]
        self.twin = np.arange(len(first))
        self.twin[of_triangle[side > 0]] = of_triangle[side < 0]
        self.twin[of_triangle[side < 0]] = of_triangle[side > 0]
        corners = vertices[triangles]
        self.shape = facets.shape[first]
        self.normals, self.area, self.middles = _planes(corners, of_triangle)
        heights = _heights(corners, of_triangle, self.normals, self.middles)
        # How far a mesh of the faces may lie from the triangles.
        self.deviation = bent + 2 * heights.max(initial=0.0)
        self.deviation += self.shape.bulges.triangle_errors.max(initial=0.0)
        span = vertices[self.ends[:, 1]] - vertices[self.ends[:, 0]]
        self.lengths, self.tangents = norms(span), units(span)
        # Measured through the domain: below π at a convex edge.
        self.angles = np.pi - self.bends(vertices[ends], beside)
        self.angles[self.twin[beside[:, 0]] == beside[:, 1]] = 2 * np.pi

    def bends(self, ends: Array, beside: Array) -> Array:
        """The angle by which the surface turns between two faces, amid stretches (k, 2, 3)."""
        middles = ends.mean(axis=1)
        first, second = (self.normals_over(face, middles) for face in beside.T)
        tangents = self.tangents_over(beside[:, 0], middles, ends[:, 1] - ends[:, 0])
        return np.arctan2(dots(np.cross(first, second), tangents), dots(first, second))

    def lifted(self, face: Array, x: Array) -> Array:
        """The true points over points of the faces' skeletons."""
        found, own = x.copy(), self.shape.bulges.is_curved[face]
        found[own] = self.shape.over(face[own], x[own]).x
        return found

    def normals_over(self, face: Array, x: Array) -> Array:
        """The unit normals there."""
        found, own = self.normals[face], self.shape.bulges.is_curved[face]
        found[own] = units(self.shape.over(face[own], x[own]).normals)
        return found

    def tangents_over(self, face: Array, x: Array, steps: Array) -> Array:
        """The unit tangents there, along steps on the skeletons."""
        found, own = steps.copy(), self.shape.bulges.is_curved[face]
        corners, jets = self.shape.corners[face[own]], self.shape.over(face[own], x[own])
        local = in_triangles(corners, corners[:, :1] + steps[own, None])[:, 0]
        found[own] = local[:, :1] * jets.first + local[:, 1:] * jets.second
        return units(found)

    @functools.cached_property
    def solid_angles(self) -> Array:
        """The solid angle of the domain at each vertex: 2π where the surface is flat."""
        bends = np.repeat(self.angles - np.pi, 2)
        return 2 * np.pi + np.bincount(self.ends.ravel(), bends, len(self.vertices))

    def __len__(self) -> int:
        return len(self.part)


def find_faces(facets: Facets, flatness: float) -> Faces:
    """Triangles of one part count as flat if they are within `flatness` of a plane.

    The backs of sheets come last, and mirror their fronts. A junction, where seams meet other
    faces, is a crease of the boundary and a rim of each seam.
    """
    vertices, side = facets.vertices, facets.side
    triangles, is_front = facets.triangles[side >= 0], side[side >= 0] > 0
    _, edge, uses = edges_of(triangles)
    halves, is_junction = np.arange(len(edge)), uses[edge] > 2
    other = twins(triangles + len(vertices) * is_front[:, None])
    other = np.where(is_junction & is_front.repeat(3), halves, other)
    kind = np.where(facets.bulges.is_curved, -1 - np.arange(len(side)), facets.part)[side >= 0]
    neighbours = np.where(is_junction, halves, other).reshape(-1, 3) // 3
    face = _grown(vertices[triangles], kind, neighbours, flatness)
    if is_junction.any():
        # A face that has grown around the end of a junction falls apart again.
        is_slit = is_junction & (other != halves) & (face[halves // 3] == face[other // 3])
        face = np.where(np.isin(face, face[halves[is_slit] // 3]), len(face) + halves[::3], face)
        face = np.unique(face + 5 * len(face) * is_front, return_inverse=True)[1]
    is_thin = np.bincount(face, is_front) > 0
    back = np.where(is_thin, len(is_thin) + np.cumsum(is_thin) - 1, -1)
    left = np.repeat(face, 3)
    right = np.where(other == np.arange(len(other)), back[left], face[other // 3])
    ends = half_edges(triangles)[left < right]
    beside = np.column_stack([left, right])[left < right]
    bent = 0.0
    if not is_junction.any():
        ends, beside, bent = _straightened(vertices, ends, beside, flatness)
    within = is_thin[beside[:, 0]] & (beside[:, 1] < len(is_thin))
    ends, beside = np.vstack([ends, ends[within, ::-1]]), np.vstack([beside, back[beside[within]]])
    of_triangle = np.empty(len(side), int)
    of_triangle[side >= 0], of_triangle[side < 0] = face, back[face[is_front]]
    return Faces(facets, of_triangle, ends, beside, bent)


def _planes(corners: Array, face: Array) -> tuple[Array, Array, Array]:
    """The normal, the area and the centroid of each face."""
    vectors = areas(corners)
    area = norms(vectors)
    sums = np.zeros((face.max(initial=-1) + 1, 7))
    np.add.at(sums, face, np.column_stack([vectors, area[:, None] * corners.mean(axis=1), area]))
    return units(sums[:, :3]), sums[:, 6], sums[:, 3:6] / sums[:, 6:]


def _heights(corners: Array, face: Array, normals: Array, middles: Array) -> Array:
    return np.abs(dots(corners - middles[face, None], normals[face, None])).max(axis=1)


def _grown(corners: Array, part: Array, neighbours: Array, flatness: float) -> Array:
    """The face of each triangle."""
    vectors = areas(corners)
    own = np.repeat(np.arange(len(corners)), 3)
    area = norms(vectors)
    other = neighbours.ravel()
    # A sliver's own normal is mostly rounding, so the larger of two neighbours gives the plane.
    larger, smaller = np.where(area[own] >= area[other], [own, other], [other, own])
    off = np.abs(dots(corners[smaller] - corners[larger, :1], units(vectors[larger])[:, None]))
    joins = (off.max(axis=1) < flatness) & (part[own] == part[other])
    joins &= dots(vectors[own], vectors[other]) > 0
    face = components(len(corners), own[joins], other[joins])

    # Gentle bends add up. Where they did, faces grow outwards from their largest triangles.
    normals, _, middles = _planes(corners, face)
    is_left = np.isin(face, face[_heights(corners, face, normals, middles) > flatness])
    for seed in np.flatnonzero(is_left)[np.argsort(-area[is_left], kind="stable")]:
        front = [seed]
        total = vectors[seed].copy()
        origin = corners[seed].mean(axis=0)
        if is_left[seed]:
            is_left[seed] = False
            face[seed] = len(corners) + seed
            for t in front:
                for n in neighbours[t][joins[3 * t : 3 * t + 3] & is_left[neighbours[t]]]:
                    if np.abs((corners[n] - origin) @ total).max() < flatness * norms(total):
                        is_left[n] = False
                        face[n] = face[seed]
                        total = total + vectors[n]
                        front.append(n)
    return np.unique(face, return_inverse=True)[1]


def _straightened(
    vertices: Array, ends: Array, beside: Array, flatness: float
) -> tuple[Array, Array, float]:
    """The edges with each straight run as one, and how far a vertex was from its run."""
    stops = np.bincount(ends.ravel(), minlength=len(vertices)) != 2
    passes = ~stops[ends].all(axis=1)
    found = [ends[~passes]]
    faces = [beside[~passes]]
    bent = 0.0
    ends, beside = ends[passes], beside[passes]
    for path, edges in runs(ends, stops):
        if ends[edges[0], 0] != path[0]:
            path = path[::-1]
        if path[0] == path[-1]:  # A loop starts at a corner: the vertex farthest from another.
            path = np.roll(path[1:], -int(norms(vertices[path[1:]] - vertices[path[0]]).argmax()))
            path = np.append(path, path[0])
        # Douglas and Peucker's way.
        kept = [0]
        stack = [len(path) - 1]
        while stack:
            x = vertices[path[kept[-1] : stack[-1] + 1]] - vertices[path[kept[-1]]]
            along = np.clip(x @ units(x[-1]), 0, norms(x[-1]))
            off = norms(x - along[:, None] * units(x[-1]))
            if off.max() > flatness or not x[-1].any():
                stack.append(kept[-1] + int(off.argmax()))
            else:
                kept.append(stack.pop())
                bent = max(bent, float(off.max()))
        found.append(np.array(list(itertools.pairwise(path[kept]))))
        faces.append(np.repeat(beside[edges[:1]], len(kept) - 1, axis=0))
    return np.vstack(found), np.vstack(faces), bent

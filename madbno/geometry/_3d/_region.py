"""Domains in 3D."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from madbno._arrays import Array, dots, norms, spiral
from madbno._errors import GeometryError, place
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._contact import require_disjoint
from madbno.geometry._3d._faces import Faces, find_faces
from madbno.geometry._3d._facets import NO_FACETS, Facets
from madbno.geometry._3d._remesh import remeshed
from madbno.geometry._3d._round import ellipsoid_facets
from madbno.geometry._3d._seams import is_single
from madbno.geometry._frame import Frame
from madbno.geometry._region import DEFAULT_PART, THIN, Region, diameter

# Triangles within this fraction of the size from a plane are one face: a file in float32, or with
# seven digits, is that rough.
FLATNESS = 5e-7

_TOUCHES = (
    "a hole must lie strictly inside, unlike what difference() takes, but crosses or touches the "
    "boundary"
)

# The steps of sphere tracing that end the search for a wall.
_TRACING_STEPS = 5


class Sphere(NamedTuple):
    """A sphere of the boundary. Its sign is 1 if the domain lies inside it, and else −1."""

    center: Array
    radius: float
    sign: int
    part: int

    def facets(self) -> Facets:
        """The sphere as curved triangles."""
        found = ellipsoid_facets(self.center, np.full(3, self.radius))
        return replace(found.reversed(self.sign < 0), part=np.full(len(found), self.part))


class Region3D(Region):
    """Bodies, or their exterior, bounded by closed surfaces of triangles and by spheres.

    The pieces of the boundary are the faces, followed by the spheres. Beside curved triangles,
    those become such triangles too. `faces`, `spheres` and the methods that locate points are in
    the frame.
    """

    def __init__(
        self,
        facets: Facets,
        balls: Sequence[Sphere],
        names: Sequence[str],
        is_exterior: bool,
        frame: Frame | None = None,
        faces: Faces | None = None,
    ) -> None:
        if facets.bulges and balls:
            facets, balls = Facets.join([facets, *(ball.facets() for ball in balls)]), ()
        if faces is not None:  # From a saved file.
            self.faces = faces
        self.facets = facets
        self.balls = tuple(balls)
        self.names = tuple(names)
        super().__init__(frame or frame_of(facets, balls), is_exterior)
        self.spheres = [
            ball._replace(
                center=self.frame.to_local(ball.center), radius=ball.radius * self.frame.scale
            )
            for ball in balls
        ]

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names

    @property
    def measure(self) -> float:
        """The volume."""
        return math.inf if self.is_exterior else float(self._shell_volumes.sum())

    def drawing(self) -> tuple[Array, Array, Array]:
        size = self.frame.size * self.frame.scale
        mesh = remeshed(self.faces, lambda x: np.full(len(x), size / 40))
        corners = [self.faces.shape.pieces(mesh.face, mesh.corners).chords]
        piece = [mesh.face]
        for i, (center, radius, _, _) in enumerate(self.spheres):
            away = spiral(int(np.clip(16_000 * (radius / size) ** 2, 200, 4000)))
            corners.append(center + radius * away[ConvexHull(away).simplices])
            piece.append(np.full(len(corners[-1]), len(self.faces) + i))
        x = np.vstack(corners)
        middles = self.nearest(x.mean(axis=1))[1]
        return self.frame.to_world(x), np.concatenate(piece), self.frame.to_world(middles)

    def holds(self, centered: Array) -> Array:
        x = centered * self.frame.scale
        inside = self.encloses(x)
        reach = self.frame.extent * (self.frame.scale / 2) + self.surface_tol
        reach = reach + 0.01 * bool(self.facets.bulges)  # The box is that of some samples.
        unsure = np.flatnonzero(~inside & (np.abs(x) <= reach).all(axis=1))
        inside[unsure] = self.nearest(x[unsure])[2] <= self.surface_tol
        return inside

    def distances(self, points: Array) -> Array:
        return self.nearest(self.frame.to_local(points))[2] / self.frame.scale

    @property
    def thickness(self) -> float:
        return self.surface_tol / self.frame.scale

    @functools.cached_property
    def is_thin(self) -> Array:
        return np.append(self.faces.side != 0, np.zeros(len(self.balls), bool))

    @functools.cached_property
    def without_sheets(self) -> "Region3D":
        """The region as a source sees it, in the same frame."""
        is_solid = self.facets.side == 0
        if is_solid.all() or self.is_exterior:
            return self
        return Region3D(self.facets.only(is_solid), self.balls, self.names, False, self.frame)

    @functools.cached_property
    def without_spheres(self) -> "Region3D":
        """The same region in the same frame, with curved triangles for any spheres."""
        if not self.balls:
            return self
        facets = Facets.join([self.facets, *(ball.facets() for ball in self.balls)])
        return Region3D(facets, (), self.names, self.is_exterior, self.frame)

    def mapped(self, matrix: Array, shift: Array) -> "Region3D":
        balls = [ball._replace(center=matrix @ ball.center + shift) for ball in self.balls]
        return Region3D(self.facets.mapped(matrix, shift), balls, self.names, self.is_exterior)

    def require_room(self) -> None:
        if self.facets.side.any():  # Finding the faces is dear.
            super().require_room()

    @property
    def has_thin_body(self) -> bool:
        area = np.bincount(self.piece_shells[: len(self.faces)], self.faces.area) / 2
        volume = -self._shell_volumes[: len(area)] * self.frame.scale**3
        return bool(((volume > 0) & (volume < THIN * area**1.5)).any())

    def neighbours(self) -> Array:
        return self.faces.beside

    def _outside(self) -> "Region3D":
        if (cavity := self.cavity()) is not None:
            raise GeometryError(
                f"the exterior must be one piece, but the cavity at {cavity} is another"
            )
        balls = [ball._replace(sign=-1) for ball in self.balls]
        return Region3D(self.facets.reversed(), balls, self.names, True)

    def without(self, holes: Sequence[Region]) -> "Region3D":
        bodies = list(map(_as_hole, holes))
        names = list(dict.fromkeys(name for body in (self, *bodies) for name in body.names))
        index = {name: i for i, name in enumerate(names)}
        meshes = [self.facets]
        balls = list(self.balls)
        for body in bodies:
            part = np.array([index[name] for name in body.names])
            meshes.append(replace(body.facets.reversed(), part=part[body.facets.part]))
            balls += [ball._replace(sign=-1, part=int(part[ball.part])) for ball in body.balls]
        domain = Region3D(Facets.join(meshes), balls, names, self.is_exterior)
        require_disjoint(meshes + [ball.facets() for ball in balls if not domain.balls], _TOUCHES)
        if (point := domain.contact_of_spheres()) is not None:
            raise GeometryError(f"{_TOUCHES} near {place(point)}")
        self._require_nested(bodies)
        return domain

    def _require_nested(self, holes: list["Region3D"]) -> None:
        """Refuse holes that lie outside, or around another. No surfaces meet."""
        marks = np.vstack([self.marks, *(hole.marks for hole in holes)])
        owner = np.repeat(np.arange(-1, len(holes)), [len(r.marks) for r in (self, *holes)])
        is_outside = (owner >= 0) & ~self.contains(marks)
        is_surrounded = np.zeros(len(marks), bool)
        around = KDTree(marks)
        for i, hole in enumerate(holes):
            near = np.array(around.query_ball_point(hole.frame.center, hole.frame.size), int)
            near = near[owner[near] != i]
            held = near[hole.contains(marks[near])]
            is_outside[held[owner[held] > i]] = True
            is_surrounded[held[owner[held] < i]] = True
        if is_outside.any():
            raise GeometryError(
                f"the hole through {place(marks[is_outside][0])} lies outside the domain"
            )
        if is_surrounded.any():
            raise GeometryError(
                f"the hole surrounds the earlier one at {place(marks[is_surrounded][0])}"
            )

    @property
    def holes(self) -> int:
        return int((self._shell_volumes < 0).sum())

    @functools.cached_property
    def piece_parts(self) -> Array:
        return np.append(self.faces.part, [sphere.part for sphere in self.spheres]).astype(int)

    @functools.cached_property
    def faces(self) -> Faces:
        vertices = self.facets.vertices
        flatness = FLATNESS * self.frame.size + self.frame.rounding
        if is_single(vertices):  # A file in float32 is rougher far from the origin.
            flatness += min(2e-7 * np.abs(vertices).max(), 1e-4 * self.frame.size)
        return find_faces(self.local, flatness * self.frame.scale)

    @functools.cached_property
    def local(self) -> Facets:
        """The triangles in the frame."""
        return self.facets.in_frame(self.frame)

    @functools.cached_property
    def surface_tol(self) -> float:
        """Within this distance in the frame, a point is on the boundary."""
        return self.frame.rounding * self.frame.scale + self.faces.deviation

    @property
    def bvh(self) -> BVH:
        return self.local.bvh

    @functools.cached_property
    def shell(self) -> Array:
        """The closed surface that each triangle belongs to. The spheres are numbered last."""
        return self.facets.shells()

    @functools.cached_property
    def piece_shells(self) -> Array:
        of_faces = self.shell[np.unique(self.faces.of_triangle, return_index=True)[1]]
        return np.append(of_faces, of_faces.max(initial=-1) + 1 + np.arange(len(self.spheres)))

    @functools.cached_property
    def _shell_volumes(self) -> Array:
        balls = [4 / 3 * np.pi * ball.sign * ball.radius**3 for ball in self.balls]
        return np.append(self.facets.volumes(self.shell), balls)

    @functools.cached_property
    def marks(self) -> Array:
        """A point of each shell, in the user's coordinates."""
        first = self.facets.triangles[np.unique(self.shell, return_index=True)[1], 0]
        poles = [ball.center + np.array([0, 0, ball.radius]) for ball in self.balls]
        return np.vstack([self.facets.vertices[first], *poles])

    @functools.cached_property
    def piece_bodies(self) -> Array:
        """For each piece, the outer shell of its body: the smallest that encloses it."""
        x = self.frame.to_local(self.marks)
        volumes = self._shell_volumes
        meshes = self.local.nesting(self.shell, x)
        around = np.vstack([meshes, *(norms(x - c) < r for c, r, _, _ in self.spheres)])
        np.fill_diagonal(around, True)
        sizes = np.where(around & (volumes > 0)[:, None], volumes[:, None], np.inf)
        return sizes.argmin(axis=0)[self.piece_shells]

    def encloses(self, x: Array) -> Array:
        """Which points are inside; for those on the boundary, rounding decides."""
        inside = self.local.encloses(x) ^ self.is_exterior
        for center, radius, _, _ in self.spheres:
            inside ^= norms(x - center) < radius
        return inside

    def nearest(self, x: Array) -> tuple[Array, Array, Array]:
        """The nearest piece, its nearest point, and the distance."""
        piece = np.zeros(len(x), int)
        points = x.copy()
        distance = np.full(len(x), np.inf)
        if len(self.facets):
            triangle, local, points, distance = self.bvh.nearest(x)
            piece = self.faces.of_triangle[triangle]
            if self.facets.side.any():
                is_beyond = dots(x - points, self.local.shape.at(triangle, local).normals) > 0
                piece = np.where(is_beyond, self.faces.twin[piece], piece)
        for i, (center, radius, _, _) in enumerate(self.spheres):
            away = np.where((x == center).all(axis=1)[:, None], 1e-100, x - center)
            is_nearer = np.abs(norms(away) - radius) < distance
            away = away[is_nearer]
            piece[is_nearer] = len(self.faces) + i
            distance[is_nearer] = np.abs(norms(away) - radius)
            points[is_nearer] = center + radius * away / norms(away)[:, None]
        return piece, points, distance

    def reach(self, starts: Array, ends: Array) -> Array:
        """The fraction of each segment that comes before it meets the boundary, up to 1.

        Among curved triangles it is a lower bound.
        """
        if self.facets.bulges:
            return self._clear_share(starts, ends)
        first = np.ones(len(starts))
        step = ends - starts
        if len(self.facets):
            first = np.minimum(first, self.bvh.crossings(starts, ends).first)
        for center, radius, _, _ in self.spheres:
            square = norms(step) ** 2
            middle = ((center - starts) * step).sum(axis=1) / square
            chord = radius**2 - norms(starts + middle[:, None] * step - center) ** 2
            for sign in (-1, 1):
                t = middle + sign * np.sqrt(np.abs(chord) / square)
                first = np.where((chord > 0) & (t > 0), np.minimum(first, t), first)
        return first

    def _clear_share(self, starts: Array, ends: Array) -> Array:
        """Balls about points of each segment, which double in size, show where it is clear."""
        lengths = norms(ends - starts)[:, None]
        least = self.bvh.nearest(starts).distance[:, None] / lengths
        t = np.minimum(least * 1.8 ** np.arange(1 - math.log(max(least.min(), 1e-12), 1.8)), 1.0)

        def radii(t: Array) -> Array:
            x = starts[:, None] + t[..., None] * (ends - starts)[:, None]
            return 0.97 * self.bvh.nearest(x.reshape(-1, 3)).distance.reshape(t.shape) / lengths

        r = radii(t)
        is_joined = np.pad(np.diff(t) < r[:, 1:] + r[:, :-1], ((0, 0), (0, 1)))
        clear = np.take_along_axis(t, is_joined.argmin(axis=1)[:, None], axis=1)
        for _ in range(_TRACING_STEPS):
            clear = np.minimum(clear + radii(clear), 1.0)
        return clear[:, 0]

    def cavity(self) -> str | None:
        is_within = self._shell_volumes < 0
        if (self._shell_volumes > 0).any():
            is_within |= self._shell_volumes == 0  # A sheet.
        return place(self.marks[is_within][0]) if is_within.any() else None

    def island(self) -> str | None:
        """The place of a closed surface with the region within it, if there is one."""
        is_island = self._shell_volumes > 0
        return place(self.marks[is_island][0]) if is_island.any() else None

    def shells_as_bodies(self) -> list["Region3D"]:
        """What each of its closed surfaces encloses, as if there were no other."""
        found = []
        for shell, volume in enumerate(self._shell_volumes[: self.shell.max(initial=-1) + 1]):
            facets = self.facets.only(self.shell == shell).reversed(volume <= 0)
            found.append(Region3D(replace(facets, part=0 * facets.part), (), [DEFAULT_PART], False))
        balls = ([ball._replace(sign=1, part=0)] for ball in self.balls)
        return found + [Region3D(NO_FACETS, ball, [DEFAULT_PART], False) for ball in balls]

    def contact_of_spheres(self) -> Array | None:
        """A point at which a sphere meets another surface, if there is one."""
        rounding = self.frame.rounding * self.frame.scale
        x = self.frame.to_local(self.facets.vertices)
        meetings = []
        centers = np.array([sphere.center for sphere in self.spheres]).reshape(-1, 3)
        radii = np.array([sphere.radius for sphere in self.spheres])
        for i, (center, radius, _, _) in enumerate(self.spheres):
            away = centers[i + 1 :] - center
            apart = np.maximum(norms(away), 1e-300)
            meets = np.abs(apart - radii[i + 1 :]) <= radius + rounding
            meets &= apart + radii[i + 1 :] >= radius - rounding
            meetings += list(center + radius * away[meets] / apart[meets, None])
        for center, radius, _, _ in self.spheres:
            triangles = self.facets.triangles
            beyond = triangles[(norms(x - center)[triangles] >= radius - rounding).any(axis=1)]
            if len(beyond):
                nearest = BVH(x, beyond).nearest(center[None])
                meetings += list(nearest.points[nearest.distance <= radius + rounding])
        return self.frame.to_world(meetings[0]) if meetings else None


def frame_of(facets: Facets, balls: Sequence[Sphere]) -> Frame:
    """The frame around some surfaces."""
    directions = np.vstack([np.eye(3), -np.eye(3), spiral(64)])
    hull = np.vstack([facets.samples, *(c + r * directions for c, r, _, _ in balls)])
    lo, hi = hull.min(axis=0), hull.max(axis=0)
    return Frame((lo + hi) / 2, hi - lo, diameter(hull - lo, directions))


def _as_hole(hole: Region) -> Region3D:
    assert isinstance(hole, Region3D)
    if (cavity := hole.cavity()) is not None:
        raise GeometryError(f"a hole cannot have a hole: the one at {cavity} would be an island")
    return hole

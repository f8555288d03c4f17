"""A discretised boundary in 3D."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d import _scan_points
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._curved_bvh import tree_of
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._remesh import Remeshed, remeshed
from madbno.geometry._3d._vectors import areas, units
from madbno.geometry._boundary import BoundaryMesh, Line, ScanPoints
from madbno.polynomials import _harmonics, _simplex
from madbno.polynomials._panel_modes import CORNERS
from madbno.summation._points import Points

DEGREES = (2, 3, 4, 5, 6, 8, 10, 12)


class BoundaryMesh3D(BoundaryMesh):
    """Polynomials of one degree on triangles, followed by a grid on each sphere.

    On a curved triangle, the polynomial of a flux is that of the flux times the `stretch`.
    """

    domain: Region3D

    def __init__(
        self, domain: Region3D, mesh: Remeshed, degree: int, grids: Sequence[int], tol: float
    ) -> None:
        self.mesh = mesh
        self.degree = degree
        self.grids = tuple(grids)
        local, weights = _simplex.rule(2, degree) if len(mesh) else (np.zeros((1, 2)), np.ones(1))
        self._each = len(weights)
        face = np.repeat(mesh.face, len(weights))
        self.shape = shape = domain.faces.shape.pieces(mesh.face, mesh.corners)
        normals, stretch = domain.faces.normals[face], np.ones(len(face))
        is_curved = np.repeat(shape.bulges.is_curved, len(weights))
        scaled = shape[shape.bulges.is_curved].on_each(local).normals.reshape(-1, 3)
        normals[is_curved], stretch[is_curved] = units(scaled), norms(scaled)
        weights = np.outer(norms(areas(mesh.corners)), weights).ravel() * stretch
        groups = [(shape.points(local).reshape(-1, 3), normals, weights, face)]
        for i, (center, radius, sign, _) in enumerate(domain.spheres):
            away, weights = _harmonics.grid(grids[i])
            piece = np.full(len(away), len(domain.faces) + i)
            groups.append((center + radius * away, sign * away, radius**2 * weights, piece))
        ends = np.cumsum([len(group[0]) for group in groups])
        self._on_triangles = slice(ends[0])
        self.on_spheres = list(map(slice, ends, ends[1:]))
        self.local_nodes, normals, weights, piece = map(np.concatenate, zip(*groups, strict=True))
        self.stretch = np.pad(stretch, (0, len(piece) - len(stretch)), constant_values=1.0)
        points = user_points(domain, self.local_nodes)
        super().__init__(domain, points, normals, weights / domain.frame.scale**2, piece, tol)

    @classmethod
    def for_polynomials(
        cls, domain: Region3D, degree: int, rate: float, tol: float
    ) -> "BoundaryMesh3D":
        """The fewest nodes for densities of about this degree, and for a rate in the frame."""
        own = next((p for p in (1, 2, 3, 5, 8) if p >= degree), 12)
        own = 12 if domain.facets.bulges else own
        size = domain.frame.size * domain.frame.scale / (1 if own >= degree else degree / 5)
        size = min(size, (4 if own > 3 else 1) / max(rate, 1e-300))
        mesh = remeshed(domain.faces, lambda x: np.full(len(x), size))
        return cls(domain, mesh, own, [degree + 1] * len(domain.spheres), tol)

    @functools.cached_property
    def bvh(self) -> BVH:
        return tree_of(self.mesh.vertices, self.mesh.triangles, self.shape.bulges)

    @functools.cached_property
    def twins(self) -> Array:
        """The nodes on the fronts of sheets, and those on the backs at the same points, (2, k)."""
        side = np.append(self.domain.faces.side, np.zeros(len(self.grids), int))[self.piece]
        front, back = np.flatnonzero(side > 0), np.flatnonzero(side < 0)
        return np.array(
            [front, back[KDTree(self.local_nodes[back]).query(self.local_nodes[front])[1]]]
        )

    def modes(self, values: Array) -> Array:
        """The polynomials' coefficients, (b, triangles, modes), for values (b, n) at the nodes."""
        by_triangle = values[:, self._on_triangles].reshape(len(values), len(self.mesh), self._each)
        return by_triangle @ _simplex.to_modes(2, self.degree)

    def interpolation(self, triangle: Array, local: Array) -> sparse.csr_array:
        """The matrix from values at the nodes to values at points of triangles."""
        if not len(triangle):
            return sparse.csr_array((0, len(self)))
        to_modes = _simplex.to_modes(2, self.degree)
        blocks = np.array_split(local, 1 + len(local) // 4096)
        rows = np.vstack([_simplex.modes(block, self.degree) @ to_modes.T for block in blocks])
        columns = triangle[:, None] * self._each + np.arange(self._each)
        starts = np.arange(len(triangle) + 1) * self._each
        return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(triangle), len(self)))

    def on_faces(self, x: Array, face: Array) -> sparse.csr_array:
        """`interpolation` for points of the frame, each from the side of a given face."""
        mesh = self.mesh
        _, first, counts = np.unique(mesh.face, return_index=True, return_counts=True)
        triangle = first[face]
        if len(open_ := np.flatnonzero(counts[face] > 1)):
            triangle[open_] = self.bvh.nearest(x[open_]).triangle
        astray = np.flatnonzero(mesh.face[triangle] != face)
        for one in np.unique(face[astray]):
            rows, on = astray[face[astray] == one], np.flatnonzero(mesh.face == one)
            tree = tree_of(mesh.vertices, mesh.triangles[on], self.shape.bulges[on])
            triangle[rows] = on[tree.nearest(x[rows]).triangle]
        used, own = np.unique(triangle, return_inverse=True)
        a, b, c = mesh.vertices[mesh.triangles[used]].transpose(1, 0, 2)
        normals = np.cross(b - a, c - a)
        normals /= dots(normals, normals)[:, None]
        axes = np.cross(c - a, normals), np.cross(normals, b - a)
        away = x - a[own]
        local = np.column_stack([dots(away, axis[own]) for axis in axes])
        if len(curved := np.flatnonzero(self.shape.bulges.is_curved[triangle])):
            local[curved] = self.shape.feet(triangle[curved], x[curved])
        local = local.clip(0)
        return self.interpolation(triangle, local / np.maximum(local.sum(axis=1), 1)[:, None])

    def on_a_sphere(self, sphere: int, x: Array) -> sparse.csr_array:
        """`interpolation` for points of a sphere in the frame: the sum of its harmonics."""
        degree, nodes = self.grids[sphere], self.on_spheres[sphere]
        away = units(x - self.domain.spheres[sphere].center)
        rows = _harmonics.summed(_harmonics.harmonics(away, degree).T, degree)
        rows *= _harmonics.grid(degree)[1]
        columns = np.tile(np.arange(nodes.start, nodes.stop), len(x))
        starts = np.arange(len(x) + 1) * rows.shape[1]
        return sparse.csr_array((rows.ravel(), columns, starts), (len(x), len(self)))

    def resampled(self, values: Array, other: "BoundaryMesh3D") -> Array:
        """Values (b, n) at the nodes, at those of another mesh of the same domain."""
        found = np.empty((len(values), len(other)), values.dtype)
        if len(self.mesh):
            own = np.flatnonzero(other.piece < len(self.domain.faces))
            found[:, own] = values @ self.on_faces(other.local_nodes[own], other.piece[own]).T
        for i, degree in enumerate(self.grids):
            angles = _harmonics.angles(other.grids[i])
            resampling = _harmonics.Resampling.onto(degree, *angles, slice(None))
            found[:, other.on_spheres[i]] = resampling.of(values[:, self.on_spheres[i]])
        return found

    def across(self, x: Array, crease: Array) -> sparse.csr_array:
        """The matrix from values at the nodes to their jumps, right less left, at such points.

        Those lie on the skeleton.
        """
        faces = self.domain.faces
        limits = []
        for face, sign in zip(faces.beside[crease].T, (1, -1), strict=True):
            into = sign * np.cross(faces.normals[face], faces.tangents[crease])
            beside = faces.lifted(face, x + (1e-10 + 3 * self.domain.surface_tol) * into)
            limits.append(self.on_faces(beside, face))
        return limits[1] - limits[0]

    def by_triangle(self, values: Array) -> tuple[Array, Array]:
        """For each node of the triangles: the mean of values (b, n) on its own, and its width."""
        weights = self.weights[self._on_triangles].reshape(-1, self._each)
        own = values[:, self._on_triangles].reshape(len(values), *weights.shape)
        area = weights.sum(axis=1)
        means = (own * weights).sum(axis=2) / area
        return np.repeat(means, self._each, axis=1), np.repeat(np.sqrt(area), self._each)

    def doubt(self, values: Array) -> Array:
        doubt = np.zeros(len(values))
        if len(self.mesh):
            tails = np.abs(self.modes(values)[..., -self.degree - 1 :]).max(axis=2)
            doubt += tails @ self.weights[self._on_triangles].reshape(-1, self._each).sum(axis=1)
        for degree, nodes in zip(self.grids, self.on_spheres, strict=True):
            tails = _harmonics.analysed(values[:, nodes], degree)[:, (degree - 1) ** 2 :]
            doubt += np.abs(tails).max(axis=1) * self.weights[nodes].sum()
        return doubt

    def last_coefficients(self, values: Array) -> tuple[Array, Array, Array]:
        found = []
        if len(self.mesh):
            modes = np.abs(self.modes(values[None])[0]) ** 2
            degree = self.degree
            last = modes[:, -degree - 1 :]
            before = modes[:, -2 * degree - 1 : -degree - 1]
            first = np.arange(len(modes)) * self._each
            found.append((np.sqrt(last.mean(axis=1)), np.sqrt(before.mean(axis=1)), first))
        for degree, nodes in zip(self.grids, self.on_spheres, strict=True):
            # The patches are quarters of the circles of latitude.
            own = values[None, nodes]
            patches = np.arange(4 * degree + 4) * (degree + 1) // 2
            last = own - _harmonics.filtering(degree, 0, degree - 1).of(own)
            before = _harmonics.filtering(degree, degree - 4, degree - 1).of(own)
            sizes = (np.maximum.reduceat(np.abs(a[0]), patches) for a in (last, before))
            found.append((next(sizes), next(sizes), nodes.start + patches))
        last, before, node = map(np.concatenate, zip(*found, strict=True))
        return last, before, node

    @property
    def spacing(self) -> Array:
        return np.sqrt(np.abs(self.weights))

    def scan_points(self, width: float) -> Iterator[ScanPoints]:
        domain = self.domain
        width = width * self.domain.frame.scale
        if len(self.mesh):
            yield from _scan_points.on_triangles(
                domain, self.shape, self.mesh.face, self.degree, width
            )
        for i, (degree, nodes) in enumerate(zip(self.grids, self.on_spheres, strict=True)):
            yield from _scan_points.on_sphere(domain, i, degree, nodes, width)

    def lines(self, node: int, point: Array) -> list[Line]:
        domain = self.domain
        x = self.domain.frame.to_local(point)
        if node >= self._on_triangles.stop:
            center, radius, _, _ = domain.spheres[self.piece[node] - len(domain.faces)]
            away = units(x - center)
            # Two tangents, each askew to the circles of latitude, which data often follow.
            first = units(np.cross(away, np.eye(3)[np.abs(away).argmin()] + 0.3))
            chords = [away + np.outer([-0.3, 0.3], t) for t in (first, np.cross(away, first))]

            def on_arc(ends: Array, t: Array) -> Array:
                return domain.frame.to_world(center + radius * units(_between(ends, t)))

            length = 0.6 * radius / domain.frame.scale
            return [Line(functools.partial(on_arc, ends), length) for ends in chords]

        # Parallel to each side of the node's triangle, from one of the others to the third.
        triangle = self.shape[np.array([node // self._each])]
        local = triangle.feet(np.zeros(1, int), x[None])[0]
        shares = np.clip(np.append(1 - local.sum(), local), 0.01, 0.98)
        inset = CORNERS + 1e-4 * (1 / 3 - CORNERS)
        chords = [
            s * inset[i] + (1 - s) * np.delete(inset, i, axis=0) for i, s in enumerate(shares)
        ]

        def on_chord(ends: Array, t: Array) -> Array:
            return domain.frame.to_world(triangle.points(_between(ends, t))[0])

        lengths = (
            norms(np.subtract(*triangle.points(ends)[0])) / domain.frame.scale for ends in chords
        )
        return [Line(functools.partial(on_chord, ends), float(next(lengths))) for ends in chords]


def cheapest_degree(
    faces: Faces, frequency: float, tol: float, degrees: Sequence[int] = DEGREES, power: float = 1.0
) -> tuple[int, float]:
    """The degree that resolves a frequency with the fewest nodes, and the longest side for it.

    The triangles count to a `power`.
    """
    degree = np.array(degrees)
    factorials = np.array([math.factorial(p + 1) for p in degrees], float)
    longest = 4 / frequency * (tol * factorials / 4) ** (1 / (degree + 1))
    pieces = np.ceil(faces.lengths / (0.7 * longest[:, None]))
    rims = np.array([np.bincount(faces.beside.ravel(), np.repeat(row, 2)) for row in pieces])
    triangles = np.maximum(rims - 2, faces.area / (0.17 * longest[:, None] ** 2)).sum(axis=1)
    best = int((triangles**power * (degree + 1) * (degree + 2)).argmin())
    return degrees[best], float(longest[best])


def _between(ends: Array, t: Array) -> Array:
    return ends[0] + t[:, None] * (ends[1] - ends[0])


def user_points(domain: Region3D, x: Array) -> Points:
    """Points of the frame, in the user's coordinates but not rounded to them."""
    return Points(np.broadcast_to(domain.frame.center, x.shape), x / domain.frame.scale)

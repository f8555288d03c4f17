"""Where the charges of a vector equation go behind smooth surfaces in 3D.

A sphere has a concentric one of charges, and shells of them in its narrow gaps. Behind any other
surface they follow it, as deep as the room allows. Lengths are in the frame.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms, spiral
from madbno.engines._trials import along_normals
from madbno.engines.mfs._3d._gaps import Gap, gaps_of
from madbno.engines.mfs._estimate import PROBES
from madbno.engines.mfs.kelvin._system import Discretisation, Stations
from madbno.geometry._3d._boundary import BoundaryMesh3D, cheapest_degree, user_points
from madbno.geometry._3d._remesh import remeshed, spaced
from madbno.geometry._3d._vectors import areas, units
from madbno.problem._3d import Problem3D
from madbno.summation._kelvin import COLUMNS
from madbno.summation._wall import Wall

# These were tuned so that the bodies of the tests meet `tol` at the first attempt.

# The degree of a sphere is the first number plus the second for each digit in base e. A neighbour
# may raise it to the third, beyond which the gap gets shells.
_DEGREE = 3.0, 0.85, 22.0

# Charges for each harmonic; and the logarithm of the ratio of the radii, over digits / degree.
_PER_HARMONIC = 0.8
_OF_A_SPHERE = 1.3

# Behind other surfaces: the depth over the room, and over the body's size; and the distance between
# charges, over the depth per digit.
_OF_ROOM = 0.45, 0.9
_OF_SIZE = 0.2
_APART = 4.5

# Fit points for each charge.
_OVERSAMPLING = 2.2

# The points that measure the room, and those to choose from for each charge.
_SURVEYED = 5000
_CANDIDATES = 40

# The steps of Lloyd's relaxation.
_RELAXATIONS = 12

# The highest degree of the rule on a sphere.
_FINEST_RULE = 160


class _Places(NamedTuple):
    """Points of the boundary, with the spacing of the charges and the interpolation there."""

    x: Array
    normals: Array
    piece: Array
    spacing: Array
    interpolation: sparse.csr_array


class _Sphere(NamedTuple):
    degree: float
    depth: float  # The logarithm of the ratio of the radii.
    gaps: list[Gap]

    @property
    def charges(self) -> int:
        return round(_PER_HARMONIC * (self.degree + 1) ** 2)


class Layout3D:
    """That of a problem, on new nodes or on given ones. Its length counts the columns."""

    def __init__(self, problem: Problem3D, boundary: BoundaryMesh3D | None = None) -> None:
        self.problem = problem
        self._domain = problem.domain
        frame, wall = problem.domain.frame, problem.wall
        self._wall = wall and Wall(wall.point - frame.center, wall.normal).scaled(frame.scale)
        self._digits = -math.log(problem.working_tol)
        self._spheres = [self._sphere(i) for i in range(len(self._domain.spheres))]
        self.boundary = boundary or self._nodes()
        self._rng = np.random.default_rng(0)

    def __len__(self) -> int:
        count = sum(own.charges for own in self._spheres)
        count += sum(
            len(gap.charges(own.depth, self._digits)) for own in self._spheres for gap in own.gaps
        )
        return COLUMNS * (count + round(self._wanted.sum()))

    def discretised(self) -> Discretisation:
        """The charges and the stations."""
        domain, boundary, scale = self._domain, self.boundary, self._domain.frame.scale
        groups = [self._on_a_sphere(i) for i in range(len(self._spheres))]
        groups += [self._on_the_faces()] if len(boundary.mesh) else []
        charges, *both = zip(*groups, strict=True)
        y = np.vstack(charges)
        stations = [
            Stations(user_points(domain, x), normals, piece, spacing / scale)
            for each in both
            for x, normals, piece, spacing in [
                map(np.concatenate, list(zip(*each, strict=True))[:-1])
            ]
        ]
        matrices = [
            sparse.csr_array(sparse.vstack([own.interpolation for own in each])) for each in both
        ]
        depths = KDTree(np.vstack([own.x for own in both[0]])).query(y)[0]
        probes = along_normals(self.problem, boundary, PROBES, -1, self._rng)
        if self._wall is not None:
            probes = np.resize(probes[self._wall.heights(probes) > 0], probes.shape)
        return Discretisation(
            self.problem,
            boundary,
            user_points(domain, y),
            depths / scale,
            stations[0],
            stations[1],
            matrices[0],
            matrices[1],
            self._rule(),
            user_points(domain, probes),
            sparse.csr_array((0, len(boundary))),
            np.zeros(0, int),
            np.zeros((2, 0, 3)),
            sparse.csr_array((0, 3 * len(boundary))),
        )

    def _nodes(self) -> BoundaryMesh3D:
        problem, faces = self.problem, self._domain.faces
        frequency = max(problem.typical, problem.asked) * 2
        degree, longest = cheapest_degree(faces, frequency, problem.working_tol)
        # The normals of curved triangles, of which tractions are made, need a degree of their own.
        degree = max(degree, next((p for p in (3, 4, 6, 8, 10) if p > 0.5 * self._digits), 12))
        mesh = remeshed(faces, lambda x: np.full(len(x), longest))
        grids = [math.ceil(own.degree) + 2 for own in self._spheres]
        return BoundaryMesh3D(self._domain, mesh, degree, grids, problem.tol)

    def _rule(self) -> Stations:
        domain = self._domain
        grids = []
        for own in self._spheres:
            least = min([own.depth, *(gap.mu / 2 for gap in own.gaps)])
            grids.append(min(round(max(0.7 * self._digits / least, own.degree)) + 2, _FINEST_RULE))
        mesh = self.boundary.mesh
        if len(mesh):
            mesh = remeshed(domain.faces, lambda x: 2 * self._depth_at(x))
        fine = BoundaryMesh3D(domain, mesh, self.boundary.degree, grids, self.problem.tol)
        return Stations(fine.points, fine.normals, fine.piece, fine.weights)

    def _sphere(self, index: int) -> _Sphere:
        domain, digits = self._domain, self._digits
        center, radius, _, _ = domain.spheres[index]
        phase = self.problem.asked * radius
        degree = max(
            _DEGREE[0] + _DEGREE[1] * digits,
            phase + 1.15 * digits ** (2 / 3) * phase ** (1 / 3) + 2,
        )
        gaps = gaps_of(domain, index)
        if len(domain.facets):  # The nearest face counts as a plane.
            _, _, (point,), (distance,) = domain.bvh.nearest(center[None])
            mu = math.acosh(max(distance / radius, radius / distance, 1 + 1e-9))
            gaps.append(Gap(domain.spheres[index], units(point - center), mu))
        if self._wall is not None:
            mu = math.acosh(max(float(self._wall.heights(center)) / radius, 1 + 1e-9))
            gaps.append(Gap(domain.spheres[index], -self._wall.normal, mu))
        degree = max(
            degree, min(digits / min((gap.mu for gap in gaps), default=np.inf), _DEGREE[2])
        )
        narrow = [gap for gap in gaps if digits / gap.mu > degree + 0.5]
        return _Sphere(degree, min(_OF_A_SPHERE * digits / degree, 1.3), narrow)

    def _on_a_sphere(self, index: int) -> tuple[Array, _Places, _Places]:
        own, (center, radius, sign, _) = self._spheres[index], self._domain.spheres[index]
        shells = [gap.charges(own.depth, self._digits) for gap in own.gaps]
        charges = np.vstack(
            [center + radius * math.exp(sign * own.depth) * spiral(own.charges), *shells]
        )
        away = spiral(round(_OVERSAMPLING * own.charges))
        apart = math.sqrt(4 * np.pi / len(away))

        def places(phase: float) -> _Places:
            # The checks lie half a step further around the axis, and a little closer to the poles.
            z = np.sin(np.arcsin(away[:, 2]) * (1 + phase * apart / 2))
            turn = np.arctan2(away[:, 1], away[:, 0]) + phase * apart / np.hypot(*away.T[:2])
            ring = np.sqrt(1 - z**2)
            groups = [
                (
                    np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z]),
                    np.full(len(z), apart),
                )
            ]
            groups += [
                gap.collocation(own.depth, 1.3 * self._digits, apart, phase) for gap in own.gaps
            ]
            directions, spacing = map(np.concatenate, zip(*groups, strict=True))
            x, piece = (
                center + radius * directions,
                np.full(len(spacing), len(self._domain.faces) + index),
            )
            return _Places(
                x, sign * directions, piece, radius * spacing, self.boundary.on_a_sphere(index, x)
            )

        return charges, places(0.0), places(0.5)

    def _on_the_faces(self) -> tuple[Array, _Places, _Places]:
        triangle, local, x, normals = self._scattered(_CANDIDATES * self._wanted)
        depth = self._depth_at(x)
        spacing = self._spacing(depth)
        charges = _relaxed(x, x + depth[:, None] * normals, spacing)
        fitted = spaced(x, 0.7 * spacing / math.sqrt(_OVERSAMPLING))
        # Each check is the candidate beside its fit point that is farthest from all of those.
        near = KDTree(x).query(x[fitted], _CANDIDATES // 2)[1]
        checks = near[np.arange(len(near)), KDTree(x[fitted]).query(x)[0][near].argmax(axis=1)]
        first, second = (
            _Places(
                *(x[own], normals[own], self.boundary.mesh.face[triangle[own]], 0.6 * spacing[own]),
                self.boundary.interpolation(triangle[own], local[own]),
            )
            for own in (fitted, checks)
        )
        return charges, first, second

    def _spacing(self, depth: Array) -> Array:
        return np.minimum(_APART * depth / self._digits, 1.5 / max(self.problem.asked, 1e-300))

    def _scattered(self, counts: Array) -> tuple[Array, Array, Array, Array]:
        """So many random points on each triangle: their triangles, coordinates, x and normals."""
        triangle = self._rng.permutation(
            np.repeat(np.arange(len(counts)), self._rng.poisson(counts))
        )
        local = self._rng.dirichlet(np.ones(3), len(triangle))[:, :2]
        jets = self.boundary.shape.at(triangle, local)
        return triangle, local, jets.x, units(jets.normals)

    @functools.cached_property
    def _wanted(self) -> Array:
        """The charges behind each triangle."""
        if not len(self.boundary.mesh):
            return np.zeros(0)
        x = self.boundary.shape.points(np.array([[1, 1], [1, 4], [4, 1]]) / 6)
        spacing = self._spacing(self._depth_at(x.reshape(-1, 3))).reshape(-1, 3)
        return norms(areas(self.boundary.shape.chords)) * (spacing**-2).mean(axis=1)

    def _depth_at(self, x: Array) -> Array:
        search, depths = self._survey
        distances, near = search.query(x, 8)
        return (depths[near] + 0.3 * distances).min(axis=1)

    @functools.cached_property
    def _survey(self) -> tuple[KDTree, Array]:
        """Some points of the faces, and the depth of the charges there."""
        boundary, sizes = self.boundary, self.problem.shell_sizes
        shares = norms(areas(boundary.shape.chords)) / sizes[boundary.mesh.face] ** 2
        bodies = len(np.unique(self._domain.piece_shells[boundary.mesh.face]))
        triangle, _, x, normals = self._scattered(
            np.maximum(_SURVEYED * math.sqrt(bodies) * shares / shares.sum(), 1)
        )
        size = sizes[boundary.mesh.face[triangle]]
        others = [boundary.local_nodes[boundary.piece >= len(self._domain.faces)]]
        if (wall := self._wall) is not None:
            others.append(x - 2 * np.outer(wall.heights(x), wall.normal))
        search = KDTree(np.vstack([x, *others]))
        (behind, squarely), (before, _) = (
            _room(search, x, sign * normals, size) for sign in (1, -1)
        )
        # Across a gap, images gather about this deep.
        images = 2 * np.sqrt(before * (before + behind))
        share = np.interp(squarely, [0, 1], _OF_ROOM)
        return KDTree(x), np.minimum(share * np.minimum(behind, images), _OF_SIZE * size)


def _relaxed(x: Array, behind: Array, spacing: Array) -> Array:
    """Charges that are spread evenly: the means of the points `behind` each cell of a tessellation.

    Random ones leave gaps half as wide again, and so give two thirds of the digits.
    """
    centers, weights = x[spaced(x, 0.76 * spacing)], spacing**-2
    for _ in range(_RELAXATIONS):
        cell = np.unique(KDTree(centers).query(x)[1], return_inverse=True)[1]
        means = sparse.csr_array(
            (weights / np.bincount(cell, weights)[cell], (cell, np.arange(len(x))))
        )
        centers = means @ x
    return np.asarray(means @ behind)


def _room(search: KDTree, x: Array, directions: Array, limit: Array) -> tuple[Array, Array]:
    """The radius, up to a limit, of the largest ball at each x that holds none of some points.

    With it comes the cosine towards its other contact: 1 at an opposite wall, and 0 in a bend.
    """
    radius, squarely = limit.copy(), np.ones(len(x))
    for _ in range(8):
        away = search.data[search.query(x + radius[:, None] * directions)[1]] - x
        along = dots(away, directions)
        shrinks = (dots(away, away) < 1.99 * radius * along) & (along > 1e-3 * norms(away))
        radius[shrinks] = dots(away, away)[shrinks] / (2 * along[shrinks])
        squarely[shrinks] = along[shrinks] / norms(away)[shrinks]
    return radius, squarely

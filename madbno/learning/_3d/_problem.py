"""A problem in 3D, and how finely one attempt at it is made."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._domain import Region3D
from madbno.learning._problem import Problem

# By default the faces get about this many point sources, and each small body at least so many.
# Where there are many faces, their creases take so many samples that more points cost little.
_ON_FACES, _ON_MANY_FACES, _MANY, _ON_A_BODY = 700, 1300, 100, 100

# Radians of the fastest data from one source to the next.
_PHASE = 0.8

# A lone sphere resolves harmonics up to this degree at any tolerance, since that costs so little.
_LONE_SPHERE = 24

# A gap beside a sphere raises its first degree to at most this.
_FOR_GAPS = 56

# Across a crease that bends more than this, the density of a layer may jump.
GENTLE = 0.45

# How fast the spacing may grow with the distance from a place where it is fine.
_GRADING = 0.35

# The width of the `Zones`, as a fraction of the body's size, and the exponent below which a
# corner has one. So do the vertices along an edge that is singular.
ZONE, VERY_SINGULAR, SINGULAR = 0.01, 0.6, 0.85

# At the tip of a round cone, by its solid angle over π, a Dirichlet solution goes as r to this.
_CONES = {
    1.0: 1.78,
    2.0: 1.0,
    2.52: 0.77,
    3.0: 0.6,
    3.41: 0.463,
    3.73: 0.346,
    3.93: 0.245,
    4.0: 0.12,
}


@dataclass(frozen=True, eq=False)
class Problem3D(Problem):
    """A problem whose pieces are faces and spheres. Lengths are in the frame, unless inherited."""

    domain: Region3D

    @functools.cached_property
    def null_space(self) -> Array:
        """As `Problem.null_space`."""
        is_free = self.is_neumann & (self.alpha == 0)
        if self.domain._is_exterior or not (self.kernel.has_constant_solutions and is_free.any()):
            return np.zeros((0, len(is_free)), bool)
        body = self.domain._piece_bodies
        return np.setdiff1d(body, body[~is_free])[:, None] == body

    def null_space_at(self, points: Array) -> Array:
        """As `Problem.null_space_at`."""
        if self.null_space.all():
            return np.ones((len(self.null_space), len(points)), bool)
        return self.null_space[:, self.domain._nearest(self.domain._into_frame(points))[0]]

    @property
    def size(self) -> float:
        """Of the domain."""
        return self.domain._size * self.domain._per_unit

    @property
    def asked(self) -> float:
        """The frequency that the equation and the user's resolution call for."""
        wanted = 2 * np.pi / self.resolution if self.resolution else 0.0
        # Along the boundary a decaying solution need not vary as fast as it decays.
        own = self.own_rate * (0.5 if self.kernel.decay else 1.0)
        return max(wanted, own) / self.domain._per_unit

    @property
    def spacing(self) -> float:
        """Between point sources."""
        count = _ON_MANY_FACES if len(self.domain._faces) > _MANY and self.tol < 3e-3 else _ON_FACES
        usual = min(math.sqrt(self.domain._faces.area.sum() / count) or np.inf, self.size / 16)
        return min(usual, 1.5 * _PHASE / max(self.asked, 1e-300))

    @property
    def frequency(self) -> float:
        """As `Problem.frequency`."""
        return max(_PHASE / self.spacing, self.asked) * self.domain._per_unit

    @property
    def typical(self) -> float:
        """The frequency of ordinary data, for which the edges are resolved."""
        return max(4 / self.size, 0.7 * self.asked)

    @functools.cached_property
    def tips(self) -> tuple[Array, Array]:
        """For each vertex, about the exponent that its solid angle causes, and its body's size."""
        faces = self.domain._faces
        exponents = np.interp(faces.solid_angles / np.pi, list(_CONES), list(_CONES.values()))
        is_held, sizes = np.zeros(len(exponents), bool), np.ones(len(exponents))
        is_held[faces.ends[~self.is_neumann[faces.beside].all(axis=1)]] = True
        sizes[faces.ends] = self.shell_sizes[faces.beside]
        return np.where(is_held, exponents, np.maximum(exponents, 0.8)), sizes

    @functools.cached_property
    def shell_sizes(self) -> Array:
        """For each piece, the size of the closed surface that it belongs to."""
        domain, shell = self.domain, self.domain._piece_shells
        lo, hi = np.full((2, shell.max() + 1, 3), [[[np.inf]], [[-np.inf]]])
        faces = domain._faces
        for bound, extreme in ((lo, np.minimum), (hi, np.maximum)):
            extreme.at(bound, shell[faces.beside], faces.vertices[faces.ends])
        return np.append(
            norms(hi - lo)[shell[: len(faces)]], [2 * s.radius for s in domain._spheres]
        )


@dataclass(frozen=True, eq=False)
class Sizing3D:
    """What refinement changes."""

    problem: Problem3D
    marks: Array  # Points at which the sources must be closer than usual,
    spacings: Array  # and how close.
    extra: Array  # For each crease, the digits (in base e) that it needs beyond the usual.
    grids: tuple[int, ...]  # The degree on each sphere.
    is_refined: bool = False

    @classmethod
    def first(cls, problem: Problem3D) -> "Sizing3D":
        """What the shape and the data's resolution call for."""
        domain, faces = problem.domain, problem.domain._faces
        shell = domain._piece_shells[: len(faces)]
        own = np.sqrt(np.bincount(shell, faces.area) / _ON_A_BODY)[shell]
        small = own < problem.spacing
        grids = tuple(_degree(problem, i) for i in range(len(domain._spheres)))

        # At a tip with no sharp edge, as of a cone, the mesh is graded.
        exponents, sizes = problem.tips
        is_tip = exponents < VERY_SINGULAR
        is_tip[faces.ends[np.abs(faces.angles - np.pi) > GENTLE]] = False
        exponents, sizes = exponents[is_tip], sizes[is_tip]
        fine = sizes * (3 * ZONE * problem.working_tol) ** (1 / (1 + exponents))
        marks = np.vstack([faces.middles[small], faces.vertices[is_tip]])
        spacings = np.append(own[small], fine)
        # The field of a small sphere is as narrow on a face that is close to it.
        for center, radius, _, _ in domain._spheres:
            if len(faces) and radius / 2 < problem.spacing:
                marks, spacings = np.vstack([marks, center]), np.append(spacings, radius / 2)
        return cls(problem, marks, spacings, np.zeros(len(faces.ends)), grids)

    def spacing(self, x: Array) -> Array:
        """Between the point sources near these points."""
        usual = np.full(len(x), self.problem.spacing)
        if not len(self.marks):
            return usual
        distance, index = self._tree.query(x, list(range(1, min(8, len(self.marks)) + 1)))
        return np.minimum(usual, (self.spacings[index] + _GRADING * distance).min(axis=1))

    def marked(self, x: Array, spacings: Array) -> "Sizing3D":
        """With more marks."""
        kept = np.ones(len(self.marks), bool)
        if len(x):
            kept = KDTree(x).query(self.marks)[0] > self.spacings / 2
        marks, spacings = np.vstack([self.marks[kept], x]), np.append(self.spacings[kept], spacings)
        return replace(self, marks=marks, spacings=spacings)

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.marks)


def _degree(problem: Problem3D, index: int) -> int:
    """Of the harmonics that a sphere needs, for waves and for the images of what is near it."""
    domain, digits = problem.domain, -math.log(problem.working_tol)
    center, radius, _, _ = domain._spheres[index]
    phase = problem.asked * radius
    if problem.kernel.decay and not problem.resolution:
        phase = min(phase, 3 * math.sqrt(phase))
    degree = max(4 + 1.1 * digits, phase + 1.15 * digits ** (2 / 3) * phase ** (1 / 3) + 2)
    if problem.kernel.decay:  # A decaying source lights up only so much of a sphere.
        degree = max(
            degree, 1.6 * math.sqrt(problem.kernel.rate / domain._per_unit * radius * digits)
        )
    others = [s for i, s in enumerate(domain._spheres) if i != index]
    # The images of two spheres gather where cosh μ is this, and harmonics fall as exp(−μ n).
    cosh = [
        abs(apart**2 + radius**2 - r**2) / (2 * apart * radius)
        for c, r, _, _ in others
        if (apart := float(norms(c - center))) > 1e-9 * radius
    ]
    if len(domain._facets):
        bvh: BVH = domain._bvh
        distance = float(bvh.nearest(center[None]).distance[0])
        farthest = norms(domain._faces.vertices - center).max()
        cosh.append(distance / radius if distance > radius else (1 + radius / farthest) / 2)
    elif not others:
        degree = max(degree, _LONE_SPHERE)
    for value in cosh:
        degree = max(degree, min(0.85 * digits / math.acosh(max(value, 1 + 1e-9)), _FOR_GAPS))
    return round(degree)

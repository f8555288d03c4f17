"""How finely one attempt at a problem in 3D is discretised."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.engines.mfs._3d._gaps import Gap, gaps_of
from madbno.geometry._3d._bvh import BVH
from madbno.problem._3d import Problem3D
from madbno.problem._zones import VERY_SINGULAR, ZONE

# Each small body gets at least this many point charges.
_ON_A_BODY = 100


# A lone sphere resolves harmonics up to this degree at any tolerance, since that costs so little.
_LONE_SPHERE = 24

# A gap beside a sphere raises its first degree to at most this.
_FOR_GAPS = 56

# A gap between spheres that would need a higher degree than this gets shells of its own.
_WITHOUT_SHELLS = 28

# The nodes resolve the flux in such gaps too, unless the spheres would then have more than this.
_MOST_NODES = 30_000

# Across a crease that bends more than this, the density of a layer may jump.
GENTLE = 0.45

# How fast the spacing may grow with the distance from a place where it is fine.
_GRADING = 0.35


@dataclass(frozen=True, eq=False)
class Sizing3D:
    """The spacings and digits of one attempt, which refinement changes."""

    problem: Problem3D
    marks: Array  # Points at which the charges must be closer than usual,
    spacings: Array  # and how close.
    extra: Array  # For each crease, the digits (in base e) that it needs beyond the usual.
    grids: tuple[int, ...]  # The degree of the nodes on each sphere.
    orders: tuple[int, ...]  # That of the charges that follow it.
    gaps: tuple[list[Gap], ...]  # Those of each sphere that get shells of charges.
    in_gaps: float = 0.0  # The digits that the shells need beyond the usual.
    is_refined: bool = False

    @classmethod
    def first(cls, problem: Problem3D) -> "Sizing3D":
        """What the shape and the data's resolution call for."""
        domain = problem.domain
        faces = problem.domain.faces
        shell = domain.piece_shells[: len(faces)]
        own = np.sqrt(np.bincount(shell, faces.area) / _ON_A_BODY)[shell]
        small = own < problem.spacing
        spheres = [_on_sphere(problem, i) for i in range(len(domain.spheres))]
        grids, orders, gaps = zip(*spheres, strict=True) if spheres else ((), (), ())
        if sum(2 * (degree + 1) ** 2 for degree in grids) > _MOST_NODES:
            grids = orders

        # At a tip with no sharp edge, as of a cone, the mesh is graded.
        exponents, sizes = problem.tips
        is_tip = exponents < VERY_SINGULAR
        is_tip[faces.ends[np.abs(faces.angles - np.pi) > GENTLE]] = False
        exponents, sizes = exponents[is_tip], sizes[is_tip]
        fine = sizes * (3 * ZONE * problem.working_tol) ** (1 / (1 + exponents))
        marks = np.vstack([faces.middles[small], faces.vertices[is_tip]])
        spacings = np.append(own[small], fine)
        # The field of a small sphere is as narrow on a face that is close to it.
        for center, radius, _, _ in domain.spheres:
            if len(faces) and radius / 2 < problem.spacing:
                marks = np.vstack([marks, center])
                spacings = np.append(spacings, radius / 2)
        return cls(problem, marks, spacings, np.zeros(len(faces.ends)), grids, orders, gaps)

    def spacing(self, x: Array) -> Array:
        """The distance between the point charges near each of these points."""
        usual = np.full(len(x), self.problem.spacing)
        if not len(self.marks):
            return usual
        distance, index = self._tree.query(x, list(range(1, min(8, len(self.marks)) + 1)))
        return np.minimum(usual, (self.spacings[index] + _GRADING * distance).min(axis=1))

    def marked(self, x: Array, spacings: Array) -> "Sizing3D":
        """The sizing with closer charges near some points."""
        kept = np.ones(len(self.marks), bool)
        if len(x):
            kept = KDTree(x).query(self.marks)[0] > self.spacings / 2
        marks = np.vstack([self.marks[kept], x])
        spacings = np.append(self.spacings[kept], spacings)
        return replace(self, marks=marks, spacings=spacings)

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.marks)


def _on_sphere(problem: Problem3D, index: int) -> tuple[int, int, list[Gap]]:
    """The degrees of a sphere's nodes and of its charges, and the gaps that need shells.

    The degrees serve waves, and the images of whatever is near the sphere.
    """
    domain = problem.domain
    digits = -math.log(problem.working_tol)
    center, radius, _, _ = domain.spheres[index]
    phase = problem.asked * radius
    if problem.kernel.decay and not problem.resolution:
        of_waves = problem.kernel.wavenumber / domain.frame.scale * radius
        phase = min(phase, max(3 * math.sqrt(phase), of_waves))
    degree = max(4 + 1.1 * digits, phase + 1.15 * digits ** (2 / 3) * phase ** (1 / 3) + 2)
    if problem.kernel.decay:  # A decaying charge lights up only so much of a sphere.
        degree = max(
            degree, 1.6 * math.sqrt(problem.kernel.rate / domain.frame.scale * radius * digits)
        )
    if len(domain.facets):
        bvh: BVH = domain.bvh
        distance = float(bvh.nearest(center[None]).distance[0])
        farthest = norms(domain.faces.vertices - center).max()
        cosh = distance / radius if distance > radius else (1 + radius / farthest) / 2
        degree = max(degree, min(0.85 * digits / math.acosh(max(cosh, 1 + 1e-9)), _FOR_GAPS))
    elif len(domain.spheres) == 1:
        degree = max(degree, _LONE_SPHERE)
    # Beside an image, harmonics fall as exp(−μ n).
    gaps = gaps_of(domain, index)
    needed = 0.85 * digits / min((gap.mu for gap in gaps), default=np.inf)
    order = round(max(degree, min(needed, _WITHOUT_SHELLS)))
    narrow = [gap for gap in gaps if 0.85 * digits / gap.mu > order + 0.5]
    return round(max(degree, min(needed, _FOR_GAPS))), order, narrow

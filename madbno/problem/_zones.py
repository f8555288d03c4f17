"""The zones in which the tolerance is not kept: a hair from a jump, and near singular corners.

To keep it there would take several times the unknowns. A misfit in a zone counts only for as much
as it shows outside, and points that are asked for inside one are checked on their own. All lengths
are in the frame.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._faces import Faces
from madbno.problem._3d import Problem3D

# The width of a zone, as a fraction of the body's size.
ZONE = 0.01

# The exponent below which a corner has a zone; and that below which the vertices along an edge do.
VERY_SINGULAR = 0.6
SINGULAR = 0.85


@dataclass(frozen=True, eq=False)
class Zones:
    """Balls around corners, and tubes around the creases at which the data may jump."""

    faces: Faces
    corners: Array
    radii: Array
    powers: Array  # Of the distance to each corner, by which a misfit counts.
    jumps: Array = field(default_factory=lambda: np.zeros(0, int))  # Those creases,
    widths: Array = field(default_factory=lambda: np.zeros(0))  # and the radii of their tubes.

    @classmethod
    def of_balls(cls, faces: Faces, corners: Array, radii: Array) -> "Zones":
        """Zones without tubes, in which a misfit counts as the square of its distance."""
        return cls(faces, corners, radii, np.full(len(radii), 2.0))

    @classmethod
    def beyond(cls, problem: Problem3D, clearance: float) -> "Zones":
        """The balls wider than a clearance: at sharp tips, and where a singular edge turns."""
        faces = problem.domain.faces
        exponents, sizes = problem.tips
        is_singular = (problem.crease_exponents < SINGULAR) | problem.may_jump
        edges = np.bincount(faces.ends[is_singular].ravel(), minlength=len(sizes))
        has_zone = ((exponents < VERY_SINGULAR) | (edges > 1)) & (ZONE * sizes > clearance)
        return cls.of_balls(faces, faces.vertices[has_zone], ZONE * sizes[has_zone])

    def shown(self, x: Array) -> Array:
        """The share of a misfit at each point that shows outside the zones. It is 1 outside."""
        shown = np.ones(len(x))
        faces, jumps = self.faces, self.jumps
        starts = faces.vertices[faces.ends[jumps, 0]]
        tangents = faces.tangents[jumps]
        step = 1 + 2**19 // (1 + len(jumps))
        for rows in (slice(lo, lo + step) for lo in range(0, len(x) if len(jumps) else 0, step)):
            apart = x[rows, None] - starts
            t = np.clip(dots(apart, tangents), 0, faces.lengths[jumps])
            r = np.maximum(norms(apart - t[..., None] * tangents), 1e-14)
            shown[rows] = (r / self.widths).min(axis=1, initial=1.0)
        if len(self.corners):
            r, corner = self._tree.query(x, distance_upper_bound=self.radii.max())
            near = np.flatnonzero(np.isfinite(r))
            r, corner = r[near], corner[near]
            shown[near] *= np.clip(r / self.radii[corner], 1e-12, 1.0) ** self.powers[corner]
        return shown

    def hold(self, x: Array) -> Array:
        """Marks for the points that lie in a zone."""
        return self.shown(x) < 1

    def depths(self, x: Array, hulls: Array) -> Array:
        """How far within the ball nearest to each point its hull, (m, k, 3), lies; or else 0."""
        if not len(self.corners):
            return np.zeros(len(x))
        corner = self._tree.query(x)[1]
        furthest = norms(hulls - self.corners[corner, None]).max(axis=1)
        return np.maximum(self.radii[corner] - furthest, 0.0)

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.corners)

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

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.corners)

"""Where the tolerance is not kept: a hair from a jump in the data, and near some corners.

To keep it there would take several times the basis functions. A misfit in such a zone counts only
for as much as it shows outside, and points that are asked for inside one are checked on their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._creases import Creases
from madbno.engines.mfs._3d._edges import SharpEdge
from madbno.geometry._3d._faces import Faces
from madbno.problem._3d import SINGULAR, VERY_SINGULAR, ZONE, Problem3D


@dataclass(frozen=True, eq=False)
class Zones:
    """Tubes around the creases between Dirichlet parts, and balls around corners."""

    faces: Faces
    jumps: Array  # Those creases,
    widths: Array  # and the radii of their tubes.
    corners: Array
    radii: Array
    powers: Array  # Of the distance to each corner, by which a misfit counts.

    def residual_weight(self, x: Array) -> Array:
        """The share, up to 1, of a misfit at each point that shows outside the zones."""
        shown = np.ones(len(x))
        faces = self.faces
        jumps = self.jumps
        starts = faces.vertices[faces.ends[jumps, 0]]
        tangents = faces.tangents[jumps]
        step = 1 + 2**19 // (1 + len(jumps))
        for rows in (slice(lo, lo + step) for lo in range(0, len(x) if len(jumps) else 0, step)):
            apart = x[rows, None] - starts
            t = np.clip(dots(apart, tangents), 0, faces.lengths[jumps])
            r = np.maximum(norms(apart - t[..., None] * tangents), 1e-14)
            shown[rows] = (r / self.widths).min(axis=1, initial=1.0)
        if len(self.corners):
            r, corner = KDTree(self.corners).query(x)
            shown *= np.clip(r / self.radii[corner], 1e-12, 1.0) ** self.powers[corner]
        return shown

    def weights(self, problem: Problem3D, collocation: Collocation3D) -> Array:
        """The factors that turn misfits at these points into the errors in u nearby."""
        unit = problem.unit(collocation.length / problem.domain.frame.scale, collocation.piece)
        return self.residual_weight(collocation.x) / unit


def find_zones(problem: Problem3D, creases: Creases, edges: Sequence[SharpEdge]) -> Zones:
    """The zones at the jumps and the singular corners of a layout."""
    faces = problem.domain.faces
    exponents, sizes = problem.tips
    power = (exponents < VERY_SINGULAR).astype(float)
    for edge in edges:
        power[edge.run.path[[0, -1]][edge.ends.has_zone]] = edge.ends.fading[edge.ends.has_zone]
        along = (
            1 + min(edge.run.exponent, 1)
            if edge.run.may_jump
            else (1 if edge.run.exponent < SINGULAR else 0)
        )
        power[edge.run.path if edge.run.is_loop else edge.run.path[1:-1]] = along
    jumps = np.flatnonzero(creases.may_jump)
    has = power > 0
    balls = faces.vertices[has], ZONE * sizes[has], power[has]
    return Zones(faces, jumps, creases.tube[jumps], *balls)

"""Where the tolerance is not kept: a hair from a jump in the data, and near some corners.

To keep it there would take several times the samples. A misfit in such a zone counts only for as
much as it shows outside, and points that are asked for inside one are checked on their own.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno.learning._space._creases import Creases
from madbno.learning._space._edges import Edge
from madbno.learning._space._problem import SINGULAR, VERY_SINGULAR, ZONE, SpaceProblem


class Zones:
    """Tubes around the creases between Dirichlet parts, and balls around corners."""

    def __init__(self, problem: SpaceProblem, creases: Creases, edges: Sequence[Edge]) -> None:
        faces, (exponents, sizes) = problem.domain._faces, problem.tips
        self.jumps = jumps = np.flatnonzero(creases.may_jump)
        self._starts, self._tangents = faces.vertices[faces.ends[jumps, 0]], faces.tangents[jumps]
        self._lengths, self._widths = faces.lengths[jumps], creases.tube[jumps]
        power = (exponents < VERY_SINGULAR).astype(float)
        for edge in edges:
            power[edge.path[[0, -1]][edge.has_zone]] = edge.fading[edge.has_zone]
            along = 1 + min(edge.exponent, 1) if edge.may_jump else edge.exponent < SINGULAR
            power[edge.path if edge.is_loop else edge.path[1:-1]] = along
        self._corners, self._radii, self._powers = (
            a[power > 0] for a in (faces.vertices, ZONE * sizes, power)
        )

    def exposure(self, x: Array) -> Array:
        """How much of a misfit at each point shows."""
        shown = np.ones(len(x))
        step = 1 + 2**19 // (1 + len(self.jumps))
        for rows in (slice(lo, lo + step) for lo in range(0, len(x) * bool(len(self.jumps)), step)):
            apart = x[rows, None] - self._starts
            t = np.clip(dots(apart, self._tangents), 0, self._lengths)
            r = np.maximum(norms(apart - t[..., None] * self._tangents), 1e-14)
            shown[rows] = (r / self._widths).min(axis=1, initial=1.0)
        if len(self._corners):
            r, corner = KDTree(self._corners).query(x)
            shown *= np.clip(r / self._radii[corner], 1e-12, 1.0) ** self._powers[corner]
        return shown

"""Where the tolerance is not kept: right beside a jump in the data, or a very singular corner.

To keep it there would take several times the samples. A misfit in such a zone counts only for as
much as it shows outside, and points that are asked for inside one are checked on their own.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno.learning._space._edges import Creases, Edge
from madbno.learning._space._problem import SINGULAR, VERY_SINGULAR, ZONE, SpaceProblem


class Zones:
    """Tubes around the creases between Dirichlet parts, and balls around corners."""

    def __init__(self, problem: SpaceProblem, creases: Creases, edges: Sequence[Edge]) -> None:
        faces, (exponents, sizes) = problem.domain._faces, problem.tips
        self.jumps = jumps = np.flatnonzero(creases.may_jump)
        self._starts, self._tangents = faces.vertices[faces.ends[jumps, 0]], faces.tangents[jumps]
        self._lengths, self._widths = faces.lengths[jumps], creases.zone[jumps]
        # What is missed of a jump is odd about the edge, and so fades at least as 1 / r.
        self._powers = np.clip(creases.exponent[jumps], 1, 3)
        has_zone = exponents < VERY_SINGULAR
        for edge in edges:
            has_zone[edge.path[[0, -1]][edge.has_zone]] = True
            has_zone[edge.path if edge.is_loop else edge.path[1:-1]] = edge.exponent < SINGULAR
        self._corners, self._radii = faces.vertices[has_zone], ZONE * sizes[has_zone]

    def exposure(self, x: Array) -> tuple[Array, Array]:
        """How much of a misfit at each point shows, and the point's distance from any jump."""
        shown, distance = np.ones(len(x)), np.full(len(x), np.inf)
        step = 1 + 2**19 // (1 + len(self.jumps))
        for rows in (slice(lo, lo + step) for lo in range(0, len(x) * bool(len(self.jumps)), step)):
            apart = x[rows, None] - self._starts
            t = np.clip(dots(apart, self._tangents), 0, self._lengths)
            r = np.maximum(norms(apart - t[..., None] * self._tangents), 1e-14)
            shown[rows] = (np.minimum(r / self._widths, 1.0) ** self._powers).min(axis=1)
            distance[rows] = r.min(axis=1)
        if len(self._corners):
            r, corner = KDTree(self._corners).query(x)
            shown *= np.clip(r / self._radii[corner], 1e-12, 1.0)
        return shown, distance

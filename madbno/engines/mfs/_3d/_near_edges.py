"""The last stretch before an edge or a corner."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.engines.mfs._3d._system import System3D
from madbno.engines.mfs._3d._zones import Zones
from madbno.geometry._3d._bvh import BVH


class NearEdges:
    """What evaluation must do in the zones at edges and corners, where the fit is loose.

    `rows` are the points of the misfit's rows, in local coordinates.
    """

    def __init__(self, system: System3D, zones: Zones, rows: Array) -> None:
        self._system = system
        self._zones = zones
        self._rows = rows
        self._shown = zones.residual_weight(rows)

    def zone_weights(self, points: Array) -> Array | float:
        """How many times more each row of the misfit counts at these points than elsewhere.

        A misfit in a zone is weighted down, since little of it shows outside. For a point that is
        in the zone too, that discount is taken back. The result is 1.0 if no point is in a zone.
        """
        system = self._system
        domain = self._system.problem.domain
        rows = self._shown < 1
        if not rows.any():
            return 1.0
        x = domain.frame.to_local(points)
        shown = self._zones.residual_weight(x)
        close = shown < 1
        close[self.given(points)[0]] = False
        weights = np.ones(len(rows))
        # Points within a factor of ten of each other are taken together.
        decade = np.ceil(np.log10(shown))
        for group in (close & (decade == d) for d in np.unique(decade[close])):
            apart, nearest = KDTree(x[group]).query(self._rows[rows])
            # Collocation points are further apart along an edge than across it.
            fading = np.clip(apart / system.problem.spacing - 1, 0, 1)
            seen = np.maximum.reduce([self._shown[rows], shown[group][nearest], fading])
            weights[rows] = np.maximum(weights[rows], 1 / seen)
        return weights if close.any() else 1.0

    def given(self, points: Array) -> tuple[Array, sparse.csr_array]:
        """The points that lie in a zone on a Dirichlet part, and the interpolation from the nodes.

        The data there are better than the solution.
        """
        boundary = self._system.boundary
        problem = self._system.problem
        mesh = boundary.mesh
        x = problem.domain.frame.to_local(points)
        chosen = np.flatnonzero(self._zones.residual_weight(x) < 1)
        held = np.flatnonzero(problem.rows.gives_u[mesh.face])
        if not (len(chosen) and len(held)):
            return np.zeros(0, int), sparse.csr_array((0, self._system.conditions.width))
        found = BVH(mesh.vertices, mesh.triangles[held]).nearest(x[chosen])
        is_on = found.distance <= 2 * problem.domain.surface_tol
        return chosen[is_on], boundary.interpolation(
            held[found.triangle[is_on]], found.local[is_on]
        )

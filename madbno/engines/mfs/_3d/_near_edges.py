"""The last stretch before an edge or a corner."""

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.engines._base import OnData
from madbno.engines.mfs._3d._system import System3D
from madbno.geometry._3d._bvh import BVH
from madbno.problem._zones import Zones


class NearEdges:
    """What evaluation must do in the zones at edges and corners, where the fit is loose.

    `rows` are the points of the misfit's rows, in local coordinates.
    """

    def __init__(self, system: System3D, zones: Zones, rows: Array) -> None:
        self._system = system
        self._zones = zones
        self._rows = rows
        self._shown = zones.shown(rows)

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
        shown = self._zones.shown(x)
        close = shown < 1
        close[self.on_data(points).points] = False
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

    def on_data(self, points: Array) -> OnData:
        """The points that lie in a zone, on a part where u is given."""
        boundary = self._system.boundary
        problem = self._system.problem
        mesh = boundary.mesh
        x = problem.domain.frame.to_local(points)
        chosen = np.flatnonzero(self._zones.hold(x))
        held = np.flatnonzero(problem.rows.gives_u[mesh.face])
        if not (len(chosen) and len(held)):
            return OnData.none(self._system.conditions)
        found = BVH(mesh.vertices, mesh.triangles[held]).nearest(x[chosen])
        is_on = found.distance <= 2 * problem.domain.surface_tol
        interpolation = boundary.interpolation(held[found.triangle[is_on]], found.local[is_on])
        return OnData(chosen[is_on], interpolation)

"""Points that lie closer to the boundary than the clearance, or on it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.engines._base import OnData
from madbno.engines.elements._estimate import Estimator
from madbno.problem._3d import Problem3D


@dataclass(frozen=True, eq=False)
class ClosePoints:
    """What a set of points needs, beyond the sum of the layers."""

    weights: Array | None  # The share of each panel's error that they see, if any are close.
    on_data: OnData
    blur: float = 0.0  # The largest `Estimator.blur` of the others.
    depth: float = 0.0  # The least distance of a close point from the boundary.

    @classmethod
    def of(cls, estimator: Estimator, x: Array, with_gradient: bool) -> "ClosePoints":
        """The needs of points of the frame. The data tell nothing of a gradient."""
        system = estimator.system
        clearance = estimator.clearance
        domain = system.problem.domain
        panels = system.mesh.panels
        in_zone = clearance.zones.hold(x)
        reach = clearance.distance + 1.01 * panels.radii.max() + 2 * domain.surface_tol
        is_near = np.isfinite(panels.tree.query(x, distance_upper_bound=reach)[0])
        near = np.flatnonzero(is_near | in_zone)
        face, _, depth = domain.nearest(x[near])
        is_given = is_on_data(system.problem, face, depth)
        is_close = in_zone[near] | (depth < 0.999 * clearance.distance)
        is_close &= with_gradient | ~is_given
        return cls(
            _weights(estimator, x[near[is_close]], depth[is_close]),
            OnData(near[is_given], system.boundary.on_faces(x[near[is_given]], face[is_given])),
            float(estimator.blur(x[near[~is_given]]).max(initial=0.0)),
            float(depth[is_close].min(initial=clearance.distance)),
        )

    @classmethod
    def of_free_nodes(cls, estimator: Estimator) -> "ClosePoints":
        """The needs of the nodes at which u is not given. Those in zones are not checked."""
        system = estimator.system
        clearance = estimator.clearance
        is_free = (system.problem.rows.has_slope & ~system.problem.is_seam)[system.mesh.face]
        weights = None
        if clearance.distance and is_free.any():
            distance = replace(clearance, distance=0.0).through_zones(system.mesh)
            shares = clearance.shares(
                system.mesh, distance, system.boundary.insets[system.mesh.face]
            )
            weights = np.where(is_free, shares, estimator.weights)
        return cls(weights, OnData.none(system.conditions))


def is_on_data(problem: Problem3D, face: Array, depth: Array) -> Array:
    """Which points lie on a Dirichlet part, given their nearest faces and the distances."""
    return (depth <= 2 * problem.domain.surface_tol) & problem.rows.gives_u[face]


def _weights(estimator: Estimator, x: Array, depth: Array) -> Array | None:
    """Points whose depths are within a factor of three are taken together."""
    if not len(x):
        return None
    mesh = estimator.system.mesh
    panels = mesh.panels
    distance = estimator.distances
    reach = float((distance + panels.radii).max())
    group = np.ceil(np.log(np.maximum(depth, 0.01 * panels.widths.min())) / np.log(3))
    for own in (group == g for g in np.unique(group)):
        apart = KDTree(x[own]).query(panels.centers, distance_upper_bound=reach)[0]
        distance = np.minimum(distance, np.maximum(apart - panels.radii, depth[own].min()))
    return estimator.clearance.shares(mesh, distance)

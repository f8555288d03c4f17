"""Where the tolerance is kept, and how the error of a panel fades with the distance from it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import Array
from madbno.engines.elements._mesh import Mesh
from madbno.geometry._3d._vectors import units
from madbno.problem._3d import Problem3D
from madbno.problem._zones import Zones

# The steps in which a point is pushed out to the clearance.
_STEPS = 8


def fading(distance: Array | float, width: Array, exponent: Array, strength: Array) -> Array:
    """The share of a panel's error that is left at a distance.

    A Galerkin misfit has no moments, so it fades within a fraction of the width. At a singular side
    it excites the dual singular solution, which falls only as distance^−exponent.
    """
    ratio = distance / width
    first, later = _safety.QUICK_FADING
    quick = np.maximum(np.exp(-first * ratio), (1 + later * ratio) ** -2.0)
    slow = (_safety.SLOW_FADING * strength + _safety.LEAST_FADING) * (1 + ratio) ** -exponent
    return np.minimum(quick + slow, 1.0)


@dataclass(frozen=True, eq=False)
class Clearance:
    """Where the tolerance is kept: at a `distance` in the frame, and outside some zones."""

    problem: Problem3D
    distance: float
    zones: Zones

    @classmethod
    def of(cls, problem: Problem3D, distance: float) -> "Clearance":
        """The clearance, with the zones that reach beyond it."""
        return cls(problem, distance, Zones.beyond(problem, distance))

    def shares(self, mesh: Mesh, distance: Array, inset: Array | float = 0.0) -> Array:
        """`fading` for each panel, with its most singular side.

        Constants leave a misfit of the flux with first moments, which add up and do not fade.
        Higher degrees leave a narrow peak of the error on a crease, from which the points are known
        to keep the `inset`.
        """
        exposed = mesh.strength * mesh.is_exposed
        side = np.arange(len(mesh.face)), exposed.argmax(axis=1)
        exponent = np.where(exposed[side] > 0, mesh.exponent[side], 1.0)
        is_flux = self.problem.rows.has_slope[mesh.face]
        shares = fading(distance, mesh.panels.widths, exponent, exposed[side])
        strength = mesh.strength.max(axis=1) / _safety.FULL_STRENGTH
        weak, strong, fall = _safety.ON_A_CREASE
        more = is_flux * np.interp(strength, [0, 0.1, 0.5, 1], [0, weak, weak, strong])
        shares += more * np.exp(-fall * np.maximum(distance, inset) / mesh.panels.widths)
        return np.where(is_flux & (mesh.degree == 0), 1.0, shares)

    def distances(self, mesh: Mesh) -> Array:
        """The least distance from each panel to the points at which the tolerance is kept.

        In a thin part or a narrow gap there are none, and the nearest lie further off.
        """
        panels = mesh.panels
        found = self.through_zones(mesh)
        if not self.distance or self.problem.has_materials:  # A seam has two sides.
            return found
        x = panels.centers - self.distance * panels.normals
        left = np.arange(len(x))
        for step in range(_STEPS):
            _, foot, depth = self.problem.domain.nearest(x[left])
            is_inside = self.problem.domain.encloses(x[left])
            is_short = ~is_inside | (depth < 0.9 * self.distance)
            away = units(x[left] - foot + 1e-300) * np.where(is_inside, 1, -1)[:, None]
            left = left[is_short]
            x[left] = (foot + self.distance * away)[is_short]
            if not step:
                cramped = left
        if len(clear := np.delete(x, left, axis=0)):
            apart = KDTree(clear).query(panels.centers[cramped])[0] - panels.radii[cramped]
            found[cramped] = np.maximum(found[cramped], np.minimum(0.8 * apart, 4 * self.distance))
        return found

    def through_zones(self, mesh: Mesh) -> Array:
        """`distances`, from the clearance and the zones alone."""
        panels = mesh.panels
        return np.maximum(self.distance, self.zones.depths(panels.centers, panels.corners))

    def shares_of_points(self, mesh: Mesh, x: Array, panel: Array) -> Array:
        """The share of a misfit at points of given panels that shows outside the zones."""
        faded = self.shares(mesh.only(panel), self.zones.depths(x, x[:, None]) / 2)
        return np.maximum(faded, self.zones.shown(x))

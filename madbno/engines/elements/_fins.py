"""Fins: sheets of dipoles behind the creases at which Dirichlet data may jump.

A single layer is continuous, so it cannot follow a jump. But near the edge of a sheet of dipoles of
density μ, the potential is −μθ / 2π at the angle θ. So a sheet that hangs outside the domain, with
μ = 2π × jump / the domain's angle, takes the jump off the data. Its density is no unknown.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._panels import Panels, Quadrature
from madbno.geometry._3d._vectors import areas, units
from madbno.problem._3d import Problem3D

# A fin's depth, at most: in the lengths of its pieces, and as a share of its body's size.
_IN_PIECES = 6.0
_OF_THE_BODY = 0.2


@dataclass(frozen=True, eq=False)
class Fins:
    """Two triangles for each piece of a crease, from a to b: a b b′, and a b′ a′."""

    corners: Array  # (pieces, 4, 3): a, b, b′ and a′.
    crease: Array

    @classmethod
    def of(cls, problem: Problem3D) -> "Fins":
        """Those that have room. Neighbours share their sides, so that a rim gets one skirt."""
        domain = problem.domain
        faces = domain.faces
        creases = np.flatnonzero(problem.may_jump)
        if not len(creases):
            return cls(np.zeros((0, 4, 3)), creases)
        # A quadratic must follow the jump of the usual data to a part of the tolerance.
        longest = (30 * min(problem.tol, 1e-2)) ** (1 / 3) / (2 * problem.typical)
        pieces = np.ceil(faces.lengths[creases] / longest).astype(int)
        ends = faces.ends[creases]

        away = np.zeros_like(faces.vertices)
        np.add.at(away, faces.ends, units(faces.normals[faces.beside].sum(axis=1))[:, None])
        away = units(away)
        depth = _OF_THE_BODY * problem.tips[1]
        np.minimum.at(depth, ends, _IN_PIECES * (faces.lengths[creases] / pieces)[:, None])

        own = np.repeat(np.arange(len(creases)), pieces)
        step = np.arange(len(own)) - (np.cumsum(pieces) - pieces)[own]
        t = (step[:, None] + np.arange(2)) / pieces[own, None]
        shares = np.stack([1 - t, t], axis=2)
        hinges = shares @ faces.vertices[ends[own]]
        for _ in range(12):
            drops = shares @ (away * depth[:, None])[ends[own]]
            is_cramped = np.zeros(len(creases), bool)
            is_cramped[own[~_has_room(problem, hinges, drops)]] = True
            if not is_cramped.any():
                break
            depth[ends[is_cramped]] /= 2
        corners = np.hstack([hinges, (hinges + drops)[:, ::-1]])
        return cls(corners[~is_cramped[own]], creases[own][~is_cramped[own]])

    def __len__(self) -> int:
        return len(self.crease)

    @property
    def panels(self) -> Panels:
        """The triangles."""
        corners = self.corners[:, [[0, 1, 2, 2], [0, 2, 3, 3]]].reshape(-1, 4, 3)
        return Panels(corners, units(areas(corners)))

    def distances(self, x: Array) -> Array:
        """From points to the nearest fin, and so from those of the domain to a jump."""
        if not len(self):
            return np.full(len(x), np.inf)
        return self._tree.nearest(x).distance

    @functools.cached_property
    def _tree(self) -> BVH:
        corners = self.panels.corners[:, :3].reshape(-1, 3)
        return BVH(corners, np.arange(len(corners)).reshape(-1, 3))

    def densities(self, boundary: BoundaryMesh3D, rule: Quadrature) -> sparse.csr_array:
        """The matrix (points, nodes) from the data to μ at points of the triangles."""
        faces = boundary.domain.faces
        piece, half = np.divmod(rule.panel, 2)
        a, b, below_b, below_a = self.corners[piece].transpose(1, 0, 2)
        # How far along the piece: 0 at a and a′, and 1 at b and b′.
        level = np.where(half[:, None], below_a - a, below_b - b)
        rising = np.cross(self.panels.normals[rule.panel], level)
        along = dots(rule.x - a, rising) / dots(below_b - a, rising)
        crease = self.crease[piece]
        jumps = boundary.across(a + along[:, None] * (b - a), crease)
        return sparse.csr_array(sparse.diags_array(2 * np.pi / faces.angles[crease]) @ jumps)


def _has_room(problem: Problem3D, hinges: Array, drops: Array) -> Array:
    """Whether each piece stays outside the domain, even if it were twice as deep."""
    domain = problem.domain
    middle = hinges.mean(axis=1) + 0.02 * drops.mean(axis=1)
    fits = ~domain.encloses(middle)
    for i in range(2):
        for depth in (0.02, 1.0, 2.0):
            fits &= domain.reach(middle, hinges[:, i] + depth * drops[:, i]) == 1
    return fits

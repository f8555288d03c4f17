"""The last digits before a corner."""

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.mfs._2d._system import System2D
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.summation._points import Points


class NearCorners:
    """What evaluation must do beside the corners of a system, where the basis is nearly singular.

    A *joint* is a corner between two Dirichlet parts, at which the data may jump.
    """

    def __init__(self, system: System2D) -> None:
        self._system = system
        self._domain = system.problem.domain
        self._corners = system.problem.corners
        boundary = system.boundary
        panels = system.boundary.panels
        self._joints = np.flatnonzero(self._corners.may_jump)
        # The edges of the boundary on both sides of each, beyond any seams that end there.
        self._sides = np.array([self._joints, self._domain.outline.previous[self._joints]])
        if system.problem.has_materials and system.problem.partition is not None:
            for fan in system.problem.partition.fans:
                ends = [[fan[0]], [self._domain.outline.previous[fan[-1]]]]
                self._sides[:, np.isin(self._joints, fan)] = ends
        after = np.flatnonzero(panels.lo == 0)[self._sides[0]]
        before = np.flatnonzero(panels.hi == 0)[self._sides[1]]
        self._jumps = boundary.interpolation(after, np.zeros(len(after)))
        self._jumps -= boundary.interpolation(before, np.ones(len(after)))

    def resolved(self, sites: Points) -> tuple[Points, Array]:
        """The points, with those in the last stretch before a joint moved radially out of it.

        There the fit is loose, but u depends on the direction alone. A point on the joint itself
        goes along the bisector, and gets the mean of the two limits. Also returns the joints
        from which some other point was moved.
        """
        domain, points = self._domain, sites.rounded()
        corners = self._corners
        reach = np.maximum(corners.radius, 100 * domain.frame.rounding)
        if not len(self._joints):
            return sites, self._joints
        within = reach[self._joints].max() + domain.frame.rounding
        distance, corner = (
            a[:, 0] for a in corners.nearest(points - domain.frame.center, within=within)
        )
        near = np.flatnonzero((distance < within) & corners.may_jump[corner])
        away = sites[near].relative_to(domain.outline.starts[corner[near]])
        keep = norms(away) < reach[corner[near]]
        near, away, corner = near[keep], away[keep], corner[near[keep]]
        if not len(near):
            return sites, corner

        half = corners.angle[corner] / 2
        radius = norms(away)
        aside = np.angle((away @ [1, 1j]) / (corners.direction[corner] * np.exp(1j * half)))
        turn = half + np.clip(aside, -half, half) * (radius > domain.frame.rounding)
        moved = corners.around(corner, np.maximum(radius, corners.radius[corner]), turn)
        anchors, offsets = sites.anchors.copy(), sites.shifts().copy()
        anchors[near] = moved.anchors
        offsets[near] = moved.offsets
        lost = (radius > domain.frame.rounding) & (radius < corners.radius[corner] / 2)
        return Points(anchors, offsets, sites.cell), np.flatnonzero(
            np.isin(self._joints, corner[lost])
        )

    def check_gradient(self, values: Array, joints: Array) -> Shortfall | None:
        """A shortfall if the data jump at a joint from which points were moved."""
        if (corner := self._first_jump(values, joints)) is None:
            return None
        facts = {"radius": self._corners.radius[corner]}
        return Shortfall(Kind.GRADIENT_AT_A_JUMP, self._domain.outline.starts[corner], facts=facts)

    def jump_beside(self, values: Array, part: str) -> Array | None:
        """A corner at which a part ends and some of the data, (b, n), jump; or None."""
        edges = self._domain.pieces_of([part])
        ends = edges[self._sides].any(axis=0)
        corner = self._first_jump(values, np.flatnonzero(ends))
        return None if corner is None else self._domain.outline.starts[corner]

    def _first_jump(self, values: Array, joints: Array) -> int | None:
        if not len(joints):
            return None
        jumping = self._system.conditions.are_jumps(self._jumps[joints] @ values.T, values)
        return int(self._joints[joints[jumping][0]]) if jumping.any() else None

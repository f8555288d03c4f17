"""Joints in 2D: the corners between two parts that give u or u·n, where the data may jump."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array, norms
from madbno.engines.mfs.kelvin._prescribed import Prescribed
from madbno.engines.mfs.kelvin._system import for_rows
from madbno.equations._continuum import Moduli
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.problem._2d import Problem2D
from madbno.problem._vector_conditions import directions_on, held, rows_on, sites_of
from madbno.summation._jets import Sites

# The distance, over the domain's size, at which a field that depends on the angle alone is read.
_BESIDE = 1e-25


def joints_of(problem: Problem2D) -> Array:
    """Their numbers among the corners."""
    parts, before = problem.domain.piece_parts, problem.domain.outline.previous
    is_held = ~problem.rows.has_slope
    return np.flatnonzero((parts != parts[before]) & is_held & is_held[before])


def jumps_at(
    problem: Problem2D, boundary: BoundaryMesh2D, joints: Array
) -> tuple[Array, sparse.csr_array]:
    """The corners and the partners of their dislocations, and the strengths from the data's rows.

    With a constant, those give the limits of u on both sides, and no traction where that is given.
    """
    corners, panels, frame = problem.corners, boundary.panels, problem.domain.frame
    moduli, partners = Moduli.of(problem.kernel.equation, 2), _partners(problem, joints)
    edges = np.column_stack([joints, problem.domain.outline.previous[joints]])
    blocks = np.empty((len(joints), 2, 4))
    for i, corner in enumerate(joints[:, None].repeat(2, axis=1)):
        points = corners.around(
            corner, np.full(2, _BESIDE * frame.size), corners.angle[corner] * [0, 1]
        )
        normals = points.shifts()[:, ::-1] * [[1, -1], [-1, 1]] / (_BESIDE * frame.size)
        rows = rows_on(held(problem), edges[i])
        directions = Sites.at(points, directions_on(problem, edges[i], normals))
        sites = sites_of(
            directions, normals.repeat(2, axis=0), replace(rows, slope=_BESIDE * rows.slope)
        )
        own = Prescribed(moduli, corners.anchors[corner[:1]], partners[i : i + 1], frame.center)
        matrix = np.vstack([own.matrix(sites), sites.weights[:, :2].T]).T
        blocks[i] = np.linalg.pinv(matrix, 1e-8)[:2] * rows.value
    ends = [
        np.flatnonzero(end == 0)[edge]
        for end, edge in zip((panels.lo, panels.hi), edges.T, strict=True)
    ]
    limits = boundary.interpolation(np.column_stack(ends).ravel(), np.tile([0.0, 1.0], len(joints)))
    places = np.arange(len(joints) + 1)
    strengths = sparse.bsr_array((blocks, places[:-1], places), (2 * len(joints), 4 * len(joints)))
    return np.array([corners.anchors[joints], partners]), sparse.csr_array(
        strengths @ for_rows(limits, 2)
    )


def _partners(problem: Problem2D, joints: Array) -> Array:
    """From each joint along its bisector outside, as far as that leads away from the domain."""
    corners, domain = problem.corners, problem.domain
    opening = np.pi - corners.angle[joints] / 2
    away = corners.around(joints, np.ones(len(joints)), -opening).shifts()
    steps = domain.frame.size * 1.15 ** np.arange(-130.0, -3)
    x = (corners.points[joints, None] + steps[:, None] * away[:, None]).reshape(-1, 2)
    depths = (norms(domain.locator.nearest(x) - x) * ~domain.locator.contains(x, 0.0)).reshape(
        -1, len(steps)
    )
    is_deeper = np.diff(depths, axis=1, append=0.0) > 0
    is_deeper |= steps < 1e3 * domain.frame.rounding
    return steps[is_deeper.argmin(axis=1), None] * away

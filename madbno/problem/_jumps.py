"""Jumps of the data across the creases between Dirichlet parts, in 3D."""

import numpy as np

from madbno._arrays import Array
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions

# The points of a crease at which its two sides are compared, as mixtures of its ends.
_PLACES = np.array([[0.9, 0.1], [0.47, 0.53], [0.1, 0.9]])


def jump_beside(conditions: Conditions, values: Array, part: str) -> Array | None:
    """A point of an edge at which a part ends and some of the data, (b, n), jump; or None."""
    problem, boundary = conditions.problem, conditions.boundary
    assert isinstance(problem, Problem3D)
    assert isinstance(boundary, BoundaryMesh3D)
    faces = problem.domain.faces
    creases = np.flatnonzero(ends_at_a_jump(problem, part))
    if not len(creases):
        return None
    x = (_PLACES @ faces.vertices[faces.ends[creases]]).reshape(-1, 3)
    jumps = boundary.across(x, np.repeat(creases, len(_PLACES))) @ values.T
    x = x[conditions.are_jumps(jumps, values)]
    return problem.domain.frame.to_world(x[len(x) // 2]) if len(x) else None


def ends_at_a_jump(problem: Problem3D, part: str) -> Array:
    """Which creases lie between a Dirichlet part and another."""
    is_own = problem.domain.pieces_of([part])[problem.domain.faces.beside]
    return problem.may_jump & (is_own.sum(axis=1) == 1)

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
    problem = conditions.problem
    assert isinstance(problem, Problem3D)
    x = jumping_creases(conditions, values, ends_at_a_jump(problem, part))[1]
    return problem.domain.frame.to_world(x[len(x) // 2]) if len(x) else None


def jumping_creases(conditions: Conditions, values: Array, among: Array) -> tuple[Array, Array]:
    """Points at which some of the data jump across the marked creases: their creases, and them."""
    boundary = conditions.boundary
    assert isinstance(boundary, BoundaryMesh3D)
    faces, creases = boundary.domain.faces, np.flatnonzero(among)
    x = (_PLACES @ faces.vertices[faces.ends[creases]]).reshape(-1, 3)
    creases = np.repeat(creases, len(_PLACES))
    if not len(creases):
        return creases, x
    is_jump = conditions.are_jumps(boundary.across(x, creases) @ values.T, values)
    return creases[is_jump], x[is_jump]


def ends_at_a_jump(problem: Problem3D, part: str) -> Array:
    """Which creases lie between a Dirichlet part and another."""
    is_own = problem.domain.pieces_of([part])[problem.domain.faces.beside]
    return problem.may_jump & (is_own.sum(axis=1) == 1)

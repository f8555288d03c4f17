"""Jumps of the data across the creases between Dirichlet parts, in 3D."""

import numpy as np

from madbno._arrays import Array
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions

# The points of a crease at which its two sides are compared, as mixtures of its ends.
_PLACES = np.array([[0.9, 0.1], [0.47, 0.53], [0.1, 0.9]])

# A smaller share of the data is rounding.
_ROUNDING = 1e-12


def jump_beside(conditions: Conditions, values: Array, part: str) -> Array | None:
    """A point of an edge at which a part ends and some of the data, (b, n), jump; or None."""
    problem = conditions.problem
    assert isinstance(problem, Problem3D)
    x = jumping_creases(conditions, values, ends_at_a_jump(problem, part))[1]
    return problem.domain.frame.to_world(x[len(x) // 2]) if len(x) else None


def jumping_creases(conditions: Conditions, values: Array, among: Array) -> tuple[Array, Array]:
    """Points at which some of the data jump across the marked creases: their creases, and them."""
    creases, x, differences = _across(conditions, values, among)
    is_jump = conditions.are_jumps(differences, values)
    return creases[is_jump], x[is_jump]


def seeming_jumps(conditions: Conditions, values: Array) -> Array:
    """The pairs of faces, (k, 2), between which the data differ, but by less than the tolerance."""
    problem = conditions.problem
    assert isinstance(problem, Problem3D)
    creases, _, differences = _across(conditions, values, problem.may_jump)
    is_seen = (np.abs(differences) > _ROUNDING * conditions.rows.largest_u(values)).any(axis=1)
    is_jump = conditions.are_jumps(differences, values)
    return problem.domain.faces.beside[np.setdiff1d(creases[is_seen], creases[is_jump])]


def _across(conditions: Conditions, values: Array, among: Array) -> tuple[Array, Array, Array]:
    """Some points of the marked creases: their creases, them, and the data's jumps (k, b)."""
    boundary = conditions.boundary
    assert isinstance(boundary, BoundaryMesh3D)
    faces, creases = boundary.domain.faces, np.flatnonzero(among)
    x = (_PLACES @ faces.vertices[faces.ends[creases]]).reshape(-1, 3)
    creases = np.repeat(creases, len(_PLACES))
    if not len(creases):
        return creases, x, np.zeros((0, len(values)))
    return creases, x, boundary.across(x, creases) @ values.T


def ends_at_a_jump(problem: Problem3D, part: str) -> Array:
    """Which creases lie between a Dirichlet part and another."""
    is_own = problem.domain.pieces_of([part])[problem.domain.faces.beside]
    return problem.may_jump & (is_own.sum(axis=1) == 1)

"""The wrench on a part, for any engine's solutions."""

from collections.abc import Iterator

import numpy as np

from madbno import _safety
from madbno._arrays import Array
from madbno.engines._base import Field
from madbno.engines._field import SumField
from madbno.engines._stress import Jets, Rule, require_stress, scale_of_wrench, shortfall_of_wrench
from madbno.engines.elements._field import ElementField
from madbno.engines.mfs._2d._engine import Field2D
from madbno.engines.mfs._2d._force import wrench_of
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report

# The degrees of the rules on triangles, and those on spheres over the nodes'.
_DEGREES = 8, 12
_ON_SPHERES = 1.0, 1.5, 2.5, 4.0, 8.0

# A sharper fit is taken to leave at most this share of its difference from the last.
_OF_THE_DIFFERENCE = 0.1


class Wrenches:
    """The wrench on one part, from one fit after another. `poles` are the point sources."""

    def __init__(self, part: str, poles: Array) -> None:
        self._part = part
        self._poles = poles
        self._last: Array | None = None

    def of(self, field: Field, jets: Jets) -> Array:
        """For an engine's solutions, given the total field's jets. It reports any shortfall."""
        if not isinstance(field, SumField | ElementField):
            raise ValueError("the paper's uniform nodes give no force")
        problem, part = field.conditions.problem, self._part
        require_stress(problem)
        if not len(field.size):
            return np.zeros((0, 3 * problem.domain.dim - 3))
        where = field.jump_beside(part)
        if isinstance(field, ElementField):
            if where is not None:
                report(Shortfall(Kind.DIVERGENT_FORCE, where, part))
            return field.wrench(part, is_checked=where is None)
        if isinstance(field, Field2D):
            values, errors, diverging, tip = wrench_of(
                field.slopes, field.solved, jets, part, self._poles, field.particular is not None
            )
        else:
            (values, errors), diverging, tip = _on_a_surface(field, jets, part), np.zeros(1), None
        scale = scale_of_wrench(field.conditions, part, values, field.size)
        errors = errors / scale[:, 0]
        if self._last is not None:
            errors = np.minimum(
                errors, _OF_THE_DIFFERENCE * (np.abs(values - self._last) / scale).max(axis=1)
            )
        self._last = values
        where = tip if where is None and (diverging > problem.tol * scale[:, 0]).any() else where
        if where is not None:
            report(Shortfall(Kind.DIVERGENT_FORCE, where, part))
        else:
            report(shortfall_of_wrench(problem, part, errors * (field.error <= problem.tol)))
        return values


def _on_a_surface(field: SumField, jets: Jets, part: str) -> tuple[Array, Array]:
    """The wrench in 3D by ever finer rules, and the absolute error of its force."""
    conditions, last = field.conditions, None
    problem = conditions.problem
    for boundary in _rules(conditions.boundary, part):
        nodes = np.flatnonzero(boundary.mask(part))
        sites, cell = boundary.points[nodes], problem.piece_cells[boundary.piece[nodes]]
        x = sites.relative_to(problem.domain.frame.center)
        rule = Rule.on(problem, x, boundary.normals[nodes], boundary.weights[nodes], cell)
        found = jets(sites)
        values = rule.wrench(rule.tractions(found, found)) / 2
        if last is not None:
            scale = scale_of_wrench(conditions, part, values, field.size)
            errors = (np.abs(values - last) / scale).max(axis=1)
            if (errors < problem.tol / 2).all():
                break
        last = values
    slope = np.abs(found[..., 1:]).max(axis=(1, 2)) * np.abs(rule.coefficient).max()
    of_u = _safety.OF_A_FORCE * field.error * field.size * slope * np.sqrt(rule.weights.sum())
    return values, errors * scale[:, 0] + of_u


def _rules(boundary: object, part: str) -> Iterator[BoundaryMesh3D]:
    assert isinstance(boundary, BoundaryMesh3D)
    domain = boundary.domain
    is_round = domain.pieces_of([part])[len(domain.faces) :]
    for i, factor in enumerate(_ON_SPHERES if is_round.any() else _ON_SPHERES[:2]):
        grids = [
            round(factor * n) + 2 if own else 1
            for n, own in zip(boundary.grids, is_round, strict=True)
        ]
        yield BoundaryMesh3D(domain, boundary.mesh, _DEGREES[min(i, 1)], grids, boundary.tol)

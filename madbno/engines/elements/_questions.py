"""The goals that an operator is asked for. Those that recur are kept, with their readings."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines._base import OnData
from madbno.engines.elements._goals import Fluxes, Goal, NormalDerivatives
from madbno.engines.elements._learner import Learner
from madbno.engines.elements._located import Located
from madbno.engines.elements._points import Gradients, SlopesOnSheets, Values

# The most parts whose fluxes are found together.
_PARTS = 32

# So few points may all be lucky, so others around them are checked too.
_FEW = 8


class AtPoints(NamedTuple):
    """A user's points. Those inside are `summed` by the goal, or else u is `given` there."""

    points: Array
    inside: Array
    located: Located
    summed: Array
    given: Array
    goal: Values | Gradients
    on_data: OnData


class Term(NamedTuple):
    """Goals with the same results, which refine one after another; and from those to the nodes."""

    goals: Sequence[Goal]
    places: sparse.csr_array


class Questions:
    """The goals of one learner."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self._surface = learner.surface
        self._kept: dict[object, Any] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    def at_points(self, points: Array, gradient: bool, for_batches: bool = False) -> AtPoints:
        """u or ∇u at points."""
        surface = self._surface
        inside = np.flatnonzero(surface.domain.contains(points))
        located = Located.of(surface, surface.domain.frame.to_local(points[inside]))
        is_given = (
            (located.depth == 0)
            & (surface.is_held & ~surface.floating.any(axis=0))[located.face]
            & (not gradient)
        )
        own = located.only(~is_given)
        count = len(own.x)
        if count < _FEW and not gradient:
            own = own.followed_by(own.companions())
        goal = (Gradients if gradient else Values)(surface, own, count, for_batches)
        on_data = OnData(
            inside[is_given], surface.boundary.on_faces(located.x[is_given], located.face[is_given])
        )
        return AtPoints(points, inside, located, inside[~is_given], inside[is_given], goal, on_data)

    def at_nodes(self, nodes: Array) -> Values:
        """u at the nodes where it is unknown."""
        if "values" not in self._kept:
            points = Located.of_nodes(self._surface, nodes)
            self._kept["values"] = Values(self._surface, points, len(nodes), False)
        return self._kept["values"]

    def normal_derivatives(self, nodes: Array, checked: Array | None = None) -> list[Term]:
        """The terms of ∂u/∂n at the nodes where it is unknown. Some nodes may not be `checked`.

        On a sheet, the sum over both faces is the panels' own, and so is right in the mean. Only
        the difference is read from the gradients, which leave out any incident field.
        """
        if checked is not None and not checked[nodes].all():
            return self._slopes(nodes, checked)
        if "slopes" not in self._kept:
            self._kept["slopes"] = self._slopes(nodes, np.ones(len(self._surface.boundary), bool))
        return self._kept["slopes"]

    def _slopes(self, nodes: Array, checked: Array) -> list[Term]:
        surface, boundary = self._surface, self._surface.boundary
        side, twin = surface.domain.faces.side[boundary.piece[nodes]], np.arange(len(boundary))
        if len(thin := nodes[side != 0]):
            twin[boundary.twins] = boundary.twins[::-1]
        same, own = sparse.eye_array(len(twin), format="csr"), nodes[side >= 0]
        goals = [NormalDerivatives(surface, own, checked[own], each) for each in (False, True)]
        terms = [Term(goals, (same[own] + same[twin[own]]) / 2)]
        if len(thin):
            goal = SlopesOnSheets(surface, Located.of_nodes(surface, thin), len(thin), False)
            halves = (same[thin.repeat(3)] - same[twin[thin.repeat(3)]]) / 2
            terms.append(Term([goal], sparse.diags_array(boundary.normals[thin].ravel()) @ halves))
        return terms

    def fluxes(self, parts: list[str]) -> Goal:
        """The fluxes through some parts."""
        return self._kept.setdefault(tuple(parts), Fluxes(self._surface, parts))

    @functools.cached_property
    def open_parts(self) -> list[str]:
        """The parts whose fluxes are no data, unless they are many."""
        surface = self._surface
        parts = [
            part for part in surface.problem.whole.parts if part not in surface.problem.floating
        ]
        if len(parts) > _PARTS:
            return []
        return [
            part for part in parts if surface.solves_flux[surface.domain.pieces_of([part])].any()
        ]

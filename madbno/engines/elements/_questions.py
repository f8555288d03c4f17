"""The goals that an operator is asked for. Those that recur are kept, with their readings."""

import functools
from typing import NamedTuple

import numpy as np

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


class Questions:
    """The goals of one learner."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self._surface = learner.surface
        self._kept: dict[object, Goal] = {}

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

    def at_nodes(self, nodes: Array, gradient: bool) -> Goal:
        """u or ∇u at the nodes where it is unknown."""
        if gradient not in self._kept:
            kind = SlopesOnSheets if gradient else Values
            self._kept[gradient] = kind(
                self._surface, Located.of_nodes(self._surface, nodes), len(nodes), False
            )
        return self._kept[gradient]

    def normal_derivatives(self, nodes: Array, checked: Array) -> Goal:
        """∂u/∂n at the nodes of closed surfaces where it is unknown."""
        if not checked.all():
            return NormalDerivatives(self._surface, nodes, checked)
        return self._kept.setdefault("slopes", NormalDerivatives(self._surface, nodes, checked))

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

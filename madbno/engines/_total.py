"""The problem as the user posed it: with offsets, incident fields and floating parts."""

import functools

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import Engine, FieldWithFarField, PlanSpec, UserField
from madbno.engines._cures import Cures
from madbno.engines._ladder import climbed
from madbno.engines._net_flux import net_flux, takes_net_flux, with_net_flux
from madbno.engines._offset import Offsets
from madbno.engines._outer import Outer
from madbno.engines._posed import Given, Rung
from madbno.engines._retried import RetriedField
from madbno.engines._screen import Screen
from madbno.engines._total_field import TotalField
from madbno.engines._total_plan import TotalPlan
from madbno.engines._total_screen import TotalScreens
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.sources._incident import AnySource, split


class TotalEngine(Engine):
    """An engine whose solutions are total fields, and which takes floating parts' total fluxes.

    Its `conditions` are the user's, which know no seams. If it `may_refine`, then results that miss
    the tolerance come from finer engines.
    """

    def __init__(self, inner: Engine, may_refine: bool) -> None:
        self.inner = inner
        self.rung = Rung(inner, may_refine and not inner.is_mapped)
        self.outer = Outer.of(inner.conditions)
        self.conditions = inner.conditions if self.outer is None else self.outer.conditions
        self.volume = inner.volume
        self.offsets = None if inner.is_mapped else Offsets.of(inner.conditions)
        self.cures = Cures(self.rung, self.outer)
        around = self.outer, self.rung.floating, self.offsets
        self._screens = TotalScreens(inner.conditions, *around, is_plan=False)

    @property
    def summary(self) -> str:
        old, new = (f"nodes={len(c.boundary)}," for c in (self.inner.conditions, self.conditions))
        return self.inner.summary.replace(old, new)

    def given(self, data: BoundaryData, source: AnySource | None) -> Given:
        """A user's right-hand sides, for the inner engine."""
        f, fields = split(source, self.volume)
        if self.outer is not None:
            data, f = self.outer.data(data), self.outer.source(f)
        offset = None
        if self.offsets is not None:
            data, offset = self.offsets.taken_off(data, f, fields, self.volume)
        return Given(data, f, fields, offset)

    def solve(self, data: BoundaryData, source: AnySource | None) -> UserField:
        field = self.cures.solved(given := self.given(data, source))
        may_retry = given.data.functions and self.rung.may_refine
        if may_retry and isinstance(field.inner, FieldWithFarField):
            return RetriedField(field, self.cures, given)
        return field

    def unknown(self, data: BoundaryData) -> Array:
        given = self.given(data, None)
        if net_flux(self.inner.conditions, given.data) is not None:
            return self._unknown_of(self.cures.solved(given))
        return self.cures.checked(given, functools.partial(self._unknown, given), self._unknown_of)

    def boundary_map(self) -> LinearMap:
        linear = self._of_inner_data()
        if self.offsets is not None:
            linear = self.offsets.exact_for_constants(linear, self.offsets.unknown_of_one)
        linear = linear if self.outer is None else self.outer.around(linear)
        if not takes_net_flux(self.inner.conditions):
            return linear
        return with_net_flux(self.conditions, linear, self.unknown)

    def screen(self, rows: int) -> Screen | None:
        return self._screens.around(self.inner.screen(rows), False)

    def plan(self, points: Array, spec: PlanSpec) -> TotalPlan:
        return TotalPlan(self, points, spec)

    def _unknown(self, given: Given) -> Array:
        rungs = self.rung.upwards()
        found = climbed(functools.partial(self._unknown_on, rung, given) for rung in rungs)
        if self.offsets and given.offset is not None and self.offsets.unknown_of_one.any():
            found = found + given.offset.reshape(-1, 1) * self.offsets.unknown_of_one
        return found if self.outer is None else self.outer.unknown(found)

    def _unknown_of(self, field: TotalField) -> Array:
        is_flux = self.conditions.is_held
        return np.where(is_flux, field.trace(bool(is_flux.any())), field.trace(False))

    def _unknown_on(self, rung: Rung, given: Given) -> Array:
        held = rung.posed(given).data
        found = rung.engine.unknown(held)
        if rung.floating is None:
            return found
        return np.where(rung.floating.is_floating, held.values, found)

    def _of_inner_data(self) -> LinearMap:
        linear = self.inner.boundary_map()
        if (floating := self.rung.floating) is None:
            return linear
        elsewhere = Chain(
            floating.before(linear), SparseMatrix.diagonal(1.0 - floating.is_floating)
        )
        blocks = [Block(ALL, ALL, elsewhere), Block(ALL, ALL, floating.to_constants)]
        return BlockSum(linear.shape, blocks)

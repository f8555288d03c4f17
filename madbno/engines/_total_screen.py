"""An engine's screen, for the problem as the user posed it."""

import numpy as np

from madbno.engines._floating import Floating
from madbno.engines._offset import Offsets
from madbno.engines._outer import Outer
from madbno.engines._screen import Screen, Screening, inadmissible
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import Matrix, Select
from madbno.problem._conditions import Conditions

# From so many rows on, a pass over the results costs more than asking a GPU whether any needs it.
_WORTH_A_WAIT = 256


class TotalScreens:
    """It keeps the screens around an engine's latest ones, of a plan or of the boundary map."""

    def __init__(
        self,
        conditions: Conditions,
        outer: Outer | None,
        floating: Floating | None,
        offsets: Offsets | None,
        is_plan: bool,
    ) -> None:
        self._parts = conditions, outer, floating, offsets, is_plan
        self._kept: dict[bool, _TotalScreen] = {}

    def around(self, inner: Screen | None, with_source: bool) -> Screen | None:
        """The same screen for as long as the engine's is."""
        offsets = self._parts[3]
        if inner is None or (with_source and offsets is not None and offsets.needs_sources):
            return None
        if (kept := self._kept.get(with_source)) is None or kept.inner is not inner:
            kept = self._kept[with_source] = _TotalScreen(inner, *self._parts)
        return kept


class _TotalScreen(Screen):
    def __init__(
        self,
        inner: Screen,
        conditions: Conditions,
        outer: Outer | None,
        floating: Floating | None,
        offsets: Offsets | None,
        is_plan: bool,
    ) -> None:
        self.inner = inner
        self._offsets = offsets
        if offsets is not None:
            self._to_data = Matrix(offsets.of_one[None])
            self._to_unknown = Matrix(offsets.unknown_of_one[None])
        self.width, self.refines = inner.width, inner.refines
        self._conditions = conditions
        self._outer = outer
        self._is_plan = is_plan
        self._is_floating = None if floating is None else floating.is_floating
        same = Select(conditions.width)
        self._to_inner = None if outer is None else outer.before(same)
        self._to_held = None if floating is None else floating.before(same)
        self._has_limits = bool(len(conditions.floating) or len(conditions.net_fluxes))

    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        outer, refused = self._outer, None
        if outer is not None and self._to_inner is not None:
            data = on.apply(self._to_inner, data)
            f = None if f is None else f / outer.coefficient
        if self._has_limits and f is None:  # With a source, the engine's screen sees the balance.
            refused = inadmissible(self._conditions, on, data)
        c = None if self._offsets is None else self._offsets.of_data(data, on)[:, None]
        if c is not None and len(data) >= _WORTH_A_WAIT and not c.any():
            c = None
        if c is not None:
            data = data - on.apply(self._to_data, c)
        if self._to_held is not None:
            data = on.apply(self._to_held, data)
        results, excess = self.inner.run(on, data, f)
        if self._is_plan and c is not None:
            results[0] += c
        elif not self._is_plan:
            if self._is_floating is not None:
                nodes = np.flatnonzero(self._is_floating)
                results[0][:, nodes] = data[:, nodes]
            if c is not None:
                results[0] = results[0] + on.apply(self._to_unknown, c)
            results = results if outer is None else [outer.unknown(results[0], on)]
        return Screening(results, excess if refused is None else on.maximum(excess, refused))

"""Solutions that an operator's own engine leaves short of the tolerance, from finer engines.

Functions and sources are read again at other nodes, within the call that gave them or in a
`RetriedField`. Every search starts from the operator's own engine, and so no result depends on an
earlier call.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from madbno._threads import blas_threads
from madbno.engines._finer import INCURABLE, KEPT, MOST_STEPS, OF_THE_SOURCE, PATIENCE, Finer
from madbno.engines._finer_3d import finer_3d
from madbno.engines._net_flux import net_flux
from madbno.engines._outer import Outer
from madbno.engines._posed import Given, Rung
from madbno.engines._total_field import Nodes, TotalField
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._2d._finer import Finer2D
from madbno.shortfalls._shortfall import Result, Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.sources._incident import poles_of

T = TypeVar("T")


class Cures:
    """It keeps the last finer engines of one operator."""

    def __init__(self, rung: Rung, outer: Outer | None) -> None:
        self.conditions = rung.engine.conditions
        self._rung = rung
        self._outer = outer
        self._kept: dict[Hashable, Rung] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    def plain(self, given: Given) -> TotalField:
        """The solutions of the operator's own engine."""
        return TotalField.solved(self._rung, self._outer, given)

    def solved(self, given: Given) -> TotalField:
        """The solutions, from a finer engine if they need one."""
        return self.checked(given, lambda: self.plain(given), lambda field: field)

    def checked(self, given: Given, attempt: Callable[[], T], read: Callable[[TotalField], T]) -> T:
        """The result of an attempt; or if its solutions miss, what is read from better ones."""
        with collected_shortfalls() as shortfalls:
            found = attempt()
        field = found if isinstance(found, TotalField) else None
        if (cured := self._cured(given, shortfalls, field)) is not None:
            return read(cured)
        for shortfall in shortfalls:
            report(shortfall)
        return found

    def on_finer_nodes(
        self, given: Given, field: TotalField, miss: Callable[[], Shortfall]
    ) -> Iterator[TotalField]:
        """Solutions on ever finer nodes, each for the `miss` of some result of the last."""
        finer = finer_3d(self._rung.engine, given.data, has_f=False)
        for _ in range(PATIENCE):
            if (found := self._attempt(given, finer, field, miss())) is None:
                return
            yield (field := found[0])

    def _cured(
        self, given: Given, shortfalls: Sequence[Shortfall], field: TotalField | None
    ) -> TotalField | None:
        """Better solutions than those with these shortfalls, if any. They report their own."""
        miss = _of_solutions(shortfalls)
        if miss is None or not self._rung.may_refine or miss.kind in INCURABLE:
            return None
        best: tuple[TotalField, list[Shortfall]] | None = None
        least, idle = miss.error or 0.0, 0
        with blas_threads():
            for found, left in self._attempts(given, miss, field):
                error = getattr(_of_solutions(left), "error", 0.0)
                idle = 0 if error < least / 2 else idle + 1
                if error < least:
                    best, least = (found, left), error
                if not error or idle == PATIENCE:
                    break
        if best is None:
            return None
        for own in best[1]:
            # What the finer nodes still miss is small and local, and shows its cause less clearly.
            is_miss = own.result is Result.SOLUTIONS and own.kind not in OF_THE_SOURCE
            report(replace(miss, error=own.error, count=own.count) if is_miss else own)
        return best[0]

    def _attempts(
        self, given: Given, miss: Shortfall | None, field: TotalField | None
    ) -> Iterator[tuple[TotalField, list[Shortfall]]]:
        if field is None:
            with collected_shortfalls():
                field = self.plain(given)
        finer = self._finer(given)
        for _ in range(MOST_STEPS):
            if miss is None or (found := self._attempt(given, finer, field, miss)) is None:
                return
            yield found
            field, miss = found[0], _of_solutions(found[1])

    def _attempt(
        self, given: Given, finer: Finer, field: TotalField, miss: Shortfall
    ) -> tuple[TotalField, list[Shortfall]] | None:
        """The next step of a search, with its shortfalls; or None if there is none."""
        if miss.kind in INCURABLE or (key := finer.step(field.inner, miss)) is None:
            return None
        try:
            if (rung := self._rung_for(key, finer)) is None:
                return None
            own = given._replace(data=finer.data_for(given.data, rung.engine.conditions))
            with collected_shortfalls() as shortfalls:
                nodes = Nodes(self.conditions, given.data)
                return TotalField.solved(rung, self._outer, own, nodes), shortfalls
        except MemoryError:
            return None

    def _finer(self, given: Given) -> Finer:
        engine = self._rung.engine
        has_source = given.f is not None or bool(given.fields)
        is_array = not callable(given.f) and np.ndim(given.f) > 0  # type: ignore[arg-type]
        if isinstance(engine, Engine2D):
            conditions, poles = engine.conditions, poles_of(given.fields, 2)
            is_charged = len(poles) > 0 or net_flux(conditions, given.data) is not None
            if is_charged and conditions.problem.has_a_sink:
                sink = conditions.problem.sink(conditions.boundary)
                assert sink is not None
                poles, has_source = np.vstack([poles, sink]), True
            return Finer2D(engine.solver, given.data, poles, has_source, is_array)
        return finer_3d(engine, given.data, given.f is not None)

    def _rung_for(self, key: Hashable, finer: Finer) -> Rung | None:
        if (rung := self._kept.get(key)) is None:
            with collected_shortfalls():
                engine = finer.learned()
            if engine is None:
                return None
            rung = Rung(engine, True)
            self._kept = dict([*self._kept.items(), (key, rung)][-KEPT:])
        return rung


def _of_solutions(shortfalls: Sequence[Shortfall]) -> Shortfall | None:
    """The worst of those that say that some solutions miss."""
    own = [each for each in shortfalls if each.result is Result.SOLUTIONS and not each.label]
    return max(own, key=lambda each: each.error or 0.0, default=None)

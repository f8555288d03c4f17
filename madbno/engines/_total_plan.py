"""The plan of the problem as the user posed it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from madbno._arrays import Array
from madbno._errors import IllPosedError
from madbno._threads import run_chunks
from madbno.engines._base import Allocate, CheckedMap, OffsetMap, PlanSpec, TotalFieldMap
from madbno.engines._cures import Cures
from madbno.engines._ladder import climbed
from madbno.engines._net_flux import takes_net_flux, with_net_flux
from madbno.engines._offset import Offsets
from madbno.engines._outer import Outer
from madbno.engines._posed import Given, Rung
from madbno.engines._screen import Screen
from madbno.engines._total_field import TotalField, add_incident, located
from madbno.engines._total_screen import TotalScreens
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap
from madbno.problem._conditions import Conditions
from madbno.shortfalls._warning import collected_shortfalls
from madbno.sources._incident import AnySource

# The right-hand sides to which a thread adds their offsets at a time.
_CHUNK = 64

# The waves that stand for ordinary data: their directions, and their radians across the domain.
_DIRECTIONS = np.array([[0.8, 0.6], [-0.28, 0.96]])
_RADIANS = 4.0

_PLAIN = np.dtype(float), np.dtype(complex)


class Total(Protocol):
    """What a plan asks of the engine that makes it."""

    conditions: Conditions
    rung: Rung
    outer: Outer | None
    offsets: Offsets | None
    cures: Cures

    def given(self, data: BoundaryData, source: AnySource | None) -> Given:
        """A user's right-hand sides, for the inner engine."""


class TotalPlan(CheckedMap):
    """An engine's plan, with the incident fields evaluated at its points in each call.

    A call whose derivatives miss goes on to the plan of a sharper engine, which is then kept.
    """

    def __init__(self, total: Total, points: Array, spec: PlanSpec) -> None:
        self._rung = rung = _for_gradients(total, points) if spec.gradient else total.rung
        spec = replace(spec, offsets=total.offsets.held if total.offsets else None)
        self._inner = inner = rung.engine.plan(points, spec)
        super().__init__(total.conditions, inner.volume, spec, inner.inside)
        self._total = total
        self._plans = {rung: inner}
        self._points = located(inner.conditions.problem, points.copy())
        self._on_data = rung.engine.on_data(points)
        around = total.outer, rung.floating, total.offsets
        self._screens = TotalScreens(inner.conditions, *around, is_plan=True)
        is_plain = rung.floating is None and total.outer is None
        self.few_values = inner.few_values if is_plain else 0
        self._offsets_of_few = None if spec.offsets else total.offsets

    @property
    def nbytes(self) -> int:
        return sum(plan.nbytes for plan in self._plans.values()) + self._points.anchors.nbytes

    def apply_to_few(self, data: Array, out: Any) -> Array | tuple[Array, Array] | None:
        if (offsets := self._offsets_of_few) is None:
            return self._inner.apply_to_few(data, out)
        if data.dtype not in _PLAIN or data.shape[-1:] != offsets.of_one.shape:
            return None
        c = offsets.of_data(data.reshape(-1, data.shape[-1])).reshape(*data.shape[:-1], 1)
        if (found := self._inner.apply_to_few(data - c * offsets.of_one, out)) is not None:
            u = found[0] if isinstance(found, tuple) else found
            u.reshape(*data.shape[:-1], -1)[...] += c
        return found

    def apply(self, data: BoundaryData, source: AnySource | None, allocate: Allocate) -> None:
        given = self._total.given(data, source)
        results: list[Array] = []

        def once(batch: tuple[int, ...], dtype: np.dtype[Any]) -> list[Array]:
            nonlocal given
            if not results:
                results.extend(allocate(batch, dtype))
                if any(np.may_share_memory(given.data.values, each) for each in results):
                    given = given._replace(
                        data=replace(given.data, values=given.data.values.copy())
                    )
            return results

        def apply_on(rung: Rung) -> None:
            self._applied(rung, given, once)

        def attempts() -> Iterator[Callable[[], None]]:
            yield from (functools.partial(apply_on, rung) for rung in self._rung.upwards())
            if self._rung.may_refine and self._inner.conditions.problem.has_materials:
                # Only a solution of its own keeps the digits of ∇u in a good conductor.
                yield lambda: self._write(results, cures.plain(given))

        cures = self._total.cures
        climb = functools.partial(climbed, attempts(), keeps_last=True)
        cures.checked(given, climb, functools.partial(self._write, results))

    def linear_map(self, with_source: bool) -> LinearMap:
        total = self._total
        floating, outer = self._rung.floating, total.outer
        if floating is not None and with_source:
            raise ValueError("a module takes no source if some part is floating")
        linear = self._inner.linear_map(with_source)
        linear = linear if floating is None else floating.before(linear)
        if total.offsets is not None:
            wanted = np.pad(1.0 * self.inside, (0, linear.shape[1] - len(self.inside)))
            linear = total.offsets.exact_for_constants(linear, wanted)
        linear = linear if outer is None else outer.before(linear)
        if not takes_net_flux(self._inner.conditions):
            return linear
        return with_net_flux(self.conditions, linear, self._of_one_row)

    def _of_one_row(self, data: BoundaryData) -> Array:
        """The results in the form of `linear_map`."""
        field = self._total.cures.solved(self._total.given(data, None))
        reads = (field.values, field.gradient)[: 1 + self.spec.gradient]
        found = np.hstack([read(self._points.anchors).reshape(1, -1) for read in reads])
        return np.nan_to_num(found)

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        if with_source and self._rung.floating is not None:
            return None
        return self._screens.around(self._inner.screen(rows, with_source), with_source)

    def _applied(self, rung: Rung, given: Given, allocate: Allocate) -> None:
        if rung not in self._plans:
            self._plans[rung] = rung.engine.plan(self._points.anchors, self.spec)
        plan, posed = self._plans[rung], rung.posed(given)
        results: list[Array] = []
        final: list[Array] = []
        shape: tuple[int, ...] = ()

        def keeping(batch: tuple[int, ...], dtype: np.dtype[Any]) -> list[Array]:
            nonlocal shape
            shape, is_copied = batch, posed.is_real and dtype.kind == "c"
            final.extend(allocate(batch, np.dtype(float) if is_copied else dtype))
            results.extend(np.empty(a.shape, dtype) if is_copied else a for a in final)
            return results

        if isinstance(plan, TotalFieldMap):
            plan.apply_in(posed.incident, posed.data, posed.f, keeping)
        elif isinstance(plan, OffsetMap):
            plan.apply_above(posed.offset, posed.data, posed.f, keeping)
        else:
            plan.apply(posed.data, posed.f, keeping)
        if posed.incident is not None:
            rows = posed.rows(shape)[1]
            add_incident(posed.incident, rows, results[0], self._points, False, self._on_data)
            if self.spec.gradient:
                vectors = results[1].reshape(len(rows), self.spec.count, self.spec.dim)
                add_incident(posed.incident, rows, vectors, self._points, True, None)
        if not isinstance(plan, OffsetMap) and (offsets := posed.offsets(shape)) is not None:
            run_chunks(functools.partial(_add_offsets, results[0], offsets), len(offsets), _CHUNK)
        for found, out in zip(results, final, strict=True):
            if found is not out:
                out[...] = found.real

    def _write(self, results: list[Array], field: TotalField) -> None:
        for read, out in zip((field.values, field.gradient), results, strict=False):
            out[...] = read(self._points.anchors).reshape(out.shape)


def _for_gradients(total: Total, points: Array) -> Rung:
    """The rung that ordinary data need in 2D. In 3D the next is too dear for a trial."""
    conditions = total.rung.engine.conditions
    if not total.rung.may_refine or conditions.problem.domain.dim == 3:
        return total.rung
    is_free = conditions.takes_data
    problem, boundary = conditions.problem, conditions.boundary
    rate = max(_RADIANS / problem.domain.frame.size, problem.kernel.wavenumber)
    waves = np.cos(
        rate * _DIRECTIONS @ boundary.points.relative_to(problem.domain.frame.center).T + 1
    )
    data = conditions.balanced(waves * problem.usual_data[boundary.piece] * is_free)
    given = Given(BoundaryData.plain(data.astype(problem.dtype)), None, [], None)
    with collected_shortfalls(), contextlib.suppress(IllPosedError):
        field = total.cures.plain(given)
        field.gradient(points)
        return field.sharpest
    return total.rung


def _add_offsets(u: Array, offsets: Array, lo: int, hi: int) -> None:
    for row in lo + np.flatnonzero(offsets[lo:hi]):
        u[row] += offsets[row]

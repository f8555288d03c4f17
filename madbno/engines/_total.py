"""The problem as the user posed it: an engine's, with incident fields and floating parts."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno._threads import run_chunks
from madbno.engines._base import (
    Allocate,
    CheckedMap,
    Engine,
    Field,
    FieldWithFarField,
    OnData,
    PlanSpec,
    TotalFieldEngine,
    TotalFieldMap,
)
from madbno.engines._floating import Floating
from madbno.engines._outer import Outer
from madbno.engines._screen import Screen
from madbno.engines._total_screen import TotalScreens
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.potentials._volume import SourceLike
from madbno.problem._problem import Problem
from madbno.shortfalls._warning import collected_shortfalls
from madbno.sources._far_field import far_field
from madbno.sources._incident import AnySource, Incident, Share, split
from madbno.sources._subtraction import IncidentAtNodes
from madbno.summation._densities import broadcast_rows
from madbno.summation._points import Points

# The most right-hand sides whose incident fields are evaluated together.
_CHUNK = 64


@dataclass(frozen=True, eq=False)
class Posed:
    """What an engine is to solve, and what is to be added to its solution."""

    data: BoundaryData
    f: SourceLike | None
    incident: Incident | None
    is_real: bool  # Whether u is real, although the incident field is not.
    totals: Array | None  # The fluxes through the floating parts, for each row of the data.

    def rows(self, batch: tuple[int, ...]) -> tuple[Array, Array]:
        """For each solution of a batch, its row of the data, and that of any incident field."""
        own = () if self.incident is None else self.incident.batch
        return broadcast_rows(self.data.batch, batch), broadcast_rows(own, batch)


class TotalEngine(Engine):
    """An engine whose solutions are total fields, and which takes floating parts' total fluxes.

    Its `conditions` are the user's, which know no seams.
    """

    def __init__(self, inner: Engine) -> None:
        self.inner = inner
        self.outer = Outer.of(inner.conditions)
        self.conditions = inner.conditions if self.outer is None else self.outer.conditions
        self.volume = inner.volume
        self.floating = None if inner.capacitances is None else Floating(inner, inner.capacitances)
        self._screens = TotalScreens(inner.conditions, self.outer, self.floating, is_plan=False)

    @property
    def summary(self) -> str:
        old, new = (f"nodes={len(c.boundary)}," for c in (self.inner.conditions, self.conditions))
        return self.inner.summary.replace(old, new)

    def posed(self, data: BoundaryData, source: AnySource | None) -> Posed:
        """The inner engine's share of a user's right-hand sides."""
        f, fields = split(source, self.volume)
        if self.outer is not None:
            data, f = self.outer.data(data), self.outer.source(f)
        conditions = self.inner.conditions
        floating = self.floating
        totals = wanted = None
        given = data
        if floating is not None:
            totals = wanted = floating.totals(data)
            data = floating.grounded(data)
        incident: Incident | None = None
        if fields:
            if not self.inner.takes_incident_fields:
                raise ValueError("the paper's recipe takes only an f as its source")
            if isinstance(self.inner, TotalFieldEngine):
                incident = Incident(conditions, fields)
            else:
                incident = IncidentAtNodes(conditions, fields)
                data = incident.subtracted(data)
        if floating is not None and totals is not None:
            totals = wanted = totals[broadcast_rows(given.batch, data.batch)]
            if isinstance(incident, IncidentAtNodes):
                weights = conditions.floating * conditions.flux_weights
                own = incident.trace(True) @ weights.T
                wanted = wanted - own[broadcast_rows(incident.batch, data.batch)]
            batch = data.batch
            data = floating.resolved(data, wanted, f)
            totals = totals[broadcast_rows(batch, data.batch)]
        is_real = incident is not None and incident.is_real and given.values.dtype.kind != "c"
        return Posed(data, f, incident, is_real and self._is_real(f), totals)

    def solve(self, data: BoundaryData, source: AnySource | None) -> "TotalField":
        posed = self.posed(data, source)
        inner: Field
        if isinstance(self.inner, TotalFieldEngine):
            inner = self.inner.solve_in(posed.incident, posed.data, posed.f)
        else:
            inner = self.inner.solve(posed.data, posed.f)
        return TotalField(self, inner, posed, *posed.rows(inner.batch))

    def unknown(self, data: BoundaryData) -> Array:
        held = self.posed(data, None).data
        found = self.inner.unknown(held)
        if self.floating is not None:
            found = np.where(self.floating.is_floating, held.values, found)
        return found if self.outer is None else self.outer.unknown(found)

    def boundary_map(self) -> LinearMap:
        linear = self._of_inner_data()
        return linear if self.outer is None else self.outer.around(linear)

    def screen(self, rows: int) -> Screen | None:
        return self._screens.around(self.inner.screen(rows), False)

    def _of_inner_data(self) -> LinearMap:
        linear = self.inner.boundary_map()
        if (floating := self.floating) is None:
            return linear
        elsewhere = Chain(
            floating.before(linear), SparseMatrix.diagonal(1.0 - floating.is_floating)
        )
        blocks = [Block(ALL, ALL, elsewhere), Block(ALL, ALL, floating.to_constants)]
        return BlockSum(linear.shape, blocks)

    def plan(self, points: Array, spec: PlanSpec) -> "TotalPlan":
        return TotalPlan(self, self.inner.plan(points, spec), points)

    def _is_real(self, f: SourceLike | None) -> bool:
        if callable(f):
            f = f(self.volume.nodes[:1].copy())
        return not np.iscomplexobj(f)  # type: ignore[arg-type]


class TotalField(Field):
    """u = h + w, for an engine's solutions h. The rows are those of `Posed.rows`."""

    def __init__(
        self, engine: TotalEngine, inner: Field, posed: Posed, rows: Array, of_incident: Array
    ) -> None:
        self._total_engine = engine
        self._engine = engine.inner
        self._outer = engine.outer
        self.conditions = engine.inner.conditions
        self.inner = inner
        self._posed = posed
        self._rows = rows
        self._incident = posed.incident
        self._subtracted = posed.incident if isinstance(posed.incident, IncidentAtNodes) else None
        self._of_incident = of_incident
        self.batch = inner.batch
        self.dtype = np.dtype(float) if posed.is_real else inner.dtype
        self.has_poles = posed.incident is not None and posed.incident.has_poles

    @property
    def error(self) -> Array:
        return self.inner.error

    def values(self, points: Array) -> Array:
        return self._total(self.inner.values(points), points, False)

    def gradient(self, points: Array) -> Array:
        return self._total(self.inner.gradient(points), points, True)

    def scattered(self, points: Array, gradient: bool = False, share: Share = "scattered") -> Array:
        """u less the free fields of the sources, or the gradient of that."""
        found = self.inner.gradient(points) if gradient else self.inner.values(points)
        if self._incident is not None:
            on_data = None if gradient else self._engine.on_data(points)
            _add(
                self._incident,
                self._of_incident,
                found,
                self._sites(points),
                gradient,
                on_data,
                share,
            )
        return found

    def far_field(self, directions: Array) -> Array:
        """The far field of all outgoing waves but the free fields in the outermost material."""
        if isinstance(self.inner, FieldWithFarField):
            return self.inner.far_field(directions)
        outgoing = functools.partial(self.scattered, share="regular")
        return far_field(self.conditions, outgoing, directions, self._absolute_error())

    def trace(self, is_flux: bool) -> Array:
        found = self.inner.trace(is_flux)
        if self._subtracted is not None:
            found = found + self._subtracted.trace(is_flux)[self._of_incident]
        return self._finished(found if self._outer is None else self._outer.trace(found, is_flux))

    def _absolute_error(self) -> Array:
        """`error` × the size that it is relative to, as the nodes show it, (b,)."""
        with collected_shortfalls():
            size = abs(self.inner.trace(False)).max(axis=1)
        if self._subtracted is not None:
            size = np.maximum(
                size, abs(self._subtracted.trace(False)).max(axis=1)[self._of_incident]
            )
        return self.error * size

    def flux(self, part: str) -> Array:
        conditions = self.conditions
        self._total_engine.conditions.problem.domain.pieces_of([part])
        floating = conditions.problem.floating
        if self._posed.totals is not None and part in floating:
            found = self._posed.totals[self._rows, floating.index(part)].astype(self.inner.dtype)
        else:
            found = self.inner.flux(part)
            if self._subtracted is not None:
                weights = conditions.boundary.mask(part) * conditions.flux_weights
                found = found + (self._subtracted.trace(True) @ weights)[self._of_incident]
        return self._finished(found if self._outer is None else found * self._outer.coefficient)

    def integral(self) -> Array:
        found = self.inner.integral()
        if self._subtracted is not None:
            found = found + self._subtracted.integral()[self._of_incident]
        return self._finished(found)

    def only(self, row: int) -> "TotalField":
        rows = self._rows[[row]], self._of_incident[[row]]
        return TotalField(self._total_engine, self.inner.only(row), self._posed, *rows)

    def for_viewing(self) -> "TotalField":
        rows = self._rows, self._of_incident
        return TotalField(self._total_engine, self.inner.for_viewing(), self._posed, *rows)

    def _sites(self, points: Array) -> Points:
        return _located(self.conditions.problem, points)

    def _total(self, found: Array, points: Array, gradient: bool) -> Array:
        if self._incident is not None:
            on_data = None if gradient else self._engine.on_data(points)
            _add(self._incident, self._of_incident, found, self._sites(points), gradient, on_data)
        return self._finished(found)

    def _finished(self, found: Array) -> Array:
        return np.ascontiguousarray(found.real) if self._posed.is_real else found


class TotalPlan(CheckedMap):
    """An engine's plan, with the incident fields evaluated at its points in each call."""

    def __init__(self, engine: TotalEngine, inner: CheckedMap, points: Array) -> None:
        super().__init__(engine.conditions, engine.volume, inner.spec, inner.inside)
        self._engine = engine
        self._inner = inner
        self._points = _located(engine.inner.conditions.problem, points.copy())
        self._on_data = engine.inner.on_data(points)
        self._screens = TotalScreens(inner.conditions, engine.outer, engine.floating, is_plan=True)
        is_plain = engine.floating is None and engine.outer is None
        self.few_values = inner.few_values if is_plain else 0
        self.apply_to_few = inner.apply_to_few  # type: ignore[method-assign]

    @property
    def nbytes(self) -> int:
        return self._inner.nbytes + self._points.anchors.nbytes

    def apply(self, data: BoundaryData, source: AnySource | None, allocate: Allocate) -> None:
        posed = self._engine.posed(data, source)
        if posed.incident is None:
            self._inner.apply(posed.data, posed.f, allocate)
            return
        results: list[Array] = []
        final: list[Array] = []
        rows = np.zeros(0, int)

        def keeping(batch: tuple[int, ...], dtype: np.dtype[Any]) -> list[Array]:
            nonlocal rows
            rows = posed.rows(batch)[1]
            is_copied = posed.is_real and dtype.kind == "c"
            final.extend(allocate(batch, np.dtype(float) if is_copied else dtype))
            results.extend(np.empty(a.shape, dtype) if is_copied else a for a in final)
            return results

        if isinstance(self._inner, TotalFieldMap):
            self._inner.apply_in(posed.incident, posed.data, posed.f, keeping)
        else:
            self._inner.apply(posed.data, posed.f, keeping)
        _add(posed.incident, rows, results[0], self._points, False, self._on_data)
        if self.spec.gradient:
            vectors = results[1].reshape(len(rows), self.spec.count, self.spec.dim)
            _add(posed.incident, rows, vectors, self._points, True, None)
        for found, out in zip(results, final, strict=True):
            if found is not out:
                out[...] = found.real

    def linear_map(self, with_source: bool) -> LinearMap:
        floating, outer = self._engine.floating, self._engine.outer
        if floating is not None and with_source:
            raise ValueError("a module takes no source if some part is floating")
        linear = self._inner.linear_map(with_source)
        linear = linear if floating is None else floating.before(linear)
        return linear if outer is None else outer.before(linear)

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        if with_source and self._engine.floating is not None:
            return None
        return self._screens.around(self._inner.screen(rows, with_source), with_source)


def _located(problem: Problem, points: Array) -> Points:
    """The points, with their cells if those matter."""
    sites = Points(points)
    return replace(sites, cell=problem.cells_at(sites)) if problem.has_materials else sites


def _add(
    incident: Incident,
    rows: Array,
    found: Array,
    points: Points,
    gradient: bool,
    on_data: OnData | None,
    share: Share = "all",
) -> None:
    """Add w to values of h, (b, m), or ∇w to (b, m, d); or a share of that.

    At the points `on_data`, h was interpolated from the nodes, so w is too.
    """

    def work(lo: int, hi: int) -> None:
        own = rows[lo:hi]
        w = incident.at(own, points, gradient, share)
        if on_data is not None and isinstance(incident, IncidentAtNodes):
            index = on_data.points
            exact = incident.at(own, points[index], False)[:, 0]
            w = w.astype(found.dtype, copy=False)
            w[:, 0, index] += on_data.values(incident.trace(False)[own]) - exact
        found[lo:hi] += w[:, 1:].transpose(0, 2, 1) if gradient else w[:, 0]
        if share == "all":
            row, point = incident.at_poles(own, points.anchors)
            found[lo + row, point] = math.inf

    run_chunks(work, len(rows), rows_at_once(found[:1].size * 4, _CHUNK))

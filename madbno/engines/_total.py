"""The problem as the user posed it: an engine's, with incident fields and floating parts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._errors import collected_warnings
from madbno._memory import rows_at_once
from madbno._threads import run_chunks
from madbno.engines._base import Allocate, CheckedMap, Engine, Field, PlanSpec
from madbno.engines._floating import Floating
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.potentials._volume import SourceLike
from madbno.problem._incident import AnySource, Incident, split
from madbno.summation._densities import broadcast_rows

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


class TotalEngine(Engine):
    """Its solutions are total fields, and its data on floating parts are their total fluxes."""

    def __init__(self, inner: Engine) -> None:
        self.inner = inner
        self.conditions = inner.conditions
        self.volume = inner.volume
        self.floating = None if inner.capacitances is None else Floating(inner, inner.capacitances)

    @property
    def summary(self) -> str:
        return self.inner.summary

    def posed(self, data: BoundaryData, source: AnySource | None) -> Posed:
        """The inner engine's share of a user's right-hand sides."""
        f, fields = split(source, self.volume)
        floating = self.floating
        totals = wanted = None
        given = data
        if floating is not None:
            totals = wanted = floating.totals(data)
            data = floating.grounded(data)
        incident = None
        if fields:
            if not self.inner.takes_incident_fields:
                raise ValueError("the paper's recipe takes only an f as its source")
            incident = Incident(self.conditions, fields)
            data = incident.subtracted(data)
        if floating is not None and totals is not None:
            totals = wanted = totals[broadcast_rows(given.batch, data.batch)]
            if incident is not None:
                weights = self.conditions.floating * self.conditions.boundary.weights
                own = incident.trace(True) @ weights.T
                wanted = wanted - own[broadcast_rows(incident.batch, data.batch)]
            batch = data.batch
            data = floating.resolved(data, wanted, f)
            totals = totals[broadcast_rows(batch, data.batch)]
        is_real = incident is not None and incident.is_real and given.values.dtype.kind != "c"
        return Posed(data, f, incident, is_real and self._is_real(f), totals)

    def solve(self, data: BoundaryData, source: AnySource | None) -> "TotalField":
        posed = self.posed(data, source)
        inner = self.inner.solve(posed.data, posed.f)
        rows = broadcast_rows(posed.data.batch, inner.batch)
        return TotalField(self.inner, inner, posed, rows)

    def unknown(self, data: BoundaryData) -> Array:
        if self.floating is None:
            return self.inner.unknown(data)
        held = self.posed(data, None).data
        return np.where(self.floating.is_floating, held.values, self.inner.unknown(held))

    def boundary_map(self) -> LinearMap:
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
    """u = h + w, for an engine's solutions h. `rows` are those of the `posed` data."""

    def __init__(self, engine: Engine, inner: Field, posed: Posed, rows: Array) -> None:
        self._engine = engine
        self._conditions = engine.conditions
        self.inner = inner
        self._posed = posed
        self._rows = rows
        self._incident = posed.incident
        taken = posed.data.subtracted
        self._of_incident = rows if taken is None else taken.row[rows]
        self.batch = inner.batch
        self.dtype = np.dtype(float) if posed.is_real else inner.dtype
        self.error = inner.error
        self.has_poles = posed.incident is not None and posed.incident.has_poles

    def values(self, points: Array) -> Array:
        return self._total(self.inner.values(points), points, False)

    def gradient(self, points: Array) -> Array:
        return self._total(self.inner.gradient(points), points, True)

    def scattered(self, points: Array, gradient: bool = False) -> Array:
        """u less the free fields of the sources, or the gradient of that."""
        found = self.inner.gradient(points) if gradient else self.inner.values(points)
        if self._incident is not None:
            on_data = None if gradient else self._engine.on_data(points)
            _add(self._posed, self._rows, found, points, gradient, on_data, free=False)
        return found

    def trace(self, is_flux: bool) -> Array:
        found = self.inner.trace(is_flux)
        if self._incident is not None:
            found = found + self._incident.trace(is_flux)[self._of_incident]
        return self._finished(found)

    def absolute_error(self) -> Array:
        """`error` × the size that it is relative to, as the nodes show it, (b,)."""
        with collected_warnings():
            size = abs(self.inner.trace(False)).max(axis=1)
        if self._incident is not None:
            size = np.maximum(size, abs(self._incident.trace(False)).max(axis=1)[self._of_incident])
        return self.error * size

    def flux(self, part: str) -> Array:
        floating = self._conditions.problem.floating
        if self._posed.totals is not None and part in floating:
            return self._posed.totals[self._rows, floating.index(part)].astype(self.dtype)
        found = self.inner.flux(part)
        if self._incident is not None:
            boundary = self._conditions.boundary
            own = self._incident.trace(True) @ (boundary.mask(part) * boundary.weights)
            found = found + own[self._of_incident]
        return self._finished(found)

    def integral(self) -> Array:
        found = self.inner.integral()
        if self._incident is not None:
            found = found + self._incident.integral()[self._of_incident]
        return self._finished(found)

    def only(self, row: int) -> "TotalField":
        return TotalField(self._engine, self.inner.only(row), self._posed, self._rows[[row]])

    def _total(self, found: Array, points: Array, gradient: bool) -> Array:
        if self._incident is not None:
            on_data = None if gradient else self._engine.on_data(points)
            _add(self._posed, self._rows, found, points, gradient, on_data)
        return self._finished(found)

    def _finished(self, found: Array) -> Array:
        return np.ascontiguousarray(found.real) if self._posed.is_real else found


class TotalPlan(CheckedMap):
    """An engine's plan, with the incident fields evaluated at its points in each call."""

    def __init__(self, engine: TotalEngine, inner: CheckedMap, points: Array) -> None:
        super().__init__(engine.conditions, engine.volume, inner.spec, inner.inside)
        self._engine = engine
        self._inner = inner
        self._points = points.copy()
        self._on_data = engine.inner.on_data(points)
        self.few_values = inner.few_values if engine.floating is None else 0
        self.apply_to_few = inner.apply_to_few  # type: ignore[method-assign]

    @property
    def nbytes(self) -> int:
        return self._inner.nbytes + self._points.nbytes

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
            rows = broadcast_rows(posed.data.batch, batch)
            is_copied = posed.is_real and dtype.kind == "c"
            final.extend(allocate(batch, np.dtype(float) if is_copied else dtype))
            results.extend(np.empty(a.shape, dtype) if is_copied else a for a in final)
            return results

        self._inner.apply(posed.data, posed.f, keeping)
        _add(posed, rows, results[0], self._points, False, self._on_data)
        if self.spec.gradient:
            vectors = results[1].reshape(len(rows), self.spec.count, self.spec.dim)
            _add(posed, rows, vectors, self._points, True, None)
        for found, out in zip(results, final, strict=True):
            if found is not out:
                out[...] = found.real

    def linear_map(self, with_source: bool) -> LinearMap:
        if (floating := self._engine.floating) is None:
            return self._inner.linear_map(with_source)
        if with_source:
            raise ValueError("a module takes no source if some part is floating")
        return floating.before(self._inner.linear_map(False))


def _add(
    posed: Posed,
    rows: Array,
    found: Array,
    points: Array,
    gradient: bool,
    on_data: tuple[Array, sparse.csr_array] | None,
    free: bool = True,
) -> None:
    """Add w to values of h, (b, m), or ∇w to (b, m, d); unless `free`, only its regular part.

    At the points `on_data`, h was interpolated from the nodes, so w is too.
    """
    incident, taken = posed.incident, posed.data.subtracted
    assert incident is not None
    assert taken is not None

    def work(lo: int, hi: int) -> None:
        own = taken.row[rows[lo:hi]]
        w = incident.at(own, points, gradient, free)
        if on_data is not None:
            index, interpolation = on_data
            exact = incident.at(own, points[index], False)[:, 0]
            w = w.astype(found.dtype, copy=False)
            w[:, 0, index] += (interpolation @ incident.trace(False)[own].T).T - exact
        found[lo:hi] += w[:, 1:].transpose(0, 2, 1) if gradient else w[:, 0]
        if free:
            row, point = incident.at_poles(own, points)
            found[lo + row, point] = math.inf

    run_chunks(work, len(rows), rows_at_once(found[:1].size * 4, _CHUNK))

"""The solutions of the problem as the user posed it."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno._threads import run_chunks
from madbno.engines._base import Field, FieldWithFarField, OnData, UserField
from madbno.engines._field import SumField
from madbno.engines._forces import Wrenches
from madbno.engines._ladder import climbed
from madbno.engines._outer import Outer
from madbno.engines._posed import Given, Posed, Rung
from madbno.engines._sharper import solved_again
from madbno.geometry._data import BoundaryData
from madbno.problem._conditions import Conditions
from madbno.problem._problem import Problem
from madbno.sources._far_field import far_field
from madbno.sources._incident import Incident, Share
from madbno.sources._subtraction import IncidentAtNodes
from madbno.summation._densities import broadcast_rows
from madbno.summation._points import Points

# The most right-hand sides whose incident fields are evaluated together.
_CHUNK = 64


class Nodes(NamedTuple):
    """The conditions at some nodes, and the data of u − c there."""

    conditions: Conditions
    data: BoundaryData


class _Rows(NamedTuple):
    """For each solution: its row of the posed data and of any incident field, and any offset."""

    of_data: Array
    of_incident: Array
    offsets: Array | None


class TotalField(UserField):
    """u = h + w + c, for an engine's solutions h, an incident field w and an offset c.

    `nodes` are the operator's own, if the rung has others.
    """

    def __init__(
        self,
        rung: Rung,
        outer: Outer | None,
        posed: Posed,
        inner: Field,
        rows: _Rows,
        nodes: Nodes | None,
        is_viewed: bool = False,
    ) -> None:
        self.inner = inner
        self.conditions = rung.engine.conditions
        self.batch = inner.batch
        self.dtype = np.dtype(float) if posed.is_real else inner.dtype
        self.has_poles = posed.incident is not None and posed.incident.has_poles
        self._rung = rung
        self._outer = outer
        self._posed = posed
        self._nodes = nodes
        self._is_viewed = is_viewed
        self._incident = posed.incident
        self._subtracted = posed.incident if isinstance(posed.incident, IncidentAtNodes) else None
        self._rows = rows
        self._of_incident, self._offsets = rows.of_incident, rows.offsets
        self._sharper: dict[Rung, Field] = {}

    @classmethod
    def solved(
        cls, rung: Rung, outer: Outer | None, given: Given, nodes: Nodes | None = None
    ) -> "TotalField":
        """The solutions of a rung's engine."""
        posed = rung.posed(given)
        inner = rung.solved(posed)
        if nodes is not None:
            nodes = nodes._replace(data=nodes.data[broadcast_rows(nodes.data.batch, inner.batch)])
        rows = _Rows(*posed.rows(inner.batch), posed.offsets(inner.batch))
        return cls(rung, outer, posed, inner, rows, nodes)

    @property
    def error(self) -> Array:
        return self.inner.error

    @property
    def size(self) -> Array:
        return self.inner.size

    @property
    def sharpest(self) -> Rung:
        """The last rung that any result has needed."""
        return [self._rung, *self._sharper][-1]

    def values(self, points: Array) -> Array:
        return self._finished(self._at(self.inner, points, False, "all"))

    def gradient(self, points: Array) -> Array:
        return self._finished(self._checked(lambda h: self._at(h, points, True, "all")))

    def scattered(self, points: Array) -> Array:
        return self._at(self.inner, points, False, "scattered")

    def far_field(self, directions: Array) -> Array:
        def read(h: Field) -> Array:
            if isinstance(h, FieldWithFarField):
                return h.far_field(directions)
            outgoing = functools.partial(self._at, h.unchecked(), share="regular")
            return far_field(self.conditions, outgoing, directions, h.error * h.size)

        return self._checked(read)

    def trace(self, is_flux: bool) -> Array:
        if self._nodes is None:
            found = self._checked(lambda h: h.trace(is_flux))
            if self._subtracted is not None:
                found = found + self._subtracted.trace(is_flux)[self._of_incident]
        else:
            found = self._at_other_nodes(self._nodes, is_flux)
        if self._offsets is not None and not is_flux:
            found = found + self._offsets[:, None]
        return self._finished(found if self._outer is None else self._outer.trace(found, is_flux))

    def flux(self, part: str) -> Array:
        conditions = self.conditions
        floating = conditions.problem.floating
        if self._posed.totals is not None and part in floating:
            found = self._posed.totals[self._rows.of_data, floating.index(part)]
            found = found.astype(self.inner.dtype)
        else:
            found = self._checked(lambda h: h.flux(part))
            if self._subtracted is not None:
                weights = conditions.boundary.mask(part) * conditions.flux_weights
                found = found + (self._subtracted.for_sums(True) @ weights)[self._of_incident]
        return self._finished(found if self._outer is None else found * self._outer.coefficient)

    def moments(self, tests: sparse.csr_array) -> Array:
        conditions = self.conditions
        found = self._checked(lambda h: h.moments(tests))
        if self._subtracted is not None:
            own = (self._subtracted.for_sums(True) * conditions.flux_weights) @ tests
            found = found + own[self._of_incident]
        return self._finished(found if self._outer is None else found * self._outer.coefficient)

    def wrench(self, part: str) -> Array:
        dim = self.conditions.problem.domain.dim
        wrenches = Wrenches(
            part, np.zeros((0, dim)) if self._incident is None else self._incident.poles
        )

        def jets(h: Field, sites: Points) -> Array:
            assert isinstance(h, SumField)
            return self._finished(h.jets(sites) + self._incident_at(sites, True).transpose(0, 2, 1))

        def read(h: Field) -> Array:
            return wrenches.of(h, functools.partial(jets, h))

        return self._checked(read) if dim == 2 else read(self.inner)

    def integral(self) -> Array:
        found = self.inner.integral()
        if self._subtracted is not None:
            found = found + self._subtracted.integral()[self._of_incident]
        if self._offsets is not None:
            found = found + self._offsets * self.conditions.problem.whole.measure
        return self._finished(found)

    def only(self, row: int) -> "TotalField":
        one = slice(row, row + 1)
        offsets = None if self._offsets is None else self._offsets[one]
        rows = _Rows(self._rows.of_data[one], self._of_incident[one], offsets)
        nodes = self._nodes and self._nodes._replace(data=self._nodes.data[one])
        return TotalField(self._rung, self._outer, self._posed, self.inner.only(row), rows, nodes)

    def for_viewing(self) -> "TotalField":
        own = self.inner.for_viewing(), self._rows, self._nodes
        return TotalField(self._rung, self._outer, self._posed, *own, is_viewed=True)

    def unchecked(self) -> "TotalField":
        own = self.inner.unchecked(), self._rows, self._nodes
        return TotalField(self._rung, self._outer, self._posed, *own)

    def _checked(self, read: Callable[[Field], Array]) -> Array:
        """A result of h, from a sharper engine if it needs one."""
        return climbed(functools.partial(read, h) for h in self._ladder())

    def _ladder(self) -> Iterator[Field]:
        yield self.inner
        for rung in itertools.islice(self._rung.upwards(), 1, None):
            if rung not in self._sharper:
                again = solved_again(rung.engine, self.inner)
                self._sharper[rung] = again.for_viewing() if self._is_viewed else again
            yield self._sharper[rung]

    def _at(self, h: Field, points: Array, gradient: bool, share: Share) -> Array:
        """h + c and a share of w, (b, m); or the gradient of that, (b, m, d)."""
        found = h.gradient(points) if gradient else h.values(points)
        if self._incident is not None:
            on_data = None if gradient else self._rung.engine.on_data(points)
            sites = located(self.conditions.problem, points)
            add_incident(self._incident, self._of_incident, found, sites, gradient, on_data, share)
        return found if gradient or self._offsets is None else found + self._offsets[:, None]

    def _at_other_nodes(self, nodes: Nodes, is_flux: bool) -> Array:
        """The trace of u − c. Where the data give it, it is theirs."""
        conditions = nodes.conditions
        rows, sites, normals = (
            conditions.rows,
            conditions.boundary.points,
            conditions.boundary.normals,
        )
        found = nodes.data.values.astype(self.inner.dtype)
        is_read = conditions.is_stiff | rows.gives_u
        is_free = rows.has_slope | conditions.is_floating
        free = np.flatnonzero(
            (~is_read & (rows.stiffness != 0) if is_flux else is_free) & ~conditions.is_seam
        )
        u = self.inner.at_sites(sites[free]) + self._incident_at(sites[free], False)[:, 0]
        found[:, free] = found[:, free] - rows.stiffness[free] * u if is_flux else u
        if is_flux:
            own = np.flatnonzero(is_read & ~conditions.is_seam)
            slopes = np.einsum(
                "bim,mi->bm", self._incident_at(sites[own], True)[:, 1:], normals[own]
            )
            found[:, own] = slopes + self._checked(lambda h: h.at_sites(sites[own], normals[own]))
        return found

    def _incident_at(self, sites: Points, gradient: bool) -> Array:
        if self._incident is None:
            return np.zeros((1, 1 + self.conditions.problem.domain.dim * gradient, len(sites)))
        return self._incident.at(self._of_incident, sites, gradient)

    def _finished(self, found: Array) -> Array:
        return np.ascontiguousarray(found.real) if self._posed.is_real else found


def located(problem: Problem, points: Array) -> Points:
    """The points, with their cells if those matter."""
    sites = Points(points)
    return replace(sites, cell=problem.cells_at(sites)) if problem.has_materials else sites


def add_incident(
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

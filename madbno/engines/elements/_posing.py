"""From a user's right-hand sides to a batch, with the checks that need no solve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madbno import _safety
from madbno._arrays import Array, largest_of_rows
from madbno.engines.elements._batch import Batch
from madbno.engines.elements._data_errors import DataErrors
from madbno.engines.elements._estimate import estimated
from madbno.engines.elements._learner import Learner
from madbno.engines.elements._questions import AtPoints
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import Missed, scanned
from madbno.potentials._volume import SourceLike
from madbno.problem._diagnosis import UNSURE, why_unresolved
from madbno.shortfalls._shortfall import Kind, Shortfall, tighter
from madbno.shortfalls._warning import report
from madbno.sources._balance import require_balance, require_floating_balance
from madbno.sources._forcing import (
    Forcing,
    ParticularSolution,
    ParticularTraces,
    amplification_of_sources,
)
from madbno.sources._incident import Incident
from madbno.summation._densities import broadcast_rows

# The rows whose data are checked together.
_CHUNK = 32

# No tolerance is tightened further than this for a source that cancels.
_LEAST_SHARE = 1e-3

# An error of the data under this share of the tolerance takes next to nothing from it.
_NEGLIGIBLE = 0.2


@dataclass(frozen=True, eq=False)
class Posed:
    """Right-hand sides whose data have been checked. The batch has what any source f leaves."""

    batch: tuple[int, ...]
    dtype: np.dtype[Any]
    tol: float
    rows: Batch
    given: Array  # The user's data, for each row of the batch's values.
    particular: ParticularSolution | None
    errors: Array  # Relative, from what the nodes miss of the data and of the source.
    shares: Array  # The size of u over that of the batch's solution, where a source cancels that.
    doubts: Array  # The same on each of the nodes' triangles, for each row of the values: absolute.
    data_errors: DataErrors

    def only(self, row: int) -> "Posed":
        """One of the rows."""
        own = self.rows.row[[row]]
        particular = None if self.particular is None else self.particular.only(row)
        return replace(
            self,
            batch=(),
            rows=self.rows.only(np.array([row])),
            given=self.given[own],
            particular=particular,
            errors=self.errors[[row]],
            shares=self.shares[[row]],
            doubts=self.doubts[own],
        )

    def at_the_rim(self, part: str, flux: Array, size: Array) -> Shortfall | None:
        """A shortfall if what the nodes miss along a part's rim may spoil its flux."""
        surface = self.rows.surface
        absolute = (self.doubts @ self.data_errors.along_the_rim(part))[self.rows.row]
        errors = absolute / (surface.conditions.scale_of_flux(part, flux, size) + 1e-300)
        if not (error := errors[self.errors <= self.tol].max(initial=0.0)) > self.tol:
            return None
        cure = tighter(self.tol, error)
        return Shortfall(Kind.SENSITIVE_FLUX, None, part, cure, error=error, tol=self.tol)

    def between_nodes(self, where: AtPoints, size: Array | None) -> Array:
        """The relative errors at points so close to a triangle that they see what its nodes miss.

        While those of all triangles are within `tol`, the largest of them is taken.
        """
        return self._between_nodes(where, size, self.tol)

    def seen_at(self, where: AtPoints, size: Array | None) -> Array:
        """The same, but of the nearest triangles alone unless all are negligible."""
        return self._between_nodes(where, size, _NEGLIGIBLE * self.tol)

    def _between_nodes(self, where: AtPoints, size: Array | None, enough: float) -> Array:
        located, own = where.located, self.data_errors
        size = (self.rows.sizes(slice(None)).whole if size is None else size) + 1e-300
        if not len(own.close_among(located)):
            return np.zeros(len(size))
        doubts = self.doubts * own.close_by
        worst = doubts.max(axis=1)[self.rows.row] / size
        if (worst <= enough).all():
            return worst
        return (doubts * own.seen_from(located)).max(axis=1)[self.rows.row] / size


class Posing:
    """It holds what the checks and the sources of one operator share."""

    def __init__(self, learner: Learner, volume: Any) -> None:
        self._learner = learner
        self._surface = learner.surface
        self._conditions = learner.surface.conditions
        self._volume = volume

    @functools.cached_property
    def forcing(self) -> Forcing:
        """The volume potential, for a source f."""
        learner, conditions = self._learner, self._conditions
        learner.level.expect(4)
        of_data, of_flux = learner.amplification(learner.level)
        probes = user_points(self._surface.domain, learner.probes.points.x)
        return Forcing(
            conditions,
            self._volume,
            probes,
            of_data,
            amplification_of_sources(conditions, of_data, of_flux),
        )

    def posed(self, data: BoundaryData, f: SourceLike | None, incident: Incident | None) -> Posed:
        """Refuses what has no solution, and warns of what the nodes do not resolve."""
        if f is None:
            return self.without_source(data, incident)
        _ = self._volume.nodes if self._surface.problem.has_materials else None  # It refuses.
        forcing, shortfalls = self.forcing, []

        def attempt(
            rest: BoundaryData, traces: ParticularTraces, w: ParticularSolution
        ) -> tuple[Posed, Array]:
            posed, size, shortfall = self._checked(rest, traces, w, incident)
            shortfalls.append(shortfall)
            return posed, size

        posed = forcing.resolved(self._over(data, incident), f, attempt)
        report(shortfalls[-1])
        return posed

    def without_source(self, data: BoundaryData, incident: Incident | None) -> Posed:
        """`posed` with no f."""
        posed, _, shortfall = self._checked(data, None, None, incident)
        report(shortfall)
        return posed

    def with_traces(
        self,
        data: BoundaryData,
        incident: Incident | None,
        subtracted: Callable[[BoundaryData], tuple[BoundaryData, ParticularTraces]],
    ) -> tuple[Posed, ParticularTraces, Array]:
        """`posed` for a plan, which takes the source off the data itself; and the sizes of u."""
        rest, traces = subtracted(self._over(data, incident))
        posed, size, shortfall = self._checked(rest, traces, None, incident)
        report(shortfall)
        return posed, traces, size

    @staticmethod
    def _over(data: BoundaryData, incident: Incident | None) -> BoundaryData:
        """The data, with a row for each incident field."""
        batch = data.batch if incident is None else incident.with_data(data.batch)
        return replace(data[broadcast_rows(data.batch, batch)], batch=batch)

    def _checked(
        self,
        data: BoundaryData,
        traces: ParticularTraces | None,
        w: ParticularSolution | None,
        incident: Incident | None,
    ) -> tuple[Posed, Array, Shortfall | None]:
        conditions, problem = self._conditions, self._surface.problem
        batch = data.batch if incident is None else incident.with_data(data.batch)
        given = data.values.copy() if traces is None else traces.given
        values = given if traces is None else data.values
        totals = given[:, conditions.floating.argmax(axis=1)]
        levels = np.zeros((len(given), len(problem.level_bodies)))
        if problem.floating:
            values = values - totals @ conditions.floating
            if w is not None:
                on = (
                    problem.level_bodies[:, conditions.boundary.piece] * conditions.boundary.weights
                )
                totals = totals - w.on_nodes[1] @ (conditions.floating * conditions.flux_weights).T
                levels = -w.on_nodes[0] @ on.T / on.sum(axis=1)
        of_incident = None if incident is None else broadcast_rows(incident.batch, batch)
        rows = Batch(
            self._surface,
            values,
            totals,
            levels,
            broadcast_rows(data.batch, batch),
            incident,
            of_incident,
        )

        missed = (
            scanned(conditions.boundary, data.as_given(None if traces is None else given))
            if data.functions
            else None
        )
        if len(problem.level_bodies):
            self._require_balance(replace(data, values=values), rows, traces, missed)
        doubts = np.zeros((len(values), len(self.data_errors.triangles)), np.float32)
        is_zero = not (values.any() or missed)
        for some in (
            slice(lo, lo + _CHUNK) for lo in range(0, 0 if is_zero else len(values), _CHUNK)
        ):
            doubts[some] = self.data_errors.of(
                values[some], missed and Missed(*(a[some] for a in missed))
            )
        absolute = _safety.OF_THE_DATA_AFAR * doubts.max(axis=1, initial=0.0)[rows.row].astype(
            float
        )
        size, shares = self._sizes(rows, absolute, traces)
        errors = (absolute + (0 if traces is None else traces.error)) / (size + 1e-300)
        errors = errors + (roughness := self._surface.roughness)

        dtype = np.result_type(
            values,
            problem.dtype,
            complex if incident is not None and incident.is_complex else float,
        )
        posed = Posed(
            batch, dtype, problem.tol, rows, given, w, errors, shares, doubts, self.data_errors
        )
        if (errors <= problem.tol).all():
            return posed, size, None
        worst = int(errors.argmax())
        cause = (
            None if traces is None else traces.cause(worst, errors[worst], size[worst], problem.tol)
        )
        if roughness > errors[worst] / 2:
            cause = Shortfall(Kind.ROUGH_SURFACE)
        cause = cause or self._cause(
            replace(data, values=given), rows.row[worst], doubts, errors[worst], traces is not None
        )
        return posed, size, cause.of_solutions(errors, problem.tol)

    def _sizes(
        self, rows: Batch, absolute: Array, traces: ParticularTraces | None
    ) -> tuple[Array, Array]:
        """Lower bounds on |u|, and the `shares`.

        A row is solved only if its errors are not clearly small.
        """
        surface, learner, tol = self._surface, self._learner, self._surface.problem.tol
        if not absolute.any() and traces is None:
            return np.ones(len(rows)), np.ones(len(rows))
        size = rows.sizes(slice(None)).whole.copy()
        is_held = surface.is_held[~surface.problem.is_seam].all()
        if not is_held:  # A flux is no larger than u's change over the spacing of the nodes.
            units = surface.problem.unit(surface.boundary.spacing, surface.boundary.piece)
            size = np.maximum(size, largest_of_rows(rows.values / units)[rows.row])
        unsure = (
            np.arange(len(rows))
            if traces is not None
            else np.flatnonzero(absolute > 0.1 * tol * size)
        )
        if len(unsure) and (traces is not None or not is_held):
            some = rows if len(unsure) == len(rows) else rows.only(unsure)
            values, _, sizes = estimated(
                some, learner.probes, learner.level, np.full(len(some), np.inf), True
            )
            size[unsure] = np.maximum(
                size[unsure], np.maximum(sizes.whole, np.abs(values).max(axis=1))
            )
            if traces is not None:
                own = np.maximum(*traces.sizes(surface.conditions.rows, values, size))
                return own, np.clip(own / (size + 1e-300), _LEAST_SHARE, 1.0)
        return size, np.ones(len(rows))

    def _require_balance(
        self,
        data: BoundaryData,
        rows: Batch,
        traces: ParticularTraces | None,
        missed: Missed | None,
    ) -> None:
        """Point charges and floating parts count as fluxes that are spread over their bodies."""
        conditions, problem = self._conditions, self._surface.problem
        charges = None if rows.incident is None else rows.incident.charges_in(problem.level_bodies)
        own = rows.row if charges is not None and charges[1].any() else np.arange(len(data.values))
        net, gross = (
            np.zeros((2, len(own), len(problem.level_bodies)))
            if own is not rows.row or charges is None
            else (a[rows.incident_row] for a in charges)
        )
        traces, missed = traces and traces[own], missed and Missed(*(a[own] for a in missed))
        free = len(problem.free_bodies)
        if free:
            require_balance(
                conditions,
                data[own],
                np.arange(len(own)),
                traces,
                missed,
                (net[:, :free], gross[:, :free]),
            )
        if len(problem.floating_bodies):
            require_floating_balance(
                conditions, data.values[own], rows.totals[own], net[:, free:], gross[:, free:]
            )

    def _cause(
        self, data: BoundaryData, row: int, doubts: Array, error: float, has_source: bool
    ) -> Shortfall:
        surface = self._surface
        mesh, triangle = surface.boundary.mesh, self.data_errors.triangles[doubts[row].argmax()]
        where = surface.domain.frame.to_world(surface.boundary.shape.centers[triangle])
        cause = why_unresolved(self._conditions, data, row, where, mesh.face[triangle], error)
        return cause.with_also(
            Shortfall(Kind.PERHAPS_A_NARROW_SOURCE) if has_source and cause.kind in UNSURE else None
        )

    @functools.cached_property
    def data_errors(self) -> DataErrors:
        """What the nodes miss of the data."""
        return DataErrors(self._surface)

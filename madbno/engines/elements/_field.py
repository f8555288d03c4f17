"""Solutions by boundary elements. Each result is found, and checked, when it is asked for."""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array, largest_of_rows
from madbno.engines._base import OF_A_PICTURE, FieldWithFarField
from madbno.engines.elements._batch import Batch
from madbno.engines.elements._data_errors import room_beside
from madbno.engines.elements._force import wrench_of
from madbno.engines.elements._goals import FarField, Goal, Integral, Moments
from madbno.engines.elements._level import Level
from madbno.engines.elements._points import Gradients, Values
from madbno.engines.elements._posing import Posed
from madbno.engines.elements._questions import AtPoints, Questions
from madbno.problem._jumps import jump_beside, jumping_creases, seeming_jumps
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.summation._points import Points

# Unresolved data jump between the nodes' triangles. Refinement cannot mend that, so this many times
# their estimated error is enough. That estimate can be too high, so where it is under the second
# number × `tol`, refinement goes on towards `tol` for as long as it gains.
_OF_THE_DATA = 2.0
_NEARLY_RESOLVED = 6.0


class ElementField(FieldWithFarField):
    """u = S q − D u + w. Its values leave out an incident field's w, and all else includes that."""

    def __init__(self, questions: Questions, posed: Posed, keeps: bool = True) -> None:
        self._questions = questions
        self._learner = questions.learner
        self._surface = questions.learner.surface
        self.conditions = self._surface.conditions
        self._posed = posed
        self._rows = posed.rows
        self._keeps = keeps
        self._size: Array | None = None
        self._largest = np.zeros(len(posed.rows))
        self.batch = posed.batch
        self.dtype = posed.dtype
        self.level: Level | None = None  # Where the last result was found.

    @property
    def error(self) -> Array:
        """The largest estimate at the probes, and at the points that have been asked for."""
        _ = self._at_probes
        return np.maximum(self._largest, self._posed.errors)

    @property
    def size(self) -> Array:
        if self._size is None:
            with collected_shortfalls():
                self.read(self._learner.probes, tol=np.inf)
        assert self._size is not None
        return self._size

    def values(self, points: Array) -> Array:
        return self.at(self._questions.at_points(points, False))

    def gradient(self, points: Array) -> Array:
        return self.at(self._questions.at_points(points, True))

    def at(self, where: AtPoints, start: Level | None = None) -> Array:
        """u (b, m) or ∇u (b, m, 3), with NaN at the points outside."""
        posed, rows, goal = self._posed, self._rows, where.goal
        tail = (3,) * isinstance(goal, Gradients)
        found = np.full((len(rows), len(where.points), *tail), np.nan, self.dtype)
        unresolved = self._unresolved(where) if isinstance(goal, Values) else 0.0
        seen = posed.seen_at(where, self._size) if isinstance(goal, Values) else 0.0
        if goal.shown:
            values = self.read(goal, start, _OF_THE_DATA * unresolved, seen)
            found[:, where.summed] = values.reshape(len(rows), len(where.summed), *tail)
        if len(where.given):
            found[:, where.given] = where.on_data.values(rows.values)[rows.row]
        if rows.incident is not None and isinstance(goal, Values):
            is_total = goal.is_total[: goal.shown]
            own = np.append(where.summed[is_total], where.given)
            cell = self._surface.problem.cells_at(sites := Points(where.points[own]))
            found[:, own] -= rows.incident.at(rows.incident_row, replace(sites, cell=cell), False)[
                :, 0
            ]
        if posed.particular is not None:
            found[:, where.inside] += posed.particular.at(where.points[where.inside], bool(tail))
        if not tail:
            errors = np.where(unresolved, self._largest, 0.0)
            if (errors[posed.errors <= posed.tol] > posed.tol).any():  # The others have warned.
                report(Shortfall(Kind.BETWEEN_NODES).of_solutions(errors, posed.tol))
            self._largest = np.maximum(self._largest, posed.between_nodes(where, self._size))
        return found

    def trace(self, is_flux: bool) -> Array:
        surface, posed = self._surface, self._posed
        conditions, face = surface.conditions, surface.boundary.piece
        found = posed.given[self._rows.row].astype(self.dtype)
        is_known = (
            ~surface.solves_flux if is_flux else surface.is_held & ~surface.floating.any(axis=0)
        )
        nodes = np.flatnonzero(~is_known[face] & ~conditions.is_seam)
        if len(nodes):
            found[:, nodes] = self._fluxes_at(nodes) if is_flux else self._values_at(nodes)
            if posed.particular is not None:
                found[:, nodes] += posed.particular.on_nodes[is_flux][:, nodes]
        return found

    def flux(self, part: str) -> Array:
        surface, posed = self._surface, self._posed
        conditions = surface.conditions
        weights = conditions.boundary.mask(part) * conditions.flux_weights
        if part in surface.problem.floating:
            found = self._rows.totals[self._rows.row, surface.problem.floating.index(part)].astype(
                self.dtype
            )
        elif not surface.solves_flux[surface.domain.pieces_of([part])].any():
            return (posed.given @ weights)[self._rows.row].astype(self.dtype)
        elif (jump := jump_beside(conditions, posed.given, part)) is not None:
            report(Shortfall(Kind.DIVERGENT_FLUX, jump, part))
            found = self.read(self._questions.fluxes([part]), tol=np.inf)[:, 0]
        else:
            parts = self._with_others(part)
            found = self.read(self._questions.fluxes(parts), rows=self._joined)[
                :, parts.index(part)
            ]
            assert self._size is not None
            report(posed.at_the_rim(part, found, self._size))
        return found if posed.particular is None else found + posed.particular.on_nodes[1] @ weights

    def moments(self, tests: sparse.csr_array) -> Array:
        surface, posed = self._surface, self._posed
        weighted = sparse.diags_array(surface.conditions.flux_weights) @ tests
        is_solved = surface.solves_flux[surface.boundary.piece]
        found = ((posed.given * ~is_solved) @ weighted)[self._rows.row].astype(self.dtype)
        if (own := sparse.csr_array(sparse.diags_array(1.0 * is_solved) @ tests)).nnz:
            found += self.read(Moments(surface, own))
        if posed.particular is not None:
            found += (posed.particular.on_nodes[1] * is_solved) @ weighted
        return found

    def jump_beside(self, part: str) -> Array | None:
        """A point at which the part ends and the data jump, if there is one."""
        return jump_beside(self.conditions, self._posed.given, part)

    def wrench(self, part: str, is_checked: bool) -> Array:
        """The force on a part and its torque about the domain's centre, (b, 6)."""
        return wrench_of(
            self._learner, self._posed if is_checked else replace(self._posed, tol=np.inf), part
        )

    def integral(self) -> Array:
        rows = self._rows
        found = self.read(Integral(self._surface))[:, 0]
        if rows.incident is not None:
            found = found + rows.incident.moments()[rows.incident_row]
        return (
            found if self._posed.particular is None else found + self._posed.particular.integral()
        )

    def far_field(self, directions: Array) -> Array:
        return self.read(FarField(self._surface, directions))

    def only(self, row: int) -> "ElementField":
        return ElementField(self._questions, self._posed.only(row))

    def for_viewing(self) -> "ElementField":
        return ElementField(
            self._questions, replace(self._posed, tol=max(self._posed.tol, OF_A_PICTURE))
        )

    def read(
        self,
        goal: Goal,
        start: Level | None = None,
        tol: Array | float = 0.0,
        seen: Array | float = 0.0,
        rows: Batch | None = None,
    ) -> Array:
        """A goal's results. A row is refined no further than its data are known.

        Values leave room for the data's errors, of which they have `seen` so much from close by.
        """
        posed, rows = self._posed, self._rows if rows is None else rows
        if not len(rows):
            return np.zeros((0, goal.shown), self.dtype)
        allowed = np.maximum(np.maximum(tol, posed.tol), posed.errors)
        taken = np.maximum(seen, posed.errors) / posed.tol * goal.is_of_values
        enough = allowed * np.where(allowed > posed.tol, 1.0, room_beside(taken))
        is_nearly = (allowed < _OF_THE_DATA * _NEARLY_RESOLVED * posed.tol) & goal.is_of_values
        aim = np.where(is_nearly, np.minimum(enough, posed.tol), enough)
        (values, errors, sizes), self.level, cause = self._learner.reached(
            rows, goal, aim * posed.shares, start, self._keeps, enough * posed.shares
        )
        errors = errors / posed.shares
        if goal.is_of_values:
            self._largest = np.maximum(self._largest, errors)
        size = np.maximum(sizes.whole, largest_of_rows(values) * goal.is_of_values)
        self._size = size if self._size is None else np.maximum(self._size, size)
        if cause is not None and not (errors <= allowed).all():
            shortfall = cause.of_solutions(np.where(errors > allowed, errors, 0), posed.tol)
            report(shortfall if goal.is_of_values else replace(shortfall, label=goal.name))
        return values if self.dtype.kind == "c" else values.real

    def _unresolved(self, where: AtPoints) -> Array:
        """For each row, the error that the points see between the nodes if that misses; or 0."""
        posed = self._posed
        errors = posed.between_nodes(where, self._size)
        if (errors > posed.tol).any():  # The size of u was only a bound.
            _ = self._at_probes
            errors = posed.between_nodes(where, self._size)
        errors = np.where(errors > posed.tol, errors, 0.0)
        self._largest = np.maximum(self._largest, errors)
        return errors

    @functools.cached_property
    def _at_probes(self) -> Array:
        return self.read(self._learner.probes)

    @functools.cached_property
    def _joined(self) -> Batch:
        """The rows for fluxes, which would diverge with the least jump at the rim of a part."""
        pairs = seeming_jumps(self._surface.conditions, self._rows.values)
        return self._rows.with_joined(pairs) if len(pairs) else self._rows

    def _with_others(self, part: str) -> list[str]:
        """The parts that are refined for with this one, since users ask for all their fluxes."""
        conditions = self._surface.conditions
        if part not in self._questions.open_parts:
            return [part]
        return [
            each
            for each in self._questions.open_parts
            if each == part or jump_beside(conditions, self._posed.given, each) is None
        ]

    def _values_at(self, nodes: Array) -> Array:
        goal = self._questions.at_nodes(nodes)
        found = self.read(goal)
        if self._rows.incident is not None and len(own := np.flatnonzero(~goal.is_total)):
            sites = self._surface.conditions.sites[nodes[own]]
            found[:, own] += self._rows.incident.at(self._rows.incident_row, sites, False)[:, 0]
        return found

    def _fluxes_at(self, nodes: Array) -> Array:
        surface, rows = self._surface, self._rows
        boundary = surface.boundary
        jumps = jumping_creases(surface.conditions, self._posed.given, surface.problem.may_jump)[0]
        is_checked = ~np.isin(boundary.piece, surface.domain.faces.beside[jumps])
        found = np.zeros((len(rows), len(boundary)), self.dtype)
        for goals, places in self._questions.normal_derivatives(nodes, is_checked):
            for goal in goals:
                results = self.read(goal)
            found += results @ places
        if rows.incident is not None and len(
            thin := nodes[surface.is_sheet[boundary.piece[nodes]]]
        ):
            slopes = rows.incident.at(rows.incident_row, surface.conditions.sites[thin], True)[
                :, 1:
            ]
            found[:, thin] += np.einsum("bim,mi->bm", slopes, boundary.normals[thin])
        return found[:, nodes]

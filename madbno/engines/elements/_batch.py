"""A batch of right-hand sides, which any level can solve."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array, largest_of_rows
from madbno.engines.elements._cell import Cell
from madbno.engines.elements._goals import Sizes
from madbno.engines.elements._level import Level, Loads, Solved
from madbno.engines.elements._prolongation import Prolongation
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._boundary import user_points
from madbno.linalg._backend import HOST, Backend
from madbno.potentials._3d._panel_fields import PanelFields
from madbno.sources._incident import Incident, Term
from madbno.summation._densities import Densities

# The numbers in the work arrays of the rows that are solved together, and the most such rows.
_WORK = 2**23
_MOST_ROWS = 256

# A batch keeps its solutions if they have no more coefficients than this.
_KEPT = 2**25

# The tolerance of sums over point sources, over the accuracy.
_OF_SUMS = 0.1


def sizes_of(level: Level, x: Array, known: Array, on: Backend = HOST) -> Sizes:
    """Those of the solutions with these coefficients, which are `known` to be at least so large."""
    basis = level.basis
    is_on_a_seam = basis.shares @ (1.0 * level.system.surface.is_seam[level.mesh.face]) > 0
    outer, on_seams = (
        on.largest(x[:, np.flatnonzero(basis.is_hat & own)])
        for own in (~is_on_a_seam, is_on_a_seam)
    )
    outer = on.maximum(outer, known)
    if count := len(level.system.surface.floating):
        outer = on.maximum(outer, on.largest(x[:, basis.locals : basis.locals + count]))
    return Sizes(outer, on.maximum(outer, on_seams))


class Batch:
    """Row i has the data `values[row[i]]`, and any incident field's row `incident_row[i]`.

    `totals` has the flux through each floating part for each row of the values, and `levels` the
    mean of u on each body whose level is free. Between any pairs of faces that are `joined`, what
    seems to be a jump of the data is taken for an error of their polynomials.
    """

    def __init__(
        self,
        surface: Surface,
        values: Array,
        totals: Array,
        levels: Array,
        row: Array,
        incident: Incident | None = None,
        incident_row: Array | None = None,
        joined: Array | None = None,
    ) -> None:
        self.surface = surface
        self.values = values
        self.totals = totals
        self.levels = levels
        self.row = row
        self.incident = incident
        self.incident_row = row if incident_row is None else incident_row
        self.joined = joined
        self._kept: tuple[Level, list[Solved]] | None = None
        self._starts: tuple[Level, Array] | None = None
        self._shared: tuple[Level, dict[tuple[int, bool], PanelFields]] | None = None

    def __len__(self) -> int:
        return len(self.row)

    def only(self, rows: Array) -> "Batch":
        """Some of the rows."""
        own = self.row[rows]
        found = Batch(
            self.surface,
            self.values[own],
            self.totals[own],
            self.levels[own],
            np.arange(len(own)),
            self.incident,
            self.incident_row[rows],
            self.joined,
        )
        found._shared = self._shared
        if (kept := self._kept) is not None and len(rows) <= self._step(kept[0]):
            chunk, within = np.divmod(rows, self._step(kept[0]))
            each = (kept[1][i].rows(slice(j, j + 1)) for i, j in zip(chunk, within, strict=True))
            found._kept = kept[0], [Solved(*map(np.vstack, zip(*each, strict=True)))]
        return found

    def with_joined(self, pairs: Array) -> "Batch":
        """The same rows, with these pairs of faces `joined`."""
        own = self.values, self.totals, self.levels, self.row, self.incident, self.incident_row
        return Batch(self.surface, *own, pairs)

    @property
    def level(self) -> Level | None:
        """The level on which it has kept its solutions, if any."""
        return None if self._kept is None else self._kept[0]

    def carry(self, coarser: Level, level: Level, prolongation: Prolongation) -> None:
        """Let the iterations on a level start from the solutions on the one before it."""
        if (kept := self._kept) is not None and kept[0] is coarser:
            x = np.vstack([each.x for each in kept[1]]) @ prolongation.matrix
            self._starts = level, x[:, : level.basis.unknowns]

    def chunks(self, level: Level) -> Iterator[slice]:
        """The rows that are taken together."""
        step = self._step(level)
        return (slice(lo, lo + step) for lo in range(0, len(self), step))

    def solved(self, level: Level, keeps: bool = True) -> Iterator[tuple[slice, Solved]]:
        """The solutions of each chunk."""
        if (kept := self._kept) is not None and kept[0] is level:
            yield from zip(self.chunks(level), kept[1], strict=True)
            return
        level.expect(len(self))
        keeps = keeps and len(self) * level.basis.size <= _KEPT
        found, (starts, self._starts) = [], (self._starts, None)
        for rows in self.chunks(level):
            start = starts[1][rows] if starts is not None and starts[0] is level else None
            solved = level.solve(self.loads(level, rows), start=start)
            found += [solved] * keeps
            yield rows, solved
        if keeps:
            self._kept = level, found

    def loads(self, level: Level, rows: slice) -> Loads:
        """Those of some rows. Data that they share are taken to the mesh once."""
        own, index = np.unique(self.row[rows], return_inverse=True)
        if len(own) == len(index) and (np.diff(self.row[rows]) == 1).all():
            loads = level.loads(self.values[own[0] : own[-1] + 1], joined=self.joined)
        else:
            loads = Loads(
                *(array[index] for array in level.loads(self.values[own], joined=self.joined))
            )
        f = self._further(level, rows)
        return loads if f is None else loads._replace(f=loads.f + f)

    def has_f(self, level: Level) -> bool:
        """Whether its loads may have an f."""
        has_further = self.incident is not None or self.totals.any() or self.levels.any()
        return bool(has_further) or level.data.load is not None

    def _further(self, level: Level, rows: slice) -> Array | None:
        """The part of f that does not come from the values."""
        found = None
        if self.totals.any() or self.levels.any():
            found = self.totals[self.row[rows]] @ level.data.totals
            found = found.astype(np.result_type(found, self.levels))
            found[:, level.basis.locals :][:, level.system.border.of_levels] = self.levels[
                self.row[rows]
            ]
        for i, term in enumerate(() if self.incident is None else self.incident.terms):
            if term.compartment >= 0:
                own = self._of_term(level, i, term, self.incident_row[rows])
                found = own if found is None else found + own
        return found

    def sizes(self, rows: slice, level: Level | None = None, x: Array | None = None) -> Sizes:
        """From the data and the incident field; and from the coefficients, if they are known."""
        known = self._known_sizes[rows]
        return Sizes(known, known) if level is None or x is None else sizes_of(level, x, known)

    @functools.cached_property
    def _known_sizes(self) -> Array:
        surface = self.surface
        found = surface.conditions.rows.largest_u(self.values)[self.row]
        is_held = surface.is_held[surface.boundary.piece[surface.samples]]
        if self.incident is not None and (is_held.any() or surface.domain.is_exterior):
            own, index = np.unique(self.incident_row, return_inverse=True)
            w = self.incident.at(own, surface.conditions.sites[surface.samples], False)
            found = np.maximum(found, largest_of_rows(w[:, 0])[index])
        return found

    def _step(self, level: Level) -> int:
        return int(np.clip(_WORK // level.mesh.modes.count, 1, _MOST_ROWS))

    def _of_term(self, level: Level, number: int, term: Term, rows: Array) -> Array:
        """−a ∮ (q w − u ∂w/∂n) for each function, and −a w at each absorber."""
        assert self.incident is not None
        system, surface, basis = level.system, self.surface, level.basis
        own, index = np.unique(self.incident.rows_of(term.field, rows), return_inverse=True)
        cell, tol = system.cells[term.compartment], _OF_SUMS * system.accuracy
        if (sources := term.sources(own)) is None:
            layers = cell.layers
            w = term.at(own, user_points(surface.domain, layers.nodes), True, tol)
            slopes = np.einsum("ban,na->bn", w[:, 1:], layers.normals) / surface.scale
            found = layers.paired_with(w[:, 0], slopes) @ cell.functions.modes.T
        else:
            found = self._of_sources(level, number, cell, *sources)
        found = (found * system.factors(cell))[:, : basis.unknowns]
        absorbers = system.border.absorbers
        if len(some := np.flatnonzero(absorbers.cell == term.compartment)):
            w = term.at(own, user_points(surface.domain, absorbers.x[some]), False, tol)[:, 0]
            found[:, basis.locals + system.border.of_absorbers.start + some] = w
        return -cell.contrast * found[index]

    def _of_sources(
        self, level: Level, number: int, cell: Cell, y: Array, strengths: Densities
    ) -> Array:
        """By reciprocity, from the functions' fields at the sources (b, s, 3) or (1, s, 3)."""
        frame = self.surface.domain.frame
        if self._shared is None or self._shared[0] is not level:
            self._shared = level, {}
        shared = self._shared[1]
        total: Any = 0.0
        for is_dipole, own in enumerate(strengths):
            if own is None:
                continue
            own = own.reshape(len(own), -1) * frame.scale ** (1 + is_dipole)
            if len(y) == 1:
                key = number, bool(is_dipole)
                if key not in shared or len(own) == 1:
                    shared[key] = PanelFields(cell.functions, frame.to_local(y[0]), bool(is_dipole))
                total = total + shared[key].transposed(own)
                continue
            step, found = max(2 * _WORK // (level.basis.size * own.shape[1]), 1), []
            for lo in range(0, len(y), step):
                fields = PanelFields(
                    cell.functions,
                    frame.to_local(y[lo : lo + step].reshape(-1, 3)),
                    bool(is_dipole),
                )
                some = own[lo : lo + step]
                found.append(
                    fields.transposed(
                        sparse.csr_array(
                            (
                                some.ravel(),
                                np.arange(some.size),
                                np.arange(len(some) + 1) * some.shape[1],
                            )
                        )
                    )
                )
            total = total + np.vstack(found)
        return np.asarray(total)

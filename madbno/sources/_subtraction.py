"""Incident fields that are taken off the data at the nodes, so that an engine solves for u − w."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import EPS, Array, norms
from madbno._memory import require_memory, rows_at_once
from madbno.geometry._data import BoundaryData, Subtracted
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Cure, Kind, Shortfall
from madbno.sources._free_fields import FreeField, PointSources
from madbno.sources._images import images_of
from madbno.sources._incident import Incident, Share, Term, net_charge
from madbno.summation._densities import broadcast_rows
from madbno.summation._points import Points

# The most right-hand sides whose fields are held at once.
_CHUNK = 256


class _Nearest(NamedTuple):
    """The point source of each right-hand side that is closest to the boundary."""

    point: Array
    distance: Array


class IncidentAtNodes(Incident):
    """Its w has a *regular* part too.

    That is a constant where Laplace's level is free or arbitrary. Outside held bodies in 2D it is
    the opposite of the net charge, placed within one, so that u stays bounded. Outside floating
    ones it is a charge there that has their `net_flux`. A source close to a sphere has images.
    Among materials, the jumps of w at the interfaces are data for h.
    """

    def __init__(
        self, conditions: Conditions, fields: Sequence[FreeField], net_flux: Array | None = None
    ) -> None:
        super().__init__(conditions, fields, () if net_flux is None else net_flux.shape)
        problem = self._problem
        if not problem.has_materials:
            self.terms = [term._replace(compartment=0) for term in self.terms]
        self._nearest = _Nearest(
            np.zeros((len(self), problem.domain.dim)), np.full(len(self), np.inf)
        )
        self._error = np.zeros(len(self))
        self._regular = self._sinks()
        if net_flux is not None and (sink := problem.sink(conditions.boundary)) is not None:
            charge = PointSources(sink, net_flux[..., None] / problem.contrasts[0])
            self._regular.append(Term(charge, problem.kernel, 0))
        boundary = conditions.boundary
        needed = 48 * len(self) * len(boundary)
        require_memory(needed, f"a batch of {len(self):,} sources", "Solve it in parts.")
        self._size = np.zeros(len(self))
        self._for_sums: list[Array | float] = [0.0, 0.0]
        for term in (*self.terms, *self._regular):
            if isinstance(term.field, PointSources):
                self._take_sources(term, term.field)

        self._bodies = problem.level_bodies
        self._levels = np.zeros((len(self), len(self._bodies)))
        self._u, self._flux = self._traces(conditions.needs_fluxes)
        if len(self._bodies):
            on = self._bodies[:, boundary.piece]
            self._levels = (
                self.for_sums(False) @ (on * boundary.weights).T / (on @ boundary.weights)
            )
            self._u = self._u - self._levels @ on

    def subtracted(self, data: BoundaryData) -> BoundaryData:
        """The data that are left for h."""
        conditions = self._conditions
        batch = self.with_data(data.batch)
        known = conditions.known(self._u, self._flux, self._problem.is_interface)
        size = np.maximum(np.abs(self._u).max(axis=1), self._size)
        rounding = 30 * EPS * (size + np.abs(self._levels).sum(axis=1))
        taken = Subtracted(known, size, self._error + rounding, self._rows, self._cause)
        taken = taken[broadcast_rows(self.batch, batch)]
        values = data.values[broadcast_rows(data.batch, batch)] - taken.values
        return replace(data, values=values, batch=batch, subtracted=taken)

    def at(self, rows: Array, x: Points, gradient: bool, share: Share = "all") -> Array:
        found = super().at(rows, x, gradient, share)
        if self._regular:
            found = found + self._summed(self._regular, rows, x, gradient)
        if len(self._bodies):
            found = found.astype(np.result_type(found, self._levels), copy=False)
            found[:, 0] -= self._levels[rows] @ self._problem.in_bodies(self._bodies, x.anchors)
        return found

    def trace(self, is_flux: bool) -> Array:
        """w, or ∂w/∂n, at the nodes."""
        if is_flux and self._flux is None:
            self._flux = self._traces(True)[1]
        return self._flux if is_flux and self._flux is not None else self._u

    def for_sums(self, is_flux: bool) -> Array:
        """`trace`, with the peaks between the nodes spread out, for their weights to integrate."""
        return self.trace(is_flux) + self._for_sums[is_flux]

    def integral(self) -> Array:
        """∫ w over the domain."""
        total = self._conditions.by_greens_identity(self.for_sums(False), self.for_sums(True))
        return total + self.moments()

    def _traces(self, with_flux: bool) -> tuple[Array, Array | None]:
        boundary = self._conditions.boundary
        step = rows_at_once(4 * len(boundary), _CHUNK)
        sites = self._conditions.sites
        u, flux = [], []
        for lo in range(0, max(len(self), 1), step):
            rows = self._rows[lo : lo + step]
            found = self._summed(self.terms + self._regular, rows, sites, with_flux)
            u.append(found[:, 0].copy())
            flux.append(
                sum(found[:, i] * boundary.normals[:, i - 1] for i in range(1, found.shape[1]))
            )
        return np.concatenate(u), self._conserved(np.concatenate(flux)) if with_flux else None

    def _conserved(self, flux: Array) -> Array:
        """The flux, with exactly the total that Gauss's law gives in each harmonic compartment.

        A high contrast would amplify the error of the nodes' rule. A source that the nodes do not
        resolve is reported in any case.
        """
        problem, boundary = self._problem, self._conditions.boundary
        terms = [term for term in self.terms if term.kernel.has_constant_solutions]
        for compartment in {term.compartment for term in terms if problem.has_materials} - {-1}:
            if compartment or not problem.domain.is_exterior:
                is_own = problem.compartments[problem.piece_cells] == compartment
                weights = (is_own & (problem.is_interface | ~problem.is_seam))[boundary.piece]
                on = np.flatnonzero(weights)
                charge = self._charge([term for term in terms if term.compartment == compartment])
                due = -np.broadcast_to(charge, (*self.batch, 1)).reshape(-1)
                off = flux[:, on] @ boundary.weights[on] - due
                flux[:, on] -= (off / boundary.weights[on].sum())[:, None]
        return flux

    def _charge(self, terms: Sequence[Term]) -> Array:
        """The sum of their charges, (..., 1)."""
        return np.asarray(net_charge(term.field for term in terms))[..., None]

    def _sinks(self) -> list[Term]:
        """The charges that keep a held u bounded in a plane, or else show its net charge afar."""
        problem = self._problem
        if problem.domain.dim == 3 or not problem.domain.is_exterior:
            return []
        if problem.has_null_space or len(problem.floating_bodies):
            outer = problem.contrasts[0]
            return [
                Term(
                    PointSources(field._points, field._charges * self._contrast(within) / outer),
                    problem.kernel,
                    0,
                )
                for field, _, within in self.terms
                if within and isinstance(field, PointSources) and field._charges is not None
            ]
        net = self._charge([term for term in self.terms if not term.compartment])
        sink = problem.sink(self._conditions.boundary) if net.any() else None
        return [] if sink is None else [Term(PointSources(sink, -net), problem.kernel, 0)]

    def _take_sources(self, term: Term, field: PointSources) -> None:
        places = field._points.reshape(-1, self._problem.domain.dim)
        if not len(places) or not len(self):
            return
        distances = self._problem.walls_from(places)
        if (images := images_of(self._conditions, term, distances)) is not None:
            own = self.rows_of(field, self._rows)
            self._regular.append(images.term)
            self._error += images.errors[own]
            self._size = np.maximum(self._size, images.sizes[own])
            self._for_sums = [
                a + b[own] for a, b in zip(self._for_sums, images.for_sums, strict=True)
            ]
            distances = images.distances
        self._note_closeness(term, distances)

    def _note_closeness(self, term: Term, distance: Array) -> None:
        """Add the error from a source at the distance d: nodes h apart miss exp(−2πd/h) of it.

        All else that they miss shows as a misfit.
        """
        field = term.field
        assert isinstance(field, PointSources)
        domain = self._problem.domain
        boundary = self._conditions.boundary
        places = field._points.reshape(-1, domain.dim)
        walls = np.flatnonzero(
            (self._problem.is_interface | ~self._problem.is_seam)[boundary.piece]
        )
        if not len(walls):
            return
        spacing = boundary.spacing[walls[KDTree(boundary.nodes[walls]).query(places)[1]]]
        rate = 2 * np.pi / spacing + term.kernel.decay
        hidden = np.exp(-rate * distance) / (2 * np.pi * distance ** (domain.dim - 2))
        own = self.rows_of(field, self._rows)
        index = np.arange(len(places)).reshape(-1, field._points.shape[-2])
        index = index[broadcast_rows(field._points.shape[:-2], field._batch)[own]]
        charges, dipoles = field._of_rows(own)[1].each(np.abs)
        strength = 0 if charges is None else charges
        strength = strength + (0 if dipoles is None else norms(dipoles) / distance[index])
        self._error += _safety.OF_A_HIDDEN_SOURCE * (strength * hidden[index]).sum(axis=1)
        nearest = index[self._rows, np.where(strength > 0, distance[index], np.inf).argmin(axis=1)]
        is_nearer = distance[nearest] < self._nearest.distance
        self._nearest.point[is_nearer] = places[nearest[is_nearer]]
        self._nearest.distance[is_nearer] = distance[nearest[is_nearer]]

    def _cause(self, row: int) -> Shortfall | None:
        """The point source that is too close for the nodes, if a row has one."""
        problem = self._problem
        point, distance = (array[row] for array in self._nearest)
        needed = problem.resolution_for(distance)
        if not needed < 2 * np.pi / problem.frequency:
            return None
        is_inside = problem.domain.contains(point[None])[0]
        kind = Kind.CLOSE_POINT_SOURCE if is_inside else Kind.CLOSE_SINK
        facts = {"distance": distance, "has_materials": problem.has_materials}
        return Shortfall(kind, point, cure=Cure(resolution=needed), facts=facts)

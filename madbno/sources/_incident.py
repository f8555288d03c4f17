"""Incident fields: u = w + h, where w is known, and h is the learned solution for the data left."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import EPS, Array, as_numbers, norms
from madbno._errors import place
from madbno._memory import require_memory, rows_at_once
from madbno.equations._equation import Kernel
from madbno.geometry._data import BoundaryData, Data, Subtracted, call
from madbno.potentials._integral import unit_solution
from madbno.potentials._volume import SourceLike, Volume
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Cure, Kind, Shortfall
from madbno.sources._free_fields import FreeField, PointSources
from madbno.summation._densities import Densities, broadcast_rows
from madbno.summation._points import Points

AnySource: TypeAlias = SourceLike | FreeField | Sequence[SourceLike | FreeField]

# Of w: all; its regular part; or that less the free fields wherever w lacks them.
Share: TypeAlias = Literal["all", "regular", "scattered"]

# The share of the tolerance for the sums over many point sources.
_SUMS = 1e-3

# The most right-hand sides whose fields are held at once.
_CHUNK = 256


def boundary_data(conditions: Conditions, data: Data | None) -> BoundaryData:
    """The user's data, checked. An incident field in their place is refused."""
    if isinstance(data, FreeField):
        raise TypeError(f"{data!r} is no boundary data; pass it as source=")
    return conditions.read(data)


def split(source: AnySource | None, volume: Volume) -> tuple[SourceLike | None, list[FreeField]]:
    """A user's source as one f, and the rest. A list of plain numbers or arrays is one array."""
    if isinstance(source, FreeField):
        return None, [source]
    is_list = isinstance(source, list | tuple) and (
        not source or any(isinstance(each, FreeField) or callable(each) for each in source)
    )
    if not is_list:
        return source, []  # type: ignore[return-value]
    assert isinstance(source, Sequence)
    fields = [each for each in source if isinstance(each, FreeField)]
    terms = [each for each in source if not isinstance(each, FreeField | None)]
    if len(terms) < 2:
        return terms[0] if terms else None, fields
    if any(not callable(f) and as_numbers(f, "source").ndim for f in terms):
        return functools.reduce(np.add, (volume.at_nodes(f, "source") for f in terms)), fields

    def total(x: Array) -> Array:
        each = (call(f, x, "source") if callable(f) else np.full(len(x), f) for f in terms)
        return functools.reduce(np.add, each)

    return total, fields


class _Term(NamedTuple):
    """A field that is part of w in one compartment, with the kernel there."""

    field: FreeField
    kernel: Kernel
    compartment: int


class _Nearest(NamedTuple):
    """The point source of each right-hand side that is closest to the boundary."""

    point: Array
    distance: Array


class Incident:
    """The w of a batch: the sum of some free fields, and of a *regular* part.

    That is a constant where Laplace's level is free or arbitrary. Outside held bodies in 2D it is
    the opposite of the net charge, placed within one, so that u stays bounded.

    Among materials, a point source is part of w only in the compartment that holds it, and any
    other field only in the outermost. The jumps of w at the interfaces are then data for h.
    """

    def __init__(self, conditions: Conditions, fields: Sequence[FreeField]) -> None:
        self._conditions = conditions
        self._problem = problem = conditions.problem
        outermost = problem.kernel if problem.domain.is_exterior else problem.media[0].kernel
        for field in fields:
            field._require_fit(outermost)
        try:
            self.batch = np.broadcast_shapes(*(field._batch for field in fields))
        except ValueError:
            shapes = ", ".join(str(field._batch) for field in fields)
            raise ValueError(f"the batch axes of the sources do not broadcast: {shapes}") from None
        self._rows = np.arange(math.prod(self.batch))
        self._poles = [field for field in fields if isinstance(field, PointSources)]
        self.has_poles = bool(self._poles)
        self._nearest = _Nearest(
            np.zeros((len(self), problem.domain.dim)), np.full(len(self), np.inf)
        )
        self._error = np.zeros(len(self))
        for field in self._poles:
            self._require_inside(field._points.reshape(-1, field._dim))
        self._free = [term for field in self._poles for term in self._by_compartment(field)]
        # In a bounded domain the data are all that such a field changes, so it need lie nowhere.
        where = 0 if problem.domain.is_exterior or not problem.has_materials else -1
        self._free += [
            _Term(field, outermost, where) for field in fields if field not in self._poles
        ]
        self._regular = self._sinks()
        for term in (*self._free, *self._regular):
            if isinstance(term.field, PointSources):
                self._note_closeness(term)

        boundary = conditions.boundary
        needed = 48 * len(self) * len(boundary)
        require_memory(needed, f"a batch of {len(self):,} sources", "Solve it in parts.")
        self._bodies = problem.level_bodies
        self._levels = np.zeros((len(self), len(self._bodies)))
        self._u, self._flux = self._traces(conditions.needs_fluxes)
        if len(self._bodies):
            on = self._bodies[:, boundary.piece]
            self._levels = self._u @ (on * boundary.weights).T / (on @ boundary.weights)
            self._u = self._u - self._levels @ on

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def is_real(self) -> bool:
        """Whether it is Re G that drives u, although w has the whole G."""
        return all(
            isinstance(field, PointSources)
            and not (kernel.is_lossy or _strengths(field).is_complex)
            for field, kernel, _ in self._free
        )

    def subtracted(self, data: BoundaryData) -> BoundaryData:
        """The data that are left for h."""
        conditions = self._conditions
        try:
            batch = np.broadcast_shapes(data.batch, self.batch)
        except ValueError:
            raise ValueError(
                f"the batch axes of the data {data.batch} and the source {self.batch} do not "
                "broadcast"
            ) from None
        known = conditions.known(self._u, self._flux, self._problem.is_interface)
        size = np.abs(self._u).max(axis=1)
        rounding = 30 * EPS * (size + np.abs(self._levels).sum(axis=1))
        taken = Subtracted(known, size, self._error + rounding, self._rows, self._cause)
        taken = taken[broadcast_rows(self.batch, batch)]
        values = data.values[broadcast_rows(data.batch, batch)] - taken.values
        return replace(data, values=values, batch=batch, subtracted=taken)

    def at(self, rows: Array, x: Points, gradient: bool, share: Share = "all") -> Array:
        """w and then any ∇w, (rows, 1 or 1 + d, m), or a share of them."""
        found = self._summed(self._regular + self._free * (share == "all"), rows, x, gradient)
        if share == "scattered" and self._problem.has_materials:
            found = found - self._summed(self._free, rows, x, gradient, elsewhere=True)
        if len(self._bodies):
            found = found.astype(np.result_type(found, self._levels), copy=False)
            found[:, 0] -= self._levels[rows] @ self._problem.in_bodies(self._bodies, x.anchors)
        return found

    def at_poles(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """The indices into `rows` and x of the pairs at which w is infinite."""
        pairs = [np.zeros((2, 0), int)]
        for field in self._poles:
            y, (charges, dipoles) = field._of_rows(self._own(field, rows))
            is_strong = np.zeros(y.shape[:2], bool) if charges is None else charges != 0
            is_strong |= dipoles is not None and dipoles.any(axis=2)
            is_hit = is_strong & np.isin(y[..., 0], x[:, 0]) & np.isin(y[..., 1], x[:, 1])
            for row, source in np.argwhere(is_hit):
                points = np.flatnonzero((x == y[row, source]).all(axis=1))
                pairs.append(np.array([np.full(len(points), row), points]))
        row, point = np.hstack(pairs)
        return row, point

    def trace(self, is_flux: bool) -> Array:
        """w, or ∂w/∂n, at the nodes."""
        if is_flux and self._flux is None:
            self._flux = self._traces(True)[1]
        return self._flux if is_flux and self._flux is not None else self._u

    def integral(self) -> Array:
        """∫ w over the domain."""
        domain = self._problem.domain
        total = self._conditions.by_greens_identity(self.trace(False), self.trace(True))
        for field, kernel, _ in self._free:
            if not isinstance(field, PointSources):
                continue
            y, (charges, dipoles) = field._of_rows(self._own(field, self._rows))
            phi, gradient = unit_solution(kernel, domain, y - domain.frame.center)
            total = total - (0 if charges is None else (charges * phi).sum(axis=1))
            total = total - (0 if dipoles is None else (dipoles * gradient).sum(axis=(1, 2)))
        return total

    def _own(self, field: FreeField, rows: Array) -> Array:
        return broadcast_rows(field._batch, self.batch)[rows]

    def _by_compartment(self, field: PointSources) -> list[_Term]:
        problem = self._problem
        if not problem.has_media:
            return [_Term(field, problem.kernel, 0)]
        places = field._points.reshape(-1, field._dim)
        held_by = problem.compartments[problem.cells_at(Points(places))]
        terms = []
        for compartment in np.unique(held_by).tolist():
            medium = problem.cell_media[(problem.compartments == compartment).argmax()]
            factors = (held_by == compartment).reshape(
                field._points.shape[:-1]
            ) / medium.coefficient
            terms.append(_Term(field._times(factors), medium.kernel, compartment))
        return terms

    def _summed(
        self,
        terms: Sequence[_Term],
        rows: Array,
        x: Points,
        gradient: bool,
        elsewhere: bool = False,
    ) -> Array:
        """The sum of terms, each of which counts in its compartment or, if asked, `elsewhere`."""
        problem = self._problem
        shape = len(rows), 1 + problem.domain.dim * gradient, len(x)
        compartments = problem.compartments[problem.cells_at(x)] if problem.has_materials else None
        total = None
        for field, kernel, compartment in terms:
            distinct, index = np.unique(self._own(field, rows), return_inverse=True)
            is_own = compartments is None or (compartments == compartment) != elsewhere
            chosen = np.s_[:] if np.all(is_own) else np.flatnonzero(is_own)
            found = field._at(kernel, distinct, x[chosen], gradient, _SUMS * problem.working_tol)
            if not np.array_equal(index, np.arange(len(rows))):
                found = found[index]
            if found.shape != shape:
                found, some = np.zeros(shape, found.dtype), found
                found[..., chosen] = some
            total = found if total is None else total + found
        return np.zeros(shape) if total is None else total

    def _traces(self, with_flux: bool) -> tuple[Array, Array | None]:
        boundary = self._conditions.boundary
        step = rows_at_once(4 * len(boundary), _CHUNK)
        sites = self._conditions.sites
        u, flux = [], []
        for lo in range(0, max(len(self), 1), step):
            rows = self._rows[lo : lo + step]
            found = self._summed(self._free + self._regular, rows, sites, with_flux)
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
        terms = [term for term in self._free if term.kernel.has_constant_solutions]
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

    def _charge(self, terms: Sequence[_Term]) -> Array:
        """The sum of their charges, (..., 1)."""
        fields = (term.field for term in terms if isinstance(term.field, PointSources))
        sums = (f._charges.sum(axis=-1, keepdims=True) for f in fields if f._charges is not None)
        return functools.reduce(np.add, sums, np.zeros(1))

    def _sinks(self) -> list[_Term]:
        """The charges that keep a held u bounded in a plane, or else show its net charge afar."""
        problem = self._problem
        if problem.domain.dim == 3 or not problem.domain.is_exterior:
            return []
        if problem.has_null_space or len(problem.floating_bodies):
            outer = problem.contrasts[0]
            return [
                _Term(
                    PointSources(field._points, field._charges * self._contrast(within) / outer),
                    problem.kernel,
                    0,
                )
                for field, _, within in self._free
                if within and isinstance(field, PointSources) and field._charges is not None
            ]
        net = self._charge([term for term in self._free if not term.compartment])
        sink = problem.sink(self._conditions.boundary) if net.any() else None
        return [] if sink is None else [_Term(PointSources(sink, -net), problem.kernel, 0)]

    def _contrast(self, compartment: int) -> complex:
        return self._problem.contrasts[(self._problem.compartments == compartment).argmax()]

    def _distances(self, y: Array) -> Array:
        """From points to the boundary and the interfaces."""
        problem = self._problem
        if problem.partition is None:
            return problem.domain.distances(y)
        return problem.partition.distances(y, problem.is_interface)

    def _require_inside(self, y: Array) -> None:
        domain = self._problem.domain
        if (is_on := self._distances(y) <= 4 * domain.thickness).any():
            partition = self._problem.partition
            if partition and partition.whole.distances(y[is_on][:1])[0] > 4 * domain.thickness:
                raise ValueError(
                    f"the point source at {place(y[is_on][0])} lies on an interface. Move it into "
                    "one of the materials"
                )
            raise ValueError(
                f"the point source at {place(y[is_on][0])} lies on the boundary. Move it inside, "
                "or give it as data on a small part"
            )
        if not (inside := domain.contains(y)).all():
            raise ValueError(f"the point source at {place(y[~inside][0])} lies outside the domain")

    def _note_closeness(self, term: _Term) -> None:
        """Add the error from a source at the distance d: nodes h apart miss exp(−2πd/h) of it.

        All else that they miss shows as a misfit.
        """
        field = term.field
        assert isinstance(field, PointSources)
        domain = self._problem.domain
        boundary = self._conditions.boundary
        places = field._points.reshape(-1, domain.dim)
        if not len(places) or not len(self):
            return
        distance = self._distances(places)
        walls = np.flatnonzero(
            (self._problem.is_interface | ~self._problem.is_seam)[boundary.piece]
        )
        if not len(walls):
            return
        spacing = boundary.spacing[walls[KDTree(boundary.nodes[walls]).query(places)[1]]]
        rate = 2 * np.pi / spacing + term.kernel.decay
        hidden = np.exp(-rate * distance) / (2 * np.pi * distance ** (domain.dim - 2))
        own = self._own(field, self._rows)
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


def _strengths(field: PointSources) -> Densities:
    return Densities(field._charges, field._dipoles)

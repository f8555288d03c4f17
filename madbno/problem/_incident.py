"""Incident fields: u = w + h, where w is known, and h is the learned solution for the data left."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import EPS, Array, as_numbers, norms
from madbno._errors import place
from madbno._memory import require_memory, rows_at_once
from madbno.geometry._data import BoundaryData, Subtracted, call
from madbno.potentials._integral import by_greens_identity, unit_solution
from madbno.potentials._volume import SourceLike, Volume
from madbno.problem._conditions import Conditions
from madbno.problem._free_fields import FreeField, PointSources
from madbno.summation._densities import broadcast_rows
from madbno.summation._points import Points

AnySource: TypeAlias = SourceLike | FreeField | Sequence[SourceLike | FreeField]

# The share of the tolerance for the sums over many point sources.
_SUMS = 1e-3

# The most right-hand sides whose fields are held at once.
_CHUNK = 256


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


class _Nearest(NamedTuple):
    """For each right-hand side, the point source that is closest to the boundary."""

    point: Array
    distance: Array


class Incident:
    """The w of a batch: the sum of some free fields, and of a *regular* part.

    That is a constant where Laplace's level is free or arbitrary. Outside held bodies in 2D it is
    the opposite of the net charge, placed within one, so that u stays bounded.
    """

    def __init__(self, conditions: Conditions, fields: Sequence[FreeField]) -> None:
        self._conditions = conditions
        self._problem = problem = conditions.problem
        for field in fields:
            field._require_fit(problem.kernel)
        try:
            self.batch = np.broadcast_shapes(*(field._batch for field in fields))
        except ValueError:
            shapes = ", ".join(str(field._batch) for field in fields)
            raise ValueError(f"the batch axes of the sources do not broadcast: {shapes}") from None
        self._rows = np.arange(math.prod(self.batch))
        self._free = list(fields)
        self._poles = [field for field in fields if isinstance(field, PointSources)]
        self.has_poles = bool(self._poles)
        self._nearest = _Nearest(
            np.zeros((len(self), problem.domain.dim)), np.full(len(self), np.inf)
        )
        self._error = np.zeros(len(self))
        for field in self._poles:
            self._require_inside(field._points.reshape(-1, field._dim))
        self._regular = self._sinks()
        for field in (*self._poles, *self._regular):
            self._note_closeness(field)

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
        strengths = (a for field in self._poles for a in (field._charges, field._dipoles))
        are_poles = len(self._poles) == len(self._free) and not self._problem.kernel.is_lossy
        return are_poles and not any(a is not None and np.iscomplexobj(a) for a in strengths)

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
        known = self._u
        if self._flux is not None:
            known = np.where(conditions.is_neumann, self._flux + conditions.alpha * known, known)
        size = np.abs(self._u).max(axis=1)
        rounding = 30 * EPS * (size + np.abs(self._levels).sum(axis=1))
        taken = Subtracted(known, size, self._error + rounding, self._rows, self._cause)
        taken = taken[broadcast_rows(self.batch, batch)]
        values = data.values[broadcast_rows(data.batch, batch)] - taken.values
        return replace(data, values=values, batch=batch, subtracted=taken)

    def at(self, rows: Array, x: Array, gradient: bool, free: bool = True) -> Array:
        """w and then any ∇w, (rows, 1 or 1 + d, m). Unless `free`, only the regular part."""
        found = self._summed(self._regular + self._free * free, rows, Points(x), gradient)
        if len(self._bodies):
            found = found.astype(np.result_type(found, self._levels), copy=False)
            found[:, 0] -= self._levels[rows] @ self._problem.in_bodies(self._bodies, x)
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
        kernel, domain = self._problem.kernel, self._problem.domain
        boundary = self._conditions.boundary
        total = by_greens_identity(kernel, boundary, self.trace(False), self.trace(True))
        for field in self._poles:
            y, (charges, dipoles) = field._of_rows(self._own(field, self._rows))
            phi, gradient = unit_solution(kernel, domain, y - domain.frame.center)
            total = total - (0 if charges is None else (charges * phi).sum(axis=1))
            total = total - (0 if dipoles is None else (dipoles * gradient).sum(axis=(1, 2)))
        return total

    def _own(self, field: FreeField, rows: Array) -> Array:
        return broadcast_rows(field._batch, self.batch)[rows]

    def _summed(self, fields: Sequence[FreeField], rows: Array, x: Points, gradient: bool) -> Array:
        kernel = self._problem.kernel
        total = None
        for field in fields:
            distinct, index = np.unique(self._own(field, rows), return_inverse=True)
            found = field._at(kernel, distinct, x, gradient, _SUMS * self._problem.working_tol)
            if not np.array_equal(index, np.arange(len(rows))):
                found = found[index]
            total = found if total is None else total + found
        return np.zeros((len(rows), 1 + kernel.dim * gradient, len(x))) if total is None else total

    def _traces(self, with_flux: bool) -> tuple[Array, Array | None]:
        boundary = self._conditions.boundary
        step = rows_at_once(4 * len(boundary), _CHUNK)
        u, flux = [], []
        for lo in range(0, max(len(self), 1), step):
            rows = self._rows[lo : lo + step]
            found = self._summed(self._free + self._regular, rows, boundary.points, with_flux)
            u.append(found[:, 0].copy())
            flux.append(
                sum(found[:, i] * boundary.normals[:, i - 1] for i in range(1, found.shape[1]))
            )
        return np.concatenate(u), np.concatenate(flux) if with_flux else None

    def _sinks(self) -> list[FreeField]:
        charged = [field._charges for field in self._poles if field._charges is not None]
        net = functools.reduce(
            np.add, (q.sum(axis=-1, keepdims=True) for q in charged), np.zeros(1)
        )
        sink = self._problem.sink(self._conditions.boundary) if net.any() else None
        return [] if sink is None else [PointSources(sink, -net)]

    def _require_inside(self, y: Array) -> None:
        domain = self._problem.domain
        distance = domain.distances(y)
        if (is_on := distance <= 4 * domain.thickness).any():
            raise ValueError(
                f"the point source at {place(y[is_on][0])} lies on the boundary. Move it inside, "
                "or give it as data on a small part"
            )
        if not (inside := domain.contains(y)).all():
            raise ValueError(f"the point source at {place(y[~inside][0])} lies outside the domain")

    def _note_closeness(self, field: FreeField) -> None:
        """Between nodes h apart, a source at the distance d hides exp(−2πd/h) of its field.

        All else that they miss shows as a misfit.
        """
        assert isinstance(field, PointSources)
        domain = self._problem.domain
        boundary = self._conditions.boundary
        places = field._points.reshape(-1, domain.dim)
        if not len(places) or not len(self):
            return
        distance = domain.distances(places)
        spacing = boundary.spacing[KDTree(boundary.nodes).query(places)[1]]
        rate = 2 * np.pi / spacing + self._problem.kernel.decay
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

    def _cause(self, row: int, error: float) -> str | None:
        """A sentence on a point source that is too close for the nodes, if a row has one."""
        problem = self._problem
        point, distance = (array[row] for array in self._nearest)
        needed = problem.resolution_for(distance)
        if not needed < 2 * np.pi / problem.frequency:
            return None
        what = (
            f"The point source at {place(point)} is"
            if problem.domain.contains(point[None])[0]
            else f"The charge that balances the sources, within the body at {place(point)}, is"
        )
        return (
            f"{what} only {distance:.2g} from the boundary, where the nodes do not resolve its "
            f"field. Learn with resolution={needed:.2g}, or with a looser tol"
        )

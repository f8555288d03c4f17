"""Incident fields: u = w + h, where w is known, and h is what an engine finds."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from madbno._arrays import Array, as_numbers
from madbno._errors import place
from madbno.equations._equation import Kernel
from madbno.geometry._data import BoundaryData, Data, call
from madbno.potentials._integral import unit_solution
from madbno.potentials._volume import SourceLike, Volume
from madbno.problem._conditions import Conditions
from madbno.problem._periodic import with_first_parts
from madbno.sources._free_fields import FreeField, PointSources
from madbno.summation._densities import Densities, broadcast_rows
from madbno.summation._points import Points

AnySource: TypeAlias = SourceLike | FreeField | Sequence[SourceLike | FreeField]

# Of w: all; its regular part; or that less the free fields wherever w lacks them.
Share: TypeAlias = Literal["all", "regular", "scattered"]

# The share of the tolerance for the sums over many point sources.
_SUMS = 1e-3


def boundary_data(conditions: Conditions, data: Data | None) -> BoundaryData:
    """The user's data, checked. An incident field in their place is refused."""
    if isinstance(data, FreeField):
        raise TypeError(f"{data!r} is no boundary data; pass it as source=")
    return conditions.read(with_first_parts(conditions.problem.periodic, data))


def split(source: AnySource | None, volume: Volume) -> tuple[SourceLike | None, list[FreeField]]:
    """A user's source as one f, and the rest. A list of plain numbers or arrays is one array."""
    for each in source if isinstance(source, list | tuple) else [source]:
        if isinstance(each, PointSources) and each._refusal:
            raise ValueError(each._refusal)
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


def poles_of(fields: Sequence[FreeField], dim: int) -> Array:
    """The points of all the point sources among some fields, (s, d)."""
    places = (field._points for field in fields if isinstance(field, PointSources))
    return np.vstack([np.zeros((0, dim)), *(each.reshape(-1, dim) for each in places)])


def net_charge(fields: Iterable[FreeField]) -> Array:
    """The sum of the charges of the point sources among some fields, with their batch axes."""
    charges = (field._charges for field in fields if isinstance(field, PointSources))
    sums = (each.sum(axis=-1) for each in charges if each is not None)
    return functools.reduce(np.add, sums, np.zeros(()))


class Term(NamedTuple):
    """A field that is part of w in one compartment, or in none if that is −1; and its kernel."""

    field: FreeField
    kernel: Kernel
    compartment: int

    def at(self, rows: Array, x: Points, gradient: bool, tol: float) -> Array:
        """Some of the field's own rows, and then any gradient: (rows, 1 or 1 + d, m)."""
        return self.field._at(self.kernel, rows, x, gradient, tol)

    def sources(self, rows: Array) -> tuple[Array, Densities] | None:
        """For point sources, the points (rows or 1, s, d) and the strengths of some of its rows."""
        if not isinstance(field := self.field, PointSources):
            return None
        y, strengths = field._of_rows(rows)
        return y[:1] if field._points.size == y[:1].size else y, strengths


class Incident:
    """The w of a batch: the sum of some free fields.

    A point source is part of w only in the compartment that holds it, and any other field only in
    the outermost. In a bounded domain the data are all that such a field changes, so it lies
    nowhere.
    """

    def __init__(
        self, conditions: Conditions, fields: Sequence[FreeField], batch: tuple[int, ...] = ()
    ) -> None:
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
        self.batch = self.with_data(batch)
        self._rows = np.arange(math.prod(self.batch))
        self._poles = [field for field in fields if isinstance(field, PointSources)]
        self.has_poles = bool(self._poles)
        self.poles = poles_of(fields, problem.domain.dim)
        if self.has_poles:
            self._require_inside(self.poles)
        self.terms = [term for field in self._poles for term in self._by_compartment(field)]
        where = 0 if problem.domain.is_exterior else -1
        self.terms += [
            Term(field, outermost, where) for field in fields if field not in self._poles
        ]

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def is_real(self) -> bool:
        """Whether it is Re G that drives u, although w has the whole G."""
        return all(
            isinstance(field, PointSources) and not (kernel.is_lossy or field._is_complex)
            for field, kernel, _ in self.terms
        )

    @property
    def is_complex(self) -> bool:
        """Whether w is."""
        return any(term.kernel.is_complex or term.field._is_complex for term in self.terms)

    def with_data(self, batch: tuple[int, ...]) -> tuple[int, ...]:
        """The batch shape of its fields together with data of that one."""
        try:
            return np.broadcast_shapes(batch, self.batch)
        except ValueError:
            raise ValueError(
                f"the batch axes of the data {batch} and the source {self.batch} do not broadcast"
            ) from None

    def at(self, rows: Array, x: Points, gradient: bool, share: Share = "all") -> Array:
        """w and then any ∇w, (rows, 1 or 1 + d, m), or a share of them."""
        found = self._summed(self.terms * (share == "all"), rows, x, gradient)
        if share == "scattered":
            found = found - self._summed(self.terms, rows, x, gradient, elsewhere=True)
        return found

    def at_poles(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """The indices into `rows` and x of the pairs at which w is infinite."""
        pairs = [np.zeros((2, 0), int)]
        for field in self._poles:
            y, (charges, dipoles) = field._of_rows(self.rows_of(field, rows))
            is_strong = np.zeros(y.shape[:2], bool) if charges is None else charges != 0
            is_strong |= dipoles is not None and dipoles.any(axis=2)
            is_hit = is_strong & np.isin(y[..., 0], x[:, 0]) & np.isin(y[..., 1], x[:, 1])
            for row, source in np.argwhere(is_hit):
                points = np.flatnonzero((x == y[row, source]).all(axis=1))
                pairs.append(np.array([np.full(len(points), row), points]))
        row, point = np.hstack(pairs)
        return row, point

    def moments(self) -> Array:
        """∫ φ Lw over the domain, for the φ of `unit_solution`."""
        domain = self._problem.domain
        total = np.zeros(len(self))
        for field, kernel, _ in self.terms:
            if not isinstance(field, PointSources):
                continue
            y, (charges, dipoles) = field._of_rows(self.rows_of(field, self._rows))
            phi, gradient = unit_solution(kernel, domain, y - domain.frame.center)
            total = total - (0 if charges is None else (charges * phi).sum(axis=1))
            total = total - (0 if dipoles is None else (dipoles * gradient).sum(axis=(1, 2)))
        return total

    def charges_in(self, bodies: Array) -> tuple[Array, Array]:
        """The sum of the charges in each body, times the contrasts; and that of their sizes."""
        problem = self._problem
        net, gross = np.zeros((2, len(self), len(bodies)))
        for field, _, compartment in self.terms:
            if isinstance(field, PointSources) and field._charges is not None:
                y, (charges, _) = field._of_rows(self.rows_of(field, self._rows))
                within = problem.in_bodies(bodies, y.reshape(-1, y.shape[2]))
                terms = within.reshape(-1, *y.shape[:2]) * charges * self._contrast(compartment)
                net, gross = net + terms.sum(axis=2).T, gross + np.abs(terms).sum(axis=2).T
        return net, gross

    def rows_of(self, field: FreeField, rows: Array) -> Array:
        """The field's own row for each of some rows of the batch."""
        return broadcast_rows(field._batch, self.batch)[rows]

    def _by_compartment(self, field: PointSources) -> list[Term]:
        problem = self._problem
        if not problem.has_media:
            return [Term(field, problem.kernel, 0)]
        places = field._points.reshape(-1, field._dim)
        held_by = problem.compartments[problem.cells_at(Points(places))]
        terms = []
        for compartment in np.unique(held_by).tolist():
            medium = problem.cell_media[(problem.compartments == compartment).argmax()]
            factors = (held_by == compartment).reshape(
                field._points.shape[:-1]
            ) / medium.coefficient
            terms.append(Term(field._times(factors), medium.kernel, compartment))
        return terms

    def _summed(
        self,
        terms: Sequence[Term],
        rows: Array,
        x: Points,
        gradient: bool,
        elsewhere: bool = False,
    ) -> Array:
        """The sum of terms, each of which counts in its compartment or, if asked, `elsewhere`."""
        problem = self._problem
        shape = len(rows), 1 + problem.domain.dim * gradient, len(x)
        compartments = problem.compartments[problem.cells_at(x)] if problem.has_materials else 0
        total = None
        for field, kernel, compartment in terms:
            distinct, index = np.unique(self.rows_of(field, rows), return_inverse=True)
            is_own = (compartments == compartment) != elsewhere
            if not np.any(is_own):
                continue
            chosen = np.s_[:] if np.all(is_own) else np.flatnonzero(is_own)
            found = field._at(kernel, distinct, x[chosen], gradient, _SUMS * problem.working_tol)
            if not np.array_equal(index, np.arange(len(rows))):
                found = found[index]
            if found.shape != shape:
                found, some = np.zeros(shape, found.dtype), found
                found[..., chosen] = some
            total = found if total is None else total + found
        return np.zeros(shape) if total is None else total

    def _contrast(self, compartment: int) -> complex:
        return self._problem.contrasts[(self._problem.compartments == compartment).argmax()]

    def _require_inside(self, y: Array) -> None:
        domain = self._problem.domain
        if (is_on := self._problem.walls_from(y) <= 4 * domain.thickness).any():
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

"""Solutions for functions, whose nodes are refined if some later result needs that."""

from collections.abc import Callable, Iterator
from operator import getitem, methodcaller
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines._base import UserField
from madbno.engines._cures import Cures
from madbno.engines._posed import Given
from madbno.engines._total_field import TotalField
from madbno.geometry._data import BoundaryData
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report

# What the nodes' misses of a function cause: at close points, and along the rim of a part.
_OF_THE_NODES = Kind.BETWEEN_NODES, Kind.SENSITIVE_FLUX, Kind.DIVERGENT_FLUX

# A function is the same as before if its values are, to this share.
_UNCHANGED = 1e-12

# No search starts once there are so many fields.
_MOST = 4


class RetriedField(UserField):
    """A `field`, and those on finer nodes. The `views` take each to the rows that are wanted.

    The user's functions are called again only while they still give their first values.
    """

    def __init__(
        self,
        field: TotalField,
        cures: Cures,
        given: Given,
        views: tuple[Callable[[UserField], UserField], ...] = (),
    ) -> None:
        self._parts = field, cures, given
        self._views = views
        self._fields = [self._viewed(field)]
        first = self._fields[0]
        self.conditions, self.has_poles = first.conditions, first.has_poles
        self.batch, self.dtype = first.batch, first.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        """As its finest field, since a user's function may not pickle."""
        return getitem, (self._fields, -1)

    @property
    def error(self) -> Array:
        return self._fields[-1].error

    @property
    def size(self) -> Array:
        return self._fields[0].size

    def values(self, points: Array) -> Array:
        return self._read(methodcaller("values", points))

    def gradient(self, points: Array) -> Array:
        return self._read(methodcaller("gradient", points))

    def scattered(self, points: Array) -> Array:
        return self._read(methodcaller("scattered", points))

    def far_field(self, directions: Array) -> Array:
        return self._fields[0].far_field(directions)

    def trace(self, is_flux: bool) -> Array:
        return self._read(methodcaller("trace", is_flux))

    def flux(self, part: str) -> Array:
        return self._read(methodcaller("flux", part))

    def moments(self, tests: sparse.csr_array) -> Array:
        return self._fields[0].moments(tests)

    def wrench(self, part: str) -> Array:
        return self._fields[0].wrench(part)

    def integral(self) -> Array:
        return self._fields[0].integral()

    def only(self, row: int) -> "RetriedField":
        return RetriedField(*self._parts, (*self._views, methodcaller("only", row)))

    def for_viewing(self) -> "RetriedField":
        return RetriedField(*self._parts, (*self._views, methodcaller("for_viewing")))

    def _viewed(self, field: UserField) -> UserField:
        for view in self._views:
            field = view(field)
        return field

    def _read(self, read: Callable[[UserField], Array]) -> Array:
        """The result of the first field whose nodes suffice for it, or else that of the last."""
        misses: list[Shortfall] = []
        for field in self._finer(misses):
            with collected_shortfalls() as shortfalls:
                found = read(field)
            misses[:] = [each for each in shortfalls if each.kind in _OF_THE_NODES]
            if not misses:
                break
        for shortfall in shortfalls:
            report(shortfall)
        return found

    def _finer(self, misses: list[Shortfall]) -> Iterator[UserField]:
        """The fields so far, and then new ones for the latest `misses`."""
        yield from list(self._fields)
        field, cures, given = self._parts
        if len(self._fields) < _MOST and _is_unchanged(given.data, cures.conditions):
            for finer in cures.on_finer_nodes(given, field, lambda: misses[0]):
                self._fields.append(viewed := self._viewed(finer))
                yield viewed


def _is_unchanged(data: BoundaryData, conditions: Conditions) -> bool:
    values = data.values.copy()
    try:
        data.overwrite(values, conditions.boundary.nodes, conditions.boundary.piece)
    except Exception:  # Whatever a function now raises, it has changed.
        return False
    return bool(np.abs(values - data.values).max() <= _UNCHANGED * np.abs(data.values).max())

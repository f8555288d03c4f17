"""The compressed map from boundary data to the solution, or its gradient, at many points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._memory import available_bytes
from madbno.engines.mfs._basis import Basis
from madbno.engines.mfs._short_form import ShortForm, short_form
from madbno.engines.mfs._system import System
from madbno.linalg._maps import LinearMap, Matrix
from madbno.linalg._nested import NestedInterpolation, Skeletons
from madbno.summation._backends import PRODUCT_SECONDS
from madbno.summation._points import Points

# The share of `tol` for the Euclidean norm of a short form's errors at all the points.
_SHORTER = 0.15


class Compression:
    """The maps from data at the nodes to u, or to ∇u, at the `chosen` ones of some points.

    Entry i d + j of a gradient is its component j at point i. `cutoff` bounds the error of the
    `general` form for each unit of the norm of the strengths.
    """

    def __init__(
        self, system: System, points: Points, chosen: Array, gradient: bool, cutoff: float
    ) -> None:
        self._system = system
        self._entries = _Entries(system.basis, points, gradient)
        self._chosen = chosen
        self._cutoff = cutoff
        self._allowed = (
            _SHORTER * system.problem.tol / (system.problem.variation if gradient else 1)
        )
        self.general = self._compressed(self._entries.spanning, cutoff)

    @property
    def nbytes(self) -> int:
        """The memory of the forms that have been made."""
        return self.general.nbytes + sum(part.nbytes for part in vars(self).get("short") or ())

    @functools.cached_property
    def short(self) -> ShortForm | None:
        """The form for slowly varying data, if there is one that pays."""
        if not isinstance(self.general.top, Matrix):
            return None
        return short_form(
            self._system.conditions,
            self.general,
            self._allowed,
            lambda rows, cutoff: self._compressed(lambda entries: rows[:, entries], cutoff),
        )

    def _compressed(self, spanning: Callable[[Array], Array], cutoff: float) -> NestedInterpolation:
        entries = self._entries
        is_wanted = np.repeat(self._chosen, entries.width)
        skeletons = Skeletons(np.flatnonzero(is_wanted), entries.position, spanning, cutoff)
        top = _top(self._system, entries, skeletons.top, self._cutoff)
        return NestedInterpolation(top, skeletons, len(is_wanted))


def _top(system: System, entries: "_Entries", top: Array, cutoff: float) -> LinearMap:
    """From the data to some entries: a matrix, unless that is too large."""
    summed = SummedMap(system, entries.only(top), cutoff)
    dense_bytes = 8 * len(top) * (2 * len(system.basis) + len(system.boundary))
    dense_seconds = PRODUCT_SECONDS * len(top) * len(system.boundary)
    if dense_seconds >= summed.seconds or dense_bytes >= available_bytes() / 4:
        return summed
    blocks = np.array_split(top, 1 + len(top) // 512)
    return Matrix(system.regress(np.hstack([entries.of_basis(block) for block in blocks])))


class _Targets(NamedTuple):
    """Some entries: their distinct points, and for each entry its point and any axis."""

    points: Points
    point: Array
    axis: Array | None


class _Entries:
    """The numbering of the values, or of the components of the gradient, at some points."""

    def __init__(self, basis: Basis, points: Points, gradient: bool) -> None:
        self._basis = basis
        self._points = points
        self._gradient = gradient
        self.width = points.anchors.shape[1] if gradient else 1

    def position(self, entries: Array) -> Array:
        return self._points.anchors[entries // self.width]

    def of_basis(self, entries: Array) -> Array:
        return self._basis.components(self._points[entries // self.width], self._axes(entries))

    def spanning(self, entries: Array) -> Array:
        return self._basis.spanning(self._points[entries // self.width], self._axes(entries))

    def only(self, entries: Array) -> _Targets:
        distinct, point = np.unique(entries // self.width, return_inverse=True)
        return _Targets(self._points[distinct], point, self._axes(entries))

    def _axes(self, entries: Array) -> Array | None:
        return entries % self.width if self._gradient else None


class SummedMap(LinearMap):
    """Data → strengths → the sum of the basis at some targets, which are too many for a matrix."""

    def __init__(self, system: System, targets: _Targets, cutoff: float) -> None:
        self._system = system
        self._targets = targets
        self._gradient = targets.axis is not None
        self._tol = cutoff * system.problem.variation if self._gradient else cutoff
        self.shape = (len(system.boundary), len(targets.point))
        self.dtype = system.problem.dtype

    @property
    def nbytes(self) -> int:
        return 48 * self.shape[1]

    @property
    def seconds(self) -> float:
        """The expected time for each right-hand side of a batch of 100."""
        system = self._system
        # The factors of a fit are applied at half the speed of a matrix product.
        fitting = 2 * PRODUCT_SECONDS * system.entries
        components = 1 + system.problem.domain.dim if self._gradient else 1
        return fitting + system.basis.seconds(len(self._targets.points), self._tol) * components

    def apply(self, rows: Array) -> Array:
        points, point, axis = self._targets
        strengths = self._system.strengths(rows)
        field = self._system.field(strengths, points, self._gradient, self._tol)
        return field[:, 0 if axis is None else 1 + axis, point]

    def adjoint(self, rows: Array) -> Array:
        points, point, axis = self._targets
        outputs = np.zeros((len(self._system.basis), len(rows)), np.result_type(rows, self.dtype))
        for block in np.array_split(np.arange(len(point)), 1 + len(point) // 512):
            axes = None if axis is None else axis[block]
            values = self._system.basis.components(points[point[block]], axes)
            outputs += values @ rows[:, block].conj().T
        return self._system.regress(outputs).conj().T

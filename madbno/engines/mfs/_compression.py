"""The compressed map from boundary data to the solution, or its gradient, at many points."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from madbno._arrays import Array, times_real
from madbno._memory import available_bytes
from madbno.engines.mfs._basis import Basis
from madbno.engines.mfs._short_form import ShortForm, short_form
from madbno.engines.mfs._system import System
from madbno.linalg._maps import LinearMap, Matrix
from madbno.linalg._nested import LEAF, SMALL_LEAF, NestedInterpolation, Skeletons
from madbno.summation._backends import PRODUCT_SECONDS
from madbno.summation._points import Points

# The share of `tol` for the Euclidean norm of a short form's errors at all the points.
_SHORTER = 0.15

# From so many rows in a call on, a short form is tried. One is made once so many of those have
# taken the general form, and cost about as much as it does. Each further one waits twice as long.
_BATCH = 256
_BEFORE_A_SHORT_FORM = 3000

# With more basis functions than this, and than entries, compression is dear and gains little. The
# basis is then summed at all the points, for so many rows.
_DEAR = 16_000
_BEFORE_A_DEAR_FORM = 500

# From so many bytes on, one matrix from the data must be so many times the faster.
_LARGE = 2**27
_GAIN = 3


_Started: TypeAlias = tuple[NestedInterpolation, Array]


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
        self._rows = self._unserved = 0
        self._patience = _BEFORE_A_SHORT_FORM
        self._short: ShortForm | None = None
        self._plain = None
        if len(system.basis) > max(_DEAR, self._entries.width * chosen.sum()):
            self._plain = self._compressed(None, cutoff)
        else:
            _ = self.general

    @property
    def nbytes(self) -> int:
        """The memory of the forms that have been made."""
        forms = self._plain, vars(self).get("general"), *(self._short or ())
        return sum(form.nbytes for form in forms if form is not None)

    @functools.cached_property
    def general(self) -> NestedInterpolation:
        """The compressed form for all data."""
        return self._compressed(self._entries.spanning, self._cutoff)

    def for_call(self, data: Array, sizes: Array) -> Callable[[slice], _Started]:
        """For data (b, n) whose solutions are so large: the form and its top's values for some."""
        self._rows += len(data)
        if self._plain is not None and self._rows < _BEFORE_A_DEAR_FORM:
            general, is_large = self._plain, False
        else:
            general, is_large = self.general, len(data) >= _BATCH
        if is_large and self._unserved + len(data) >= self._patience:
            self._unserved, self._patience = 0, 2 * self._patience + len(data)
            self._short = self._short_for(data, sizes) or self._short
        short = self._short if is_large else None

        def started(rows: slice) -> _Started:
            if short and (top := short.top(data[rows], sizes[rows])) is not None:
                return short.linear, top
            self._unserved += is_large * len(data[rows])
            return general, general.top.apply(data[rows])

        return started

    def _short_for(self, data: Array, sizes: Array) -> ShortForm | None:
        def compress(rows: Array, cutoff: float) -> NestedInterpolation:
            return self._compressed(lambda entries: rows[:, entries], cutoff, SMALL_LEAF)

        is_matrix = isinstance(self.general.top, Matrix)
        return short_form(data, sizes, self.general, self._allowed, compress) if is_matrix else None

    def _compressed(
        self, spanning: Callable[[Array], Array] | None, cutoff: float, leaf: int = LEAF
    ) -> NestedInterpolation:
        entries = self._entries
        is_wanted = np.repeat(self._chosen, entries.width)
        skeletons = Skeletons(np.flatnonzero(is_wanted), entries.position, spanning, cutoff, leaf)
        summed = SummedMap(self._system, entries.only(skeletons.top), self._cutoff)
        top = summed if spanning is None else _top(self._system, entries, skeletons.top, summed)
        return NestedInterpolation(top, skeletons, len(is_wanted))


def _top(system: System, entries: "_Entries", top: Array, summed: "SummedMap") -> LinearMap:
    """From the data to some entries: one matrix, the fit and a matrix, or the fit and a sum."""
    room = available_bytes() / 4
    of_basis, of_data = (8 * len(top) * n for n in (len(system.basis), system.conditions.width))
    in_two_steps = summed.fitting + PRODUCT_SECONDS * of_basis / 8
    # A large matrix takes as long to make as solving for each entry, so it must gain more.
    in_one = PRODUCT_SECONDS * of_data / 8 * (_GAIN if of_data > _LARGE else 1)
    is_one = in_one < (min(summed.seconds, in_two_steps) if of_data > _LARGE else summed.seconds)
    is_one &= 2 * of_basis + of_data < room
    if not is_one and (in_two_steps >= summed.seconds or 2 * of_basis >= room):
        return summed
    blocks = np.array_split(top, 1 + len(top) // 512)
    values = np.hstack([entries.of_basis(block) for block in blocks])
    return Matrix(system.regress(values)) if is_one else _AfterTheFit(system, values)


class _AfterTheFit(LinearMap):
    """Data → strengths → their product with the `values` of the basis at some entries."""

    def __init__(self, system: System, values: Array) -> None:
        self._system = system
        self._values = values
        self.shape = (system.conditions.width, values.shape[1])
        self.dtype = system.problem.dtype

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def apply(self, rows: Array) -> Array:
        return times_real(self._system.strengths(rows), self._values)

    def adjoint(self, rows: Array) -> Array:
        return self._system.regress(self._values @ rows.conj().T).conj().T

    def matrix(self) -> Array:
        return self._system.regress(self._values)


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
        self.shape = (system.conditions.width, len(targets.point))
        self.dtype = system.problem.dtype

    @property
    def nbytes(self) -> int:
        return 48 * self.shape[1]

    @property
    def fitting(self) -> float:
        """The expected time of the strengths. Factors run at half the speed of a matrix product."""
        return 2 * PRODUCT_SECONDS * self._system.entries

    @property
    def seconds(self) -> float:
        """The expected time for each right-hand side of a batch of 100."""
        system = self._system
        components = 1 + system.problem.domain.dim if self._gradient else 1
        return (
            self.fitting + system.basis.seconds(len(self._targets.points), self._tol) * components
        )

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

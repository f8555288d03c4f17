"""The batch path: many right-hand sides, evaluated at fixed points."""

import math
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno._threads import blas_threads
from madbno.engines._base import CheckedMap, PlanSpec
from madbno.geometry._data import Data
from madbno.potentials._volume import SourceLike


class Plan:
    """The map from boundary data to u at fixed points; what `Operator.plan` returns.

    It is stored compressed, in memory proportional to the number of points.
    """

    def __init__(self, checked_map: CheckedMap) -> None:
        self._map = checked_map

    def __call__(
        self,
        data: Data,
        source: SourceLike | None = None,
        out: Array | tuple[Array, Array] | None = None,
    ) -> Array | tuple[Array, Array]:
        """u, (..., m), for data and a source as in `Operator.solve`; NaN outside the domain.

        A plan with `gradient` returns the pair u, ∇u, with ∇u as (..., m, d). `out` takes the
        result, an array or a pair of them. Every right-hand side is checked as `solve` does.
        The first call with a source prepares the plan for sources, which takes a few seconds.
        """
        checked_map = self._map
        if source is None and type(data) is np.ndarray and 0 < data.size <= checked_map.few_values:
            quick = checked_map.apply_to_few(data, out)
            if quick is not None:
                return quick
        given = checked_map.conditions.read(data)
        results = _Results(checked_map.spec, out)
        with blas_threads(1):
            checked_map.apply(given, source, results.allocate)
        return results.finished()

    @property
    def nbytes(self) -> int:
        """The memory that the plan holds, beside its operator's."""
        return self._map.nbytes

    def __repr__(self) -> str:
        size = f"{self.nbytes / 1e6:.3g} MB"
        return (
            f"Plan(points={self._map.spec.count}, gradient={self._map.spec.gradient}, size={size})"
        )


def map_of(plan: object) -> CheckedMap:
    """The map behind a user's plan, or a `TypeError` if that is no plan."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be what Operator.plan returns, not {plan!r}")
    return plan._map


class _Results:
    """The arrays that one call returns: the user's `out`, or new ones.

    Engines write to plain rows, so any other `out` gets a copy of those.
    """

    def __init__(self, spec: PlanSpec, out: Array | tuple[Array, Array] | None) -> None:
        self._spec = spec
        self._out = out
        self._arrays: list[Array] = []
        self._copies: list[tuple[Array, Array]] = []

    def allocate(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> list[Array]:
        """C-contiguous arrays with one batch axis, for the engine to write to."""
        self._arrays = _checked_outputs(self._spec.shapes(batch), dtype, self._out)
        rows = []
        for array in self._arrays:
            plain = np.asarray(array)
            if not (plain.flags.c_contiguous and plain.flags.aligned):
                plain = np.empty(array.shape, array.dtype)
                self._copies.append((array, plain))
            rows.append(plain.reshape(math.prod(batch), math.prod(array.shape[len(batch) :])))
        return rows

    def finished(self) -> Array | tuple[Array, Array]:
        """u, or the pair u, ∇u, once the engine has written them."""
        for array, plain in self._copies:
            array[...] = plain
        return (self._arrays[0], self._arrays[1]) if self._spec.gradient else self._arrays[0]


def _checked_outputs(
    shapes: list[tuple[int, ...]], dtype: np.dtype[Any], out: Array | tuple[Array, Array] | None
) -> list[Array]:
    if out is None:
        needed = dtype.itemsize * sum(map(math.prod, shapes))
        require_memory(needed, "the result", "Apply the plan to fewer right-hand sides at a time.")
        return [np.empty(shape, dtype) for shape in shapes]
    arrays = list(out) if isinstance(out, tuple | list) else [out]
    if len(arrays) != len(shapes) or not all(isinstance(a, np.ndarray) for a in arrays):
        raise TypeError(
            "out must be " + ("an array", "a pair of arrays: u and ∇u")[len(shapes) - 1]
        )
    for array, expected in zip(arrays, shapes, strict=True):
        if array.shape != expected or array.dtype != dtype:
            raise ValueError(
                f"out must be {dtype} of shape {expected}, not {array.dtype} of shape {array.shape}"
            )
        if not array.flags.writeable:
            raise ValueError("out is read-only")
    return arrays

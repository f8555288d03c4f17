"""The batch path: many right-hand sides, evaluated at fixed points."""

import functools
import math
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import DTypeLike

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno._threads import blas_threads
from madbno._torch import load_torch
from madbno.api._hosted import Hosted, has_mesh_data
from madbno.api._job import Job, has_tensor
from madbno.engines._base import CheckedMap, Engine, PlanSpec
from madbno.geometry._data import Data
from madbno.shortfalls._warning import collected_shortfalls
from madbno.sources._incident import AnySource, boundary_data

if TYPE_CHECKING:
    from madbno.api._on_device import OnDevice

# u, or the pair u, ∇u.
Result: TypeAlias = Array | tuple[Array, Array]

# The finest tol for which the rounding of float32 stays within about a quarter of it.
_FINEST_IN_SINGLE = 1e-5

# The sizes of results that keep their digits in it; and data within this factor of 1 give such.
_RANGE = 1e-36, 3e38
_ORDINARY = 1e15


class Plan:
    """The map from boundary data to u at fixed points; what `Operator.plan` returns.

    It is stored compressed, in memory proportional to the number of points.
    """

    def __init__(
        self, checked_map: CheckedMap, is_single: bool, hosted: Hosted, points: Array
    ) -> None:
        self._map = checked_map
        self._is_single = is_single
        self._hosted = hosted
        self._points = points.copy() if hosted.mesh else points[:0].copy()
        self._on_mesh: dict[Engine, Plan] = {}

    def __call__(
        self,
        data: Data | None = None,
        source: AnySource | None = None,
        out: Result | None = None,
        *,
        check: bool = True,
    ) -> Result:
        """u, (..., m), for data and a source as in `Operator.solve`; NaN outside the domain.

        A plan with `gradient` returns the pair u, ∇u, with ∇u as (..., m, d). `out` takes the
        result, an array or a pair of them. Every right-hand side is checked as `solve` does.
        The first call with an f prepares the plan for those, which takes up to a second or two.

        Tensors, and other arrays on a GPU, give results on their device. Without `check` there is
        no warning, and a call on a GPU waits for nothing, so that a CUDA graph can capture it.
        """
        checked_map = self._map
        if source is None and type(data) is np.ndarray and 0 < data.size <= checked_map.few_values:
            quick = checked_map.apply_to_few(data, None if self._is_single else out)
            if quick is not None:
                return self._rounded(quick, out) if self._is_single else quick
        if has_mesh_data(data) or has_mesh_data(source):
            plan, data, source = on_mesh(self, data, source)
            return plan(data, source, out, check=check)
        if has_tensor(data) or has_tensor(source) or has_tensor(out):
            return self._on_device(self, data, source, out, check)
        if not check:
            with collected_shortfalls():
                return self(data, source, out)
        given = boundary_data(checked_map.conditions, data)
        # A source's part may cancel the rest, and extreme data may leave the range of float32.
        rounds_last = self._is_single and (source is not None or _is_extreme(given.values))
        results = _Results(checked_map.spec, out, self._is_single, rounds_last)
        with blas_threads(1):
            checked_map.apply(given, cast(Any, source), results.allocate)
        return results.finished()

    @functools.cached_property
    def _on_device(self) -> "OnDevice":
        load_torch()
        from madbno.api._on_device import OnDevice

        own, limits = self._map, _RANGE if self._is_single else None
        results = own.spec.shapes(()), np.flatnonzero(~own.inside)
        return OnDevice(
            Job(own.conditions, own.volume, *results, own.screen, own.linear_map, limits)
        )

    def __getstate__(self) -> dict[str, object]:
        state = {name: value for name, value in self.__dict__.items() if name != "_on_device"}
        return state | {"_on_mesh": {}}

    def _rounded(self, found: Result, out: Result | None) -> Result:
        arrays = found if isinstance(found, tuple) else (found,)
        batch = arrays[0].shape[: arrays[0].ndim - len(self._map.spec.shape)]
        results = _Results(self._map.spec, out, is_single=True, rounds_last=True)
        for rows, array in zip(results.allocate(batch, arrays[0].dtype), arrays, strict=True):
            rows[...] = array.reshape(rows.shape)
        return results.finished()

    @property
    def nbytes(self) -> int:
        """The memory that the plan holds, beside its operator's."""
        return self._map.nbytes + sum(plan.nbytes for plan in list(self._on_mesh.values()))

    def __repr__(self) -> str:
        size = f"{self.nbytes / 1e6:.3g} MB"
        count = self._map.spec.count // self._map.conditions.problem.kernel.components
        return f"Plan(points={count}, gradient={self._map.spec.gradient}, size={size})"


def on_mesh(
    plan: Plan, data: Any, source: Any, is_for_a_module: bool = False
) -> tuple[Plan, Any, Any]:
    """The plan at the same points that takes some values on a mesh, and those as it takes them."""
    engine, data, source, _ = plan._hosted.posed(data, source, is_for_a_module)
    if engine not in plan._on_mesh:
        spec = plan._map.spec  # A vector's components have an axis there.
        shape = spec.shape[: len(spec.shape) + 1 - len(engine.conditions.shape)]
        spec = PlanSpec(shape, spec.dim, spec.gradient)
        with blas_threads(1):
            checked_map = engine.plan(plan._points, spec)
        own = Plan(checked_map, plan._is_single, Hosted(engine, None), plan._points)
        plan._on_mesh.setdefault(engine, own)
    return plan._on_mesh[engine], data, source


def is_single(dtype: DTypeLike, tol: float) -> bool:
    """Whether a user's `dtype` for a plan asks for single precision, which `tol` must allow."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"dtype must be NumPy's float32 or float64, not {dtype!r}")
    if name in ("float32", "complex64") and tol < _FINEST_IN_SINGLE:
        raise ValueError(
            f"{name} has too few digits for tol = {tol:g}. Use float64, or learn with "
            f"tol={_FINEST_IN_SINGLE:g} or more"
        )
    return name in ("float32", "complex64")


def type_of_results(plan: Plan, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """What a plan returns for real or complex solutions."""
    return _in_precision(dtype, plan._is_single)


def map_of(plan: object) -> CheckedMap:
    """The map behind a user's plan, or a `TypeError` if that is no plan."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be what Operator.plan returns, not {plan!r}")
    return plan._map


class _Results:
    """The arrays that one call returns: the user's `out`, or new ones.

    Engines write to plain rows, so any other `out` gets a copy of those. If it `rounds_last`, the
    rows are in double precision, and only the copy is in single.
    """

    def __init__(
        self, spec: PlanSpec, out: Result | None, is_single: bool, rounds_last: bool
    ) -> None:
        self._rounds_last = rounds_last
        self._spec = spec
        self._is_single = is_single
        self._out = out
        self._arrays: list[Array] = []
        self._rows: list[Array] = []
        self._copies: list[tuple[Array, Array]] = []

    def allocate(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> list[Array]:
        """C-contiguous arrays with one batch axis, for the engine to write to."""
        wanted = _in_precision(dtype, self._is_single)
        self._arrays = _checked_outputs(self._spec.shapes(batch), wanted, self._out)
        rows = self._rows
        for array in self._arrays:
            plain = np.asarray(array)
            if self._rounds_last or not (plain.flags.c_contiguous and plain.flags.aligned):
                plain = np.empty(array.shape, dtype if self._rounds_last else wanted)
                self._copies.append((array, plain))
            rows.append(plain.reshape(math.prod(batch), math.prod(array.shape[len(batch) :])))
        return rows

    def finished(self) -> Result:
        """u, or the pair u, ∇u, once the engine has written them."""
        if self._rounds_last:
            for rows in self._rows:
                _require_in_range(rows)
        for array, plain in self._copies:
            array[...] = plain
        return (self._arrays[0], self._arrays[1]) if self._spec.gradient else self._arrays[0]


def _in_precision(dtype: np.dtype[Any], is_single: bool) -> np.dtype[Any]:
    single = np.complex64 if dtype.kind == "c" else np.float32
    return np.dtype(single if is_single else dtype)


def _is_extreme(data: Array) -> bool:
    """Whether the solution for any row might not keep its digits in float32."""
    parts = np.ascontiguousarray(data).view(float)
    sizes = np.sqrt(np.einsum("bn,bn->b", parts, parts))
    return bool(data[(sizes < 1 / _ORDINARY) | ~(sizes < _ORDINARY)].any())


def _require_in_range(rows: Array) -> None:
    sizes = np.fmax.reduce(np.abs(rows), axis=1, initial=0.0)
    if (is_out := (sizes > _RANGE[1]) | ((sizes > 0) & (sizes < _RANGE[0]))).any():
        raise ValueError(
            f"a result of size {sizes[is_out][0]:.1e} is beyond the range of float32. Scale the "
            "data, or make the plan with dtype=float64"
        )


def _checked_outputs(
    shapes: list[tuple[int, ...]], dtype: np.dtype[Any], out: Result | None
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

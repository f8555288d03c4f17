"""A small plan as one matrix, for the few right-hand sides of a step in a time loop.

One kernel checks the data and applies the plan. It calls no BLAS, so no thread setting is touched.
"""

from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled, compiled_sum
from madbno.engines._offset import HeldOffsets
from madbno.engines.mfs._estimate import SIZES, SUMS, ResidualSketch

# Beyond this many products in a call the compressed plan is faster, for all its overhead.
MOST_PRODUCTS = 2**20

_REAL, _COMPLEX = np.dtype(float), np.dtype(complex)
_NO_REALS = np.empty(0)
_NO_COMPLEX = np.empty(0, complex)


class Dense:
    """From the matrices (n, m) for u and any gradient, and the shapes of one result.

    `rows` has the sums of misfits, then the outputs, then the whole `ResidualSketch`. With
    `offsets`, it is applied to the data of u − c.
    """

    def __init__(
        self,
        matrices: list[Array],
        shapes: list[tuple[int, ...]],
        sketch: ResidualSketch,
        offsets: HeldOffsets | None,
    ) -> None:
        sums = sketch.quick[:, :SUMS]
        rows = np.ascontiguousarray(np.hstack([sums, *matrices, sketch.columns]).T)
        self.rows = rows
        self._is_complex = rows.dtype.kind == "c"
        self._nodes = rows.shape[1:]
        self._shape = shapes[0]
        self._gradient_shape = shapes[1] if len(shapes) > 1 else None
        self._dirichlet = np.ascontiguousarray(sketch.dirichlet)
        self._tol = sketch.tol
        self._offsets = offsets or HeldOffsets(np.empty(0, int), np.empty(0), 0.0)

    def apply(self, data: Array, out: Any) -> Array | tuple[Array, Array] | None:
        """The result, if the arrays are plain and the data clearly resolved. Else `out` is kept."""
        dtype = data.dtype
        shape = data.shape
        if shape[-1:] != self._nodes or dtype not in (_REAL, _COMPLEX):
            return None
        if self._is_complex:
            dtype = _COMPLEX
        if len(shape) > 1 or not data.flags.carray:
            data = data.flatten()
        batch = shape[:-1]
        if self._gradient_shape is None:
            shape = batch + self._shape
            if out is None:
                out = np.empty(shape, dtype)
            elif not _is_plain(out, shape, dtype):
                return None
            u = out if len(shape) == 1 else out.ravel()
            nothing = _NO_REALS if dtype == _REAL else _NO_COMPLEX
            is_done = _checked_product(
                self.rows, self._dirichlet, self._tol, data, u, nothing, *self._offsets
            )
            return out if is_done else None
        shapes = batch + self._shape, batch + self._gradient_shape
        pair = (np.empty(shapes[0], dtype), np.empty(shapes[1], dtype)) if out is None else out
        if type(pair) is not tuple or len(pair) != 2:
            return None
        u, gradient = pair
        if not (_is_plain(u, shapes[0], dtype) and _is_plain(gradient, shapes[1], dtype)):
            return None
        is_done = _checked_product(
            self.rows, self._dirichlet, self._tol, data, u.ravel(), gradient.ravel(), *self._offsets
        )
        return (u, gradient) if is_done else None


def _is_plain(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    return (
        type(out) is np.ndarray and out.shape == shape and out.dtype == dtype and out.flags.carray
    )


@compiled
def _checked_product(
    matrix: Array,
    dirichlet: Array,
    tol: float,
    data: Array,
    u: Array,
    gradient: Array,
    held: Array,
    of_one: Array,
    share: float,
    small: float,
) -> bool:
    nodes = matrix.shape[1]
    rows = matrix.view(np.float64)
    count = len(data) // nodes
    points, slopes = len(u) // count, len(gradient) // count
    sketch = SUMS + points + slopes
    parts = u.itemsize // 8
    sums = np.empty((count, len(rows)), u.dtype)
    vectors = np.empty((parts, rows.shape[1]))
    offsets = _nearest_to_zero(data.reshape(count, nodes), held, share, small)
    for b in range(count):
        given = data[b * nodes : (b + 1) * nodes]
        if offsets[b] != 0:
            given = given.copy()
            for i in range(nodes):
                given[i] -= offsets[b] * of_one[i]
        found = sums[b]
        _as_real(given, vectors)
        _dots(rows, 0, sketch, vectors, found.view(np.float64))
        size = _largest(found[SUMS : SUMS + points])
        if _are_within(found[:SUMS], tol * size):
            continue
        size = max(size, _largest(given[dirichlet]))
        if _are_within(found[:SUMS], tol * size):
            continue
        _dots(rows, sketch, len(rows), vectors, found.view(np.float64))
        if not _are_within(found[sketch:-SIZES], tol * max(size, _largest(found[-SIZES:]))):
            return False
    for b in range(count):
        for j in range(points):
            u[b * points + j] = sums[b, SUMS + j] + offsets[b]
        for j in range(slopes):
            gradient[b * slopes + j] = sums[b, SUMS + points + j]
    return True


@compiled
def _nearest_to_zero(data: Array, held: Array, share: float, small: float) -> Array:
    """c for each row of the data, from their values at some nodes. With no nodes it is zero."""
    found = np.zeros(len(data), data.dtype)
    parts = found.view(np.float64).reshape(len(data), found.itemsize // 8)
    for b in range(len(data)):
        for i in range(parts.shape[1] if len(held) else 0):
            lo, hi = np.inf, -np.inf
            for node in held:
                value = data[b, node].imag if i else data[b, node].real
                lo, hi = min(lo, value), max(hi, value)
            nearest = max(lo, 0.0) + min(hi, 0.0)
            if abs(nearest) > small * (hi - lo):
                parts[b, i] = share * nearest
    return found


@compiled
def _as_real(data: Array, vectors: Array) -> None:
    """What a row, as real numbers, is multiplied by for the real and any imaginary part."""
    if vectors.shape[1] > len(data):
        for i in range(len(data)):
            vectors[0, 2 * i], vectors[0, 2 * i + 1] = data[i].real, -data[i].imag
            vectors[1, 2 * i], vectors[1, 2 * i + 1] = data[i].imag, data[i].real
        return
    for i in range(len(data)):
        vectors[0, i] = data[i].real
    if len(vectors) > 1:
        for i in range(len(data)):
            vectors[1, i] = data[i].imag


@compiled_sum
def _dots(rows: Array, lo: int, hi: int, vectors: Array, sums: Array) -> None:
    """Four sums at a time save loads: of four rows, or both parts of two.

    The last row fills up the last group.
    """
    parts = len(vectors)
    for j0 in range(lo, hi, 4 // parts):
        j1 = min(j0 + 1, hi - 1)
        s0 = s1 = s2 = s3 = 0.0
        if parts == 2:
            for i in range(rows.shape[1]):
                s0 += vectors[0, i] * rows[j0, i]
                s1 += vectors[1, i] * rows[j0, i]
                s2 += vectors[0, i] * rows[j1, i]
                s3 += vectors[1, i] * rows[j1, i]
            sums[2 * j0], sums[2 * j0 + 1] = s0, s1
            sums[2 * j1], sums[2 * j1 + 1] = s2, s3
            continue
        j2 = min(j0 + 2, hi - 1)
        j3 = min(j0 + 3, hi - 1)
        for i in range(rows.shape[1]):
            value = vectors[0, i]
            s0 += value * rows[j0, i]
            s1 += value * rows[j1, i]
            s2 += value * rows[j2, i]
            s3 += value * rows[j3, i]
        sums[j0], sums[j1] = s0, s1
        sums[j2], sums[j3] = s2, s3


@compiled
def _largest(values: Array) -> float:
    """A lower bound within √2, which passes over the NaN of points outside the domain."""
    size = 0.0
    for value in values:
        if abs(value.real) > size or abs(value.imag) > size:
            size = max(abs(value.real), abs(value.imag))
    return size


@compiled
def _are_within(values: Array, bound: float) -> bool:
    for value in values:
        if not abs(value.real) + abs(value.imag) <= bound:
            return False
    return bound < np.inf

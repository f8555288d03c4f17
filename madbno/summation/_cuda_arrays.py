"""Small kernels for arrays on the GPU: copies, maxima, and products with small matrices."""

import math
from typing import Any

import numpy as np
from numba import cuda

from madbno._arrays import Array
from madbno.summation._cuda_launch import blocks_for, launch
from madbno.summation._cuda_memory import DeviceArray, empty, to_device, zeros

# What a `DeviceArray` is within a kernel: an array of Numba's.
KernelArray = Any


def upload(
    array: DeviceArray | Array, dtype: Any, shape: tuple[int, ...], name: str
) -> DeviceArray:
    """A contiguous copy on the device, in this type and shape. NaN and infinity are refused."""
    if isinstance(array, np.ndarray):
        return to_device(array.astype(dtype, copy=False).reshape(shape))
    copy = empty(shape, dtype)
    if copy_to(array, copy).to_host()[0]:
        raise not_finite(name)
    return copy


def copy_to(array: DeviceArray, out: DeviceArray) -> DeviceArray:
    """Copy the entries in the order of their indices. Returns a flag for any NaN or infinity."""
    faults = zeros((1,), np.int32)
    source = array.reshape(array.size) if array.strides is None else array
    launch(copy_kernel, blocks_for(out.size), source, out.reshape(out.size), faults)
    return faults


def not_finite(name: str) -> ValueError:
    """The error for an argument on the device that holds NaN or infinity."""
    return ValueError(f"{name} must be finite, but there is NaN or infinity")


def require_points(array: Any, name: str, dim: int) -> None:
    """Refuse what is not points (..., dim)."""
    if array.dtype.kind == "c" or (array.shape[-1:] != (dim,) and array.shape != (0,)):
        raise ValueError(
            f"{name} must be real, of shape (n, {dim}), not {array.dtype} of shape {array.shape}"
        )


def points_on_device(array: DeviceArray | Array, name: str, dim: int) -> DeviceArray:
    """Points (..., dim), as (m, dim) in float64."""
    require_points(array, name, dim)
    return upload(array, np.float64, (array.size // dim, dim), name)


def largest(rows: DeviceArray, lo: int = 0, hi: int | None = None) -> Array:
    """The largest modulus in each row of a matrix, between two columns; NaN counts as infinite."""
    hi = rows.shape[1] if hi is None else hi
    found = zeros(rows.shape[:1])
    launch(largest_kernel, blocks_for(rows.shape[0] * (hi - lo)), rows, lo, hi, found)
    return found.to_host()


def by_block(values: DeviceArray, matrices: DeviceArray, which: DeviceArray) -> DeviceArray:
    """values[b, i] @ matrices[which[i]], for values (b, blocks, k)."""
    dtype = np.result_type(values.dtype, matrices.dtype)
    out = empty((*values.shape[:2], matrices.shape[2]), dtype)
    launch(block_kernel, blocks_for(out.size), values, matrices, which, out)
    return out


def times(values: DeviceArray, matrix: DeviceArray) -> DeviceArray:
    """values @ matrix, for values (..., k) that are not empty."""
    *batch, each = values.shape
    rows = values.reshape(math.prod(batch), 1, each)
    found = by_block(rows, matrix.reshape(1, *matrix.shape), zeros((1,), int))
    return found.reshape(*batch, matrix.shape[1])


def add_to(
    out: DeviceArray, column: int, values: DeviceArray, factors: Array | float, anew: bool = False
) -> None:
    """out[:, :, column] += values × factors, for values (b, m). If `anew`, it is overwritten."""
    own = to_device(np.atleast_1d(factors).astype(float))
    launch(add_kernel, blocks_for(values.size), values, own, column, anew, out)


def add_kernel(
    values: KernelArray, factors: KernelArray, column: int, anew: bool, out: KernelArray
) -> None:
    """The kernel of `add_to`, for one factor or one for each target."""
    for i in range(cuda.grid(1), values.size, cuda.gridsize(1)):
        b, t = i // values.shape[1], i % values.shape[1]
        added = values[b, t] * factors[t % factors.size]
        out[b, t, column] = added if anew else out[b, t, column] + added


def copy_kernel(source: KernelArray, out: KernelArray, faults: KernelArray) -> None:
    """Copy any layout in the order of its indices, and flag what is not finite."""
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        out[i] = source.flat[i]
        if not abs(out[i]) < math.inf:
            faults[0] = 1


def largest_kernel(rows: KernelArray, lo: int, hi: int, found: KernelArray) -> None:
    """The kernel of `largest`."""
    for i in range(cuda.grid(1), rows.shape[0] * (hi - lo), cuda.gridsize(1)):
        row = i // (hi - lo)
        size = abs(rows[row, lo + i % (hi - lo)])
        if not size <= found[row]:
            cuda.atomic.max(found, row, size if size == size else math.inf)


def block_kernel(
    values: KernelArray, matrices: KernelArray, which: KernelArray, out: KernelArray
) -> None:
    """The kernel of `by_block`. Neighbouring threads read neighbouring columns."""
    _, blocks, width = out.shape
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        b = i // (blocks * width)
        block = i // width % blocks
        column = i % width
        total = values[b, block, 0] * matrices[which[block], 0, column]
        for k in range(1, values.shape[2]):
            total += values[b, block, k] * matrices[which[block], k, column]
        out[b, block, column] = total

"""Arrays on their way to and from the GPU, and a few small kernels for any of them."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np
from numba import cuda

from madbno._arrays import Array, as_finite, is_on_device
from madbno.summation._cuda_compile import IS_SIMULATED, blocks_for, launch, require_gpu

DeviceArray = Any

_DEVICE_ORDINAL = 9  # CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL


class Transfer:
    """The arrays of one call. It runs on their GPU, and if they have one its results stay there."""

    def __init__(self, *arguments: object) -> None:
        require_gpu()
        arrays = [argument for argument in arguments if is_on_device(argument)]
        devices = {device_of(array) for array in arrays} - {None}
        if len(devices) > 1:
            names = " and ".join(sorted(f"cuda:{device}" for device in devices))
            raise ValueError(f"the arrays are on several GPUs, {names}; move them to one")
        self.device = devices.pop() if devices else None
        self._stays = bool(arrays)
        self._torch_device = next((array.device for array in arrays if _is_tensor(array)), None)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """On the arrays' GPU, if any, after torch's work and before any that follows."""
        with contextlib.nullcontext() if self.device is None else cuda.gpus[self.device]:
            if self._torch_device is not None:
                sys.modules["torch"].cuda.current_stream(self._torch_device).synchronize()
            yield
            cuda.synchronize()

    def result(self, array: DeviceArray) -> Any:
        """A tensor for tensors, a Numba array for other device arrays, and else a NumPy one."""
        if self._torch_device is not None:
            return sys.modules["torch"].as_tensor(array, device=self._torch_device)
        return array if self._stays else array.copy_to_host()


def device_of(array: DeviceArray) -> int | None:
    """The number of the GPU that holds an array. An empty one, or a simulated one, has none."""
    if _is_tensor(array):
        return int(array.device.index)
    if IS_SIMULATED or not (address := array.__cuda_array_interface__["data"][0]):
        return None
    # The interface does not name the device, and Numba's two CUDA targets share no way to ask.
    device = ctypes.c_int()
    if status := _driver().cuPointerGetAttribute(
        ctypes.byref(device), _DEVICE_ORDINAL, ctypes.c_uint64(address)
    ):
        raise ValueError(f"an array is not in the memory of any GPU (CUDA's error {status})")
    return device.value


@functools.cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL(os.environ.get("NUMBA_CUDA_DRIVER", "libcuda.so.1"))


def _is_tensor(array: object) -> TypeGuard[Any]:
    return "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor)


def given(values: Any, name: str) -> DeviceArray | Array:
    """An argument as an array of numbers, wherever it is, without a copy of one on the device."""
    if _is_tensor(values) and (values.is_conj() or values.is_neg()):
        # torch only flags a conjugate or a negative, and its array interface leaves the flag out.
        values = values.resolve_conj().resolve_neg()
        if is_on_device(values):
            sys.modules["torch"].cuda.current_stream(values.device).synchronize()
    if not is_on_device(values):
        return as_finite(values, name)
    array = values if hasattr(values, "copy_to_host") else cuda.as_cuda_array(values)
    if array.dtype.kind not in "iufc" or array.dtype == np.float16:
        raise TypeError(f"{name} must be integers, or floats of 32 or 64 bits, not {array.dtype}")
    return array


def to_device(table: Array) -> DeviceArray:
    """A copy of a table in C's order, so that one compiled kernel serves all its layouts."""
    return cuda.to_device(np.array(table, order="C"))


def upload(
    array: DeviceArray | Array, dtype: Any, shape: tuple[int, ...], name: str
) -> DeviceArray:
    """A contiguous copy on the device, in this type and shape. NaN and infinity are refused."""
    if isinstance(array, np.ndarray):
        with np.errstate(over="ignore"):
            return cuda.to_device(np.array(array, dtype, order="C").reshape(shape))
    copy = cuda.device_array(math.prod(shape), dtype)
    faults = cuda.to_device(np.zeros(1, np.int32))
    launch(copy_kernel, blocks_for(copy.size), array, copy, faults)
    if faults.copy_to_host()[0]:
        raise ValueError(f"{name} must be finite, but there is NaN or infinity")
    return copy.reshape(shape) if copy.size else cuda.device_array(shape, dtype)


def points_on_device(array: DeviceArray | Array, name: str, dim: int) -> DeviceArray:
    """Points (..., dim), as (m, dim) in float64."""
    if array.dtype.kind == "c" or (array.shape[-1:] != (dim,) and array.shape != (0,)):
        raise ValueError(
            f"{name} must be real, of shape (n, {dim}), not {array.dtype} of shape {array.shape}"
        )
    return upload(array, np.float64, (array.size // dim, dim), name)


def largest(rows: DeviceArray, lo: int = 0, hi: int | None = None) -> Array:
    """The largest modulus in each row of a matrix, between two columns; NaN counts as infinite."""
    hi = rows.shape[1] if hi is None else hi
    found = cuda.to_device(np.zeros(rows.shape[0]))
    launch(largest_kernel, blocks_for(rows.shape[0] * (hi - lo)), rows, lo, hi, found)
    return found.copy_to_host()


def by_block(values: DeviceArray, matrices: DeviceArray, which: DeviceArray) -> DeviceArray:
    """values[b, i] @ matrices[which[i]], for values (b, blocks, k)."""
    dtype = np.result_type(values.dtype, matrices.dtype)
    out = cuda.device_array((*values.shape[:2], matrices.shape[2]), dtype)
    launch(block_kernel, blocks_for(out.size), values, matrices, which, out)
    return out


def times(values: DeviceArray, matrix: DeviceArray) -> DeviceArray:
    """values @ matrix, for values (..., k) that are not empty."""
    *batch, each = values.shape
    rows = values.reshape(math.prod(batch), 1, each)
    found = by_block(rows, matrix.reshape(1, *matrix.shape), to_device(np.zeros(1, int)))
    return found.reshape(*batch, matrix.shape[1])


def zeros(shape: tuple[int, ...], dtype: type) -> DeviceArray:
    """An array of zeros that is not empty."""
    flat = cuda.device_array(math.prod(shape), dtype)
    launch(zero_kernel, blocks_for(flat.size), flat)
    return flat.reshape(shape)


def add_to(
    out: DeviceArray, column: int, values: DeviceArray, factors: Array | float, anew: bool = False
) -> None:
    """out[:, :, column] += values × factors, for values (b, m). If `anew`, it is overwritten."""
    own = to_device(np.atleast_1d(factors).astype(float))
    launch(add_kernel, blocks_for(values.size), values, own, column, anew, out)


def zero_kernel(out: DeviceArray) -> None:
    """The kernel of `zeros`."""
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        out[i] = 0.0


def add_kernel(
    values: DeviceArray, factors: DeviceArray, column: int, anew: bool, out: DeviceArray
) -> None:
    """The kernel of `add_to`, for one factor or one for each target."""
    for i in range(cuda.grid(1), values.size, cuda.gridsize(1)):
        b, t = i // values.shape[1], i % values.shape[1]
        added = values[b, t] * factors[t % factors.size]
        out[b, t, column] = added if anew else out[b, t, column] + added


def copy_kernel(source: DeviceArray, out: DeviceArray, faults: DeviceArray) -> None:
    """Copy any layout in the order of its indices, and flag what is not finite."""
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        out[i] = source.flat[i]
        if not abs(out[i]) < math.inf:
            faults[0] = 1


def largest_kernel(rows: DeviceArray, lo: int, hi: int, found: DeviceArray) -> None:
    """The kernel of `largest`."""
    for i in range(cuda.grid(1), rows.shape[0] * (hi - lo), cuda.gridsize(1)):
        row = i // (hi - lo)
        size = abs(rows[row, lo + i % (hi - lo)])
        if not size <= found[row]:
            cuda.atomic.max(found, row, size if size == size else math.inf)


def block_kernel(
    values: DeviceArray, matrices: DeviceArray, which: DeviceArray, out: DeviceArray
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

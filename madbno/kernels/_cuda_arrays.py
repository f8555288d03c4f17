"""Arrays on their way to and from the GPU, and two small kernels for any of them."""

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import cuda

from madbno._arrays import Array, as_finite, is_on_device
from madbno.kernels._cuda_compile import blocks_for, launch, require_gpu

DeviceArray = Any


class Transfer:
    """The arrays of one call. Results stay on the device if any argument was there."""

    def __init__(self, *arguments: object) -> None:
        require_gpu()
        self._stays = any(map(is_on_device, arguments))
        torch = sys.modules.get("torch")
        tensors = [
            a for a in arguments if torch and isinstance(a, torch.Tensor) and is_on_device(a)
        ]
        self._torch, self._devices = torch, {tensor.device for tensor in tensors}
        if len(self._devices) > 1:
            raise ValueError(
                f"the tensors are on several devices: {sorted(map(str, self._devices))}"
            )

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """On the tensors' device, after torch's work and before any that follows."""
        with contextlib.ExitStack() as stack:
            for device in self._devices:
                stack.enter_context(cuda.gpus[device.index])
                self._torch.cuda.current_stream(device).synchronize()  # type: ignore[union-attr]
            yield
            cuda.synchronize()

    def result(self, array: DeviceArray) -> Any:
        """A tensor for tensors, a Numba array for other device arrays, and else a NumPy one."""
        for device in self._devices:
            return self._torch.as_tensor(array, device=device)  # type: ignore[union-attr]
        return array if self._stays else array.copy_to_host()


def given(values: Any, name: str) -> DeviceArray | Array:
    """An argument as an array of numbers, wherever it is, without a copy of one on the device."""
    if not is_on_device(values):
        return as_finite(values, name)
    array = values if hasattr(values, "copy_to_host") else cuda.as_cuda_array(values)
    if array.dtype.kind not in "iufc" or array.dtype == np.float16:
        raise TypeError(f"{name} must be integers, or floats of 32 or 64 bits, not {array.dtype}")
    return array


def upload(
    array: DeviceArray | Array, dtype: Any, shape: tuple[int, ...], name: str
) -> DeviceArray:
    """A contiguous copy on the device, in this type and shape. NaN and infinity are refused."""
    if isinstance(array, np.ndarray):
        with np.errstate(over="ignore"):
            return cuda.to_device(np.array(array, dtype, order="C").reshape(shape))
    copy, faults = cuda.device_array(math.prod(shape), dtype), cuda.to_device(np.zeros(1, np.int32))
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
    out = cuda.device_array((*values.shape[:2], matrices.shape[2]), values.dtype)
    launch(block_kernel, blocks_for(out.size), values, matrices, which, out)
    return out


def copy_kernel(source: DeviceArray, out: DeviceArray, faults: DeviceArray) -> None:
    """Copy any layout in the order of its indices, and flag what is not finite."""
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        out[i] = source.flat[i]
        if not abs(out[i]) < math.inf:
            faults[0] = 1


def largest_kernel(rows: DeviceArray, lo: int, hi: int, found: DeviceArray) -> None:
    """For `largest`."""
    for i in range(cuda.grid(1), rows.shape[0] * (hi - lo), cuda.gridsize(1)):
        row = i // (hi - lo)
        size = abs(rows[row, lo + i % (hi - lo)])
        if not size <= found[row]:
            cuda.atomic.max(found, row, size if size == size else math.inf)


def block_kernel(
    values: DeviceArray, matrices: DeviceArray, which: DeviceArray, out: DeviceArray
) -> None:
    """For `by_block`. Neighbouring threads read neighbouring columns."""
    _, blocks, width = out.shape
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        b, block, column = i // (blocks * width), i // width % blocks, i % width
        total = values[b, block, 0] * matrices[which[block], 0, column]
        for k in range(1, values.shape[2]):
            total += values[b, block, k] * matrices[which[block], k, column]
        out[b, block, column] = total

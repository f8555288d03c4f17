"""Launches of Numba's kernels, on the current queue."""

import ctypes
import functools
import struct
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from madbno.summation._cuda_compile import BLOCK, compiled_for
from madbno.summation._cuda_driver import call
from madbno.summation._cuda_memory import DeviceArray, current_queue

# Each parameter of a kernel gets eight bytes of its own.
_SLOT = 8
_MOST_SLOTS = 256
_FORMATS = {"?": "?7x", "l": "q", "q": "q", "f": "f4x", "d": "d", "F": "f4xf4x", "D": "dd"}
_COMPLEX = complex, np.complex64


class _Parameters(threading.local):
    def __init__(self) -> None:
        self.values = ctypes.create_string_buffer(_SLOT * _MOST_SLOTS)
        first = ctypes.addressof(self.values)
        self.addresses = (ctypes.c_void_p * _MOST_SLOTS)(
            *range(first, first + len(self.values), _SLOT)
        )


_parameters = _Parameters()


def launch(kernel: Callable[..., None], blocks: int, *arguments: Any) -> None:
    """Run a function from `on_device` on so many blocks."""
    if not blocks:
        return
    kinds: list[object] = []
    fields: list[bytes] = []
    for each in arguments:
        if type(each) is DeviceArray:
            kind, head, tail = _described(each.shape, each.dtype, each.strides)
            kinds.append(kind)
            fields += head, each.address.to_bytes(_SLOT, "little"), tail
        else:
            kinds.append(type(each))
            values = (each.real, each.imag) if isinstance(each, _COMPLEX) else (each,)
            fields.append(_layout(kinds[-1]).pack(*values))
    queue = current_queue()
    function = _handle(kernel, queue.device, tuple(kinds))
    _parameters.values.raw = b"".join(fields)
    sizes = int(blocks), 1, 1, BLOCK, 1, 1
    call("cuLaunchKernel", function, *sizes, 0, queue.stream, _parameters.addresses, None)
    queue.hold(arguments)


def blocks_for(items: int) -> int:
    """The blocks of a kernel that strides over its items."""
    return min(-(-items // BLOCK), 2**16)


@functools.lru_cache(1024)
def _described(
    shape: tuple[int, ...], dtype: np.dtype[Any], strides: tuple[int, ...] | None
) -> tuple[object, bytes, bytes]:
    """The kind of an array, and the fields of Numba's arrays before and after the address."""
    array = DeviceArray(0, shape, dtype, None, strides)
    head = struct.pack("=4q", 0, 0, array.size, dtype.itemsize)  # Two are for the host.
    tail = struct.pack(f"={2 * len(shape)}q", *shape, *array.steps)
    return (dtype.char, len(shape), strides is None), head, tail


@functools.cache
def _layout(kind: Any) -> struct.Struct:
    return struct.Struct("=" + _FORMATS[np.dtype(kind).char])


@functools.cache
def _handle(kernel: Callable[..., None], device: int, kinds: tuple[Any, ...]) -> int:
    """That of a kernel on a device, for arguments of these kinds."""
    types = [
        numba.types.Array(numba.from_dtype(np.dtype(kind[0])), kind[1], "C" if kind[2] else "A")
        if isinstance(kind, tuple)
        else numba.from_dtype(np.dtype(kind))
        for kind in kinds
    ]
    handle = compiled_for(kernel, tuple(types)).library.get_cufunc().handle
    return int(getattr(handle, "value", handle))

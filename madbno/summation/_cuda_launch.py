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
    values: list[object] = []
    for each in arguments:
        if type(each) is DeviceArray:
            # The fields of Numba's arrays, of which the first two are for the host.
            shape = each.shape
            values += (0, 0, each.size, each.dtype.itemsize, each.address, *shape, *each.steps)
            kinds.append((each.dtype, len(shape), each.strides is None))
        else:
            values += (each.real, each.imag) if isinstance(each, _COMPLEX) else (each,)
            kinds.append(type(each))
    queue = current_queue()
    function, layout = _prepared(kernel, queue.device, tuple(kinds))
    layout.pack_into(_parameters.values, 0, *values)
    sizes = int(blocks), 1, 1, BLOCK, 1, 1
    call("cuLaunchKernel", function, *sizes, 0, queue.stream, _parameters.addresses, None)
    queue.hold(arguments)


def blocks_for(items: int) -> int:
    """The blocks of a kernel that strides over its items."""
    return min(-(-items // BLOCK), 2**16)


@functools.cache
def _prepared(
    kernel: Callable[..., None], device: int, kinds: tuple[Any, ...]
) -> tuple[int, struct.Struct]:
    """A kernel's handle on a device, and the layout of its parameters."""
    types, layout = [], "="
    for kind in kinds:
        if isinstance(kind, tuple):
            dtype, ndim, is_contiguous = kind
            order = "C" if is_contiguous else "A"
            types.append(numba.types.Array(numba.from_dtype(dtype), ndim, order))
            layout += "QQqqQ" + "qq" * ndim
        else:
            types.append(numba.from_dtype(np.dtype(kind)))
            layout += _FORMATS[np.dtype(kind).char]
    handle = compiled_for(kernel, tuple(types)).library.get_cufunc().handle
    return int(getattr(handle, "value", handle)), struct.Struct(layout)

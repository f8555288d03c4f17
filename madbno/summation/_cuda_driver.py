"""The few calls of CUDA's driver that madbno makes itself.

Numba compiles the kernels and allocates. Its launches and copies take 50 to 100 µs each, and some
wait for the whole device, so those go straight to the driver.
"""

import ctypes
import functools
import os
from ctypes import c_int, c_size_t, c_ubyte, c_uint, c_void_p
from typing import Any

from numba import cuda

_ARGUMENTS: dict[str, list[Any]] = {
    "cuCtxGetDevice": [c_void_p],
    "cuDeviceGetAttribute": [c_void_p, c_int, c_int],
    "cuGetErrorName": [c_int, c_void_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p],
    "cuMemcpyDtoHAsync_v2": [c_void_p, c_void_p, c_size_t, c_void_p],
    "cuMemcpyHtoDAsync_v2": [c_void_p, c_void_p, c_size_t, c_void_p],
    "cuMemsetD8Async": [c_void_p, c_ubyte, c_size_t, c_void_p],
    "cuPointerGetAttribute": [c_void_p, c_int, c_void_p],
    "cuStreamSynchronize": [c_void_p],
}

_DEVICE_ORDINAL = 9  # CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL
_MULTIPROCESSOR_COUNT = 16  # CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT


@functools.cache
def library() -> ctypes.CDLL:
    """The driver, or a `RuntimeError` if there is no GPU."""
    if not cuda.is_available():
        raise RuntimeError(
            "backend='cuda' needs an NVIDIA GPU with its driver and the CUDA toolkit, and Numba "
            "finds none (`numba -s` tells more). Use backend='auto' for the CPU"
        )
    found = ctypes.CDLL(os.environ.get("NUMBA_CUDA_DRIVER", "libcuda.so.1"))
    for name, arguments in _ARGUMENTS.items():
        getattr(found, name).argtypes = arguments
    return found


def call(name: str, *arguments: object) -> None:
    """Call the driver, and raise any error that it reports."""
    if status := getattr(library(), name)(*arguments):
        text = ctypes.c_char_p()
        library().cuGetErrorName(status, ctypes.byref(text))
        raise RuntimeError(f"CUDA's {name} failed: {(text.value or b'').decode()} ({status})")


def current_device() -> int | None:
    """The number of this thread's GPU, if it has one."""
    device = c_int()
    return None if library().cuCtxGetDevice(ctypes.byref(device)) else device.value


def device_at(address: int) -> int:
    """The number of the GPU whose memory has this address."""
    device = c_int()
    if status := library().cuPointerGetAttribute(ctypes.byref(device), _DEVICE_ORDINAL, address):
        raise ValueError(f"an array is not in the memory of any GPU (CUDA's error {status})")
    return device.value


@functools.cache
def multiprocessors(device: int) -> int:
    """How many a GPU has."""
    count = c_int()
    call("cuDeviceGetAttribute", ctypes.byref(count), _MULTIPROCESSOR_COUNT, device)
    return count.value

"""Arrays in a GPU's memory, and the queue of work on them.

CUDA waits for the whole device when it frees memory. So small blocks are kept for the next call.
"""

import contextlib
import math
import threading
from typing import Any

import numpy as np
from numba import cuda
from numpy.typing import DTypeLike

from madbno._arrays import Array
from madbno.summation._cuda_driver import call, current_device

# The most that is kept for later calls; and the bytes that a queue takes before it lets any go.
_KEPT_BYTES = 2**28
_KEPT_SIZES = 256
_HELD_BYTES = 2**30

_local = threading.local()


class DeviceArray:
    """A view of memory that `owner` keeps alive. `strides` are in bytes, or None for C's order."""

    __slots__ = ("address", "dtype", "owner", "shape", "strides")

    def __init__(
        self,
        address: int,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        owner: Any,
        strides: tuple[int, ...] | None = None,
    ) -> None:
        self.address = address
        self.shape = shape
        self.dtype = dtype
        self.owner = owner
        self.strides = strides

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def steps(self) -> tuple[int, ...]:
        """The strides, in any order of the entries."""
        if self.strides is not None:
            return self.strides
        steps = [self.dtype.itemsize] * len(self.shape)
        for i in range(len(steps) - 1, 0, -1):
            steps[i - 1] = steps[i] * self.shape[i]
        return tuple(steps)

    def reshape(self, *shape: int) -> "DeviceArray":
        """Another view of an array in C's order."""
        assert self.strides is None
        assert math.prod(shape) == self.size
        return DeviceArray(self.address, shape, self.dtype, self.owner)

    def swapped(self, first: int, second: int) -> "DeviceArray":
        """A view with two axes exchanged."""
        shape, steps = list(self.shape), list(self.steps)
        for own in (shape, steps):
            own[first], own[second] = own[second], own[first]
        return DeviceArray(self.address, tuple(shape), self.dtype, self.owner, tuple(steps))

    def to_host(self) -> Array:
        """A copy of an array in C's order, once the queue's work is done."""
        assert self.strides is None
        found, queue = np.empty(self.shape, self.dtype), current_queue()
        if found.size:
            call("cuMemcpyDtoHAsync_v2", _address(found), self.address, found.nbytes, queue.stream)
        queue.wait()
        return found


class Queue:
    """Work on one stream of one GPU. It is this thread's within `with`, and done at the end."""

    def __init__(self, device: int, stream: int) -> None:
        self.device = device
        self.stream = stream
        self._held: list[object] = []
        self._bytes = 0

    def __enter__(self) -> "Queue":
        self._switch = None if current_device() == self.device else cuda.gpus[self.device]
        if self._switch is not None:
            self._switch.__enter__()
        self._outer, _local.queue = getattr(_local, "queue", None), self
        return self

    def __exit__(self, *error: object) -> None:
        try:
            if self._held:
                self.wait()
        finally:
            _local.queue = self._outer
            if self._switch is not None:
                self._switch.__exit__(*error)

    def hold(self, arrays: object) -> None:
        """Keep arrays that work on the stream uses, until that is done."""
        self._held.append(arrays)

    def wait(self) -> None:
        """Let the work finish."""
        call("cuStreamSynchronize", self.stream)
        self._held.clear()
        self._bytes = 0

    def block(self, nbytes: int) -> "_Block":
        """So much memory."""
        if self._bytes > _HELD_BYTES:
            self.wait()
        self._bytes += nbytes
        return _Block(self.device, nbytes)


class _Pool:
    """The unused addresses, by device and size. Finalisers fill it, so it takes no lock."""

    def __init__(self) -> None:
        # Were a block the only owner, the collector of cycles would free what it gives back.
        self._owners: dict[int, object] = {}
        self._unused: dict[tuple[int, int], list[int]] = {}
        self._bytes = 0

    def take(self, device: int, nbytes: int) -> int:
        try:
            address = self._unused[device, nbytes].pop()
        except LookupError:
            owner = cuda.device_array(nbytes, np.uint8)
            address = owner.__cuda_array_interface__["data"][0]
            self._owners[address] = owner
        else:
            self._bytes -= nbytes
        return address

    def give(self, device: int, nbytes: int, address: int) -> None:
        if nbytes > _KEPT_BYTES // 2:
            del self._owners[address]
            return
        if self._bytes + nbytes > _KEPT_BYTES or len(self._unused) > _KEPT_SIZES:
            unused, self._unused, self._bytes = self._unused, {}, 0
            for addresses in list(unused.values()):
                with contextlib.suppress(IndexError):  # Another thread may take one meanwhile.
                    while True:
                        del self._owners[addresses.pop()]
        self._unused.setdefault((device, nbytes), []).append(address)
        self._bytes += nbytes


class _Block:
    _pool = _Pool()
    address = 0

    def __init__(self, device: int, nbytes: int) -> None:
        self._key = device, nbytes
        self.address = self._pool.take(device, nbytes)

    def __del__(self) -> None:
        if self.address:
            self._pool.give(*self._key, self.address)


def current_queue() -> Queue:
    """The queue that this thread is within."""
    return _local.queue


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> DeviceArray:
    """A new array."""
    kind = np.dtype(dtype)
    if not (nbytes := math.prod(shape) * kind.itemsize):
        return DeviceArray(0, shape, kind, None)
    block = current_queue().block(int(nbytes))
    return DeviceArray(block.address, shape, kind, block)


def cleared(array: DeviceArray) -> DeviceArray:
    """An array in C's order, now of zeros."""
    if array.address:
        queue = current_queue()
        call("cuMemsetD8Async", array.address, 0, array.size * array.dtype.itemsize, queue.stream)
        queue.hold(array)
    return array


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> DeviceArray:
    """A new array of zeros."""
    return cleared(empty(shape, dtype))


def to_device(table: Array) -> DeviceArray:
    """A copy in C's order."""
    table = np.require(table, requirements="C")
    found, queue = empty(table.shape, table.dtype), current_queue()
    if table.size:
        call("cuMemcpyHtoDAsync_v2", found.address, _address(table), table.nbytes, queue.stream)
        queue.hold((found, table))
    return found


def _address(array: Array) -> int:
    return array.ctypes.data

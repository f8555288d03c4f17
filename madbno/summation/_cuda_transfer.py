"""A caller's arrays on their way to the GPU, and the results on their way back."""

import functools
import sys
from typing import Any

import numpy as np
from numba import cuda

from madbno._arrays import Array, as_finite, is_on_device
from madbno._torch import is_tensor
from madbno.summation._cuda_driver import call, current_device, device_at, library
from madbno.summation._cuda_memory import DeviceArray, Queue, empty


class Transfer(Queue):
    """The queue of one call: on the GPU and the stream of its arrays, where its results stay.

    Tensors bring torch's current stream, and other arrays the one that their interface names.
    """

    def __init__(self, *arguments: Any) -> None:
        library()
        self._torch_device = None
        self._stays = False
        devices, streams = set(), []
        for array in arguments:
            if array is None or not is_on_device(array):
                continue
            self._stays = True
            if is_tensor(array):
                self._torch_device = array.device
                devices.add(self._torch_device.index)
            elif address := (interface := array.__cuda_array_interface__)["data"][0]:
                devices.add(device_at(address))
                streams.append(interface.get("stream") or 0)
        if len(devices) > 1:
            names = " and ".join(sorted(f"cuda:{device}" for device in devices))
            raise ValueError(f"the arrays are on several GPUs, {names}; move them to one")
        device = devices.pop() if devices else current_device()
        if self._torch_device is not None:
            streams.insert(0, sys.modules["torch"].cuda.current_stream(device).cuda_stream)
        device = int(cuda.current_context().device.id) if device is None else device
        super().__init__(device, streams[0] if streams else 0)
        self._other_streams = set(streams) - {self.stream}

    def __enter__(self) -> "Transfer":
        super().__enter__()
        for stream in self._other_streams:
            call("cuStreamSynchronize", stream)
        return self

    def output(self, shape: tuple[int, ...], dtype: type) -> DeviceArray:
        """A new array for a result."""
        kind = np.dtype(dtype)
        if self._torch_device is not None:
            torch = sys.modules["torch"]
            tensor = torch.empty(shape, dtype=_torch_type(kind), device=self._torch_device)
            return DeviceArray(tensor.data_ptr(), shape, kind, tensor)
        if not self._stays:
            return empty(shape, kind)
        array = cuda.device_array(shape, kind)
        return DeviceArray(array.__cuda_array_interface__["data"][0], shape, kind, array)

    def result(self, output: DeviceArray) -> Any:
        """A tensor for tensors, a Numba array for other device arrays, and else a NumPy one."""
        return output.owner if self._stays else output.to_host()


def given(values: Any, name: str) -> DeviceArray | Array:
    """An argument as an array of numbers, wherever it is, without a copy of one on the device."""
    if not is_tensor(values):
        return _by_interface(values, name) if is_on_device(values) else as_finite(values, name)
    if values.is_conj() or values.is_neg():
        values = values.resolve_conj().resolve_neg()  # torch only flags these.
    if not values.is_cuda:
        return as_finite(values, name)
    if values.requires_grad and sys.modules["torch"].is_grad_enabled():
        raise TypeError(f"{name} needs a gradient, which the kernels do not give; detach it")
    dtype, strides = _number_type(values.dtype, name), None
    if not values.is_contiguous():
        strides = tuple(step * dtype.itemsize for step in values.stride())
    return DeviceArray(values.data_ptr(), tuple(values.shape), dtype, values, strides)


def _by_interface(values: Any, name: str) -> DeviceArray:
    interface = values.__cuda_array_interface__
    if interface.get("mask") is not None:
        raise ValueError(f"{name} has masked entries; fill them first")
    dtype = _number_type(np.dtype(interface["typestr"]), name)
    array = DeviceArray(interface["data"][0], tuple(interface["shape"]), dtype, values)
    if array.size and (strides := interface.get("strides")) and tuple(strides) != array.steps:
        array.strides = tuple(strides)
    return array


_NUMBER_TYPES = {
    np.dtype(code).name: np.dtype(code) for code in np.typecodes["AllInteger"] + "fdFD"
}


@functools.cache
def _number_type(dtype: object, name: str) -> np.dtype[Any]:
    text = str(dtype).removeprefix("torch.")
    if text not in _NUMBER_TYPES:
        raise TypeError(f"{name} must be integers, or floats of 32 or 64 bits, not {text}")
    return _NUMBER_TYPES[text]


@functools.cache
def _torch_type(dtype: np.dtype[Any]) -> Any:
    return getattr(sys.modules["torch"], dtype.name)

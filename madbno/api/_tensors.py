"""The arguments of a plan or an operator, if some are tensors or other arrays on a GPU."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from madbno._arrays import Array, as_numbers, is_on_device
from madbno.geometry._region import BARE
from madbno.potentials._volume import Volume
from madbno.problem._conditions import Conditions

_LEGACY_STREAMS = 1, 2  # In `__cuda_array_interface__`.


class Tensors(NamedTuple):
    """The arguments, with each array on a device as a tensor."""

    device: torch.device
    data: Any
    source: Any
    outs: list[torch.Tensor] | None
    out: Any  # As it was given.
    are_foreign: bool  # Whether none was a tensor.

    def returned(self, found: list[torch.Tensor]) -> Any:
        """The results as the caller gets them: in `out`, as tensors, or as Numba's arrays."""
        if self.outs is not None:
            if len(self.outs) != len(found):
                raise TypeError("out must be " + ("an array", "a pair: u and ∇u")[len(found) - 1])
            for out, each in zip(self.outs, found, strict=True):
                if (out.shape, out.dtype) != (each.shape, each.dtype):
                    raise ValueError(f"out must be {_described(each)}, not {_described(out)}")
            for out, each in zip(self.outs, found, strict=True):
                out.copy_(each)
        if self.are_foreign:
            from numba import cuda

            torch.cuda.current_stream(self.device).synchronize()
            with cuda.gpus[self.device.index]:
                found = list(map(cuda.as_cuda_array, found))
        if self.out is not None:
            return tuple(self.out) if len(found) > 1 else self.out
        return tuple(found) if len(found) > 1 else found[0]


def as_tensors(data: Any, source: Any, out: Any) -> Tensors:
    """They must be on one device, but for any that are on the host."""
    devices, is_tensor = set[torch.device](), False

    def tensor(value: Any) -> Any:
        nonlocal is_tensor
        if isinstance(value, torch.Tensor):
            if value.requires_grad:
                if torch.is_grad_enabled():
                    raise TypeError("a tensor needs a gradient; use madbno.nn, or detach it")
                value = value.detach()
            is_tensor = True
        elif is_on_device(value):
            if (stream := value.__cuda_array_interface__.get("stream")) in _LEGACY_STREAMS:
                torch.cuda.synchronize()
            elif stream:
                torch.cuda.ExternalStream(stream).synchronize()
            value = torch.as_tensor(value)
        else:
            return value
        devices.add(value.device)
        return value

    data, source, outs = _each(data, tensor), _each(source, tensor), None
    others = {device for device in devices if device.type != "cpu"}
    if out is not None:
        outs = [tensor(each) for each in (out if isinstance(out, tuple | list) else [out])]
        others |= {device for device in devices if device.type != "cpu"}
        if not others:
            outs = [torch.from_numpy(a) if isinstance(a, np.ndarray) else a for a in outs]
    if len(others) > 1:
        names = " and ".join(sorted(map(str, others)))
        raise ValueError(f"the arrays are on several GPUs, {names}; move them to one")
    device = others.pop() if others else devices.pop()
    if not all(isinstance(each, torch.Tensor) and each.device == device for each in outs or ()):
        raise TypeError(f"out must be on {device}, as the data are")
    return Tensors(device, data, source, outs, out, not is_tensor)


def on_host(argument: Any) -> Any:
    """An argument with NumPy's arrays in place of its tensors."""

    def array(value: Any) -> Any:
        return _in_double(value).numpy(force=True) if isinstance(value, torch.Tensor) else value

    return _each(argument, array)


class Rows(NamedTuple):
    """Right-hand sides on a device, with one batch axis and in double precision."""

    data: torch.Tensor
    f: torch.Tensor | None
    batch: tuple[int, ...]

    def only(self, index: torch.Tensor | slice) -> "Rows":
        """Some of them."""
        data = self.data[index]
        return Rows(data, None if self.f is None else self.f[index], (len(data),))

    def split(self, step: int) -> list["Rows"]:
        """So many at a time."""
        return [self.only(slice(lo, lo + step)) for lo in range(0, len(self.data), step)]

    def on_host(self) -> tuple[Array, Array | None]:
        """The data and the source."""
        return on_host(self.data), on_host(self.f)


def as_rows(
    conditions: Conditions, volume: Volume, data: Any, source: Any, device: torch.device
) -> Rows | None:
    """None if only the host can read them, as it does functions, or can say what is wrong."""
    if len(tail := conditions.shape) > 1:
        is_whole = isinstance(data, torch.Tensor) and data.shape[-2:] == tail
        if not is_whole or data.is_complex() or source is not None:
            return None
        data = data.flatten(-2)
    if isinstance(data, Mapping):
        values = _by_parts(conditions, data, device)
    else:
        values = _at_nodes(data, conditions.width, device)
    if values is None or not values.numel():
        return None
    if conditions.problem.dtype.kind == "c":
        values = values.to(torch.complex128)
    batch = tuple(values.shape[:-1])
    if source is None:
        return Rows(values.reshape(-1, conditions.width), None, batch)
    if not _is_plain(source) or (f := _at_nodes(source, len(volume.nodes), device)) is None:
        return None
    if (common := _common_batch([values, f])) is None or not math.prod(common):
        return None
    dtype = torch.promote_types(values.dtype, f.dtype)
    values, f = (a.expand(*common, -1).reshape(-1, a.shape[-1]) for a in (values.to(dtype), f))
    return Rows(values, f, common)


def _by_parts(
    conditions: Conditions, data: Mapping[str, Any], device: torch.device
) -> torch.Tensor | None:
    """As `Conditions.read`, for parts that do not overlap."""
    boundary, domain = conditions.boundary, conditions.boundary.domain
    if not data or not set(data) <= set(domain.parts):
        return None
    for part, value in data.items():
        is_zero = isinstance(value, int | float) and not value
        if not is_zero and domain.marked(BARE)[domain.pieces_of([part])].any():
            return None
    masks = [boundary.mask(part) for part in data]
    if (np.sum(masks, axis=0) != 1).any():
        return None
    blocks = []
    for (part, value), mask in zip(data.items(), masks, strict=True):
        block = _at_nodes(value, int(mask.sum()), device)
        if block is None and (block := _at_nodes(value, len(mask), device)) is not None:
            block = block[..., np.flatnonzero(mask)]
        if block is None and part in conditions.problem.floating:
            block = _at_nodes(value, 1, device)
        if block is None:
            return None
        blocks.append(block.expand(*block.shape[:-1], int(mask.sum())))
    if (batch := _common_batch(blocks)) is None:
        return None
    order = np.argsort(np.concatenate(list(map(np.flatnonzero, masks))))
    return torch.cat([block.expand(*batch, -1) for block in blocks], -1)[..., order]


def _at_nodes(value: Any, count: int, device: torch.device) -> torch.Tensor | None:
    if not isinstance(value, torch.Tensor):
        if not _is_plain(value):
            return None
        value = torch.tensor(np.array(as_numbers(value, "an argument")))
    value = _in_double(value).to(device)
    return value.expand(count) if not value.ndim else value if value.shape[-1] == count else None


def _is_plain(value: Any) -> bool:
    return isinstance(value, torch.Tensor | int | float | complex) or (
        type(value) is np.ndarray and value.dtype.kind in "biufc"
    )


def _in_double(value: torch.Tensor) -> torch.Tensor:
    return value.to(torch.complex128 if value.is_complex() else torch.float64)


def _common_batch(arrays: list[torch.Tensor]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    except ValueError:
        return None


def _each(argument: Any, change: Callable[[Any], Any]) -> Any:
    """An argument with each of its entries changed, if it is a dict or a list."""
    if isinstance(argument, Mapping):
        return {key: change(value) for key, value in argument.items()}
    return list(map(change, argument)) if type(argument) in (list, tuple) else change(argument)


def _described(tensor: torch.Tensor) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')} of shape {tuple(tensor.shape)}"

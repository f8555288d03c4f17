"""How CUDA kernels are made from the arithmetic that the CPU kernels use.

Each `inline` function that a kernel reaches is copied, with its constants in the precision that is
wanted, and becomes a device function. Only the elementary functions are exchanged:
a GPU has its own.
"""

import functools
import importlib
import math
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import cuda

from madbno._jit import is_inline
from madbno.equations import _elementary

IS_SIMULATED = bool(numba.config.ENABLE_CUDASIM)

# Threads in a block, and sources in a tile.
BLOCK = 64

# Numba warns of a grid of fewer blocks. Kernels leave the spare ones idle.
_FEWEST_BLOCKS = 128


def require_gpu() -> None:
    """Refuse to go on without a device."""
    if not cuda.is_available():
        raise RuntimeError(
            "backend='cuda' needs an NVIDIA GPU with its driver and the CUDA toolkit, and Numba "
            "finds none (`numba -s` tells more). Use backend='auto' for the CPU"
        )


def launch(kernel: Callable[..., None], blocks: int, *arguments: object) -> None:
    """Run a function from `on_device` on at least so many blocks."""
    if blocks:
        _jitted(kernel)[blocks if IS_SIMULATED else max(blocks, _FEWEST_BLOCKS), BLOCK](*arguments)


def blocks_for(items: int) -> int:
    """The blocks of a kernel that strides over its items."""
    return min(-(-items // BLOCK), 1 if IS_SIMULATED else 2**16)


def on_device(function: Callable[..., Any], real: type = np.float64) -> Callable[..., Any]:
    """A copy of a function, and of all that it calls, whose constants are of the type `real`."""
    code = function.__code__
    constants = tuple(real(c) if isinstance(c, float) else c for c in code.co_consts)
    names = {
        name: _converted(function.__globals__[name], real)
        for name in code.co_names
        if name in function.__globals__
    }
    # Numba's own CUDA target cannot compile `min` and `max` in all of its releases.
    for name, own in (("min", _lesser), ("max", _greater)):
        if name in code.co_names:
            names[name] = device_function(own, real)
    cells = tuple(
        types.CellType(_converted(c.cell_contents, real)) for c in function.__closure__ or ()
    )
    names |= {"__builtins__": __builtins__, "__name__": function.__module__}
    return types.FunctionType(code.replace(co_consts=constants), names, None, None, cells)


@functools.cache
def device_function(function: Callable[..., Any], real: type) -> Callable[..., Any]:
    """An `inline` function, ready to be called from a kernel."""
    copy = on_device(_EXCHANGED.get(function, function), real)
    return functools.partial(copy) if IS_SIMULATED else cuda.jit(device=True, inline=True)(copy)


def _converted(value: Any, real: type) -> Any:
    if is_inline(value):
        return device_function(value, real)
    if value is math:
        return _math(real)
    if type(value) is tuple:
        return tuple(_converted(item, real) for item in value)
    return real(value) if isinstance(value, float) else value


@functools.cache
def _math(real: type) -> types.ModuleType:
    module = types.ModuleType(f"math_{real.__name__}")
    vars(module).update(
        {name: _converted(value, real) for name, value in vars(math).items() if name[0] != "_"}
    )
    return module


@functools.cache
def _jitted(kernel: Callable[..., None]) -> Any:
    return cuda.jit(kernel)


def _load_numba_cudas_arrays() -> None:
    """numba-cuda 0.30 names `np.row_stack` as it loads, which NumPy 2.5 has removed."""
    if getattr(cuda, "implementation", None) == "NVIDIA" and not hasattr(np, "row_stack"):
        vars(np)["row_stack"] = lambda arrays: np.vstack(arrays)
        try:
            importlib.import_module("numba.cuda.np.arrayobj")
        finally:
            del vars(np)["row_stack"]


_load_numba_cudas_arrays()


def _lesser(a: float, b: float) -> float:
    return b if b < a else a


def _greater(a: float, b: float) -> float:
    return b if b > a else a


def _reduce_log(x: float) -> tuple[float, float]:
    return x, x


def _log(reduced: tuple[float, float], factor: float) -> float:
    return factor * math.log(reduced[0] if reduced[0] > 0.0 else 1.0)


def _decay(x: float) -> float:
    return math.exp(-x)


def _cis(x: float, shift: float) -> complex:
    # The shift is a second turn, because subtracting it from a large x would round.
    turned = complex(math.cos(x), math.sin(x))
    return turned * complex(math.cos(math.pi * shift), -math.sin(math.pi * shift))


_EXCHANGED: dict[Callable[..., Any], Callable[..., Any]] = {
    _elementary.reduce_log: _reduce_log,
    _elementary.log: _log,
    _elementary.decay: _decay,
    _elementary.cis: _cis,
}

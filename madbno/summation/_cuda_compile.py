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

import numpy as np
from llvmlite import ir
from numba import cuda
from numba.cuda.extending import intrinsic

from madbno._jit import inline, is_inline
from madbno.equations import _elementary
from madbno.equations._equation import Kernel

# Threads in a block, and sources in a tile.
BLOCK = 64

# Densities for each thread, if there is more than one: their sums stay in registers.
GROUP = 4

_COMPLEX: dict[type, type] = {np.float32: np.complex64, np.float64: np.complex128}


def value_type(real: type, is_complex: bool) -> type:
    """The type of results in a precision."""
    return _COMPLEX[real] if is_complex else real


def parameter_in(real: type, kernel: Kernel) -> Any:
    """The kernel's parameter in a precision."""
    return value_type(real, kernel.is_lossy)(kernel.parameter)


def compiled_for(kernel: Callable[..., None], signature: tuple[Any, ...]) -> Any:
    """Numba's kernel for a function from `on_device`."""
    jitted = _jitted(kernel)
    return jitted.overloads.get(signature) or jitted.compile(signature)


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
    own = _SINGLE.get(function) if real is np.float32 else None
    copy = on_device(own or _EXCHANGED.get(function, function), real)
    return cuda.jit(device=True, inline=True)(copy)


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


@intrinsic  # type: ignore[untyped-decorator]
def rough_inverse_root(_: object, x: Any) -> tuple[Any, Callable[..., Any]]:
    """The hardware's 1 / √x, which has 22 bits in either precision."""

    def generate(_: object, builder: Any, __: object, arguments: Any) -> Any:
        kind, register = arguments[0].type, "f" if x.bitwidth == 32 else "d"
        text = f"rsqrt.approx.ftz.f{x.bitwidth} $0, $1;"
        code = ir.InlineAsm(ir.FunctionType(kind, [kind]), text, f"={register},{register}")
        return builder.call(code, arguments)

    return x(x), generate


@inline
def bits_of(x: float) -> Any:
    """Those of a number as a float64."""
    return np.float64(x).view(np.int64)


def _root(x: float) -> tuple[float, float]:
    rough = rough_inverse_root(x)
    lack = 1.0 - x * (rough * rough)  # One step of third order gives all the bits.
    return math.sqrt(x), rough + (rough * lack) * (0.5 + 0.375 * lack)


def _root_in_single(x: float) -> tuple[float, float]:
    return math.sqrt(x), rough_inverse_root(x)


def _inverse(root: tuple[float, float]) -> float:
    return root[1]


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
    _elementary.root: _root,
    _elementary.inverse_of: _inverse,
}
_SINGLE: dict[Callable[..., Any], Callable[..., Any]] = {_elementary.root: _root_in_single}

"""How madbno compiles with Numba."""

import functools
import hashlib
import uuid
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds, but no reassociation, which would undo argument reductions.
# No kernel is called from C, and a wrapper for that would lengthen each compilation.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}

# The files whose arithmetic is inlined into the kernels of other files.
_ARITHMETIC = (
    "equations/*.py",
    "summation/_pair.py",
    "geometry/_3d/_vectors.py",
    "geometry/_3d/_bvh.py",
)


def inline(function: F) -> F:
    """Mark arithmetic that is inlined into CPU and CUDA kernels, and also runs as plain Python.

    For CUDA's sake it has no default arguments, writes whole numbers in formulas as floats, and
    gives `min` and `max` two arguments.
    """
    vars(function)["is_inline"] = True
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def is_inline(value: object) -> bool:
    """Whether something was marked with `inline`."""
    return isinstance(value, FunctionType) and "is_inline" in vars(value)


def compiled(function: F, variant: str = "") -> F:
    """Compile on first call, without the GIL, and cache on disk where there is room to write.

    Closures that share their code need a `variant` each, to get a cache file each.
    """
    return _jitted(function, variant, _OPTIONS)


def compiled_sum(function: F) -> F:
    """A `compiled` function that may add in any order, so that its sums use vector instructions."""
    return _jitted(function, "", _OPTIONS | {"fastmath": {"contract", "reassoc"}})


def _jitted(function: F, variant: str, options: dict[str, Any]) -> F:
    # Numba watches only the kernel's own file, and would miss an edit to inlined arithmetic.
    function.__qualname__ = f"{function.__name__}_{variant}_{_arithmetic_digest()}"
    try:
        kernel = numba.njit(nogil=True, cache=True, **options)(function)
    except RuntimeError:  # No writable cache directory.
        kernel = numba.njit(nogil=True, **options)(function)
    # The cache's files have their names now. Its symbols are numbered anew in each process, and two
    # compilations under one symbol would read each other's constants.
    function.__qualname__ += f"_{uuid.uuid4().hex[:8]}"
    return cast(F, kernel)


@functools.cache
def _arithmetic_digest() -> str:
    package = Path(__file__).parent
    files = sorted(path for pattern in _ARITHMETIC for path in package.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]

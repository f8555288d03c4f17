"""Direct sums on the GPU.

A thread has one target and a few densities, for all of which G is computed once. A block takes the
sources through shared memory, a tile at a time. In float32 a coordinate is two numbers, as an
anchor and an offset are on the CPU, so that close pairs keep their digits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import cuda

from madbno._jit import inline
from madbno.equations._equation import Equation, Kernel, kernel_of
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.summation._cuda_arrays import (
    DeviceArray,
    Transfer,
    given,
    largest,
    points_on_device,
    upload,
)
from madbno.summation._cuda_compile import BLOCK, launch, on_device
from madbno.summation._densities import common_batch
from madbno.summation._pair import COINCIDENT, charge_field, dipole_field, dot

# Densities for each thread, if there is more than one: their sums stay in registers.
GROUP = 4

# What float32 reaches, apart from the phase of a wave; and the extents for which it has the range.
_SINGLE = 1e-5
_SINGLE_RANGE = (1e-5, 1e5)


class CudaVariant(NamedTuple):
    """The compile-time choices of a kernel."""

    dim: int
    charges: bool
    dipoles: bool
    gradient: bool
    group: int
    real: type
    value: type  # Of the densities and the results: `real`, or the complex type to match.


def value_type(real: type, is_complex: bool) -> type:
    """The type of results in a precision."""
    return np.result_type(real, np.complex64 if is_complex else real).type


def real_type(array: DeviceArray) -> type:
    """The precision of an array of results."""
    return np.finfo(array.dtype).dtype.type


def blocks_of_groups(out: DeviceArray) -> int:
    """The blocks for results (b, m, ...), if a thread has one target and a `GROUP` of rows."""
    return int(-(-out.shape[1] // BLOCK) * -(-out.shape[0] // GROUP))


@inline
def row_and_target(block: int, thread: int, targets: int, group: int) -> tuple[int, int]:
    """A thread's first row and its target, in `blocks_of_groups`. Either may be past the end."""
    blocks = (targets + BLOCK - 1) // BLOCK
    return block // blocks * group, block % blocks * BLOCK + thread


def parameter_in(real: type, kernel: Kernel) -> Any:
    """The kernel's parameter in a precision."""
    return value_type(real, kernel.is_lossy)(kernel.parameter)


def warn_of_single(real: type, tol: float, phase: float) -> None:
    """Warn if float32 cannot meet the tolerance, for waves of so many radians across."""
    if real is np.float32 and tol < (reached := _SINGLE + 2e-7 * phase):
        report(Shortfall(Kind.SINGLE_PRECISION, error=reached, tol=tol))


@functools.cache
def direct_kernel(
    prepare: Callable[..., Any], radial: Callable[..., Any], variant: CudaVariant
) -> Callable[..., None]:
    """A kernel that writes u, (b, m), and ∇u, (b, m, d). `rows[0 or 1]` picks the densities."""
    dim, has_charges, has_dipoles, gradient, group, real, value = variant
    split = real is np.float32
    width = 1 + dim if has_dipoles else 1
    terms = 1 + dim if gradient else 1
    last = dim - 1
    least = 0.0 if split else COINCIDENT

    def direct(
        parameter: complex,
        sources: DeviceArray,
        targets: DeviceArray,
        charges: DeviceArray,
        dipoles: DeviceArray,
        rows: DeviceArray,
        u: DeviceArray,
        slopes: DeviceArray,
    ) -> None:
        y = cuda.shared.array((2, dim, BLOCK), real)
        strength = cuda.shared.array((BLOCK, group, width), value)
        x = cuda.local.array((2, dim), real)
        sums = cuda.local.array((group, terms), value)
        count, m = u.shape
        n = sources.shape[0]
        thread = cuda.threadIdx.x
        first, t = row_and_target(cuda.blockIdx.x, thread, m, group)
        if first >= count:
            return
        for i in range(dim):
            x[0, i] = targets[t if t < m else 0, i]
            x[1, i] = targets[t if t < m else 0, i] - x[0, i]
        for b in range(group):
            for i in range(terms):
                sums[b, i] = 0.0
        for start in range(0, n, BLOCK):
            if start + thread < n:
                for i in range(dim):
                    y[0, i, thread] = sources[start + thread, i]
                    y[1, i, thread] = sources[start + thread, i] - y[0, i, thread]
                for b in range(group):
                    row = first + b if first + b < count else first
                    if has_charges:
                        strength[thread, b, 0] = charges[rows[0, row], start + thread]
                    for i in range(width - 1):
                        strength[thread, b, 1 + i] = dipoles[rows[1, row], start + thread, i]
            cuda.syncthreads()
            for j in range(BLOCK if start + BLOCK < n else n - start):
                d = x[0, 0] - y[0, 0, j], x[0, 1] - y[0, 1, j], x[0, last] - y[0, last, j]
                if split:
                    e = x[1, 0] - y[1, 0, j], x[1, 1] - y[1, 1, j], x[1, last] - y[1, last, j]
                    d = d[0] + e[0], d[1] + e[1], d[2] + e[2]
                r2 = dot(d, d, dim)
                if r2 > least:
                    g = radial(r2, prepare(r2, parameter), parameter)
                    for b in range(group):
                        if has_charges:
                            field, slope = charge_field(g, d, strength[j, b, 0])
                            sums[b, 0] += field
                            for i in range(terms - 1):
                                sums[b, 1 + i] += slope[i]
                        if has_dipoles:
                            p = strength[j, b, 1], strength[j, b, 2], strength[j, b, dim]
                            field, slope = dipole_field(g, d, r2, p, dim)
                            sums[b, 0] += field
                            for i in range(terms - 1):
                                sums[b, 1 + i] += slope[i]
            cuda.syncthreads()
        for b in range(group):
            if t < m and first + b < count:
                u[first + b, t] = sums[b, 0]
                for i in range(terms - 1):
                    slopes[first + b, t, i] = sums[b, 1 + i]

    return on_device(direct, real)


def point_potential(
    equation: Equation, arrays: tuple[Any, Any, Any, Any], gradient: bool, tol: float, real: type
) -> Any:
    """The public function, for sources, targets, charges and dipoles on the host or the device."""
    transfer = Transfer(*arrays)
    names = ("sources", "targets", "charges", "dipoles")
    with transfer.running():
        y, x = (given(array, name) for array, name in zip(arrays[:2], names, strict=False))
        q, p = (
            None if a is None else given(a, name)
            for a, name in zip(arrays[2:], names[2:], strict=True)
        )
        if y.shape != (0,) and (y.ndim != 2 or y.shape[1] not in (2, 3)):
            raise ValueError(f"sources must have shape (n, 2) or (n, 3), not {y.shape}")
        dim = y.shape[1] if y.ndim == 2 else (3 if x.shape[-1:] == (3,) else 2)
        shape = x.shape[:-1] if x.shape != (0,) else (0,)
        y = points_on_device(y, "sources", dim)
        x = points_on_device(x, "targets", dim)
        n, _ = y.shape
        m = x.shape[0]
        kernel = kernel_of(equation, dim)
        batch, rows = common_batch(q, p, n, dim)
        _check_range(kernel, y, x, tol, real)

        count = math.prod(batch)
        value = value_type(
            real, kernel.is_complex or any(a is not None and a.dtype.kind == "c" for a in (q, p))
        )
        q, p = (
            cuda.device_array((1,) * (1 + len(tail)), value)
            if a is None
            else upload(a, value, (math.prod(a.shape[: -len(tail)]), *tail), name)
            for a, tail, name in zip((q, p), ((n,), (n, dim)), names[2:], strict=True)
        )
        u = cuda.device_array(batch + shape, value)
        slopes = cuda.device_array((*batch, *shape, dim) if gradient else (1,), value)
        if u.size:
            flags = (arrays[2] is not None, arrays[3] is not None, gradient)
            variant = CudaVariant(dim, *flags, 1 if count == 1 else GROUP, real, value)
            run = direct_kernel(kernel.prepare, kernel.radial, variant)
            out = u.reshape(count, m), slopes.reshape((count, m, dim) if gradient else (1, 1, 1))
            blocks = -(-m // BLOCK) * -(-count // variant.group)
            launch(run, blocks, parameter_in(real, kernel), y, x, q, p, cuda.to_device(rows), *out)
            written = out if gradient else out[:1]
            if real is np.float32 and any(
                largest(a.reshape(1, a.size))[0] == np.inf for a in written
            ):
                raise OverflowError("the sum overflows in float32; use dtype=float64")
    return (transfer.result(u), transfer.result(slopes)) if gradient else transfer.result(u)


def _check_range(kernel: Kernel, y: DeviceArray, x: DeviceArray, tol: float, real: type) -> None:
    k = kernel.rate
    if not (y.size and x.size):
        return
    extent = max(float(largest(a.reshape(1, a.size))[0]) for a in (y, x))
    if extent > 1e150:
        raise ValueError("points must have coordinates below 1e+150")
    if kernel.wavenumber * extent > 1e14:
        raise ValueError(
            f"k × distance is {k * extent:.0e}; float64 holds no digit of such a phase"
        )
    low, high = _SINGLE_RANGE
    if real is np.float32 and not (low < extent < high and (k == 0 or k * extent > low)):
        raise ValueError(
            f"float32 needs coordinates of a size from {low:g} to {high:g}, and k × that above "
            f"{low:g}; here the size is {extent:.1e}. Change the units, or use dtype=float64"
        )
    warn_of_single(real, tol, 2 * k * extent)

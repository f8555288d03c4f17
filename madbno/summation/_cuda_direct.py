"""The kernels of direct sums on the GPU.

A block has some targets, a few densities and a part of the sources, which it takes through shared
memory a tile at a time. Each tile is summed in the precision asked for, and the tiles in float64.
In float32 a coordinate is two numbers, so that close pairs keep their digits.

The kernels also find the largest entry of each array, so that one download serves all checks. They
keep it as the bits of a float64, which as integers have the same order, and put NaN last.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import cuda

from madbno._jit import inline
from madbno.summation._cuda_arrays import KernelArray
from madbno.summation._cuda_compile import BLOCK, bits_of, on_device, value_type
from madbno.summation._pair import COINCIDENT, charge_field, dipole_field, dot, force_field

# The arrays whose largest entries a kernel writes to `sizes`.
WATCHED = ("sources", "targets", "charges", "dipoles", "results")

# In float32, a pair is close within this share of the target's largest coordinate. The rounding of
# the others' coordinates changes their distance by at most 2e-6 of itself.
_CLOSE = 0.05


class CudaVariant(NamedTuple):
    """The compile-time choices of a kernel."""

    dim: int
    charges: bool
    dipoles: bool
    gradient: bool
    group: int  # The densities of a thread.
    each: int  # Its targets.
    real: type
    value: type  # Of the densities and the results: `real`, or the complex type to match.
    forces: bool = False  # Whether a group is the components of forces, with `force_field`.


@inline
def larger(bits: int, value: Any) -> int:
    """The bits of the largest of a number's parts and of what was seen before."""
    return max(bits, max(bits_of(abs(value.real)), bits_of(abs(value.imag))))


@inline
def tell(sizes: KernelArray, i: int, bits: int) -> None:
    """Raise one of the sizes of what is `WATCHED`."""
    if bits > sizes[i]:
        cuda.atomic.max(sizes, i, bits)


@inline
def _write(u: KernelArray, slopes: KernelArray, row: int, t: int, i: int, total: Any) -> None:
    if i == 0:
        u[row, t] = total
    else:
        slopes[row, t, i - 1] = total


@functools.cache
def direct_kernel(
    prepare: Callable[..., Any], radial: Callable[..., Any], variant: CudaVariant
) -> Callable[..., None]:
    """A kernel that writes u, (b, m), and ∇u, (b, m, d); or if there are any, `parts` of them.

    Those are (parts, b, terms, m), for `span` sources each. Densities with fewer rows repeat.
    """
    dim, has_charges, has_dipoles, gradient, group, each, real, value, are_forces = variant
    wide = value_type(np.float64, issubclass(value, np.complexfloating))
    is_split = real is np.float32
    has_shortcut = each > 1
    width = 1 + dim if has_dipoles else 1
    terms = 1 + dim if gradient else 1
    last = dim - 1
    least = 0.0 if is_split else COINCIDENT
    close = _CLOSE if is_split else 0.0

    @inline
    def away(x: KernelArray, k: int, y: KernelArray, j: Any) -> tuple[Any, Any, Any]:
        return x[k, 0] - y[j, 0], x[k, 1] - y[j, 1], x[k, last] - y[j, last]

    @inline
    def add(
        d: Any, r2: float, parameter: complex, strength: KernelArray, j: Any, sums: Any, k: int
    ) -> None:
        g = radial(r2, prepare(r2, parameter), parameter)
        for b in range(group):
            if has_charges:
                if are_forces:
                    f = strength[j, 0, 0], strength[j, 1, 0], strength[j, last, 0]
                    field, slope = force_field(g, d, r2, f, parameter, b, dim)
                else:
                    field, slope = charge_field(g, d, strength[j, b, 0])
                sums[k, b, 0] += field
                for i in range(terms - 1):
                    sums[k, b, 1 + i] += slope[i]
            if has_dipoles:
                p = strength[j, b, 1], strength[j, b, 2], strength[j, b, dim]
                field, slope = dipole_field(g, d, r2, p, dim)
                sums[k, b, 0] += field
                for i in range(terms - 1):
                    sums[k, b, 1 + i] += slope[i]

    def direct(
        parameter: complex,
        span: int,
        sources: KernelArray,
        targets: KernelArray,
        charges: KernelArray,
        dipoles: KernelArray,
        u: KernelArray,
        slopes: KernelArray,
        parts: KernelArray,
        sizes: KernelArray,
    ) -> None:
        y, y_rest = cuda.shared.array((BLOCK, 4), real), cuda.shared.array((BLOCK, 4), real)
        strength = cuda.shared.array((BLOCK, group, width), value)
        x, x_rest = cuda.local.array((each, dim), real), cuda.local.array((each, dim), real)
        sums = cuda.local.array((each, group, terms), value)
        totals = cuda.local.array((each, group, terms), wide)
        count, m = u.shape
        thread = cuda.threadIdx.x
        across, groups = (m + each * BLOCK - 1) // (each * BLOCK), (count + group - 1) // group
        own = cuda.blockIdx.x % across * each * BLOCK + thread
        first = cuda.blockIdx.x // across % groups * group
        part = cuda.blockIdx.x // (across * groups)
        end = min(sources.shape[0], (part + 1) * span)
        # Of the blocks that read an entry, one is enough to watch it.
        watches = own < BLOCK

        of_x = of_y = of_q = of_p = 0
        reach = 0.0
        for k in range(each):
            for i in range(dim):
                exact = targets[min(own + k * BLOCK, m - 1), i]
                x[k, i] = exact
                x_rest[k, i] = exact - x[k, i]
                reach = max(reach, abs(x[k, i]))
                of_x = larger(of_x, exact)
            for b in range(group):
                for i in range(terms):
                    totals[k, b, i] = 0.0
        if part == 0 and first == 0:
            tell(sizes, 1, of_x)
        near = (close * reach) * (close * reach) + least

        for start in range(part * span, end, BLOCK):
            if start + thread < end:
                for i in range(dim):
                    exact = sources[start + thread, i]
                    y[thread, i] = exact
                    if is_split:
                        y_rest[thread, i] = exact - y[thread, i]
                    if watches:
                        of_y = larger(of_y, exact)
                for b in range(group):
                    row = min(first + b, count - 1)
                    if has_charges:
                        q = charges[min(row, charges.shape[0] - 1), start + thread]
                        strength[thread, b, 0] = q
                        if watches:
                            of_q = larger(of_q, q)
                    for i in range(width - 1):
                        p = dipoles[min(row, dipoles.shape[0] - 1), start + thread, i]
                        strength[thread, b, 1 + i] = p
                        if watches:
                            of_p = larger(of_p, p)
            cuda.syncthreads()
            for k in range(each):
                for b in range(group):
                    for i in range(terms):
                        sums[k, b, i] = 0.0
            stop = np.uint32(min(BLOCK, end - start))
            j = np.uint32(0)
            while j < stop:
                is_clear = False
                if has_shortcut:  # One test for all of a thread's targets.
                    is_clear = True
                    for k in range(each):
                        d = away(x, k, y, j)
                        is_clear &= dot(d, d, dim) > near
                if has_shortcut and is_clear:
                    for k in range(each):
                        d = away(x, k, y, j)
                        add(d, dot(d, d, dim), parameter, strength, j, sums, k)
                else:
                    for k in range(each):
                        d = away(x, k, y, j)
                        if is_split:
                            e = away(x_rest, k, y_rest, j)
                            d = d[0] + e[0], d[1] + e[1], d[2] + e[2]
                        r2 = dot(d, d, dim)
                        if r2 > least:
                            add(d, r2, parameter, strength, j, sums, k)
                j = np.uint32(j + np.uint32(1))
            for k in range(each):
                for b in range(group):
                    for i in range(terms):
                        totals[k, b, i] += sums[k, b, i]
            cuda.syncthreads()

        of_u = 0
        for k in range(each):
            t = own + k * BLOCK
            for b in range(group):
                for i in range(terms):
                    if t < m and first + b < count and parts.size:
                        parts[part, first + b, i, t] = totals[k, b, i]
                    elif t < m and first + b < count:
                        _write(u, slopes, first + b, t, i, totals[k, b, i])
                        of_u = larger(of_u, totals[k, b, i])
        if watches:
            tell(sizes, 0, of_y)
            tell(sizes, 2, of_q)
            tell(sizes, 3, of_p)
        if is_split:
            tell(sizes, 4, of_u)

    return on_device(direct, real)


@functools.cache
def joining_kernel(wide: type) -> Callable[..., None]:
    """A kernel that adds the `parts` of `direct_kernel`, always in the same order.

    So many `lanes` share each result.
    """

    def join(
        lanes: int, parts: KernelArray, u: KernelArray, slopes: KernelArray, sizes: KernelArray
    ) -> None:
        shares = cuda.shared.array(BLOCK, wide)
        _, count, terms, m = parts.shape
        thread, across = cuda.threadIdx.x, BLOCK // lanes
        item = cuda.blockIdx.x * across + thread % across
        row, i, t = item // (terms * m), item // m % terms, item % m
        total = wide(0.0)
        for part in range(thread // across, parts.shape[0] if row < count else 0, lanes):
            total += parts[part, row, i, t]
        shares[thread] = total
        cuda.syncthreads()
        if thread < across and row < count:
            for other in range(thread + across, BLOCK, across):
                total += shares[other]
            _write(u, slopes, row, t, i, total)
            tell(sizes, 4, larger(0, total))

    return on_device(join)

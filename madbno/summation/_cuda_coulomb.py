"""The kernel of Σ q / 4πr at many targets, in as few operations as the tolerance allows.

A block measures all points from the middle of its targets, and takes the sources through a table in
shared memory. A thread adds a run of that table to several targets without a branch. If any pair
was close, the rounding of r² may have been too large a share of it, and the thread takes the run
again from the given points.

In float64, r² = |x|² + |y|² − 2 x · y takes four operations. From the hardware's ρ ≈ 1 / r, a step
of third order gives 1 / r = ⅜ ρ ((r² ρ² − 5/3)² + 20/9), so that a pair takes nine in all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from madbno._jit import inline
from madbno.summation._cuda_arrays import KernelArray
from madbno.summation._cuda_compile import BLOCK, bits_of, on_device, rough_inverse_root
from madbno.summation._cuda_direct import larger, tell
from madbno.summation._pair import COINCIDENT

# The targets of a thread, and the sources in a run.
EACH = 4
_RUN = 4

# The targets whose mean is a block's middle.
_SAMPLES = 16


def close_share(real: type, tol: float) -> float:
    """The least r over |x| at which rounding changes 1 / r by no more than 0.6 `tol` of itself."""
    # In float32, x and y each move by 6e-8 of their length; in float64, r² by 1e-15 |x|².
    return 2e-7 / tol if real is np.float32 else math.sqrt(8e-16 / tol)


@functools.cache
def coulomb_kernel(real: type) -> Callable[..., None]:
    """A `direct_kernel` for one real density of charges, whose parameter is the `close_share`."""
    is_single = real is np.float32
    columns, least = (4, 0.0) if is_single else (6, COINCIDENT)
    factor = (0.25 if is_single else 0.25 * 0.375) / math.pi
    kept_rows = EACH + 1

    @inline
    def added(total: float, strength: float, r2: float) -> float:
        rough = rough_inverse_root(r2)
        if is_single:
            return total + strength * rough
        off = r2 * (rough * rough) - 5 / 3
        return total + (strength * rough) * (off * off + 20 / 9)

    @inline
    def rank(r2: float) -> Any:
        """An integer in the order of the squares, which a GPU compares in a unit that is idle."""
        return np.float32(r2).view(np.int32) if is_single else np.int32(bits_of(r2) >> 32)

    @inline
    def add_source(x: KernelArray, table: KernelArray, j: Any, sums: KernelArray) -> Any:
        """Return the lowest rank of its pairs. In float64 the last columns have |x|² and |y|²."""
        lowest = np.int32(2**31 - 1)
        y = table[j, 0], table[j, 1], table[j, 2]
        for k in range(EACH):
            if is_single:
                d = x[k, 0] - y[0], x[k, 1] - y[1], x[k, 2] - y[2]
                r2 = d[0] * d[0] + d[1] * d[1] + d[2] * d[2]
            else:
                r2 = x[k, 3] + table[j, 4] + x[k, 0] * y[0] + x[k, 1] * y[1] + x[k, 2] * y[2]
            lowest = min(lowest, rank(r2))
            sums[k] = added(sums[k], table[j, 3], r2)
        return lowest

    def coulomb(
        close: float,
        span: int,
        sources: KernelArray,
        targets: KernelArray,
        charges: KernelArray,
        u: KernelArray,
        parts: KernelArray,
        sizes: KernelArray,
    ) -> None:
        table, middle = cuda.shared.array((BLOCK, columns), real), cuda.shared.array(3, np.float64)
        # |x|², and the least r² of a run. In registers, the assembler would compute them anew.
        kept = cuda.shared.array((kept_rows, BLOCK), real)
        x, totals = cuda.local.array((EACH, 4), real), cuda.local.array(EACH, np.float64)
        sums, trial = cuda.local.array(EACH, real), cuda.local.array(EACH, real)
        m, thread = u.shape[1], cuda.threadIdx.x
        across = (m + EACH * BLOCK - 1) // (EACH * BLOCK)
        own, part = cuda.blockIdx.x % across * EACH * BLOCK + thread, cuda.blockIdx.x // across
        end = min(sources.shape[0], (part + 1) * span)

        if thread < 3:
            total = np.float64(0.0)
            for s in range(_SAMPLES):
                total += targets[min(own - thread + s * (EACH * BLOCK // _SAMPLES), m - 1), thread]
            middle[thread] = total / _SAMPLES
        cuda.syncthreads()
        bits, near = 0, least
        for k in range(EACH):
            totals[k], x2 = 0.0, 0.0
            for i in range(3):
                exact = targets[min(own + k * BLOCK, m - 1), i]
                x[k, i] = exact - middle[i]
                x2 += x[k, i] * x[k, i]
                bits = larger(bits, exact)
            kept[k, thread], near = x2, max(near, close * close * x2)
        kept[EACH, thread] = near
        if part == 0:
            tell(sizes, 1, bits)

        for start in range(part * span, end, BLOCK):
            # The last source fills its tile, but with no strength.
            source, y2, bits = min(start + thread, end - 1), 0.0, 0
            for i in range(3):
                y = real(sources[source, i] - middle[i])
                table[thread, i] = y if is_single else -2.0 * y
                y2 += y * y
                bits = larger(bits, sources[source, i])
            table[thread, 3] = factor * real(charges[0, source]) if start + thread < end else 0.0
            if not is_single:
                table[thread, 4] = y2
            if own < BLOCK:  # Of the blocks that read an entry, one is enough to watch it.
                tell(sizes, 0, bits)
                tell(sizes, 2, larger(0, charges[0, source]))
            cuda.syncthreads()
            for k in range(EACH):
                sums[k], x[k, 3] = 0.0, kept[k, thread]
            bound = rank(kept[EACH, thread])
            j = np.uint32(0)
            while j < BLOCK:
                for k in range(EACH):
                    trial[k] = sums[k]
                # The run is written out, since the compiler would not unroll it.
                lowest = min(
                    min(add_source(x, table, j, trial), add_source(x, table, j + 1, trial)),
                    min(add_source(x, table, j + 2, trial), add_source(x, table, j + 3, trial)),
                )
                if lowest <= bound:
                    for k in range(EACH):
                        trial[k] = sums[k]
                    for source in range(start + j, min(start + j + _RUN, end)):
                        for k in range(EACH):
                            r2 = 0.0
                            for i in range(3):
                                given = np.float64(targets[min(own + k * BLOCK, m - 1), i])
                                d = real(given - sources[source, i])
                                r2 += d * d
                            if r2 > least:
                                trial[k] = added(trial[k], table[source - start, 3], r2)
                for k in range(EACH):
                    sums[k] = trial[k]
                j = np.uint32(j + _RUN)
            for k in range(EACH):
                totals[k] += sums[k]
            cuda.syncthreads()

        for k in range(EACH):
            t = own + k * BLOCK
            if t < m and parts.size:
                parts[part, 0, 0, t] = totals[k]
            elif t < m:
                u[0, t] = totals[k]
                tell(sizes, 4, larger(0, totals[k]))

    return on_device(coulomb, real)

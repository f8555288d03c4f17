"""Potentials of densities on triangles or tetrahedra at fixed targets, on the GPU.

    u(xᵢ) = Σ_far c Σⱼ (qⱼ G(xᵢ, yⱼ) + pⱼ · ∇_y G(xᵢ, yⱼ)) + Σ_near c w(i, c) · a(c)

A far cell gets the plain rule, in the precision asked for. A near one has weights w in float64 for
its coefficients a, which are found once and kept. The CPU sums the plain rule over all cells and
takes the near ones off again; in float32 that would leave no digit, so here they are skipped.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import cuda

from madbno._arrays import Array
from madbno._jit import inline
from madbno.geometry._3d._vectors import Vector, dot, minus, vector
from madbno.potentials._3d._layers import balls_of
from madbno.potentials._cuda_groups import blocks_of_groups, row_and_target, value_type_of
from madbno.potentials._near_field import SumOptions
from madbno.summation._cuda_arrays import (
    KernelArray,
)
from madbno.summation._cuda_compile import (
    BLOCK,
    GROUP,
    device_function,
    on_device,
    parameter_in,
    value_type,
)
from madbno.summation._cuda_launch import blocks_for, launch
from madbno.summation._cuda_memory import DeviceArray, empty, to_device, zeros
from madbno.summation._pair import dipole_field

T = TypeVar("T")

# Tables are made in parts of about this size, and kept if all fit in a share of the free memory.
PART_BYTES = 2**28
_KEPT_SHARE = 0.25


class Near(NamedTuple):
    """Some targets, where the pairs of each start, their cells and targets, and their w."""

    targets: DeviceArray
    starts: DeviceArray
    pairs: DeviceArray
    weights: DeviceArray

    def add(self, coefficients: DeviceArray, out: DeviceArray) -> None:
        """Add Σ w · a to `out`, (b, m), for the coefficients (b, cells, width)."""
        blocks = self.targets.shape[0] * -(-out.shape[0] // GROUP)
        launch(near_kernel(value_type_of(out)), blocks, *self, coefficients, out)


class CudaSum(ABC):
    """The formula above. A subclass says what the weights are, and what a density gives.

    Cells with these `corners` have the plain rule's `nodes`, (cells, k, 3). They are near the
    targets within `ratio` of their radii, and have `width` coefficients.
    """

    def __init__(
        self,
        options: SumOptions,
        corners: Array,
        nodes: Array,
        x: Array,
        ratio: float,
        width: int,
        real: type,
    ) -> None:
        self._options = options
        self._real = real
        self._x = to_device(x)
        middles, reach = balls_of(corners, ratio)
        self._balls = to_device(np.column_stack([middles, reach**2]))
        self._offsets = to_device((nodes - middles[:, None]).reshape(-1, 3))
        self._width = width
        counts, is_used = empty((len(x),), np.int64), zeros((len(nodes),), int)
        launch(count_kernel, blocks_for(len(x)), self._balls, self._x, counts, is_used)
        self._counts = counts.to_host()
        self._used = np.flatnonzero(is_used.to_host())  # The cells that are near any target.
        self._bytes = self._counts * (8 * options.kernel.reals * width + 16)

    @abstractmethod
    def _weigh(self, pairs: DeviceArray, out: DeviceArray) -> None:
        """Write the weights of some pairs of a cell and a target."""

    def _sum(self, at_nodes: DeviceArray, factors: Array, coefficients: DeviceArray) -> DeviceArray:
        """The potential (b, m), in float64.

        `at_nodes` is (b, cells, layers, k). Times each cell's `factors`, (cells, 4), the first
        layer gives the q, and the last the p.
        """
        kernel = self._options.kernel
        is_complex = kernel.is_complex or at_nodes.dtype.kind == "c"
        shape = at_nodes.shape[0], self._x.shape[0]
        out = empty(shape, value_type(np.float64, is_complex))
        run = far_kernel(kernel.prepare, kernel.radial, self._real, is_complex)
        cells = self._balls, self._offsets, to_device(factors)
        rounded = parameter_in(self._real, kernel)
        launch(run, blocks_of_groups(out), rounded, *cells, self._x, at_nodes, out)
        for near in self._kept or self._near():
            near.add(coefficients, out)
        return out

    @functools.cached_property
    def _kept(self) -> list[Near]:
        return kept_if_small(self._near(), self._bytes.sum())

    def _near(self) -> Iterator[Near]:
        value = value_type(np.float64, self._options.kernel.is_complex)
        chosen = np.flatnonzero(self._counts)
        part = np.cumsum(self._bytes[chosen]) // PART_BYTES
        ends = [*np.flatnonzero(np.diff(part, prepend=-1)), len(chosen)]
        for lo, hi in itertools.pairwise(ends):
            starts = np.append(0, np.cumsum(self._counts[chosen[lo:hi]]))
            listed = to_device(chosen[lo:hi]), to_device(starts)
            pairs = empty((int(starts[-1]), 2), np.int64)
            launch(list_kernel, blocks_for(int(hi - lo)), self._balls, self._x, *listed, pairs)
            weights = empty((pairs.shape[0], self._width), value)
            self._weigh(pairs, weights)
            yield Near(*listed, pairs, weights)


def kept_if_small(parts: Iterable[T], nbytes: float) -> list[T]:
    """All parts of a table if the GPU has room to keep so many bytes, and else none."""
    free = cuda.current_context().get_memory_info().free
    return list(parts) if nbytes <= _KEPT_SHARE * free else []


@inline
def _is_near(x: Vector, ball: KernelArray) -> bool:
    """Whether a target is in a ball, which has its centre and its squared radius.

    The squares of float32 numbers are exact in float64. So the answer is the same in every kernel,
    whichever products the compiler fuses with the sums.
    """
    d = minus(x, vector(ball))
    a, b, c = (
        np.float64(np.float32(d[0])),
        np.float64(np.float32(d[1])),
        np.float64(np.float32(d[2])),
    )
    return bool(a * a + b * b + c * c <= ball[3])


@on_device
def count_kernel(
    balls: KernelArray, x: KernelArray, counts: KernelArray, is_used: KernelArray
) -> None:
    """Count the near cells of each target, and mark them."""
    for t in range(cuda.grid(1), x.shape[0], cuda.gridsize(1)):
        target = vector(x[t])
        count = 0
        for cell in range(balls.shape[0]):
            if _is_near(target, balls[cell]):
                count += 1
                is_used[cell] = 1
        counts[t] = count


@on_device
def list_kernel(
    balls: KernelArray,
    x: KernelArray,
    targets: KernelArray,
    starts: KernelArray,
    pairs: KernelArray,
) -> None:
    """Write the cell and the target of each near pair."""
    for i in range(cuda.grid(1), targets.shape[0], cuda.gridsize(1)):
        target = vector(x[targets[i]])
        pair = starts[i]
        for cell in range(balls.shape[0]):
            if _is_near(target, balls[cell]):
                pairs[pair, 0], pairs[pair, 1] = cell, targets[i]
                pair += 1


@functools.cache
def far_kernel(
    prepare: Callable[..., Any], radial: Callable[..., Any], real: type, is_complex: bool
) -> Callable[..., None]:
    """A kernel that writes the sum over the far cells.

    A thread has one target and a few densities, and its block takes the nodes through shared
    memory. Nodes and targets are taken from their cell's centroid before they are rounded.
    """
    far_prepare, far_radial = device_function(prepare, real), device_function(radial, real)
    far_dipole = device_function(dipole_field, real)
    value, wide = value_type(real, is_complex), value_type(np.float64, is_complex)

    def far(
        rounded: complex,
        balls: KernelArray,
        offsets: KernelArray,
        factors: KernelArray,
        x: KernelArray,
        at_nodes: KernelArray,
        out: KernelArray,
    ) -> None:
        tile = cuda.shared.array((BLOCK, 3), real)
        strength = cuda.shared.array((BLOCK, GROUP, 2), value)
        sums = cuda.local.array(GROUP, wide)
        part = cuda.local.array(GROUP, value)
        count, m = out.shape
        _, _, layers, each = at_nodes.shape
        thread = cuda.threadIdx.x
        first, t = row_and_target(cuda.blockIdx.x, thread, m)
        target = vector(x[t if t < m else 0])
        for b in range(GROUP):
            sums[b] = 0.0
        cell, left, is_far = -1, 0, False
        away = direction = real(0.0), real(0.0), real(0.0)
        for start in range(0, offsets.shape[0], BLOCK):
            nodes = min(BLOCK, offsets.shape[0] - start)
            if thread < nodes:
                own, node = (start + thread) // each, (start + thread) % each
                for i in range(3):
                    tile[thread, i] = offsets[start + thread, i]
                for b in range(GROUP):
                    row = first + b if first + b < count else first
                    strength[thread, b, 0] = at_nodes[row, own, 0, node] * factors[own, 0]
                    strength[thread, b, 1] = at_nodes[row, own, layers - 1, node]
            cuda.syncthreads()
            for b in range(GROUP):
                part[b] = 0.0
            for j in range(nodes if t < m else 0):
                if left == 0:
                    cell, left = cell + 1, each
                    is_far = not _is_near(target, balls[cell])
                    e, p = minus(target, vector(balls[cell])), factors[cell]
                    away = real(e[0]), real(e[1]), real(e[2])
                    direction = real(p[1]), real(p[2]), real(p[3])
                left -= 1
                if is_far:
                    d = minus(away, (tile[j, 0], tile[j, 1], tile[j, 2]))
                    r2 = dot(d, d)
                    g = far_radial(r2, far_prepare(r2, rounded), rounded)
                    double = far_dipole(g, d, r2, direction, 3)[0]
                    for b in range(GROUP):
                        part[b] += g[0] * strength[j, b, 0] + double * strength[j, b, 1]
            for b in range(GROUP):
                sums[b] += part[b]
            cuda.syncthreads()
        for b in range(GROUP):
            if t < m and first + b < count:
                out[first + b, t] = sums[b]

    return on_device(far)


@functools.cache
def near_kernel(value: type) -> Callable[..., None]:
    """The kernel of `Near.add`. A block has one target, and reads its weights side by side."""

    def near(
        targets: KernelArray,
        starts: KernelArray,
        pairs: KernelArray,
        weights: KernelArray,
        coefficients: KernelArray,
        out: KernelArray,
    ) -> None:
        shares = cuda.shared.array((GROUP, BLOCK), value)
        sums = cuda.local.array(GROUP, value)
        thread = cuda.threadIdx.x
        count, width = out.shape[0], weights.shape[1]
        first = cuda.blockIdx.x // targets.shape[0] * GROUP
        i = cuda.blockIdx.x % targets.shape[0]
        for b in range(GROUP):
            sums[b] = 0.0
        for entry in range(starts[i] * width + thread, starts[i + 1] * width, BLOCK):
            pair, k = entry // width, entry % width
            for b in range(GROUP):
                if first + b < count:
                    sums[b] += weights[pair, k] * coefficients[first + b, pairs[pair, 0], k]
        for b in range(GROUP):
            shares[b, thread] = sums[b]
        cuda.syncthreads()
        if thread < GROUP and first + thread < count:
            total = out[first + thread, targets[i]]
            for j in range(BLOCK):
                total += shares[thread, j]
            out[first + thread, targets[i]] = total

    return on_device(near)

"""Volume potentials on the GPU.

A thread has one target and a few sources, and its block takes the triangles through shared memory.
A far side gets the plain rule, in the precision asked for; a near one is corrected, in float64.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno.polynomials._gauss import gauss, interpolation
from madbno.potentials._2d._arc_sum import DELICATE, near_axes
from madbno.potentials._2d._cauchy import ROWS, angle, corrected, rule_table, study_pair
from madbno.potentials._2d._potential import Layers, Reduction
from madbno.potentials._2d._source import Source2D, Volume2D
from madbno.potentials._cuda_calls import Fitted
from madbno.potentials._cuda_groups import blocks_of_groups, row_and_target, value_type_of
from madbno.summation._cuda_arrays import (
    KernelArray,
    by_block,
    largest,
)
from madbno.summation._cuda_compile import (
    BLOCK,
    GROUP,
    device_function,
    on_device,
    parameter_in,
    value_type,
)
from madbno.summation._cuda_launch import launch
from madbno.summation._cuda_memory import DeviceArray, to_device

# Nodes on a side, at most, and with the one more of the rule for delicate targets.
_MOST = 24
_FINER = 25


@functools.cache
def volume_kernel(
    prepare: Callable[..., Any],
    radial: Callable[..., Any],
    logarithm: Callable[..., Any],
    real: type,
    value: type,
) -> Callable[..., None]:
    """A kernel that writes `scale` × the potential of G + `offset` to `out[:, :, column]`.

    `layers[b, triangle]` has σ and then μ on its three sides, and then P. `ends[arc]` has its ends
    and its ellipse's axis. `nodes[0 or 1, arc]` and `tables[0 or 1]` are for the two rules.
    """
    far_prepare, far_radial = device_function(prepare, real), device_function(radial, real)
    wide = value_type(np.float64, issubclass(value, np.complexfloating))

    def volume(
        parameter: complex,
        rounded: complex,
        numbers: KernelArray,
        frames: KernelArray,
        arcs: KernelArray,
        signs: KernelArray,
        ends: KernelArray,
        bulge: KernelArray,
        nodes: KernelArray,
        tables: KernelArray,
        onto: KernelArray,
        targets: KernelArray,
        layers: KernelArray,
        out: KernelArray,
        column: int,
    ) -> None:
        tile = cuda.shared.array((3, _MOST, 4), real)
        strength = cuda.shared.array((2, 3, _MOST, GROUP), value)
        sums = cuda.local.array(GROUP, wide)
        part = cuda.local.array(GROUP, value)
        scratch = cuda.local.array((ROWS, _FINER), np.float64)
        count, m, _ = out.shape
        thread = cuda.threadIdx.x
        n = onto.shape[1]
        first, t = row_and_target(cuda.blockIdx.x, thread, m)
        own = GROUP if first + GROUP < count else count - first
        size = int(numbers[5])
        offset, unit = numbers[0], numbers[2]
        z = (
            complex(
                targets[t if t < m else 0, 0] - numbers[3],
                targets[t if t < m else 0, 1] - numbers[4],
            )
            * unit
        )
        for b in range(GROUP):
            sums[b] = 0.0
        for triangle in range(arcs.shape[0]):
            corner = frames[triangle, 0]
            for i in range(thread, 3 * n, BLOCK):
                side, j = i // n, i % n
                arc = arcs[triangle, side]
                weight = signs[triangle, side] * tables[0, 0, j]
                tile[side, j, 0] = nodes[0, arc, 0, j] - corner.real
                tile[side, j, 1] = nodes[0, arc, 1, j] - corner.imag
                tile[side, j, 2], tile[side, j, 3] = nodes[0, arc, 2, j], nodes[0, arc, 3, j]
                for b in range(GROUP):
                    row = first + b if b < own else first
                    strength[0, side, j, b] = layers[row, triangle, i] * weight
                    strength[1, side, j, b] = layers[row, triangle, 3 * n + i] * weight
            cuda.syncthreads()
            turns = 0.0
            d = z - corner
            for side in range(3 if t < m else 0):
                arc, sign = arcs[triangle, side], signs[triangle, side]
                start, end = ends[arc, 0], ends[arc, 1]
                is_near = abs(z - start) + abs(z - end) < 2 * ends[arc, 2].real
                spanned = 0.0
                if is_near or abs(d) < frames[triangle, 3].real:
                    spanned = angle(start, end, bulge[arc], z)
                    turns += sign * spanned
                if not is_near:
                    for b in range(GROUP):
                        part[b] = 0.0
                    for j in range(n):
                        dx, dy = real(d.real) - tile[side, j, 0], real(d.imag) - tile[side, j, 1]
                        r2 = dx * dx + dy * dy
                        across = dx * tile[side, j, 3] - dy * tile[side, j, 2]
                        far = far_radial(r2, far_prepare(r2, rounded), rounded)
                        for b in range(GROUP):
                            part[b] += (far[0] + real(offset)) * strength[0, side, j, b]
                            part[b] += far[1] * across * strength[1, side, j, b]
                    for b in range(GROUP):
                        sums[b] += part[b]
                    continue
                rule = 0
                for rule in range(2):
                    rows = nodes[rule, arc, :, : n + rule]
                    closest = study_pair(tables[rule], spanned, (start, end), rows, z, scratch)
                    if closest > (DELICATE * abs(end - start) / 2) ** 2:
                        break
                for j in range(n + rule):
                    e = z - complex(nodes[rule, arc, 0, j], nodes[rule, arc, 1, j])
                    s2 = e.real * e.real + e.imag * e.imag
                    w = tables[rule, 0, j]
                    g = radial(s2, prepare(s2, parameter), parameter)
                    more = corrected(scratch, j, logarithm(s2, parameter))
                    flux = e.real * nodes[rule, arc, 3, j] - e.imag * nodes[rule, arc, 2, j]
                    single = (g[0] + offset) * w + more[0]
                    double = g[1] * (flux * w) + more[1]
                    for i in range(0 if rule else j, n if rule else j + 1):
                        share = sign * (onto[j, i] if rule else 1.0)
                        at = side * n + i
                        for b in range(own):
                            sums[b] += share * single * layers[first + b, triangle, at]
                            sums[b] += share * double * layers[first + b, triangle, 3 * n + at]
            if t < m and abs(d) < frames[triangle, 3].real and abs(turns) > math.pi:
                chi = math.floor(turns / (2 * math.pi) + 0.5)
                eta = (frames[triangle, 1] * d.conjugate()).real - 1
                xi = (frames[triangle, 2] * d.conjugate()).real - 1 / 3
                for b in range(own):
                    up = float(chi)
                    for i in range(size):
                        power = up
                        for j in range(size - i):
                            sums[b] -= power * layers[first + b, triangle, 6 * n + i * size + j]
                            power *= eta
                        up *= xi
            cuda.syncthreads()
        for b in range(own if t < m else 0):
            out[first + b, t, column] = sums[b] * numbers[1]

    return on_device(volume)


class CudaPotential:
    """The potential of sources on one mesh, at targets (m, 2) on the device in the user's units."""

    def __init__(
        self, volume: Volume2D, reduction: Reduction, targets: DeviceArray, real: type
    ) -> None:
        self._volume = volume
        self._reduction = reduction
        self._targets = targets
        self._real = real
        triangles = reduction.triangles
        arcs = reduction.arcs
        n = reduction.order
        nodes = np.zeros((2, len(arcs), 4, n + 1))
        tables = np.zeros((2, n + 3, n + 1))
        for rule, order in enumerate((n, n + 1)):
            z, velocity = arcs.at(gauss(order)[0]), arcs.velocity(gauss(order)[0])
            nodes[rule, ..., :order] = np.stack(
                [z.real, z.imag, velocity.real, velocity.imag], axis=1
            )
            tables[rule, : order + 2, :order] = rule_table(order)
        frames = np.column_stack(
            [triangles.corners[:, 0], *triangles.gradients, 1.5 * triangles.length]
        )
        ends = np.column_stack([arcs.start, arcs.end, near_axes(arcs, n, volume.tol)])
        onto = interpolation(n, gauss(n + 1)[0])
        arrays = (frames, reduction.arc, reduction.sign, ends, arcs.bulge, nodes, tables, onto)
        self._tables = [to_device(array) for array in arrays]
        self._matrices: dict[int, DeviceArray] = {}

    def fit(self, values: DeviceArray) -> tuple[DeviceArray, Array]:
        """The modes of values (b, triangles, nodes) on the volume's mesh, and their errors."""
        elements = self._volume.elements
        modes = by_block(values, *self._fits)
        count, triangles, size = modes.shape
        top, lower = (
            largest(modes.reshape(count * triangles, size), span.start, span.stop).reshape(
                count, -1
            )
            for span in elements.last_degrees
        )
        nearby, spread = elements.errors(*elements.tails_of(top, lower))
        return modes, nearby.max(axis=1) + spread.sum(axis=1)

    def apply(self, modes: DeviceArray | Array, component: int, out: DeviceArray) -> None:
        """Write one component of the true potential to `out`, which is (b, m, 1) or (b, m, 2)."""
        volume = self._volume
        kernel = self._volume.options.kernel
        if isinstance(modes, np.ndarray):
            flat = _flat(self._reduction.on_sides(modes.real, component))
            if np.iscomplexobj(modes):
                flat = flat + 1j * _flat(self._reduction.on_sides(modes.imag, component))
            layers = to_device(flat)
        else:
            layers = by_block(
                modes, self._to_layers(component), to_device(np.arange(modes.shape[1]))
            )
        unit = volume.domain.frame.scale
        offset = math.log(unit) / (2 * math.pi) if volume.kernel.has_constant_solutions else 0.0
        numbers = [offset, unit if component else 1, unit, *volume.domain.frame.center]
        run = volume_kernel(
            kernel.prepare, kernel.radial, kernel.logarithm, self._real, value_type_of(out)
        )
        blocks = blocks_of_groups(out)
        given = to_device(np.array([*numbers, self._reduction.top + 1], float))
        arguments = kernel.parameter, parameter_in(self._real, kernel), given, *self._tables
        launch(run, blocks, *arguments, self._targets, layers, out, max(component - 1, 0))

    @functools.cached_property
    def _fits(self) -> tuple[DeviceArray, DeviceArray]:
        elements = self._volume.elements
        curved = elements.triangles.is_curved
        matrices = elements.matrices()
        distinct = [matrices[curved.argmin()], *(matrices[i] for i in np.flatnonzero(curved))]
        scaled = np.array(distinct) / self._volume.domain.frame.scale**2
        return to_device(scaled), to_device(np.cumsum(curved) * curved)

    def _to_layers(self, component: int) -> DeviceArray:
        if component not in self._matrices:
            count, size = self._volume.elements.nodes.shape
            needed = 40 * count * size * (self._reduction.top + 1) ** 2
            require_memory(needed, "a volume potential of device arrays", "Give f on the host.")
            unit = np.broadcast_to(np.eye(size)[:, None], (size, count, size))
            matrices = _flat(self._reduction.on_sides(unit, component)).transpose(1, 0, 2)
            self._matrices[component] = to_device(matrices)
        return self._matrices[component]


def _flat(layers: Layers) -> Array:
    polynomials = layers.polynomials.reshape(*layers.sigma.shape[:2], -1)
    return np.concatenate([layers.sigma, layers.mu, polynomials], axis=2)


class Integrator2D:
    """Sources on the volume's mesh or a finer one. Arrays on the device are fitted there."""

    def __init__(self, volume: Volume2D, targets: DeviceArray, real: type) -> None:
        self._volume = volume
        self._on = functools.partial(CudaPotential, volume, targets=targets, real=real)
        self._on_mesh = self._on(volume.reduction)

    def of_source(self, source: Source2D) -> Fitted:
        """For sources that the host has fitted."""
        potential = self._on_mesh if source.is_on_mesh else self._on(source.reduction)
        write = functools.partial(potential.apply, source.modes)
        return Fitted(write, source.modes.dtype.kind == "c", source.error, source)

    def of_values(self, values: DeviceArray, aim: float) -> Fitted:
        """For values (b, q) at the nodes."""
        by_triangle = values.reshape(values.shape[0], *self._volume.elements.nodes.shape)
        modes, error = self._on_mesh.fit(by_triangle)
        write = functools.partial(self._on_mesh.apply, modes)
        return Fitted(write, modes.dtype.kind == "c", error, None)

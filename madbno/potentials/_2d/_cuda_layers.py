"""Layer potentials on the GPU.

A thread has one target and a few densities, and its block takes the panels through shared memory.
A far panel gets the plain rule, in the precision asked for; a near one is bisected, in float64.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from madbno.equations._equation import Kernel
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.polynomials._gauss import gauss, to_legendre
from madbno.potentials._2d._near import STACK, legendre_at, panel_moments
from madbno.potentials._2d._panel_sum import FAR_ORDER, NEAR, TERMS, TOUCHING, PanelRules
from madbno.potentials._cuda_calls import Layers
from madbno.potentials._cuda_groups import (
    blocks_of_groups,
    real_type,
    row_and_target,
    value_type_of,
)
from madbno.summation._cuda_arrays import (
    KernelArray,
    by_block,
)
from madbno.summation._cuda_compile import (
    GROUP,
    device_function,
    on_device,
    parameter_in,
    value_type,
)
from madbno.summation._cuda_launch import launch
from madbno.summation._cuda_memory import DeviceArray, to_device

_MOST_ORDER = 16
_SERIES = TERMS + 1


@functools.cache
def layer_kernel(
    prepare: Callable[..., Any], radial: Callable[..., Any], real: type, value: type
) -> Callable[..., None]:
    """A kernel that writes the potential, (b, m).

    `sigma` and `mu` have each panel's strengths at the far rule's nodes, and then its Legendre
    coefficients. `panels` has rows of the anchor, the offset of the start and that of the middle,
    and the length; `rule` has each node's offset from the anchor, and its normal.
    `far_away` is 1 if the domain reaches to infinity. `rounded` is the parameter in `real`.
    """
    moments_of = panel_moments(prepare, radial)
    far_prepare, far_radial = device_function(prepare, real), device_function(radial, real)
    wide = value_type(np.float64, issubclass(value, np.complexfloating))

    def layers(
        parameter: complex,
        rounded: complex,
        slack: float,
        far_away: float,
        panels: KernelArray,
        rule: KernelArray,
        position: KernelArray,
        velocity: KernelArray,
        nodes: KernelArray,
        weights: KernelArray,
        targets: KernelArray,
        sigma: KernelArray,
        mu: KernelArray,
        rows: KernelArray,
        out: KernelArray,
    ) -> None:
        tile = cuda.shared.array((FAR_ORDER, 4), real)
        strength = cuda.shared.array((FAR_ORDER, GROUP, 2), value)
        sums = cuda.local.array(GROUP, wide)
        part = cuda.local.array(GROUP, value)
        moments = cuda.local.array((2, _MOST_ORDER), wide)
        found = cuda.local.array(3, np.float64)
        legendre = cuda.local.array(_SERIES, np.float64)
        stack = cuda.local.array((STACK, 2), np.float64)
        count, m = out.shape
        thread = cuda.threadIdx.x
        order = sigma.shape[2] - FAR_ORDER
        first, t = row_and_target(cuda.blockIdx.x, thread, m)
        own = GROUP if first + GROUP < count else count - first
        for b in range(GROUP):
            sums[b] = 0.0
        solid = -far_away
        distance = math.inf
        closest = 0
        along = 0.0
        for panel in range(panels.shape[0]):
            if thread < FAR_ORDER:
                for i in range(4):
                    tile[thread, i] = rule[panel, thread, i]
                for b in range(GROUP):
                    row = first + b if b < own else first
                    strength[thread, b, 0] = sigma[rows[0, row], panel, thread]
                    strength[thread, b, 1] = mu[rows[1, row], panel, thread]
            cuda.syncthreads()
            if t < m:
                z = complex(targets[t, 0], targets[t, 1]) - panels[panel, 0]
                if abs(z - panels[panel, 2]) > NEAR * panels[panel, 3].real:
                    z -= panels[panel, 2]
                    for b in range(GROUP):
                        part[b] = 0.0
                    for j in range(FAR_ORDER):
                        dx, dy = real(z.real) - tile[j, 0], real(z.imag) - tile[j, 1]
                        r2 = dx * dx + dy * dy
                        across = dx * tile[j, 2] + dy * tile[j, 3]
                        g = far_radial(r2, far_prepare(r2, rounded), rounded)
                        for b in range(GROUP):
                            part[b] += g[0] * strength[j, b, 0] - g[1] * across * strength[j, b, 1]
                    for b in range(GROUP):
                        sums[b] += part[b]
                    # What the panel's chord spans is what the panel does, from this far.
                    start = panels[panel, 1] - panels[panel, 2] - z
                    end = panels[panel, 4] - z
                    turn = end * start.conjugate()
                    solid -= math.atan2(turn.imag, turn.real) / (2 * math.pi)
                else:
                    for n in range(order):
                        moments[0, n] = moments[1, n] = 0.0
                    found[0] = 0.0
                    shape = position[panel], velocity[panel], nodes, weights
                    z -= panels[panel, 1]
                    moments_of(parameter, shape, z, legendre, stack, moments[:, :order], found)
                    for b in range(own):
                        for n in range(order):
                            sums[b] += (
                                moments[0, n] * sigma[rows[0, first + b], panel, FAR_ORDER + n]
                            )
                            sums[b] += moments[1, n] * mu[rows[1, first + b], panel, FAR_ORDER + n]
                    solid += found[0]
                    if found[2] < distance:
                        distance = found[2]
                        closest = panel
                        along = found[1]
            cuda.syncthreads()
        if t >= m:
            return
        # As on the CPU: rounding spoils the double layer as it does that of 1, which is known.
        if distance < TOUCHING * panels[closest, 3].real:
            spoilt = solid + (1.0 if distance <= slack or solid < -0.5 else 0.0)
            legendre_at(along, legendre)
            for b in range(own):
                for n in range(order):
                    sums[b] -= spoilt * legendre[n] * mu[rows[1, first + b], closest, FAR_ORDER + n]
        for b in range(own):
            out[first + b, t] = sums[b]

    return on_device(layers)


def write_layers(
    kernel: Kernel, boundary: BoundaryMesh2D, x: DeviceArray, given: Layers, out: DeviceArray
) -> None:
    """Write the potential at targets (m, 2) to `out`, (b, m), in the precision of that."""
    domain = boundary.domain
    real = real_type(out)
    shapes = PanelRules(kernel, boundary)
    count = len(boundary.panels)
    order = boundary.order
    far = shapes.rules[0]
    unit = np.tile(np.eye(order), count)
    layers = []
    for values, basis in ((given.sigma, boundary.with_singular_flux(unit)), (given.mu, unit)):
        strengths = far.weighted(basis).reshape(order, count, FAR_ORDER)
        series = basis.reshape(order, count, order) @ to_legendre(order).T
        matrices = np.concatenate([strengths, series], axis=2).transpose(1, 0, 2)
        by_panel = values.reshape(values.shape[0], count, order)
        layers.append(by_block(by_panel, to_device(matrices), to_device(np.arange(count))))

    places, _ = boundary.panels.at(np.array([0.0, 0.5, 1.0]))
    anchor = places.anchors[::3]
    start, middle, end = (places[i::3].relative_to(anchor) for i in range(3))
    columns = [a @ [1, 1j] for a in (anchor, start, middle)]
    columns += [shapes.lengths, (end - middle) @ [1, 1j]]
    offsets = far.points.relative_to(np.repeat(anchor, FAR_ORDER, axis=0)).reshape(count, -1, 2)
    rule = np.concatenate([offsets - middle[:, None], far.normals], axis=2)
    tables = (np.column_stack(columns), rule, shapes.position, shapes.velocity, *gauss(16))
    launch(
        layer_kernel(kernel.prepare, kernel.radial, real, value_type_of(out)),
        blocks_of_groups(out),
        kernel.parameter,
        parameter_in(real, kernel),
        domain.frame.rounding,
        float(domain.is_exterior),
        *map(to_device, tables),
        x,
        *layers,
        given.rows,
        out,
    )

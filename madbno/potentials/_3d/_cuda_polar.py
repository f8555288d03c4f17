"""The layer potentials of monomials on near triangles, on the GPU and in float64.

The rules are those of `_polar`. A block has one triangle and one target. Its threads first take a
node each and compute G, and then a monomial each and sum over those nodes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from madbno.geometry._3d._boundary import DEGREES
from madbno.geometry._3d._vectors import along, dot, minus, vector
from madbno.polynomials import _simplex
from madbno.polynomials._gauss import gauss_table
from madbno.potentials._3d._polar import (
    MOST_NODES,
    fan_node,
    fan_rule,
    missed_jump,
    sides_of,
    sight_of,
)
from madbno.potentials._cuda_groups import value_type_of
from madbno.potentials._near_field import SumOptions
from madbno.summation._cuda_arrays import (
    KernelArray,
)
from madbno.summation._cuda_compile import (
    BLOCK,
    on_device,
)
from madbno.summation._cuda_launch import blocks_for, launch
from madbno.summation._cuda_memory import DeviceArray, empty, to_device

# The powers of u or v at most, and the sums for each thread.
_POWERS = DEGREES[-1] + 1
_EACH = -(-2 * _simplex.count(2, DEGREES[-1]) // BLOCK)

# An odd length of the rows in shared memory spreads them over its banks.
_ROW = 2 * _POWERS + 1


def write_moments(
    options: SumOptions,
    faces: DeviceArray,
    x: DeviceArray,
    pairs: DeviceArray,
    degree: int,
    out: DeviceArray,
) -> DeviceArray:
    """Start each row of `out` with the layers (faces, 2, monomials) of one pair; return its sights.

    `faces` has the corners (cells, faces, 3, 3), and `pairs` the cell and the target of each.
    """
    kernel = options.kernel
    count = pairs.shape[0] * faces.shape[1]
    sights = empty((pairs.shape[0], faces.shape[1], 5))
    launch(sight_kernel, blocks_for(count), faces, x, pairs, sights)
    run = polar_kernel(kernel.prepare, kernel.radial, value_type_of(out))
    tables = to_device(_simplex.exponents(2, degree)), to_device(gauss_table())
    digits = -math.log(options.tol)
    launch(run, count, kernel.parameter, digits, faces, x, pairs, sights, *tables, out)
    return sights


@on_device
def sight_kernel(faces: KernelArray, x: KernelArray, pairs: KernelArray, out: KernelArray) -> None:
    """Write each `Sight`.

    Rounding decides on which side of its triangle a target on it is. This one kernel serves all
    equations, so that they all decide alike.
    """
    each = faces.shape[1]
    for item in range(cuda.grid(1), pairs.shape[0] * each, cuda.gridsize(1)):
        pair, face = item // each, item % each
        sight = sight_of(faces[pairs[pair, 0], face], vector(x[pairs[pair, 1]]))
        for i in range(5):
            out[pair, face, i] = sight[i]


@functools.cache
def polar_kernel(
    prepare: Callable[..., Any], radial: Callable[..., Any], value: type
) -> Callable[..., None]:
    """The kernel of `write_moments`, for a G of the type `value`."""

    def polar(
        parameter: complex,
        digits: float,
        faces: KernelArray,
        x: KernelArray,
        pairs: KernelArray,
        sights: KernelArray,
        powers: KernelArray,
        table: KernelArray,
        out: KernelArray,
    ) -> None:
        lines = cuda.shared.array((4, MOST_NODES), np.float64)
        layers = cuda.shared.array((BLOCK, 2), value)
        raised = cuda.shared.array((BLOCK, _ROW), np.float64)
        sums = cuda.local.array(_EACH, value)
        thread = cuda.threadIdx.x
        pair, face = cuda.blockIdx.x // faces.shape[1], cuda.blockIdx.x % faces.shape[1]
        corners = faces[pairs[pair, 0], face]
        seen = sights[pair, face]
        sight = seen[0], seen[1], seen[2], seen[3], seen[4]
        sides = ab, ac, longest = sides_of(corners)
        a = minus(vector(corners[0]), vector(x[pairs[pair, 1]]))
        terms = powers.shape[0]
        size = powers[terms - 1, 0] + powers[terms - 1, 1] + 1
        degree = size + abs(parameter) * longest
        for k in range(_EACH):
            sums[k] = 0.0
        laplace = 0.0
        for side in range(3):
            fan, rays, steps = fan_rule(
                side, sides, sight, digits, degree, table, lines, (thread, BLOCK)
            )
            cuda.syncthreads()
            for start in range(0, rays * steps, BLOCK):
                count = min(BLOCK, rays * steps - start)
                if thread < count:
                    ray, step = (start + thread) // steps, (start + thread) % steps
                    u, v, w = fan_node(
                        fan, (lines[0, ray], lines[1, ray]), (lines[2, step], lines[3, step])
                    )
                    d = along(along(a, u, ab), v, ac)
                    r2 = max(dot(d, d), 1e-60)
                    g = radial(r2, prepare(r2, parameter), parameter)
                    layers[thread, 0], layers[thread, 1] = w * g[0], -sight[0] * w * g[1]
                    laplace += w / (r2 * math.sqrt(r2))
                    of_u = of_v = 1.0
                    for i in range(size):
                        raised[thread, i], raised[thread, _POWERS + i] = of_u, of_v
                        of_u *= u - 1.0 / 3.0
                        of_v *= v - 1.0 / 3.0
                cuda.syncthreads()
                for entry in range(thread, 2 * terms, BLOCK):
                    layer, term = entry // terms, entry % terms
                    i, j = powers[term, 0], _POWERS + powers[term, 1]
                    total = sums[entry // BLOCK]
                    for node in range(count):
                        total += layers[node, layer] * (raised[node, i] * raised[node, j])
                    sums[entry // BLOCK] = total
                cuda.syncthreads()

        raised[thread, 0] = laplace
        cuda.syncthreads()
        for entry in range(thread, 2 * terms, BLOCK):
            total = sums[entry // BLOCK]
            if entry >= terms:
                laplace = 0.0
                for node in range(BLOCK):
                    laplace += raised[node, 0]
                i, j = powers[entry - terms, 0], powers[entry - terms, 1]
                total += missed_jump(sight, longest, laplace, i, j)
            out[pair, 2 * terms * face + entry] = total

    return on_device(polar)

"""Layer potentials of monomials on flat triangles, for targets at any distance.

A triangle is cut into fans about its point nearest to the target. Along each ray, and along each
far side, Gauss rules are graded by a sinh. The double layer of the density's value at that point
is taken in closed form, so that it jumps exactly as the solid angle does.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled, inline
from madbno._threads import run_chunks
from madbno.equations._equation import Kernel
from madbno.geometry._3d._vectors import (
    along,
    closest,
    cross,
    dot,
    length,
    minus,
    solid_angle,
    times,
    vector,
)
from madbno.polynomials import _simplex
from madbno.polynomials._gauss import MOST_ORDER, gauss_table

# The length of one Gauss rule in the sinh's argument, and the most nodes along a line.
_STRETCH = 2.4
_MOST_NODES = 16 * MOST_ORDER

# Points that are summed at once.
_BATCH = 96

# From this many longest sides away, a plain rule will do.
_PLAIN = 0.4


def moments(
    kernel: Kernel, corners: Array, x: Array, degree: int, tol: float, less: tuple[Array, Array]
) -> tuple[Array, Array]:
    """For triangles (p, 3, 3) and a target each: the layers (p, 2, monomials), and ∫ ∂G₀/∂n_y.

    G₀ is the Laplace G. What the rule `less` gives is taken off the layers.
    """
    parts = kernel.parts
    powers = _simplex.exponents(2, degree)
    out = np.empty((len(x), 2, len(powers), parts))
    solid = np.empty(len(x))
    run = _kernel(kernel.prepare, kernel.radial, parts)
    rule = np.column_stack(less)
    arguments = (kernel.parameter, -math.log(tol), corners, x, powers, gauss_table(), rule)
    run_chunks(lambda lo, hi: run(*arguments, out, solid, lo, hi), len(x), 512)
    return (out.view(complex) if kernel.is_complex else out)[..., 0], solid


@inline
def _graded(
    lo: float, hi: float, scale: float, digits: float, degree: float, table: Array, out: Array
) -> int:
    """Nodes and weights on [lo, hi], for a singularity at i × scale; returns their number."""
    start, stop = math.asinh(lo / scale), math.asinh(hi / scale)
    stretches = min(int((stop - start) / _STRETCH) + 1, _MOST_NODES // MOST_ORDER)
    step = (stop - start) / stretches
    order = min(int(0.5 * (digits / math.asinh(math.pi / step) + degree) + 1.0), MOST_ORDER)
    for i in range(order):
        rise = math.exp(start + 0.5 * step * (1.0 + table[order, 0, i]))
        growth = math.exp(step) if stretches > 1 else 1.0
        for stretch in range(stretches):
            node = 0.5 * scale * (rise - 1.0 / rise)
            out[0, stretch * order + i] = node
            out[1, stretch * order + i] = (scale * rise - node) * 0.5 * step * table[order, 1, i]
            rise *= growth
    return stretches * order


@functools.cache
def _kernel(prepare: Callable[..., Any], radial: Callable[..., Any], parts: int) -> Any:
    def polar(
        parameter: float,
        digits: float,
        corners: Array,
        targets: Array,
        powers: Array,
        table: Array,
        less: Array,
        out: Array,
        solid: Array,
        lo: int,
        hi: int,
    ) -> None:
        size = powers.max() + 1
        outer = np.empty((2, _MOST_NODES))
        inner = np.empty((2, _MOST_NODES))
        nodes = np.empty((3, 4 * _MOST_NODES + len(less) + _BATCH))  # u, v and the weight.
        left = np.empty((2 * parts * size, _BATCH))
        right = np.empty((size, _BATCH))
        total = np.empty((2 * parts * size, size))
        block = np.empty((2 * parts * size, size))
        for pair in range(lo, hi):
            x = vector(targets[pair])
            origin = vector(corners[pair, 0])
            ab = minus(vector(corners[pair, 1]), origin)
            ac = minus(vector(corners[pair, 2]), origin)
            a = minus(origin, x)
            normal = cross(ab, ac)
            twice = length(normal)
            z = -dot(a, normal) / twice
            ends = minus(vector(corners[pair, 1]), x), minus(vector(corners[pair, 2]), x)
            solid[pair] = solid_angle(a, ends[0], ends[1], -z * twice) * (-0.25 / math.pi)
            pu, pv = closest(origin, ab, ac, x)
            apart = length(along(along(a, pu, ab), pv, ac))
            longest = max(length(ab), length(ac), length(minus(ac, ab)))
            degree = size + abs(parameter) * longest
            is_plain = apart > _PLAIN * longest
            if is_plain:
                pu, pv = 0.0, 0.0

            # The rule to take off comes first. It has no part in the closed form.
            count = len(less)
            skipped = len(less)
            laplace = 0.0
            for i in range(count):
                nodes[0, i] = less[i, 0]
                nodes[1, i] = less[i, 1]
                nodes[2, i] = -0.5 * twice * less[i, 2]
            total[:] = 0.0
            side = -1
            ray = 0
            rays = 0
            steps = 0
            scale = 0.0
            span = 0.0
            su = 0.0
            sv = 0.0
            tu = 0.0
            tv = 0.0
            foot = 0.0
            share = 0.0
            while side < 3:
                if ray == rays:  # On to the fan that faces the next side.
                    side = side + 1
                    ray = 0
                    rays = 0
                    su = (0.0, 1.0, 0.0, 0.0)[side] - pu
                    sv = (0.0, 0.0, 1.0, 0.0)[side] - pv
                    tu = (1.0, -1.0, 0.0, 0.0)[side]
                    tv = (0.0, 1.0, -1.0, 0.0)[side]
                    share = su * tv - sv * tu
                    if share > 1e-13:
                        edge = along(times(tu, ab), tv, ac)
                        span = length(edge)
                        foot = -dot(along(times(su, ab), sv, ac), edge) / (span * span)
                        scale = max(share * twice / (span * span), 0.5 * apart / span)
                        if is_plain:
                            foot = 0.5
                            scale = apart / longest
                        rays = _graded(-foot, 1.0 - foot, scale, digits, degree, table, outer)
                        # Closer than the tolerance, the target might as well be on the triangle.
                        scale = apart / longest
                        if is_plain:
                            steps = _graded(-0.5, 0.5, scale, digits, degree + 1.0, table, inner)
                            inner[0, :steps] += 0.5
                        else:
                            scale = scale if scale > math.exp(-digits) else 10.0
                            steps = _graded(0.0, 1.0, scale, digits, degree + 1.0, table, inner)
                if ray < rays:
                    t = foot + outer[0, ray]
                    du = su + t * tu
                    dv = sv + t * tv
                    weight = share * twice * outer[1, ray]
                    for i in range(steps):
                        s = inner[0, i]
                        nodes[0, count + i], nodes[1, count + i] = pu + s * du, pv + s * dv
                        nodes[2, count + i] = weight * s * inner[1, i]
                    count = count + steps
                    ray = ray + 1
                if side == 3 and count % _BATCH:
                    padded = count + _BATCH - count % _BATCH
                    for i in range(count, padded):
                        nodes[0, i], nodes[1, i], nodes[2, i] = nodes[0, 0], nodes[1, 0], 0.0
                    count = padded
                while count >= _BATCH and (side == 3 or count > 2 * _MOST_NODES + len(less)):
                    count -= _BATCH
                    u, v, w = nodes[0, count:], nodes[1, count:], nodes[2, count:]
                    for i in range(_BATCH):
                        d = along(along(a, u[i], ab), v[i], ac)
                        r2 = max(dot(d, d), 1e-60)
                        g = radial(r2, prepare(r2, parameter), parameter)
                        left[0, i], left[parts, i] = w[i] * g[0].real, -z * w[i] * g[1].real
                        if parts == 2:
                            left[1, i], left[3, i] = w[i] * g[0].imag, -z * w[i] * g[1].imag
                        right[0, i] = w[i] / (r2 * math.sqrt(r2))
                    for i in range(max(skipped - count, 0), _BATCH):
                        laplace += right[0, i]
                    right[0] = 1.0
                    for row in range(2 * parts, len(left)):
                        for i in range(_BATCH):
                            left[row, i] = left[row - 2 * parts, i] * (u[i] - 1.0 / 3.0)
                    for row in range(1, size):
                        for i in range(_BATCH):
                            right[row, i] = right[row - 1, i] * (v[i] - 1.0 / 3.0)
                    np.dot(left, right.T, block)
                    total += block

            missed = 0.0 if is_plain else solid[pair] - laplace * z * (0.25 / math.pi)
            for m in range(len(powers)):
                i, j = powers[m, 0], powers[m, 1]
                for layer in range(2):
                    for part in range(parts):
                        out[pair, layer, m, part] = total[(2 * i + layer) * parts + part, j]
                out[pair, 1, m, 0] += missed * (pu - 1.0 / 3.0) ** i * (pv - 1.0 / 3.0) ** j

    return compiled(polar, radial.__name__)

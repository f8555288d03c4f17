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
    Vector,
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
MOST_NODES = 16 * MOST_ORDER

# Points that are summed at once.
_BATCH = 96

# From this many longest sides away, a plain rule will do.
_PLAIN = 0.4

NO_RULE = np.zeros((0, 2)), np.zeros(0)


def moments(
    kernel: Kernel, corners: Array, x: Array, degree: int, tol: float, less: tuple[Array, Array]
) -> tuple[Array, Array]:
    """For triangles (p, 3, 3) and a target each: the layers (p, 2, monomials), and ∫ ∂G₀/∂n_y.

    G₀ is the Laplace G. What the rule `less` gives is taken off the layers.
    """
    reals = kernel.reals
    powers = _simplex.exponents(2, degree)
    out = np.empty((len(x), 2, len(powers), reals))
    solid = np.empty(len(x))
    run = _kernel(kernel.prepare, kernel.radial, reals)
    rule = np.column_stack(less)
    arguments = (kernel.parameter, -math.log(tol), corners, x, powers, gauss_table(), rule)
    run_chunks(lambda lo, hi: run(*arguments, out, solid, lo, hi), len(x), 512)
    return (out.view(complex) if kernel.is_complex else out)[..., 0], solid


# Where a target is: its height z over the triangle, ∫ ∂G₀/∂n_y, the u and v of the fans' apex, and
# its distance from the triangle.
Sight = tuple[float, float, float, float, float]

# The apex (u, v); the way from it to a side's start, and along the side; and twice the area.
Fan = tuple[float, float, float, float, float, float, float]


@inline
def sides_of(corners: Array) -> tuple[Vector, Vector, float]:
    """The two sides from a triangle's first corner, and the length of the longest of all three."""
    ab = minus(vector(corners[1]), vector(corners[0]))
    ac = minus(vector(corners[2]), vector(corners[0]))
    return ab, ac, max(max(length(ab), length(ac)), length(minus(ac, ab)))


@inline
def sight_of(corners: Array, x: Vector) -> Sight:
    """Where a target is, as a triangle sees it."""
    ab, ac, longest = sides_of(corners)
    a = minus(vector(corners[0]), x)
    normal = cross(ab, ac)
    twice = length(normal)
    z = -dot(a, normal) / twice
    b, c = minus(vector(corners[1]), x), minus(vector(corners[2]), x)
    solid = solid_angle(a, b, c, -z * twice) * (-0.25 / math.pi)
    pu, pv = closest(vector(corners[0]), ab, ac, x)
    apart = length(along(along(a, pu, ab), pv, ac))
    if apart > _PLAIN * longest:
        pu, pv = 0.0, 0.0
    return z, solid, pu, pv, apart


@inline
def fan_rule(
    side: int,
    sides: tuple[Vector, Vector, float],
    sight: Sight,
    digits: float,
    degree: float,
    table: Array,
    lines: Array,
    threads: tuple[int, int],
) -> tuple[Fan, int, int]:
    """The fan that faces a side, its number of rays, and that of the nodes on each.

    `lines` gets the nodes and the weights along the side, and then those along a ray. `threads`
    says which of how many threads this is, if they share that work.
    """
    ab, ac, longest = sides
    _, _, pu, pv, apart = sight
    su = (0.0, 1.0, 0.0)[side] - pu
    sv = (0.0, 0.0, 1.0)[side] - pv
    tu = (1.0, -1.0, 0.0)[side]
    tv = (0.0, 1.0, -1.0)[side]
    share = su * tv - sv * tu
    twice = share * length(cross(ab, ac))
    fan = pu, pv, su, sv, tu, tv, twice
    if not share > 1e-13:
        return fan, 0, 0
    across = outward = 0.5, apart / longest
    if apart <= _PLAIN * longest:
        edge = along(times(tu, ab), tv, ac)
        span = length(edge)
        foot = -dot(along(times(su, ab), sv, ac), edge) / (span * span)
        across = foot, max(twice / (span * span), 0.5 * apart / span)
        # Closer than the tolerance, the target might as well be on the triangle.
        outward = 0.0, (outward[1] if outward[1] > math.exp(-digits) else 10.0)
    rays = _graded(across, digits, degree, table, lines[:2], threads)
    return fan, rays, _graded(outward, digits, degree + 1.0, table, lines[2:], threads)


@inline
def fan_node(fan: Fan, ray: tuple[float, float], step: tuple[float, float]) -> Vector:
    """u, v and the weight, from a node and its weight along the side, and those along the ray."""
    pu, pv, su, sv, tu, tv, twice = fan
    t, s = ray[0], step[0]
    return pu + s * (su + t * tu), pv + s * (sv + t * tv), twice * ray[1] * s * step[1]


@inline
def missed_jump(sight: Sight, longest: float, laplace: float, i: int, j: int) -> float:
    """What the double layer of the monomial (i, j) lacks, where the rule gave Σ w / r³."""
    z, solid, pu, pv, apart = sight
    if apart > _PLAIN * longest:
        return 0.0
    missed = solid - laplace * z * (0.25 / math.pi)
    return missed * (pu - 1.0 / 3.0) ** i * (pv - 1.0 / 3.0) ** j


@inline
def _graded(
    pole: tuple[float, float],
    digits: float,
    degree: float,
    table: Array,
    out: Array,
    threads: tuple[int, int],
) -> int:
    """Nodes and weights on [0, 1], for a singularity at foot + i × scale; returns their number."""
    foot, scale = pole
    start, stop = math.asinh(-foot / scale), math.asinh((1.0 - foot) / scale)
    stretches = min(int((stop - start) / _STRETCH) + 1, MOST_NODES // MOST_ORDER)
    step = (stop - start) / stretches
    order = min(int(0.5 * (digits / math.asinh(math.pi / step) + degree) + 1.0), MOST_ORDER)
    for i in range(threads[0], order, threads[1]):
        rise = math.exp(start + 0.5 * step * (1.0 + table[order, 0, i]))
        growth = math.exp(step) if stretches > 1 else 1.0
        for stretch in range(stretches):
            node = 0.5 * scale * (rise - 1.0 / rise)
            out[0, stretch * order + i] = foot + node
            out[1, stretch * order + i] = (scale * rise - node) * 0.5 * step * table[order, 1, i]
            rise *= growth
    return stretches * order


@functools.cache
def _kernel(prepare: Callable[..., Any], radial: Callable[..., Any], reals: int) -> Any:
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
        lines = np.empty((4, MOST_NODES))
        nodes = np.empty((3, 4 * MOST_NODES + len(less) + _BATCH))  # u, v and the weight.
        left = np.empty((2 * reals * size, _BATCH))
        right = np.empty((size, _BATCH))
        total = np.empty((2 * reals * size, size))
        block = np.empty((2 * reals * size, size))
        for pair in range(lo, hi):
            x = vector(targets[pair])
            a = minus(vector(corners[pair, 0]), x)
            sides = ab, ac, longest = sides_of(corners[pair])
            sight = sight_of(corners[pair], x)
            z, solid[pair] = sight[:2]
            twice = length(cross(ab, ac))
            degree = size + abs(parameter) * longest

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
            fan = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            while side < 3:
                if ray == rays:  # On to the fan that faces the next side.
                    side = side + 1
                    ray = 0
                    rays = 0
                    if side < 3:
                        fan, rays, steps = fan_rule(
                            side, sides, sight, digits, degree, table, lines, (0, 1)
                        )
                if ray < rays:
                    along_side = lines[0, ray], lines[1, ray]
                    for i in range(steps):
                        at = count + i
                        node = fan_node(fan, along_side, (lines[2, i], lines[3, i]))
                        nodes[0, at], nodes[1, at], nodes[2, at] = node
                    count = count + steps
                    ray = ray + 1
                if side == 3 and count % _BATCH:
                    padded = count + _BATCH - count % _BATCH
                    for i in range(count, padded):
                        nodes[0, i], nodes[1, i], nodes[2, i] = nodes[0, 0], nodes[1, 0], 0.0
                    count = padded
                while count >= _BATCH and (side == 3 or count > 2 * MOST_NODES + len(less)):
                    count -= _BATCH
                    u, v, w = nodes[0, count:], nodes[1, count:], nodes[2, count:]
                    for i in range(_BATCH):
                        d = along(along(a, u[i], ab), v[i], ac)
                        r2 = max(dot(d, d), 1e-60)
                        g = radial(r2, prepare(r2, parameter), parameter)
                        left[0, i], left[reals, i] = w[i] * g[0].real, -z * w[i] * g[1].real
                        if reals == 2:
                            left[1, i], left[3, i] = w[i] * g[0].imag, -z * w[i] * g[1].imag
                        right[0, i] = w[i] / (r2 * math.sqrt(r2))
                    for i in range(max(skipped - count, 0), _BATCH):
                        laplace += right[0, i]
                    right[0] = 1.0
                    for row in range(2 * reals, len(left)):
                        for i in range(_BATCH):
                            left[row, i] = left[row - 2 * reals, i] * (u[i] - 1.0 / 3.0)
                    for row in range(1, size):
                        for i in range(_BATCH):
                            right[row, i] = right[row - 1, i] * (v[i] - 1.0 / 3.0)
                    np.dot(left, right.T, block)
                    total += block

            for m in range(len(powers)):
                i, j = powers[m, 0], powers[m, 1]
                for layer in range(2):
                    for part in range(reals):
                        out[pair, layer, m, part] = total[(2 * i + layer) * reals + part, j]
                out[pair, 1, m, 0] += missed_jump(sight, longest, laplace, i, j)

    return compiled(polar, radial.__name__)

"""What a Gauss rule misses of the layer potentials of an arc, for targets near it or on it.

With u = γ′ / (γ − z), the Laplace double layer of μ is −Im ∫ μ u dt / 2π. The rule's error in
that integral is its error for μ = 1, whose integral is a logarithm, times μ continued to z, which
the barycentric formula gives. The logarithmic kernel becomes the same integral by parts. Every G
in 2D is those two kernels times smooth factors, plus a smooth rest.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from madbno._arrays import Array, frozen
from madbno._jit import compiled, inline
from madbno.equations._elementary import log, reduce_log
from madbno.polynomials._gauss import gauss, to_legendre

# A target on a vertex stands this far off it, for all of its arcs alike.
_NUDGE = 1e-17 * (0.8 + 0.6j)

# Rows of the scratch array.
_R2, _U_REAL, _U_IMAGINARY, _LOGARITHM, _DOUBLE, ROWS = range(6)


@functools.cache
def rule_table(order: int) -> Array:
    """Rows of Gauss weights, of barycentric weights, and of ∫ ℓⱼ from −1 up to each node."""
    nodes, weights = gauss(order)
    signs = (-1.0) ** np.arange(order) * np.sqrt((1 - nodes**2) * weights)
    integrals = legendre.legvander(nodes, order) @ legendre.legint(to_legendre(order), lbnd=-1)
    return frozen(np.vstack([weights, signs, integrals]))


@inline
def _towards(end: complex, z: complex) -> complex:
    d = end - z
    return _NUDGE if d.real == 0 and d.imag == 0 else d


@inline
def angle(start: complex, end: complex, bulge: Array, z: complex) -> float:
    """The angle that an arc spans as seen from z, positive from its left.

    On the arc either side may be returned, but always the same, so the angles of a closed curve
    add up to a whole turn or to none.
    """
    a, b = _towards(start, z), _towards(end, z)
    chord = math.atan2(a.real * b.imag - a.imag * b.real, a.real * b.real + a.imag * b.imag)
    half = (end - start) * 0.5
    scale = -1.0 / (half.real * half.real + half.imag * half.imag)
    t = (a.real * half.real + a.imag * half.imag) * scale - 1.0
    height = 0.0
    for n in range(len(bulge) - 1, -1, -1):
        height = height * t + bulge[n]
    if height == 0 or not -1 < t < 1:
        return chord
    is_left = (a.imag * half.real - a.real * half.imag) * scale > height * (1 - t * t)
    if is_left and chord < -1:
        return chord + 2 * math.pi
    return chord - 2 * math.pi if chord > 1 and not is_left else chord


@inline
def study_pair(
    table: Array,
    spanned: float,
    ends: tuple[complex, complex],
    nodes: Array,
    z: complex,
    scratch: Array,
) -> float:
    """Write what `corrected` needs for an arc and a target; return the least r² to a node.

    The potential is ∫ (σ G − μ ν · ∇_y G) dt, with ν = −iγ′. `nodes` has rows of x, y, x′ and y′.
    """
    n = nodes.shape[1]
    for j in range(n):
        dx, dy = nodes[0, j] - z.real, nodes[1, j] - z.imag
        r2 = dx * dx + dy * dy + 1e-200
        scratch[_R2, j] = r2
        scratch[_U_REAL, j] = (nodes[2, j] * dx + nodes[3, j] * dy) * (1.0 / r2)
        scratch[_U_IMAGINARY, j] = (nodes[3, j] * dx - nodes[2, j] * dy) * (1.0 / r2)
    to_end = math.log(abs(_towards(ends[1], z)))
    missed = complex(math.log(abs(_towards(ends[0], z))) - to_end, -spanned)
    total = 0j
    closest = scratch[_R2, 0]
    for j in range(n):
        re, im = scratch[_U_REAL, j], scratch[_U_IMAGINARY, j]
        missed += complex(table[0, j] * re, table[0, j] * im)
        total += complex(table[1, j] * re, table[1, j] * im)
        closest = scratch[_R2, j] if scratch[_R2, j] < closest else closest
    scale = 1.0 / (total.real * total.real + total.imag * total.imag + 1e-200)
    factor = missed * complex(total.real * scale, -total.imag * scale)
    for j in range(n):
        scratch[_LOGARITHM, j] = table[0, j] * (to_end - log(reduce_log(scratch[_R2, j]), 0.5))
    for i in range(n):
        re, im = scratch[_U_REAL, i], scratch[_U_IMAGINARY, i]
        cauchy = table[0, i] * re - table[1, i] * (factor.real * re - factor.imag * im)
        scratch[_DOUBLE, i] = table[1, i] * (factor.real * im + factor.imag * re) * (-0.5 / math.pi)
        for j in range(n):
            scratch[_LOGARITHM, j] -= table[2 + i, j] * cauchy
    return closest


@inline
def corrected(scratch: Array, j: int, logarithm: tuple[float, float]) -> tuple[float, float]:
    """What to add to the weights of σ and of μ at a node, given `Kernel.logarithm` there."""
    missed = scratch[_LOGARITHM, j]
    across = -scratch[_U_IMAGINARY, j] * scratch[_R2, j]
    return logarithm[0] * missed, logarithm[1] * across * missed + scratch[_DOUBLE, j]


@functools.cache
def correction_kernel(logarithm: Callable[..., Any], name: str) -> Callable[..., None]:
    """A kernel for the corrections of σ's weights and then μ's, for pairs of arc and target."""

    def corrections(
        parameter: float,
        table: Array,
        start: Array,
        end: Array,
        bulge: Array,
        nodes: Array,
        arcs: Array,
        targets: Array,
        out: Array,
        closest: Array,
    ) -> None:
        n = nodes.shape[2]
        scratch = np.empty((ROWS, n))
        for pair in range(len(arcs)):
            arc, z = arcs[pair], targets[pair]
            spanned = angle(start[arc], end[arc], bulge[arc], z)
            ends = (start[arc], end[arc])
            closest[pair] = study_pair(table, spanned, ends, nodes[arc], z, scratch)
            for j in range(n):
                factors = logarithm(scratch[_R2, j], parameter)
                out[pair, j], out[pair, n + j] = corrected(scratch, j, factors)

    return compiled(corrections, name)


@compiled
def windings(start: Array, end: Array, bulge: Array, arcs: Array, signs: Array, z: Array) -> Array:
    """How often each closed curve, a row of `arcs` and their directions, winds round its point."""
    turns = np.zeros(len(z))
    for i in range(len(z)):
        for side in range(arcs.shape[1]):
            arc = arcs[i, side]
            turns[i] += signs[i, side] * angle(start[arc], end[arc], bulge[arc], z[i])
    return np.rint(turns / (2 * math.pi))

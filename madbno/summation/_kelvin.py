"""Kelvin's solutions at sites, as a matrix.

With μ = 1, κ = 3 − 4ν, the Laplace kernel G and d = x − y, the force f at y has

    u = (κ G f − (f · d) ∇G) / (4 − 4ν),    q = −ν f · ∇G / (1 − ν).

For ν = ½ that is the Stokeslet. Each point y has four *columns*: the forces along the axes; a
source, u = −∇G; and in 2D a rotlet, which is the source turned by a right angle.
"""

import functools
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled, inline
from madbno.equations._laplace import laplace_2d, laplace_3d, prepare_2d, prepare_3d
from madbno.summation._pair import COINCIDENT

COLUMNS = 4

# Sites in a block; the distance between the rows of its scratch array, as in `_cpu`; and the first
# row of the weights, of the results, and of neither.
BLOCK = 128
_STRIDE = BLOCK + 24
_WEIGHTS = 6
_RESULTS = 19
_ROWS = 23


def kelvin_matrix(ratio: float, y: Array, scales: Array, x: Array, weights: Array) -> Array:
    """What each site reads of each column, (4 s, m). Pairs at the distance zero give 0.

    Points come as `Points.rows` gives them with their offsets, and the weights as (·, m). `scales`,
    (2, s), multiply the forces and the other columns.
    """
    dim = len(y) // 2
    out = np.empty((COLUMNS * y.shape[1], x.shape[1]))
    arrays = map(np.ascontiguousarray, (y, scales, x, weights))
    _kernel(dim, len(weights) > dim)(ratio, *arrays, out)
    return out


@inline
def _at(row: int, t: int) -> np.uint64:
    # Unsigned, because Numba's test for a negative index stops vectorisation.
    return np.uint64(row * _STRIDE + t)


@functools.cache
def _kernel(dim: int, has_slopes: bool) -> Callable[..., None]:
    prepare, radial = (prepare_2d, laplace_2d) if dim == 2 else (prepare_3d, laplace_3d)
    is_solid = dim == 3

    def fill(ratio: float, y: Array, scales: Array, x: Array, weights: Array, out: Array) -> None:
        kappa, of_q = 3.0 - 4.0 * ratio, 4.0 * ratio
        scratch = np.zeros(_ROWS * _STRIDE)
        for lo in range(0, x.shape[1], BLOCK):
            count = min(BLOCK, x.shape[1] - lo)
            for row in range(len(x)):
                for t in range(count):
                    scratch[_at(row, t)] = x[row, lo + t]
            for row in range(len(weights)):
                for t in range(count):
                    scratch[_at(_WEIGHTS + row, t)] = weights[row, lo + t]
            for j in range(y.shape[1]):
                y0, y1, y2 = y[0, j], y[1, j], y[dim - 1, j]
                o0, o1, o2 = y[dim, j], y[dim + 1, j], y[2 * dim - 1, j]
                force, other = scales[0, j] / (4.0 - 4.0 * ratio), scales[1, j]
                for t in range(count):
                    d0 = (scratch[_at(0, t)] - y0) + (scratch[_at(dim, t)] - o0)
                    d1 = (scratch[_at(1, t)] - y1) + (scratch[_at(dim + 1, t)] - o1)
                    a0, a1 = scratch[_at(_WEIGHTS, t)], scratch[_at(_WEIGHTS + 1, t)]
                    r2, along, d2, a2 = d0 * d0 + d1 * d1, a0 * d0 + a1 * d1, 0.0, 0.0
                    if is_solid:
                        d2 = (scratch[_at(2, t)] - y2) + (scratch[_at(5, t)] - o2)
                        a2 = scratch[_at(_WEIGHTS + 2, t)]
                        r2, along = r2 + d2 * d2, along + a2 * d2
                    counts = 1.0 if r2 > COINCIDENT else 0.0
                    r2 = r2 if r2 > COINCIDENT else 1.0
                    g, slope, _ = radial(r2, prepare(r2, 0.0), 0.0)
                    g, slope = kappa * counts * g, counts * slope
                    f0, f1, f2, around = g * a0, g * a1, g * a2, a1 * d0 - a0 * d1
                    of_forces = along
                    if has_slopes:
                        # B d and Bᵀ d, for the weights B of the gradient.
                        b = _WEIGHTS + dim
                        b00, b01 = scratch[_at(b, t)], scratch[_at(b + 1, t)]
                        b10, b11 = scratch[_at(b + dim, t)], scratch[_at(b + dim + 1, t)]
                        p0, p1, p2 = b00 * d0 + b01 * d1, b10 * d0 + b11 * d1, 0.0
                        t0, t1, t2 = b00 * d0 + b10 * d1, b01 * d0 + b11 * d1, 0.0
                        trace = b00 + b11
                        if is_solid:
                            b02, b12 = scratch[_at(b + 2, t)], scratch[_at(b + 5, t)]
                            b20, b21 = scratch[_at(b + 6, t)], scratch[_at(b + 7, t)]
                            b22 = scratch[_at(b + 8, t)]
                            p0, p1, p2 = p0 + b02 * d2, p1 + b12 * d2, b20 * d0 + b21 * d1
                            t0, t1, t2 = t0 + b20 * d2, t1 + b21 * d2, b02 * d0 + b12 * d1
                            p2, t2, trace = p2 + b22 * d2, t2 + b22 * d2, trace + b22
                        bend = -dim / r2
                        along += trace + bend * (p0 * d0 + p1 * d1 + p2 * d2)
                        around += b10 - b01 + bend * (p1 * d0 - p0 * d1)
                        f0 += slope * (kappa * p0 - t0)
                        f1 += slope * (kappa * p1 - t1)
                        f2 += slope * (kappa * p2 - t2)
                        of_forces = along + of_q * scratch[_at(b + dim * dim, t)]
                    of_forces *= slope
                    source = -other * slope * along
                    scratch[_at(_RESULTS, t)] = force * (f0 - of_forces * d0)
                    scratch[_at(_RESULTS + 1, t)] = force * (f1 - of_forces * d1)
                    if is_solid:
                        scratch[_at(_RESULTS + 2, t)] = force * (f2 - of_forces * d2)
                        scratch[_at(_RESULTS + 3, t)] = source
                    else:
                        scratch[_at(_RESULTS + 2, t)] = source
                        scratch[_at(_RESULTS + 3, t)] = -other * slope * around
                for k in range(COLUMNS):
                    own = out[COLUMNS * j + k, lo : lo + count]
                    for t in range(count):
                        own[t] = scratch[_at(_RESULTS + k, t)]

    return compiled(fill, f"{dim}{has_slopes:d}")

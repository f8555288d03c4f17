"""Junctions: the points at which cells of several materials meet, and their exponents.

Around a junction u = r^λ Φ(θ). Across a wedge of the angle θ and the coefficient a, the pair
(Φ, a Φ′ / λ) is multiplied by

    T = [[cos λθ, sin λθ / a], [−a sin λθ, cos λθ]].

If the wedges close up, λ makes the trace of their product 2. If they end on the boundary, it makes
one entry of the product vanish: that from what is free at one end to what is given at the other.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.geometry._2d._corners import AT_A_TIP, HIGHEST_EXPONENT, ON_A_SEAM, Corners, settled
from madbno.geometry._2d._subdivision import Subdivision

# Newton's method starts from each of these, and takes so many steps: at a double root it is slow.
_STARTS = np.geomspace(2e-4, 2.2, 48) * (1 + 0.02j)
_STEPS = 45

# A lower exponent makes no difference within the range of float64.
_LOWEST = 1e-4

# Only junctions have exponents below the first number. Charges follow those as closely as float64
# allows, which is the second times the domain's size.
VERY_LOW = 0.24
CLOSEST = 1e-90


def beyond_reach(corners: Corners, size: float) -> tuple[Array, Array, Array]:
    """The corners of very low exponents, a distance just in reach, and the singular term there."""
    corner = np.flatnonzero(corners.is_real & (corners.exponent < VERY_LOW))
    distance = np.full(len(corner), 1e3 * CLOSEST * size)
    return corner, distance, corners.size_at(corner, distance)


def with_junctions(
    corners: Corners,
    subdivision: Subdivision,
    coefficients: Array,
    has_slope: Array,
    variations: Array,
    tol: float,
) -> Corners:
    """The corners of all cells, given each cell's coefficient and the length of its variation."""
    joined = subdivision.joined
    outline = joined.outline
    exponent, radius, may_jump = corners.exponent.copy(), corners.radius.copy(), corners.may_jump
    may_jump = may_jump.copy()
    scale = np.minimum(variations[subdivision.cell], joined.loop_sizes[outline.loop] / 2)
    places = np.unique(corners.points[corners.is_real], axis=0)
    apart = KDTree(places).query(corners.points, [2])[0][:, 0]
    for fan in subdivision.fans:
        first, last = fan[0], outline.previous[fan[-1]]
        is_open = subdivision.origin[first] >= 0
        if (is_open and len(fan) == 1) or not corners.is_real[first]:
            continue
        a, angles = coefficients[subdivision.cell[fan]], corners.angle[fan]
        ends = (bool(has_slope[first]), bool(has_slope[last])) if is_open else None
        own = scale[fan].min()
        reach = min(own, apart[first])
        if ends is None and (a == a[0]).all():
            exponent[fan], radius[fan], may_jump[fan] = HIGHEST_EXPONENT, ON_A_SEAM * reach, False
            continue
        power = least_exponent(tuple(angles.round(9)), tuple(a / np.abs(a).max()), ends)
        # Data on the boundary need not suit the junction, and then give r ln r.
        power = float(np.clip(power, _LOWEST, 1.0 if is_open else HIGHEST_EXPONENT))
        own *= (reach / own) ** max(0, 1 - 1 / power)
        if ends is None and len(fan) == 2:  # As on the boundary, a slight bend is hardly singular.
            own /= np.clip(abs(np.pi - angles[0]), 8 / max(corners.is_real.sum(), 8), 1) ** (
                1 / power
            )
        elif is_open and angles.sum() > 1.9 * np.pi:
            own *= AT_A_TIP
        jumps = ends == (False, False) and joined.piece_parts[first] != joined.piece_parts[last]
        exponent[fan], may_jump[fan] = power, jumps
        radius[fan] = (
            settled(own, power, scale[fan].min(), tol, joined.frame.size) if jumps else own
        )
    radius[may_jump] = np.maximum(radius[may_jump], 1e10 * CLOSEST * joined.frame.size)
    return replace(corners, exponent=exponent, radius=radius, may_jump=may_jump)


@functools.lru_cache(maxsize=4096)
def least_exponent(
    angles: tuple[float, ...], coefficients: tuple[complex, ...], ends: tuple[bool, bool] | None
) -> float:
    """The least positive Re λ, or infinity if none is under about 2.

    `ends` tells whether the flux is what is given before the first wedge, and after the last.
    """

    def residual(power: Array) -> Array:
        # The product less the identity, which keeps its digits for a small λ.
        total = np.zeros((*power.shape, 2, 2), complex)
        for angle, a in zip(angles, coefficients, strict=True):
            fall, sin = -2 * np.sin(power * angle / 2) ** 2, np.sin(power * angle)
            step = np.stack([fall, sin / a, -a * sin, fall], axis=-1).reshape(total.shape)
            total += step + step @ total
        if ends is None:
            return (total[..., 0, 0] + total[..., 1, 1]) / power**2
        entry = total[..., int(ends[1]), int(not ends[0])]
        return entry / power if ends[0] == ends[1] else 1 + entry

    power = _STARTS
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            below, here, above = residual(np.outer([1 - 1e-6, 1, 1 + 1e-6], power))
            step = 2e-6 * here / (above - below)
            power = power * (1 - step / np.maximum(2 * np.abs(step), 1))
    roots = np.abs(power.real[(np.abs(step) < 1e-5) | (here == 0)])
    return float(roots.min(initial=np.inf))

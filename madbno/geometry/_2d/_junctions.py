"""Junctions: the points at which cells of several materials meet, and their exponents."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.geometry._2d._corners import AT_A_TIP, HIGHEST_EXPONENT, ON_A_SEAM, Corners, settled
from madbno.geometry._2d._subdivision import Subdivision
from madbno.geometry._exponents import least_exponent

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

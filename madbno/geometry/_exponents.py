"""The exponent of u where wedges of several materials meet, at a point in 2D or an edge in 3D.

Around a junction u = r^λ Φ(θ). Across a wedge of the angle θ and the coefficient a, the pair
(Φ, a Φ′ / λ) is multiplied by

    T = [[cos λθ, sin λθ / a], [−a sin λθ, cos λθ]].

If the wedges close up, λ makes the trace of their product 2. If they end on the boundary, it makes
one entry of the product vanish: that from what is free at one end to what is given at the other.
"""

import functools
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array

# Newton's method starts from each of these, and takes so many steps: at a double root it is slow.
_STARTS = np.geomspace(2e-4, 2.2, 48) * (1 + 0.02j)
_STEPS = 45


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

    return least_root(residual)


def least_root(residual: Callable[[Array], Array]) -> float:
    """The least positive real part of a function's roots, or infinity if none is under about 2."""
    power = _STARTS
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            below, here, above = residual(np.outer([1 - 1e-6, 1, 1 + 1e-6], power))
            step = 2e-6 * here / (above - below)
            power = power * (1 - step / np.maximum(2 * np.abs(step), 1))
    roots = np.abs(power.real[(np.abs(step) < 1e-5) | (here == 0)])
    return float(roots.min(initial=np.inf))

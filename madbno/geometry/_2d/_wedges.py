"""The exponent of a flow or a displacement in a wedge, u = r^λ Φ(θ).

Each side is held, free or slips. For the angle α and κ = 3 − 4ν, λ is a root of Williams' equation:

    held, held    κ² sin² λα = λ² sin² α            slip, held    κ sin 2λα = λ sin 2α
    free, free       sin² λα = λ² sin² α            slip, free      sin 2λα = −λ sin 2α
    held, free     κ sin² λα = (κ + 1)² / 4 − λ² sin² α    slip, slip    cos 2λα = cos 2α

Data that are smooth on each side may still give r ln r, so no exponent is taken to be above 1.
"""

import functools

import numpy as np

from madbno._arrays import Array
from madbno.geometry._exponents import least_root

HELD, SLIPS, FREE = range(3)

# Angles are rounded up to multiples of this, so that an outline has few.
_STEP = np.pi / 180


def wedge_exponents(angles: Array, before: Array, after: Array, ratio: float) -> Array:
    """The least Re λ of each wedge, from the kinds of its sides and Poisson's ratio."""
    steps = np.ceil(angles / _STEP - 1e-6).astype(int)
    sides = np.minimum(before, after).tolist(), np.maximum(before, after).tolist()
    found = np.array([_exponent(*own, ratio) for own in zip(steps.tolist(), *sides, strict=True)])
    turns = np.abs(np.outer(np.pi / angles, [1, 2]) - 1)
    sliding = np.where(turns > 1e-6, turns, 1.0).min(axis=1)
    return np.where((before == SLIPS) & (after == SLIPS), sliding, found).clip(max=1.0)


@functools.lru_cache(maxsize=4096)
def _exponent(steps: int, first: int, second: int, ratio: float) -> float:
    angle, kappa = max(steps, 1) * _STEP, 3 - 4 * ratio
    if first == second and (steps <= 180 or first == SLIPS):
        return 1.0

    def residual(power: Array) -> Array:
        if SLIPS in (first, second):
            factor = kappa if first == HELD else -1
            return factor * np.sin(2 * power * angle) / power - np.sin(2 * angle)
        if first == second:
            factor = kappa if first == HELD else 1
            return (factor * np.sin(power * angle) / power) ** 2 - np.sin(angle) ** 2
        return (
            kappa * np.sin(power * angle) ** 2 + (power * np.sin(angle)) ** 2 - (kappa + 1) ** 2 / 4
        )

    return least_root(residual)

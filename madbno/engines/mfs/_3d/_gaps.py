"""Narrow gaps between spheres, and the charges and collocation points that they need.

The field in a gap is that of the images of each sphere in the other. They lie on the line through
the centres, and gather at a limit point just under each surface, at the radius exp(∓μ). Harmonics
follow that point only as exp(−μ n). So small shells of charges are put around the images instead:
the first at the limit point, and each further one deeper and larger.
"""

import math
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms, spiral
from madbno.geometry._3d._region import Region3D, Sphere
from madbno.geometry._3d._vectors import units

# Tuned on pairs of spheres with gaps from 0.1 to 0.001 of the radius, at tol from 1e-4 to 1e-8.

# A shell's radius over its distance from the surface, and the ratio of successive distances.
_RADIUS = 0.4
_GROWTH = 1.6

# The digits (in base e) that each degree of a shell's harmonics gives.
_PER_DEGREE = 1.55

# A shell's collocation points cover this many of its distances from the axis, and are this many for
# each of its charges.
_CAP = 2.2
_OVERSAMPLING = 1.5


class Gap(NamedTuple):
    """The place on a sphere that is nearest to another."""

    sphere: Sphere
    direction: Array
    mu: float

    def distances(self, deepest: float) -> Array:
        """The depth of each shell's centre, in radii, down to the radius exp(∓deepest)."""
        first, last = np.abs(np.expm1(self.sphere.sign * np.array([self.mu, deepest])))
        count = 1 + max(0, math.ceil(math.log(0.9 * last / first, _GROWTH)))
        return first * _GROWTH ** np.arange(count)

    def charges(self, deepest: float, digits: float) -> Array:
        """The points of all shells."""
        center, radius, sign, _ = self.sphere
        distances = self.distances(deepest)[:, None, None]
        around = _RADIUS * distances * spiral(_count(digits))
        return (center + radius * ((1 + sign * distances) * self.direction + around)).reshape(-1, 3)

    def collocation(
        self, deepest: float, digits: float, spacing: float, phase: float
    ) -> tuple[Array, Array]:
        """Directions, and the angle between them, wherever that must be less than `spacing`."""
        count = round(_OVERSAMPLING * _count(digits))
        caps = np.minimum(_CAP * self.distances(deepest), np.pi / 2)
        apart = caps * math.sqrt(np.pi / count)
        caps, apart = caps[apart < 1.3 * spacing], apart[apart < 1.3 * spacing]
        number = np.arange(count) + 0.25 + phase
        polar = (caps[:, None] * np.sqrt(number / count)).reshape(-1, 1)
        turn = np.tile(np.pi * (3 - math.sqrt(5)) * number, len(caps))[:, None]
        first = units(np.cross(self.direction, np.eye(3)[np.abs(self.direction).argmin()]))
        aside = np.cos(turn) * first + np.sin(turn) * np.cross(self.direction, first)
        return np.cos(polar) * self.direction + np.sin(polar) * aside, np.repeat(apart, count)


def gaps_of(domain: Region3D, index: int) -> list[Gap]:
    """Those between one sphere and each of the others that has another centre."""
    sphere = domain.spheres[index]
    away = np.array([other.center for other in domain.spheres]) - sphere.center
    radii = np.array([other.radius for other in domain.spheres])
    others = np.flatnonzero(norms(away) > 1e-9 * sphere.radius)
    apart = norms(away[others])
    # The distance to the radical plane, in radii. It is negative for a sphere inside the other.
    cosh = (apart**2 + sphere.radius**2 - radii[others] ** 2) / (2 * apart * sphere.radius)
    directions = np.sign(cosh)[:, None] * away[others] / apart[:, None]
    mu = np.arccosh(np.maximum(np.abs(cosh), 1 + 1e-9))
    return [Gap(sphere, d, m) for d, m in zip(directions, mu.tolist(), strict=True)]


def _count(digits: float) -> int:
    return math.ceil((digits / _PER_DEGREE) ** 2)

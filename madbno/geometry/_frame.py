"""The origin and the scale of a domain."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from madbno._arrays import EPS, Array

# By dimension, the width of the narrowest feature of a user's function that is sure to be found, as
# a fraction of the longest side of the domain's box.
NARROWEST = {2: 1e-3, 3: 1e-2}


@dataclass(frozen=True, eq=False)
class Frame:
    """The box around a domain, and local coordinates in which the domain has a size near 1.

    The local point of x is (x − center) × scale.
    """

    center: Array
    extent: Array  # The sides of the box.
    size: float  # About the diameter.

    @functools.cached_property
    def scale(self) -> float:
        """The power of two that is nearest to 1 / size. Multiplying by it rounds nothing."""
        return 2.0 ** -round(math.log2(self.size))

    @functools.cached_property
    def rounding(self) -> float:
        """The distance that the rounding of coordinates, and of fitted curves, leaves open."""
        return EPS * (4 * float(np.abs(self.center).max()) + 16 * self.size)

    @property
    def narrowest(self) -> float:
        """The width of `NARROWEST`, in the user's units."""
        return NARROWEST[len(self.center)] * float(self.extent.max())

    @property
    def corners(self) -> Array:
        """The lowest and the highest corner of the box."""
        return self.center + np.outer([-0.5, 0.5], self.extent)

    def to_local(self, points: Array) -> Array:
        """From the user's coordinates to local ones."""
        return (points - self.center) * self.scale

    def to_world(self, points: Array) -> Array:
        """From local coordinates to the user's."""
        return points / self.scale + self.center

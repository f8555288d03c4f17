"""The Laplace equation."""

import math
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno._jit import inline
from madbno.equations._elementary import inverse_of, log, reduce_log, root
from madbno.equations._equation import Equation, Kernel


@inline
def prepare_2d(r2: float, _: float) -> tuple[float, float]:
    """The first half of ln r²."""
    return reduce_log(r2)


@inline
def laplace_2d(r2: float, reduced: tuple[float, float], _: float) -> tuple[float, float, float]:
    """G = −ln r / 2π."""
    slope = (1.0 / r2) * (-0.5 / math.pi)
    return log(reduced, -0.25 / math.pi), slope, -2.0 * slope


@inline
def logarithm_2d(_: float, __: float) -> tuple[float, float]:
    """The factor of ln r in G, which is constant."""
    return -0.5 / math.pi, 0.0


@inline
def prepare_3d(r2: float, _: float) -> tuple[float, float]:
    """The distance r."""
    return root(r2)


@inline
def laplace_3d(r2: float, prepared: tuple[float, float], _: float) -> tuple[float, float, float]:
    """G = 1 / 4πr."""
    inverse = inverse_of(prepared)
    value = inverse * (0.25 / math.pi)
    slope = -value * inverse * inverse
    return value, slope, -3.0 * slope


def _constants(points: Array) -> Array:
    return np.ones((1, len(points)))


@dataclass(frozen=True)
class Laplace(Equation):
    """Δu = f, with G = −ln r / 2π in 2D and 1 / 4πr in 3D."""

    def _kernel(self, dim: int) -> Kernel:
        prepare, radial = (prepare_2d, laplace_2d) if dim == 2 else (prepare_3d, laplace_3d)
        return Kernel(
            self, dim, "laplace", prepare, radial, logarithm_2d, 0.0, null_vectors=_constants
        )

    def _in_units_of(self, length: float) -> "Laplace":
        return self

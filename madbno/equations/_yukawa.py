"""The Yukawa equation, which is also the linear Poisson–Boltzmann equation."""

import math
from dataclasses import dataclass

from madbno._arrays import as_positive
from madbno._jit import inline
from madbno.equations._coefficients import I0, I1, K0, K0_LARGE, K1, K1_LARGE, MODIFIED_SPLIT
from madbno.equations._elementary import decay, inverse_of, log, polynomial, reduce_log, root
from madbno.equations._equation import LARGEST_RATE, SMALLEST_RATE, Equation, Kernel

# Of the series for I₀, which is then exact to rounding up to κr = 30.
_TERMS = 45


@inline
def modified_bessel(x2: float, reduced: tuple[float, float]) -> tuple[float, float]:
    """K₀(x) and K₁(x) / x for x² > 0, given `reduce_log(x²)`."""
    if x2 < MODIFIED_SPLIT * MODIFIED_SPLIT:
        half_log = log(reduced, 0.5)
        k0 = polynomial(K0, x2, 1.0) - half_log * polynomial(I0, x2, 1.0)
        return k0, polynomial(K1, x2, 1.0) + half_log * polynomial(I1, x2, 1.0) + 1.0 / x2
    x = math.sqrt(x2)
    inverse = 1.0 / x
    u = inverse * (2.0 * MODIFIED_SPLIT) - 1.0
    scale = decay(x) * math.sqrt(inverse)
    return scale * polynomial(K0_LARGE, u, 1.0), scale * inverse * polynomial(K1_LARGE, u, 1.0)


@inline
def prepare_2d(r2: float, kappa: float) -> tuple[float, float]:
    """The first half of ln (κr)²."""
    return reduce_log(kappa * kappa * r2)


@inline
def yukawa_2d(r2: float, reduced: tuple[float, float], kappa: float) -> tuple[float, float, float]:
    """G = K₀(κr) / 2π."""
    k0, k1 = modified_bessel(kappa * kappa * r2, reduced)
    value = k0 * (0.5 / math.pi)
    slope = k1 * (-0.5 / math.pi * kappa * kappa)
    return value, slope, kappa * kappa * value - 2.0 * slope


@inline
def logarithm_2d(r2: float, kappa: float) -> tuple[float, float]:
    """The factor of ln r in G, −I₀(κr) / 2π, and its derivative over r."""
    quarter = 0.25 * kappa * kappa * r2
    i0 = 1.0
    i1 = 1.0
    for n in range(_TERMS, 0, -1):
        i0 = 1.0 + i0 * quarter * (1.0 / (n * n))
        i1 = 1.0 + i1 * quarter * (1.0 / (n * (n + 1)))
    return i0 * (-0.5 / math.pi), i1 * (-0.25 / math.pi * kappa * kappa)


@inline
def prepare_3d(r2: float, kappa: float) -> tuple[float, float]:
    """1 / r and κr."""
    r = root(r2)
    return inverse_of(r), kappa * r[0]


@inline
def yukawa_3d(r2: float, prepared: tuple[float, float], kappa: float) -> tuple[float, float, float]:
    """G = exp(−κr) / 4πr."""
    inverse, x = prepared
    value = decay(x) * inverse * (0.25 / math.pi)
    slope = -value * inverse * (inverse + kappa)
    return value, slope, kappa * kappa * value - 3.0 * slope


@dataclass(frozen=True)
class Yukawa(Equation):
    """Δu − κ²u = f, with G = K₀(κr) / 2π in 2D and exp(−κr) / 4πr in 3D.

    Parameters
    ----------
    kappa
        The rate of decay, one over the screening length: real and positive.
    """

    kappa: float

    def __post_init__(self) -> None:
        if self.kappa is not False and self.kappa == 0:
            raise ValueError("kappa must be positive; for kappa = 0 use Laplace()")
        value = as_positive(self.kappa, "kappa")
        if not SMALLEST_RATE <= value <= LARGEST_RATE:
            raise ValueError(
                f"kappa must lie between {SMALLEST_RATE:g} and {LARGEST_RATE:g}, not {value}"
            )
        object.__setattr__(self, "kappa", value)

    def _kernel(self, dim: int) -> Kernel:
        prepare, radial = (prepare_2d, yukawa_2d) if dim == 2 else (prepare_3d, yukawa_3d)
        return Kernel(
            self, dim, "yukawa", prepare, radial, logarithm_2d, self.kappa, decay=self.kappa
        )

    def _in_units_of(self, length: float) -> "Yukawa":
        return Yukawa(self.kappa * length)

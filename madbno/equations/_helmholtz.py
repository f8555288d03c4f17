"""The Helmholtz equation."""

import cmath
import math
import numbers
from dataclasses import dataclass

import numpy as np

from madbno._arrays import as_positive
from madbno._jit import inline
from madbno.equations import _lossy
from madbno.equations._bessel import hankel
from madbno.equations._elementary import cis, inverse_of, reduce_log, root, scaled
from madbno.equations._equation import LARGEST_RATE, SMALLEST_RATE, Equation, Kernel


@inline
def prepare_2d(r2: float, k: float) -> tuple[float, float]:
    """The first half of ln (kr)²."""
    return reduce_log(k * k * r2)


@inline
def helmholtz_2d(
    r2: float, reduced: tuple[float, float], k: float
) -> tuple[complex, complex, complex]:
    """G = (i/4) H₀⁽¹⁾(kr)."""
    h0, h1 = hankel(k * k * r2, reduced)
    value = scaled(complex(-h0.imag, h0.real), 0.25)
    slope = scaled(complex(h1.imag, -h1.real), 0.25 * k * k)
    return value, slope, scaled(value, -k * k) - scaled(slope, 2.0)


@inline
def logarithm_2d(r2: float, k: float) -> tuple[float, float]:
    """The factor of ln r in G, −J₀(kr) / 2π, and its derivative over r."""
    h0, h1 = hankel(k * k * r2, reduce_log(k * k * r2))
    return h0.real * (-0.5 / math.pi), h1.real * (0.5 / math.pi * k * k)


@inline
def prepare_3d(r2: float, k: float) -> tuple[float, float]:
    """1 / r and kr."""
    r = root(r2)
    return inverse_of(r), k * r[0]


@inline
def helmholtz_3d(
    r2: float, prepared: tuple[float, float], k: float
) -> tuple[complex, complex, complex]:
    """G = exp(ikr) / 4πr."""
    inverse, phase = prepared
    value = scaled(cis(phase, 0.0), inverse * (0.25 / math.pi))
    slope = value * complex(-inverse * inverse, k * inverse)
    return value, slope, scaled(value, -k * k) - scaled(slope, 3.0)


@dataclass(frozen=True)
class Helmholtz(Equation):
    """Δu + k²u = f, with the outgoing G = (i/4) H₀⁽¹⁾(kr) in 2D and exp(ikr) / 4πr in 3D.

    Parameters
    ----------
    k
        The wavenumber, 2π over the wavelength. It is positive, or complex with Im k > 0: waves then
        fall as exp(−Im k × r), and all solutions are complex.
    """

    k: float | complex

    def __post_init__(self) -> None:
        k: object = self.k
        if isinstance(k, np.ndarray) and k.ndim == 0:
            k = k.item()
        value: float | complex
        if isinstance(k, numbers.Complex) and k.imag != 0:
            value = complex(k)
            if not cmath.isfinite(value):
                raise ValueError(f"the wavenumber k must be finite, not {k}")
            if value.imag < 0:
                raise ValueError(
                    f"the wavenumber k must have Im k ≥ 0, and {k} makes waves grow. Time goes "
                    "as exp(−iωt) here; if yours goes as exp(iωt), take the conjugate"
                )
        else:
            if isinstance(k, numbers.Complex):
                if k == 0:
                    raise ValueError("the wavenumber k must be positive; for k = 0 use Laplace()")
                k = k if isinstance(k, bool) else k.real
            value = as_positive(k, "the wavenumber k")
        if not SMALLEST_RATE <= abs(value) <= LARGEST_RATE:
            raise ValueError(
                f"the wavenumber k must lie between {SMALLEST_RATE:g} and {LARGEST_RATE:g}, not {k}"
            )
        object.__setattr__(self, "k", value)

    def _kernel(self, dim: int) -> Kernel:
        if isinstance(k := self.k, complex):
            steps = _lossy.STEPS[dim]
            return Kernel(self, dim, "lossy", *steps, _lossy.logarithm_2d, k, abs(k.real), k.imag)
        prepare, radial = (prepare_2d, helmholtz_2d) if dim == 2 else (prepare_3d, helmholtz_3d)
        return Kernel(self, dim, "helmholtz", prepare, radial, logarithm_2d, k, wavenumber=k)

    def _in_units_of(self, length: float) -> "Helmholtz":
        return Helmholtz(self.k * length)

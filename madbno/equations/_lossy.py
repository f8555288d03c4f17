"""The arithmetic of the Helmholtz equation for a complex k: that of Yukawa's, with κ = −ik."""

import math

from madbno._jit import inline
from madbno.equations._coefficients import (
    ATAN,
    I0_SERIES,
    I1_SERIES,
    K0_ABOVE,
    K0_BELOW,
    K0_SERIES,
    K1_ABOVE,
    K1_BELOW,
    K1_SERIES,
    MODIFIED_SPLIT,
)
from madbno.equations._elementary import (
    cis,
    decay,
    inverse_of,
    log,
    polynomial,
    reduce_log,
    root,
    scaled,
)

# Of the series for J₀, which is then summed to rounding up to |k| r = 30.
_TERMS = 45


@inline
def _horner(coefficients: tuple[float, ...], z: complex) -> complex:
    re, im = coefficients[0] * z.real + coefficients[1], coefficients[0] * z.imag
    for i in range(2, len(coefficients)):
        re, im = re * z.real - im * z.imag + coefficients[i], re * z.imag + im * z.real
    return complex(re, im)


@inline
def _ratio(above: complex, below: complex) -> complex:
    """Without the branches of a complex division."""
    square = below.real * below.real + below.imag * below.imag
    return scaled(above * complex(below.real, -below.imag), 1.0 / square)


@inline
def prepare_2d(r2: float, k: complex) -> tuple[float, float]:
    """The first half of ln |kr|²."""
    return reduce_log((k.real * k.real + k.imag * k.imag) * r2)


@inline
def lossy_2d(
    r2: float, reduced: tuple[float, float], k: complex
) -> tuple[complex, complex, complex]:
    """G = (i/4) H₀⁽¹⁾(kr) = K₀(κr) / 2π. What depends on k alone leaves the loop when compiled."""
    kappa = complex(k.imag, -k.real)
    square = kappa * kappa
    modulus = math.sqrt(k.real * k.real + k.imag * k.imag)
    # The tangent and the cosine of half the argument of κ.
    tangent = kappa.imag / (modulus + kappa.real)
    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
    if modulus * modulus * r2 < MODIFIED_SPLIT * MODIFIED_SPLIT:
        t = tangent * cosine / (1.0 + cosine)
        logarithm = complex(log(reduced, 0.5), t * polynomial(ATAN, t * t, 4.0))
        z2 = scaled(square, r2)
        k0 = _horner(K0_SERIES, z2) - logarithm * _horner(I0_SERIES, z2)
        k1 = (_horner(K1_SERIES, z2) + logarithm * _horner(I1_SERIES, z2)) * square
        k1 = complex(k1.real + 1.0 / r2, k1.imag)  # κ K₁(κr) / r
    else:
        r = math.sqrt(r2)
        inverse = 1.0 / r
        u = scaled(complex(k.imag, k.real), inverse * (MODIFIED_SPLIT / (modulus * modulus)))
        wave = cis(k.real * r, 0.0) * complex(cosine, -tangent * cosine)
        wave = scaled(wave, decay(k.imag * r) * math.sqrt(inverse * (1.0 / modulus)))
        k0 = wave * _ratio(_horner(K0_ABOVE, u), _horner(K0_BELOW, u))
        k1 = scaled(wave * kappa, inverse) * _ratio(_horner(K1_ABOVE, u), _horner(K1_BELOW, u))
    value, slope = scaled(k0, 0.5 / math.pi), scaled(k1, -0.5 / math.pi)
    return value, slope, value * square - scaled(slope, 2.0)


@inline
def logarithm_2d(r2: float, k: complex) -> tuple[complex, complex]:
    """The factor of ln r in G, −J₀(kr) / 2π, and its derivative over r."""
    quarter = scaled(k * k, -0.25 * r2)
    j0 = j1 = complex(1.0, 0.0)
    for n in range(_TERMS, 0, -1):
        j0 = scaled(j0 * quarter, 1.0 / (n * n)) + 1.0
        j1 = scaled(j1 * quarter, 1.0 / (n * (n + 1))) + 1.0
    return scaled(j0, -0.5 / math.pi), scaled(j1 * k * k, 0.25 / math.pi)


@inline
def prepare_3d(r2: float, k: complex) -> tuple[float, float]:
    """1 / r and r."""
    r = root(r2)
    return inverse_of(r), r[0]


@inline
def lossy_3d(
    r2: float, prepared: tuple[float, float], k: complex
) -> tuple[complex, complex, complex]:
    """G = exp(ikr) / 4πr."""
    inverse, r = prepared
    value = scaled(cis(k.real * r, 0.0), decay(k.imag * r) * inverse * (0.25 / math.pi))
    slope = value * complex(-inverse * (inverse + k.imag), k.real * inverse)
    return value, slope, -(value * (k * k)) - scaled(slope, 3.0)


STEPS = {2: (prepare_2d, lossy_2d), 3: (prepare_3d, lossy_3d)}

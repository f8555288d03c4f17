"""Logarithm, exponential, sine and cosine as straight-line arithmetic.

Numba calls the scalar C library for `math.log` and `math.sin`, which stops a loop from
being vectorised. These have no calls, tables or branches.
"""

import math

import numpy as np

from madbno._jit import inline
from madbno.equations._coefficients import COS, EXP, LOG, SIN

_ROOT_HALF_BITS = np.uint64(0x3FE6A09E667F3BCD)
_TO_NEXT_EXPONENT = np.uint64(0x3FF0000000000000) - _ROOT_HALF_BITS
_MANTISSA = np.uint64(2**52 - 1)
_MANTISSA_WIDTH = np.uint64(52)
_TWO_TO_52_BITS = np.uint64(0x4330000000000000)
_LN2 = math.log(2)

# ln 2 in two parts, the first of 32 bits; and the x from which exp(−x) counts as zero.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_VANISHES = 660.0

# π in three parts. The first two have 26 bits, so their products with n < 2²⁷ are exact.
_PI_HIGH = math.floor(math.pi * 2**24) / 2**24
_PI_MIDDLE = math.pi - _PI_HIGH
_PI_LOW = math.sin(math.pi)


@inline
def polynomial(coefficients: tuple[float, ...], x: float, factor: float) -> float:
    """Horner's rule in x², highest coefficient first: two short chains keep the pipeline full.

    A constant `factor` is folded into the coefficients at compile time.
    """
    n = len(coefficients)
    square = x * x
    first, second = factor * coefficients[0], factor * coefficients[1]
    for i in range(1, (n + 1) // 2):
        first = first * square + factor * coefficients[2 * i]
    for i in range(1, n // 2):
        second = second * square + factor * coefficients[2 * i + 1]
    return second * x + first if n % 2 else first * x + second


@inline
def reduce_log(x: float) -> tuple[float, float]:
    """e and s = (m − 1) / (m + 1), for a normal x = 2ᵉ m with √½ ≤ m < √2."""
    bits = np.float64(x).view(np.uint64) + _TO_NEXT_EXPONENT
    # AVX2 cannot convert 64-bit integers, so the exponent is laid into the mantissa of 2⁵².
    biased = np.uint64((bits >> _MANTISSA_WIDTH) | _TWO_TO_52_BITS).view(np.float64)
    m = np.uint64((bits & _MANTISSA) + _ROOT_HALF_BITS).view(np.float64)
    return biased - (2.0**52 + 1023.0), (m - 1.0) / (m + 1.0)


@inline
def log(reduced: tuple[float, float], factor: float) -> float:
    """Factor × ln x, with ln x = e ln 2 + 2 atanh s, from `reduce_log(x)`."""
    e, s = reduced
    return e * (_LN2 * factor) + s * polynomial(LOG, s * s, factor)


@inline
def root(x: float) -> tuple[float, float]:
    """√x, and room for what `inverse_of` needs on a GPU, which finds 1 / √x faster than √x."""
    return math.sqrt(x), 0.0


@inline
def inverse_of(found: tuple[float, float]) -> float:
    """1 / √x, from `root(x)`."""
    return 1.0 / found[0]


@inline
def decay(x: float) -> float:
    """exp(−x), for x ≥ 0. It is zero before it gets near the slow, subnormal numbers."""
    bounded = x if x < _VANISHES else _VANISHES
    n = np.floor(bounded * (1 / _LN2) + 0.5)
    y = (n * _LN2_HIGH - bounded) + n * _LN2_LOW
    # The exponent of 2⁻ⁿ is read from the mantissa of 2⁵².
    bits = np.float64((2.0**52 + 1023.0) - n).view(np.uint64) << _MANTISSA_WIDTH
    return polynomial(EXP, y, 1.0) * np.uint64(bits).view(np.float64) if x < _VANISHES else 0.0


@inline
def cis(x: float, shift: float) -> complex:
    """exp(i(x − π shift)), for a shift that is a multiple of ¼."""
    n = np.floor(x * (1 / math.pi) + (0.5 - shift))
    turns = n + shift
    y = ((x - turns * _PI_HIGH) - turns * _PI_MIDDLE) - turns * _PI_LOW
    sign = 1.0 - 2.0 * (n - 2.0 * np.floor(0.5 * n))
    return complex(sign * polynomial(COS, y * y, 1.0), sign * y * polynomial(SIN, y * y, 1.0))


@inline
def scaled(z: complex, factor: float) -> complex:
    """z × factor in two multiplications; Numba would first make the factor complex."""
    return complex(z.real * factor, z.imag * factor)

"""The Hankel functions Hₙ = Jₙ + iYₙ of orders 0 and 1, as straight-line arithmetic.

They take x², which is what a kernel has, and return H₁ / x, which is what it needs.
"""

import math

from madbno._jit import inline
from madbno.equations._coefficients import BESSEL_SPLIT, J0, J1, P0, P1, Q0, Q1, Y0, Y1
from madbno.equations._elementary import cis, log, polynomial, scaled

_SPLIT_SQUARED = BESSEL_SPLIT**2


@inline
def _hankel_small(x2: float, reduced: tuple[float, float]) -> tuple[complex, complex]:
    """H₀(x) and H₁(x) / x for 0 < x² ≤ _SPLIT_SQUARED."""
    u = x2 * (2.0 / _SPLIT_SQUARED) - 1.0
    logarithm = log(reduced, 1.0 / math.pi)
    j0, j1 = polynomial(J0, u, 1.0), polynomial(J1, u, 1.0)
    y0 = logarithm * j0 + polynomial(Y0, u, 1.0)
    y1 = logarithm * j1 + polynomial(Y1, u, 1.0) - (2.0 / math.pi) * (1.0 / x2)
    return complex(j0, y0), complex(j1, y1)


@inline
def _hankel_large(x2: float) -> tuple[complex, complex]:
    """H₀(x) and H₁(x) / x for x² ≥ _SPLIT_SQUARED."""
    x = math.sqrt(x2)
    w = 1.0 / x2
    inverse = x * w
    wave = scaled(cis(x, 0.25), math.sqrt(inverse))
    h0 = complex(polynomial(P0, w, 1.0), inverse * polynomial(Q0, w, 1.0)) * wave
    h1 = complex(w * polynomial(Q1, w, 1.0), -inverse * polynomial(P1, w, 1.0)) * wave
    return h0, h1


@inline
def hankel(x2: float, reduced: tuple[float, float]) -> tuple[complex, complex]:
    """H₀(x) and H₁(x) / x for x² > 0, given `reduce_log(x²)`."""
    if x2 < _SPLIT_SQUARED:
        return _hankel_small(x2, reduced)
    return _hankel_large(x2)

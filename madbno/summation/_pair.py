"""What one source does at one target: the arithmetic that every direct kernel shares.

Vectors have three components; `dim` is a compile-time constant, and in 2D the third is unused.
"""

from typing import Any

from madbno._jit import inline

Vector = tuple[Any, Any, Any]

# Pairs closer than 1e-100 count as coincident, so that no power of r overflows.
COINCIDENT = 1e-200


@inline
def dot(a: Vector, b: Vector, dim: int) -> Any:
    """a · b."""
    if dim == 2:
        return a[0] * b[0] + a[1] * b[1]
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def charge_field(g: Vector, d: Vector, q: Any) -> tuple[Any, Vector]:
    """q G and its gradient, from the radial values g and d = x − y."""
    slope = q * g[1]
    return q * g[0], (slope * d[0], slope * d[1], slope * d[2])


@inline
def dipole_field(g: Vector, d: Vector, r2: float, p: Vector, dim: int) -> tuple[Any, Vector]:
    """p · ∇_y G and its gradient, from the radial values g and d = x − y."""
    along = -dot(p, d, dim)
    bend = g[2] * (along * (1.0 / r2))
    gradient = (bend * d[0] - g[1] * p[0], bend * d[1] - g[1] * p[1], bend * d[2] - g[1] * p[2])
    return g[1] * along, gradient


@inline
def force_field(
    g: Vector, d: Vector, r2: float, f: Vector, factors: complex, i: int, dim: int
) -> tuple[Any, Vector]:
    """uᵢ of Kelvin's solution a G f − c (f · d) ∇G and its gradient, for the `factors` a + ic."""
    of_g, of_slope, along = factors.real * f[i], factors.imag * g[1], dot(f, d, dim)
    radial = of_g * g[1] - factors.imag * g[2] * (along * d[i] * (1.0 / r2))
    across, own = of_slope * d[i], of_slope * along
    gradient = (
        radial * d[0] - across * f[0] - (own if i == 0 else 0.0),
        radial * d[1] - across * f[1] - (own if i == 1 else 0.0),
        radial * d[2] - across * f[2] - (own if i == 2 else 0.0),
    )
    return of_g * g[0] - own * d[i], gradient

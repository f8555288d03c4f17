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

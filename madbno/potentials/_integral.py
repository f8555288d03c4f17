"""Integrals over the domain, taken along its boundary.

For any φ with Lφ = 1, Green's identity gives ∫ u = ∮ (u ∂φ/∂n − φ ∂u/∂n) ds + ∫ φ Lu.
"""

import numpy as np
from numpy.polynomial import polynomial

from madbno._arrays import Array, dots
from madbno.equations._equation import Kernel
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._region import Region


def unit_solution(kernel: Kernel, domain: Region, centered: Array) -> tuple[Array, Array]:
    """A φ with Lφ = 1 that is no larger than need be, and ∇φ, at points about the centre."""
    shift = kernel.shift
    size = domain.frame.size
    if abs(shift) * size**2 > 4:
        return np.full(centered.shape[:-1], 1 / shift), np.zeros_like(centered)
    power = 2.0 * np.arange(1, 18)
    ratios = np.where(power > 2, -shift * size**2, 1.0) / (power * (power + domain.dim - 2))
    series = np.append(0.0, np.cumprod(ratios))
    r2 = dots(centered, centered) / size**2
    slope = 2 * polynomial.polyval(r2, polynomial.polyder(series))
    return size**2 * polynomial.polyval(r2, series), slope[..., None] * centered


def by_greens_identity(kernel: Kernel, boundary: BoundaryMesh, u: Array, flux: Array) -> Array:
    """∫ u − ∫ φ Lu, from values and fluxes at the nodes."""
    domain = boundary.domain
    phi, gradient = unit_solution(kernel, domain, boundary.points.relative_to(domain.frame.center))
    return (u * dots(gradient, boundary.normals) - phi * flux) @ boundary.weights

"""Integrals over the domain, taken along its boundary.

For any φ with Lφ = 1, Green's identity gives ∫ u = ∮ (u ∂φ/∂n − φ ∂u/∂n) ds + ∫ φ Lu.
"""

import numpy as np
from numpy.polynomial import polynomial

from madbno._arrays import Array, dots
from madbno.equations._laplace import Laplace
from madbno.geometry._boundary import Boundary
from madbno.geometry._outline import outward
from madbno.kernels._densities import Densities
from madbno.kernels._direct import direct_sum
from madbno.kernels._points import Points
from madbno.learning._model import Model
from madbno.learning._problem import Problem
from madbno.quadrature._source import Source


def unit_solution(problem: Problem, centered: Array) -> tuple[Array, Array]:
    """A φ with Lφ = 1 that is no larger than need be, and ∇φ, at points about the centre."""
    shift, size = problem.equation._shift, problem.domain._size
    if abs(shift) * size**2 > 4:
        return np.full(centered.shape[:-1], 1 / shift), np.zeros_like(centered)
    series = np.cumprod(np.append(0.25, -shift * size**2 / (2 * np.arange(2, 18)) ** 2))
    series, r2 = np.append(0.0, series), dots(centered, centered) / size**2
    slope = 2 * polynomial.polyval(r2, polynomial.polyder(series))
    return size**2 * polynomial.polyval(r2, series), slope[..., None] * centered


def of_samples(model: Model) -> Array:
    """The integral of every sample.

    Close to a source the flux of a sample is too sharp for the rule. That of the Laplace G is as
    sharp and integrates to zero, so φ at the source times it is taken off.
    """
    problem, samples = model.problem, model.samples
    center, unit = problem.domain._center, samples.per_unit
    points, velocity, weights = model.fine.rule(12)
    normals = outward(velocity).reshape(-1, 2) * weights.reshape(-1, 1)
    phi, gradient = unit_solution(problem, points.relative_to(center))
    at_sources, _ = unit_solution(problem, samples.sources.relative_to(center))
    sites: tuple[Points, Points] = (points.scaled(unit), samples.sources.scaled(unit))
    layers = Densities(dots(gradient, normals)[None], (-unit * phi[:, None] * normals)[None])
    solid = direct_sum(Laplace()._green(2), *sites, Densities(None, unit * normals[None]))
    return (direct_sum(samples.green, *sites, layers, real_kernel=True) + at_sources * solid)[0, 0]


def moment(problem: Problem, source: Source) -> Array:
    """∫ φ f for each source."""
    unit, z = problem.domain._per_unit, source.elements.nodes
    phi, _ = unit_solution(problem, np.stack([z.real, z.imag], axis=-1) / unit)
    return np.tensordot(source.values, phi * source.elements.weights / unit**2, 2)


def by_greens_identity(problem: Problem, boundary: Boundary, u: Array, flux: Array) -> Array:
    """∫ u − ∫ φ Lu, from values and fluxes at the nodes."""
    phi, gradient = unit_solution(problem, boundary._points.relative_to(problem.domain._center))
    return (u * dots(gradient, boundary._normals) - phi * flux) @ boundary._weights

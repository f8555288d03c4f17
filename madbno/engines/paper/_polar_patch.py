"""The volume quadrature of Wu, Wu and Lu: a plain rule, and polar coordinates round the target."""

import math

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Kernel
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._triangles import as_complex_points, as_plane_points
from madbno.geometry._2d._triangulation import meshed
from madbno.geometry._data import Function, call
from madbno.polynomials._gauss import gauss
from madbno.potentials._2d._arc_sum import Neighbourhoods
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points
from madbno.summation._sums import fast_sum

# The size of the triangles and the radius of the patch, over the side of the bounding square.
_H = 0.01

# Nodes of a patch: along a ray, and rays. The latter cut a right angle exactly.
_RADII = 4
_RAYS = 16


def seven_point_rule() -> tuple[Array, Array]:
    """Radon's rule of degree 5, in local coordinates, with weights of sum 1."""
    nodes = [np.zeros(1, complex)]
    weights = [np.array([9 / 40])]
    for root in (-math.sqrt(15), math.sqrt(15)):
        nodes.append((1 - (6 + root) / 7) * np.array([-1 - 1j / 3, 1 - 1j / 3, 2j / 3]))
        weights.append(np.full(3, (155 + root) / 1200))
    return np.concatenate(nodes), np.concatenate(weights)


def polar_patch_potential(
    kernel: Kernel, domain: Region2D, f: Function, targets: Array, backend: str
) -> Array:
    """∫ G f at targets (m, 2), as (b, m)."""
    scale = domain.frame.scale
    radius = _H * domain.frame.extent.max()
    triangles = meshed(domain, radius * scale, 3, 1e-4)
    local, share = seven_point_rule()
    nodes = as_plane_points(triangles.map(local).ravel()) / scale
    weights = (triangles.area[:, None] * triangles.stretch(local) * share).ravel() / scale**2
    charges = _sampled(domain, f, nodes) * weights
    x = targets - domain.frame.center
    values = fast_sum(
        kernel, Points(nodes), Points(x), Densities(charges), tol=1e-6, backend=backend
    )[:, 0]

    # Within the patch the plain rule keeps G at its value on the rim, and polar nodes add the rest.
    around = Neighbourhoods(as_complex_points(nodes))
    z = as_complex_points(x)
    t, w = gauss(_RADII)
    r = radius * ((t + 1) / 2) ** 1.5
    rays = np.exp(2j * np.pi * (np.arange(_RAYS) + 0.5) / _RAYS)
    polar = (
        (_at(kernel, r) - _at(kernel, np.array([radius])))
        * r**2
        * (1.5 * w / (t + 1))
        * 2
        * np.pi
        / _RAYS
    )
    for first in range(0, len(x), 4096):
        part = z[first : first + 4096]
        target, node = around.pairs(part, np.full(len(part), radius))
        excess = _at(kernel, np.abs(part[target] - as_complex_points(nodes[node]))) - _at(
            kernel, np.array([radius])
        )
        np.subtract.at(values.T, first + target, (charges[:, node] * excess).T)
        points = as_plane_points((part[:, None, None] + rays[:, None] * r).ravel())
        patch = _sampled(domain, f, points).reshape(len(values), len(part), _RAYS, _RADII)
        values[:, first : first + 4096] += patch.sum(axis=2) @ polar
    return values


def _at(kernel: Kernel, r: Array) -> Array:
    """G(r), and 0 for r = 0, as the sums have it."""
    on_axis = Points(np.column_stack([r, 0 * r]))
    return direct_sum(kernel, Points(np.zeros((1, 2))), on_axis, Densities(np.ones((1, 1))))[0, 0]


def _sampled(domain: Region2D, f: Function, centered: Array) -> Array:
    """f, (b, n), and 0 outside the domain."""
    inside = domain.locator.contains(centered, 0.0)
    found = call(f, centered[inside] + domain.frame.center, "f")
    values = np.zeros((math.prod(found.shape[:-1]), len(centered)), found.dtype)
    values[:, inside] = found.reshape(len(values), inside.sum())
    return values

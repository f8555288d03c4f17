"""How to cut a panel whose error is too large, from the shape of its misfit."""

import numpy as np
from numpy.polynomial import legendre

from madbno._arrays import Array
from madbno.engines.elements._mesh import Excess, Mesh
from madbno.geometry._3d._panels import Quadrature
from madbno.polynomials._gauss import gauss

# A side of this strength is blamed unless the misfit is clearly larger elsewhere. A weaker one is
# blamed only if the misfit is larger there than on the opposite side, by this factor.
_STRONG = 0.15
_CLEARLY = 1.3


def by_cause(mesh: Mesh, excess: Array, checks: Quadrature, misfit: Array) -> Excess:
    """Share each panel's excess among its directions and sides, given misfits (points, b).

    The checks of a quadrilateral of degree p > 0 are a grid with p + 2 points each way. Those of
    other panels show no direction.
    """
    along = np.ones((len(excess), 2))
    is_blamed = mesh.strength > np.maximum(_STRONG, mesh.strength.max(axis=1, keepdims=True) / 2)
    for degree in (1, 2):
        own = np.flatnonzero((excess > 1) & (mesh.degree == degree) & ~mesh.panels.is_triangle)
        n = degree + 2
        grid = misfit[checks.starts[own, None] + np.arange(n * n)].reshape(
            len(own), n, n, misfit.shape[1]
        )
        along[own] = _variation(grid)
        rims = np.abs([grid[:, 0], grid[:, :, -1], grid[:, -1], grid[:, :, 0]]).max(axis=(2, 3)).T
        needed = np.where(mesh.strength[own] > _STRONG, 1 / _CLEARLY, _CLEARLY)
        is_blamed[own] = (mesh.strength[own] > 0) & (rims > needed * np.roll(rims, 2, axis=1))
    along *= excess[:, None]
    has_side = np.column_stack([is_blamed[:, 1::2].any(axis=1), is_blamed[:, ::2].any(axis=1)])
    has_side[mesh.panels.is_triangle] = is_blamed[mesh.panels.is_triangle].any(axis=1)[:, None]
    return Excess(along * ~has_side, along[:, [1, 0, 1, 0]] * is_blamed)


def _variation(grid: Array) -> Array:
    """For values (panels, v, u, b): how much they vary along u and along v, over the larger."""
    n = grid.shape[1]
    to_modes = np.linalg.inv(legendre.legvander(gauss(n)[0], n - 1))
    modes = np.abs(np.einsum("jv,pvub,iu->pbji", to_modes, grid, to_modes, optimize=True))
    i, j = np.meshgrid(np.arange(n), np.arange(n))
    shares = np.array([i, j]) / np.maximum(i + j, 1)
    along = np.einsum("pbji,aji->pab", modes, shares).max(axis=2)
    return along / np.maximum(along.max(axis=1, keepdims=True), 1e-300)

"""The volume potential of a polynomial f on each tetrahedron.

Far away the nodes are a quadrature rule. Nearby, a polynomial P with L P = f turns the integral
into −χ P plus the layer potentials of ∂P/∂n and −P on the faces, as in 2D.
"""

import functools

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.equations._equation import Kernel
from madbno.geometry._3d._tetrahedra import FACES, volumes
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _simplex
from madbno.potentials._3d._layers import contracted, near_pairs
from madbno.potentials._3d._polar import moments
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points
from madbno.summation._sums import fast_sum

# A target this close to a node is put on it, or else taking its term off again would lose digits.
_ON_A_NODE = 1e-7

_NO_RULE = np.zeros((0, 2)), np.zeros(0)


def cell_potential(
    kernel: Kernel,
    corners: Array,
    degree: int,
    modes: Array,
    x: Array,
    component: int,
    tol: float,
    backend: str,
) -> Array:
    """One component, (b, m), for modes (b, tetrahedra, modes)."""
    local, weights = _simplex.rule(3, degree)
    y = _simplex.mapped(corners, local)
    charges = modes @ (_simplex.modes(local, degree).T * weights) * volumes(corners)[:, None]
    distance, node = KDTree(y.reshape(-1, 3)).query(x, distance_upper_bound=_ON_A_NODE)
    x = x.copy()
    x[distance < _ON_A_NODE] = y.reshape(-1, 3)[node[distance < _ON_A_NODE]]
    sites = Points(y.reshape(-1, 3)), Points(x)
    densities = Densities(charges.reshape(len(modes), -1))
    found = fast_sum(kernel, *sites, densities, tol=tol, backend=backend, gradient=component > 0)[
        :, component
    ]

    top = degree + 2 if not kernel.shift else degree + 4 + degree % 2
    top += top == 7
    ratio = max(1.5, (1e-3 / tol) ** (1 / (_simplex.exactness(3, degree) + 1)))
    for cell, target in near_pairs(corners, x, ratio, 8 * _simplex.count(2, top)):
        cells, starts, cell = np.unique(cell, return_index=True, return_inverse=True)
        own, gradients = corners[cells], np.linalg.inv(corners[cells, 1:] - corners[cells, :1])
        p, on_faces = _reduced(
            own, gradients, modes[:, cells], degree, top, kernel.shift, component
        )
        faces = own[:, FACES][cell].reshape(-1, 3, 3)
        exact, solid = moments(kernel, faces, np.repeat(x[target], 4, axis=0), top, tol, _NO_RULE)
        found += contracted(exact.reshape(len(cell), -1), cell, target, on_faces, len(x))

        # χ comes from the same solid angles as the double layers, so the two jump together.
        chi = -solid.reshape(-1, 4).sum(axis=1)
        if (held := np.flatnonzero(np.abs(chi) > 1e-13)).size:
            at = np.einsum(
                "pi,pij->pj", x[target[held]] - own[cell[held], 0], gradients[cell[held]]
            )
            terms = chi[held, None] * _simplex.monomials(at, top)
            found -= contracted(terms, cell[held], target[held], p, len(x))
        for i, near in zip(cells, np.split(target, starts[1:]), strict=True):
            sites = Points(y[i]), Points(x[near])
            found[:, near] -= direct_sum(
                kernel, *sites, Densities(charges[:, i]), gradient=component > 0
            )[:, component]
    return found


def _reduced(
    corners: Array,
    gradients: Array,
    modes: Array,
    degree: int,
    top: int,
    shift: float,
    component: int,
) -> tuple[Array, Array]:
    """The monomials of P, and those (b, cells, 4, 2, ·) of σ and μ on the faces.

    `gradients[c, i, a]` is the derivative along axis i of local coordinate a.
    """
    f = np.zeros((*modes.shape[:2], top + 1, top + 1, top + 1), modes.dtype)
    f[(..., *_simplex.exponents(3, degree).T)] = modes @ _simplex.to_monomials(3, degree)
    metric = (gradients.transpose(0, 2, 1) @ gradients).transpose(1, 2, 0)[..., None, None]
    # The series runs across the least height, which is the first local coordinate.
    p, level = np.zeros_like(f), np.add.outer(np.arange(top + 1), np.arange(top + 1))
    for i in range(top - 1):
        last, before = p[:, :, i + 1], p[:, :, i]
        along = [_derivative(before, axis) for axis in (-2, -1)]
        row = f[:, :, i] - shift * before - metric[2, 2] * _derivative(along[1], -1)
        row -= _derivative(metric[1, 1] * along[0] + 2 * metric[1, 2] * along[1], -2)
        row -= (
            2
            * (i + 1)
            * (metric[0, 1] * _derivative(last, -2) + metric[0, 2] * _derivative(last, -1))
        )
        p[:, :, i + 2] = row * (level <= top - i - 2) / ((i + 1) * (i + 2) * metric[0, 0])
    if component:
        slopes = np.stack([_derivative(p, a - 3) for a in range(3)], axis=-1)
        p = np.einsum("bcijka,ca->bcijk", slopes, gradients[:, component - 1])

    terms = (..., *_simplex.exponents(3, top).T)
    normals = units(areas(corners[:, FACES].reshape(-1, 3, 3))).reshape(-1, 4, 3)
    slopes = np.stack([_derivative(p, a - 3)[terms] for a in range(3)], axis=2)
    sigma = (normals @ gradients) @ slopes
    if component:
        sigma -= normals[:, :, component - 1, None] * f[terms][:, :, None]
    both = np.stack([sigma, np.broadcast_to(-p[terms][:, :, None], sigma.shape)], axis=3)
    return p[terms], np.stack(
        [both[:, :, i] @ onto for i, onto in enumerate(_onto_faces(top))], axis=2
    )


def _derivative(p: Array, axis: int) -> Array:
    powers = np.arange(p.shape[axis]).reshape(-1, *[1] * (-1 - axis))
    return np.roll(p * powers, -1, axis)


@functools.cache
def _onto_faces(degree: int) -> Array:
    """For each face, the matrix from the tetrahedron's monomials to its own."""
    local = _simplex.mapped(np.vstack([np.zeros(3), np.eye(3)])[FACES], _simplex.rule(2, degree)[0])
    to_monomials = _simplex.to_modes(2, degree) @ _simplex.to_monomials(2, degree)
    return _simplex.monomials(local, degree).transpose(0, 2, 1) @ to_monomials

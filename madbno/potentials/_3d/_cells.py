"""The volume potential of a polynomial f on each tetrahedron.

Far away the nodes are a quadrature rule. Nearby, a polynomial P with L P = f turns the integral
into −χ P plus the layer potentials of ∂P/∂n and −P on the faces, as in 2D.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.geometry._3d._tetrahedra import FACES, volumes
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _simplex
from madbno.potentials._3d._layers import near_pairs
from madbno.potentials._3d._polar import moments
from madbno.potentials._near_field import CorrectedSum, Corrections, SumOptions
from madbno.summation._densities import Densities
from madbno.summation._direct import kernel_matrix
from madbno.summation._points import Points

# A target this close to a node is put on it, or else taking its term off again would lose digits.
_ON_A_NODE = 1e-7

# A smaller χ is the rounding of the solid angles.
LEAST_CHI = 1e-13

_NO_RULE = np.zeros((0, 2)), np.zeros(0)


class CellSum(CorrectedSum):
    """∫ G f, or its gradient, at fixed targets, for f of one degree on each tetrahedron.

    A near cell's coefficients are those of the layers on its faces, those of P, and the charges of
    the plain rule, which the correction takes out again.
    """

    def __init__(
        self, options: SumOptions, corners: Array, degree: int, x: Array, gradient: bool
    ) -> None:
        self._corners = corners
        self._degree = degree
        self._gradient = gradient
        self._top = top_degree(degree, options.kernel.shift)
        self._y = _simplex.mapped(corners, _simplex.rule(3, degree)[0])
        nodes = self._y.reshape(-1, 3)
        distance, node = KDTree(nodes).query(x, distance_upper_bound=_ON_A_NODE)
        self._x = x.copy()
        self._x[distance < _ON_A_NODE] = nodes[node[distance < _ON_A_NODE]]
        super().__init__(options, Points(nodes), Points(self._x))

    def apply(self, modes: Array, component: int) -> Array:
        """One component, (b, m), for modes (b, tetrahedra, modes)."""
        local, weights = _simplex.rule(3, self._degree)
        charges = modes @ (_simplex.modes(local, self._degree).T * weights)
        charges *= volumes(self._corners)[:, None]

        def coefficients(cells: Array) -> Array:
            corners = self._corners[cells]
            shift = self._options.kernel.shift
            parts = [reduced(corners, modes[:, cells], self._degree, shift, component)]
            for own in (1, 2, 3) if self._gradient else (0,):
                parts.append(charges[:, cells] if own == component else 0 * charges[:, cells])
            return np.concatenate(parts, axis=2)

        return self._sum(Densities(charges.reshape(len(modes), -1)), coefficients, component)

    def _corrections(self) -> Iterator[Corrections]:
        kernel = self._options.kernel
        tol = self._options.tol
        ratio = near_cells(tol, self._degree)
        width = 8 * _simplex.count(2, self._top)
        for cell, target in near_pairs(self._corners, self._x, ratio, width):
            corners = self._corners[cell]
            x = self._x[target]
            faces = corners[:, FACES].reshape(-1, 3, 3)
            on_faces, solid = moments(
                kernel, faces, np.repeat(x, 4, axis=0), self._top, tol, _NO_RULE
            )

            # χ comes from the same solid angles as the double layers, so the two jump together.
            chi = -solid.reshape(-1, 4).sum(axis=1)
            held = np.abs(chi) > LEAST_CHI
            local = np.einsum("pi,pij->pj", x[held] - corners[held, 0], to_local(corners[held]))
            inside = np.zeros((len(cell), _simplex.count(3, self._top)))
            inside[held] = chi[held, None] * _simplex.monomials(local, self._top)
            weights = np.hstack(
                [on_faces.reshape(len(cell), width), -inside, -self._plain(cell, x)]
            )
            yield Corrections(cell, target, weights)

    def _plain(self, cell: Array, x: Array) -> Array:
        """G or ∇G between each target and the nodes of its cell, as (pairs, components × nodes)."""
        kernel = self._options.kernel
        parts = kernel.parts
        cells, starts = np.unique(cell, return_index=True)
        blocks = [
            kernel_matrix(kernel, Points(y), Points(near), gradient=self._gradient, parts=parts)
            for y, near in zip(self._y[cells], np.split(x, starts[1:]), strict=True)
        ]
        g = np.concatenate(blocks, axis=3)
        g = g[0] + 1j * g[1] if kernel.is_complex else g[0]
        return (g[1:] if self._gradient else g).reshape(-1, len(x)).T


def top_degree(degree: int, shift: complex) -> int:
    """The degree of P, for f of a degree."""
    top = degree + 4 + degree % 2 if shift else degree + 2
    return 8 if top == 7 else top  # There is no rule of degree 7.


def near_cells(tol: float, degree: int) -> float:
    """Within how many of a tetrahedron's radii its plain rule misses the tolerance."""
    return max(1.5, (1e-3 / tol) ** (1 / (_simplex.exactness(3, degree) + 1)))


def to_local(corners: Array) -> Array:
    """[c, i, a] is the derivative along axis i of the local coordinate a of cell c."""
    return np.linalg.inv(corners[:, 1:] - corners[:, :1])


def reduced(corners: Array, modes: Array, degree: int, shift: complex, component: int) -> Array:
    """The monomials (b, cells, ·) of σ and μ on each of the four faces, and then those of P."""
    top = top_degree(degree, shift)
    gradients = to_local(corners)
    f = np.zeros((*modes.shape[:2], top + 1, top + 1, top + 1), np.result_type(modes, shift))
    f[(..., *_simplex.exponents(3, degree).T)] = modes @ _simplex.to_monomials(3, degree)
    metric = (gradients.transpose(0, 2, 1) @ gradients).transpose(1, 2, 0)[..., None, None]
    # The series runs across the least height, which is the first local coordinate.
    p = np.zeros_like(f)
    level = np.add.outer(np.arange(top + 1), np.arange(top + 1))
    for i in range(top - 1):
        last = p[:, :, i + 1]
        before = p[:, :, i]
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
    on_faces = np.stack([both[:, :, i] @ onto for i, onto in enumerate(_onto_faces(top))], axis=2)
    return np.concatenate([on_faces.reshape(*p.shape[:2], -1), p[terms]], axis=2)


def _derivative(p: Array, axis: int) -> Array:
    powers = np.arange(p.shape[axis]).reshape(-1, *[1] * (-1 - axis))
    return np.roll(p * powers, -1, axis)


@functools.cache
def _onto_faces(degree: int) -> Array:
    """For each face, the matrix from the tetrahedron's monomials to its own."""
    local = _simplex.mapped(np.vstack([np.zeros(3), np.eye(3)])[FACES], _simplex.rule(2, degree)[0])
    to_monomials = _simplex.to_modes(2, degree) @ _simplex.to_monomials(2, degree)
    return _simplex.monomials(local, degree).transpose(0, 2, 1) @ to_monomials

"""The volume potential of a polynomial f on each tetrahedron.

Far away the nodes are a quadrature rule. Nearby, a polynomial P with L P = f turns the integral
into −χ P plus the layer potentials of ∂P/∂n and −P on the faces, as in 2D.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.geometry._3d._tetrahedra import FACES, volumes
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _simplex
from madbno.potentials._3d._layers import by_cell, near_pairs
from madbno.potentials._3d._polar import NO_RULE, moments
from madbno.potentials._near_field import CorrectedSum, Corrections, SumOptions
from madbno.summation._densities import Densities
from madbno.summation._direct import kernel_matrix
from madbno.summation._points import Points

# A target this close to a node is put on it, or else taking its term off again would lose digits.
_ON_A_NODE = 1e-7

# A smaller χ is the rounding of the solid angles.
LEAST_CHI = 1e-13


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
            terms = [reduced(corners, modes[:, cells], self._degree, shift, component)]
            for own in (1, 2, 3) if self._gradient else (0,):
                terms.append(charges[:, cells] if own == component else 0 * charges[:, cells])
            return np.concatenate(terms, axis=2)

        return self._sum(Densities(charges.reshape(len(modes), -1)), coefficients, component)

    def _corrections(self) -> Iterator[Corrections]:
        for cell, target, weights in near_weights(
            self._options, self._corners, self._degree, self._x
        ):
            yield Corrections(
                cell, target, np.hstack([weights, -self._plain(cell, self._x[target])])
            )

    def _plain(self, cell: Array, x: Array) -> Array:
        """G or ∇G between each target and the nodes of its cell, as (pairs, components × nodes)."""
        kernel = self._options.kernel
        reals = kernel.reals
        ends = ((Points(self._y[c]), Points(x[rows])) for c, rows in by_cell(cell))
        blocks = [kernel_matrix(kernel, *own, gradient=self._gradient, reals=reals) for own in ends]
        g = np.concatenate(blocks, axis=3)
        g = g[0] + 1j * g[1] if kernel.is_complex else g[0]
        return (g[1:] if self._gradient else g).reshape(-1, len(x)).T


def near_weights(
    options: SumOptions, cells: Array, degree: int, targets: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Near pairs by cell, in chunks: their cells, their targets, and the weights for `reduced`."""
    top = top_degree(degree, options.kernel.shift)
    width = 8 * _simplex.count(2, top)
    for cell, target in near_pairs(cells, targets, near_cells(options.tol, degree), width):
        corners = cells[cell]
        x = targets[target]
        faces = corners[:, FACES].reshape(-1, 3, 3)
        on_faces, solid = moments(
            options.kernel, faces, np.repeat(x, 4, axis=0), top, options.tol, NO_RULE
        )

        # χ comes from the same solid angles as the double layers, so the two jump together.
        chi = -solid.reshape(-1, 4).sum(axis=1)
        held = np.abs(chi) > LEAST_CHI
        local = np.einsum("pi,pij->pj", x[held] - corners[held, 0], to_local(corners[held]))
        inside = np.zeros((len(cell), _simplex.count(3, top)))
        inside[held] = chi[held, None] * _simplex.monomials(local, top)
        yield cell, target, np.hstack([on_faces.reshape(len(cell), width), -inside])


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
    metric = (gradients.transpose(0, 2, 1) @ gradients).transpose(1, 2, 0)
    # Polynomials are (monomials, b, cells) here, so that a derivative moves whole rows.
    f = np.zeros((_simplex.count(3, top), *modes.shape[:2]), np.result_type(modes, shift))
    f[: modes.shape[2]] = np.tensordot(_simplex.to_monomials(3, degree), modes, (0, 2))

    def times(matrix: sparse.csr_array, p: Array) -> Array:
        return (matrix @ p.reshape(len(p), -1)).reshape(-1, *p.shape[1:])

    # The series runs across the least height, which is the first local coordinate.
    p = np.zeros_like(f)
    for i, (given, found, curvatures) in enumerate(_series(top)):
        row = f[given] - shift * p[given]
        for axes, matrix in curvatures.items():
            row -= metric[axes] * times(matrix, p)
        p[found] = row / ((i + 1) * (i + 2) * metric[0, 0])

    def derivative(p: Array, direction: Array) -> Array:
        local = np.einsum("ci,cia->ac", direction, gradients)
        slopes = np.stack([times(matrix, p) for matrix in _slopes(top)])
        return np.einsum("ac,atbc->tbc", local, slopes)

    if component:
        p = derivative(p, np.tile(np.eye(3)[component - 1], (len(corners), 1)))
    normals = units(areas(corners[:, FACES].reshape(-1, 3, 3))).reshape(-1, 4, 3)
    terms = []
    for face, onto in enumerate(_onto_faces(top)):
        sigma = derivative(p, normals[:, face])
        if component:
            sigma -= normals[:, face, component - 1] * f
        terms += [np.tensordot(sigma, onto, (0, 0)), np.tensordot(p, -onto, (0, 0))]
    return np.concatenate([*terms, p.transpose(1, 2, 0)], axis=2)


@functools.cache
def _slopes(degree: int) -> list[sparse.csr_array]:
    """For each local coordinate, the matrix from a polynomial's monomials to its derivative's."""
    powers = _simplex.exponents(3, degree)
    return [
        sparse.csr_array((powers[:, None] + step == powers).all(axis=2) * (powers @ step))
        for step in np.eye(3)
    ]


@functools.cache
def _series(degree: int) -> list[tuple[Array, Array, dict[tuple[int, int], sparse.csr_array]]]:
    """For each power i of the first coordinate, the terms of L P that fix those of P with i + 2.

    With them are the rows for those terms of the other second derivatives, the mixed ones doubled.
    """
    powers, slopes = _simplex.exponents(3, degree), _slopes(degree)
    steps = []
    for i in range(degree - 1):
        given = np.flatnonzero((powers[:, 0] == i) & (powers.sum(axis=1) <= degree - 2))
        curvatures = {
            (a, b): (1 + (a != b)) * (slopes[a] @ slopes[b])[given]
            for a, b in ((0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
        }
        steps.append((given, np.flatnonzero(powers[:, 0] == i + 2), curvatures))
    return steps


@functools.cache
def _onto_faces(degree: int) -> Array:
    """For each face, the matrix from the tetrahedron's monomials to its own."""
    local = _simplex.mapped(np.vstack([np.zeros(3), np.eye(3)])[FACES], _simplex.rule(2, degree)[0])
    to_monomials = _simplex.to_modes(2, degree) @ _simplex.to_monomials(2, degree)
    return _simplex.monomials(local, degree).transpose(0, 2, 1) @ to_monomials

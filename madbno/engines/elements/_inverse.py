"""The three ways to solve a system for some of its unknowns: dense, by skeletons, or iterating.

Each is a symmetric map from a right-hand side to the solution. Both have all the unknowns, and
those that are not chosen are ignored in one and 0 in the other.
"""

from collections.abc import Callable

import numpy as np

from madbno._arrays import Array, times_real
from madbno._threads import run_chunks
from madbno.engines.elements._compression import SystemMatrix, for_compression
from madbno.engines.elements._preconditioner import Preconditioner
from madbno.engines.elements._system import System
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._dense_lu import DenseLU
from madbno.linalg._iterative import gmres
from madbno.linalg._kernel_matrix import Items
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix
from madbno.linalg._skeleton_lu import SkeletonLU

# The rows of a dense matrix that a thread finds at a time.
_ROWS = 384

# The most right-hand sides that iterate together.
_TOGETHER = 16


def dense_matrix(system: System) -> Array:
    """A among the unknowns."""
    count = system.basis.locals
    found = np.empty((system.basis.unknowns,) * 2, system.dtype)
    order = np.argsort(system.basis.shares[:count] @ np.arange(len(system.mesh)), kind="stable")

    def work(lo: int, hi: int) -> None:
        block = system.block(order[lo:hi], order[lo:])
        found[np.ix_(order[lo:hi], order[lo:])] = block
        found[np.ix_(order[hi:], order[lo:hi])] = block[:, hi - lo :].T

    run_chunks(work, count, _ROWS)
    found[count:] = system.border_rows
    found[:count, count:] = system.border_rows[:, :count].T
    return found


def dense_inverse(system: System, matrix: Array, index: Array) -> LinearMap:
    """By LU factors. If all the unknowns are chosen, those overwrite the matrix."""
    if len(index) == len(matrix):
        return DenseLU(matrix, _scales(system), system.surface.device)
    factors = DenseLU(matrix[np.ix_(index, index)], _scales(system)[index], system.surface.device)
    return BlockSum(matrix.shape, [Block(index, index, factors)])


def skeleton_inverse(system: System, items: Items, index: Array, accuracy: float) -> LinearMap:
    """By recursive skeletons of the local block, and the Schur complement of the border."""
    basis = system.basis
    local = index[index < basis.locals]
    factors = SkeletonLU.factored(
        SystemMatrix(system, for_compression(system, items), local, local), accuracy
    )
    blocks = [Block(local, local, factors)]
    if len(system.border):
        vectors, inverse = _border_solution(system, local, factors.apply)
        blocks.append(Block(ALL, ALL, Chain(Matrix(vectors.T), Matrix(inverse @ vectors))))
    return BlockSum((basis.unknowns, basis.unknowns), blocks)


def _border_solution(
    system: System, local: Array, solve: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Vectors v and a matrix S⁻¹ for which the inverse is that of the local block + vᵀ S⁻¹ v."""
    count, rows = system.basis.locals, system.border_rows
    vectors = np.zeros_like(rows)
    vectors[:, local] = -solve(rows[:, local])
    vectors[:, count:] = np.eye(len(rows))
    return vectors, np.linalg.inv(rows @ vectors.T)


def _scales(system: System) -> Array:
    """The factors that take each row's largest entries to about 1."""
    count, rows = system.basis.locals, np.abs(system.border_rows)
    scale = system.basis.diagonal[:count] ** -0.5
    sizes = (rows[:, :count] * scale).max(axis=1, initial=0.0) ** 2 + rows[:, count:].diagonal()
    return np.append(scale, np.where(sizes > 0, sizes, 1.0) ** -0.5)


class IterativeInverse(LinearMap):
    """By GMRES, until the residual is `accuracy` × the right-hand side, with rows in units of u."""

    def __init__(
        self, system: System, preconditioner: Preconditioner, index: Array, accuracy: float
    ) -> None:
        basis, mesh = system.basis, system.mesh
        self.shape = (basis.unknowns, basis.unknowns)
        self.dtype = system.dtype
        self.product = system.product()
        self.steps = 0
        self._size = basis.size
        self._accuracy = accuracy
        self._is_chosen = np.isin(np.arange(basis.unknowns), index)
        count = basis.locals
        self.preconditioner = preconditioner
        self._border, self._border_rows = None, system.border_rows
        if len(system.border):
            self._border = _border_solution(system, np.arange(count), self._locally)
        areas = np.maximum(basis.shares @ mesh.areas, 1e-300)
        self._weights = np.where(basis.is_flux, 1 / areas, 1 / basis.diagonal)[: basis.unknowns]
        if self._border is not None:
            vectors, inverse = self._border
            self._weights[count:] = np.abs(
                inverse @ vectors / self._units(basis.is_flux, areas, basis.diagonal)
            ).max(axis=1)

    @property
    def nbytes(self) -> int:
        return self.preconditioner.nbytes

    def apply(self, rows: Array) -> Array:
        return self.within(rows, self._accuracy * self.norms(rows))

    def improved(self, start: Array, rows: Array) -> Array:
        """The same, from about the solutions."""
        return start + self.within(rows - self._times(start), self._accuracy * self.norms(rows))

    def norms(self, rows: Array) -> Array:
        """Those of right-hand sides."""
        return np.linalg.norm(rows * self._is_chosen * self._weights, axis=1)

    def within(self, rows: Array, allowed: Array) -> Array:
        """The solutions, with residuals of those norms."""
        rows = (rows * self._is_chosen).astype(np.result_type(rows, self.dtype))
        step = min(_TOGETHER, 1 + 2**21 // self._size)
        for lo in range(0, len(rows), step):
            some = slice(lo, lo + step)
            rows[some], steps = gmres(
                self._times, self._preconditioned, rows[some], self._weights, allowed[some]
            )
            self.steps = max(self.steps, steps)
        return rows

    def adjoint(self, rows: Array) -> Array:
        return self.apply(rows.conj()).conj()

    def _units(self, is_flux: Array, areas: Array, diagonal: Array) -> Array:
        """The size of each coefficient that changes u by 1."""
        return np.where(is_flux, areas / diagonal, 1.0)[: self.shape[0]]

    def _times(self, rows: Array) -> Array:
        return (
            self.product.apply(np.pad(rows, ((0, 0), (0, self._size - rows.shape[1]))))
            * self._is_chosen
        )

    def _locally(self, rows: Array) -> Array:
        return self.preconditioner.apply(rows, self._is_chosen[: rows.shape[1]])

    def _preconditioned(self, rows: Array) -> Array:
        count = self.shape[0] - len(self._border_rows)
        found = np.zeros_like(rows)
        found[:, :count] = self._locally(rows[:, :count])
        if self._border is not None:
            vectors, inverse = self._border
            left = rows[:, count:] - times_real(found, self._border_rows.T)
            found += times_real(left @ inverse.T, vectors)
        return found

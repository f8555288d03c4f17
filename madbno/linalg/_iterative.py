"""The inverse of a kernel matrix by GMRES, with a restricted additive Schwarz preconditioner."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno._threads import blas_threads, run_chunks
from madbno.linalg._clusters import halved_tree
from madbno.linalg._kernel_matrix import LayerMatrix
from madbno.linalg._maps import LinearMap
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report

# The unknowns in a box, at most, and with the overlap around it.
_OWN = 96
_OVERLAPPED = 256

# GMRES starts again after so many steps, and gives up after so many starts.
_RESTART = 120
_STARTS = 5

# x A, or x Aᵀ if the flag is set, for rows x.
Product = Callable[[Array, bool], Array]


class Schwarz:
    """Each box is solved alone with its nearest neighbours, and keeps its own unknowns.

    It works on the matrix with its rows and columns scaled, and in single precision.
    """

    def __init__(self, matrix: LayerMatrix) -> None:
        items = matrix.sources
        leaves = [box.rows for box in halved_tree(items, None, lambda n, _: n <= _OWN).leaves]
        tree = KDTree(items.centers)
        single = np.complex64 if matrix.dtype.kind == "c" else np.float32
        self._boxes: list[tuple[Array, Array, Array]] = [(np.zeros(0),) * 3] * len(leaves)

        def invert(i: int, _: int) -> None:
            own = leaves[i]
            apart, near = tree.query(items.centers[own], list(range(1, min(40, tree.n) + 1)))
            near = near.ravel()[np.argsort(apart / items.radii[own, None], axis=None)]
            near = np.concatenate([own, near])
            index = near[np.sort(np.unique(near, return_index=True)[1])][:_OVERLAPPED]
            block = matrix.block(index, index) * np.outer(items.scale[index], items.scale[index])
            columns = np.linalg.solve(block, np.eye(len(index), len(own)))
            self._boxes[i] = own, index, columns.astype(single)

        with blas_threads(1):
            run_chunks(invert, len(leaves), 1)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for box in self._boxes for array in box)

    def __call__(self, row: Array, transposed: bool) -> Array:
        """About x with x A = row, or with x Aᵀ = row."""
        found = np.zeros_like(row)
        for own, index, columns in self._boxes:
            if transposed:
                found[index] += columns @ row[own]
            else:
                found[own] = row[index] @ columns
        return found


class IterativeInverse(LinearMap):
    """g → the x with x A = g, to a residual of `tol` in the matrix's own scaling.

    A is applied by `product`. The `matrix` is read only here.
    """

    def __init__(self, matrix: LayerMatrix, product: Product, tol: float) -> None:
        self._product = product
        self._tol = tol
        self._scale = matrix.sources.scale
        self._preconditioner = Schwarz(matrix)
        self.shape = (len(self._scale), len(self._scale))
        self.dtype = matrix.dtype

    @property
    def nbytes(self) -> int:
        return self._preconditioner.nbytes

    def apply(self, rows: Array) -> Array:
        return self._solve(rows, transposed=False)

    def adjoint(self, rows: Array) -> Array:
        return self._solve(rows.conj(), transposed=True).conj()

    def _solve(self, rows: Array, transposed: bool) -> Array:
        scale = self._scale
        found = np.zeros(rows.shape, np.result_type(rows, self.dtype))

        def unknowns(y: Array) -> Array:
            return scale * self._preconditioner(y, transposed)

        def times(y: Array) -> Array:
            return scale * self._product(unknowns(y)[None], transposed)[0]

        operator = LinearOperator(self.shape, times, dtype=found.dtype)
        for i, row in enumerate(rows):
            right = (row * scale).astype(found.dtype)
            if not (size := np.abs(right).max()):
                continue
            y, failed = gmres(
                operator, right / size, rtol=self._tol, restart=_RESTART, maxiter=_STARTS
            )
            found[i] = size * unknowns(y)
            if failed:
                report(Shortfall(Kind.NO_CONVERGENCE, facts={"steps": _RESTART * _STARTS}))
        return found

"""The inverse of a dense symmetric matrix, by LU factors after a scaling."""

import numpy as np
from scipy import linalg

from madbno._arrays import Array, as_complex
from madbno.linalg._maps import LinearMap


class DenseLU(LinearMap):
    """g → the x with x A = g. It overwrites A, whose rows and columns it multiplies by `scale`."""

    def __init__(self, matrix: Array, scale: Array) -> None:
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self._scale = scale
        matrix *= scale
        matrix *= scale[:, None]
        (getrf,) = linalg.get_lapack_funcs(("getrf",), (matrix,))
        self._factors = getrf(matrix.T, overwrite_a=True)[:2] if len(scale) else (matrix, scale)

    @property
    def nbytes(self) -> int:
        return self._factors[0].nbytes

    def apply(self, rows: Array) -> Array:
        if not rows.size:
            return np.zeros(rows.shape, np.result_type(rows, self.dtype))
        if np.iscomplexobj(rows) and self.dtype.kind != "c":
            return as_complex(self.apply(np.vstack([rows.real, rows.imag])))
        # SciPy shifts the pivots in place while it solves, so threads cannot share them.
        factors = self._factors[0], self._factors[1].copy()
        return linalg.lu_solve(factors, (rows * self._scale).T, check_finite=False).T * self._scale

    def adjoint(self, rows: Array) -> Array:
        return self.apply(rows.conj()).conj()

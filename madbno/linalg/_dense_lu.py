"""The inverse of a dense symmetric matrix, by LU factors after a scaling."""

from typing import Any

import numpy as np
from scipy import linalg

from madbno._arrays import Array, as_complex
from madbno._torch import torch_session
from madbno.linalg._maps import LinearMap


class DenseLU(LinearMap):
    """g → the x with x A = g. It overwrites A, whose rows and columns it multiplies by `scale`.

    With a `device`, torch factors it there, and the factors come back.
    """

    def __init__(self, matrix: Array, scale: Array, device: Any = None) -> None:
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self._scale = scale
        matrix *= scale
        matrix *= scale[:, None]
        if not len(scale):
            self._factors = matrix, scale
        elif device is None:
            (getrf,) = linalg.get_lapack_funcs(("getrf",), (matrix,))
            self._factors = getrf(matrix.T, overwrite_a=True)[:2]
        else:
            with torch_session() as torch:
                own = torch.from_numpy(matrix).T
                factors, pivots, _ = torch.linalg.lu_factor_ex(own.to(device))
                own.copy_(factors)
                self._factors = matrix.T, pivots.cpu().numpy() - 1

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

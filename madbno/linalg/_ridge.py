"""Ridge regression: the c that minimises ‖c X − g‖² + λ² ‖c‖², for many rows g.

The solution is c = g X⁺, where X⁺ is the regularised pseudo-inverse of X, (s, m). It is too
ill-conditioned to be applied as one matrix, so each class here keeps it in factors.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import blas, cho_solve, lapack, solve_triangular

from madbno._arrays import Array
from madbno._threads import blas_threads

_BLOCK = 48

# The fewest multiplications, about a millisecond's, for which BLAS's threads are made to meet.
_FOR_THREADS = 2e7

# NumPy and SciPy each have a BLAS, whose threads spin between calls on the cores that the other's
# need. With fewer basis functions than this, that costs more than the threads gain.
SMALL_FIT = 1500

# The rounding of X Xᵀ, relative to its diagonal. The ridge must be above it.
_ROUNDING = 3e-14

# The most rows of a matrix that is given to syrk, herk or potrf. On two threads, those of OpenBLAS
# 0.3.30 crash from about 16,000 complex or 24,000 real rows on.
_TILE = 2048


class Fit(Protocol):
    """X⁺, kept in factors: it is too ill-conditioned to be applied as one matrix."""

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        """g X⁺, (b, s), for data g, (b, m), which are complex only if X is.

        What a basis function adds to those before it may be dropped if it is below `noise`, (b, s).
        """

    def regress(self, outputs: Array) -> Array:
        """W = X⁺ Y, (m, k), for outputs Y, (s, k)."""


@dataclass(frozen=True, eq=False)
class RidgeQR:
    """[λI; Xᵀ] = QR, with Q kept as the Householder reflections of LAPACK's tpqrt."""

    r: Array
    v: Array
    t: Array

    @classmethod
    def of(cls, inputs: Array, ridge: float) -> "RidgeQR":
        """Factor X, which is overwritten, a block of its rows at a time.

        That is what tpqrt does, but it would make BLAS's threads meet several times in every
        column. On a busy machine each meeting waits for the scheduler.
        """
        v, count = np.require(inputs.T, requirements=["F", "W"]), len(inputs)
        r = np.zeros((count, count), v.dtype, order="F")
        t = np.zeros((min(_BLOCK, count), count), v.dtype, order="F")
        tpqrt = lapack.get_lapack_funcs("tpqrt", (v,))
        for lo in range(0, count, _BLOCK):
            size = min(_BLOCK, count - lo)
            own, rest = slice(lo, lo + size), slice(lo + size, count)
            with blas_threads(1):
                top = ridge * np.eye(size, dtype=v.dtype)
                r[own, own], _, t[:size, own], _ = tpqrt(0, size, top, v[:, own], overwrite_b=True)
            r[own, rest], _ = _reflected(v[:, own], t[:size, own], r[own, rest], v[:, rest], True)
        return cls(r, v, t)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        top = np.zeros((len(self.r), len(data)), self.r.dtype, order="F")
        bottom = np.array(data.T, top.dtype, order="F")
        with blas_threads(1 if len(self.r) < SMALL_FIT else None):
            coordinates, _ = _reflected(self.v, self.t, top, bottom, adjoint=True)
            if noise is not None:
                coordinates[np.abs(coordinates) < noise.T] = 0.0
            return solve_triangular(self.r, coordinates, overwrite_b=True, check_finite=False).T

    def regress(self, outputs: Array) -> Array:
        top = solve_triangular(self.r, outputs, trans="T", check_finite=False).conj()
        bottom = np.zeros((len(self.v), top.shape[1]), top.dtype, order="F")
        return _reflected(self.v, self.t, top, bottom, adjoint=False)[1].conj()


def _reflected(v: Array, t: Array, top: Array, bottom: Array, adjoint: bool) -> tuple[Array, Array]:
    """Q or Qᴴ times [top; bottom]. Each of those is overwritten if it is in Fortran's order."""
    if top.size:
        trans = "N" if not adjoint else "C" if np.iscomplexobj(top) else "T"
        with blas_threads(1 if _BLOCK * bottom.size < _FOR_THREADS else None):
            top, bottom, _ = lapack.get_lapack_funcs("tpmqrt", (v,))(
                0, v, t, top, bottom, trans=trans, overwrite_a=True, overwrite_b=True
            )
    return top, bottom


@dataclass(frozen=True, eq=False)
class Cholesky:
    """X̄ Xᵀ + λ² I = Rᴴ R."""

    x: Array
    r: Array

    @classmethod
    def of(cls, inputs: Array, ridge: float) -> "Cholesky":
        r = np.zeros((len(inputs),) * 2, inputs.dtype, order="F")
        floor = _ROUNDING
        while not _factor_gram(inputs, ridge, floor, r):
            if floor > 1:
                raise FloatingPointError(
                    "the basis functions' values on the boundary are not finite"
                )
            floor *= 100
        return cls(inputs, r)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        return self._solve((self.x @ data.conj().T).conj()).T

    def regress(self, outputs: Array) -> Array:
        return (self._solve(outputs.conj()).T @ self.x).conj().T

    def _solve(self, columns: Array) -> Array:
        return cho_solve((self.r, False), columns, check_finite=False)


def _factor_gram(x: Array, ridge: float, floor: float, r: Array) -> bool:
    """Write the R of `Cholesky` to `r`, tile by tile; False if rounding left a pivot below zero.

    Each entry of the diagonal gets λ² or `floor` times itself, whichever is more.
    """
    is_complex = np.iscomplexobj(x)
    adjoint = 2 if is_complex else 1
    gemm, herk, trsm = blas.get_blas_funcs(("gemm", "herk" if is_complex else "syrk", "trsm"), (x,))
    potrf = lapack.get_lapack_funcs("potrf", (x,))
    tiles = [slice(lo, lo + _TILE) for lo in range(0, len(x), _TILE)]
    for index, i in enumerate(tiles):
        pivot = herk(1.0, x[i].T, trans=adjoint)
        diagonal = np.diagonal(pivot).real
        np.fill_diagonal(pivot, diagonal + np.maximum(ridge**2, floor * diagonal))
        for k in tiles[:index]:
            pivot = herk(-1.0, r[k, i], 1.0, pivot, trans=adjoint, overwrite_c=True)
        pivot, failed = potrf(pivot, overwrite_a=True)
        r[i, i] = pivot
        if failed:
            return False
        for j in tiles[index + 1 :]:
            tile = gemm(1.0, x[i].T, x[j].T, trans_a=adjoint)
            for k in tiles[:index]:
                tile = gemm(-1.0, r[k, i], r[k, j], 1.0, tile, trans_a=adjoint, overwrite_c=True)
            r[i, j] = trsm(1.0, pivot, tile, trans_a=adjoint, overwrite_b=True)
    return True


@dataclass(frozen=True, eq=False)
class ExplicitQR:
    """[λI; Xᵀ] = QR, with the conjugates of the rows of Q that belong to X."""

    q: Array
    r: Array

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        coordinates = data @ self.q
        if noise is not None:
            coordinates[np.abs(coordinates) < noise] = 0.0
        return solve_triangular(self.r, coordinates.T, check_finite=False).T

    def regress(self, outputs: Array) -> Array:
        return self.q @ solve_triangular(self.r, outputs, trans="T", check_finite=False)

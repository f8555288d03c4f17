"""The loss of a batch of samples, and its gradient, for a linear network.

With inputs X and outputs Y the misfit of a map W is ‖XW − Y‖², and half its gradient is
XᵀX W − XᵀY. Most sources are far away, so all the samples together have a low rank r: X = U A, for
an A with r rows. A batch takes some rows U_b of U, and then

    XᵀX W − XᵀY = Aᵀ (U_bᵀU_b · A W − U_bᵀY_b).

So the network sees the r rows of A in place of the batch, whichever samples are in that.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from madbno._arrays import Array

Tensor = Any

# Singular values below this share of the largest are dropped. Their share of XᵀX is 1e-10, which
# is a thousandth of its rounding in float32.
_NEGLIGIBLE = 1e-5


class Batches(Protocol):
    """The samples, on a device. `rows` says which are in a batch."""

    def inputs(self, rows: Tensor) -> Tensor:
        """The matrix to give the network."""

    def misfit(self, rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Half the gradient of the misfit by the outputs, and the misfit of each column."""


def batches_of(
    known: Array, unknown: Array, size: int, tensor: Callable[[Array], Tensor]
) -> Batches:
    """Whichever form takes fewer operations for batches of this size."""
    count, n = known.shape
    size = min(size, count)
    left, right = _factors(known, 0.0)
    rank = len(right)
    if rank * (2 * n * n + (size + n) * rank) >= 2 * size * n * n:
        return _Plain(tensor(known), tensor(unknown))
    return _Factored(left, right, unknown, tensor)


class _Plain:
    """The samples as they are."""

    def __init__(self, known: Tensor, unknown: Tensor) -> None:
        self._known = known
        self._unknown = unknown

    def inputs(self, rows: Tensor) -> Tensor:
        return self._known[rows]

    def misfit(self, rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        residual = outputs - self._unknown[rows]
        return residual, residual.square().sum(dim=0)


class _Factored:
    """X = U A and Y = U C + V D, where V D is the little that U does not span.

    The residual of a batch is U_b E − V_b D for E = A W − C. Taking C off first keeps the small
    loss of a trained network from being the difference of large numbers.
    """

    def __init__(
        self, left: Array, right: Array, unknown: Array, tensor: Callable[[Array], Tensor]
    ) -> None:
        spanned = left.T @ unknown
        largest = float(np.linalg.norm(spanned, 2))
        other_left, other_right = _factors(unknown - left @ spanned, largest)
        self._rank = len(right)
        self._left = tensor(np.hstack([left, other_left]))
        self._right = tensor(right)
        self._spanned = tensor(spanned)
        self._rest = tensor(other_right)
        self._rest_of_each = tensor(np.square(other_left @ other_right).mean(axis=0))

    def inputs(self, rows: Tensor) -> Tensor:
        return self._right

    def misfit(self, rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        left = self._left.index_select(0, rows)
        gram = left[:, : self._rank].T @ left
        error = outputs - self._spanned
        rest = gram[:, self._rank :] @ self._rest
        slope = gram[:, : self._rank] @ error - rest
        # ‖V_b D‖² is taken as its mean over the batches, which leaves the epoch's loss as it is.
        return slope, (error * (slope - rest)).sum(dim=0) + len(rows) * self._rest_of_each


def _factors(matrix: Array, norm: float) -> tuple[Array, Array]:
    """U with orthonormal columns, and A, so that U A is the matrix, less its negligible part.

    That is measured against `norm`, or against the matrix's own if that is larger.
    """
    gram = matrix.T @ matrix
    # Pivoted Cholesky finds the rank with far less work than a whole eigendecomposition.
    floor = _NEGLIGIBLE**2 * max(norm**2, gram.diagonal().max()) / len(gram)
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=floor)
    _, sizes, directions = linalg.svd(np.triu(factor[: max(rank, 1)])[:, order.argsort()], False)
    directions = directions[sizes > _NEGLIGIBLE * max(norm, sizes[0])]
    left, triangle = np.linalg.qr(matrix @ directions.T)
    return left, triangle @ directions

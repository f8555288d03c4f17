"""Trainers: they fit a linear map, without bias, to the basis functions.

Let row j of X hold the known boundary data of basis function j, and row j of Y any other values of
it. The map is the W that minimises ‖X W − Y‖. Applied to data g it gives g X⁺ Y, which is the Y of
the solution with the strengths g X⁺.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from madbno._arrays import Array, as_positive
from madbno._memory import require_memory
from madbno._torch import torch_session
from madbno.linalg._ridge import Cholesky, ExplicitQR, Fit, RidgeQR


class Trainer(Protocol):
    """What `learn` asks of a trainer."""

    def fit(self, inputs: Array, tol: float) -> Fit:
        """Fit to X, (s, m), whose entries are of order 1. It may be overwritten."""


@dataclass(frozen=True)
class LeastSquares:
    """The default trainer: ridge regression by a QR factorisation.

    For a large basis `learn` factors the same regression hierarchically, in about linear time.

    Parameters
    ----------
    ridge
        λ in ‖X W − Y‖² + λ² ‖W‖². The default follows from `tol`.
    """

    ridge: float | None = None

    def __post_init__(self) -> None:
        if self.ridge is not None:
            as_positive(self.ridge, "ridge")

    def fit(self, inputs: Array, tol: float) -> Fit:
        """Fit to the known boundary data of the basis functions, which are overwritten."""
        return RidgeQR.of(inputs, ridge_of(self, tol))


@dataclass(frozen=True)
class NormalEquations:
    """The ridge regression of `LeastSquares` by Cholesky's method, at a third of the cost.

    Squaring X loses half of its digits, so this serves only loose tolerances.
    """

    trainer: LeastSquares

    def fit(self, inputs: Array, tol: float) -> Fit:
        """Fit to the known boundary data of the basis functions, which the fit refers to."""
        return Cholesky.of(inputs, ridge_of(self.trainer, tol))


@dataclass(frozen=True)
class TorchLeastSquares:
    """`LeastSquares`, factored on a device. The factors come back, so solving needs no torch."""

    trainer: LeastSquares
    device: Any

    def fit(self, inputs: Array, tol: float) -> Fit:
        """The ridge gives the matrix full rank, which `torch.linalg.lstsq` would only assume."""
        count = len(inputs)
        size = inputs.itemsize * len(inputs) * sum(inputs.shape)
        copies = 3 if self.device.type == "cpu" else 1
        require_memory(
            copies * size, f"torch's fit of {count:,} basis functions", "Leave out device=."
        )
        with torch_session() as torch:
            stacked = torch.zeros(
                (sum(inputs.shape), count), dtype=torch.from_numpy(inputs).dtype, device=self.device
            )
            stacked[:count].fill_diagonal_(ridge_of(self.trainer, tol))
            stacked[count:] = torch.from_numpy(inputs).T
            q, r = torch.linalg.qr(stacked)
            return ExplicitQR(np.conjugate(q[count:].cpu().numpy()), r.cpu().numpy())


def ridge_of(trainer: LeastSquares, tol: float) -> float:
    """The trainer's own λ, or the default for a tolerance.

    This far below `tol` the ridge adds little bias, and it keeps the strengths near the size of the
    solution, which lets a plan compress them. Below 1e-14 rounding takes over.
    """
    return trainer.ridge or max(0.02 * tol, 1e-14)

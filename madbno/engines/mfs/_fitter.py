"""The choice between a trainer's dense fit and the hierarchical one, from attempt to attempt."""

import logging
from collections.abc import Callable

from madbno.engines._adapt import A, Layout, Refinement
from madbno.engines.mfs._samplers import ChargePoints
from madbno.engines.mfs._trainers import LeastSquares, TorchLeastSquares, Trainer, ridge_of
from madbno.linalg._hierarchical import Factoriser, HierarchicalQR
from madbno.linalg._kernel_matrix import CollocationMatrix

# The basis functions up to which a device fits densely. The host's solves grow as their square.
_DENSE_ON_A_DEVICE = 3500

_log = logging.getLogger("madbno")


class Fitter:
    """Fits the attempts of one run of `learn`, and keeps what a later one can use again."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer
        self._on_host = trainer.trainer if isinstance(trainer, TorchLeastSquares) else trainer
        self.factoriser = Factoriser()
        self.show: Callable[[float], None] | None = None  # Is told how far a fit has come.

    @property
    def may_be_hierarchical(self) -> bool:
        """Whether the trainer is ours. Any other, and a subclass too, must be given the matrix."""
        return type(self._on_host) is LeastSquares

    def is_hierarchical(self, count: float, least: float) -> bool:
        """Whether a basis of this size is fitted so, which on the host pays from the `least` on."""
        is_on_device = self.trainer is not self._on_host
        return self.may_be_hierarchical and count >= max(least, _DENSE_ON_A_DEVICE * is_on_device)

    def ridge(self, tol: float) -> float:
        """The λ of a hierarchical fit."""
        assert isinstance(self._on_host, LeastSquares)
        return ridge_of(self._on_host, tol)

    def hierarchical(self, matrix: CollocationMatrix, ridge: float) -> HierarchicalQR:
        """Factor a matrix for the ridge λ."""
        fit = self.factoriser.factor(matrix, ridge, self.show)
        _log.debug(
            "factors of %.0f MB, %.0f%% reused", fit.nbytes / 1e6, 100 * self.factoriser.reused
        )
        return fit


class MfsRefinement(Refinement[Layout, A]):
    """What refinement has in both dimensions."""

    def __init__(self, sampler: ChargePoints, trainer: Trainer) -> None:
        self._sampler = sampler
        self.fitter = Fitter(trainer)

    def report_to(self, show: Callable[[float], None]) -> None:
        self.fitter.show = show

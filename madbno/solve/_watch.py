"""The last digits before a corner or an edge: what is ill-conditioned or unresolved there."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._errors import place, warn_accuracy
from madbno.learning._system import System
from madbno.summation._points import Points


class Watch(ABC):
    """Points that need care. Where a method does nothing, one of the dimensions has no need."""

    def __init__(self, system: System) -> None:
        self._system = system

    def gain(self, points: Array) -> Array | float:
        """The factors by which the rows of `Misfit` count for more at these points."""
        return 1.0

    def given(self, points: Array) -> tuple[Array, sparse.csr_array]:
        """The points at which the data are better than the solution, and the matrix to them."""
        return np.zeros(0, int), sparse.csr_array((0, len(self._system.boundary)))

    def are_close(self, points: Array) -> Array:
        """Which points need `thresholded_strengths` for their gradient."""
        return np.zeros(len(points), bool)

    def thresholded_strengths(self, values: Array) -> Array:
        """Strengths that ignore the rounding of the data."""
        return self._system.strengths(values)

    def thresholded_matrix(self) -> Array:
        """A linear stand-in, (n, s), for `thresholded_strengths`."""
        return self.thresholded_strengths(np.eye(len(self._system.boundary)))

    def resolved(self, points: Array) -> tuple[Points, Array]:
        """The points at which to evaluate in their stead, and the joints from which some moved."""
        return Points(points), np.zeros(0, int)

    def warn_of_wrong_gradient(self, values: Array, joints: Array) -> None:  # noqa: B027
        """Warn if the data jump at a joint from which points were moved."""

    def warn_of_infinite_flux(self, values: Array, part: str) -> bool:
        """Warn if the data jump where the part ends, and say whether they do."""
        if (where := self._jump_beside(values, part)) is not None:
            warn_accuracy(
                f"u jumps at {place(where)}, so the flux through {part!r} diverges there "
                "as a logarithm; the value returned depends on the discretisation"
            )
        return where is not None

    @abstractmethod
    def _jump_beside(self, values: Array, part: str) -> Array | None:
        """A point of such a jump."""

    def _are_jumps(self, differences: Array, values: Array) -> Array:
        """Which differences (k, b) of data (b, n) are more than the tolerance allows."""
        size = np.abs(values[:, ~self._system.is_neumann]).max(axis=1, initial=0.0)
        return (np.abs(differences) > max(self._system.problem.tol, 1e-12) * size).any(axis=1)

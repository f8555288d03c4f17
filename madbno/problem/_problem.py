"""What is to be learned."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Kernel
from madbno.geometry._region import Region

# The lowest error that float64 leaves room for; a lower `tol` refines no further.
_BEST = 1e-13


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """An equation on a domain, with the kind of condition on each piece of its boundary."""

    kernel: Kernel
    domain: Region
    is_neumann: Array  # ∂u/∂n + αu is given, where α may be zero.
    alpha: Array
    tol: float
    resolution: float | None
    tol_factor: float = 1.0  # Below 1 where the problem amplifies errors.
    clearance: float = 0.0  # From this distance to the boundary on, `tol` must hold.

    @property
    def working_tol(self) -> float:
        """The error that the discretisation is built for."""
        return float(max(min(self.tol, 1e-2) * self.tol_factor, _BEST))

    @property
    def has_null_space(self) -> bool:
        """Whether a constant may be added to a solution, on some body of the domain."""
        return len(self.null_space) > 0

    @property
    @abstractmethod
    def null_space(self) -> Array:
        """A row for each body with a free constant, marking the pieces that bound it."""

    @abstractmethod
    def null_space_at(self, points: Array) -> Array:
        """A row for each body of `null_space`, marking the points that lie in it."""

    @property
    def radiates(self) -> bool:
        """Whether solutions are outgoing waves, for which Re G will not do."""
        return self.domain.is_exterior and self.kernel.is_complex

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solutions for real data."""
        return np.dtype(complex) if self.radiates else self.alpha.dtype

    def unit(self, length: Array | float, piece: Array) -> Array:
        """The size of the data on some pieces, for a u of size 1 that changes over this length."""
        return np.where(self.is_neumann[piece], 1 / length + np.abs(self.alpha[piece]), 1.0)

    @property
    def own_rate(self) -> float:
        """How fast solutions vary by themselves. A negative α guides waves of wavenumber −α."""
        guided = np.abs(self.alpha[self.alpha.real < 0]).max(initial=0.0)
        return self.kernel.rate + float(guided)

    @property
    @abstractmethod
    def frequency(self) -> float:
        """The fastest variation of data along the boundary, in radians per unit length."""

    @property
    def variation(self) -> float:
        """The length over which typical data change by their own size."""
        return 3 / self.frequency

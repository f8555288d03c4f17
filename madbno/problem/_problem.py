"""What is to be learned."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Kernel
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._graph import components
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
    floating: tuple[str, ...] = ()  # Dirichlet parts whose constant u follows from their flux.

    @property
    def working_tol(self) -> float:
        """The error that the discretisation is built for."""
        return float(max(min(self.tol, 1e-2) * self.tol_factor, _BEST))

    @property
    def is_seam(self) -> Array:
        """Which pieces lie between two cells. Their data are the jumps of u or of its flux."""
        return np.zeros(len(self.is_neumann), bool)

    @property
    def is_thin(self) -> Array:
        """Which pieces are faces of a slit or a sheet."""
        return self.domain.is_thin

    @property
    def has_null_space(self) -> bool:
        """Whether a constant may be added to a solution, on some body of the domain."""
        return len(self.null_space) > 0

    @property
    @abstractmethod
    def null_space(self) -> Array:
        """A row for each body with a free constant, marking the pieces that bound it."""

    @abstractmethod
    def in_bodies(self, bodies: Array, points: Array) -> Array:
        """For rows that mark the pieces of some bodies, which points lie in each."""

    def null_space_at(self, points: Array) -> Array:
        """A row for each body of `null_space`, marking the points that lie in it."""
        return self.in_bodies(self.null_space, points)

    @functools.cached_property
    def floating_bodies(self) -> Array:
        """As `null_space`, for those that only floating parts hold. A part may join two."""
        if not self.floating:
            return self.null_space[:0]
        on = np.array([self.domain.pieces_of([part]) for part in self.floating])
        free = replace(self, is_neumann=self.is_neumann | on.any(axis=0)).null_space
        group, piece = np.nonzero(np.vstack([free, on]))
        label = components(on.shape[1] + len(free) + len(on), piece, on.shape[1] + group)
        label = label[: on.shape[1]]
        return np.setdiff1d(label[on.any(axis=0)], label[~free.any(axis=0)])[:, None] == label

    @property
    def level_bodies(self) -> Array:
        """As `null_space`, for those on whose boundary an incident field is given the mean zero."""
        bodies = np.vstack([self.null_space, self.floating_bodies])
        return bodies[:0] if self.domain.is_exterior else bodies

    def sink(self, boundary: BoundaryMesh) -> Array | None:
        """Where the opposite of a net charge must go for u to stay bounded, if it must."""
        return None

    @abstractmethod
    def resolution_for(self, distance: float) -> float:
        """The `resolution` that a point source needs at this distance from the boundary."""

    @property
    def radiates(self) -> bool:
        """Whether solutions are outgoing waves."""
        return self.domain.is_exterior and self.kernel.is_complex

    @property
    def needs_whole_kernel(self) -> bool:
        """Whether Re G will not do: it neither radiates, nor solves a lossy equation."""
        return self.radiates or self.kernel.is_lossy

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solutions for real data."""
        return np.dtype(complex) if self.needs_whole_kernel else self.alpha.dtype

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

"""Volume potentials and their sources, as both dimensions offer them.

A *component* is 0 for the potential, and 1 to d for its derivatives in the domain's frame.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from madbno._arrays import Array, as_numbers
from madbno.equations._equation import Kernel
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._data import Function, call, require_finite
from madbno.geometry._region import Region
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.summation._points import Points

SourceLike: TypeAlias = ArrayLike | Function


class AtTargets(Protocol):
    """∫ G f at fixed targets."""

    def apply(self, modes: Array, component: int = 0) -> Array:
        """One component, (b, m), for the modes of a batch of sources."""


class Slivers(NamedTuple):
    """How a mesh misses a curved boundary at each of its nodes, in the frame."""

    source: sparse.csr_array  # From the modes of all cells to f at the nodes.
    distance: Array  # Outside the mesh; negative inside it, and zero on a straight side.
    cell: Array  # The nearest one.


class Volume(ABC):
    """An equation's volume potential on a domain. The mesh is made when it is first needed.

    Its cells are in the domain's frame, where the size is near 1 and L is scaled to match.
    Potentials are in the user's units, but those of 2D Laplace are off by a constant. Where any
    particular solution will do, a potential may be off by a solution of L u = 0.
    """

    domain: Region
    kernel: Kernel  # In the frame.
    tol: float
    frequency: float  # That the nodes resolve.

    @property
    @abstractmethod
    def nodes(self) -> Array:
        """The nodes (q, d), in the user's coordinates."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The quadrature weights (q,), in the user's units."""

    @abstractmethod
    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> "Source":
        """A number, an array at the nodes, or a function, for which the mesh is refined.

        Refinement aims at an error of `tol` relative to the potential. `gain` is about the size
        of the problem's Green's function, far from its pole, over that of G itself.
        """

    @abstractmethod
    def at(self, centered: Array) -> AtTargets:
        """The potential of sources on the mesh, at points (m, d) relative to the centre."""

    def at_sites(self, points: Points) -> AtTargets:
        """`at`, for points that may say which cell they are seen from."""
        return self.at(points.relative_to(self.domain.frame.center))

    def at_nodes(self, source: SourceLike, name: str) -> Array:
        """The values (..., q) of a source in any form."""
        if callable(source):
            return call(source, self.nodes, name)
        if isinstance(source, dict):
            raise TypeError(f"{name} must be a number, a function or an array; it has no parts")
        array = as_numbers(source, name)
        count = len(self.nodes)
        if array.ndim == 0:
            array = np.full(count, array)
        if array.shape[-1] != count:
            raise ValueError(
                f"{name} has shape {array.shape}, but must have shape (..., {count}), with a value "
                "for each node of the mesh along the last axis"
            )
        return require_finite(array, self.nodes, name)


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """A batch of sources, with one batch axis, on the volume's mesh or a finer one."""

    volume: Volume
    batch: tuple[int, ...]
    modes: Array  # (b, ...): fitted, and in the units of the frame.
    error: Array  # (b,): of the potential.
    spread: Array  # (b,): the part of that which is spread out, before it is amplified.
    peak: Array | None  # (b,): about the largest potential, if that had to be found.
    is_function: bool
    is_on_mesh: bool

    @abstractmethod
    def at(self, centered: Array) -> AtTargets:
        """The potential of its modes, at points (m, d) relative to the domain's centre."""

    def at_sites(self, points: Points) -> AtTargets:
        """`at`, for points that may say which cell they are seen from."""
        return self.at(points.relative_to(self.volume.domain.frame.center))

    @abstractmethod
    def size(self) -> Array:
        """About the largest potential of each source."""

    @abstractmethod
    def moment(self, kernel: Kernel, boundary: BoundaryMesh) -> Array:
        """∫ φ f for each, with the φ of `unit_solution`."""

    def only(self, row: int) -> "Source":
        """One source of the batch."""
        rows = slice(row, row + 1)
        peak = None if self.peak is None else self.peak[rows]
        return replace(
            self,
            batch=(),
            modes=self.modes[rows],
            error=self.error[rows],
            spread=self.spread[rows],
            peak=peak,
        )

    def slivers(self, boundary: BoundaryMesh) -> Slivers | None:
        """The slivers of its mesh, unless its `error` counts them."""
        return None

    def flux_ripples(self, boundary: BoundaryMesh, weights: Array) -> Array | float:
        """Σ weights × the fit's error in ∂w/∂n at the nodes, unless `error` has it."""
        return 0.0

    @abstractmethod
    def _worst(self, row: int) -> Array:
        """The point of the frame at which one of them is resolved least."""

    def shortfall(self, row: int) -> Shortfall:
        """Why one source of the batch is not resolved, and where."""
        domain = self.volume.domain
        where = domain.frame.to_world(self._worst(row))
        if self.is_function:
            return Shortfall(Kind.ROUGH_SOURCE, where, facts={"dim": domain.dim})
        resolution = 2 * np.pi / self.volume.frequency
        return Shortfall(Kind.UNRESOLVED_SOURCE, where, facts={"resolution": resolution})


def sampled(function: Function, points: Array, name: str, batch: tuple[int, ...]) -> Array:
    """A function's values at points (..., d), as (b, ...). It gave this batch shape before."""
    values = call(function, points.reshape(-1, points.shape[-1]), name)
    if values.shape[:-1] != batch:
        raise ValueError(
            f"the function for {name} returned the batch shape {batch}, and then "
            f"{values.shape[:-1]}; it must return (..., m) for any m points"
        )
    return values.reshape(int(np.prod(batch)), *points.shape[:-1])

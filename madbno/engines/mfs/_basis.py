"""The basis: exact solutions of the equation, and their traces on and inside the boundary."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, times_real
from madbno.equations._equation import Kernel
from madbno.problem._rows import Rows
from madbno.summation._points import Points

# Entries of a matrix that are worked on at once.
_BLOCK_ENTRIES = 2**23


class Basis(ABC):
    """The s functions φⱼ: fundamental solutions whose charges lie outside the domain.

    A solution is Σ cⱼ φⱼ, and the cⱼ are its *strengths*. The φⱼ are real parts of G, unless they
    must radiate.
    """

    kernel: Kernel
    is_whole: bool
    dtype: np.dtype[np.generic]
    kept_entries: int  # Up to this size a `Trace` keeps its matrix.

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def sum(self, strengths: Array, points: Points, gradient: bool = False) -> Array:
        """Σ cⱼ φⱼ for strengths (b, s), as (b, rows, m). The rows are u and then any gradient."""

    @abstractmethod
    def seconds(self, count: int, tol: float) -> float:
        """The expected time of `sum` at so many points, for each of a batch of 100."""

    @abstractmethod
    def components(self, points: Points, axis: Array | None) -> Array:
        """Every φⱼ, or its derivative along the given axis of each point, as (s, m)."""

    @abstractmethod
    def spanning(self, points: Points, axis: Array | None) -> Array:
        """A real matrix (k, m) whose rows span those of `components` at these points.

        Every row of `components` is a combination of its rows with coefficients of order 1. So
        points that interpolate these k functions interpolate the whole basis, and k may be far
        below s.
        """

    @abstractmethod
    def fill(self, trace: "Trace", out: Array) -> None:
        """Write the trace of every φⱼ to `out`, (s, m)."""

    @abstractmethod
    def reader(self, trace: "Trace") -> Callable[[Array], Array]:
        """The function from strengths (b, s) to the trace of Σ cⱼ φⱼ, (b, m)."""

    def mixed(self, trace: "Trace", weights: Array) -> Array:
        """Weighted sums (m, k) of the trace of every φⱼ, as (s, k)."""
        step = max(256, _BLOCK_ENTRIES // len(self))
        total = trace[:step].matrix() @ weights[:step]
        for lo in range(step, len(trace.points), step):
            total += trace[lo : lo + step].matrix() @ weights[lo : lo + step]
        return total


@dataclass(frozen=True, eq=False)
class Trace:
    """The trace operator at some points: what a row at each makes of a solution.

    On a seam, the twin of a point is the same point in the cell `across` it; elsewhere `across` is
    −1. Without `across`, the twins' terms are left out.
    """

    basis: Basis
    points: Points
    normals: Array
    rows: Rows
    across: Array | None = None

    @classmethod
    def of_u(cls, basis: Basis, points: Points) -> "Trace":
        """The trace that is u at every point."""
        return cls(basis, points, np.zeros_like(points.anchors), Rows.of_u(len(points)))

    def __getitem__(self, some: Array | slice) -> "Trace":
        across = None if self.across is None else self.across[some]
        return Trace(self.basis, self.points[some], self.normals[some], self.rows[some], across)

    @property
    def dtype(self) -> np.dtype[np.generic]:
        """The type of the traces of the basis functions."""
        return np.result_type(self.rows.dtype, self.basis.dtype)

    def matrix(self, out: Array | None = None) -> Array:
        """The trace of every basis function, (s, m)."""
        if out is None:
            out = np.empty((len(self.basis), len(self.points)), self.dtype)
        self.basis.fill(self, out)
        return out

    def of(self, strengths: Array) -> Array:
        """The trace of the solutions with strengths (b, s), as (b, m)."""
        if len(self.basis) * len(self.points) <= self.basis.kept_entries:
            return times_real(strengths, self._kept)
        return self._reader(strengths)

    def mixed(self, weights: Array) -> Array:
        """`matrix() @ weights`, (s, k), without forming the matrix."""
        return self.basis.mixed(self, weights)

    @functools.cached_property
    def _reader(self) -> Callable[[Array], Array]:
        return self.basis.reader(self)

    @functools.cached_property
    def _kept(self) -> Array:
        return self.matrix()

    def __getstate__(self) -> dict[str, object]:
        return {k: value for k, value in self.__dict__.items() if k not in ("_kept", "_reader")}

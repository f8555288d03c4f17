"""Exact solutions to train on, and their values on and inside the boundary."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Equation, Green
from madbno.geometry._domain import Domain
from madbno.kernels._densities import Densities, as_complex
from madbno.kernels._direct import kernel_matrix
from madbno.kernels._points import Points
from madbno.kernels._sums import fast_sum
from madbno.kernels._threads import run_chunks

# Entries up to which a `Reading` keeps its matrix, which makes a solve several times faster.
_KEPT_ENTRIES = 2**23


class Samples:
    """The solutions Re G(x, yⱼ), for sources yⱼ outside a domain of about the given size.

    G is taken in units of that size, so that the offset of a logarithm costs no digits.

    In an exterior they must behave far away. Waves are then the whole outgoing G. Logarithms are
    kept bounded by an opposite charge at one of the sources, the `sink`, whose own sample is 1.
    """

    def __init__(
        self,
        equation: Equation,
        sources: Points,
        size: float,
        radiates: bool = False,
        sink: Points | None = None,
    ) -> None:
        self.equation, self.sources, self.radiates, self.sink = equation, sources, radiates, sink
        self.size: float = size
        self.per_unit = 2.0 ** -round(math.log2(size))
        self._scaled = Points.join([sources, sink] if sink else [sources]).scaled(self.per_unit)

    @classmethod
    def on(cls, equation: Equation, domain: Domain, sources: Points) -> "Samples":
        """Those that suit a domain. The first source should be the deepest."""
        sink = sources[:1] if domain._is_exterior and equation._has_constant_solutions else None
        radiates = domain._is_exterior and equation._wavenumber > 0
        return cls(equation, sources, domain._size, radiates, sink)

    def __len__(self) -> int:
        return len(self.sources)

    def at(self, sources: Points) -> "Samples":
        """Samples of the same kind, with other sources."""
        return Samples(self.equation, sources, self.size, self.radiates, self.sink)

    @functools.cached_property
    def at_infinity(self) -> Array:
        """The limit of each sample in an exterior."""
        if not self.sink:
            return np.zeros(len(self))
        return (self.sources.rows(True) == self.sink.rows(True)).all(axis=0).astype(float)

    def sum(
        self,
        strengths: Array,
        points: Points,
        gradient: bool = False,
        tol: float = 0.0,
        delicate: Callable[[], Array] | None = None,
    ) -> Array:
        """The combinations (b, s) and their gradients at the points, as (b, rows, m).

        Given a `tol`, the sum may run on the tree; see `fast_sum`.
        """
        charges = strengths
        if self.sink:
            charges = np.hstack([strengths, -strengths.sum(axis=1, keepdims=True)])
        arguments = (self.green, self._scaled, points.scaled(self.per_unit), Densities(charges))
        rows = fast_sum(
            *arguments, tol=tol, delicate=delicate, gradient=gradient, real_kernel=not self.radiates
        )
        if self.sink:
            rows[:, 0] += (strengths @ self.at_infinity)[:, None]
        rows[:, 1:] *= self.per_unit
        return rows

    def each(self, points: Points, gradient: bool = False, whole: bool = False) -> Array:
        """Every sample and its gradient at the points, as (s, rows, m).

        With `whole`, the imaginary parts of a complex G follow as further samples.
        """
        parts = 1 + (self.radiates or (whole and self.green.is_complex))
        targets = points.scaled(self.per_unit)
        matrix = kernel_matrix(self.green, self._scaled, targets, gradient=gradient, parts=parts)
        matrix[:, 1:] *= self.per_unit
        if self.radiates:
            matrix = matrix[:1] + 1j * matrix[1:]
        if self.sink:
            matrix = matrix[:, :, :-1] - matrix[:, :, -1:]
            matrix[:, 0] += self.at_infinity[:, None]
        return matrix.transpose(0, 2, 1, 3).reshape(
            len(matrix) * len(self), matrix.shape[1], len(points)
        )

    @functools.cached_property
    def green(self) -> Green:
        """G, in the units of the sums."""
        dim = self.sources.anchors.shape[1]
        return self.equation._in_units_of(1 / self.per_unit)._green(dim)


@dataclass(frozen=True, eq=False)
class Reading:
    """What is read off a solution at some points: u or, where `is_flux`, ∂u/∂n + αu."""

    samples: Samples
    points: Points
    normals: Array
    is_flux: Array
    alpha: Array | float = 0.0

    @classmethod
    def of_u(cls, samples: Samples, points: Points) -> "Reading":
        """U at every point."""
        return cls(samples, points, np.zeros_like(points.anchors), np.zeros(len(points), bool))

    def matrix(self, out: Array | None = None) -> Array:
        """The reading of every sample, (s, m)."""
        matrix = (
            np.empty(
                (len(self.samples), len(self.points)),
                np.result_type(self.alpha, complex if self.samples.radiates else float),
            )
            if out is None
            else out
        )
        gradient = bool(self.is_flux.any())

        def work(lo: int, hi: int) -> None:
            rows = self.samples.at(self.samples.sources[lo:hi]).each(self.points, gradient)
            matrix[lo:hi] = self._pick(rows)

        run_chunks(work, len(self.samples), max(16, 2**18 // max(len(self.points), 1)))
        return matrix

    def of(self, strengths: Array) -> Array:
        """The reading of the combinations (b, s), as (b, m)."""
        if len(self.samples) * len(self.points) <= _KEPT_ENTRIES:
            return times_real(strengths, self._kept)
        return self._pick(self.samples.sum(strengths, self.points, bool(self.is_flux.any())))

    def mixed(self, weights: Array) -> Array:
        """Weighted sums (m, k) of every sample's reading, as (s, k)."""
        step = max(1, _KEPT_ENTRIES // max(len(self.points), 1))
        blocks = [
            replace(self, samples=self.samples.at(self.samples.sources[lo : lo + step])).matrix()
            @ weights
            for lo in range(0, len(self.samples), step)
        ]
        return np.concatenate(blocks)

    @functools.cached_property
    def _kept(self) -> Array:
        return self.matrix()

    def _pick(self, rows: Array) -> Array:
        if rows.shape[1] == 1:
            return rows[:, 0]
        flux = np.einsum("bim,mi->bm", rows[:, 1:], self.normals)
        if np.any(self.alpha):
            flux = flux + self.alpha * rows[:, 0]
        return np.where(self.is_flux, flux, rows[:, 0])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}


def times_real(rows: Array, matrix: Array) -> Array:
    """Rows @ matrix, without NumPy's complex copy of a real matrix for complex rows."""
    if np.iscomplexobj(matrix) or not np.iscomplexobj(rows):
        return rows @ matrix
    return as_complex(np.concatenate([rows.real, rows.imag]) @ matrix)

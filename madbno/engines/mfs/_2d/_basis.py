"""The basis in 2D: the fields of point charges."""

import functools
import math
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array, norms
from madbno._threads import run_chunks
from madbno.engines.mfs._basis import Basis, Trace
from madbno.equations._equation import Kernel
from madbno.problem._2d import Problem2D
from madbno.summation._backends import direct_seconds, tree_seconds
from madbno.summation._densities import Densities
from madbno.summation._direct import kernel_matrix
from madbno.summation._points import Points
from madbno.summation._sums import fast_sum

# Charges beyond this many radii of a box are replaced by a circle of proxies.
_NEAR = 6.0


class Basis2D(Basis):
    """The solutions Re G(x, yⱼ), for charges yⱼ outside a domain of about the given size.

    G is taken in units of that size, so that the offset of a logarithm costs no digits.

    In an exterior they must behave far away. Waves are then the whole outgoing G. Logarithms are
    kept bounded by an opposite charge at one of the charges, the `sink`, whose own basis function
    is 1.
    """

    kept_entries = 2**23

    def __init__(
        self,
        kernel: Kernel,
        charge_points: Points,
        size: float,
        radiates: bool = False,
        sink: Points | None = None,
    ) -> None:
        self.kernel = kernel
        self.charge_points = charge_points
        self.radiates = radiates
        self.sink = sink
        self.size: float = size
        self.dtype = np.dtype(complex if radiates else float)
        self.scale = 2.0 ** -round(math.log2(size))
        self._scaled = Points.join([charge_points, sink] if sink else [charge_points]).scaled(
            self.scale
        )

    @classmethod
    def of(cls, problem: Problem2D, charge_points: Points) -> "Basis2D":
        """The basis that suits a problem. The first point should be the deepest."""
        has_sink = problem.domain.is_exterior and problem.kernel.has_constant_solutions
        sink = charge_points[:1] if has_sink else None
        return cls(problem.kernel, charge_points, problem.domain.frame.size, problem.radiates, sink)

    def __len__(self) -> int:
        return len(self.charge_points)

    def at(self, charge_points: Points) -> "Basis2D":
        """A basis of the same kind, with other charge points."""
        return Basis2D(self.kernel, charge_points, self.size, self.radiates, self.sink)

    @functools.cached_property
    def at_infinity(self) -> Array:
        """The limit of each basis function in an exterior."""
        if not self.sink:
            return np.zeros(len(self))
        return (self.charge_points.rows(True) == self.sink.rows(True)).all(axis=0).astype(float)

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
        arguments = (
            self.scaled_kernel,
            self._scaled,
            points.scaled(self.scale),
            Densities(charges),
        )
        rows = fast_sum(
            *arguments, tol=tol, delicate=delicate, gradient=gradient, real_kernel=not self.radiates
        )
        if self.sink:
            rows[:, 0] += (strengths @ self.at_infinity)[:, None]
        rows[:, 1:] *= self.scale
        return rows

    def each(self, points: Points, gradient: bool = False, whole: bool = False) -> Array:
        """Every basis function and its gradient at the points, as (s, rows, m).

        With `whole`, the imaginary parts of a complex G follow as further basis functions.
        """
        parts = self.kernel.parts if self.radiates or whole else 1
        targets = points.scaled(self.scale)
        matrix = kernel_matrix(
            self.scaled_kernel, self._scaled, targets, gradient=gradient, parts=parts
        )
        matrix[:, 1:] *= self.scale
        if self.radiates:
            matrix = matrix[:1] + 1j * matrix[1:]
        if self.sink:
            matrix = matrix[:, :, :-1] - matrix[:, :, -1:]
            matrix[:, 0] += self.at_infinity[:, None]
        return matrix.transpose(0, 2, 1, 3).reshape(
            len(matrix) * len(self), matrix.shape[1], len(points)
        )

    @functools.cached_property
    def scaled_kernel(self) -> Kernel:
        """G, in the units of the sums."""
        return self.kernel.in_units_of(1 / self.scale)

    def seconds(self, count: int, tol: float) -> float:
        sizes = (self.scaled_kernel, len(self), count, 100)
        return min(direct_seconds(*sizes), tree_seconds(*sizes, tol)) / 100

    def components(self, points: Points, axis: Array | None, whole: bool = False) -> Array:
        """Every φⱼ or one derivative of it, with `whole` as in `each`."""
        values = self.each(points, axis is not None, whole)
        return values[:, 0] if axis is None else values[:, 1 + axis, np.arange(len(points))]

    def spanning(self, points: Points, axis: Array | None) -> Array:
        """The basis functions of the near charges, and a circle of proxies for the others."""
        x = points.anchors
        rate = self.kernel.rate
        center = (x.min(axis=0) + x.max(axis=0)) / 2
        radius: float = max(float(norms(x - center).max()), 1e-5 * self.size)
        distance = norms(self.charge_points.relative_to(center))
        near = distance < _NEAR * radius
        if 2.4 * rate * radius > len(self):  # Proxies would be more.
            near[:] = True
        plain = Basis2D(self.kernel, self.charge_points[near], self.size)
        blocks = [plain.components(points, axis, self.radiates)] if near.any() else []
        if self.sink and axis is None:
            blocks.append(np.ones((1, len(points))))
        if not near.all():
            reach = distance[~near].min()
            waves = rate * radius
            modes = math.ceil(37 / math.log(reach / radius) + 1.2 * waves + 6 * waves ** (1 / 3))
            angles = np.arange(2 * modes + 2) * np.pi / (modes + 1)
            circle = reach * np.column_stack([np.cos(angles), np.sin(angles)])
            # A circle of unit capacity lacks the constants; one more proxy further out has them.
            offsets = np.vstack([circle, [5 * reach, 0]])
            sites = Points(np.broadcast_to(center, offsets.shape), offsets)
            proxies = Basis2D(self.kernel, sites, self.size)
            blocks.append(proxies.components(points, axis, whole=True))
        return np.vstack(blocks)

    def fill(self, trace: Trace, out: Array) -> None:
        gradient = bool(trace.is_flux.any())

        def work(lo: int, hi: int) -> None:
            out[lo:hi] = _pick(
                trace, self.at(self.charge_points[lo:hi]).each(trace.points, gradient)
            )

        run_chunks(work, len(self), max(16, 2**18 // max(len(trace.points), 1)))

    def read(self, trace: Trace, strengths: Array) -> Array:
        return _pick(trace, self.sum(strengths, trace.points, bool(trace.is_flux.any())))


def _pick(trace: Trace, rows: Array) -> Array:
    if rows.shape[1] == 1:
        return rows[:, 0]
    flux = np.einsum("bim,mi->bm", rows[:, 1:], trace.normals)
    if np.any(trace.alpha):
        flux = flux + trace.alpha * rows[:, 0]
    return np.where(trace.is_flux, flux, rows[:, 0])

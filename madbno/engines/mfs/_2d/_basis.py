"""The basis in 2D: the fields of point charges."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import EPS, Array, frozen
from madbno._threads import run_chunks
from madbno.engines.mfs._basis import Basis, Trace
from madbno.equations._equation import Kernel
from madbno.problem._2d import Problem2D
from madbno.summation._backends import direct_seconds, tree_seconds
from madbno.summation._densities import Densities
from madbno.summation._direct import kernel_matrix, matrix_of_rows
from madbno.summation._points import Points
from madbno.summation._sums import FixedSum
from madbno.summation._tree import FINEST_TOL

# Charges beyond this many radii of a box are replaced by a circle of proxies.
_NEAR = 6.0

# From this many near charges on, the circle is drawn in, down to the last number of radii.
_MANY_NEAR = 400
_NEAREST = 1.5

# Among more charges than this, a tree finds the near ones.
_SEARCHED = 4000

# The tree's tolerance as a share of the working one: for traces, and for sums of many traces.
_FOR_TRACES = 1e-2
_FOR_SUMS = 1e-4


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
        is_whole: bool = False,
        sink: Points | None = None,
        working_tol: float = 0.0,
    ) -> None:
        self._working_tol = working_tol
        self.kernel = kernel
        self.charge_points = charge_points
        self.is_whole = is_whole
        self.sink = sink
        self.size: float = size
        self.dtype = np.dtype(complex if is_whole else float)
        self.scale = 2.0 ** -round(math.log2(size))
        self._scaled = Points.join([charge_points, sink] if sink else [charge_points]).scaled(
            self.scale
        )

    @classmethod
    def of(cls, problem: Problem2D, charge_points: Points) -> "Basis2D":
        """The basis that suits a problem. The first point should be the deepest."""
        has_sink = problem.domain.is_exterior and problem.kernel.has_constant_solutions
        sink = charge_points[:1] if has_sink else None
        size = problem.domain.frame.size
        return cls(
            problem.kernel,
            charge_points,
            size,
            problem.needs_whole_kernel,
            sink,
            problem.working_tol,
        )

    def __getstate__(self) -> dict[str, object]:
        return {
            key: value for key, value in self.__dict__.items() if key not in ("_search", "_rows")
        }

    def __len__(self) -> int:
        return len(self.charge_points)

    def at(self, charge_points: Points) -> "Basis2D":
        """A basis of the same kind, with other charge points."""
        return Basis2D(
            self.kernel, charge_points, self.size, self.is_whole, self.sink, self._working_tol
        )

    def with_kernel(self, kernel: Kernel) -> "Basis2D":
        """The same charge points for another equation, in a bounded domain."""
        return Basis2D(kernel, self.charge_points, self.size, working_tol=self._working_tol)

    @functools.cached_property
    def at_infinity(self) -> Array:
        """The limit of each basis function in an exterior."""
        if not self.sink:
            return np.zeros(len(self))
        return (self.charge_points.rows(True) == self.sink.rows(True)).all(axis=0).astype(float)

    def sum(
        self, strengths: Array, points: Points, gradient: bool = False, tol: float = 0.0
    ) -> Array:
        """Σ cⱼ φⱼ and any gradient, as (b, rows, m). Given a `tol`, it may run on the tree."""
        return self._summed(
            self._fixed(self._scaled, points.scaled(self.scale), tol), strengths, gradient
        )

    def integrated(self, points: Points, densities: Densities) -> Array:
        """Σᵢ (qᵢ φⱼ(xᵢ) + pᵢ · ∇φⱼ(xᵢ)) for every j, as (b, s).

        G is symmetric, so this is the field of the q and p at the charge points.
        """
        charges, dipoles = densities
        tol = max(_FOR_SUMS * self._working_tol, FINEST_TOL)
        fixed = self._fixed(points.scaled(self.scale), self._scaled, tol)
        found = fixed.apply(Densities(charges, None if dipoles is None else self.scale * dipoles))
        if not self.sink:
            return found[:, 0]
        total = 0.0 if charges is None else charges.sum(axis=1, keepdims=True)
        return found[:, 0, :-1] - found[:, 0, -1:] + total * self.at_infinity

    def _fixed(self, sources: Points, targets: Points, tol: float) -> FixedSum:
        # Beyond this distance, the rounding of plain coordinates is below the tolerance.
        reach = min(EPS / tol, 1e-3) if tol else 0.0
        return FixedSum(
            self.scaled_kernel, sources, targets, tol, reach=reach, real_kernel=not self.is_whole
        )

    def _summed(self, fixed: FixedSum, strengths: Array, gradient: bool) -> Array:
        charges = strengths
        if self.sink:
            charges = np.hstack([strengths, -strengths.sum(axis=1, keepdims=True)])
        rows = fixed.apply(Densities(charges), gradient)
        if self.sink:
            rows[:, 0] += (strengths @ self.at_infinity)[:, None]
        rows[:, 1:] *= self.scale
        return rows

    def each(self, points: Points, gradient: bool = False, whole: bool = False) -> Array:
        """Every basis function and its gradient at the points, as (s, rows, m).

        With `whole`, the imaginary parts of a complex G follow as further basis functions.
        """
        reals = self.kernel.reals if self.is_whole or whole else 1
        targets = points.scaled(self.scale)
        matrix = kernel_matrix(
            self.scaled_kernel, self._scaled, targets, gradient=gradient, reals=reals
        )
        matrix[:, 1:] *= self.scale
        if self.is_whole:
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
        targets, rate = points.rows(True) * self.scale, self.kernel.rate / self.scale
        x = targets[0] + 1j * targets[1]
        center = complex(*(targets[:2].min(axis=1) + targets[:2].max(axis=1)) / 2)
        radius = max(float(abs(x - center).max()), 1e-5 * self.size * self.scale)
        near, reach = self._near(center, radius)

        def fields(sources: Array, reals: int) -> Array:
            found = matrix_of_rows(self.scaled_kernel, sources, targets, axis is not None, reals)
            if axis is not None:
                found = np.where(axis, found[:, 2], found[:, 1]) * self.scale
            return found.reshape(-1, len(x))

        blocks = [fields(self._rows.take(near, axis=1), self.kernel.reals if self.is_whole else 1)]
        if self.sink and axis is None:
            blocks.append(np.ones((1, len(x))))
        if len(near) < len(self):
            waves = rate * radius
            modes = math.ceil(37 / math.log(reach / radius) + 1.2 * waves + 6 * waves ** (1 / 3))
            proxies = reach * _proxies(modes)
            proxies[0], proxies[1] = center.real, center.imag
            blocks.append(fields(proxies, self.kernel.reals))
        return np.concatenate(blocks)

    def _near(self, center: complex, radius: float) -> tuple[Array, float]:
        """The charges that are near a ball, and the distance from its centre to all the others.

        Lengths are in the units of the sums.
        """
        if 2.4 * self.scaled_kernel.rate * radius > len(self):  # Proxies would be more.
            return np.arange(len(self)), np.inf
        y, reach = self._rows, _NEAR * radius
        some, within = np.arange(len(self)), np.inf
        if len(self) > _SEARCHED:
            reach = min(
                reach, self._search.query([center.real, center.imag], [_MANY_NEAR + 1])[0][0]
            )
            within = 1.3 * max(reach, _NEAREST * radius)
            some = np.sort(self._search.query_ball_point([center.real, center.imag], within))
            y = y.take(some := some.astype(int), axis=1)
        distances = np.hypot((y[0] - center.real) + y[2], (y[1] - center.imag) + y[3])
        if np.count_nonzero(distances <= reach) > _MANY_NEAR:
            reach = np.partition(distances, _MANY_NEAR - 1)[_MANY_NEAR - 1]
        is_near = distances <= max(reach, _NEAREST * radius)
        return some[is_near], float(distances[~is_near].min(initial=within))

    @functools.cached_property
    def _rows(self) -> Array:
        return self._scaled[: len(self)].rows(True)

    @functools.cached_property
    def _search(self) -> KDTree:
        return KDTree(self._scaled[: len(self)].rounded())

    def fill(self, trace: Trace, out: Array) -> None:
        gradient = bool(trace.rows.has_slope.any())

        def work(lo: int, hi: int) -> None:
            out[lo:hi] = _pick(
                trace, self.at(self.charge_points[lo:hi]).each(trace.points, gradient)
            )

        run_chunks(work, len(self), max(16, 2**18 // max(len(trace.points), 1)))

    def reader(self, trace: Trace) -> Callable[[Array], Array]:
        tol = max(_FOR_TRACES * self._working_tol, FINEST_TOL)
        fixed = self._fixed(self._scaled, trace.points.scaled(self.scale), tol)
        own = replace(trace)  # The trace keeps the reader, which must not keep it in turn.
        gradient = bool(trace.rows.has_slope.any())
        return lambda strengths: _pick(own, self._summed(fixed, strengths, gradient))

    def mixed(self, trace: Trace, weights: Array) -> Array:
        if weights.ndim > 1 and len(self) * len(trace.points) <= self.kept_entries:
            return super().mixed(trace, weights)
        rows = weights.reshape(len(weights), -1).T
        charges = rows * trace.rows.value
        dipoles = None
        if trace.rows.has_slope.any():
            dipoles = rows[..., None] * (trace.normals * trace.rows.slope[:, None])
        found = self.integrated(trace.points, Densities(charges, dipoles))
        return found.T.reshape(len(self), *weights.shape[1:])


@functools.cache
def _proxies(modes: int) -> Array:
    """The rows of points on the unit circle. If its capacity is 1, the last gives the constants."""
    z = np.append(np.exp(1j * np.pi * np.arange(2 * modes + 2) / (modes + 1)), 5)
    return frozen(np.array([0 * z.real, 0 * z.real, z.real, z.imag]))


def _pick(trace: Trace, fields: Array) -> Array:
    """The trace of fields (b, 1 or 3, m), which have a gradient if any row has a slope."""
    if fields.shape[1] == 1:
        return fields[:, 0]
    rows = trace.rows
    slopes = np.einsum("bim,mi->bm", fields[:, 1:], trace.normals * rows.slope[:, None])
    return slopes + rows.value * fields[:, 0] if rows.value.any() else slopes

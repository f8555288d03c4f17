"""The basis in 3D: fundamental solutions, at points or integrated over lines and triangles."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from madbno._arrays import Array, norms, spiral, times_real
from madbno._threads import blas_threads, run_chunks
from madbno.engines.mfs._basis import Basis, Trace
from madbno.linalg._ridge import RidgeQR
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._traces import Targets, TreeTraces
from madbno.problem._3d import Problem3D
from madbno.problem._rows import Rows
from madbno.summation._backends import PRODUCT_SECONDS
from madbno.summation._points import Points

# The errors of quadrature, as shares of the working tolerance. Lines of opposite charge nearly
# cancel.
_ON_LINES = 1e-4
_ON_TRIANGLES = 1e-2

# Combinations of the deep basis functions cancel, and may magnify rounding to 1e-16 over this of
# the working tolerance.
_ROUNDING = 1e-12

# The norm of a deep basis function's traces. That of the others is a few times 1.
NORM_OF_DEEP = 30.0

# Seconds for a point, a segment and a triangle at one target.
_SECONDS = (2e-9, 2e-8, 1.2e-8)

# For a plan, charges beyond this many radii of a box are replaced by a sphere of proxies.
_NEAR = 2.0


class Basis3D(Basis):
    """The fields of `Charges` in the domain's frame, each times its `scale`.

    The first few are then combined by the matrix `mix`.
    """

    kept_entries = 2**26

    def __init__(
        self,
        problem: Problem3D,
        charges: Charges,
        scale: Array | None = None,
        mix: Array | None = None,
    ) -> None:
        self.kernel = problem.kernel
        self.domain = problem.domain
        self.is_whole = problem.needs_whole_kernel
        self.dtype = problem.dtype
        self.charges = charges
        self.scale = np.ones(charges.count) if scale is None else scale
        self.mix = np.zeros((0, 0)) if mix is None else mix
        self._working_tol = problem.working_tol

    def __len__(self) -> int:
        return self.charges.count

    def sum(self, strengths: Array, points: Points, gradient: bool = False) -> Array:
        rows = [self.read(self._trace(points, None), strengths)]
        for axis in range(3 if gradient else 0):
            rows.append(self.read(self._trace(points, np.full(len(points), axis)), strengths))
        return np.stack(rows, axis=1)

    def seconds(self, count: int, tol: float) -> float:
        return _direct_seconds(self.charges, count, 100) / 100

    def components(self, points: Points, axis: Array | None) -> Array:
        return self._trace(points, axis).matrix()

    def spanning(self, points: Points, axis: Array | None) -> Array:
        """The near basis functions and the deep ones, and a sphere of proxies for the others."""
        targets = self.targets(self._trace(points, axis))
        center = (targets.x.min(axis=0) + targets.x.max(axis=0)) / 2
        radius = max(float(norms(targets.x - center).max()), 1e-5)
        centers, radii = self.charges.balls
        is_near = norms(centers - center) - radii < _NEAR * radius
        is_near[: len(self.mix)] = True
        degree = math.log(100 / self._working_tol) / math.log(_NEAR) + targets.kernel.rate * radius
        count = math.ceil(degree + 1) ** 2
        if is_near.sum() + count * targets.kernel.reals > 0.6 * len(self):
            blocks = [self.components(points, axis)]
        else:
            near = np.flatnonzero(is_near)
            values = targets.matrix(self.charges.only(near)) * self.scale[near, None]
            proxies = Charges.at(center + _NEAR * radius * spiral(count))
            whole = replace(targets, reals=targets.kernel.reals)
            deep = len(self.mix)
            blocks = [self.mix @ values[:deep], values[deep:], 4 * radius * whole.matrix(proxies)]
        return np.vstack(
            [p for b in blocks for p in ((b.real, b.imag) if np.iscomplexobj(b) else (b,))]
        )

    def fill(self, trace: Trace, out: Array) -> None:
        def take(rows: Array, block: Array) -> None:
            block = self.combined(block.astype(trace.dtype, copy=False))
            is_run = rows[-1] - rows[0] == len(rows) - 1
            out[:, slice(rows[0], rows[-1] + 1) if is_run else rows] = block

        _by_blocks(self.charges, self.targets(trace), take)

    def reader(self, trace: Trace) -> Callable[[Array], Array]:
        return _Reader(self, self.targets(trace)).of

    def read(self, trace: Trace, strengths: Array) -> Array:
        """The trace of Σ cⱼ φⱼ for strengths (b, s), as (b, m), for one use."""
        return self.reader(trace)(strengths)

    def mixed(self, trace: Trace, weights: Array) -> Array:
        reader = _Reader(self, self.targets(trace))
        if not reader.uses_tree(weights.size // len(weights) if len(weights) else 0):
            return super().mixed(trace, weights)
        found = reader.mixed(weights.reshape(len(weights), -1))
        found = self.combined(found.astype(np.result_type(found, self.dtype), copy=False))
        return found.reshape(len(self), *weights.shape[1:])

    def of_charges(self, strengths: Array) -> Array:
        """From the strengths (b, s) of the basis to those of its plain charges."""
        scaled = (strengths * self.scale).astype(np.result_type(strengths, self.mix))
        deep = slice(len(self.mix))
        with blas_threads(1):
            scaled[:, deep] = strengths[:, deep] @ self.mix * self.scale[deep]
        return scaled

    @functools.cached_property
    def split(self) -> tuple[tuple[Array, Charges], tuple[Array, Charges]]:
        """The functions that the tree can sum, and the others; each with its charges.

        The deep ones cancel, and lines lie too close to their targets for a corrected rule.
        """
        is_direct = np.arange(len(self) + 1) < len(self.mix)
        is_direct[self.charges.on_segments] = True
        fast, slow = np.flatnonzero(~is_direct[:-1]), np.flatnonzero(is_direct[:-1])
        return (fast, self.charges.only(fast)), (slow, self.charges.only(slow))

    def targets(self, trace: Trace) -> Targets:
        """A trace in local coordinates."""
        frame = self.domain.frame
        tol = self._working_tol
        return Targets(
            kernel=self.kernel.in_units_of(1 / frame.scale),
            reals=2 if self.is_whole else 1,
            tols=(max(_ON_LINES * tol, 1e-14), max(_ON_TRIANGLES * tol, 1e-10)),
            surface_tol=self.domain.surface_tol,
            x=trace.points.relative_to(frame.center) * frame.scale,
            directions=trace.normals * (trace.rows.slope * frame.scale)[:, None],
            factor=trace.rows.value,
        )

    def combined(self, values: Array) -> Array:
        """Turn values (s, k) of the charges' fields into those of the basis, in place."""
        values *= self.scale[:, None]
        values[: len(self.mix)] = self.mix @ values[: len(self.mix)]
        return values

    def _trace(self, points: Points, axis: Array | None) -> Trace:
        if axis is None:
            return Trace.of_u(self, points)
        return Trace(self, points, np.eye(3)[axis], Rows.of_slope(len(points)))


class _Reader:
    """Products with the matrix of one trace, directly or through a tree that is built once."""

    def __init__(self, basis: Basis3D, targets: Targets) -> None:
        self._basis = basis
        self._targets = targets

    def uses_tree(self, count: int) -> bool:
        """Whether the tree is the faster for so many products."""
        if not count or len(self._basis) * len(self._targets) < 2**22:
            return False
        fast = self._basis.split[0][1]
        by_tree = TreeTraces.seconds(fast, self._targets, count)
        return by_tree < _direct_seconds(fast, len(self._targets), count)

    def of(self, strengths: Array) -> Array:
        """The trace (b, m) for strengths (b, s)."""
        plain = self._basis.of_charges(strengths)
        charges = self._basis.charges
        found = np.zeros(
            (len(plain), len(self._targets)), np.result_type(plain, self._targets.dtype)
        )
        if self.uses_tree(len(plain)):
            (fast, _), (slow, charges) = self._basis.split
            found += self._tree.of(plain[:, fast])
            plain = plain[:, slow]

        def take(rows: Array, block: Array) -> None:
            found[:, rows] += times_real(plain, block)

        _by_blocks(charges, self._targets, take)
        return found

    def mixed(self, weights: Array) -> Array:
        """The sums (s, k) of the plain charges' traces with weights (m, k), by the tree."""
        (fast, _), (slow, charges) = self._basis.split
        dtype = np.result_type(weights, self._targets.dtype)
        found = np.zeros((len(self._basis), weights.shape[1]), dtype)
        found[fast] = self._tree.mixed(weights)
        for rows in self._targets.blocks() if len(slow) else ():
            found[slow] += self._targets[rows].matrix(charges) @ weights[rows]
        return found

    @functools.cached_property
    def _tree(self) -> TreeTraces:
        return TreeTraces(self._basis.split[0][1], self._targets)


def _by_blocks(charges: Charges, targets: Targets, take: Callable[[Array, Array], None]) -> None:
    """Hand the traces of all the charges, at some targets at a time, to `take`."""
    blocks = targets.blocks() if charges.count else []
    with blas_threads(1):
        run_chunks(lambda i, _: take(blocks[i], targets[blocks[i]].matrix(charges)), len(blocks), 1)


def _direct_seconds(charges: Charges, targets: int, count: int) -> float:
    atoms = [len(charges.points), len(charges.segments), len(charges.triangles)]
    return targets * (float(np.dot(_SECONDS, atoms)) + PRODUCT_SECONDS * count * charges.count)


def normalise(traces: Array, deep: int, working_tol: float) -> tuple[Array, Array]:
    """The `scale` and the `mix` of a basis, from the traces (s, m) of its plain charges.

    Each function is scaled to a largest trace of 1, and the first `deep` are made orthogonal. The
    traces are overwritten with those of the new basis.
    """
    scale = np.empty(len(traces))
    for lo in range(0, len(traces), 64):
        rows = slice(lo, lo + 64)
        scale[rows] = 1 / np.maximum(np.abs(traces[rows]).max(axis=1), 1e-200)
        traces[rows] *= scale[rows, None]
    if not deep:
        return scale, np.zeros((0, 0))
    r = RidgeQR.of(traces[:deep].copy(), _ROUNDING / working_tol).r
    mix = NORM_OF_DEEP * linalg.solve_triangular(r, np.eye(deep), trans="T")
    traces[:deep] = mix @ traces[:deep]
    return scale, mix

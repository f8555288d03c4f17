"""The basis in 3D: fundamental solutions, at points or integrated over lines and triangles."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from madbno._arrays import Array, times_real
from madbno._threads import blas_threads, run_chunks
from madbno.engines.mfs._basis import Basis, Trace
from madbno.geometry._3d._bvh import in_blocks
from madbno.potentials._3d._charge_kernels import BLOCK
from madbno.potentials._3d._charges import Charges, fields
from madbno.problem._3d import Problem3D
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
        self.radiates = problem.radiates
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
        atoms = (self.charges.points, self.charges.segments, self.charges.triangles)
        return count * (float(np.dot(_SECONDS, list(map(len, atoms)))) / 100 + 7e-11 * len(self))

    def components(self, points: Points, axis: Array | None) -> Array:
        return self._trace(points, axis).matrix()

    def spanning(self, points: Points, axis: Array | None) -> Array:
        """The real and imaginary parts of the whole basis."""
        values = self.components(points, axis)
        return np.vstack([values.real, values.imag]) if np.iscomplexobj(values) else values

    def fill(self, trace: Trace, out: Array) -> None:

        def take(rows: Array, block: Array) -> None:
            block = self.combined(block)
            is_run = rows[-1] - rows[0] == len(rows) - 1
            out[:, slice(rows[0], rows[-1] + 1) if is_run else rows] = block

        with blas_threads(1):
            self._by_blocks(trace, take)

    def read(self, trace: Trace, strengths: Array) -> Array:
        out = np.empty((len(strengths), len(trace.points)), np.result_type(strengths, trace.dtype))
        scaled = (strengths * self.scale).astype(
            out.dtype if np.iscomplexobj(self.mix) else strengths.dtype
        )

        def take(rows: Array, block: Array) -> None:
            out[:, rows] = times_real(scaled, block)

        with blas_threads(1):
            deep = slice(len(self.mix))
            scaled[:, deep] = strengths[:, deep] @ self.mix * self.scale[deep]
            self._by_blocks(trace, take)
        return out

    def combined(self, values: Array) -> Array:
        """Turn values (s, k) of the charges' fields into those of the basis, in place."""
        values *= self.scale[:, None]
        values[: len(self.mix)] = self.mix @ values[: len(self.mix)]
        return values

    def _trace(self, points: Points, axis: Array | None) -> Trace:
        if axis is None:
            return Trace.of_u(self, points)
        return Trace(self, points, np.eye(3)[axis], np.ones(len(points), bool))

    def _by_blocks(self, trace: Trace, take: Callable[[Array, Array], None]) -> None:
        """Hand the unscaled traces of all basis functions, at some points at a time, to `take`."""
        domain = self.domain
        is_flux = trace.is_flux
        x = trace.points.relative_to(domain.frame.center) * domain.frame.scale
        factor = np.where(is_flux, trace.alpha, 1.0)
        directions = trace.normals * (is_flux * domain.frame.scale)[:, None]
        targets = np.column_stack([x, directions, factor.real])
        order = in_blocks(x, BLOCK)
        tols = (
            max(_ON_LINES * self._working_tol, 1e-14),
            max(_ON_TRIANGLES * self._working_tol, 1e-10),
        )
        kernel = self.kernel.in_units_of(1 / domain.frame.scale)
        apply = fields(kernel, self.charges, 2 if self.radiates else 1, tols, domain.surface_tol)

        def read(chosen: Array) -> Array:
            parts = apply(chosen)
            return parts[0] + 1j * parts[1] if self.radiates else parts[0]

        def work(lo: int, hi: int) -> None:
            rows = np.sort(order[lo:hi])
            block = read(targets[rows]).astype(trace.dtype, copy=False)
            if factor[rows].imag.any():
                block += 1j * read(np.column_stack([x[rows], 0 * x[rows], factor[rows].imag]))
            take(rows, block)

        run_chunks(work, len(x), BLOCK)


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
    ridge = _ROUNDING / working_tol * np.eye(deep)
    r = linalg.qr(np.hstack([traces[:deep], ridge]).T, mode="raw", overwrite_a=True)[1]
    mix = NORM_OF_DEEP * linalg.solve_triangular(r, np.eye(deep), trans="T")
    traces[:deep] = mix @ traces[:deep]
    return scale, mix

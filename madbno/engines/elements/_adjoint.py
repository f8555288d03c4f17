"""Some results and their estimates as weights on the loads, so that a row needs no solve."""

import numpy as np

from madbno._arrays import Array, largest_of_rows, times_real
from madbno.engines.elements._level import Level, Loads
from madbno.linalg._maps import LinearMap

# The numbers in the work arrays of the results whose weights are found together.
_WORK = 2**22

# From so many weights on they are kept in single precision, unless the accuracy is finer than this.
_MANY = 2**21
_SINGLE = 3e-6


class Adjoint:
    """It has weights on f only `with_f`."""

    def __init__(self, level: Level, results: LinearMap, with_f: bool) -> None:
        self.with_f = with_f
        count = results.shape[1]
        dtype = np.result_type(results.dtype, level.system.dtype)
        if self.size(level, count, with_f) > _MANY and level.system.accuracy > _SINGLE:
            dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        given, unknowns = level.basis.size - level.basis.unknowns, level.basis.unknowns * with_f
        # For the results and then for their errors; but the top has weights only for those.
        self._weights = Loads(
            *(np.empty((n * count, m), dtype) for n, m in ((2, given), (1, given), (2, unknowns)))
        )
        self._scales = np.empty(count)
        level.expect(2 * count)
        step = int(np.clip(_WORK // level.basis.size, 16, 512))
        for lo in range(0, count, step):
            rows = results.transposed(np.eye(min(step, count - lo), count, lo))
            some = slice(lo, lo + len(rows))
            self._scales[some] = scales = largest_of_rows(rows) + 1e-300
            for kept, found in zip(
                self._weights, level.adjoint(rows / scales[:, None]), strict=True
            ):
                halves = len(kept) // count
                found = found.reshape(2, len(rows), found.shape[1])[-halves:, :, : kept.shape[1]]
                kept.reshape(halves, count, kept.shape[1])[:, some] = found
        sums = [np.abs(own[:count]).sum(axis=1) for own in (self._weights.given, self._weights.f)]
        self._rounding = np.finfo(dtype).eps * np.array(sums) * self._scales

    @staticmethod
    def size(level: Level, count: int, with_f: bool) -> int:
        """The weights that so many results would have."""
        basis = level.basis
        return count * (3 * (basis.size - basis.unknowns) + 2 * with_f * basis.unknowns)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(array.nbytes for array in self._weights)

    def apply(self, loads: Loads) -> tuple[Array, Array]:
        """The results (b, m), and the absolute values of their errors, with those of rounding."""
        count = len(self._scales)
        found = np.zeros((len(loads.given), 2 * count), np.result_type(*loads, self._weights.f))
        sizes = np.zeros((3, len(found)))
        for size, rows, weights in zip(sizes, loads, self._weights, strict=True):
            if weights.size and (largest := largest_of_rows(rows)).any():
                size[:] = largest
                real = weights.real.dtype
                dtype = np.result_type(real, 1j) if np.iscomplexobj(rows) else real
                rows = (rows / (largest[:, None] + 1e-300)).astype(dtype)
                found[:, -len(weights) :] += largest[:, None] * times_real(rows, weights.T)
        values, errors = np.hsplit(found * np.tile(self._scales, 2), 2)
        return values, np.abs(errors) + sizes[::2].T @ self._rounding

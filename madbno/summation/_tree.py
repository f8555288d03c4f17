"""The C++ treecode, on NumPy arrays."""

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, as_complex
from madbno._memory import require_memory
from madbno._simd import LEVELS, highest_level
from madbno._threads import free_threads, run_chunks
from madbno.equations._equation import Kernel
from madbno.summation import _fmm
from madbno.summation._densities import Densities

# Rounding in the expansions leaves no more digits than this.
FINEST_TOL = 1e-14

# Bytes for each source or target, expansions included: a little over what was measured.
_BYTES_PER_POINT = {2: 130, 3: 300}

# Threads take whole densities, each with expansions of its own, if those take under this many
# bytes. They take at most this many at a time, so that Ctrl-C does not wait long.
_SHARED_BYTES = 2**28
_MOST_IN_A_SHARE = 18

# From so many densities on, they share their direct sums, in a tree with larger leaves.
_BATCH = 4


def instruction_level() -> str:
    """The best that the processor runs, up to the cap in MADBNO_SIMD."""
    return _fmm.levels()[: highest_level() + 1][-1]


class Tree:
    """A fast multipole sum over fixed points, which the caller must not change."""

    def __init__(self, kernel: Kernel, sources: Array, targets: Array, tol: float) -> None:
        self._kernel = kernel
        self._count = len(targets)
        points = len(sources) + len(targets)
        needed = points * _BYTES_PER_POINT[kernel.dim] * kernel.reals
        require_memory(needed, f"a tree of {points:,} points", "Take the targets in parts.")
        self._is_small = kernel.dim == 2 and needed < _SHARED_BYTES
        self._points = sources, targets
        self._tol = max(tol, FINEST_TOL)
        self._level = LEVELS.index(instruction_level())
        self._cores: dict[bool, _fmm.Tree] = {}

    def core(self, for_batches: bool = False) -> _fmm.Tree | None:
        """The boxes, which are built on first use, unless there are no sources or no targets."""
        kernel = self._kernel
        if for_batches not in self._cores and all(map(len, self._points)):
            closest = _closest_pair(*self._points) if kernel.decay else 0.0
            sources, targets = self._points
            arguments = (kernel.name, kernel.parameter, closest, sources, targets, self._tol)
            self._cores[for_batches] = _fmm.Tree(
                *arguments, for_batches, self._level, free_threads()
            )
        return self._cores.get(for_batches)

    def sum(self, densities: Densities, gradient: bool) -> list[Array]:
        """The potential, (b, m), and then any gradient, (b, m, d)."""
        if densities.is_complex and not self._kernel.is_complex:
            return [as_complex(result) for result in self.sum(densities.as_real(), gradient)]
        dtype = complex if self._kernel.is_complex else float
        shape = (densities.batch, self._count)
        shapes = [shape, (*shape, self._kernel.dim)] if gradient else [shape]
        results = [np.zeros(each, dtype) for each in shapes]
        if (core := self.core(densities.batch >= _BATCH)) is None:
            return results
        q, p = densities.each(lambda array: np.require(array, dtype, ["C", "A"]).view(float))
        arrays = [q, p, results[0].view(float), results[1].view(float) if gradient else None]

        def work(lo: int, hi: int) -> None:
            q, p, values, vectors = (None if array is None else array[lo:hi] for array in arrays)
            assert values is not None
            core.apply(q, p, values, vectors, free_threads())

        # A thread for each share of a batch never waits for another, as the threads of one sum do
        # at every level of a deep tree. No result depends on how a batch is shared out.
        threads = free_threads()
        is_shared = self._is_small and densities.batch >= 2 * threads
        share = min(-(-densities.batch // threads), _MOST_IN_A_SHARE)
        run_chunks(
            work, densities.batch, share if is_shared and threads > 1 else max(densities.batch, 1)
        )
        return results


def _closest_pair(sources: Array, targets: Array) -> float:
    """The distance of a close pair from a sample, whose term sets the size of a decaying sum."""
    y, x = (points[:: 1 + len(points) // 1500] for points in (sources, targets))
    distances = KDTree(y).query(x, 2)[0]
    return float(distances[distances > 1e-100].min(initial=np.inf))

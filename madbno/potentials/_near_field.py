"""Potentials at fixed targets, as a plain quadrature rule plus corrections for the near cells.

    u(xᵢ) = Σⱼ (qⱼ G(xᵢ, yⱼ) + pⱼ · ∇_y G(xᵢ, yⱼ)) + Σ_c w(i, c) · a(c)

The first sum is the plain rule, with nodes yⱼ, and runs directly or on the tree. The second is over
the cells c that are near target i: a(c) are the coefficients of the density on the cell, and
w(i, c) is what the plain rule misses of their integrals. Every kind of cell has its own way to find
the w, and all share this driver, which finds them once and keeps them.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled
from madbno._threads import run_chunks
from madbno.equations._equation import Kernel
from madbno.summation._densities import Densities
from madbno.summation._points import Points
from madbno.summation._sums import fast_sum

# Corrections of up to this size are kept for the next density. Larger ones are found anew.
_MOST_KEPT_BYTES = 2**28


@dataclass(frozen=True)
class SumOptions:
    """What is summed, how well, and where."""

    kernel: Kernel
    tol: float
    real_kernel: bool = False  # Whether Re G takes the place of G.
    backend: str = "auto"


class Corrections:
    """The weights w, (pairs, width), of some pairs of a cell and a target, sorted by cell."""

    def __init__(self, cell: Array, target: Array, weights: Array) -> None:
        first = np.flatnonzero(np.diff(cell, prepend=-1))
        self.cells = cell[first]  # The distinct ones.
        self.starts = np.append(first, len(cell))
        self.target = target
        self.weights = weights

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return self.weights.nbytes + self.target.nbytes

    def summed(self, coefficients: Array, count: int) -> Array:
        """Σ w · a, (b, count), for the coefficients (b, cells, width) on its own `cells`."""
        dtype = np.result_type(coefficients, self.weights)
        columns = np.ascontiguousarray(coefficients.transpose(1, 2, 0), dtype)
        # Real weights take a complex column as a pair of real ones.
        columns = columns.view(self.weights.dtype)
        by_pair = np.empty((len(self.target), columns.shape[2]), columns.dtype)
        weigh = functools.partial(_weigh, self.weights, self.starts, columns, by_pair)
        run_chunks(weigh, len(self.cells), 256)
        return _gathered(by_pair, self.target, count).view(dtype).T


class CorrectedSum(ABC):
    """The formula above. A subclass says what the corrections are, and what a density gives."""

    def __init__(self, options: SumOptions, nodes: Points, targets: Points) -> None:
        self._options = options
        self._nodes = nodes
        self._targets = targets
        self._kept: list[Corrections] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": None}

    @abstractmethod
    def _corrections(self) -> Iterable[Corrections]:
        """Find the corrections, in blocks that each fit in memory."""

    def _sum(
        self, strengths: Densities, coefficients: Callable[[Array], Array], component: int = 0
    ) -> Array:
        """The potential (b, m), or the `component` of its gradient that is counted from 1.

        `strengths` are the q and p, and `coefficients(cells)` gives the a, as (b, cells, width).
        """
        options = self._options
        values = fast_sum(
            options.kernel,
            self._nodes,
            self._targets,
            strengths,
            tol=options.tol,
            backend=options.backend,
            gradient=component > 0,
            real_kernel=options.real_kernel,
        )[:, component]
        for block in self._blocks() if values.size else ():
            values += block.summed(coefficients(block.cells), values.shape[1])
        return values

    def _blocks(self) -> Iterator[Corrections]:
        if self._kept is not None:
            yield from self._kept
            return
        kept = []
        size = 0
        for block in self._corrections():
            size += block.nbytes
            kept.append(block)
            if size > _MOST_KEPT_BYTES:
                kept.clear()
            yield block
        if size <= _MOST_KEPT_BYTES:
            self._kept = kept


@compiled
def _weigh(weights: Array, starts: Array, columns: Array, out: Array, lo: int, hi: int) -> None:
    """out[pair] = weights[pair] @ columns[cell], for the pairs of the cells from lo to hi."""
    for cell in range(lo, hi):
        first = starts[cell]
        last = starts[cell + 1]
        if out.shape[1] == 1:
            np.dot(weights[first:last], columns[cell].ravel(), out[first:last].ravel())
        else:
            np.dot(weights[first:last], columns[cell], out[first:last])


@compiled
def _gathered(rows: Array, target: Array, count: int) -> Array:
    out = np.zeros((count, rows.shape[1]), rows.dtype)
    for pair in range(len(target)):
        for b in range(rows.shape[1]):
            out[target[pair], b] += rows[pair, b]
    return out

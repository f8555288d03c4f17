"""Nested interpolative decompositions: the values at many points from those at a few.

In a small box, every function of a smooth family is fixed by its values at a few of the box's
points, its skeleton. An interpolative decomposition finds them, and the matrix that gives the rest.
The skeletons of two boxes have a skeleton in turn, and so on up a tree. Only the last must be
computed directly. Each other point then costs one short scalar product, and as much memory.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from madbno._arrays import EPS, Array
from madbno._jit import compiled
from madbno.linalg._interpolative import Interpolative, interpolative, sketched
from madbno.linalg._maps import LinearMap
from madbno.linalg._program import Program

# Entries in a leaf, normally and from _MANY entries on. Fewer save arithmetic in each call, and
# more save time in the set-up. Tuned on the grids of benchmarks/test_batches.py and test_setup.py.
_LEAF = 128
_LEAF_OF_MANY = 512
_MANY = 100_000
# A decomposition is kept if it removes this share of the entries.
_WORTHWHILE = 0.15
# It is tried on up to this many entries.
_MOST_ENTRIES = 1500
# More functions than this are first mixed by a sparse matrix, which is cheaper than a dense one.
_MANY_ROWS = 1500


class Skeletons:
    """The tree of decompositions for some `entries`, which are numbers of a function's values.

    `position(entries)` gives their points. `spanning(entries)` gives real rows whose combinations,
    with coefficients of norm about 1, are all the functions of the family at those entries. Each
    step errs by about `cutoff` on such a combination.
    """

    def __init__(
        self,
        entries: Array,
        position: Callable[[Array], Array],
        spanning: Callable[[Array], Array],
        cutoff: float,
    ) -> None:
        self._position = position
        self._spanning = spanning
        self._cutoff = cutoff
        self._rng = np.random.default_rng(0)
        self._leaf = _LEAF_OF_MANY if len(entries) > _MANY else _LEAF
        self.steps: list[Interpolative] = []  # Children come before their parents.
        self.top = self._reduce(entries)

    def _reduce(self, entries: Array) -> Array:
        """The skeleton of a box, after those of its two halves."""
        if len(entries) > self._leaf:
            x = self._position(entries)
            along = x[:, np.argmax([np.ptp(column) for column in x.T])]
            order = np.argpartition(along, len(entries) // 2)
            halves = np.array_split(entries[order], [len(entries) // 2])
            entries = np.concatenate([self._reduce(np.sort(half)) for half in halves])
        return self._decompose(entries) if 0 < len(entries) <= _MOST_ENTRIES else entries

    def _decompose(self, entries: Array) -> Array:
        matrix = self._spanning(entries)
        if len(matrix) > max(_MANY_ROWS, 3 * len(entries)):
            matrix = sketched([matrix], 2 * len(entries) + 8)
        if len(matrix) > len(entries):
            # Random combinations keep the lengths of the columns, and so the meaning of the cutoff.
            mix = self._rng.random((len(entries), len(matrix))) - 0.5
            matrix = (mix * math.sqrt(12 / len(entries))) @ matrix
        found = interpolative(matrix, self._cutoff, (1 - _WORTHWHILE) * len(entries), 8 * EPS)
        if found is None or not matrix.any():
            return entries
        skeleton = entries[found.skeleton]
        rest = entries[found.rest]
        order = np.argsort(rest)
        self.steps.append(Interpolative(skeleton, rest[order], found.weights[:, order]))
        return skeleton


class NestedInterpolation(LinearMap):
    """x → the values at `count` entries, given the map `top` from x to the last skeleton's.

    Entries that the skeletons do not cover are 0.
    """

    def __init__(self, top: LinearMap, skeletons: Skeletons, count: int) -> None:
        self.top = top
        self.shape = (top.shape[0], count)
        self.dtype = top.dtype
        # Values are found in this order: the top's, those of each step from the root down, and one
        # for the entries that are not covered.
        steps = skeletons.steps[::-1]
        order = np.concatenate([skeletons.top, *(step.rest for step in steps)])
        self._found = len(order)
        self._slots = np.full(count, len(order), np.uint32)
        self._slots[order] = np.arange(len(order))
        self._skeletons = self._slots[np.concatenate([order[:0], *(s.skeleton for s in steps)])]
        self._sizes = np.array([step.weights.T.shape for step in steps], np.int64).reshape(-1, 2)
        self._matrices = np.concatenate([np.empty(0), *(step.weights.T.ravel() for step in steps)])

    @property
    def nbytes(self) -> int:
        arrays = (self._slots, self._skeletons, self._sizes, self._matrices)
        return self.top.nbytes + sum(array.nbytes for array in arrays)

    def apply(self, rows: Array) -> Array:
        dtype = np.result_type(rows, self.dtype)
        out = np.empty((len(rows), self.shape[1]), dtype)
        self.write(rows.astype(dtype, copy=False), out, 0.0)
        return out

    def write(self, rows: Array, out: Array, uncovered: float) -> None:
        """`apply` into a C-contiguous array, with a value for the entries that are not covered."""
        values = np.empty((self._found + 1, len(rows)), out.dtype)
        self.top.apply_as_columns(rows, values[: self.top.shape[1]])
        self._interpolate(values, out, uncovered)

    def write_matrix(self, out: Array, uncovered: float) -> None:
        """`write` for the unit vectors."""
        values = np.empty((self._found + 1, len(out)), out.dtype)
        values[: self.top.shape[1]] = self.top.matrix().T
        self._interpolate(values, out, uncovered)

    def adjoint(self, rows: Array) -> Array:
        values = np.zeros((len(rows), self._found + 1), rows.dtype)
        values[:, self._slots] = rows
        for skeleton, rest, weights in reversed(list(self._steps())):
            values[:, skeleton] += values[:, rest] @ weights.T
        return self.top.adjoint(values[:, : self.top.shape[1]])

    def emit(self, program: Program, given: Array) -> Array:
        slots = program.slots(self._found + 1)
        self.top.emit_into(program, given, slots[: self.top.shape[1]])
        for skeleton, rest, weights in self._steps():
            program.product(slots[skeleton], weights, slots[rest])
        return slots[self._slots]

    def _interpolate(self, values: Array, out: Array, uncovered: float) -> None:
        values[-1] = uncovered
        # Complex numbers are pairs of real columns.
        _expand(values.view(float), self.top.shape[1], self._sizes, self._skeletons, self._matrices)
        _transpose(values, self._slots, out)

    def _steps(self) -> Iterator[tuple[Array, slice, Array]]:
        """From the root down: the values that each step reads, those it finds, and its weights."""
        filled = self.top.shape[1]
        at = 0
        entry = 0
        for rest, rank in self._sizes:
            weights = self._matrices[entry : entry + rest * rank].reshape(rest, rank).T
            yield self._skeletons[at : at + rank], slice(filled, filled + rest), weights
            filled += rest
            at += rank
            entry += rest * rank


@compiled
def _expand(values: Array, filled: int, sizes: Array, skeletons: Array, matrices: Array) -> None:
    """Fill the slots of `values`, (slots, b), after the first `filled`, parents first."""
    count = values.shape[1]
    at = 0
    entry = 0
    gathered = np.empty((_MOST_ENTRIES, count))
    for step in range(len(sizes)):
        rest, rank = sizes[step, 0], sizes[step, 1]
        for i in range(rank):
            line = gathered[i]
            given = values[skeletons[at + i]]
            for b in range(count):
                line[b] = given[b]
        matrix = matrices[entry : entry + rest * rank].reshape(rest, rank)
        if count == 1:
            np.dot(matrix, gathered[:rank].ravel(), values[filled : filled + rest].ravel())
        else:
            np.dot(matrix, gathered[:rank], values[filled : filled + rest])
        filled += rest
        at += rank
        entry += rest * rank


@compiled
def _transpose(values: Array, slots: Array, out: Array) -> None:
    """out[b, row] = values[slots[row], b], in blocks of rows that stay in the cache."""
    for start in range(0, len(slots), 512):
        block = slots[start : start + 512]
        for b in range(len(out)):
            line = out[b, start : start + 512]
            for i in range(len(block)):
                line[i] = values[block[i], b]

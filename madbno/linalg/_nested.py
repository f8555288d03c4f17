"""Nested interpolative decompositions: the values at many points from those at a few.

In a small box, every function of a smooth family is fixed by its values at a few of the box's
points, its skeleton. An interpolative decomposition finds them, and the matrix that gives the rest.
The skeletons of two boxes have a skeleton in turn, and so on up a tree. Only the last must be
computed directly. Each other point then costs one short scalar product, and as much memory.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from madbno._arrays import EPS, Array
from madbno._simd import highest_level
from madbno.linalg import _interpolation
from madbno.linalg._interpolative import Interpolative, real_interpolative
from madbno.linalg._maps import LinearMap
from madbno.linalg._program import Program

# Entries in a leaf: normally; for a map that serves many rows; and from _MANY entries on. Fewer
# save arithmetic in each call, and more save set-up. Tuned on benchmarks/test_batches.py.
LEAF = 128
SMALL_LEAF = 64
_LEAF_OF_MANY = 512
_MANY = 100_000
# A decomposition is kept if it removes this share of the entries.
_WORTHWHILE = 0.15
# It is tried on up to this many entries.
_MOST_ENTRIES = 1500

# From so many entries on, their values for a batch would leave the cache. So the leaves write
# theirs straight into the result, if this share of their entries follow one another there.
_LATE = 30_000
_IN_RUNS = 0.4

# The bytes of each value that are found at a time: 32 real right-hand sides. They are halved if
# all the stored values would take more than the second number.
_BYTES = 256
_MOST_BYTES = 2**26

# The relative error of a term in a sum, in units of the last place.
_ROUNDINGS = 4.0


class Skeletons:
    """The tree of decompositions for some `entries`, which are numbers of a function's values.

    `position(entries)` gives their points. `spanning(entries)` gives real rows whose combinations,
    with coefficients of norm about 1, are all the functions of the family at those entries. Each
    step errs by about `cutoff` on such a combination. Without `spanning` there are no steps.
    """

    def __init__(
        self,
        entries: Array,
        position: Callable[[Array], Array],
        spanning: Callable[[Array], Array] | None,
        cutoff: float,
        leaf: int = LEAF,
    ) -> None:
        self._position = position
        self._spanning = spanning
        self._cutoff = cutoff
        self._leaf = _LEAF_OF_MANY if len(entries) > _MANY else leaf
        self.steps: list[Interpolative] = []  # Children come before their parents.
        self.top = entries if spanning is None else self._reduce(entries)

    def _reduce(self, entries: Array) -> Array:
        """The skeleton of a box, after those of its two halves."""
        if len(entries) > self._leaf:
            x = self._position(entries)
            x, middle = np.ascontiguousarray(x.T), len(entries) // 2
            along = x[(x.max(axis=1) - x.min(axis=1)).argmax()]
            entries = entries[along.argpartition(middle)]
            halves = entries[:middle], entries[middle:]
            entries = np.concatenate([self._reduce(np.sort(half)) for half in halves])
        return self._decompose(entries) if 0 < len(entries) <= _MOST_ENTRIES else entries

    def _decompose(self, entries: Array) -> Array:
        assert self._spanning is not None
        matrix = self._spanning(entries)
        found = real_interpolative([matrix], self._cutoff, 8 * EPS)
        if len(found.skeleton) > (1 - _WORTHWHILE) * len(entries) or not matrix.any():
            return entries
        skeleton = entries[found.skeleton]
        rest = entries[found.rest]
        order = rest.argsort()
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
        # Values are found in this order: one for the entries that are not covered, the top's, and
        # those of each step, as late as it can run, so that they are still cached when written.
        steps = skeletons.steps[::-1]
        due = _first_uses(skeletons.steps, count)[::-1]
        is_late = _are_late(steps, count)
        turns = np.lexsort((due, is_late))
        steps = [steps[i] for i in turns]
        self._stored = int((~is_late).sum())
        order = np.concatenate([skeletons.top, *(step.rest for step in steps)])
        self._found = 1 + len(order)
        self._slots = np.zeros(count, np.uint32)
        self._slots[order] = np.arange(1, self._found)
        self._skeletons = self._slots[np.concatenate([order[:0], *(s.skeleton for s in steps)])]
        rest, rank = np.array([step.weights.T.shape for step in steps], np.int64).reshape(-1, 2).T
        first, *starts = (np.cumsum(sizes) - sizes for sizes in (rest, rank, rest * rank))
        first += 1 + top.shape[1]
        self._table = np.column_stack(
            [rest, rank, first, *starts, due[turns]]
        )  # As in csrc/nested.
        late = np.searchsorted(first, self._slots, "right") - 1 if is_late.any() else order[:0]
        self._late = late.astype(np.uint32)
        stored = int(rest[: self._stored].sum())
        self._bytes = _BYTES if _BYTES * stored <= _MOST_BYTES else _BYTES // 2
        slack = np.zeros(_interpolation.SLACK)
        self._matrices = np.concatenate([*(step.weights.T.ravel() for step in steps), slack])

    @property
    def nbytes(self) -> int:
        held = [array.nbytes for array in vars(self).values() if isinstance(array, np.ndarray)]
        return self.top.nbytes + sum(held)

    @property
    def products(self) -> int:
        """The multiplications for one row, if the top is a real matrix."""
        return math.prod(self.top.shape) + len(self._matrices)

    def apply(self, rows: Array) -> Array:
        out = np.empty((len(rows), self.shape[1]), np.result_type(rows, self.dtype))
        self.interpolate(self.top.apply(rows), out, 0.0)
        return out

    def interpolate(
        self,
        top: Array,
        out: Array,
        uncovered: float,
        adds: bool = False,
        offsets: Array | None = None,
        rounding: float = math.inf,
    ) -> None:
        """From the top's values (b, k) to a C-contiguous array, in the precision of that.

        The entries that are not covered get `uncovered`. If it `adds`, `out` is added to. Any
        `offsets`, (b,), are added to all the entries of their rows. The work is in float64 if
        float32 might lose more than `rounding` of the values' size.
        """
        real = out.real.dtype
        if real == np.float32 and _ROUNDINGS * np.finfo(real).eps * self._gain > rounding:
            wide = np.empty(out.shape, np.result_type(out, float))
            self.interpolate(top, wide, uncovered, False, offsets)
            out[...] = out + wide if adds else wide
            return
        given = top, np.zeros(len(out)) if offsets is None else offsets
        top, offsets = (np.ascontiguousarray(a, out.dtype)[..., None].view(real) for a in given)
        out = out[..., None].view(real)
        matrices = self._matrices if real == self._matrices.dtype else self._single_matrices
        indices = self._table, self._stored, self._skeletons, self._slots, self._late
        _interpolation.interpolate(
            *indices, matrices, top, offsets, out, uncovered, adds, self._bytes, highest_level()
        )

    def adjoint(self, rows: Array) -> Array:
        values = np.zeros((len(rows), self._found), rows.dtype)
        values[:, self._slots] = rows
        for skeleton, rest, weights in reversed(list(self._steps())):
            values[:, skeleton] += values[:, rest] @ weights.T
        return self.top.adjoint(values[:, 1 : 1 + self.top.shape[1]])

    def emit(self, program: Program, given: Array) -> Array:
        slots = program.slots(self._found)
        self.top.emit_into(program, given, slots[1 : 1 + self.top.shape[1]])
        for skeleton, rest, weights in self._steps():
            program.product(slots[skeleton], weights, slots[rest])
        return slots[self._slots]

    @functools.cached_property
    def _gain(self) -> float:
        """The largest error of an entry if every term has a random relative error of about 1."""
        errors = np.random.default_rng(0).standard_normal((4, self._found), np.float32)
        for skeleton, rest, weights in self._steps():
            errors[:, rest] *= np.linalg.norm(weights, axis=0)
            errors[:, rest] += errors[:, skeleton] @ weights
        return float(np.abs(errors).max())

    @functools.cached_property
    def _single_matrices(self) -> Array:
        return self._matrices.astype(np.float32)

    def _steps(self) -> Iterator[tuple[Array, slice, Array]]:
        """Parents first: the values that each step reads, those it finds, and its weights."""
        for rest, rank, first, at, entry, _ in self._table:
            weights = self._matrices[entry : entry + rest * rank].reshape(rest, rank).T
            yield self._skeletons[at : at + rank], slice(first, first + rest), weights


def _first_uses(steps: list[Interpolative], count: int) -> Array:
    """For steps with children first: the least entry that depends on each."""
    first = np.arange(count)
    found = np.empty(len(steps), np.int64)
    for i, (skeleton, rest, _) in enumerate(steps):
        found[i] = first[rest].min()
        first[skeleton] = np.minimum(first[skeleton], found[i])
    return found


def _are_late(steps: list[Interpolative], count: int) -> Array:
    """Which steps should write straight into the result. No other reads from those."""
    is_read = np.zeros(count, bool)
    for step in steps:
        is_read[step.skeleton] = True
    is_leaf = np.array([count >= _LATE and not is_read[step.rest].any() for step in steps], bool)
    runs = [np.mean(np.diff(s.rest, prepend=-2) == 1) for s in itertools.compress(steps, is_leaf)]
    return is_leaf & (sum(runs) >= _IN_RUNS * len(runs))

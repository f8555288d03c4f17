"""A kernel matrix, compressed by recursive skeletonisation: hierarchically semiseparable (HSS)."""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._threads import blas_threads, run_chunks
from madbno.linalg._boxes import Box
from madbno.linalg._clusters import Active, halved_tree, outside, product, skeleton_of, upwards
from madbno.linalg._interpolative import Interpolative
from madbno.linalg._kernel_matrix import LayerMatrix
from madbno.linalg._maps import LinearMap
from madbno.linalg._program import Program

# The most sources and tests in a leaf. Tuned on the plans of benchmarks/test_surfaces.py.
_SOURCES = 128
_TESTS = 320

# Rows that go through the tree together, and the most numbers in their work arrays.
_BATCH = 96
_WORK = 2**24


class _Coupling(NamedTuple):
    """Entries between some members of a box; each pair has the sources' first."""

    members: tuple[slice, slice]
    block: Array


class _Compressed(NamedTuple):
    """A leaf holds all the entries between its members, and a parent those between its children."""

    children: tuple[int, ...]
    leaf: tuple[Array, Array]  # Its sources and tests, if it is one.
    skeletons: tuple[Interpolative, Interpolative]
    couplings: list[_Coupling]


class SkeletonMatrix(LinearMap):
    """x → x A, to about `tol` after the matrix's own scaling. It can keep `single` precision."""

    def __init__(
        self, matrix: LayerMatrix, tol: float, single: bool = False, on_a_surface: bool = False
    ) -> None:
        self.shape = (len(matrix.sources.centers), len(matrix.tests.centers))
        self.dtype = matrix.dtype
        self._single = single
        tree = halved_tree(matrix.sources, matrix.tests, lambda n, m: n <= _SOURCES and m <= _TESTS)
        sources = Active(matrix.sources, tree, {box: box.rows for box in tree.leaves})
        tests = Active(matrix.tests, tree, {box: box.columns for box in tree.leaves})

        def reduced(box: Box, own: Active, others: Active) -> Interpolative:
            index = own.of(box)
            is_seen = box is not tree.root and len(index)
            seen = (
                outside(matrix, index, own is sources, box, others, tol, on_a_surface)
                if is_seen
                else []
            )
            found = skeleton_of(seen, own.items.scale[index], tol)
            return found._replace(weights=self._rounded(found.weights))

        def work(box: Box) -> _Compressed:
            children = box.children
            leaf = sources.of(box), tests.of(box)
            pairs = [(slice(None), slice(None))]
            if children:
                i, j = (len(side.members[children[0]]) for side in (sources, tests))
                pairs = [(slice(i), slice(j, None)), (slice(i, None), slice(j))]
            couplings = [
                _Coupling(pair, self._rounded(matrix.block(leaf[0][pair[0]], leaf[1][pair[1]])))
                for pair in pairs
            ]
            skeletons = reduced(box, sources, tests), reduced(box, tests, sources)
            numbers = tuple(child.number for child in children)
            return _Compressed(numbers, leaf, skeletons, [c for c in couplings if c.block.size])

        done = {}
        for results in upwards(tree, work):
            for box, kept in results:
                done[box] = kept
                for side, index, found in zip(
                    (sources, tests), kept.leaf, kept.skeletons, strict=True
                ):
                    side.reduce(box, index[found.skeleton], index[found.rest], found.weights)
        self._boxes = [done[box] for box in tree.boxes]

    @property
    def nbytes(self) -> int:
        weights = sum(found.weights.nbytes for box in self._boxes for found in box.skeletons)
        return weights + sum(c.block.nbytes for box in self._boxes for c in box.couplings)

    def apply(self, rows: Array) -> Array:
        return self._times(rows, 0)

    def adjoint(self, rows: Array) -> Array:
        return self._times(rows.conj(), 1).conj()

    def emit(self, program: Program, given: Array) -> Array:
        members = []
        passed: list[Array] = []
        for children, leaf, ((skeleton, rest, weights), _), _ in self._boxes:
            own = np.concatenate([passed[i] for i in children]) if children else given[leaf[0]]
            members.append(own)
            passed.append(program.product(own[rest], weights.T))
            program.scaled(own[skeleton], 1.0, passed[-1])
        found = np.empty(self.shape[1], int)
        downwards = {len(self._boxes) - 1: np.zeros(0, int)}
        for number, box in reversed(list(enumerate(self._boxes))):
            skeleton, rest, weights = box.skeletons[1]
            own = program.slots(len(box.leaf[1]))
            program.scaled(downwards[number], 1.0, own[skeleton])
            program.product(downwards[number], weights, own[rest])
            for (sources, tests), block in box.couplings:
                program.product(members[number][sources], block, own[tests])
            self._hand_down(box, 1, own, downwards, found)
        return found

    def _times(self, rows: Array, given: int) -> Array:
        """From the side `given` to the other."""
        wanted = 1 - given
        found = np.empty((self.shape[wanted], len(rows)), np.result_type(rows, self.dtype))

        def chunk(lo: int, hi: int) -> None:
            x = self._rounded(rows[lo:hi].T.astype(found.dtype, copy=False))
            members = []
            passed: list[Array] = []
            for children, leaf, skeletons, _ in self._boxes:
                skeleton, rest, weights = skeletons[given]
                own = np.concatenate([passed[i] for i in children]) if children else x[leaf[given]]
                members.append(own)
                passed.append(own[skeleton] + product(weights, own[rest]))
            downwards = {len(self._boxes) - 1: x[:0]}
            for number, box in reversed(list(enumerate(self._boxes))):
                skeleton, rest, weights = box.skeletons[wanted]
                own = np.empty((len(box.leaf[wanted]), hi - lo), x.dtype)
                own[skeleton] = above = downwards.pop(number)
                own[rest] = product(weights.T, above)
                for pair, block in box.couplings:
                    acting = members[number][pair[given]]
                    own[pair[wanted]] += product(block if given else block.T, acting)
                self._hand_down(box, wanted, own, downwards, found[:, lo:hi])

        with blas_threads(1):
            run_chunks(chunk, len(rows), int(np.clip(_WORK // max(*self.shape, 1), 16, _BATCH)))
        return found.T

    def _hand_down(
        self, box: _Compressed, side: int, own: Array, downwards: dict[int, Array], found: Array
    ) -> None:
        """Give what a box has for its members to its children, or to the result."""
        if not box.children:
            found[box.leaf[side]] = own
            return
        first, second = box.children
        count = len(self._boxes[first].skeletons[side].skeleton)
        downwards[first], downwards[second] = own[:count], own[count:]

    def _rounded(self, array: Array) -> Array:
        single = np.complex64 if np.iscomplexobj(array) else np.float32
        return np.ascontiguousarray(array, single if self._single else array.dtype)

"""The inverse of a symmetric kernel matrix, by recursive skeletonisation.

In a box with the skeleton s and the rest r, the unknowns x̂ₛ = xₛ + xᵣ Tᵀ are all that the outside
sees, and the equations gᵣ − gₛ T see nothing outside. So xᵣ is eliminated within the box, and only
its block for the skeleton changes. For n unknowns on a surface, the factors take time as n^1.5,
and memory as n log n.
"""

from collections.abc import Sequence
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

# The most unknowns in a leaf. Tuned on the meshes of benchmarks/test_meshes.py.
_LEAF = 320

# Right-hand sides that go through the factors together.
_BATCH = 96


class Elimination(NamedTuple):
    """The factors of one box, where B is its block after the change of unknowns and equations."""

    skeleton: Array
    rest: Array
    weights: Array  # T, (s, r)
    inverse: Array  # Bᵣᵣ⁻¹
    upper: Array  # Bₛᵣ Bᵣᵣ⁻¹


class SkeletonLU(LinearMap):
    """g → the x with x A = g."""

    def __init__(self, steps: Sequence[Elimination]) -> None:
        self.steps = steps
        count = sum(len(step.rest) for step in steps)
        self.shape = (count, count)
        self.dtype = steps[-1].inverse.dtype

    @classmethod
    def factored(cls, matrix: LayerMatrix, tol: float) -> "SkeletonLU":
        """The matrix has the same items as its sources and as its tests."""
        items = matrix.sources
        tree = halved_tree(items, None, lambda count, _: count <= _LEAF)
        leaves = {box: box.rows for box in tree.leaves}
        sources = Active(items, tree, leaves)
        blocks: dict[Box, Array] = {}

        def work(box: Box) -> tuple[Elimination, Array]:
            index = sources.of(box)
            if children := box.children:
                first, second = (sources.members[child] for child in children)
                across = matrix.block(first, second)
                block = np.block(
                    [[blocks.pop(children[0]), across], [across.T, blocks.pop(children[1])]]
                )
            else:
                block = matrix.block(index, index)
            seen = []
            if box is not tree.root and len(index):
                seen = outside(matrix, index, True, box, sources, tol, on_a_surface=True)
            found = skeleton_of(seen, sources.items.scale[index], tol)
            return _eliminated(block, index, found, items.scale)

        steps = []
        for results in upwards(tree, work):
            for box, (step, block) in results:
                blocks[box] = block
                sources.reduce(box, step.skeleton, step.rest, step.weights)
                if len(step.rest):
                    steps.append(step)
        return cls(steps)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for step in self.steps for array in step)

    def adjoint(self, rows: Array) -> Array:
        return self.apply(rows.conj()).conj()

    def emit(self, program: Program, given: Array) -> Array:
        slots = given.copy()

        def add(to: Array, of: Array, matrix: Array) -> None:
            changed = program.slots(len(to))
            program.scaled(slots[to], 1.0, changed)
            slots[to] = program.product(slots[of], matrix, changed)

        for skeleton, rest, weights, inverse, upper in self.steps:
            add(rest, skeleton, -weights)
            add(skeleton, rest, -upper.T)
            slots[rest] = program.product(slots[rest], inverse)
        for skeleton, rest, weights, _, upper in reversed(self.steps):
            add(rest, skeleton, -upper)
            add(skeleton, rest, -weights.T)
        return slots

    def apply(self, rows: Array) -> Array:
        found = np.empty((self.shape[0], len(rows)), np.result_type(rows, self.dtype))

        def chunk(lo: int, hi: int) -> None:
            x = np.array(rows[lo:hi].T, found.dtype, order="C")
            for skeleton, rest, weights, inverse, upper in self.steps:
                kept = x[skeleton]
                own = x[rest] - product(weights.T, kept)
                kept -= product(upper, own)
                x[skeleton] = kept
                x[rest] = product(inverse.T, own)
            for skeleton, rest, weights, _, upper in reversed(self.steps):
                kept = x[skeleton]
                own = x[rest] - product(upper.T, kept)
                x[rest] = own
                x[skeleton] = kept - product(weights, own)
            found[:, lo:hi] = x

        with blas_threads(1):
            run_chunks(chunk, len(rows), _BATCH)
        return found.T


def _eliminated(
    block: Array, index: Array, found: Interpolative, scale: Array
) -> tuple[Elimination, Array]:
    """The factors of a box, and the block that is left for its skeleton."""
    s, r, weights = found
    of_skeleton, of_rest = block[s], block[r]
    kept = of_skeleton[:, s]
    of_rest -= product(weights.T, of_skeleton)
    back = of_rest[:, s]
    inner = of_rest[:, r] - product(weights.T, back.T).T
    # Pivoting needs the scaling, since panels differ in size by orders of magnitude.
    scaling = np.outer(scale[index[r]], scale[index[r]])
    inverse = np.linalg.inv(inner * scaling) * scaling if len(r) else inner
    upper = back.T @ inverse
    return Elimination(index[s], index[r], weights, inverse, upper), kept - upper @ back

"""A linear map written down as small matrix products, for another array library to run."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array


class Stage(NamedTuple):
    """Products that can run at once: slots[found[k]] += slots[given[k]] @ matrices[k]."""

    given: Array
    found: Array
    matrices: Array


class TooDenseError(Exception):
    """A map that has no form but its matrix has more entries than a program may take."""


class Program:
    """Numbered slots, which start at zero, and products that add to them.

    All that adds to a slot must be written before anything reads it. A map with no other form
    is written as its matrix, if that has at most `most_entries`.
    """

    def __init__(self, inputs: int, most_entries: float = math.inf) -> None:
        self.most_entries = most_entries
        self.size = 0
        self._depth = np.zeros(0, int)
        self._blocks: dict[tuple[int, int, int], list[Stage]] = defaultdict(list)
        self.inputs = self.slots(inputs)
        self.zero = self.slots(1)[0]  # Padding reads it, and adds nothing to it.

    def slots(self, count: int) -> Array:
        """New slots."""
        self.size += count
        if self.size > len(self._depth):
            self._depth = np.append(self._depth, np.zeros(self.size, int))
        return np.arange(self.size - count, self.size)

    def product(self, given: Array, matrix: Array, found: Array | None = None) -> Array:
        """Add slots[given] @ matrix to some slots, or to new ones; returns those."""
        found = self.slots(matrix.shape[1]) if found is None else found
        self._add(Stage(given[None], found[None], matrix[None]))
        return found

    def scaled(self, given: Array, factors: Array | float, found: Array) -> None:
        """Add factors × slots[given] to as many slots."""
        matrices = np.broadcast_to(factors, given.shape)[:, None, None]
        self._add(Stage(given[:, None], found[:, None], matrices))

    def stages(self) -> list[Stage]:
        """The products in an order that works, with those of like shape padded and joined."""
        stages = []
        for _, blocks in sorted(self._blocks.items()):
            starts = np.cumsum([0] + [len(block.given) for block in blocks])
            _, rows, columns = np.max([block.matrices.shape for block in blocks], axis=0)
            given, found = (np.full((starts[-1], width), self.zero) for width in (rows, columns))
            dtype = np.result_type(*{block.matrices.dtype for block in blocks})
            matrices = np.zeros((starts[-1], rows, columns), dtype)
            for block, (lo, hi) in zip(blocks, itertools.pairwise(starts), strict=True):
                _, i, j = block.matrices.shape
                given[lo:hi, :i], found[lo:hi, :j], matrices[lo:hi, :i, :j] = block
            stages.append(Stage(given, found, matrices))
        return stages

    def _add(self, block: Stage) -> None:
        if block.matrices.size:
            depth = 1 + int(self._depth[block.given].max())
            self._depth[block.found] = np.maximum(self._depth[block.found], depth)
            rows, columns = (int(2 * np.log2(size)) for size in block.matrices.shape[1:])
            self._blocks[depth, rows, columns].append(block)

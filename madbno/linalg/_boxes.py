"""The binary tree of boxes over the rows and the columns of a kernel matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array


@dataclass(eq=False)
class Box:
    """The rows and the columns that are a box's own, and the boxes that have its others."""

    rows: Array
    columns: Array
    number: int  # Its place in `BoxTree.boxes`.
    children: list["Box"] = field(default_factory=list)
    cut: Any = None  # What its `Halves` said of how it was divided.
    height: int = 0  # Above its lowest leaf.


class Halves(NamedTuple):
    """Marks for the rows and the columns that go to a box's first child, and not its second."""

    rows: Array
    columns: Array
    stays: Array | None = None  # Marks for columns that go to neither.
    cut: Any = None


# From a box's rows and columns, and the cut at its place in an older tree, to its halves if any.
Divide = Callable[[Array, Array, Any], Halves | None]


class BoxTree:
    """The `boxes` of a matrix of so many rows and columns, each listed after its children."""

    def __init__(
        self, rows: int, columns: int, divide: Divide, like: "BoxTree | None" = None
    ) -> None:
        self.boxes: list[Box] = []
        old = None if like is None else like.root
        self.root: Box = self._grown(np.arange(rows), np.arange(columns), divide, old)

    @property
    def leaves(self) -> list[Box]:
        """The boxes that have no children."""
        return [box for box in self.boxes if not box.children]

    def levels(self) -> Iterator[list[Box]]:
        """The boxes of each height, from the leaves up. Those of one height are independent."""
        for height in range(self.root.height + 1):
            yield [box for box in self.boxes if box.height == height]

    def _grown(self, rows: Array, columns: Array, divide: Divide, old: Box | None) -> Box:
        halves = divide(rows, columns, old and old.cut)
        if halves is None:
            box = Box(rows, columns, len(self.boxes))
        else:
            goes = np.ones(len(columns), bool) if halves.stays is None else ~halves.stays
            first, second = old.children if old and old.children else (None, None)
            children = [
                self._grown(rows[halves.rows], columns[goes & halves.columns], divide, first),
                self._grown(rows[~halves.rows], columns[goes & ~halves.columns], divide, second),
            ]
            height = 1 + max(child.height for child in children)
            box = Box(rows[:0], columns[~goes], len(self.boxes), children, halves.cut, height)
        self.boxes.append(box)
        return box

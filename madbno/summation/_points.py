"""Points held as an anchor plus an offset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, norms


@dataclass(frozen=True, eq=False)
class Points:
    """The points `anchors + offsets`, each (n, d), with the sum left unrounded.

    Sources crowd far closer to a corner than its coordinates resolve, and a small shape may
    lie far from the origin. Kernels subtract the anchors first, so neither costs any digits.

    Where a domain is cut into cells, a point between two has the `cell` that it is seen from.
    """

    anchors: Array
    offsets: Array | None = None
    cell: Array | None = None

    def __len__(self) -> int:
        return len(self.anchors)

    def __getitem__(self, index: Array | slice) -> "Points":
        offsets, cell = (None if a is None else a[index] for a in (self.offsets, self.cell))
        return Points(self.anchors[index], offsets, cell)

    def moved(self, shift: Array) -> "Points":
        """The points plus a shift."""
        return Points(self.anchors, self.shifts() + shift, self.cell)

    def scaled(self, power_of_two: float) -> "Points":
        """The points times a factor that rounds nothing."""
        return Points(self.anchors * power_of_two, self.shifts() * power_of_two, self.cell)

    def relative_to(self, origin: Array) -> Array:
        """Plain coordinates, rounded only after the origin is taken off."""
        return (self.anchors - origin) + self.shifts()

    def rounded(self) -> Array:
        """Plain coordinates."""
        return self.anchors + self.shifts()

    def from_anchors(self) -> Array:
        """How far each point is from its anchor."""
        return norms(self.shifts())

    def rows(self, split: bool) -> Array:
        """The layout that kernels read: a row for each coordinate, the offsets' last."""
        dim = self.anchors.shape[1]
        found = np.zeros((dim * (1 + split), len(self)))
        found[:dim] = self.anchors.T
        if split and self.offsets is not None:
            found[dim:] = self.offsets.T
        return found

    @staticmethod
    def join(groups: Sequence["Points"]) -> "Points":
        """One group after another."""
        cells = [group.cell for group in groups if group.cell is not None]
        return Points(
            np.vstack([group.anchors for group in groups]),
            np.vstack([group.shifts() for group in groups]),
            np.concatenate(cells) if len(cells) == len(groups) else None,
        )

    def shifts(self) -> Array:
        """The offsets, or zeros if there are none."""
        return np.zeros_like(self.anchors) if self.offsets is None else self.offsets

"""A region that is cut into cells, in either dimension."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from madbno._arrays import Array
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._region import Region

# The part of the seams, which no user's can equal.
SEAM = "\x1eseam"


class Partition(ABC):
    """Cells, each of one material, that meet along *seams*. Each face of a seam is a piece.

    For each piece of the `joined` cells, `origin` is the piece of the `whole` that it is, or −1 on
    a seam; and `across` is the cell beyond a seam, or −1. The first cell of an exterior is the
    unbounded one.
    """

    whole: Region
    origin: Array
    across: Array
    material: Array  # Of each cell: 0 for the domain's own, and else its number, counted from 1.

    @property
    @abstractmethod
    def joined(self) -> Region:
        """It holds the same points as the whole, and has the pieces of all cells."""

    @property
    @abstractmethod
    def cell(self) -> Array:
        """That of each piece."""

    @property
    @abstractmethod
    def faces(self) -> Array:
        """The pairs of pieces that are the two faces of a seam or of a slit, (k, 2)."""

    @functools.cached_property
    def opposite(self) -> Array:
        """For each piece of a seam or a slit, the other face; and for any other piece, itself."""
        found = np.arange(len(self.origin))
        found[self.faces] = self.faces[:, ::-1]
        return found

    @property
    def takes_flux(self) -> Array:
        """One face of each seam, for the condition on the flux if the coefficients do not say."""
        return self.across > self.cell

    @abstractmethod
    def locate(self, centered: Array) -> Array:
        """The cell of each point. One on a seam may get either."""

    @abstractmethod
    def distances(self, points: Array, counted: Array) -> Array:
        """From points to the boundary of the whole, and to the pieces that are `counted`."""

    @abstractmethod
    def outer(self, mesh: BoundaryMesh) -> tuple[BoundaryMesh, Array]:
        """The mesh of the whole within that of the joined cells, and its nodes' numbers there."""

    def twins(self, mesh: BoundaryMesh) -> Array:
        """For each node of a seam, that of the other face; and for any other node, itself."""
        other = self.opposite
        order = np.argsort(mesh.piece, kind="stable")
        piece = mesh.piece[order]
        starts = np.searchsorted(piece, np.arange(len(other) + 1))
        rank = np.arange(len(piece)) - starts[piece]
        if self.whole.dim == 2:  # The faces run in opposite directions.
            rank = np.diff(starts)[piece] - 1 - rank
        found = np.arange(len(piece))
        is_seam = self.origin[piece] < 0
        found[order[is_seam]] = order[(starts[other[piece]] + rank)[is_seam]]
        return found

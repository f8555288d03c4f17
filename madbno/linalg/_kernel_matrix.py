"""What the factorisations ask of a matrix that is never formed whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from madbno._arrays import Array

# 2⁶⁴ over the golden ratio, which mixes the bits of a hash well.
_ODD = np.uint64(0x9E3779B97F4A7C15)


class KernelMatrix(Protocol):
    """A matrix with a point for each row and column, whose far blocks have a low rank.

    Proxies on a sphere around a box stand for all that is far from it.
    """

    dtype: np.dtype[Any]

    def block(self, rows: Array, columns: Array, /) -> Array:
        """The entries of some rows and columns, in a new array."""


class Ball(NamedTuple):
    """A box lies within `inner` of the centre, and all that is beyond `outer` is far from it."""

    center: Array
    inner: float
    outer: float


class CollocationMatrix(KernelMatrix, Protocol):
    """A kernel matrix (points, basis functions) for a least-squares fit, with its own proxies.

    Its last rows may have no point. Those are near every column, and are asked for last.
    """

    shape: tuple[int, int]
    row_points: Array
    column_points: Array
    column_radii: Array  # A column may be spread over a ball about its point.
    # Integers that differ if a row's or a column's entries do.
    row_labels: Array
    column_labels: Array
    leaf: int  # About the number of columns in a leaf.
    cutoff: float  # To which the skeletons are found, as a multiple of the ridge.

    def balls(self, center: Array, radius: float) -> list[Ball]:
        """The balls to choose from for a box of this radius, from the widest down."""

    def proxies(self, ball: Ball) -> int:
        """The number of rows that `incoming` and `outgoing` have."""

    def incoming(self, rows: Array, ball: Ball) -> list[Array]:
        """Matrices (k, rows), whose rows span those of A[rows, far columns]ᵀ."""

    def outgoing(self, columns: Array, ball: Ball) -> list[Array]:
        """Matrices (k, columns), whose rows span those of A[far rows, columns]."""


def labels_of(*columns: Array) -> Array:
    """A hash of each row of a table of floats, which is given by its columns."""
    labels = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        labels = (labels ^ np.ascontiguousarray(column, float).view(np.uint64)) * _ODD
        labels ^= labels >> np.uint64(29)
    return labels


class Items(NamedTuple):
    """The sources or the tests of a matrix."""

    centers: Array
    radii: Array  # Of balls that hold them.
    reach: Array  # Beyond it each acts as point charges do.
    scale: Array  # Factors that make them comparable. Errors are measured after these.
    charge: Array  # The size of each, scaled, as a charge or a value,
    dipole: Array  # and as a dipole or a gradient.
    kind: Array | None = None  # Items of different kinds cannot stand for each other.

    @classmethod
    def join(cls, groups: Sequence["Items"], order: Array) -> "Items":
        """The items of groups that have no kinds, in a new order."""
        arrays: Any = zip(*(group[:-1] for group in groups), strict=True)
        return cls(*(np.concatenate(own)[order] for own in arrays))


class LayerMatrix(KernelMatrix, Protocol):
    """A kernel matrix (sources, tests) in 3D, whose proxies are point charges.

    Its blocks are not scaled. Their rows and columns share no item, or are the same object.
    """

    sources: Items
    tests: Items
    wavenumber: float

    def at_proxies(self, sources: Array, proxies: Array) -> Array:
        """The potentials of some sources at points."""

    def of_proxies(self, proxies: Array, tests: Array) -> Array:
        """Some tests of the fields of unit charges."""

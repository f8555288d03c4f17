"""Values on a user's own mesh, and their functions at fixed points."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from madbno._arrays import Array, as_numbers
from madbno._errors import wrong_shape
from madbno._torch import is_tensor
from madbno.geometry._host import HostMesh, Simplices

NO_MESH = (
    "{} needs a domain that has a mesh: one from polygon, triangulated, surface or sheet, or read "
    "from a mesh of the first order, without smooth=True, a union, a difference or a half space. "
    "Give a number, a function, or an array at the nodes"
)


@dataclass(frozen=True, eq=False)
class Reading:
    """At each of some points, a weighted sum of a few of `count` values."""

    index: Array
    weights: Array
    count: int

    def only(self, points: Array) -> "Reading":
        """That at some of the points."""
        return Reading(self.index[points], self.weights[points], self.count)

    def matrix(self) -> sparse.csr_array:
        """(points, count)."""
        starts = np.arange(len(self.index) + 1) * self.index.shape[1]
        entries = self.weights.ravel(), self.index.ravel(), starts
        return sparse.csr_array(entries, (len(self.index), self.count), copy=True)

    def of(self, values: Any, axis: int) -> Any:
        """For an array or a tensor, whose last axis or the one before has the values."""
        weights = self.weights.reshape(self.weights.shape + (1,) * (-1 - axis))
        if is_tensor(values):
            values = (
                values if values.is_floating_point() or values.is_complex() else values.double()
            )
            weights = values.new_tensor(weights)
        rest = (slice(None),) * (-1 - axis)
        terms = (values[(..., own, *rest)] * weights[:, k] for k, own in enumerate(self.index.T))
        return sum(terms, next(terms))


class MeshData(ABC):
    """Values in the numbering of `Domain.vertices` or `Domain.cells`."""

    def __init__(self, values: ArrayLike) -> None:
        self.values: Any = values if is_tensor(values) else as_numbers(values, "values")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.values.shape)})"

    @staticmethod
    @abstractmethod
    def _reading(mesh: HostMesh, own: Simplices, shares: Array) -> Reading:
        """The function at points that have these coordinates in a simplex each."""

    @abstractmethod
    def _may_jump(self, mesh: HostMesh, axis: int) -> bool:
        """Whether the function may be discontinuous."""

    def _require(self, tail: tuple[int, ...], name: str) -> None:
        if tuple(self.values.shape[-len(tail) :]) != tail:
            each = "vertices" if isinstance(self, VertexData) else "cells"
            message = wrong_shape(
                f"the {type(self).__name__} of {name}", tuple(self.values.shape), tail
            )
            raise ValueError(f"{message}, for the {tail[0]} rows of domain.{each}")


class VertexData(MeshData):
    """The function that is linear between the vertices of your own mesh.

    It is boundary data, for the whole boundary or for a part; or on `triangulated` a source.

    Parameters
    ----------
    values
        (..., v), for each of `Domain.vertices`, or (..., v, d) for a vector. Values that the
        function does not need are ignored.

    Examples
    --------
    >>> import madbno as mb
    >>> op = mb.learn(mb.Laplace(), mb.polygon([(0, 0), (1, 0), (1, 1), (0, 1)]))
    >>> sol = op.solve(mb.VertexData([0, 0, 1, 0]))
    >>> print(sol([0.5, 0.5]).round(8), (6 * sol.vertex_flux).round(6))
    0.25 [-2. -1.  4. -1.]
    """

    @staticmethod
    def _reading(mesh: HostMesh, own: Simplices, shares: Array) -> Reading:
        return Reading(own.vertices, shares, len(mesh.vertices))

    def _may_jump(self, mesh: HostMesh, axis: int) -> bool:
        twice = np.flatnonzero(mesh.welded != np.arange(len(mesh.welded)))
        values = self.values.swapaxes(axis, -1)
        return len(twice) > 0 and bool(
            (values[..., twice] != values[..., mesh.welded[twice]]).any()
        )


class CellData(MeshData):
    """The function that is constant on each cell of your own mesh; see `VertexData`.

    The cells are the sides of a polygon, or the triangles of a surface or of `triangulated`. There
    a side on the boundary has the value of its triangle.

    Parameters
    ----------
    values
        (..., c), for each of `Domain.cells`, or (..., c, d) for a vector.
    """

    @staticmethod
    def _reading(mesh: HostMesh, own: Simplices, shares: Array) -> Reading:
        return Reading(own.cell[:, None], np.ones((len(own.cell), 1)), len(mesh.cells))

    def _may_jump(self, mesh: HostMesh, axis: int) -> bool:
        return True

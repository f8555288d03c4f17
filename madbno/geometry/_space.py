"""All of space, which has no boundary."""

import math
from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._boundary import BoundaryMesh, Line, ScanPoints
from madbno.geometry._frame import Frame
from madbno.geometry._region import Region
from madbno.summation._points import Points


class WholeSpace(Region):
    """Its frame is that of whatever materials are laid in it."""

    labels = ()
    holes = 0
    measure = math.inf
    has_thin_body = False
    is_thin = np.zeros(0, bool)
    piece_parts = np.zeros(0, int)

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame, is_exterior=True)

    @classmethod
    def of(cls, dim: int) -> "WholeSpace":
        """With a frame of size 1 about the origin."""
        return cls(Frame(np.zeros(dim), np.ones(dim), 1.0))

    def drawing(self) -> tuple[Array, Array, Array]:
        return np.zeros((0, self.dim, self.dim)), self.piece_parts, np.zeros((0, self.dim))

    def holds(self, centered: Array) -> Array:
        return np.ones(len(centered), bool)

    def distances(self, points: Array) -> Array:
        return np.full(len(points), np.inf)

    def neighbours(self) -> Array:
        return np.zeros((0, 2), int)

    def mapped(self, matrix: Array, shift: Array) -> Region:
        return self

    def _outside(self) -> Region:
        raise GeometryError("nothing lies outside the whole space")

    def without(self, holes: Sequence[Region]) -> Region:
        return holes[0].exterior().less(holes[1:])


class NoBoundary(BoundaryMesh):
    """The mesh of the whole space, which has no nodes."""

    def __init__(self, domain: Region, tol: float) -> None:
        none = np.zeros((0, domain.dim))
        super().__init__(domain, Points(none), none, np.zeros(0), domain.piece_parts, tol)

    def doubt(self, values: Array) -> Array:
        return np.zeros(len(values))

    def last_coefficients(self, values: Array) -> tuple[Array, Array, Array]:
        return values, values, self.piece

    @property
    def spacing(self) -> Array:
        return self.weights

    def scan_points(self, width: float) -> list[ScanPoints]:
        return []

    def lines(self, node: int, point: Array) -> list[Line]:
        return []

"""A discretised boundary."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

from madbno._arrays import Array
from madbno.geometry._region import Region
from madbno.summation._points import Points

# About the most `ScanPoints` in a group, which bounds the arrays of a large batch.
SCANNED_AT_ONCE = 2**13


class ScanPoints(NamedTuple):
    """Points between the nodes, in runs that each cover the patch of one node."""

    points: Array
    piece: Array  # Or −1, where a function could not tell on which piece the point lies.
    nodes: Array  # Of each run,
    starts: Array  # and its first point.
    interpolated: Callable[[Array], Array]  # From values (b, n) at all nodes, to (b, points).


class Line(NamedTuple):
    """A short curve on one piece of the boundary."""

    at: Callable[[Array], Array]  # Its points, for t in [0, 1].
    length: float


class BoundaryMesh(ABC):
    """The nodes on the boundary of a region, with their normals, weights and pieces.

    Values at the nodes stand for the polynomial through them on each panel or triangle, and for a
    sum of harmonics on a sphere. Users hold a mesh through a `Boundary`.
    """

    def __init__(
        self,
        domain: Region,
        points: Points,
        normals: Array,
        weights: Array,
        piece: Array,
        tol: float,
    ) -> None:
        self.domain = domain
        self.points = points
        self.nodes = points.rounded()
        self.normals = normals  # Out of the domain.
        self.weights = weights
        self.piece = piece
        self.tol = tol

    def mask(self, part: str) -> Array:
        """Which nodes belong to a part."""
        return self.domain.pieces_of([part])[self.piece]

    def __len__(self) -> int:
        return len(self.weights)

    @abstractmethod
    def doubt(self, values: Array) -> Array:
        """How uncertain the integral of values (b, n) is, (b,), since they are not resolved."""

    @abstractmethod
    def last_coefficients(self, values: Array) -> tuple[Array, Array, Array]:
        """For values (n,), on each small patch: their highest terms, those before, and a node."""

    @property
    @abstractmethod
    def spacing(self) -> Array:
        """The width of each node's patch."""

    @abstractmethod
    def scan_points(self, width: float) -> Iterable[ScanPoints]:
        """Groups of points, of which some lies in every spot of this width."""

    @abstractmethod
    def lines(self, node: int, point: Array) -> list[Line]:
        """One in each direction, through a point close to a node."""

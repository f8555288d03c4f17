"""A discretised boundary."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

from madbno._arrays import Array, frozen
from madbno.geometry._domain import Domain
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


class Boundary(ABC):
    """The nodes on the boundary of a domain; an operator's `boundary`.

    Values at the nodes stand for the polynomial through them on each panel or triangle, and for
    a sum of harmonics on a sphere. No node lies on a corner or an edge, so each belongs to one
    part and has one normal.
    """

    def __init__(
        self,
        domain: Domain,
        points: Points,
        normals: Array,
        weights: Array,
        piece: Array,
        tol: float,
    ) -> None:
        self._domain, self._points, self._nodes = domain, points, points.rounded()
        self._normals, self._weights, self._piece, self._tol = normals, weights, piece, tol

    @property
    def nodes(self) -> Array:
        """The points, (n, d), at which data are given."""
        return frozen(self._nodes.view())

    @property
    def normals(self) -> Array:
        """The unit normals, (n, d), pointing out of the domain."""
        return frozen(self._normals.view())

    @property
    def weights(self) -> Array:
        """The quadrature weights, (n,): ∫ f ds ≈ f(nodes) @ weights.

        In 2D they also integrate a corner's singular flux, so a few beside it may be negative.
        """
        return frozen(self._weights.view())

    def mask(self, part: str) -> Array:
        """Which nodes belong to a part."""
        return self._domain._pieces_of([part])[self._piece]

    def __len__(self) -> int:
        return len(self._weights)

    def __repr__(self) -> str:
        return f"Boundary(nodes={len(self)}, parts={self._domain.parts})"

    @abstractmethod
    def _doubt(self, values: Array) -> Array:
        """For values (b, n), how uncertain their integral is since they are not resolved, (b,)."""

    @abstractmethod
    def _last_coefficients(self, values: Array) -> tuple[Array, Array, Array]:
        """For values (n,), on each small patch: their highest terms, those before, and a node."""

    @property
    @abstractmethod
    def _spacing(self) -> Array:
        """The width of each node's patch."""

    @abstractmethod
    def _scan_points(self, width: float) -> Iterable[ScanPoints]:
        """Groups of points, of which some lies in every spot of this width."""

    @abstractmethod
    def _lines(self, node: int, point: Array) -> list[Line]:
        """One in each direction, through a point close to a node."""

    def _can_split(self, node: int) -> bool:
        """Whether a shape of this kind can have a new part at a node."""
        return True

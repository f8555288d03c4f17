"""What domains of either dimension have in common."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import EPS, Array, as_finite, as_points, as_targets, norms
from madbno._errors import GeometryError
from madbno.io import _plotting

DEFAULT_PART = "boundary"

# By dimension, the width of the narrowest feature of a user's function that is sure to be found, as
# a fraction of the longest side of the domain's box.
NARROWEST = {2: 1e-3, 3: 1e-2}

# Each piece of a boundary has a label: the name of its part or, where the groups of a file overlap,
# their names joined by this.
_AND = "\x1f"


class Frame(NamedTuple):
    """The middle and the sides of a domain's box, and about its diameter."""

    center: Array
    extent: Array
    size: float


class Domain(ABC):
    """A region, with a boundary made of named parts.

    Make one with `rectangle`, `polygon`, `disk`, `polar`, `curve`, `box`, `sphere`, `surface` or
    `read`, and cut holes with ``outer - hole``.
    """

    def __init__(self, frame: Frame, is_exterior: bool) -> None:
        self._frame, self._is_exterior = frame, is_exterior
        self._center, self._extent, self._size = frame
        # The distance that the rounding of coordinates, and of fitted curves, leaves open.
        self._rounding = EPS * (4 * float(np.abs(frame.center).max()) + 16 * frame.size)
        self._per_unit: float = 2.0 ** -round(math.log2(frame.size))

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self._center)

    @functools.cached_property
    def parts(self) -> tuple[str, ...]:
        """The names of the boundary's parts."""
        return tuple(dict.fromkeys(name for label in self._labels for name in label.split(_AND)))

    @property
    @abstractmethod
    def measure(self) -> float:
        """The area or the volume."""

    def contains(self, points: ArrayLike) -> Array:
        """Whether each point is inside or, to within rounding, on the boundary."""
        flat, shape = as_targets(points, "points", self.dim)
        return self._holds(flat - self._center).reshape(shape)

    def exterior(self) -> "Domain":
        """All that lies outside, with the same parts. For more bodies, subtract them from it.

        Solutions there radiate (Helmholtz) or decay; those of Laplace in 2D stay bounded.
        """
        if self._is_exterior:
            raise GeometryError("the domain is an exterior already")
        return self._outside()

    def plot(self, ax: Any = None) -> Any:
        """Draw the boundary, in a colour for each part, on these matplotlib axes or on new ones.

        Returns the axes. In 3D they need ``projection="3d"``.
        """
        ax, (shapes, piece, _) = _plotting.axes(ax, self.dim == 3), self._sketch()
        parts = {part: shapes[self._pieces_of([part])[piece]] for part in self.parts}
        if self.dim == 2:
            return _plotting.outline(ax, parts)
        return _plotting.surfaces(ax, parts, 0.2 if self._holes and not self._is_exterior else 1.0)

    def __sub__(self, hole: "Domain") -> "Domain":
        """The domain without `hole`, which must lie strictly inside it."""
        if not isinstance(hole, Domain):
            return NotImplemented
        if hole.dim != self.dim:
            raise GeometryError(f"a domain in {self.dim}D cannot have a hole in {hole.dim}D")
        if hole._is_exterior:
            raise GeometryError("a hole must be bounded, and an exterior is not")
        return self._without(hole)

    def __repr__(self) -> str:
        holes = f", holes={self._holes}" if self._holes else ""
        return f"Domain(dim={self.dim}, measure={self.measure:.6g}, parts={self.parts}{holes})"

    @property
    def _narrowest(self) -> float:
        """The width of `NARROWEST`, in the user's units."""
        return NARROWEST[self.dim] * float(self._extent.max())

    @property
    def _window(self) -> Array:
        """The corners of the box that pictures and grids cover."""
        margin = self._size if self._is_exterior else 0.0
        return self._center + np.outer([-0.5, 0.5], self._extent + margin)

    @abstractmethod
    def _sketch(self) -> tuple[Array, Array, Array]:
        """Short chords or small triangles of the boundary, their pieces, and a point on each."""

    @abstractmethod
    def _holds(self, centered: Array) -> Array:
        """`contains`, for points (m, d) relative to the centre."""

    @abstractmethod
    def _outside(self) -> "Domain":
        """The exterior of a bounded domain."""

    @abstractmethod
    def _without(self, hole: "Domain") -> "Domain":
        """With a hole that is bounded, and of the same dimension."""

    @property
    @abstractmethod
    def _holes(self) -> int:
        """How many there are."""

    @property
    @abstractmethod
    def _labels(self) -> tuple[str, ...]:
        """The distinct ones."""

    @property
    @abstractmethod
    def _piece_parts(self) -> Array:
        """The index in `_labels` for each piece of the boundary: an edge, a face or a sphere."""

    def _into_frame(self, points: Array) -> Array:
        """Coordinates about the centre, scaled by a power of two to a size near 1."""
        return (points - self._center) * self._per_unit

    def _out_of_frame(self, points: Array) -> Array:
        return points / self._per_unit + self._center

    def _pieces_of(self, parts: Iterable[str]) -> Array:
        """Which pieces belong to any of these parts."""
        parts = list(parts)
        for part in parts:
            if not isinstance(part, str) or part not in self.parts:
                raise ValueError(f"there is no part {part!r}; the parts are {listed(self.parts)}")
        is_chosen = [not set(parts).isdisjoint(label.split(_AND)) for label in self._labels]
        return np.array(is_chosen)[self._piece_parts]

    def _uncovered(self, parts: Iterable[str]) -> list[str]:
        """The parts with a piece that is in none of these."""
        covered = self._pieces_of(parts)
        if covered.all():
            return []
        return [part for part in self.parts if not covered[self._pieces_of([part])].all()]

    def _part_of(self, piece: int) -> str:
        return str(self._labels[self._piece_parts[piece]].split(_AND)[0])


def as_domain(domain: object) -> Domain:
    """Check an argument that should be a domain."""
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Domain, such as rectangle() gives, not {domain!r}")
    return domain


def as_point(point: ArrayLike, name: str, dim: int) -> Array:
    """Check one point of a shape."""
    array = as_finite(point, name, GeometryError)
    if array.shape != (dim,):
        axes = ", ".join("xyz"[:dim])
        raise GeometryError(f"{name} must be a point ({axes}), not an array of shape {array.shape}")
    return as_points(array[None], name, (dim,), GeometryError)[0]


def as_indices(values: ArrayLike, name: str, width: int, count: int) -> Array:
    """Check rows of indices into `count` vertices."""
    array = np.asarray(values)
    if array.size == 0:
        return np.zeros((0, width), int)
    if array.ndim != 2 or array.shape[1] != width or array.dtype.kind not in "iu":
        raise GeometryError(
            f"{name} must be integers of shape (n, {width}), "
            f"not {array.dtype} of shape {array.shape}"
        )
    if (bad := array[(array < 0) | (array >= count)]).size:
        raise GeometryError(f"{name} has the index {bad[0]}, but the vertices are 0 to {count - 1}")
    return array.astype(int)


def part_name(name: object) -> str:
    """Check the name of a part."""
    if not isinstance(name, str) or not name:
        raise TypeError(f"the name of a part must be a non-empty string, not {name!r}")
    return str(name)


def label_of(names: Iterable[str]) -> str:
    """For a piece that is in all of these parts."""
    return _AND.join(names) or DEFAULT_PART


def listed(names: Iterable[str]) -> str:
    """Names, as messages write them."""
    return ", ".join(repr(name) for name in names)


def diameter(points: Array, directions: Array) -> float:
    """The longest distance between the first and the last point along any of the directions."""
    shadows = points @ directions.T
    return float(norms(points[shadows.argmax(axis=0)] - points[shadows.argmin(axis=0)]).max())

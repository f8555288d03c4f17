"""What domains of either dimension have in common."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite, as_points, norms
from madbno._errors import GeometryError
from madbno.geometry._frame import Frame
from madbno.geometry._host import HostMesh

R = TypeVar("R", bound="Region")

DEFAULT_PART = "boundary"


# The share of its size below which a body is thin.
THIN = 0.01

# Whether a point is in the result of an operation, by whether it is in the first and in the second.
TRUTH = {
    "union": np.array([[False, True], [True, True]]),
    "intersection": np.array([[False, False], [False, True]]),
    "difference": np.array([[False, False], [True, False]]),
}

# Each piece of a boundary has a label: the name of its part or, where the groups of a file overlap,
# their names joined by this.
_AND = "\x1f"

# Names that start with this are of parts that users do not see. One of them marks the pieces of a
# half space's plane, which have no nodes and the datum 0.
_HIDDEN = "\x1d"
BARE = f"{_HIDDEN}bare{_HIDDEN}"

# Hidden parts whose names start with this only pick some pieces. The data do not change with them.
_PICKS = f"{_HIDDEN}~"


class Region(ABC):
    """A part of 2D or 3D space, whose boundary is made of pieces: edges, or faces and spheres.

    Each piece belongs to one or more named parts. Users hold a region through a `Domain`.
    """

    def __init__(self, frame: Frame, is_exterior: bool) -> None:
        self.frame = frame
        self.is_exterior = is_exterior
        self.host: HostMesh | None = None  # The user's own mesh, if it was made from one.

    def hosting(self: R, mesh: HostMesh | None) -> R:
        """The same region, as one of this mesh or of none."""
        other = copy.copy(self)
        other.host = mesh
        return other

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self.frame.center)

    @functools.cached_property
    def parts(self) -> tuple[str, ...]:
        """The names of the boundary's parts."""
        return tuple(name for name in self._labels_of if not is_hidden(name))

    @property
    @abstractmethod
    def measure(self) -> float:
        """The area or the volume."""

    def contains(self, points: Array) -> Array:
        """Whether each point, (..., d), is inside or, to within rounding, on the boundary."""
        centered = points.reshape(-1, self.dim) - self.frame.center
        return self.holds(centered).reshape(points.shape[:-1])

    def exterior(self) -> "Region":
        """All that lies outside, with the same parts."""
        if self.is_exterior:
            raise GeometryError("the domain is an exterior already")
        return self._outside().hosting(self.host)

    def less(self, holes: Sequence["Region"]) -> "Region":
        """The domain without `holes`, which must lie strictly inside it and apart."""
        if holes:
            self.require_room()
        for hole in holes:
            if hole.dim != self.dim:
                raise GeometryError(f"a domain in {self.dim}D cannot have a hole in {hole.dim}D")
            if hole.is_exterior:
                raise GeometryError("a hole must be bounded, and an exterior is not")
        mesh = HostMesh.joined([region.host for region in (self, *holes)])
        return self.without(holes).hosting(mesh) if holes else self

    def require_room(self) -> None:
        """Refuse a bare slit or sheet."""
        if not self.is_exterior and self.is_thin.all():
            raise GeometryError(
                f"a {('slit', 'sheet')[self.dim - 2]} has no inside: subtract it from a domain, or "
                "take its exterior()"
            )

    @property
    def window(self) -> Array:
        """The corners of the box that pictures and grids cover."""
        margin = self.frame.size if self.is_exterior else 0.0
        return self.frame.center + np.outer([-0.5, 0.5], self.frame.extent + margin)

    @property
    def usual_slice(self) -> tuple[int, Array]:
        """The axis across which a picture cuts it by default, and a point for any slice."""
        return self.dim - 1, self.frame.center

    @abstractmethod
    def drawing(self) -> tuple[Array, Array, Array]:
        """Short chords or small triangles of the boundary, their pieces, and a point on each."""

    @abstractmethod
    def holds(self, centered: Array) -> Array:
        """`contains`, for points (m, d) relative to the centre."""

    @abstractmethod
    def distances(self, points: Array) -> Array:
        """From points (m, d) to the boundary."""

    @property
    def thickness(self) -> float:
        """Within this distance a point is on the boundary."""
        return self.frame.rounding

    @property
    @abstractmethod
    def is_thin(self) -> Array:
        """Which pieces are faces of a slit or a sheet."""

    @property
    @abstractmethod
    def has_thin_body(self) -> bool:
        """Whether some hole has a thickness, but one that is a small share of its size."""

    @abstractmethod
    def neighbours(self) -> Array:
        """The pairs of pieces that meet, (k, 2)."""

    @abstractmethod
    def mapped(self, matrix: Array, shift: Array) -> "Region":
        """The region after the rigid motion x → matrix x + shift."""

    @abstractmethod
    def _outside(self) -> "Region":
        """The exterior of a bounded domain."""

    @abstractmethod
    def without(self, holes: Sequence["Region"]) -> "Region":
        """The region less some holes that are bounded, and of the same dimension."""

    @property
    @abstractmethod
    def holes(self) -> int:
        """The number of holes."""

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """The distinct labels of the pieces."""

    @property
    @abstractmethod
    def piece_parts(self) -> Array:
        """The index in `labels` for each piece of the boundary: an edge, a face or a sphere."""

    @functools.cached_property
    def piece_data(self) -> Array:
        """A number for each piece. The data may jump only between pieces of different numbers."""
        numbers: dict[tuple[str, ...], int] = {}
        keys = (tuple(n for n in a.split(_AND) if not n.startswith(_PICKS)) for a in self.labels)
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)[
            self.piece_parts
        ]

    def pieces_of(self, parts: Iterable[str]) -> Array:
        """Which pieces belong to any of these parts."""
        is_chosen = np.zeros(len(self.labels), bool)
        for part in parts:
            if not isinstance(part, str) or part not in self._labels_of:
                raise ValueError(f"there is no part {part!r}; the parts are {listed(self.parts)}")
            is_chosen[self._labels_of[part]] = True
        return is_chosen[self.piece_parts]

    def marked(self, name: str) -> Array:
        """Which pieces belong to a hidden part, if there is such a one."""
        return np.isin(self.piece_parts, self._labels_of.get(name, []))

    @property
    def has_nodes(self) -> Array:
        """Which pieces take the user's data."""
        return ~self.marked(BARE)

    @functools.cached_property
    def _labels_of(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for i, label in enumerate(self.labels):
            for name in label.split(_AND):
                found.setdefault(name, []).append(i)
        return found

    def uncovered(self, parts: Iterable[str]) -> list[str]:
        """The parts with a piece that takes data, and is in none of these."""
        covered = self.pieces_of(parts) | ~self.has_nodes
        if covered.all():
            return []
        return [part for part in self.parts if not covered[self.pieces_of([part])].all()]

    def part_of(self, piece: int) -> str:
        return names_in(self.labels[self.piece_parts[piece]])[0]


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
    """The label of a piece that is in all of these parts."""
    return _AND.join(names) or DEFAULT_PART


def hidden(tag: str, part: str) -> str:
    """The name of a hidden part that stands for one of the user's, or for none if that is empty."""
    return f"{_HIDDEN}{tag}{_HIDDEN}{part}"


def picking(tag: str, part: str) -> str:
    """The same for one that only picks some pieces."""
    return f"{_PICKS}{tag}{_HIDDEN}{part}"


def is_hidden(name: str) -> bool:
    """Whether users do not see a part."""
    return name.startswith(_HIDDEN)


def shown_name(name: str) -> str:
    """The user's part that a name stands for, if any."""
    return name.rpartition(_HIDDEN)[2]


def names_in(label: str) -> list[str]:
    """The user's parts that a label stands for."""
    return list(dict.fromkeys(filter(None, map(shown_name, label.split(_AND)))))


def listed(names: Iterable[str]) -> str:
    """Names, as messages write them."""
    return ", ".join(repr(name) for name in names)


def diameter(points: Array, directions: Array) -> float:
    """The longest distance between the first and the last point along any of the directions."""
    shadows = points @ directions.T
    return float(norms(points[shadows.argmax(axis=0)] - points[shadows.argmin(axis=0)]).max())

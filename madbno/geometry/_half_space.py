"""An unbounded region above planes at right angles, which engines see with its images."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d import _unfolding as in_2d
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._shapes import polygon
from madbno.geometry._3d import _unfolding as in_3d
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._shapes import box
from madbno.geometry._frame import Frame
from madbno.geometry._host import HostMesh
from madbno.geometry._planes import Planes, image_label, marker
from madbno.geometry._region import BARE, Region, as_point, label_of, names_in, part_name
from madbno.geometry._space import WholeSpace

# The cells along each side of a plane in a drawing, by dimension.
_DRAWN = {2: 400, 3: 36}


class HalfSpace(Region):
    """What an exterior, the `base`, has above some planes.

    The `whole` is that together with its images. The pieces here are those of the whole, and then
    the planes. Only the originals among them have nodes.
    """

    measure = math.inf

    def __init__(self, planes: Planes, base: Region, whole: Region) -> None:
        super().__init__(whole.frame, is_exterior=True)
        self.planes = planes
        self.base = base
        self.whole = whole

    @classmethod
    def of(cls, planes: Planes, base: Region) -> "HalfSpace":
        """From an exterior, whose bodies may touch or cross the planes."""
        whole: Region | None = None
        try:
            if isinstance(base, Region2D):
                whole = in_2d.unfolded(base, planes, box_above(planes, [base]), image_label)
            elif isinstance(base, Region3D):
                base = in_3d.trimmed(base, planes, box_above(planes, [base]))
                whole = in_3d.unfolded(base, planes, image_label)
        except GeometryError as fault:
            raise GeometryError(f"with its mirror image, the domain {str(fault).strip()}") from None
        if whole is None:
            center = planes.foot(planes.points[0])
            base = whole = WholeSpace(Frame(center, np.ones(len(center)), 1.0))
        return cls(planes, base, whole)

    def for_engines(self, rigid: int) -> Region:
        """The whole, in which each part takes in its images in the `rigid` planes."""
        images = {marker(image): image for image in self.planes.images}

        def label(old: str) -> str:
            return image_label(old, next(k for name, k in images.items() if name in old), rigid)

        if isinstance(self.whole, Region2D):
            return in_2d.relabelled(self.whole, label)
        if isinstance(self.whole, Region3D):
            return in_3d.relabelled(self.whole, label)
        return self.whole

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return (*self.whole.labels, *(label_of([name, BARE]) for name in self.planes.names))

    @functools.cached_property
    def piece_parts(self) -> Array:
        planes = len(self.whole.labels) + np.arange(len(self.planes))
        return np.append(self.whole.piece_parts, planes)

    @functools.cached_property
    def image(self) -> Array:
        """The image that each piece of the whole belongs to."""
        return sum(k * self.whole.marked(marker(k)) for k in self.planes.images)  # type: ignore

    @property
    def has_nodes(self) -> Array:
        return np.pad(self.image == 0, (0, len(self.planes))) & super().has_nodes

    @property
    def is_thin(self) -> Array:
        return np.pad(self.whole.is_thin, (0, len(self.planes)))

    @property
    def has_thin_body(self) -> bool:
        return self.whole.has_thin_body

    @property
    def holes(self) -> int:
        return self.base.holes

    @property
    def thickness(self) -> float:
        return self.whole.thickness

    @property
    def window(self) -> Array:
        """That of the whole, which ends at any plane that lies along the axes."""
        lo, hi = super().window
        for point, normal in zip(self.planes.points, self.planes.normals, strict=True):
            lo, hi = np.where(normal == 1, point, lo), np.where(normal == -1, point, hi)
        return np.array([lo, hi])

    @property
    def usual_slice(self) -> tuple[int, Array]:
        """It stands upright on the first plane, and passes through the bodies."""
        x = self.planes.folded(self.whole.drawing()[2] if self.whole.parts else self.window)
        axis = self.dim - 1 - int(np.abs(self.planes.normals[0, ::-1]).argmin())
        return axis, (x.min(axis=0) + x.max(axis=0)) / 2

    def is_above(self, points: Array) -> Array:
        """Marks for the points (m, d) that lie beneath no plane, to within rounding."""
        rounding = self.frame.rounding + 4e-16 * np.abs(points).max(axis=1, initial=0.0)
        rounding = rounding + 4e-16 * np.abs(self.planes.points).max()
        return self.planes.heights(points).min(axis=1) >= -2 * rounding

    def holds(self, centered: Array) -> Array:
        return self.whole.holds(centered) & self.is_above(centered + self.frame.center)

    def distances(self, points: Array) -> Array:
        return np.minimum(self.whole.distances(points), self.planes.heights(points).min(axis=1))

    def drawing(self) -> tuple[Array, Array, Array]:
        shapes, piece, middles = self.whole.drawing()
        is_own = self.image[piece] == 0
        found = [(shapes[is_own], piece[is_own], middles[is_own])]
        lo, hi = self.window
        for j, (point, normal) in enumerate(
            zip(self.planes.points, self.planes.normals, strict=True)
        ):
            axis = int(np.abs(normal).argmax())
            x = np.insert(_tiles(np.delete(lo, axis), np.delete(hi, axis)), axis, 0.0, axis=2)
            x[..., axis] = (point - x) @ normal / normal[axis]
            centers = x.mean(axis=1)
            kept = self.contains(centers) & (
                np.abs(centers - (lo + hi) / 2) < 0.501 * (hi - lo)
            ).all(1)
            found.append((x[kept], np.full(kept.sum(), len(self.image) + j), centers[kept]))
        shapes, piece, middles = map(np.concatenate, zip(*found, strict=True))
        return shapes, piece, middles

    def neighbours(self) -> Array:
        """Those among the originals, and each original that stands on a plane with that plane."""
        pairs = self.whole.neighbours()
        pairs = np.vstack([pairs, pairs[:, ::-1]])
        first, second = self.image[pairs.T]
        planes = len(self.image) + np.log2(np.maximum(second, 1)).astype(int)
        return np.column_stack([pairs[:, 0], np.where(second, planes, pairs[:, 1])])[first == 0]

    def mapped(self, matrix: Array, shift: Array) -> "HalfSpace":
        return HalfSpace.of(self.planes.mapped(matrix, shift), self.base.mapped(matrix, shift))

    def _outside(self) -> Region:
        raise GeometryError("a half space is unbounded already")

    def hosting(self, mesh: HostMesh | None) -> "HalfSpace":
        return self  # The images would need data too.

    def without(self, holes: Sequence[Region]) -> "HalfSpace":
        for hole in holes:
            x = (in_2d.lowest if isinstance(hole, Region2D) else in_3d.lowest)(hole, self.planes)  # type: ignore
            if self.planes.heights(x).min() <= hole.thickness:
                raise GeometryError(
                    f"a hole must lie strictly above the plane, but reaches to {place(x)}. For a "
                    "body that stands on the plane or crosses it, use difference()"
                )
        return HalfSpace.of(self.planes, self.base.less(holes))

    def with_images(self, shape: Region) -> Region | None:
        """What a material's shape has above the planes, and its images; or None if nothing."""
        above = box_above(self.planes, [shape])
        try:
            if isinstance(shape, Region2D):
                return in_2d.unfolded_shape(shape, self.planes, above)
            assert isinstance(shape, Region3D)
            shape = in_3d.trimmed(shape, self.planes, above)
            return in_3d.unfolded(shape, self.planes, lambda label, _: label_of(names_in(label)))
        except GeometryError as fault:
            raise GeometryError(f"with its mirror image, a material {str(fault).strip()}") from None


def half_space(point: ArrayLike, normal: ArrayLike, name: str) -> HalfSpace:
    """The side of one plane, with no body."""
    given = as_finite(point, "point", GeometryError)
    if given.shape not in ((2,), (3,)):
        raise GeometryError(f"point must have 2 or 3 coordinates, and not the shape {given.shape}")
    x, vector = as_point(point, "point", len(given)), as_point(normal, "normal", len(given))
    if not vector.any():
        raise GeometryError("normal must not be the zero vector")
    vector = vector / np.abs(vector).max()
    planes = Planes(x[None].copy(), vector[None] / norms(vector), (part_name(name),))
    return HalfSpace.of(planes, WholeSpace.of(len(x)))


def box_above(planes: Planes, regions: Sequence[Region]) -> Any:
    """A box that holds all that some regions' boundaries have above the planes.

    It has a face on each plane that comes near them, which is that plane's part and has no nodes.
    """
    frames = [region.frame for region in regions if region.parts]
    axes, origin = planes.axes(), frames[0].center
    corners = np.array([x for own in frames for x in itertools.product(*own.corners.T)])
    x = (corners - origin) @ axes.T
    margin = 0.37 * float(norms(np.ptp(x, axis=0)))
    lo, hi = x.min(axis=0) - margin, x.max(axis=0) + margin
    lo[: len(planes)] = np.maximum(lo[: len(planes)], -planes.heights(origin))
    hi = np.maximum(hi, lo + margin)
    names = [label_of([name, BARE]) for name in (*planes.names, *planes.names[:1] * 2)]
    if len(origin) == 2:
        x = np.array([lo, (hi[0], lo[1]), hi, (lo[0], hi[1])]) @ axes + origin
        return polygon(planes.snapped(x, 1e-12 * margin)[0], [names[i] for i in (1, 0, 1, 0)])
    plain: Any = box(lo, hi)
    labels = [
        names[("left", "right", "front", "back", "bottom", "top").index(n) // 2]
        for n in plain.names
    ]
    facets = plain.facets.mapped(axes.T, origin).reversed(bool(np.linalg.det(axes) < 0))
    facets.vertices[:] = planes.snapped(facets.vertices, 1e-12 * margin)[0]
    return Region3D(facets, (), labels, False)


def _tiles(lo: Array, hi: Array) -> Array:
    """Chords that cover an interval, or triangles that cover a rectangle."""
    ticks = np.linspace(lo, hi, _DRAWN[len(lo) + 1] + 1).T
    x = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    if len(lo) == 1:
        return np.stack([x[:-1], x[1:]], axis=1)
    a, b, c, d = x[:-1, :-1], x[1:, :-1], x[1:, 1:], x[:-1, 1:]
    return np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 2)

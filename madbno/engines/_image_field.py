"""The solutions of a problem with planes that have no nodes."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import UserField
from madbno.engines._images import Images, at_originals
from madbno.engines._total_field import located
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._planes import marker, original
from madbno.sources._far_field import of_point_sources
from madbno.sources._free_fields import FreeField, PointSources
from madbno.sources._incident import Incident, net_charge
from madbno.sources._mirrored import images_of
from madbno.summation._densities import broadcast_rows


class ImageField(UserField):
    """The engine's solutions, where they are the user's. `fields` are the user's free fields.

    `rows` are those of the batch that was solved for, if it has only some of them.
    """

    def __init__(
        self,
        images: Images,
        inner: UserField,
        fields: Sequence[FreeField],
        rows: tuple[tuple[int, ...], Array | slice] | None = None,
    ) -> None:
        self._images = images
        self._inner = inner
        self._fields = fields
        self._rows = rows or (inner.batch, np.s_[:])
        self._domain = images.conditions.problem.domain
        self._planes = images.mirrors.planes
        self.conditions = inner.conditions
        self.batch, self.dtype, self.has_poles = inner.batch, inner.dtype, inner.has_poles

    @property
    def error(self) -> Array:
        return self._inner.error

    @property
    def size(self) -> Array:
        return self._inner.size

    def values(self, points: Array) -> Array:
        return self._at(self._inner.values, points)

    def gradient(self, points: Array) -> Array:
        return self._at(self._inner.gradient, points)

    def scattered(self, points: Array) -> Array:
        """u less the free fields. The images of point sources are a part of it."""

        def read(x: Array) -> Array:
            found = self._inner.scattered(x)
            if (incident := self._of_images) is None:
                return found
            at = functools.partial(
                incident.at, self._of(incident.batch), located(self.conditions.problem, x), False
            )
            return found + (at("all") - at("scattered"))[:, 0]

        return self._at(read, points)

    def far_field(self, directions: Array) -> Array:
        """That of the scattered wave, and NaN in directions that point beneath a plane."""

        def read(own: Array) -> Array:
            found = self._inner.far_field(own)
            if (incident := self._of_images) is None:
                return found
            return found + of_point_sources(incident, own)[self._of(incident.batch)]

        rises = (directions @ self._planes.normals.T).min(axis=1)
        return self._read(read, directions, rises > -1e-12)

    def trace(self, is_flux: bool) -> Array:
        with at_originals(self._planes):
            return self._inner.trace(is_flux)[:, self._images.boundary.index]

    def flux(self, part: str) -> Array:
        found = self._through_planes(part)
        if part in self.conditions.problem.domain.parts:
            with at_originals(self._planes):
                found = found + self._inner.flux(part) / self._images.mirrors.copies
        return found

    def wrench(self, part: str) -> Array:
        if part in self._planes.names:
            raise ValueError(f"the plane {part!r} has no end, and no force; ask for the bodies'")
        with at_originals(self._planes):
            return self._inner.wrench(original(part) if len(self._planes) else part)

    def integral(self) -> Array:
        return self._inner.integral()

    def only(self, row: int) -> "ImageField":
        rows = self.batch, np.array([row])
        return ImageField(self._images, self._inner.only(row), self._fields, rows)

    def for_viewing(self) -> "ImageField":
        return ImageField(self._images, self._inner.for_viewing(), self._fields, self._rows)

    def _through_planes(self, part: str) -> Array:
        """It is 0 on a rigid plane. Gauss's law gives it on the only grounded one."""
        problem, rigid = self.conditions.problem, self._images.mirrors.rigid
        grounded = [name for j, name in enumerate(self._planes.names) if not rigid >> j & 1]
        found = np.zeros(math.prod(self.batch), self.dtype)
        if part not in grounded:
            return found
        is_static = all(isinstance(field, PointSources) for field in self._fields)
        if len(grounded) > 1 or not (is_static and problem.has_constant_solutions):
            raise NoFluxError(
                f"the plane {part!r} has no end. Its flux is found only for Laplace, if it is the "
                "one grounded plane and there is no UniformField"
            )
        charges = net_charge(self._fields)
        found = found - charges.ravel()[self._of(charges.shape)]
        with at_originals(self._planes):
            return found - (self._inner.flux(marker(0)) if problem.whole.parts else 0)

    @functools.cached_property
    def _of_images(self) -> Incident | None:
        """The field of the images of the point sources, if there are any."""
        planes, rigid = self._images.mirrors
        poles = [field for field in self._fields if isinstance(field, PointSources)]
        if not (poles and len(planes)):
            return None
        return Incident(
            self.conditions, [images_of(f, planes, rigid, planes.images[1:]) for f in poles]
        )

    def _of(self, batch: tuple[int, ...]) -> Array:
        """For each solution, its row in a batch that broadcasts to theirs."""
        return broadcast_rows(batch, self._rows[0])[self._rows[1]]

    def _at(self, read: Callable[[Array], Array], points: Array) -> Array:
        if not isinstance(self._domain, HalfSpace):
            return read(points)
        return self._read(read, points, self._domain.is_above(points))

    def _read(self, read: Callable[[Array], Array], places: Array, is_own: Array) -> Array:
        with at_originals(self._planes):
            own = read(places[is_own])
        if is_own.all():
            return own
        found = np.full((len(own), len(places), *own.shape[2:]), np.nan, own.dtype)
        found[:, is_own] = own
        return found


class NoFluxError(ValueError):
    """The flux through an endless plane is not found."""

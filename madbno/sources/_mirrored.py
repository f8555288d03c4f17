"""Free fields in a half space, as engines see them: together with their images."""

from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import place
from madbno.equations._equation import Kernel
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._planes import Planes, sign_of
from madbno.sources._free_fields import FreeField, PointSources, UniformField
from madbno.summation._points import Points

# A uniform field meets a plane's condition if no more than this share of it does not.
_ASKEW = 1e-7


def with_images(field: FreeField, domain: HalfSpace, rigid: int) -> FreeField:
    """The field that meets the conditions on the planes, of which some are `rigid`."""
    planes = domain.planes
    if field._dim != domain.dim:
        return field  # The engine refuses it.
    if isinstance(field, PointSources):
        y = field._points.reshape(-1, domain.dim)
        if len(beneath := y[~domain.is_above(y)]):
            raise ValueError(f"the point source at {place(beneath[0])} lies outside the domain")
        return images_of(field, planes, rigid, planes.images)
    return _Reflected(field, planes, rigid)


def images_of(
    field: PointSources, planes: Planes, rigid: int, images: Sequence[int]
) -> PointSources:
    """Some images of point sources."""
    q, p = field._charges, field._dipoles
    signs = [(k, sign_of(k, rigid)) for k in images]
    return PointSources(
        np.concatenate([planes.reflected(field._points, k) for k in images], axis=-2),
        None if q is None else np.concatenate([sign * q for _, sign in signs], axis=-1),
        None if p is None else np.concatenate([sign * p @ planes.turn(k) for k, sign in signs], -2),
    )


class _Reflected(FreeField):
    """A plane wave and its reflections, Σ ±w(Rx); or the mean of those for a uniform field.

    That mean is the uniform field itself, less its value on any grounded plane.
    """

    def __init__(self, field: FreeField, planes: Planes, rigid: int) -> None:
        self._field, self._planes, self._rigid = field, planes, rigid
        self._batch, self._dim, self._is_complex = field._batch, field._dim, field._is_complex
        self._weight = 1 / len(planes.images) if isinstance(field, UniformField) else 1.0

    def _require_fit(self, kernel: Kernel) -> None:
        self._field._require_fit(kernel)
        if not isinstance(self._field, UniformField):
            return
        g = self._field._gradients
        for j, (normal, name) in enumerate(
            zip(self._planes.normals, self._planes.names, strict=True)
        ):
            is_rigid = self._rigid >> j & 1
            across = np.outer(g @ normal, normal)
            if (
                norms(np.abs(across if is_rigid else g - across)) > _ASKEW * norms(np.abs(g))
            ).any():
                rule = "run along the rigid" if is_rigid else "be normal to the grounded"
                raise ValueError(f"a UniformField must {rule} plane {name!r}")

    def _at(self, kernel: Kernel, rows: Array, x: Points, gradient: bool, tol: float) -> Array:
        planes = self._planes
        total = self._field._at(kernel, rows, x, gradient, tol)
        for k in planes.images[1:]:
            y = Points(planes.reflected(x.anchors, k), x.shifts() @ planes.turn(k))
            found = sign_of(k, self._rigid) * self._field._at(kernel, rows, y, gradient, tol)
            total[:, 0] += found[:, 0]
            if gradient:
                total[:, 1:] += planes.turn(k) @ found[:, 1:]
        return self._weight * total

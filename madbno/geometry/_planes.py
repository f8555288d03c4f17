"""Planes at right angles, the images that they make, and the labels of those.

Image k is the reflection in each plane j for which bit j of k is set. So image 0 is the original.
A set of planes is such a number too.
"""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno._errors import GeometryError, place
from madbno.geometry._region import BARE, hidden, label_of, names_in, picking

# Planes are at right angles if the cosine between their normals is below this.
_SQUARE = 1e-7


@dataclass(frozen=True, eq=False)
class Planes:
    """Each has a point, a unit normal into the domain, and the name of a part."""

    points: Array
    normals: Array
    names: tuple[str, ...]

    @classmethod
    def none(cls, dim: int) -> "Planes":
        """No plane, and so no image."""
        return cls(np.zeros((0, dim)), np.zeros((0, dim)), ())

    def __len__(self) -> int:
        return len(self.names)

    @property
    def images(self) -> range:
        """The numbers of all images, with the original's."""
        return range(2 ** len(self))

    def heights(self, x: Array) -> Array:
        """The signed distances (..., planes) of points (..., d)."""
        return dots(x[..., None, :] - self.points, self.normals)

    def turn(self, image: int) -> Array:
        """The symmetric matrix that takes vectors to an image, and back."""
        own = self.normals[self._of(image)]
        return np.eye(own.shape[1]) - 2 * own.T @ own

    def reflected(self, x: Array, image: int) -> Array:
        """An image of points (..., d)."""
        own = self._of(image)
        return x - 2 * (self.heights(x)[..., own, None] * self.normals[own]).sum(axis=-2)

    def folded(self, x: Array) -> Array:
        """The originals of points (..., d)."""
        return x - 2 * (self.heights(x).clip(max=0.0)[..., None] * self.normals).sum(axis=-2)

    def snapped(self, x: Array, reach: float) -> tuple[Array, Array]:
        """Points moved onto any planes within reach, and marks (..., planes) for those planes."""
        heights = self.heights(x)
        is_on = np.abs(heights) <= reach
        return x - ((heights * is_on)[..., None] * self.normals).sum(axis=-2), is_on

    def foot(self, x: Array) -> Array:
        """The nearest point that lies on all of them."""
        return self.snapped(x, np.inf)[0]

    def axes(self) -> Array:
        """Orthonormal rows, of which the normals are the first."""
        return np.vstack([self.normals, np.linalg.svd(self.normals)[2][len(self) :]])

    def mapped(self, matrix: Array, shift: Array) -> "Planes":
        """The planes after the rigid motion x → matrix x + shift."""
        return Planes(self.points @ matrix.T + shift, self.normals @ matrix.T, self.names)

    def joined(self, other: "Planes") -> "Planes":
        """The planes of both, which must be at right angles."""
        cosines = other.normals @ self.normals.T
        if np.abs(cosines).max() > _SQUARE:
            i, j = np.unravel_index(np.abs(cosines).argmax(), cosines.shape)
            raise GeometryError(
                f"the planes of half spaces must be at right angles, and the normals "
                f"{place(self.normals[j])} and {place(other.normals[i])} are not. Give any other "
                "wall as a face of a bounded shape"
            )
        normals = other.normals - cosines @ self.normals
        normals = np.vstack([self.normals, normals / norms(normals)[:, None]])
        return Planes(np.vstack([self.points, other.points]), normals, self.names + other.names)

    def _of(self, image: int) -> Array:
        return (image >> np.arange(len(self))) % 2 == 1


def sign_of(image: int, rigid: int) -> int:
    """The factor of u in an image: each reflection in a grounded plane turns its sign."""
    return -1 if (image & ~rigid).bit_count() % 2 else 1


def marker(image: int) -> str:
    """The hidden part that is one image of the whole boundary."""
    return picking(str(image), "")


def original(part: str) -> str:
    """The hidden part that is a part without any of its images."""
    return picking("original", part)


def grounded_image(part: str, grounded: int) -> str:
    """A part's image in these grounded planes, together with its images in the rigid ones."""
    return hidden(str(grounded), part) if grounded else part


def image_label(label: str, image: int, rigid: int = -1) -> str:
    """The label of an image of a piece. In the `rigid` planes, a part's images belong to it."""
    names = names_in(label)
    own = [grounded_image(name, image & ~rigid) for name in names]
    own += [] if image else map(original, names)
    return label_of([*own, marker(image), *[BARE] * (BARE in label)])

"""The planes of a half space, with their conditions."""

from typing import NamedTuple

import numpy as np

from madbno.geometry._planes import Planes, grounded_image
from madbno.problem._rows import Rows


class Mirrors(NamedTuple):
    """∂u/∂n is 0 on the planes whose bits are set in `rigid`, and u is 0 on the others."""

    planes: Planes
    rigid: int = 0

    @classmethod
    def of(cls, planes: Planes, rows: Rows) -> "Mirrors":
        """From the rows of a half space, of which the planes' are the last."""
        is_rigid = rows.has_slope[len(rows) - len(planes) :]
        return cls(planes, int(is_rigid @ (1 << np.arange(len(planes)))))

    @property
    def copies(self) -> int:
        """How often a piece occurs in its own part: once, and again in each rigid image."""
        return 1 << self.rigid.bit_count()

    def after(self, rows: Rows) -> Rows:
        """Some rows, followed by those of the planes."""
        return Rows.join([rows, Rows.robin((self.rigid >> np.arange(len(self.planes))) % 2 == 1)])

    def with_images(self, parts: tuple[str, ...]) -> tuple[str, ...]:
        """Some parts, followed by their images in the grounded planes."""
        grounded = [k for k in self.planes.images if not k & self.rigid]
        return tuple(grounded_image(part, k) for k in grounded for part in parts)

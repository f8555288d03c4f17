"""How a geometry file is to be read, and the region that a mesh then makes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, as_points
from madbno._errors import GeometryError
from madbno.geometry._2d._triangulated import triangulated
from madbno.geometry._3d._repair import is_closed
from madbno.geometry._3d._shapes import sheet, surface
from madbno.geometry._limits import MOST_TRIANGLES, require_at_most
from madbno.geometry._region import Region


class Options(NamedTuple):
    """The arguments of `read`, checked."""

    path: Path
    smooth: bool
    dim: int | None
    groups: bool
    trusted: bool


def of_triangles(
    vertices: Array, triangles: Array, names: Sequence[str] | None, options: Options
) -> Region:
    """A body; or with a `dim`, a sheet if the mesh is open, or the region in 2D that it covers."""
    require_at_most(len(triangles), MOST_TRIANGLES, "triangles")
    if options.dim is None:
        return surface(vertices, triangles, names)
    x = as_points(vertices, "its vertices", (3,), GeometryError)
    if options.dim == 3:
        return (surface if is_closed(x, triangles) else sheet)(x, triangles, names)
    if len(triangles) and np.ptp(x[triangles, 2]) > 1e-12 * np.ptp(x[triangles], axis=(0, 1)).max():
        raise GeometryError("dim=2 is for a mesh whose nodes all have one z, and these do not")
    return triangulated(x[:, :2], triangles, None)

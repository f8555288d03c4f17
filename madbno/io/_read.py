"""The choice of a reader for a geometry file."""

import os
from collections.abc import Callable
from pathlib import Path

from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._geojson import read_geojson
from madbno.io._gmsh_files import CAD, read_cad, read_geo, read_msh
from madbno.io._meshio_files import FORMATS, read_by_meshio
from madbno.io._msms import read_msms
from madbno.io._options import Options
from madbno.io._point_lists import read_points
from madbno.io._surfaces import read_obj, read_off, read_ply, read_stl
from madbno.io._text import contents

_OUTLINES = {
    ".csv": read_points,
    ".dat": read_points,
    ".geojson": read_geojson,
    ".json": read_geojson,
    ".tsv": read_points,
    ".txt": read_points,
}
_MESHES: dict[str, Callable[[bytes, Options], Region]] = {
    ".face": read_msms,
    ".geo": read_geo,
    ".msh": read_msh,
    ".obj": read_obj,
    ".off": read_off,
    ".ply": read_ply,
    ".stl": read_stl,
    ".vert": read_msms,
    **dict.fromkeys(CAD, read_cad),
    **dict.fromkeys(FORMATS, read_by_meshio),
}
SUFFIXES = tuple(sorted({*_OUTLINES, *_MESHES}))

# The files whose groups become parts only if that is asked for.
WITH_GROUPS = (".obj", ".stl", *CAD, *FORMATS)


def read(path: str | os.PathLike[str], smooth: bool, dim: int | None, groups: bool) -> Region:
    """The region that a file describes, by the reader for its suffix."""
    if dim not in (None, 2, 3):
        raise ValueError(f"dim must be 2, 3 or None, not {dim!r}")
    file = Path(path)
    suffix = file.suffix.lower()
    try:
        if suffix not in SUFFIXES:
            file.stat()
            raise GeometryError(f"the suffix {suffix!r} is none of {', '.join(SUFFIXES)}")
        data = contents(file)
        if suffix in _OUTLINES:
            domain = _OUTLINES[suffix](data, smooth)
        else:
            domain = _MESHES[suffix](data, Options(file, smooth, dim, bool(groups)))
        if smooth and domain.dim == 3:
            raise GeometryError("smooth=True is for outlines in 2D, and this is a surface in 3D")
        if dim not in (None, domain.dim):
            raise GeometryError(f"dim={dim} is asked for, but this is a shape in {domain.dim}D")
    except GeometryError as cause:
        raise GeometryError(f"{file}: {cause}") from None
    return domain

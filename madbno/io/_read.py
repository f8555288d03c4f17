"""The choice of a reader for a geometry file."""

import os
from pathlib import Path

from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._geojson import read_geojson
from madbno.io._gmsh_files import read_geo, read_msh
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
_SURFACES = {".obj": read_obj, ".off": read_off, ".ply": read_ply, ".stl": read_stl}
_GMSH = {".geo": read_geo, ".msh": read_msh}
SUFFIXES = tuple(sorted({*_OUTLINES, *_SURFACES, *_GMSH}))


def read(path: str | os.PathLike[str], smooth: bool = False) -> Region:
    """The region that a file describes, by the reader for its suffix."""
    file = Path(path)
    suffix = file.suffix.lower()
    try:
        if suffix not in SUFFIXES:
            file.stat()
            raise GeometryError(f"the suffix {suffix!r} is none of {', '.join(SUFFIXES)}")
        data = contents(file)
        if suffix in _GMSH:
            domain = _GMSH[suffix](data, smooth, file.absolute().parent)
        else:
            domain = (
                _OUTLINES[suffix](data, smooth) if suffix in _OUTLINES else _SURFACES[suffix](data)
            )
        if smooth and domain.dim == 3:
            raise GeometryError("smooth=True is for outlines in 2D, and this is a surface in 3D")
    except GeometryError as cause:
        raise GeometryError(f"{file}: {cause}") from None
    return domain

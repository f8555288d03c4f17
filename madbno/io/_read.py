"""The choice of a reader for a geometry file."""

import os
from collections.abc import Callable
from pathlib import Path

from madbno._errors import GeometryError
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._smoothing import smoothed
from madbno.geometry._region import Region
from madbno.io._abaqus import read_abaqus
from madbno.io._geojson import read_geojson
from madbno.io._gmsh_files import CAD, read_cad, read_geo, read_msh
from madbno.io._medit import read_medit
from madbno.io._msms import read_msms
from madbno.io._nastran import read_nastran
from madbno.io._options import Options
from madbno.io._point_lists import read_points
from madbno.io._surfaces import read_obj, read_off, read_ply, read_stl, read_tri
from madbno.io._text import contents
from madbno.io._vtk_legacy import read_vtk
from madbno.io._vtk_xml import read_vtk_xml

_OUTLINES = {
    ".csv": read_points,
    ".dat": read_points,
    ".geojson": read_geojson,
    ".json": read_geojson,
    ".tsv": read_points,
    ".txt": read_points,
}
_CELLS = {
    ".bdf": read_nastran,
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".nas": read_nastran,
    ".vtk": read_vtk,
    ".vtp": read_vtk_xml,
    ".vtu": read_vtk_xml,
}
_MESHES: dict[str, Callable[[bytes, Options], Region]] = {
    ".face": read_msms,
    ".geo": read_geo,
    ".msh": read_msh,
    ".obj": read_obj,
    ".off": read_off,
    ".ply": read_ply,
    ".stl": read_stl,
    ".tri": read_tri,
    ".vert": read_msms,
    **dict.fromkeys(CAD, read_cad),
    **_CELLS,
}
SUFFIXES = tuple(sorted({*_OUTLINES, *_MESHES}))

# The files whose groups become parts only if that is asked for.
WITH_GROUPS = (".obj", ".stl", *CAD, *_CELLS)


def read(
    path: str | os.PathLike[str], smooth: bool, dim: int | None, groups: bool, trusted: bool
) -> Region:
    """The region that a file describes, by the reader for its suffix."""
    if dim not in (None, 2, 3):
        raise ValueError(f"dim must be 2, 3 or None, not {dim!r}")
    if not isinstance(trusted, bool):  # The string "no" must not pass for true.
        raise TypeError(f"trusted must be True or False, not {trusted!r}")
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
            domain = _MESHES[suffix](data, Options(file, smooth, dim, bool(groups), trusted))
        if smooth and isinstance(domain, Region3D):
            domain = smoothed(domain).hosting(None)
        if dim not in (None, domain.dim):
            raise GeometryError(f"dim={dim} is asked for, but this is a shape in {domain.dim}D")
    except GeometryError as cause:
        raise GeometryError(f"{file}: {cause}") from None
    return domain

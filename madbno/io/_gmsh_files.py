"""gmsh's meshes and scripts, and CAD files. gmsh reads a copy of each, in another process."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

from madbno._errors import GeometryError
from madbno.geometry._gmsh import missing_gmsh
from madbno.geometry._region import Region
from madbno.io._options import Options
from madbno.io._text import contents, decoded
from madbno.io._workers import region_from, run

# For each suffix of a CAD file: the usual one, its format, and what a whole file holds.
_STEP = ".step", "STEP", rb"(?s)ISO-10303-21\s*;.*END-ISO-10303-21"
_IGES = ".iges", "IGES", rb"(?m)^S *\d+G *\d+D *\d+P *\d+ +T *0*1\s*$"
_BREP = ".brep", "BREP", rb"(?s)CASCADE Topology.*\*\s+[-+ie]\d+ \d+\s*0?\s*\Z"
CAD = {".step": _STEP, ".stp": _STEP, ".iges": _IGES, ".igs": _IGES, ".brep": _BREP}

# What a script holds if it merges such a file, and if it says how to mesh.
_MERGES_CAD = re.compile(rf'(?i)(?:{"|".join(map(re.escape, CAD))})"')
_SETS_SIZES = re.compile(r"MeshSize|Characteristic\s*Length|Field|Transfinite|\bMesh\s+\d|Include")

# A script's commands that name another file.
_REFERENCE = re.compile(
    r'(\b(?:Include|Merge|MergeWithBoundingBox|ShapeFromFile)\s*\(?\s*)"([^"]+)"'
)

_MOST_INCLUDES = 100

# The name of the copy of the script that is read, beside the copies of those that it includes.
_MAIN = ".madbno.geo"


def read_msh(data: bytes, options: Options) -> Region:
    """Anything without the header is refused, since gmsh would run it as a script."""
    if not re.match(rb"\$MeshFormat\s+[\d.]+ 1 ", data):
        data = "\n".join(filter(None, map(str.strip, decoded(data).split("\n")))).encode() + b"\n"
    if not data.startswith(b"$MeshFormat"):
        raise GeometryError("the file does not begin with $MeshFormat, as a gmsh mesh does")
    for section in (b"Nodes", b"Elements"):
        if not re.search(rb"\$End(Parametric)?" + section, data):
            raise GeometryError(f"the file is truncated: it has no $End{section.decode()}")
        counts = re.search(rb"\n\$" + section + rb"\s+(\d+)(?: (\d+))?", data)
        if counts and (count := int(counts[2] or counts[1])) > len(data):
            raise GeometryError(
                f"the file is damaged: it counts {count:,} {section.decode().lower()}"
            )
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, "input.msh")).write_bytes(data)
        found = run("gmsh", copy, {"dim": options.dim})
        return region_from(_checked(found, copy, copy.parent), options)


def read_cad(data: bytes, options: Options) -> Region:
    """A STEP, IGES or BREP file, meshed by its curvature. With `groups` each face is a part."""
    suffix, name, whole = CAD[options.path.suffix.lower()]
    text = decoded(data).strip().encode() + b"\n"
    if not re.search(whole, text):
        raise GeometryError(f"the file is truncated, or is no {name} file")
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, f"input{suffix}")).write_bytes(text)
        found = run("gmsh", copy, {"dim": options.dim, "fits": True, "groups": options.groups})
        return region_from(_checked(found, copy, copy.parent), options)


def read_geo(data: bytes, options: Options) -> Region:
    """In 2D its curves are kept exactly. In 3D gmsh meshes its surfaces.

    gmsh runs a copy, so that what the script saves stays in a scratch folder. That folder mirrors
    the paths of the real ones. A file whose name the script computes is copied when gmsh misses it.
    """
    with tempfile.TemporaryDirectory() as scratch:
        mirror = _Mirror(Path(scratch).resolve())
        script = mirror.script(data, options.path.absolute().parent.resolve() / _MAIN)
        fits = bool(_MERGES_CAD.search(decoded(data))) and not _SETS_SIZES.search(decoded(data))
        while True:
            found = run("gmsh", script, {"dim": options.dim, "fits": fits})
            if not mirror.fetched(found.get("error", "")):
                return region_from(_checked(found, script, mirror.root), options)


class _Mirror:
    """Copies of files, each at its own absolute path below a `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._copies = 0

    def script(self, data: bytes, path: Path) -> Path:
        """A copy in UTF-8, in which every name in quotes leads to a copy too, or to a real file."""

        def resolved(found: re.Match[str]) -> str:
            other = path.parent / found[2]
            if other.suffix.lower() == ".geo" and other.is_file():
                other = self.script(contents(other), other)
            return f'{found[1]}"{other}"'

        copy = self._place_for(path)
        copy.write_text(_REFERENCE.sub(resolved, decoded(data)) + "\n", encoding="utf-8")
        return copy

    def fetched(self, error: str) -> bool:
        """Whether the error is about a file that the mirror lacked, and now has."""
        missed = re.search(rf"(?:open file|File) '{re.escape(str(self.root))}(/.*)'", error)
        if not missed or not (path := Path(missed[1])).is_file():
            return False
        if path.suffix.lower() == ".geo":
            self.script(contents(path), path)
        else:
            self._place_for(path).write_bytes(contents(path))
        return True

    def _place_for(self, path: Path) -> Path:
        self._copies += 1
        if self._copies > _MOST_INCLUDES:
            raise GeometryError(f"the script includes itself, or over {_MOST_INCLUDES} others")
        copy = self.root / os.path.abspath(path).lstrip("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        return copy


def _checked(found: dict[str, Any], file: Path, scratch: Path) -> dict[str, Any]:
    if "missing" in found:
        raise missing_gmsh("reading .msh, .geo and CAD files", found["missing"])
    if "error" in found:
        cause = re.sub(rf"'?{re.escape(str(file))}'?", "the file", " ".join(found["error"].split()))
        raise GeometryError(f"gmsh cannot read it: {cause.replace(str(scratch), '')}")
    return found

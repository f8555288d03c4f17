"""gmsh's meshes and scripts, and CAD files. gmsh reads a copy of each, in another process."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from madbno._arrays import as_points
from madbno._errors import GeometryError
from madbno.geometry._3d._bulges import Bulges
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._models import Brep, placed
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._repair import as_body, as_sheet
from madbno.geometry._gmsh import missing_gmsh
from madbno.geometry._graph import edges_of
from madbno.geometry._region import DEFAULT_PART, Region, label_of
from madbno.io._boundaries import of_curves, of_faces, of_sides
from madbno.io._geo_mirror import Mirror
from madbno.io._options import Options
from madbno.io._text import decoded

MOST_SECONDS = 120

# For each suffix of a CAD file: the usual one, its format, and what a whole file holds.
_STEP = ".step", "STEP", rb"(?s)ISO-10303-21\s*;.*END-ISO-10303-21"
_IGES = ".iges", "IGES", rb"(?m)^S *\d+G *\d+D *\d+P *\d+ +T *0*1\s*$"
_BREP = ".brep", "BREP", rb"(?s)CASCADE Topology.*\*\s+[-+ie]\d+ \d+\s*0?\s*\Z"
CAD = {".step": _STEP, ".stp": _STEP, ".iges": _IGES, ".igs": _IGES, ".brep": _BREP}


def read_msh(data: bytes, options: Options) -> Region:
    """A mesh. Anything without the header is refused, since gmsh would run it as a script."""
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
    with _scratch() as scratch:
        (copy := scratch / "input.msh").write_bytes(data)
        return _read(copy, scratch, options, {"kind": "mesh"})


def read_cad(data: bytes, options: Options) -> Region:
    """A STEP, IGES or BREP file. With `groups` each face is a part."""
    suffix, name, whole = CAD[options.path.suffix.lower()]
    text = _in_columns(data) if name == "IGES" else decoded(data).strip().encode() + b"\n"
    if not re.search(whole, text):
        raise GeometryError(f"the file is truncated, or is no {name} file")
    with _scratch() as scratch:
        (copy := scratch / f"input{suffix}").write_bytes(text)
        return _read(copy, scratch, options, {"kind": "cad", "groups": options.groups})


def read_geo(data: bytes, options: Options) -> Region:
    """A script. Its curves and surfaces are kept, whatever it says of their mesh."""
    with _scratch() as scratch:
        mirror = Mirror(scratch, options.trusted)
        copy = mirror.script(data, options.path.absolute().parent.resolve() / options.path.name)
        return _read(copy, scratch, options, {"kind": "script"}, mirror)


def _in_columns(data: bytes) -> bytes:
    """An IGES file in ASCII. Its lines have 80 bytes, or 80 characters once an editor saved it."""
    lines = data.splitlines()
    if b"\0" in data or any(len(line.rstrip()) > 80 for line in lines):
        lines = decoded(data).encode("ascii", "replace").splitlines()
    return b"".join(re.sub(rb"[^ -~]", b"?", line) + b"\n" for line in lines if line.strip())


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder).resolve()


def _read(
    copy: Path,
    scratch: Path,
    options: Options,
    arguments: dict[str, Any],
    mirror: Mirror | None = None,
) -> Region:
    """The region within the boundary that `_gmsh_worker` finds in the copy of a file."""
    is_free = mirror is not None and options.trusted
    output = scratch / "output.json"
    worker = Path(__file__).with_name("_gmsh_worker.py")
    arguments = arguments | {"dim": options.dim, "confined": not is_free}
    settings = {
        "GMSH_HOME": os.devnull,
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    with (
        subprocess.Popen(
            [sys.executable, worker, copy, output, json.dumps(arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=options.path.parent if is_free else copy.parent,
            env={**os.environ, **settings, **(mirror.environment if mirror else {})},
        ) as process,
        mirror.serving(process.kill) if mirror else contextlib.nullcontext(),
    ):
        try:
            process.wait(MOST_SECONDS)
        except subprocess.TimeoutExpired:
            raise GeometryError(
                f"gmsh did not finish within the limit of {MOST_SECONDS} s"
            ) from None
        finally:
            process.kill()
    if not output.exists():
        raise GeometryError("gmsh stopped while reading the file: it is damaged, or calls Exit")
    result = json.loads(output.read_text(encoding="utf-8"))
    if "missing" in result:
        raise missing_gmsh("reading .msh, .geo and CAD files", result["missing"])
    if "error" in result:
        cause = re.sub(rf"'?{re.escape(str(copy))}'?", "the file", result["error"])
        cause = " ".join(cause.replace(str(mirror.root if mirror else scratch), "").split())
        raise GeometryError(f"gmsh cannot read it: {cause}")
    if "patches" in result:
        return _of_patches(result, output, options)
    if "curves" in result:
        return of_curves([(np.array(x), names) for x, names in result["curves"]], options)
    vertices = as_points(result["vertices"], "its nodes", (3,), GeometryError)
    if "sides" in result:
        region = of_sides(vertices, result["sides"], options)
        return region if arguments["kind"] == "mesh" else region.hosting(None)
    region = of_faces(vertices, result["polygons"], options, result["further"])
    if isinstance(region, Region3D) and arguments["kind"] != "mesh":
        return Region3D(replace(region.facets, is_given=False), (), region.names, False)
    return region


def _of_patches(result: dict[str, Any], output: Path, options: Options) -> Region:
    """The region of the curved triangles that the worker has written."""
    with np.load(f"{output}.npz") as file:
        vertices, triangles, patch, *bulges = file.values()
    tags, patch = np.unique(patch, return_inverse=True)
    labels = [label_of(result["patches"][str(tag)]) for tag in tags]
    names = sorted(dict.fromkeys(labels), key=lambda label: label == DEFAULT_PART)
    part = np.array([names.index(label) for label in labels])[patch]
    model = Path(f"{output}.brep")
    models = (placed(Brep(model.read_bytes())),) if model.exists() else None
    facets = Facets(vertices, triangles, part, None, False, Bulges(*bulges), models)
    facets = facets.mapped(result["scale"] * np.eye(3), np.zeros(3))
    is_open = options.dim == 3 and (edges_of(triangles)[2] == 1).any()
    return Region3D((as_sheet if is_open else as_body)(facets), (), names, False)

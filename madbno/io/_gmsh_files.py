"""gmsh's meshes and scripts. gmsh reads a copy of each, in another process."""

import json
import logging
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, as_points
from madbno._errors import GeometryError
from madbno.geometry._2d._edge import Edge, chebyshev_rule, curved_edge, segment
from madbno.geometry._2d._loops import bounded_by
from madbno.geometry._3d._polygons import triangles_of
from madbno.geometry._3d._shapes import surface
from madbno.geometry._gmsh import missing_gmsh
from madbno.geometry._region import Region, label_of
from madbno.io._text import MOST_TRIANGLES, MOST_VERTICES, contents, decoded, require_at_most

MOST_SECONDS = 120

# A script's commands that name another file.
_REFERENCE = re.compile(
    r'(\b(?:Include|Merge|MergeWithBoundingBox|ShapeFromFile)\s*\(?\s*)"([^"]+)"'
)

_MOST_INCLUDES = 100

# The name of the copy of the script that is read, beside the copies of those that it includes.
_MAIN = ".madbno.geo"

_log = logging.getLogger("madbno")


def read_msh(data: bytes, smooth: bool, folder: Path) -> Region:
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
        return _domain(_checked(_run(copy), copy, copy.parent), smooth)


def read_geo(data: bytes, smooth: bool, folder: Path) -> Region:
    """In 2D its curves are kept exactly. In 3D gmsh meshes its surfaces.

    gmsh runs a copy, so that what the script saves stays in a scratch folder. That folder mirrors
    the paths of the real ones. A file whose name the script computes is copied when gmsh misses it.
    """
    with tempfile.TemporaryDirectory() as scratch:
        mirror = _Mirror(Path(scratch).resolve())
        script = mirror.script(data, folder.resolve() / _MAIN)
        while True:
            found = _run(script)
            if not mirror.fetched(found.get("error", "")):
                return _domain(_checked(found, script, mirror.root), smooth)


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


def _run(file: Path) -> dict[str, Any]:
    """Mesh a file in a process of its own, and return what `_gmsh_worker` writes."""
    output = file.with_suffix(".json")
    worker = Path(__file__).with_name("_gmsh_worker.py")
    settings = {
        "HOME": os.devnull,
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    output.unlink(missing_ok=True)
    try:
        subprocess.run(
            [sys.executable, worker, file, output],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=file.parent,
            env=os.environ | settings,
            timeout=MOST_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise GeometryError(f"gmsh did not finish within the limit of {MOST_SECONDS} s") from None
    if not output.exists():
        raise GeometryError("gmsh stopped while reading the file: it is damaged, or calls Exit")
    return json.loads(output.read_text(encoding="utf-8"))


def _checked(found: dict[str, Any], file: Path, scratch: Path) -> dict[str, Any]:
    if "missing" in found:
        raise missing_gmsh("reading .msh and .geo files", found["missing"])
    if "error" in found:
        cause = re.sub(rf"'?{re.escape(str(file))}'?", "the file", " ".join(found["error"].split()))
        raise GeometryError(f"gmsh cannot read it: {cause.replace(str(scratch), '')}")
    return found


def _domain(found: dict[str, Any], smooth: bool) -> Region:
    if "curves" in found:
        return _flat([_curve(np.array(x)[..., :2], names) for x, names in found["curves"]], smooth)
    vertices = as_points(found["vertices"], "its nodes", (3,), GeometryError)
    if "sides" in found:
        require_at_most(len(found["sides"]), MOST_VERTICES, "sides on its boundary")
        return _flat([_side(vertices[row, :2], names) for row, names in found["sides"]], smooth)
    require_at_most(len(found["polygons"]), MOST_TRIANGLES, "faces on its boundary")
    polygons = sorted(found["polygons"], key=lambda polygon: not polygon[1])
    triangles, owners = triangles_of(vertices, [row for row, _ in polygons])
    return surface(vertices, triangles, [label_of(polygons[i][1]) for i in owners])


def _flat(edges: list[Edge], smooth: bool) -> Region:
    """The user may have meant a sheet in 3D, for which a message about an outline is a riddle."""
    taken = "the geometry is flat, at one z, so it was taken as 2D"
    _log.info(taken)
    try:
        return bounded_by(edges, smooth)
    except GeometryError as cause:
        raise GeometryError(f"{taken}, and {cause}") from None


def _curve(samples: Array, names: list[str]) -> Edge:
    """A curved edge from pieces (k, terms, 2) at Chebyshev's points."""
    start = samples[0, 0]
    end = samples[-1, -1]
    breaks = np.arange(len(samples) + 1.0)
    if samples.shape[1] == 2:
        return segment(label_of(names), start, end)
    series = chebyshev_rule(samples.shape[1])[1] @ (samples - start)
    # Pieces that needed all their terms are those of one smooth curve, and not of a spline.
    is_spline = np.abs(series[:, 6:]).max() < 1e-13 * np.abs(samples).max()
    return curved_edge(
        label_of(names), start, end, breaks, series, breaks[1:-1] if is_spline else breaks[:0]
    )


def _side(nodes: Array, names: list[str]) -> Edge:
    """An element of any order, whose nodes are equally spaced in its parameter."""
    series = chebyshev.chebfit(np.linspace(-1, 1, len(nodes)), nodes - nodes[0], len(nodes) - 1)
    chord = series[1] / max(np.hypot(*series[1]), 1e-300)
    bulge = np.abs(series[2:] @ [-chord[1], chord[0]]).max(initial=0.0)
    if bulge <= 1e-14 * np.abs(nodes).max():
        return segment(label_of(names), nodes[0], nodes[-1])
    return curved_edge(
        label_of(names), nodes[0], nodes[-1], np.arange(2.0), series[None], np.empty(0)
    )

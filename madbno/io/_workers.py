"""Files that another library reads, in a process of its own, and the regions that they bound."""

import json
import logging
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, as_points
from madbno._errors import GeometryError
from madbno.geometry._2d._edge import Edge, chebyshev_rule, curved_edge, segment
from madbno.geometry._2d._loops import bounded_by
from madbno.geometry._3d._polygons import triangles_of
from madbno.geometry._region import Region, label_of
from madbno.io._options import Options, of_triangles
from madbno.io._text import MOST_TRIANGLES, MOST_VERTICES, require_at_most

MOST_SECONDS = 120

_log = logging.getLogger("madbno")


def run(library: str, file: Path, arguments: dict[str, Any]) -> dict[str, Any]:
    """What the worker of a library, such as `_gmsh_worker`, writes of a file."""
    output = file.with_suffix(".json")
    worker = Path(__file__).with_name(f"_{library}_worker.py")
    settings = {
        "HOME": os.devnull,
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    output.unlink(missing_ok=True)
    try:
        subprocess.run(
            [sys.executable, worker, file, output, json.dumps(arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=file.parent,
            env=os.environ | settings,
            timeout=MOST_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise GeometryError(
            f"{library} did not finish within the limit of {MOST_SECONDS} s"
        ) from None
    if not output.exists():
        raise GeometryError(
            f"{library} stopped while reading the file: it is damaged, or calls Exit"
        )
    return json.loads(output.read_text(encoding="utf-8"))


def region_from(found: dict[str, Any], options: Options) -> Region:
    """The region within the boundary that a worker found."""
    smooth = options.smooth
    if "curves" in found:
        return _flat([_curve(np.array(x)[..., :2], names) for x, names in found["curves"]], smooth)
    vertices = as_points(found["vertices"], "its nodes", (3,), GeometryError)
    if "sides" in found:
        require_at_most(len(found["sides"]), MOST_VERTICES, "sides on its boundary")
        return _flat([_side(vertices[row, :2], names) for row, names in found["sides"]], smooth)
    require_at_most(len(found["polygons"]), MOST_TRIANGLES, "faces on its boundary")
    polygons = sorted(found["polygons"], key=lambda polygon: not polygon[1])
    triangles, owners = triangles_of(vertices, [row for row, _ in polygons])
    return of_triangles(vertices, triangles, [label_of(polygons[i][1]) for i in owners], options)


def _flat(edges: list[Edge], smooth: bool) -> Region:
    """The user may have meant a sheet in 3D, for which a message about an outline is a riddle."""
    taken = "the geometry is flat, at one z, so it was taken as 2D"
    _log.info(taken)
    try:
        return bounded_by(edges, smooth)
    except GeometryError as cause:
        raise GeometryError(f"{taken}, and {cause}. For a sheet in 3D, pass dim=3") from None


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

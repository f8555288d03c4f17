"""The region within the curves, the sides or the faces that a mesh has on its boundary."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._2d._edge import Edge, chebyshev_rule, curved_edge, segment
from madbno.geometry._2d._loops import bounded_by
from madbno.geometry._3d._polygons import triangles_of
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._second_order import ABSENT, with_middles
from madbno.geometry._host import HostMesh
from madbno.geometry._limits import MOST_TRIANGLES, MOST_VERTICES, require_at_most
from madbno.geometry._region import Region, label_of
from madbno.io._options import Options, of_triangles

# The indices of some vertices, and the groups that they are in.
Piece = tuple[list[int], list[str]]

_log = logging.getLogger("madbno")


def of_curves(curves: Sequence[tuple[Array, list[str]]], options: Options) -> Region:
    """The region within curves, each given by Chebyshev samples of its pieces."""
    return _flat([_curve(x[..., :2], names) for x, names in curves], options.smooth)


def of_sides(vertices: Array, sides: Sequence[Piece], options: Options) -> Region:
    """The region within elements of any order, whose nodes are listed from end to end."""
    require_at_most(len(sides), MOST_VERTICES, "sides on its boundary")
    region = _flat([_side(vertices[row, :2], names) for row, names in sides], options.smooth)
    if options.smooth or any(len(row) > 2 for row, _ in sides):
        return region
    return region.hosting(HostMesh.of(vertices[:, :2], np.array([row for row, _ in sides])))


def of_faces(
    vertices: Array, faces: Sequence[Piece], options: Options, further: Sequence[list[int]] = ()
) -> Region:
    """The region within polygons.

    Each may have `further` nodes: one after each corner or `ABSENT`, and then any in its centre.
    """
    require_at_most(len(faces), MOST_TRIANGLES, "faces on its boundary")
    order = sorted(range(len(faces)), key=lambda i: not faces[i][1])
    triangles, owners = triangles_of(vertices, [faces[i][0] for i in order])
    owners = np.array(order, int)[owners]
    region = of_triangles(vertices, triangles, [label_of(faces[i][1]) for i in owners], options)
    if not isinstance(region, Region3D) or not any(further):
        in_order = triangles[np.argsort(owners, kind="stable")]
        return region.hosting(HostMesh.of(vertices[:, : region.dim], in_order))
    elements = np.full((len(faces), 9), ABSENT)
    for row, (corners, _), nodes in zip(elements, faces, further, strict=True):
        if nodes:
            row[: len(corners)], row[4 : 4 + len(nodes)] = corners, nodes
    return with_middles(region, vertices, triangles, elements[owners]).hosting(None)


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

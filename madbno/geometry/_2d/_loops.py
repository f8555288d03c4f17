"""A domain from the edges of its boundary, in any order and direction."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import EPS, Array, cross, dots, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._edge import Edge, curved_edge, segment
from madbno.geometry._2d._region import Region2D, enclosed_by
from madbno.geometry._2d._splines import spline_edges
from madbno.geometry._graph import components, runs

# Ends closer than this fraction of the size are one vertex.
WELD = 1e-10


def bounded_by(edges: Sequence[Edge], smooth: bool = False) -> Region2D:
    """Straight edges of one part that lie in line become one, or else `smooth` lays splines."""
    if not edges:
        raise GeometryError("there is no boundary")
    x = np.array([(edge.start, edge.end) for edge in edges]).reshape(-1, 2)
    size = max(float(np.ptp(x, axis=0).max()), *(np.abs(edge.series).max() for edge in edges))
    rounding = 4 * EPS * (np.abs(x).max() + size)
    pairs = KDTree(x).query_pairs(WELD * size + rounding, output_type="ndarray")
    _, first, vertex = np.unique(
        components(len(x), *pairs.T), return_index=True, return_inverse=True
    )
    x = x[first]
    ends = vertex.reshape(-1, 2)
    # A straight side that is there twice is a seam between cells that do not share their nodes.
    straight = np.flatnonzero([edge.is_straight for edge in edges])
    _, same, uses = np.unique(
        np.sort(ends[straight]), axis=0, return_inverse=True, return_counts=True
    )
    kept = np.setdiff1d(
        np.arange(len(edges)),
        straight[(uses[same.ravel()] == 2) | (np.ptp(ends[straight], axis=1) == 0)],
    )
    meeting = np.bincount(ends[kept].ravel(), minlength=len(x))
    if (odd := np.flatnonzero((meeting != 2) & (meeting > 0))).size:
        fault = "is open" if meeting[odd[0]] == 1 else "branches or touches itself"
        raise GeometryError(f"the boundary {fault} at {place(x[odd[0]])}")

    regions = []
    for path, members in runs(ends[kept], np.zeros(len(x), bool)):
        loop = [
            between(edges[i] if ends[i, 0] == a else edges[i].reversed(), x[a], x[b])
            for i, (a, b) in zip(kept[members], itertools.pairwise(path), strict=True)
        ]
        if smooth and len(loop) > 2 and all(edge.is_straight for edge in loop):
            loop = spline_edges(x[path[:-1]], [edge.part for edge in loop])
        regions.append(enclosed_by(merged(loop, rounding)))
    if not regions:
        raise GeometryError("the boundary encloses no area")
    outer, *holes = sorted(regions, key=lambda region: -region.measure)
    starts = np.array([hole.rings[0].start for hole in holes]).reshape(-1, 2)
    if len(apart := starts[~outer.contains(starts)]):
        raise GeometryError(
            f"a domain must be one piece, and there is another at {place(apart[0])}"
        )
    return outer.without(holes) if holes else outer


def between(edge: Edge, start: Array, end: Array) -> Edge:
    """The edge, from one point to another that are about as far apart as its ends."""
    if edge.is_straight:
        return segment(edge.part, start, end)
    return replace(
        curved_edge(edge.part, start, end, edge.breaks, edge.series, edge.knots), knots=edge.knots
    )


def merged(loop: list[Edge], rounding: float) -> list[Edge]:
    """The loop, with each run of straight edges of one part that lie in line as one edge."""
    x = np.array([edge.start for edge in loop])
    part = np.array([edge.part for edge in loop])
    ahead = np.roll(x, -1, axis=0) - x
    is_straight = np.array([edge.is_straight for edge in loop])
    behind = np.roll(ahead, 1, axis=0)
    # Meshers place the nodes of a straight line a little off it.
    in_line = np.abs(cross(behind, ahead)) <= 8 * rounding * (norms(behind) + norms(ahead))
    in_line &= (
        (dots(behind, ahead) > 0)
        & (part == np.roll(part, 1))
        & is_straight
        & np.roll(is_straight, 1)
    )
    starts = np.flatnonzero(~in_line)
    return [
        segment(loop[i].part, x[i], x[j]) if is_straight[i] else loop[i]
        for i, j in zip(starts, np.roll(starts, -1), strict=True)
    ]

"""A region in 2D, cut off by lines and joined to its images in them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError, place
from madbno.geometry._2d._booleans import assembled, cut_where_they_meet, loops_of, weld_for
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._loops import between, merged
from madbno.geometry._2d._outline import Outline, outward
from madbno.geometry._2d._region import Region2D, frame_of
from madbno.geometry._2d._rings import Ring
from madbno.geometry._2d._stretches import edges_of
from madbno.geometry._frame import Frame
from madbno.geometry._planes import Planes
from madbno.geometry._region import Region

# The shares of an edge at which its height is read.
_SHARES = np.array([0.07, 0.29, 0.47, 0.68, 0.91])

# From a label and an image, to the image's label.
Labeller = Callable[[str, int], str]


class _Piece(NamedTuple):
    """An edge of a body, or of a slit's first face."""

    edge: Edge
    is_slit: bool
    lines: int  # Those that it lies in,
    facing: int  # and of those, the ones that its left side faces away from.
    image: int = 0
    back: int = 0  # The image that a slit's other face is.


def lowest(region: Region2D, planes: Planes) -> Array:
    """About the point of the outline that lies lowest beneath any line."""
    x = np.vstack([ring.start + ring.fine.points for ring in region.rings])
    return x[planes.heights(x).min(axis=1).argmin()]


def unfolded(region: Region2D, planes: Planes, box: Region2D, label: Labeller) -> Region | None:
    """An exterior with the images of its bodies; or None if all lie beneath the lines.

    The `box` holds all of the outline that is above them, and has a side on each.
    """
    pieces = _with_images(region, planes, box)
    bodies = [_named(own.edge, label, own.image) for own in pieces if not own.is_slit]
    slits = [Region2D([ring]) for ring in _slits([own for own in pieces if own.is_slit], label)]
    if not pieces:
        return None
    first = assembled(bodies, True, box.frame.rounding) if bodies else slits.pop(0).exterior()
    return first.less(slits)


def unfolded_shape(region: Region2D, planes: Planes, box: Region2D) -> Region2D | None:
    """The same for the shape of a material, which may be in several pieces."""
    edges = [own.edge for own in _with_images(region, planes, box)]
    rings = [Ring(merged(loop, box.frame.rounding)) for loop in loops_of(edges)]
    return Region2D(rings, None, region.is_exterior, frame_of(rings)) if rings else None


def relabelled(region: Region2D, label: Callable[[str], str]) -> Region2D:
    """The same region, with another label for each."""
    new = {old: label(old) for old in region.labels}
    rings = [
        Ring([replace(edge, part=new[edge.part]) for edge in ring.edges], ring.is_slit, ring.coarse)
        for ring in region.rings
    ]
    return Region2D(rings, None, region.is_exterior, region.frame)


def _with_images(region: Region2D, planes: Planes, box: Region2D) -> list[_Piece]:
    frame, weld = weld_for([region, box])
    pieces = list(_above(region, planes, box, frame, weld))
    for j in range(len(planes)):
        bit, turn = 1 << j, planes.turn(1 << j)
        images = []
        for i, own in enumerate(pieces):
            if own.lines & bit:
                side = "back" if own.facing & bit else "image"
                pieces[i] = own._replace(**{side: getattr(own, side) | bit})
                continue
            ends = np.array([own.edge.start, own.edge.end])
            is_on = np.abs(planes.heights(ends)[:, j, None]) <= 2 * weld
            start, end = np.where(is_on, ends, planes.reflected(ends, bit))
            edge = between(own.edge.mapped(turn, np.zeros(2)), start, end).reversed()
            images.append(own._replace(edge=edge, image=own.image | bit, back=own.back | bit))
        pieces += images
    return pieces


def _above(
    region: Region2D, planes: Planes, box: Region2D, frame: Frame, weld: float
) -> Iterator[_Piece]:
    """What lies above the lines. Of what lies in one, only slits stay."""
    outline, bits = region.outline, 1 << np.arange(len(planes))
    cut = cut_where_they_meet([outline, box.outline], frame, weld)[0]
    edge, lo, hi = (np.array([stretch[i] for stretch in cut]) for i in range(3))
    heights = _heights(outline, planes, edge, lo, hi)
    sizes = np.array([len(loop) for loop in region.loops])
    is_back = np.arange(len(outline.edges)) >= (np.cumsum(sizes) - sizes // 2)[outline.loop]
    is_within = (np.abs(heights).max(axis=1) <= 2 * weld).any(axis=1)
    is_kept = (heights.min(axis=(1, 2)) >= -2 * weld) & np.where(
        region.is_thin[edge], ~is_back[edge], ~is_within
    )
    for index, own in edges_of(outline, [cut[i] for i in np.flatnonzero(is_kept)]):
        own = between(own, *planes.snapped(np.array([own.start, own.end]), 2 * weld)[0])
        lines = facing = 0
        if region.is_thin[index]:
            heights = _heights(Outline([[own]]), planes, np.zeros(1, int), np.zeros(1), np.ones(1))
            lines = int(bits @ (np.abs(heights[0]).max(axis=0) <= 2 * weld))
            facing = lines and int(bits @ (planes.normals @ outward(own.end - own.start) < 0))
        yield _Piece(own, bool(region.is_thin[index]), lines, facing)


def _heights(outline: Outline, planes: Planes, edge: Array, lo: Array, hi: Array) -> Array:
    """Those of points along some stretches, (stretches, points, lines)."""
    t = (lo[:, None] + (hi - lo)[:, None] * _SHARES).ravel()
    x = outline.points(np.repeat(edge, len(_SHARES)), t).rounded()
    return planes.heights(x).reshape(len(edge), len(_SHARES), -1)


def _slits(pieces: list[_Piece], label: Labeller) -> Iterator[Ring]:
    """The paths that the first faces make. A fault is worded to follow "the domain"."""
    leaving: dict[tuple[float, ...], _Piece] = {}
    for own in pieces:
        if leaving.setdefault(tuple(own.edge.start), own) is not own:
            raise GeometryError(f"has a slit that bends at the plane, at {place(own.edge.start)}")
    ends = {tuple(own.edge.end) for own in pieces}
    for start in [start for start in leaving if start not in ends]:
        path = [leaving.pop(start)]
        while (end := tuple(path[-1].edge.end)) in leaving:
            path.append(leaving.pop(end))
        front = [_named(own.edge, label, own.image) for own in path]
        back = [_named(own.edge.reversed(), label, own.back) for own in reversed(path)]
        yield Ring(front + back, is_slit=True)
    for start in leaving:
        raise GeometryError(f"is in several pieces: the slit through {place(start)} closes one off")


def _named(edge: Edge, label: Labeller, image: int) -> Edge:
    return replace(edge, part=label(edge.part, image))

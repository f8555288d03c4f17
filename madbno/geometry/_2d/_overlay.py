"""The cells into which materials cut a region: the faces of the arrangement of all outlines."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._booleans import beside, cut_where_they_meet, weld_for
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._outline import Outline
from madbno.geometry._2d._region import Region2D, frame_of
from madbno.geometry._2d._rings import Ring
from madbno.geometry._2d._stretches import Stretch, edge_of
from madbno.geometry._2d._subdivision import Subdivision, lenses_for
from madbno.geometry._frame import Frame
from madbno.geometry._partition import SEAM
from madbno.geometry._region import Region
from madbno.geometry._space import WholeSpace


class _Side(NamedTuple):
    """A directed edge with a material on its left. Its `twin` runs the other way, or is −1."""

    edge: Edge
    material: int
    parent: int  # The edge of the domain that it is a part of, or −1 on a seam.
    twin: int


def overlay(domain: Region, materials: Sequence[Region]) -> tuple[Subdivision, Array]:
    """The cells, and for each edge of their whole the edge of the domain that it was cut from.

    Later shapes lie on top. A slit that has one cell on both of its faces gets a lens.
    """
    shapes = [shape for shape in materials if isinstance(shape, Region2D)]
    sides = _sides(domain, shapes, [])
    loops = _traced(sides)
    if isinstance(domain, Region2D) and domain.is_thin.any():
        cell = _cells_of_sides(sides, loops, domain.is_exterior)
        bare = [s.parent for i, s in enumerate(sides) if s.twin >= 0 and cell[s.twin] == cell[i]]
        if len(slits := np.unique(domain.outline.loop[[i for i in bare if i >= 0]])):
            sides = _sides(domain, shapes, lenses_for(domain, slits, shapes))
            loops = _traced(sides)
    cell = _cells_of_sides(sides, loops, domain.is_exterior)
    loops.sort(key=lambda loop: cell[loop[0]])  # It is stable, and outer loops came first.
    order = np.concatenate(loops).astype(int)
    parents = np.array([side.parent for side in sides])
    whole = _whole(domain, sides, loops)
    twin = np.array([side.twin for side in sides])[order]
    is_seam = parents[order] < 0
    by_cell = [list(own) for _, own in itertools.groupby(loops, lambda loop: cell[loop[0]])]
    subdivision = Subdivision.from_loops(
        whole,
        [[[sides[i].edge for i in loop] for loop in own] for own in by_cell],
        np.where(is_seam, -1, order),
        np.where(is_seam, cell[twin], -1),
        np.array([sides[own[0][0]].material for own in by_cell]),
        np.where(twin < 0, -1, np.argsort(order)[twin]),
    )
    return subdivision, parents[parents >= 0]


def _whole(domain: Region, sides: list[_Side], loops: list[list[int]]) -> Region:
    """The domain with its edges cut at the junctions. An exterior's frame takes in all seams."""
    frame = domain.frame
    if domain.is_exterior:
        frame = frame_of([Ring([sides[i].edge for i in loop]) for loop in loops])
    if not isinstance(domain, Region2D):
        return WholeSpace(frame)
    outer = [side for side in sides if side.parent >= 0]
    groups = itertools.groupby(outer, lambda side: domain.outline.loop[side.parent])
    rings = [Ring([side.edge for side in own], domain.rings[i].is_slit) for i, own in groups]
    return Region2D(rings, None, domain.is_exterior, frame)


def _sides(domain: Region, shapes: Sequence[Region2D], lenses: list[Region2D]) -> list[_Side]:
    """Those of the domain's own edges come first, in their order."""
    own = [domain] if isinstance(domain, Region2D) else []
    regions = [*own, *shapes, *lenses]
    frame, weld = weld_for(regions)
    cuts = cut_where_they_meet([region.outline for region in regions], frame, weld)
    kept = []
    lo, hi = np.array([_box(region) for region in regions]).swapaxes(0, 1)
    is_exterior = np.array([region.is_exterior for region in regions])
    for j, cut in enumerate(cuts):
        # For each region: the stretches on its boundary, and with it on their left and right.
        marks = np.zeros((3, len(regions), len(cut)), bool)
        marks[1:] = is_exterior[:, None]
        is_near = (np.maximum(lo, lo[j]) <= np.minimum(hi, hi[j]) + 4 * weld).all(axis=1)
        for i in np.flatnonzero(is_near):
            marks[:, i] = (
                [[1], [1], [0]] if i == j else beside(regions[j].outline, cut, regions[i], weld)
            )
        shared, left, right = marks
        # For each side of each stretch: the topmost material, and the topmost lens.
        ends = np.cumsum([len(own), len(shapes)])
        labels = np.array([list(map(_topmost, np.split(a, ends)[1:])) for a in (left, right)])
        is_seam = (labels[0] != labels[1]).any(axis=0) & ~shared[:j].any(axis=0)
        is_kept = is_seam & left[: len(own)].all(axis=0) if j >= len(own) else left[0]
        kept.append([(cut[i], labels[0, 0, i], labels[1, 0, i]) for i in np.flatnonzero(is_kept)])

    every = [(j, stretch) for j, found in enumerate(kept) for stretch, _, _ in found]
    meeting = collections.Counter(tuple(x) for _, s in every for x in (s.start, s.end))
    sides: list[_Side] = []
    for j, found in enumerate(kept):
        outline = regions[j].outline
        for run, on_left, on_right in _runs(outline, found, meeting, j < len(own) and domain):
            edge = edge_of(outline.edges[run.edge], run)
            if j < len(own):
                sides.append(_Side(edge, on_left, run.edge, -1))
                continue
            edge = replace(edge, part=SEAM)
            sides.append(_Side(edge, on_left, -1, len(sides) + 1))
            sides.append(_Side(edge.reversed(), on_right, -1, len(sides) - 1))
    return _with_slits_paired(own[0], sides) if own else sides


def _box(region: Region2D) -> Array:
    boxes = np.array([ring.box for ring in region.rings])
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def _topmost(is_inside: Array) -> Array:
    """For marks (regions, stretches), the number from 1 on of the last that is set, or 0."""
    return (is_inside * np.arange(1, len(is_inside) + 1)[:, None]).max(axis=0, initial=0)


def _runs(
    outline: Outline,
    kept: list[tuple[Stretch, int, int]],
    meeting: collections.Counter[tuple[float, ...]],
    domain: Region | bool,
) -> Iterator[tuple[Stretch, int, int]]:
    """The stretches, joined again wherever no other curve ends on them."""
    is_closed = outline.is_smooth_loop()
    for index, own in itertools.groupby(kept, lambda entry: entry[0].edge):
        plain = 4 if isinstance(domain, Region) and domain.is_thin[index] else 2
        runs: list[tuple[Stretch, int, int]] = []
        for stretch, left, right in own:
            if runs and runs[-1][0].hi == stretch.lo and meeting[tuple(stretch.start)] == plain:
                before = runs.pop()[0]
                stretch = stretch._replace(lo=before.lo, start=before.start)
            runs.append((stretch, int(left), int(right)))
        first, (last, left, right) = runs[0][0], runs[-1]
        wraps = len(runs) > 1 and (first.lo, last.hi, meeting[tuple(first.start)]) == (0, 1, 2)
        if wraps and is_closed[index]:
            runs = [*runs[1:-1], (last._replace(hi=1 + first.hi, end=first.end), left, right)]
        yield from runs


def _with_slits_paired(domain: Region2D, sides: list[_Side]) -> list[_Side]:
    for ring in np.flatnonzero([ring.is_slit for ring in domain.rings]):
        loop = domain.outline.loop
        own = [i for i, side in enumerate(sides) if side.parent >= 0 and loop[side.parent] == ring]
        for front, back in zip(own[: len(own) // 2], own[::-1], strict=False):
            sides[front] = sides[front]._replace(twin=back)
            edge = replace(sides[front].edge.reversed(), part=sides[back].edge.part)
            sides[back] = sides[back]._replace(edge=edge, twin=front)
    return sides


def _traced(sides: list[_Side]) -> list[list[int]]:
    """Loops that keep one cell on their left: at each vertex, they take the sharpest left turn."""
    outline = Outline([[side.edge for side in sides]])
    leaving: dict[tuple[float, ...], list[int]] = {}
    for i, side in enumerate(sides):
        leaving.setdefault(tuple(side.edge.start), []).append(i)
    # Directions are those of short chords of equal length, which tell tangent curves apart.
    every = np.arange(len(sides))
    speeds = [norms(outline.velocity(every, np.full(len(every), t))) for t in (1e-3, -1e-3)]
    step = 1e-4 * np.min(speeds)
    out, back = (
        outline.points(every, sign * step / speed).shifts() @ [1, 1j]
        for sign, speed in zip((1, -1), speeds, strict=True)
    )
    following = {}
    for i, side in enumerate(sides):
        if not (others := leaving.get(tuple(side.edge.end))):
            raise _untraceable(side.edge.end)
        turns = np.angle(back[i] / out[others]) % (2 * np.pi)
        following[i] = others[np.where(np.equal(others, side.twin), 2 * np.pi, turns).argmin()]
    loops = []
    while following:
        loop = [next(iter(following))]
        while (side_after := following.pop(loop[-1], None)) != loop[0]:
            if side_after is None:
                raise _untraceable(sides[loop[-1]].edge.start)
            loop.append(side_after)
        loops.append(loop)
    return sorted(loops, key=lambda loop: not _area(sides, loop) > 0)


def _untraceable(point: Array) -> GeometryError:
    return GeometryError(
        f"the materials cannot be traced at {place(point)}, where outlines all but touch; move one "
        "of them a little"
    )


def _area(sides: list[_Side], loop: list[int]) -> float:
    """It is negative around a hole, and 0 around a bare slit."""
    if all(sides[i].twin in loop for i in loop):
        return 0.0
    edges = [sides[i].edge for i in loop]
    return float(Outline([edges]).areas(edges[0].start).sum())


def _cells_of_sides(sides: list[_Side], loops: list[list[int]], is_exterior: bool) -> Array:
    """Each outer loop has a cell. A hole is in that of the smallest one around it."""
    areas = np.array([_area(sides, loop) for loop in loops])
    outer = np.flatnonzero(areas > 0)
    cell = np.zeros(len(loops), int)
    cell[outer] = np.arange(len(outer)) + is_exterior
    holes = np.flatnonzero(~(areas > 0))
    if len(holes):
        outline = Outline([[sides[loops[i][0]].edge for i in holes]])
        x = outline.points(np.arange(len(holes)), np.full(len(holes), 0.43)).rounded()
        for i in outer[np.argsort(-areas[outer])]:
            # A hole that is no smaller cannot lie within. That spares most loops their tracing.
            some = np.flatnonzero(-areas[holes] < (1 - 1e-9) * areas[i])
            if len(some):
                region = Region2D([[sides[side].edge for side in loops[i]]])
                cell[holes[some[_is_strictly_in(region, x[some], region.frame)]]] = cell[i]
    found = np.empty(len(sides), int)
    for loop, own in zip(loops, cell, strict=True):
        found[loop] = own
    return found


def _is_strictly_in(region: Region2D, x: Array, frame: Frame) -> Array:
    found = (np.abs(x - frame.center) < frame.extent).all(axis=1)
    if found.any():
        near = x[found]
        found[found] = region.contains(near) & (region.distances(near) > 100 * frame.rounding)
    return found

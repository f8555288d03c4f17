"""A region in 2D that is cut into cells, and the cells that slits alone call for.

Each slit is closed into a loop by a *seam*, which runs beside one of its faces. The first cell is
the region less those loops, and each other cell is the inside of one.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._edge import Edge, segment
from madbno.geometry._2d._locator import Locator
from madbno.geometry._2d._outline import Outline, turn_between
from madbno.geometry._2d._panels import Panels
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._rings import Ring
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._partition import SEAM, Partition
from madbno.geometry._region import Region
from madbno.geometry._shapely import shapely
from madbno.geometry._space import NoBoundary

# A seam keeps this share of its slit's size away from it; or, where there is no room, less by this
# factor, so many times over.
_WIDTH = 0.4
_NARROWER = 0.7
_TRIES = 30

# The least angle between a seam and either face at a tip.
_AT_A_TIP = 0.6

# Curves meet if their polygons are this close in the frame.
_TOUCHING = 1e-9

# The widths by which a seam may draw back from each tip, as from a wall there.
_SLANTS = (0, 0), (0, 1), (1, 0), (1, 1)


@dataclass(frozen=True, eq=False)
class Subdivision(Partition):
    """The edges of all cells are numbered in turn. `twin` is the other face of each, or −1."""

    whole: Region
    cells: Sequence[Region2D]
    origin: Array
    across: Array
    material: Array
    twin: Array

    @classmethod
    def of(cls, whole: Region2D) -> Subdivision:
        """With seams that are as wide as there is room for."""
        loop = whole.outline.loop
        outer = [list(edges) for edges in whole.loops]
        origins = [np.flatnonzero(loop == i) for i in range(len(outer))]
        across = [np.full(len(edges), -1) for edges in outer]
        lenses = []
        room = _Room(whole)
        for i, ring in enumerate(whole.rings):
            if not ring.is_slit:
                continue
            face, corners = room.seam(i)
            edges, numbers = np.split(np.array(ring.edges), 2), np.split(origins[i], 2)
            seam = _seam(edges[face], corners)
            none = np.full(len(seam), -1)
            lenses.append([*edges[face], *seam])
            outer[i] = [*edges[1 - face], *(edge.reversed() for edge in reversed(seam))]
            origins.append(np.append(numbers[face], none))
            origins[i] = np.append(numbers[1 - face], none)
            across.append(np.where(origins[-1] < 0, 0, -1))
            across[i] = np.where(origins[i] < 0, len(lenses), -1)
        loops = [outer, *([lens] for lens in lenses)]
        return cls.from_loops(whole, loops, np.concatenate(origins), np.concatenate(across))

    @classmethod
    def from_loops(
        cls,
        whole: Region,
        loops: Sequence[Sequence[Sequence[Edge]]],
        origin: Array,
        across: Array,
        material: Array | None = None,
        twin: Array | None = None,
    ) -> Subdivision:
        """From the loops of each cell. Without materials, twins are known by their ends."""
        cells = [
            Region2D(own, None, whole.is_exterior and not i, whole.frame, np.full(len(own), i))
            for i, own in enumerate(loops)
        ]
        if material is None or twin is None:
            edges = [edge for own in loops for loop in own for edge in loop]
            doubles = np.flatnonzero((origin < 0) | whole.is_thin[origin]).tolist()
            edge_at = {(*edges[i].start, *edges[i].end): i for i in doubles}
            material, twin = np.zeros(len(cells), int), np.full(len(edges), -1)
            twin[doubles] = [edge_at[(*edges[i].end, *edges[i].start)] for i in doubles]
        return cls(whole, cells, origin, across, material, twin)

    @functools.cached_property
    def joined(self) -> Region2D:
        rings = [ring for cell in self.cells for ring in cell.rings]
        cells = np.repeat(np.arange(len(self.cells)), [len(cell.rings) for cell in self.cells])
        return Region2D(rings, None, self.whole.is_exterior, self.whole.frame, cells)

    @functools.cached_property
    def edges(self) -> list[slice]:
        """Those of each cell."""
        ends = np.cumsum([0, *(len(cell.outline.edges) for cell in self.cells)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @functools.cached_property
    def of_whole(self) -> Array:
        """The number here of each edge of the whole."""
        return np.argsort(self.origin)[(self.origin < 0).sum() :]

    @functools.cached_property
    def cell(self) -> Array:
        return np.repeat(np.arange(len(self.cells)), [own.stop - own.start for own in self.edges])

    @functools.cached_property
    def faces(self) -> Array:
        first = np.flatnonzero(self.twin > np.arange(len(self.twin)))
        return np.column_stack([first, self.twin[first]])

    @functools.cached_property
    def fans(self) -> list[Array]:
        """The corners that seams join, counter-clockwise, and from the boundary on if any is there.

        A corner has the number of the edge that leaves it.
        """
        before = self.joined.outline.previous
        following = np.where(self.origin[before] < 0, self.twin[before], -1)
        is_left = np.ones(len(before), bool)
        found = []
        for corner in np.argsort(self.origin < 0, kind="stable").tolist():
            fan = []
            while corner >= 0 and is_left[corner]:
                fan.append(corner)
                is_left[corner], corner = False, following[corner]
            found += [np.array(fan)] * bool(fan)
        return found

    def locate(self, centered: Array) -> Array:
        found = np.zeros(len(centered), int)
        self._place(centered, np.arange(len(centered)), 0.0, found)
        if self.material.any():  # Then the boundary is not the first cell's alone.
            left = np.flatnonzero(found == 0)
            left = left[~self.cells[0].locator.contains(centered[left], 0.0)]
            self._place(centered, left, 4 * self.whole.frame.rounding, found)
        return found

    def distances(self, points: Array, counted: Array) -> Array:
        found = self.whole.distances(points)
        if not counted.any():
            return found
        if (key := counted.tobytes()) not in self._interfaces:
            edges = [self.joined.outline.edges[i] for i in np.flatnonzero(counted)]
            outline = Outline([[edge, edge.reversed()] for edge in edges])
            self._interfaces[key] = Locator(outline, self.whole.frame.center, False)
        x = points - self.whole.frame.center
        return np.minimum(found, norms(self._interfaces[key].nearest(x) - x))

    @functools.cached_property
    def _interfaces(self) -> dict[bytes, Locator]:
        return {}

    def outer(self, mesh: BoundaryMesh) -> tuple[BoundaryMesh, Array]:
        assert isinstance(mesh, BoundaryMesh2D)
        if not isinstance(self.whole, Region2D):
            return NoBoundary(self.whole, mesh.tol), np.zeros(0, int)
        edge = self.origin[mesh.panels.edge]
        kept = np.argsort(edge, kind="stable")[(edge < 0).sum() :]
        panels = Panels(self.whole.outline, edge[kept], mesh.panels.lo[kept], mesh.panels.hi[kept])
        corners = mesh.corners[self.of_whole]
        found = BoundaryMesh2D(self.whole, panels, mesh.order, corners, mesh.tol)
        nodes = (kept[:, None] * mesh.order + np.arange(mesh.order)).ravel()
        return found, nodes

    def _place(self, centered: Array, chosen: Array, slack: float, found: Array) -> None:
        """Write the cell of those chosen points that lie in any but the first."""
        if not len(chosen) or len(self.cells) == 1:
            return
        x = centered[chosen]
        lo, hi = self._boxes
        is_near = (lo <= x.max(axis=0)) & (hi >= x.min(axis=0))
        for i in np.flatnonzero(is_near.all(axis=1)).tolist():
            near = np.flatnonzero(((x >= lo[i]) & (x <= hi[i])).all(axis=1))
            found[chosen[near[self.cells[i + 1].locator.contains(x[near], slack)]]] = i + 1

    @functools.cached_property
    def _boxes(self) -> Array:
        frame = self.whole.frame
        boxes = np.array([cell.rings[0].box - frame.center for cell in self.cells[1:]])
        return (boxes + np.array([[-4], [4]]) * frame.rounding).swapaxes(0, 1)


def lenses_for(whole: Region2D, slits: Array, shapes: Sequence[Region2D]) -> list[Region2D]:
    """The loops that close some slits. They keep clear of the shapes that their slits do."""
    room = _Room(whole, [ring for shape in shapes for ring in shape.rings])
    found = []
    for i in slits:
        face, corners = room.seam(i)
        edges = np.split(np.array(whole.rings[i].edges), 2)[face]
        found.append(Region2D([[*edges, *_seam(edges, corners)]]))
    return found


def _seam(face: Array, corners: Array) -> list[Edge]:
    path = [face[-1].end, *corners, face[0].start]
    return list(map(segment, [SEAM] * len(path), path, path[1:]))


class _Room:
    """The curves that a seam must keep clear of, in the frame."""

    def __init__(self, whole: Region2D, interfaces: Sequence[Ring] = ()) -> None:
        self._frame = whole.frame
        self._rings = whole.rings
        self._lines = np.array(
            [
                shapely.linearrings(self._local(r, r.fine.points))
                for r in (*whole.rings, *interfaces)
            ]
        )
        self._tree = shapely.STRtree(self._lines)
        self._seams: list[shapely.Geometry] = []

    def seam(self, index: int) -> tuple[int, Array]:
        """The face of a slit beside which there is more room, and the corners of the seam."""
        ring = self._rings[index]
        faces = [self._local(ring, ring.face(which, is_fine=True)) for which in (0, 1)]
        for width in _WIDTH * ring.size * self._frame.scale * _NARROWER ** np.arange(_TRIES):
            for slants, (which, face) in itertools.product(_SLANTS, enumerate(faces)):
                corners = _beside(face, width, slants)
                if corners is not None and self._is_free(index, face, corners, width):
                    self._seams.append(shapely.linestrings([face[-1], *corners, face[0]]))
                    return which, self._frame.to_world(corners)
        raise GeometryError(f"the slit at {place(ring.start)} is too cramped on both of its sides")

    def _local(self, ring: Ring, points: Array) -> Array:
        return (ring.start - self._frame.center + points) * self._frame.scale

    def _is_free(self, index: int, face: Array, corners: Array, width: float) -> bool:
        """Whether the loop holds no other curve, and leaves half its width to spare."""
        lens = shapely.Polygon(np.vstack([face, corners]))
        near = self._tree.query(lens, "dwithin", width)
        # An interface that meets the slit is crossed by its seam too.
        near = near[~shapely.dwithin(self._lines[near], self._lines[index], _TOUCHING)]
        others = np.array([*self._lines[near], *self._seams], object)
        is_close = shapely.dwithin(shapely.linestrings(corners), others, width / 2)
        return not (is_close | shapely.intersects(lens, others)).any()


def _beside(face: Array, width: float, slants: tuple[int, int]) -> Array | None:
    """Few corners at about this distance to the left, from the end back to the start; if any."""
    line = shapely.linestrings(face)
    plain = shapely.simplify(line, width / 10)
    beside = shapely.line_merge(
        shapely.offset_curve(plain, width, join_style="mitre", mitre_limit=2)
    )
    if beside.geom_type != "LineString" or beside.length < (sum(slants) + 0.3) * width:
        return None
    from shapely.ops import substring

    beside = substring(beside, slants[0] * width, beside.length - slants[1] * width)
    beside = shapely.simplify(beside, width / 4)
    corners = shapely.get_coordinates(beside)[::-1]
    lens = shapely.Polygon(np.vstack([face, corners]))
    at_tips = np.array(
        [
            turn_between(face[1] - face[0], corners[-1] - face[0]),
            turn_between(corners[0] - face[-1], face[-2] - face[-1]),
        ]
    )
    is_open = np.abs(at_tips).min() > _AT_A_TIP
    is_sound = lens.is_valid and lens.exterior.is_ccw and beside.distance(line) > width / 2
    return corners if is_open and is_sound else None

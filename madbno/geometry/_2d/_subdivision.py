"""A region with slits, cut into cells that have none.

Each slit is closed into a loop by a *seam*, which runs beside one of its faces. The first cell is
the region less those loops, and each other cell is the inside of one.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from shapely.ops import substring

from madbno._arrays import Array
from madbno._errors import GeometryError, place
from madbno.geometry._2d._edge import Edge, segment
from madbno.geometry._2d._outline import turn_between
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._rings import Ring

# The part of the seams, which no user's can equal.
SEAM = "\x1eseam"

# A seam keeps this share of its slit's size away from it; or, where there is no room, less by this
# factor, so many times over.
_WIDTH = 0.4
_NARROWER = 0.7
_TRIES = 30

# The least angle between a seam and either face at a tip.
_AT_A_TIP = 0.6

# The widths by which a seam may draw back from each tip, as from a wall there.
_SLANTS = (0, 0), (0, 1), (1, 0), (1, 1)


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The edges of all cells are numbered in turn, so that each side of a seam has its own.

    `origin` is the edge of the `whole` that each is, or −1; and `across` the cell on the other side
    of a seam, or −1.
    """

    whole: Region2D
    cells: Sequence[Region2D]
    origin: Array
    across: Array

    @classmethod
    def of(cls, whole: Region2D) -> "Subdivision":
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
            path = [edges[face][-1].end, *corners, edges[face][0].start]
            seam = list(map(segment, [SEAM] * len(path), path, path[1:]))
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
        whole: Region2D,
        loops: Sequence[Sequence[Sequence[Edge]]],
        origin: Array,
        across: Array,
    ) -> "Subdivision":
        """From the loops of each cell."""
        cells = [
            Region2D(own, None, whole.is_exterior and not i, whole.frame, np.full(len(own), i))
            for i, own in enumerate(loops)
        ]
        return cls(whole, cells, origin, across)

    @functools.cached_property
    def joined(self) -> Region2D:
        """The loops of all cells. It holds the same points as the whole."""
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
    def faces(self) -> Array:
        """The pairs of edges that are the two faces of a slit or of a seam, (k, 2)."""
        outline = self.joined.outline
        is_double = (self.origin < 0) | self.whole.is_thin[self.origin]
        ends = np.hstack([outline.starts, outline.ends]).tolist()
        edge_at = {tuple(ends[i]): i for i in np.flatnonzero(is_double)}
        pairs = np.array([(i, edge_at[key[2:] + key[:2]]) for key, i in edge_at.items()])
        return pairs[pairs[:, 0] < pairs[:, 1]]

    def locate(self, centered: Array) -> Array:
        """The cell of each point. One on a slit or a seam may get either."""
        found = np.zeros(len(centered), int)
        if not len(centered):
            return found
        lo, hi = self._boxes
        is_near = (lo <= centered.max(axis=0)) & (hi >= centered.min(axis=0))
        for i in np.flatnonzero(is_near.all(axis=1)).tolist():
            near = np.flatnonzero(((centered >= lo[i]) & (centered <= hi[i])).all(axis=1))
            found[near[self.cells[i + 1].locator.contains(centered[near], 0.0)]] = i + 1
        return found

    @functools.cached_property
    def _boxes(self) -> Array:
        frame = self.whole.frame
        boxes = np.array([cell.rings[0].box - frame.center for cell in self.cells[1:]])
        return (boxes + np.array([[-1], [1]]) * frame.rounding).swapaxes(0, 1)


class _Room:
    """The curves that a seam must keep clear of, in the frame."""

    def __init__(self, whole: Region2D) -> None:
        self._frame = whole.frame
        self._rings = whole.rings
        self._lines = np.array(
            [shapely.linearrings(self._local(r, r.fine.points)) for r in whole.rings]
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
        others = np.array([*self._lines[near[near != index]], *self._seams], object)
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

"""The region that the cells of a finite element mesh fill, found from the faces that only one has.

A cell lists its corners, and then the middle nodes of its edges in VTK's order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, as_points
from madbno._errors import GeometryError
from madbno.geometry._3d._second_order import ABSENT
from madbno.geometry._limits import MOST_TRIANGLES, require_at_most
from madbno.geometry._region import Region
from madbno.io._boundaries import Piece, of_faces, of_sides
from madbno.io._options import Options

# For each shape, with a digit for each corner: its faces or sides; and its edges, in the order of
# their middle nodes.
_SHAPES = {
    "line": ("", "01"),
    "triangle": ("01 12 20", "01 12 20"),
    "quad": ("01 12 23 30", "01 12 23 30"),
    "tetra": ("012 013 123 023", "01 12 20 03 13 23"),
    "pyramid": ("0123 014 124 234 304", "01 12 23 30 04 14 24 34"),
    "wedge": ("012 345 0143 1254 2035", "01 12 20 34 45 53 03 14 25"),
    "hexahedron": ("0123 4567 0154 1265 2376 3047", "01 12 23 30 45 56 67 74 04 15 26 37"),
}
CORNERS = {shape: 1 + int(max(edges)) for shape, (_, edges) in _SHAPES.items()}
_DIMENSIONS = {"line": 1, "triangle": 2, "quad": 2, "polygon": 2}


class Block(NamedTuple):
    """Cells of one shape, which is "polygon" or one of `CORNERS`."""

    shape: str
    nodes: Array
    groups: Sequence[tuple[str, ...]]  # For each cell, or for none.

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.shape, 3)

    @property
    def corners(self) -> Array:
        return self.nodes[:, : CORNERS.get(self.shape)]


class _Faces(NamedTuple):
    """Faces or sides with equally many corners, and the middle node after each corner."""

    corners: Array
    middles: Array


def numbered(labels: Sequence[int], nodes: Array) -> Array:
    """The indices among a file's labels of nodes. The label 0 stands for an absent node."""
    known = np.array([*labels, 0])
    order = np.argsort(known, kind="stable")
    index = order[np.searchsorted(known, nodes, sorter=order).clip(max=len(labels))]
    if len(missing := nodes[known[index] != nodes]):
        raise GeometryError(
            f"an element has the node {missing[0]}, which the file does not define; is it "
            "truncated?"
        )
    return np.where(index == len(labels), ABSENT, index)


def groups_of(tags: Array) -> list[tuple[str, ...]]:
    """The groups of cells that each have a number, which is 0 or less in no group."""
    return [(str(tag),) if tag > 0 else () for tag in tags.astype(int).tolist()]


def of_cells(points: Array, blocks: Sequence[Block], options: Options) -> Region:
    """The region of the cells of the highest dimension. With `groups`, lower ones name parts."""
    if not (blocks := [block for block in blocks if len(block.nodes)]):
        raise GeometryError("it holds no lines, surfaces or volumes")
    x = as_points(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), "nodes", (3,), GeometryError)
    for block in blocks:
        if block.corners.min() < 0 or block.nodes.min() < ABSENT or block.nodes.max() >= len(x):
            raise GeometryError(f"it is damaged: a cell has a node that is not among its {len(x)}")
    top = max(block.dim for block in blocks)
    cells = _distinct([block for block in blocks if block.dim == top])
    used = np.concatenate([block.nodes[block.nodes >= 0] for block in cells])
    extent = np.ptp(x[np.unique(used)], axis=0)
    is_plane = extent[2] <= 1e-12 * extent.max()
    if top == 1 and not is_plane:
        raise GeometryError("it holds only lines, and they do not lie in a plane of constant z")
    space = 2 if top == 1 or (top == 2 and is_plane and options.dim != 3) else 3
    if top < space:
        faces = [_whole(block) for block in cells]
    else:
        faces = _outer([faces for block in cells for faces in _rims(block)], space)
    require_at_most(sum(len(own.corners) for own in faces), MOST_TRIANGLES, "faces on its boundary")

    named: dict[frozenset[int], dict[str, None]] = {}
    for block in blocks if options.groups else ():
        if block.dim == space - 1:
            for corners, names in zip(block.corners.tolist(), block.groups, strict=False):
                named.setdefault(frozenset(corners), {}).update(dict.fromkeys(names))
    rows = [corners for own in faces for corners in own.corners.tolist()]
    middles = [nodes for own in faces for nodes in own.middles.tolist()]
    pieces: list[Piece] = [(row, list(named.get(frozenset(row), ()))) for row in rows]
    if space == 3:
        return of_faces(x, pieces, options, middles)
    for (row, _), nodes in zip(pieces, middles, strict=True):
        row[1:1] = [node for node in nodes if node != ABSENT]
    return of_sides(x, pieces, options)


def _keys(corners: Array, width: int) -> Array:
    """Rows that are equal for equal sets of corners, also where a cell repeats one."""
    keys = np.sort(corners, axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    return np.pad(np.sort(keys), ((0, 0), (width - keys.shape[1], 0)), constant_values=-1)


def _uses(keys: Array) -> tuple[Array, Array]:
    """The index of the first of each distinct row, and how often it occurs."""
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.append(True, np.diff(keys[order], axis=0).any(axis=1)))
    return order[starts], np.diff(np.append(starts, len(keys)))


def _distinct(blocks: list[Block]) -> list[Block]:
    """The blocks without cells that repeat an earlier one, as the plies of a shell do."""
    width = max(block.corners.shape[1] for block in blocks)
    keys = np.vstack([_keys(block.corners, width) for block in blocks])
    is_first = np.isin(np.arange(len(keys)), _uses(keys)[0])
    kept = np.split(is_first, np.cumsum([len(block.nodes) for block in blocks])[:-1])
    return [Block(b.shape, b.nodes[own], ()) for b, own in zip(blocks, kept, strict=True)]


def _face(block: Block, corners: str) -> _Faces:
    """The face or side of each cell that has these corners."""
    edges = [frozenset(edge) for edge in _SHAPES[block.shape][1].split()]
    rim = [corners] if len(corners) == 2 else zip(corners, corners[1:] + corners[0], strict=True)
    middles = [CORNERS[block.shape] + edges.index(frozenset(edge)) for edge in rim]
    has_middles = block.nodes.shape[1] >= CORNERS[block.shape] + len(edges)
    return _Faces(block.nodes[:, list(map(int, corners))], block.nodes[:, middles * has_middles])


def _whole(block: Block) -> _Faces:
    if block.shape == "polygon":
        return _Faces(block.nodes, block.nodes[:, :0])
    return _face(block, "0123"[: CORNERS[block.shape]])


def _rims(block: Block) -> list[_Faces]:
    if block.shape == "polygon":
        sides = np.stack([block.nodes, np.roll(block.nodes, -1, axis=1)], axis=2).reshape(-1, 2)
        return [_Faces(sides, sides[:, :0])]
    return [_face(block, corners) for corners in _SHAPES[block.shape][0].split()]


def _outer(faces: list[_Faces], space: int) -> list[_Faces]:
    """The faces that only one cell has, without those that have collapsed."""
    keys = np.vstack([_keys(own.corners, 2 * space - 2) for own in faces])
    first, uses = _uses(keys)
    is_outer = np.isin(np.arange(len(keys)), first[uses == 1]) & (keys[:, -space] >= 0)
    kept = np.split(is_outer, np.cumsum([len(own.corners) for own in faces])[:-1])
    return [_Faces(c[own], m[own]) for (c, m), own in zip(faces, kept, strict=True)]

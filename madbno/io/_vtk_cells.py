"""VTK's kinds of cell, as blocks of the shapes that `_cells` knows."""

from collections.abc import Iterator

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.io._cells import Block, groups_of

# The arrays in which programs number the groups of cells.
TAGS = ("medit:ref", "nastran:ref", "gmsh:physical", "CellEntityIds")

POLY_VERTEX, POLY_LINE, STRIP, POLYGON = 2, 4, 6, 7

# By a cell's type: its shape, its number of nodes, and those of them that are used.
_TYPES = {
    3: ("line", 2, range(2)),
    5: ("triangle", 3, range(3)),
    8: ("quad", 4, (0, 1, 3, 2)),
    9: ("quad", 4, range(4)),
    10: ("tetra", 4, range(4)),
    11: ("hexahedron", 8, (0, 1, 3, 2, 4, 5, 7, 6)),
    12: ("hexahedron", 8, range(8)),
    13: ("wedge", 6, range(6)),
    14: ("pyramid", 5, range(5)),
    21: ("line", 3, range(3)),
    22: ("triangle", 6, range(6)),
    23: ("quad", 8, range(8)),
    24: ("tetra", 10, range(10)),
    25: ("hexahedron", 20, range(20)),
    26: ("wedge", 15, range(15)),
    27: ("pyramid", 13, range(13)),
    28: ("quad", 9, range(8)),
    29: ("hexahedron", 27, range(20)),
    32: ("wedge", 18, range(15)),
    34: ("triangle", 7, range(6)),
    37: ("pyramid", 19, range(13)),
}
_UNSUPPORTED = {
    **dict.fromkeys((15, 16, 41, 42), "polyhedra"),
    **dict.fromkeys(range(68, 75), "Lagrange cells"),
    **dict.fromkeys(range(75, 82), "Bézier cells"),
}


def blocks_of(types: Array, ends: Array, nodes: Array, tags: Array | None) -> Iterator[Block]:
    """The cells whose nodes follow one another in `nodes`, each up to its end."""
    sizes = np.diff(ends.astype(int), prepend=0)
    if len(sizes) != len(types) or (sizes < 0).any() or sizes.sum() > len(nodes):
        raise GeometryError("the file is damaged: its cells do not agree with their counts")
    if tags is None or len(tags) != len(types):
        tags = np.zeros(len(types))
    for kind, size in np.unique(np.column_stack([types, sizes]).astype(int), axis=0).tolist():
        chosen = np.flatnonzero((types == kind) & (sizes == size))
        rows = nodes[ends[chosen, None].astype(int) - size + np.arange(size)].astype(int)
        if kind in (POLY_LINE, STRIP):
            shape, width = ("line", 2) if kind == POLY_LINE else ("triangle", 3)
            order = np.arange(size - width + 1)[:, None] + np.arange(width)
        elif kind == POLYGON:
            shape, order = "polygon", np.arange(size)[None][: size > 2]
        elif kind in _TYPES:
            shape, count, used = _TYPES[kind]
            order = np.array([used])
            if size != count:
                raise GeometryError(f"the file is damaged: a cell of type {kind} has {size} nodes")
        elif kind <= POLY_VERTEX:
            continue
        else:
            raise GeometryError(
                f"the file has {_UNSUPPORTED.get(kind, 'cells')} of VTK's type {kind}, which are "
                "not supported. Export it with linear or quadratic cells, or just its surface"
            )
        if len(order):
            groups = groups_of(tags[chosen].repeat(len(order)))
            yield Block(shape, rows[:, order].reshape(-1, order.shape[1]), groups)


def grid_block(counts: list[int]) -> Block:
    """The cells of a structured grid with so many points along x, y and z, where x runs fastest."""
    index = np.arange(np.prod(counts)).reshape(counts[::-1]).squeeze()
    if index.ndim < 2:
        raise GeometryError("the grid is a line or a point")
    lo, hi = slice(None, -1), slice(1, None)
    square = [(lo, lo), (lo, hi), (hi, hi), (hi, lo)]
    corners = square if index.ndim == 2 else [(z, *rest) for z in (lo, hi) for rest in square]
    nodes = np.column_stack([index[corner].ravel() for corner in corners])
    return Block("quad" if index.ndim == 2 else "hexahedron", nodes, ())

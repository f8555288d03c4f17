"""A program that has meshio read a file, and writes its boundary as `_gmsh_worker` does.

It runs in a process of its own, since meshio prints, exits, or never ends on some damaged files. It
imports nothing of madbno, to start quickly. Nodes are in VTK's order.
"""

import json
import re
import sys
from typing import Any

import numpy as np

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
_DIMENSIONS = {"line": 1, "triangle": 2, "quad": 2, "polygon": 2}

# The arrays in which programs number the groups of cells.
_TAGS = ("medit:ref", "nastran:ref", "gmsh:physical", "CellEntityIds")


def _shape(block: Any) -> str:
    shape = re.sub(r"\d+$", "", block.type)
    if shape not in (*_SHAPES, "polygon", "vertex"):
        raise ValueError(f"it has cells of the type {block.type!r}, which are not supported")
    return shape


def _pieces(block: Any, whole: bool) -> list[tuple[Any, Any]]:
    """The corners, and any middle nodes, of the cells themselves or of their faces or sides."""
    nodes, shape = np.asarray(block.data), _shape(block)
    if shape == "polygon":
        sides = np.stack([nodes, np.roll(nodes, -1, axis=1)], axis=2).reshape(-1, 2)
        return [(nodes, nodes[:, :0]) if whole else (sides, sides[:, :0])]
    faces, edges = (text.split() for text in _SHAPES[shape])
    count = 1 + max(map(int, "".join(edges)))
    middle = {frozenset(edge): count + i for i, edge in enumerate(edges)}
    found = []
    for face in ["01234"[:count]] if whole else faces:
        rim = [face] if len(face) == 2 else map("".join, zip(face, face[1:] + face[0], strict=True))
        middles = [middle[frozenset(edge)] for edge in rim if nodes.shape[1] >= count + len(edges)]
        found.append((nodes[:, list(map(int, face))], nodes[:, middles]))
    return found


def _outer(pieces: list[tuple[Any, Any]]) -> list[tuple[list[int], list[int]]]:
    """Those that only one cell has."""
    found: list[tuple[list[int], list[int]]] = []
    for width in {corners.shape[1] for corners, _ in pieces}:
        own = [piece for piece in pieces if piece[0].shape[1] == width]
        keys = np.sort(np.vstack([corners for corners, _ in own]))
        _, index, uses = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        ends = np.cumsum([len(corners) for corners, _ in own])[:-1]
        for (corners, middles), kept in zip(
            own, np.split(uses[index.ravel()] == 1, ends), strict=True
        ):
            found += zip(corners[kept].tolist(), middles[kept].tolist(), strict=True)
    return found


def _groups(mesh: Any, lower: list[int], blocks: list[str]) -> dict[frozenset[int], list[str]]:
    """The names of the cells of some blocks, by their corners."""
    named: dict[frozenset[int], list[str]] = {}
    tags = next((mesh.cell_data[key] for key in _TAGS if key in mesh.cell_data), None)
    for i in lower:
        corners = _pieces(mesh.cells[i], True)[0][0].tolist()
        names = [named.setdefault(frozenset(row), []) for row in corners]
        in_sets = set()
        for name, members in mesh.cell_sets.items():
            for cell in members[i].tolist() if i < len(members) else ():
                names[cell].append(name)
                in_sets.add(cell)
        for cell, own in enumerate(names):
            if tags is not None and (tag := int(np.ravel(tags[i][cell])[0])) > 0:
                own.append(str(tag))
            elif blocks and blocks[i] and cell not in in_sets:
                own.append(blocks[i])
    return named


def _extracted(mesh: Any, dim: int | None, groups: bool, blocks: list[str]) -> dict[str, Any]:
    dims = [_DIMENSIONS.get(shape, 3 * (shape != "vertex")) for shape in map(_shape, mesh.cells)]
    dims = [own * bool(len(block)) for own, block in zip(dims, mesh.cells, strict=True)]
    if not (top := max(dims, default=0)):
        raise ValueError("it holds no lines, surfaces or volumes")
    x = np.pad(np.asarray(mesh.points, float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    cells = [block for block, own in zip(mesh.cells, dims, strict=True) if own == top]
    used = np.concatenate([np.ravel(block.data) for block in cells])
    if not 0 <= used.min() <= used.max() < len(x):
        raise ValueError(f"it is damaged: a cell has a node that is not among its {len(x)}")
    is_plane = np.ptp(x[used, 2]) <= 1e-12 * np.ptp(x[used], axis=0).max()
    if top == 1 and not is_plane:
        raise ValueError("it holds only lines, and they do not lie in a plane of constant z")
    space = 2 if top == 1 or (top == 2 and is_plane and dim != 3) else 3
    rims = _outer([piece for block in cells for piece in _pieces(block, top < space)])
    named = _groups(mesh, [i for i, own in enumerate(dims) if groups and own == space - 1], blocks)
    found = []
    for corners, middles in rims:
        names = list(dict.fromkeys(named.get(frozenset(corners), ())))
        rows = [corners]
        if space == 2:
            rows = [[corners[0], *middles, corners[1]]]
        elif middles:
            rows = [[middles[i - 1], corner, middles[i]] for i, corner in enumerate(corners)]
            rows.append(middles)
        found += [(row, names) for row in rows]
    return {"vertices": x.tolist(), "sides" if space == 2 else "polygons": found}


def _result(path: str, kind: str, **arguments: Any) -> dict[str, Any]:
    try:
        import meshio
    except ImportError as cause:
        return {"missing": str(cause)}
    try:
        mesh = getattr(meshio, kind).read(path)
    except Exception as cause:  # meshio lets through whatever its parsing meets.
        why = f"{type(cause).__name__}: {cause}".rstrip(": ")
        return {"error": f"it is damaged, or in a form that meshio cannot read ({why[:200]})"}
    try:
        return _extracted(mesh, **arguments)
    except (IndexError, ValueError) as cause:
        return {"error": str(cause)}


if __name__ == "__main__":
    with open(sys.argv[2], "w", encoding="utf-8") as file:
        json.dump(_result(sys.argv[1], **json.loads(sys.argv[3])), file)

"""Medit's meshes, as text."""

import re

import numpy as np

from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._cells import CORNERS, Block, groups_of, of_cells
from madbno.io._options import Options
from madbno.io._text import decoded, floats, refuse

_SHAPES = {
    "Edges": "line",
    "Triangles": "triangle",
    "Quadrilaterals": "quad",
    "Tetrahedra": "tetra",
    "Pyramids": "pyramid",
    "Prisms": "wedge",
    "Pentahedra": "wedge",
    "Hexahedra": "hexahedron",
    "Hexaedra": "hexahedron",
}


def read_medit(data: bytes, options: Options) -> Region:
    """The region that the cells fill. A group is the reference number that ends a cell's row."""
    text = re.sub(r"#.*", "", decoded(data))
    if not re.search(r"MeshVersionFormatted\s", text):
        raise GeometryError("the file is no Medit mesh in text: it has no MeshVersionFormatted")
    if not re.search(r"\bEnd\b", text):
        raise GeometryError("the file is truncated: it does not close with End")
    refuse(rf"\b((?:{'|'.join(_SHAPES)})[PQ]\d)\b", text, "is of higher order")
    refuse(r"\b(Polygons|Polyhedra)\b", text, "has cells of any shape")
    dim = 3
    points = np.zeros((0, 3))
    blocks = []
    for key, count, body in re.findall(r"\b([A-Za-z]\w{2,})\s+(\d+)([-+.\d\seE]*)(?<=\s)", text):
        if key == "Dimension":
            dim = 2 if count == "2" else 3
        elif key == "Vertices" or key in _SHAPES:
            width = 1 + (dim if key == "Vertices" else CORNERS[_SHAPES[key]])
            if len(values := floats(body.split())) != int(count) * width:
                raise GeometryError(
                    f"the file is damaged: it counts {count} {key}, of {width} numbers each, and "
                    f"has {len(values):,} numbers for them"
                )
            rows = values.reshape(-1, width)
            if key == "Vertices":
                points = rows[:, :-1]
            else:
                nodes = rows[:, :-1].clip(-1, 2**53).astype(int) - 1
                blocks.append(Block(_SHAPES[key], nodes, groups_of(rows[:, -1])))
    return of_cells(points, blocks, options)

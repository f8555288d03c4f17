"""VTK's XML file of an unstructured grid, for ParaView."""

import base64
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from madbno._arrays import Array
from madbno._files import replacing

# By the number of corners: a vertex, a triangle and a tetrahedron.
_CELL_TYPES = {1: 1, 3: 5, 4: 10}
_TYPES = {"<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}


def write_vtu(path: Path, points: Array, cells: Array, fields: Mapping[str, Array]) -> None:
    """Fields are real, and (m,) or (m, d) at the points."""
    count, corners = cells.shape
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64"><UnstructuredGrid>',
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">',
        f"<Points>{_array('points', points, '<f8')}</Points><Cells>",
        _array("connectivity", cells.ravel(), "<i8"),
        _array("offsets", corners * np.arange(1, count + 1), "<i8"),
        _array("types", np.full(count, _CELL_TYPES[corners]), "u1"),
        "</Cells><PointData>",
        *(_array(name, field, "<f8") for name, field in fields.items()),
        "</PointData></Piece></UnstructuredGrid></VTKFile>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(lines).encode())


def _array(name: str, values: Array, dtype: str) -> str:
    components = ""
    if values.ndim == 2:
        values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
        components = 'NumberOfComponents="3" '
    data = values.astype(dtype).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    start = f'<DataArray Name="{name}" type="{_TYPES[dtype]}" {components}format="binary">'
    return f"{start}{text}</DataArray>"

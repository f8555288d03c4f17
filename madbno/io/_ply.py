"""The vertices and faces of a PLY file, as text or binary.

trimesh takes every list of a binary file to be as long as the first, and so cannot read one that
mixes triangles and quadrilaterals.
"""

import re
import struct
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._limits import MOST_TRIANGLES, require_at_most
from madbno.io._text import decoded, floats

# The codes of `struct` and NumPy for the format's types, under both of their names.
_TYPES = {
    name: code
    for code, names in {
        "b": "char int8",
        "B": "uchar uint8",
        "h": "short int16",
        "H": "ushort uint16",
        "i": "int int32",
        "I": "uint uint32",
        "q": "int64",
        "Q": "uint64",
        "f": "float float32",
        "d": "double float64",
    }.items()
    for name in names.split()
}
_BYTE_ORDERS = {b"little": "<", b"big": ">"}
_TRUNCATED = "the file is truncated: it has fewer elements than its header counts"

# For each element, the values of each of its properties.
_Tables = dict[str, dict[str, Any]]


class _Property(NamedTuple):
    name: str
    code: str
    length_code: str | None  # Of a list.


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]


def polygons_of_ply(data: bytes) -> tuple[Array, list[list[int]]]:
    """The vertices (n, 3), and the indices of each face."""
    end = re.search(rb"^[ \t]*end_header[ \t]*\r?\n", data, re.M)
    header = data[: end.start()] if end else b""
    if binary := re.search(rb"^[ \t]*format\s+binary_(little|big)_endian", header, re.M):
        assert end is not None
        elements = _elements([line.decode("latin-1") for line in header.splitlines()])
        tables = _binary_tables(elements, data[end.end() :], _BYTE_ORDERS[binary[1]])
    else:
        if data.startswith(b"ply") and b"\nformat binary" in data and not end:
            raise GeometryError("the file is truncated: it has no whole header")
        lines = list(filter(None, map(str.strip, decoded(data).split("\n"))))
        if "end_header" not in lines:
            raise GeometryError("the file is truncated, or no PLY: it has no whole header")
        body = lines.index("end_header") + 1
        tables = _text_tables(_elements(lines[: body - 1]), lines[body:])

    vertex, face = tables.get("vertex", {}), tables.get("face", {})
    if not {"x", "y", "z"} <= set(vertex):
        raise GeometryError("the file has no vertices with x, y and z")
    indices: Any = next((face[name] for name in face if name.startswith("vertex_ind")), [])
    try:
        faces = [[int(i) for i in row] for row in indices]
    except (TypeError, ValueError, OverflowError):
        raise GeometryError("the vertices of a face must be a list of whole numbers") from None
    return np.column_stack([vertex[axis] for axis in "xyz"]).astype(float), faces


def _elements(lines: list[str]) -> list[_Element]:
    if not lines or lines[0].strip().lower() != "ply":
        raise GeometryError("the file does not begin with ply")
    elements: list[_Element] = []
    for line in lines:
        match line.split():
            case ["element", name, rows] if rows.isdecimal():
                elements.append(_Element(name, int(rows), []))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].properties.append(_Property(name, _TYPES[kind], None))
            case ["property", "list", length, kind, name] if (
                elements and kind in _TYPES and _TYPES.get(length, "f") not in "fd"
            ):
                elements[-1].properties.append(_Property(name, _TYPES[kind], _TYPES[length]))
            case ["element" | "property", *_]:
                raise GeometryError(f"this line of the header is not understood: {line!r}")
    for element in elements:
        if element.name == "face":
            require_at_most(element.rows, MOST_TRIANGLES, "faces")
    return [element for element in elements if element.properties]


def _text_tables(elements: list[_Element], lines: list[str]) -> _Tables:
    if sum(element.rows for element in elements) > len(lines):
        raise GeometryError(_TRUNCATED)
    tables: _Tables = {}
    rows = iter(lines)
    for name, count, properties in elements:
        table = tables[name] = {item.name: [] for item in properties}
        for number in range(1, count + 1):
            values = floats(next(rows).split()).tolist()
            at = 0
            for item in properties:
                length = values[at] if item.length_code and at < len(values) else 1
                at += 0 if item.length_code is None else 1
                if not 0 <= length <= len(values) - at:
                    raise GeometryError(
                        f"{name} {number} has too few numbers; is the file truncated?"
                    )
                found = values[at : at + int(length)]
                table[item.name].append(found if item.length_code else found[0])
                at += int(length)
    return tables


def _binary_tables(elements: list[_Element], body: bytes, order: str) -> _Tables:
    tables: _Tables = {}
    at = 0
    for name, count, properties in elements:
        if (
            count * sum(struct.calcsize(p.length_code or p.code) for p in properties)
            > len(body) - at
        ):
            raise GeometryError(_TRUNCATED)
        if any(item.length_code for item in properties):
            tables[name], at = _rows_with_lists(properties, count, body, at, order)
            continue
        rows = np.frombuffer(body, [("", order + item.code) for item in properties], count, at)
        tables[name] = {item.name: rows[f"f{i}"] for i, item in enumerate(properties)}
        at += rows.nbytes
    if body[at:].strip(b"\0\x1a \t\r\n"):
        raise GeometryError(
            f"the file is damaged: {len(body) - at:,} bytes follow the elements that it counts"
        )
    return tables


def _rows_with_lists(
    properties: list[_Property], count: int, body: bytes, at: int, order: str
) -> tuple[dict[str, Any], int]:
    """Their table, and where they end."""
    table: dict[str, Any] = {item.name: [] for item in properties}
    try:
        for _ in range(count):
            for name, code, length_code in properties:
                length = 1
                if length_code:
                    (length,) = struct.unpack_from(order + length_code, body, at)
                    at += struct.calcsize(length_code)
                values = struct.unpack_from(f"{order}{length}{code}", body, at)
                table[name].append(values if length_code else values[0])
                at += length * struct.calcsize(code)
    except struct.error:
        raise GeometryError(_TRUNCATED) from None
    return table, at

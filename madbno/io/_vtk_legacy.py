"""VTK's legacy files, as text or binary: polydata, and unstructured and structured grids.

meshio reads no polydata, and drops the kinds of cell that it lacks.
"""

import math
import re

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._cells import Block, of_cells
from madbno.io._options import Options
from madbno.io._text import MOST_BYTES, decoded
from madbno.io._vtk_cells import (
    POLY_LINE,
    POLY_VERTEX,
    POLYGON,
    STRIP,
    TAGS,
    blocks_of,
    grid_block,
)

# Binary numbers are big-endian.
_NUMBERS = {
    name: f">{code}"
    for code, names in {
        "i1": "char signed_char",
        "u1": "unsigned_char",
        "i2": "short",
        "u2": "unsigned_short",
        "i4": "int vtkidtype vtktypeint32",
        "u4": "unsigned_int",
        "i8": "long vtktypeint64",
        "u8": "unsigned_long vtktypeuint64",
        "f4": "float",
        "f8": "double",
    }.items()
    for name in names.split()
}

# The sections of polydata, in the order in which their cells are numbered.
_POLYDATA = {
    "VERTICES": POLY_VERTEX,
    "LINES": POLY_LINE,
    "POLYGONS": POLYGON,
    "TRIANGLE_STRIPS": STRIP,
}

_TRUNCATED = "the file is truncated or damaged"


class _File:
    """The sections of a file, which are found by their keywords."""

    def __init__(self, data: bytes) -> None:
        self.is_binary = bool(re.search(rb"(?i)\n\s*BINARY\s", data[:400]))
        data = (
            data if self.is_binary else decoded(data).replace("\xa0", " ").strip().encode() + b"\n"
        )
        if not (head := re.match(rb"(?is)#\s*vtk.*?\n\s*(?:ASCII|BINARY)\s", data[:400])):
            raise GeometryError("the file is damaged, or no VTK: it does not begin with # vtk")
        self._data = data
        self._at = self._start = head.end() - 1
        # Arrays of values follow the mesh, and may have any name.
        values = re.compile(rb"(?:POINT|CELL)_DATA\s").search(data, self._start)
        self._end = values.start() if values else len(data)

    def find(self, keyword: str, count: int) -> list[str] | None:
        """So many words behind a keyword of the mesh, or None."""
        # Some programs write no line end after binary numbers.
        pattern = rf"(?<=\n)[ \t]*(?i:{keyword})|(?<![A-Z_])(?:{keyword})"
        return self._taken(self._pattern(pattern, count).search(self._data, self._start, self._end))

    def words(self, keyword: str, count: int) -> list[str]:
        """As `find`, for a keyword that must be there."""
        if (words := self.find(keyword, count)) is None:
            raise GeometryError(f"{_TRUNCATED}: it has no {keyword.partition('|')[0]}")
        return words

    def following(self, keyword: str) -> list[str] | None:
        """The word behind a keyword, if that comes next."""
        return self._taken(self._pattern(rf"\s*{keyword}", 1).match(self._data, self._at))

    def cell_data(self, name: str, count: int) -> Array | None:
        """The values of an array with one for each cell, as scalars or in a field."""
        start = self._data.find(b"CELL_DATA", self._end)
        for head in (rf"{name}\s+1\s+{count}", rf"SCALARS\s+{name}\s+(\w+)[\s1]+LOOKUP_TABLE"):
            found = self._pattern(head, 1).search(self._data, start) if start >= 0 else None
            if words := self._taken(found):
                return self.numbers(count, words[0])
        return None

    def _pattern(self, head: str, count: int) -> re.Pattern[bytes]:
        end = r"[ \t]*\r?\n" if self.is_binary else r"\s"
        return re.compile((f"(?:{head})" + r"\s+([-+.\w]+)" * count + end).encode())

    def _taken(self, found: re.Match[bytes] | None) -> list[str] | None:
        if not found:
            return None
        self._at = found.end()
        return [word.decode() for word in found.groups()]

    def numbers(self, count: int, kind: str) -> Array:
        """The numbers that follow the last keyword."""
        if not self.is_binary:
            words = self._data[self._at :].split(maxsplit=min(count, MOST_BYTES))
            self._at = len(self._data) - len(b"".join(words[count:]))
            values = np.array(words[:count], float)
        elif kind.lower() in _NUMBERS:
            size = count * np.dtype(code := _NUMBERS[kind.lower()]).itemsize
            values = np.frombuffer(self._data[self._at : self._at + size], code).astype(float)
            self._at += size
        else:
            raise GeometryError(f"the file has numbers of the type {kind}, which is not supported")
        if len(values) != count:
            raise GeometryError(f"{_TRUNCATED}: it counts {count:,} numbers, and has fewer")
        return values


def read_vtk(data: bytes, options: Options) -> Region:
    """The region that the cells fill. A group is a number in one of the usual arrays of tags."""
    file = _File(data)
    try:
        points, blocks = _mesh(file)
    except GeometryError:
        raise
    except (IndexError, ValueError) as cause:
        raise GeometryError(f"{_TRUNCATED} ({cause})") from None
    return of_cells(points, blocks, options)


def _mesh(file: _File) -> tuple[Array, list[Block]]:
    dataset = file.words("DATASET", 1)[0].upper()
    if dataset in ("STRUCTURED_POINTS", "RECTILINEAR_GRID"):
        return _box(file, dataset)
    if dataset not in ("STRUCTURED_GRID", "UNSTRUCTURED_GRID", "POLYDATA"):
        raise GeometryError(f"the file holds a {dataset}, which is not supported")
    count, kind = file.words("POINTS", 2)
    points = file.numbers(3 * int(count), kind).reshape(-1, 3)
    if dataset == "STRUCTURED_GRID":
        counts = list(map(int, file.words("DIMENSIONS", 3)))
        if math.prod(counts) != len(points):
            raise GeometryError(f"{_TRUNCATED}: its DIMENSIONS do not count its points")
        return points, [grid_block(counts)]
    if dataset == "POLYDATA":
        sections = [(_cells(file, key), kind) for key, kind in _POLYDATA.items()]
        types = np.concatenate([np.full(len(sizes), kind) for (sizes, _), kind in sections])
        sizes, nodes = (np.concatenate([cells[i] for cells, _ in sections]) for i in (0, 1))
    else:
        sizes, nodes = _cells(file, "CELLS")
        types = file.numbers(int(file.words("CELL_TYPES", 1)[0]), "int")
    arrays = (file.cell_data(name, len(types)) for name in TAGS)
    tags = next((array for array in arrays if array is not None), None)
    return points, list(blocks_of(types, np.cumsum(sizes), nodes, tags))


def _box(file: _File, dataset: str) -> tuple[Array, list[Block]]:
    """The one cell that a grid along the axes fills."""
    if dataset == "STRUCTURED_POINTS":
        counts, origin, steps = (
            np.array(file.words(key, 3), float)
            for key in ("DIMENSIONS", "ORIGIN", "SPACING|ASPECT_RATIO")
        )
        ticks = list(np.column_stack([origin, origin + (counts - 1) * steps]))
    else:
        found = (file.words(f"{axis}_COORDINATES", 2) for axis in "XYZ")
        ticks = [file.numbers(int(count), kind)[[0, -1]] for count, kind in found]
    ticks = list(map(np.unique, ticks))
    points = np.stack(np.meshgrid(*ticks[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    return points, [grid_block(list(map(len, ticks)))]


def _cells(file: _File, keyword: str) -> tuple[Array, Array]:
    """How many nodes each cell of a section has, and those nodes."""
    if (words := file.find(keyword, 2)) is None:
        return np.zeros(0, int), np.zeros(0, int)
    count, length = map(int, words)
    if offsets := file.following("OFFSETS"):  # From version 5 on.
        sizes = np.diff(file.numbers(count, offsets[0]))
        if not (connectivity := file.following("CONNECTIVITY")):
            raise GeometryError(f"{_TRUNCATED}: it has no CONNECTIVITY")
        return sizes, file.numbers(length, connectivity[0])
    values = file.numbers(length, "int")
    listed = values.tolist()
    starts = [0]
    while len(starts) <= count:
        starts.append(starts[-1] + 1 + max(int(listed[starts[-1]]), 0))
    return values[starts[:-1]], np.delete(values, starts[:-1])

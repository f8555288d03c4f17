"""VTK's XML files of unstructured grids and of polydata.

meshio reads no polydata, and drops the kinds of cell that it lacks.
"""

import base64
import bisect
import itertools
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._cells import Block, of_cells
from madbno.io._options import Options
from madbno.io._text import MOST_BYTES, decoded
from madbno.io._vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, TAGS, blocks_of

# The sections of polydata, in the order in which their cells are numbered.
_POLYDATA = {"Verts": POLY_VERTEX, "Lines": POLY_LINE, "Polys": POLYGON, "Strips": STRIP}

_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_MOST_UNPACKED = 8 * MOST_BYTES


class _File:
    """The tree of a file, and its arrays. Those that are appended to the tree may be raw bytes."""

    def __init__(self, data: bytes) -> None:
        self._appended, self._is_raw = b"", False
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            self._appended = data[start.end() : data.rindex(b"</AppendedData")]
            self._is_raw = b"raw" in start[1]
            data = data[: start.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(decoded(data).strip())
        offsets = (int(array.get("offset", 0)) for array in self.root.iter("DataArray"))
        self._offsets = sorted([*offsets, len(self._appended) + 1])

    def array(self, parent: ElementTree.Element, path: str) -> Array:
        """The numbers of the first array at a path."""
        if (array := parent.find(path)) is None:
            raise GeometryError(f"the file is damaged: it has no {path}")
        text = (array.text or "").encode()
        if array.get("format", "ascii") == "ascii":
            return np.array(text.split(), float)
        if is_appended := array.get("format") == "appended":
            start = int(array.attrib["offset"])
            text = self._appended[start : self._offsets[bisect.bisect(self._offsets, start)]]
        if not (is_appended and self._is_raw):  # The header may be encoded on its own.
            text = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))
        return np.frombuffer(self._unpacked(text), self._type(array.attrib["type"])).astype(float)

    def _type(self, name: str) -> np.dtype[np.generic]:
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _unpacked(self, data: bytes) -> bytes:
        """The bytes after a header: their count, or three counts and the size of each block."""
        kind = self._type(self.root.get("header_type", "UInt32"))
        count = int(np.frombuffer(data, kind, 1)[0])
        if (compressor := self.root.get("compressor")) is None:
            return data[kind.itemsize : kind.itemsize + count]
        if compressor not in _UNPACKERS:
            raise GeometryError(f"the file uses {compressor}, which is not supported; use ZLib")
        _, full, _, *sizes = np.frombuffer(data, kind, 3 + count).tolist()
        if (count - 1) * full > _MOST_UNPACKED or full > _MOST_UNPACKED:
            raise GeometryError(f"the file is too large: it unpacks to {count * full:,} bytes")
        ends = np.cumsum([(3 + count) * kind.itemsize, *sizes]).tolist()
        return b"".join(
            _UNPACKERS[compressor]().decompress(data[lo:hi], max(full, 1))
            for lo, hi in itertools.pairwise(ends)
        )


def read_vtk_xml(data: bytes, options: Options) -> Region:
    """The region that the cells fill. A group is a number in one of the usual arrays of tags."""
    try:
        points, blocks = _mesh(_File(data))
    except GeometryError:
        raise
    except (LookupError, SyntaxError, TypeError, ValueError, lzma.LZMAError, zlib.error) as cause:
        raise GeometryError(f"the file is truncated or damaged ({cause})") from None
    return of_cells(points, blocks, options)


def _mesh(file: _File) -> tuple[Array, list[Block]]:
    dataset = file.root.get("type")
    if dataset not in ("UnstructuredGrid", "PolyData"):
        raise GeometryError(f"the file holds a VTK dataset {dataset}, which is not supported")
    piece, *others = file.root.iter("Piece")
    if others:
        raise GeometryError("the file has several pieces, which is not supported. Merge them first")
    points = file.array(piece, "Points/DataArray").reshape(int(piece.attrib["NumberOfPoints"]), -1)
    if points.shape[1] not in (2, 3):
        raise GeometryError("the file is damaged: its points do not agree with their count")
    sections = {"Cells": 0} if dataset == "UnstructuredGrid" else _POLYDATA
    types, ends, nodes = np.zeros((3, 0))
    for section, kind in sections.items():
        if count := int(piece.get(f"NumberOf{section}", 0)):
            path = f"{section}/DataArray[@Name='{{}}']".format
            own = file.array(piece, path("offsets"))
            if len(own) != count:
                raise GeometryError(f"the file is damaged: it does not have its {count:,} cells")
            types = np.append(types, [kind] * count if kind else file.array(piece, path("types")))
            ends = np.append(ends, len(nodes) + own)
            nodes = np.append(nodes, file.array(piece, path("connectivity")))
    paths = [f"CellData/DataArray[@Name='{name}']" for name in TAGS]
    tags = next((file.array(piece, path) for path in paths if piece.find(path) is not None), None)
    return points, list(blocks_of(types, ends, nodes, tags))

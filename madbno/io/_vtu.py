"""VTK's XML file of an unstructured grid, for ParaView."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from madbno._arrays import Array
from madbno._files import replacing

# By the number of corners.
_CELL_TYPES = {1: "vertex", 3: "triangle", 4: "tetra"}


def write_vtu(path: Path, points: Array, cells: Array, fields: Mapping[str, Array]) -> None:
    """Write cells, and real fields (m,), (m, d) or (m, d, d) at their points."""
    import meshio

    blocks = [(_CELL_TYPES[cells.shape[1]], cells)]
    mesh = meshio.Mesh(_in_3d(points), blocks, {name: _in_3d(f) for name, f in fields.items()})
    with replacing(path) as file:
        meshio.vtu.write(file.name, mesh, compression=None, header_type="UInt64")


def _in_3d(values: Array) -> Array:
    """Scalars as they are; and vectors and tensors with the 3 and 9 components that VTK needs."""
    padded = np.pad(values, [(0, 0), *((0, 3 - size) for size in values.shape[1:])])
    return padded.reshape(len(values), 9) if values.ndim == 3 else padded

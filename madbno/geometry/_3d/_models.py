"""Exact descriptions of curved surfaces, from which OpenCASCADE builds them again."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from madbno._arrays import Array, norms


class Solid(Protocol):
    """Surfaces in coordinates of their own."""

    def add_to(self, gmsh: Any, scale: float) -> list[tuple[int, int]]:
        """Build them at a scale, which may be negative, and return their entities."""


class Model(NamedTuple):
    """A solid's image under x → matrix x + shift. The matrix keeps its angles."""

    solid: Solid
    matrix: Array
    shift: Array

    def mapped(self, matrix: Array, shift: Array) -> "Model":
        """Its image under a further such map."""
        return Model(self.solid, matrix @ self.matrix, matrix @ self.shift + shift)

    def add_to(self, gmsh: Any) -> list[tuple[int, int]]:
        """Build it. Only rigid motions follow, since gmsh's others turn all into splines."""
        scale = float(norms(self.matrix[0]) * np.linalg.slogdet(self.matrix)[0])
        entities = self.solid.add_to(gmsh, scale)
        axis = Rotation.from_matrix(self.matrix / scale).as_rotvec()
        if axis.any():
            gmsh.model.occ.rotate(entities, 0, 0, 0, *axis / norms(axis), float(norms(axis)))
        gmsh.model.occ.translate(entities, *self.shift)
        return entities


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The one about the origin with these radii along the axes."""

    radii: Array

    def add_to(self, gmsh: Any, scale: float) -> list[tuple[int, int]]:
        occ, largest = gmsh.model.occ, self.radii.max()
        entities = [(3, occ.addSphere(0, 0, 0, abs(scale) * largest))]
        if (self.radii != largest).any():
            occ.dilate(entities, 0, 0, 0, *self.radii / largest)
        return entities


@dataclass(frozen=True, eq=False)
class Brep:
    """The contents of a file in OpenCASCADE's own format."""

    data: bytes

    @classmethod
    def of(cls, gmsh: Any) -> "Brep":
        """All that the present model holds."""
        with tempfile.TemporaryDirectory() as folder:
            gmsh.write(str(path := Path(folder) / "model.brep"))
            return cls(path.read_bytes())

    def add_to(self, gmsh: Any, scale: float) -> list[tuple[int, int]]:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "model.brep").write_bytes(self.data)
            gmsh.option.setNumber("Geometry.OCCScaling", scale)
            entities = gmsh.model.occ.importShapes(str(path))
            return list(dict.fromkeys(entities))


def placed(solid: Solid, matrix: Array | None = None, shift: Array | None = None) -> Model:
    """A model, by default where the solid is."""
    return Model(
        solid, np.eye(3) if matrix is None else matrix, np.zeros(3) if shift is None else shift
    )

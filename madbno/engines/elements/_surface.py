"""What every mesh of a problem shares: the nodes' triangles, and what is unknown on each face."""

import functools
from typing import Any

import numpy as np

from madbno._arrays import Array, norms
from madbno.equations._equation import Kernel
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._bulges import Triangles
from madbno.geometry._3d._curved_bvh import cone_volumes
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._vectors import sides, units
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions

# From so many radians across a body on, or this α × its size, its level of u is held firmly.
_HOLDS = 2.0

# u varies over no less than this share of the size, unless there is a gap. Those are sought down to
# the next share of a triangle, before so many, if they might cause the last share of `tol`.
_SMALL = 0.01
_GAP = 1e-3
_MOST_GAPS = 200
_NEGLIGIBLE = 0.1


class Surface:
    """The *roots* are the nodes' triangles that carry layers: on a sheet or a seam, the front's.

    A *cell* here is a compartment, so a seam between equal media is none. Marks are by face.
    Dense matrices are factored on any `device` of torch, which a pickle forgets.
    """

    def __init__(self, conditions: Conditions, device: Any = None) -> None:
        problem, boundary = conditions.problem, conditions.boundary
        assert isinstance(problem, Problem3D)
        assert isinstance(boundary, BoundaryMesh3D)
        self.conditions = conditions
        self.device = device
        self.problem = problem
        self.boundary = boundary
        self.domain = domain = problem.domain
        self.scale = domain.frame.scale
        self.is_seam = problem.is_interface
        self.is_sheet = problem.is_thin
        self.is_held = problem.rows.gives_u  # u is given, up to a floating part's constant.
        self.stiffness = problem.rows.stiffness * ~problem.is_seam / self.scale
        self.solves_flux = self.is_held | self.is_seam | (self.stiffness != 0)
        self.floating = np.array([domain.pieces_of([part]) for part in problem.floating], bool)
        self.floating = self.floating.reshape(-1, len(self.is_held))
        self.cell = problem.compartments[problem.piece_cells]
        self.beyond = np.where(self.is_seam, self.cell[domain.faces.twin], -1)
        has_layers = (domain.faces.side >= 0) & (self.is_seam | ~problem.is_seam)
        self.roots = np.flatnonzero(has_layers[boundary.mesh.face])

        first = np.unique(problem.compartments, return_index=True)[1]
        self.contrasts = problem.contrasts[first]
        self.users_kernels = [problem.cell_media[i].kernel for i in first]
        self.kernels: list[Kernel] = [own.in_units_of(1 / self.scale) for own in self.users_kernels]
        self.dtype = np.result_type(complex if problem.reals == 2 else float, self.stiffness)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"device": None}

    def sides(self, cell: int, face: Array) -> Array:
        """1 where a cell lies behind the normals of faces, −1 where it lies beyond, and else 0."""
        return (self.cell[face] == cell) * 1.0 - (self.beyond[face] == cell)

    def of_both_cells(self, values: Array, face: Array) -> Array:
        """The sum of a number for each cell, over the one or two beside each face."""
        return values[self.cell[face]] + np.append(values, 0)[self.beyond[face]]

    @functools.cached_property
    def shells(self) -> list["Shell"]:
        """The connected surfaces, apart from sheets."""
        mesh = self.boundary.mesh
        roots = self.roots[~self.is_sheet[mesh.face[self.roots]]]
        number = self.domain.piece_shells[mesh.face[roots]]
        groups = np.split(
            roots[np.argsort(number, kind="stable")], np.cumsum(np.bincount(number))[:-1]
        )
        return [Shell(self, own) for own in groups if len(own)]

    @functools.cached_property
    def loose_shells(self) -> list["Shell"]:
        """Those whose level of u follows from a balance of fluxes: seams, and loose bodies'."""
        problem, body, size = self.problem, self.domain.piece_bodies, self.domain.frame.size
        is_loose = self.is_seam.copy()
        if not self.domain.is_exterior and problem.kernels[-1].rate * size < _HOLDS:
            is_loose |= ~np.isin(body, body[problem.rows.holds(size, _HOLDS)])
        return [shell for shell in self.shells if is_loose[shell.faces].all()]

    @functools.cached_property
    def in_modes_of_data(self) -> Array:
        """The factor from each node's datum to its polynomial: the stretch, for a flux."""
        return np.where(self.is_held[self.boundary.piece], 1.0, self.boundary.stretch)

    @functools.cached_property
    def roughness(self) -> float:
        """The relative error in u from what the curved triangles miss of the true surface.

        That is their error, over the size of a triangle or any narrower gap before it.
        """
        shape = self.domain.faces.shape
        errors = shape.bulges.triangle_errors
        lengths = np.maximum(sides(shape.corners).max(axis=1), _SMALL * self.problem.size)
        if len(own := np.flatnonzero(errors > _NEGLIGIBLE * self.problem.tol * _GAP * lengths)):
            own = own[np.argsort(-errors[own] / lengths[own])[:_MOST_GAPS]]
            x, _, _, normals = shape.at(own, np.full((len(own), 2), 1 / 3))
            step = -units(normals) * lengths[own, None]
            starts = x + step * np.maximum(_GAP, 4 * self.domain.surface_tol / lengths[own, None])
            lengths[own] *= _GAP + self.domain.reach(starts, x + step)
        return float((errors / lengths).max())

    @functools.cached_property
    def samples(self) -> Array:
        """Some nodes that are spread over the user's boundary."""
        nodes = np.flatnonzero(~self.conditions.is_seam)
        return nodes[:: 1 + len(nodes) // 256]


class Shell:
    """A connected surface that is no sheet. It may branch, where materials touch."""

    def __init__(self, surface: Surface, roots: Array) -> None:
        self.faces = surface.boundary.mesh.face[roots]
        self.number = surface.domain.piece_shells[self.faces[0]]
        cells = np.setdiff1d([surface.cell[self.faces], surface.beyond[self.faces]], -1).tolist()
        self.walls = {cell: Wall(surface, roots, surface.sides(cell, self.faces)) for cell in cells}


class Wall:
    """What a shell has of one cell's boundary. `sign` is 1 if the cell is within, else −1."""

    def __init__(self, surface: Surface, roots: Array, sides: Array) -> None:
        mesh, own = surface.boundary.mesh, roots[sides != 0]
        self.faces = mesh.face[own]
        facets = Facets(
            mesh.vertices,
            mesh.triangles[own],
            self.faces,
            curved=surface.boundary.shape.bulges[own],
        )
        self._facets = facets.reversed(sides[sides != 0] < 0)
        shape = self.shape
        sag = shape.sags.max()
        lo, hi = shape.chords.min(axis=(0, 1)) - sag, shape.chords.max(axis=(0, 1)) + sag
        self.center, self.size = (lo + hi) / 2, float(norms(hi - lo))
        self.sign = np.sign(cone_volumes(shape, self.center).sum())

    @property
    def shape(self) -> Triangles:
        """Its roots, which face out of the cell."""
        return self._facets.shape

    def encloses(self, x: Array) -> Array:
        """Marks for the points within it."""
        found = norms(x - self.center) < self.size / 2
        if found.any():
            found[found] = self._facets.encloses(x[found])
        return found

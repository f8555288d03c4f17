"""What every mesh of a problem shares: the nodes' triangles, and what is unknown on each face."""

import functools
from typing import Any

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.equations._equation import Kernel
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._vectors import areas
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions

# From so many radians across a body on, or this α × its size, its level of u is held firmly.
_HOLDS = 2.0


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
        """The closed surfaces."""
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
    def samples(self) -> Array:
        """Some nodes that are spread over the user's boundary."""
        nodes = np.flatnonzero(~self.conditions.is_seam)
        return nodes[:: 1 + len(nodes) // 256]


class Shell:
    """A closed surface. `sign` is 1 if its normals point out of it, and else −1."""

    def __init__(self, surface: Surface, roots: Array) -> None:
        mesh = surface.boundary.mesh
        self._mesh = mesh
        self._triangles = mesh.triangles[roots]
        self.faces = mesh.face[roots]
        self.number = surface.domain.piece_shells[self.faces[0]]
        corners = self.corners
        lo, hi = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        self.center, self.size = (lo + hi) / 2, float(norms(hi - lo))
        self.sign = np.sign(dots(areas(corners), corners[:, 0] - self.center).sum())

    @property
    def corners(self) -> Array:
        """Those of its roots."""
        return self._mesh.vertices[self._triangles]

    def encloses(self, x: Array) -> Array:
        """Marks for the points within it."""
        found = norms(x - self.center) < self.size / 2
        if found.any():
            found[found] = BVH(self._mesh.vertices, self._triangles).encloses(x[found])
        return found

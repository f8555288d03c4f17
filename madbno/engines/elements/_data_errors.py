"""What the nodes miss of the data. A finer mesh has only their polynomials too."""

import functools

import numpy as np

from madbno import _safety
from madbno._arrays import Array, norms
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._vectors import sides
from madbno.geometry._graph import half_edges
from madbno.geometry._scan import Missed
from madbno.polynomials import _panel_modes
from madbno.polynomials._panel_modes import count

# The error in u under a misfit of the flux, over that misfit × the triangle's longest side.
_OF_A_FLUX = 0.1

# From this degree on, the last modes foretell the next by their own fall.
_OWN_FALL = 4


class DataErrors:
    """It looks at the nodes' `triangles` on the user's boundary."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        mesh, self._degree = surface.boundary.mesh, surface.boundary.degree
        self.triangles = np.flatnonzero(~surface.problem.is_seam[mesh.face])
        face = mesh.face[self.triangles]
        self._is_held = surface.is_held[face]
        self.sides = sides(mesh.vertices[mesh.triangles[self.triangles]]).max(axis=1)
        self.close_by = np.where(self._is_held, 1.0, _safety.OF_A_FLUX_CLOSE_BY)
        self._to_u = 1 / surface.problem.unit(_OF_A_FLUX * self.sides / surface.scale, face)

    def of(self, values: Array, missed: Missed | None) -> Array:
        """The error in u on each triangle, (b, triangles). `missed` is what a scan found."""
        each = int(count(self._degree))

        def by_triangle(at_nodes: Array) -> Array:
            found = at_nodes.reshape(len(values), -1, each)
            return found if len(self.triangles) == found.shape[1] else found[:, self.triangles]

        own = by_triangle(values)
        found = (
            np.zeros(own.shape[:2])
            if self._degree < _OWN_FALL and self._is_held.all()
            else self._lacking(own)
        )
        first, second, starts = self._pairs
        if len(first):
            at_corners = (own.reshape(-1, each) @ self._to_corners).reshape(len(own), -1)
            gaps = np.abs(at_corners.take(first, axis=1) - at_corners.take(second, axis=1))
            jumps = np.maximum.reduceat(gaps, starts, axis=1)
            found[:, first[starts] // 3] = np.maximum(
                found[:, first[starts] // 3], _safety.OF_A_GAP[self._degree > 1] * jumps
            )
        if missed is not None:
            found = np.maximum(found, by_triangle(missed.peak).max(axis=2))
        return found * self._to_u

    def along_the_rim(self, part: str) -> Array:
        """The flux through a part that an error of 1 in u on each triangle may cause.

        Only its rim counts, where u is held on both sides: a misfit's mean is 0 on each triangle.
        """
        surface = self._surface
        mesh = surface.boundary.mesh
        face, other = mesh.face[self.triangles], self._others
        is_own = np.repeat(surface.domain.pieces_of([part])[face], 3)
        grip = np.minimum(self._is_held + np.abs(surface.stiffness[face]) * self.sides, 1.0)
        grip = np.repeat(grip, 3)
        start, end = mesh.vertices[half_edges(mesh.triangles[self.triangles]).T]
        shares = (is_own != is_own[other]) * grip * grip[other] * norms(end - start)
        return (
            shares.reshape(-1, 3).sum(axis=1)
            * np.abs(surface.contrasts[surface.cell[face]])
            / surface.scale
        )

    def _lacking(self, values: Array) -> Array:
        """The next modes, as the last ones foretell them."""
        degree = self._degree
        modes = np.abs(values @ _panel_modes.to_modes(degree))
        top = modes[..., -degree - 1 :].max(axis=2)
        if degree < _OWN_FALL:
            largest = np.abs(values).max(axis=(1, 2), initial=1e-300)[:, None]
            return ~self._is_held * top * (top / largest) ** (1 / degree)
        last, before = (
            modes[..., count(p - 2) : count(p)].max(axis=2) for p in (degree, degree - 2)
        )
        return (
            _safety.OF_NEXT_MODES
            * top
            * np.sqrt(last / np.maximum(np.maximum(before, last), 1e-300))
        )

    @functools.cached_property
    def _to_corners(self) -> Array:
        return (
            _panel_modes.to_modes(self._degree)
            @ _panel_modes.modes(_panel_modes.CORNERS, self._degree).T
        )

    @functools.cached_property
    def _others(self) -> Array:
        """The twin of each half edge."""
        mesh = self._surface.boundary.mesh
        back = self._surface.domain.faces.side[mesh.face[self.triangles]] < 0
        return twins(mesh.triangles[self.triangles] + back[:, None] * len(mesh.vertices))

    @functools.cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """Corners at which u must agree, since their triangles are of one part and share a side."""
        surface, other = self._surface, self._others
        face = surface.boundary.mesh.face[self.triangles]
        part = np.repeat(surface.domain.faces.part[face], 3)
        first = np.flatnonzero(
            np.repeat(self._is_held, 3) & (part == part[other]) & (other != np.arange(len(other)))
        )
        second = other[first] // 3 * 3 + (other[first] + 1) % 3
        return first, second, np.flatnonzero(np.diff(first // 3, prepend=-1))

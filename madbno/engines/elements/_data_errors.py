"""What the nodes miss of the data. A finer mesh has only their polynomials too."""

import functools

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import Array, norms
from madbno.engines.elements._located import Located
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._vectors import in_triangles, sides
from madbno.geometry._graph import half_edges
from madbno.geometry._scan import Missed
from madbno.linalg._backend import HOST, Backend
from madbno.linalg._maps import LinearMap, SparseMatrix
from madbno.polynomials import _panel_modes
from madbno.polynomials._panel_modes import count

# The error in u under a misfit of the flux, over that misfit × the triangle's longest side.
_OF_A_FLUX = 0.1

# From this degree on, the last modes foretell the next by their own fall.
_OWN_FALL = 4

# The least share of the tolerance that the data's errors leave to the panels'. The data's jumps
# between triangles show in the panels' estimate too, and refinement would chase those below it.
_LEAST_ROOM = 0.7


def room_beside(taken: Array) -> Array:
    """The share of the tolerance for the panels' errors, if the data's have taken a share.

    The two peak at different points, so their squares add.
    """
    return (1 - taken.clip(max=1.0) ** 2).clip(min=_LEAST_ROOM**2) ** 0.5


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

    def of(self, values: Array, missed: Missed | None, on: Backend = HOST) -> Array:
        """The error in u on each triangle, (b, triangles). `missed` is what a scan found."""
        each = int(count(self._degree))

        def by_triangle(at_nodes: Array) -> Array:
            found = at_nodes.reshape(len(values), -1, each)
            return found if len(self.triangles) == found.shape[1] else found[:, self.triangles]

        if self._surface.boundary.shape.bulges:
            values = values * on.array(self._surface.in_modes_of_data)
        own = by_triangle(values)
        is_smooth = self._degree < _OWN_FALL and self._is_held.all()
        found = on.zeros(*own.shape[:2]) if is_smooth else self._lacking(own, on)
        if self._is_held.any():
            at_corners = on.times(own.reshape(-1, each), self._to_corners).reshape(len(own), -1)
            gaps = abs(at_corners - at_corners[:, self._partners])
            jumps = on.maximum(on.maximum(gaps[:, ::3], gaps[:, 1::3]), gaps[:, 2::3])
            found = on.maximum(found, _safety.OF_A_GAP[self._degree > 1] * jumps)
        if self._bends is not None:
            bends = abs(on.apply(self._bends, values)).reshape(len(values), -1, 3)
            found = on.maximum(found, on.largest(bends))
        if missed is not None:
            found = np.maximum(found, by_triangle(missed.peak).max(axis=2))
        return found * on.array(self._to_u)

    def seen_from(self, points: Located) -> Array:
        """The largest share of each triangle's error that any of the points sees."""
        surface, found = self._surface, np.zeros(len(self.sides))
        if len(close := self.close_among(points)):
            boundary = surface.boundary
            nearest = boundary.bvh.nearest(points.x[close]).triangle
            triangle = np.searchsorted(self.triangles, nearest).clip(max=len(found) - 1)
            depths = points.depth[close] / self.sides[triangle]
            np.maximum.at(found, triangle, np.exp(-2 * (boundary.degree + 1) * depths))
        return found

    def close_among(self, points: Located) -> Array:
        """The points that may see any."""
        is_close = points.depth < self.sides.max(initial=0.0)
        return np.flatnonzero(is_close & ~self._surface.problem.is_seam[points.face])

    def along_the_rim(self, part: str) -> Array:
        """The flux through a part that an error of 1 in u on each triangle may cause.

        Only its rim counts, where u is held on both sides: a misfit's mean is 0 on each triangle.
        """
        face = self._surface.boundary.mesh.face[self.triangles]
        grip = np.minimum(self._is_held + np.abs(self._surface.stiffness[face]) * self.sides, 1.0)
        return self.rim(part, grip)

    def rim(self, part: str, grip: Array) -> Array:
        """Each triangle's length of a part's rim, times a and the `grip` on both sides of that."""
        surface = self._surface
        mesh = surface.boundary.mesh
        face, other = mesh.face[self.triangles], self._others
        is_own, grip = np.repeat(surface.domain.pieces_of([part])[face], 3), np.repeat(grip, 3)
        start, end = mesh.vertices[half_edges(mesh.triangles[self.triangles]).T]
        shares = (is_own != is_own[other]) * grip * grip[other] * norms(end - start)
        contrasts = np.abs(surface.contrasts[surface.cell[face]])
        return shares.reshape(-1, 3).sum(axis=1) * contrasts / surface.scale

    def _lacking(self, values: Array, on: Backend) -> Array:
        """The next modes, as the last ones foretell them."""
        degree = self._degree
        modes = on.times(values, _panel_modes.to_modes(degree))
        top = on.largest(modes[..., -degree - 1 :])
        if degree < _OWN_FALL:
            largest = on.largest(values.reshape(len(values), -1))[:, None] + 1e-300
            return on.array(~self._is_held) * top * (top / largest) ** (1 / degree)
        last, before = (
            on.largest(modes[..., count(p - 2) : count(p)]) for p in (degree, degree - 2)
        )
        return _safety.OF_NEXT_MODES * top * (last / (on.maximum(before, last) + 1e-300)) ** 0.5

    @functools.cached_property
    def _to_corners(self) -> Array:
        return (
            _panel_modes.to_modes(self._degree)
            @ _panel_modes.modes(_panel_modes.CORNERS, self._degree).T
        )

    @functools.cached_property
    def _bends(self) -> LinearMap | None:
        """From the data to the error at each corner within a face, as the slopes there show it.

        A peak at a vertex leaves no gaps, since all the triangles around it miss it alike. But
        opposite ones disagree on the slope. Along a median, that of an error of the degree n is
        about n (n + 2) / 2 times the error itself, on each side.
        """
        boundary, n = self._surface.boundary, self._degree + 1
        mesh, each = boundary.mesh, int(count(self._degree))
        vertex, face = mesh.triangles[self.triangles].ravel(), mesh.face[self.triangles].repeat(3)
        is_on_a_rim = (face != face[self._others]) | (self._others == np.arange(len(face)))
        own = np.flatnonzero(~np.isin(vertex, vertex[is_on_a_rim]))
        if not len(own):
            return None
        corners = mesh.corners[self.triangles]
        medians = 1.5 * (corners.mean(axis=1, keepdims=True) - corners).reshape(-1, 3)
        # A triangle's opposite is the nearest to where its median points, turned round.
        fan = np.unique(vertex[own] + len(mesh.vertices) * face[own], return_inverse=True)[1]
        units, apart = medians[own] / norms(medians[own])[:, None], 3.0 * fan[:, None]
        opposite = own[KDTree(np.hstack([apart, units])).query(np.hstack([apart, -units]))[1]]
        stepped = _panel_modes.CORNERS[:, None] + 1e-30j * np.eye(2)
        slopes = 1e30 * _panel_modes.modes(stepped, self._degree).imag
        slopes = slopes @ _panel_modes.to_modes(self._degree).T

        def along_medians(corner: Array) -> sparse.csc_array:
            triangles = corners[corner // 3]
            steps = in_triangles(triangles, triangles[:, :1] + medians[own, None])
            nodes = each * self.triangles[corner // 3, None] + np.arange(each)
            entries = (steps @ slopes[corner % 3]).ravel(), (nodes.ravel(), own.repeat(each))
            return sparse.csc_array(entries, (len(boundary), len(vertex)))

        # Such an error of a flux covers only the tip of its triangle.
        tips = _OF_A_FLUX * self.sides / self._surface.scale * 4 / (n * (n + 2))
        shares = 1 / self._surface.problem.unit(tips, face[::3]) / self._to_u / (n * (n + 2))
        differences = along_medians(own) - along_medians(opposite)
        return SparseMatrix(differences @ sparse.diags_array(shares.repeat(3)))

    @functools.cached_property
    def _others(self) -> Array:
        """The twin of each half edge."""
        mesh = self._surface.boundary.mesh
        back = self._surface.domain.faces.side[mesh.face[self.triangles]] < 0
        return twins(mesh.triangles[self.triangles] + back[:, None] * len(mesh.vertices))

    @functools.cached_property
    def _partners(self) -> Array:
        """For each corner, itself; or the one across a side at which u must agree, in one part."""
        surface, other = self._surface, self._others
        face = surface.boundary.mesh.face[self.triangles]
        part, own = np.repeat(surface.domain.piece_data[face], 3), np.arange(len(other))
        is_paired = np.repeat(self._is_held, 3) & (part == part[other]) & (other != own)
        return np.where(is_paired, other // 3 * 3 + (other + 1) % 3, own)

"""Small triangles outside the corners of a domain, which smooth a particular solution there.

A source that ends at a corner of angle α gives its potential the terms f sin α r² ln r and one in
∇f r³ ln r, which no polynomial on a panel resolves. A linear source on the opposite wedge cancels
both, and adds no source inside the domain.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._triangles import Triangles, as_complex_points, as_plane_points
from madbno.linalg._backend import HOST, Backend, Values
from madbno.polynomials._triangle import mode_degrees, modes_at

# In the domain's frame. A ghost's far corners have terms of their own, which must be far enough
# from the last panel; in a notch, where the boundary passes close by, they must be weak instead.
_LENGTH = 0.05
_IN_A_NOTCH = 0.007

# Outside a narrower corner there is no room, and the boundary is graded for a worse term.
_NARROWEST = np.pi / 4


class Ghosts(NamedTuple):
    """Triangles whose sources follow from the modes of their owners."""

    triangles: Triangles
    owner: Array
    reading: Array  # (ghosts, modes, 3), for the coefficients of 1, η and ξ.

    @classmethod
    def none(cls, mesh: Triangles, degree: int) -> "Ghosts":
        """No ghosts, as a true volume potential needs."""
        return cls(mesh[:0], np.zeros(0, int), np.zeros((0, len(mode_degrees(degree)), 3)))

    def potential_of(self, modes: Values, first: int, rate: float, on: Backend = HOST) -> Values:
        """About the largest potential, (b,), that they get from the modes from `first` on.

        A mode of high degree has a steep slope at a corner, so it does far more here than on its
        own triangle. `rate` is that of the equation, which shifts the logarithm in G.
        """
        linear = on.times(modes[:, self.owner, first:].swapaxes(0, 1), self.reading[:, first:])
        length = self.triangles.length * min(rate or 1.0, 1.0)
        of_unit_source = self.triangles.area * (1.5 - np.log(length)) / (2 * np.pi)
        return on.array(of_unit_source) @ (abs(linear) @ on.array(np.array([1.0, 0.3, 0.3])))


def ghosts_of(domain: Region2D, mesh: Triangles, degree: int) -> Ghosts:
    """One for each corner that has such a term."""
    outline = domain.outline
    scale = domain.frame.scale
    inside = outline.angles()
    corner = np.flatnonzero((np.abs(np.sin(inside)) > 1e-4) & (inside < 2 * np.pi - _NARROWEST))
    apex = domain.frame.to_local(outline.starts[corner])
    inside = inside[corner]
    owner, vertex = np.divmod(KDTree(as_plane_points(mesh.corners.ravel())).query(apex)[1], 3)
    z = mesh.corners[owner, vertex]
    outside = np.pi - inside / 2
    away = np.exp(1j * (np.angle(as_complex_points(outline.tangents(corner, 1.0))) - outside))
    length = np.minimum(np.where(inside < np.pi, _LENGTH, _IN_A_NOTCH), 0.3 * mesh.length[owner])
    for _ in range(40):
        ahead = as_plane_points(z + 3 * length * away) / scale
        room = norms(domain.locator.nearest(ahead) - ahead) * scale
        is_tight = room < 2.5 * length * np.sin(np.minimum(outside, np.pi / 2))
        if not (is_tight := is_tight | domain.locator.contains(ahead, 0.0)).any():
            break
        length = np.where(is_tight, length / 2, length)
    half = np.minimum(outside / 3, np.pi / 6)
    corners = z[:, None] + (length * away)[:, None] * np.exp(1j * half[:, None] * [0, -1, 1]) * [
        0,
        1,
        1,
    ]
    keep = length > 1e-12
    triangles = Triangles.of(corners[keep], np.zeros((keep.sum(), *mesh.bulge.shape[1:])))
    z, away, owner = z[keep], away[keep], owner[keep]

    # The modes at the corner and their slopes along and across the bisector, each to be cancelled.
    step = 1e-6 * mesh.height[owner, None]
    points = z[:, None] + step * away[:, None] * [0, 1, -1, 1j, -1j]
    modes = modes_at(degree, mesh[owner].local(points))
    slopes = (modes[:, 1::2] - modes[:, 2::2]) / (2 * step[..., None])
    terms = (
        np.hstack([modes[:, :1], slopes])
        * -(_moments(inside[keep]) / _moments(2 * half[keep]))[..., None]
    )
    # The same linear function, in the ghost's own coordinates.
    d = np.column_stack([triangles.corners.mean(axis=1) - z, *triangles.axes]) / away[:, None]
    onto = np.stack([np.broadcast_to([1.0, 0, 0], d.shape), d.real, d.imag], axis=1)
    return Ghosts(triangles, owner, terms.transpose(0, 2, 1) @ onto)


def _moments(angle: Array) -> Array:
    """∫ cos 2θ, ∫ cos θ cos 3θ and ∫ sin θ sin 3θ over a wedge, up to constant factors."""
    return np.sin(angle)[:, None] * (1 + np.cos(angle)[:, None] * [0, 1, -1])

"""Small triangles outside the corners of a domain, which smooth a particular solution there.

A source that ends at a corner of angle α gives its potential a term f sin α r² ln r, which no
polynomial on a panel resolves. The opposite wedge, of angle β and with the constant source
−f sin α / sin β, cancels that term, and adds no source inside the domain.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.geometry._domain import Domain
from madbno.geometry._triangles import Triangles, as_complex_points, as_plane_points
from madbno.quadrature._modes import modes_at

# In the domain's frame. The far corners' own terms grow as its square.
_LENGTH = 0.01

# Outside a narrower corner there is no room, and the boundary is graded for a worse term.
_NARROWEST = np.pi / 4


class Ghosts(NamedTuple):
    """Triangles whose source is a constant: a row of `reading` times the modes of their owner."""

    triangles: Triangles
    owner: Array
    reading: Array

    @classmethod
    def none(cls, mesh: Triangles, degree: int) -> "Ghosts":
        """For a true volume potential."""
        return cls(mesh[:0], np.zeros(0, int), modes_at(degree, np.zeros(0, complex)))


def ghosts_of(domain: Domain, mesh: Triangles, degree: int) -> Ghosts:
    """One for each corner that has such a term."""
    outline, scale = domain._outline, domain._per_unit
    inside = outline.angles()
    corner = np.flatnonzero((np.abs(np.sin(inside)) > 1e-4) & (inside < 2 * np.pi - _NARROWEST))
    apex, inside = domain._into_frame(outline.starts[corner]), inside[corner]
    owner, vertex = np.divmod(KDTree(as_plane_points(mesh.corners.ravel())).query(apex)[1], 3)
    z, outside = mesh.corners[owner, vertex], np.pi - inside / 2
    away = np.exp(1j * (np.angle(as_complex_points(outline.tangents(corner, 1.0))) - outside))
    length = np.minimum(_LENGTH, mesh.length[owner])
    for _ in range(40):
        ahead = as_plane_points(z + 3 * length * away) / scale
        room = norms(domain._locator.nearest(ahead) - ahead) * scale
        is_tight = room < 2.5 * length * np.sin(np.minimum(outside, np.pi / 2))
        if not (is_tight := is_tight | domain._locator.contains(ahead, 0.0)).any():
            break
        length = np.where(is_tight, length / 2, length)
    half = np.minimum(outside / 3, np.pi / 6)
    corners = z[:, None] + (length * away)[:, None] * np.exp(1j * half[:, None] * [0, -1, 1]) * [
        0,
        1,
        1,
    ]
    reading = modes_at(degree, mesh.local(z, owner)) * (-np.sin(inside) / np.sin(2 * half))[:, None]
    keep = length > 1e-12
    triangles = Triangles.of(corners[keep], np.zeros((keep.sum(), *mesh.bulge.shape[1:])))
    return Ghosts(triangles, owner[keep], reading[keep])

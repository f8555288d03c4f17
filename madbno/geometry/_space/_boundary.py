"""A discretised boundary in space."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from madbno._arrays import Array, norms
from madbno.geometry._boundary import Boundary
from madbno.geometry._space import _harmonics, _simplex
from madbno.geometry._space._domain import SpaceDomain
from madbno.geometry._space._hierarchy import Hierarchy
from madbno.geometry._space._remesh import Remeshed, remeshed
from madbno.geometry._space._vectors import areas, spiral
from madbno.kernels._points import Points


class SpaceBoundary(Boundary):
    """Polynomials of one degree on triangles, followed by a grid on each sphere."""

    _domain: SpaceDomain

    def __init__(
        self, domain: SpaceDomain, mesh: Remeshed, degree: int, grids: Sequence[int], tol: float
    ) -> None:
        self._mesh, self._degree, self._grids = mesh, degree, tuple(grids)
        local, weights = _simplex.rule(2, degree) if len(mesh) else (np.zeros((1, 2)), np.ones(1))
        self._each, face = len(weights), np.repeat(mesh.face, len(weights))
        groups = [
            (
                _simplex.mapped(mesh.corners, local).reshape(-1, 3),
                domain._faces.normals[face],
                np.outer(norms(areas(mesh.corners)), weights).ravel(),
                face,
            )
        ]
        for i, (center, radius, sign, _) in enumerate(domain._spheres):
            away, weights = _harmonics.grid(grids[i])
            piece = np.full(len(away), len(domain._faces) + i)
            groups.append((center + radius * away, sign * away, radius**2 * weights, piece))
        ends = np.cumsum([len(group[0]) for group in groups])
        self._on_triangles, self._on_spheres = slice(ends[0]), list(map(slice, ends, ends[1:]))
        self._x, normals, weights, piece = map(np.concatenate, zip(*groups, strict=True))
        points = user_points(domain, self._x)
        super().__init__(domain, points, normals, weights / domain._per_unit**2, piece, tol)

    @classmethod
    def _for_polynomials(
        cls, domain: SpaceDomain, degree: int, rate: float, tol: float
    ) -> "SpaceBoundary":
        """The fewest nodes for densities of about this degree, and for a rate in the frame."""
        own = next((p for p in (1, 2, 3, 5, 8) if p >= degree), 12)
        size = domain._size * domain._per_unit / (1 if own >= degree else degree / 5)
        size = min(size, (4 if own > 3 else 1) / max(rate, 1e-300))
        mesh = remeshed(domain._faces, lambda x: np.full(len(x), size))
        return cls(domain, mesh, own, [degree + 1] * len(domain._spheres), tol)

    @functools.cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self._mesh.vertices, self._mesh.triangles)

    def _modes(self, values: Array) -> Array:
        """Of values (b, n) on the triangles, as (b, triangles, modes)."""
        by_triangle = values[:, self._on_triangles].reshape(
            len(values), len(self._mesh), self._each
        )
        return by_triangle @ _simplex.to_modes(2, self._degree)

    def _interpolation(self, triangle: Array, local: Array) -> sparse.csr_array:
        """The matrix from values at the nodes to values at points of triangles."""
        if not len(triangle):
            return sparse.csr_array((0, len(self)))
        to_modes = _simplex.to_modes(2, self._degree)
        blocks = np.array_split(local, 1 + len(local) // 4096)
        rows = np.vstack([_simplex.modes(block, self._degree) @ to_modes.T for block in blocks])
        columns = triangle[:, None] * self._each + np.arange(self._each)
        starts = np.arange(len(triangle) + 1) * self._each
        return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(triangle), len(self)))

    def _doubt(self, values: Array) -> Array:
        doubt = np.zeros(len(values))
        if len(self._mesh):
            tails = np.abs(self._modes(values)[..., -self._degree - 1 :]).max(axis=2)
            doubt += tails @ self._weights[self._on_triangles].reshape(-1, self._each).sum(axis=1)
        for degree, nodes in zip(self._grids, self._on_spheres, strict=True):
            tails = values[:, nodes] @ _harmonics.analysis(degree)[:, (degree - 1) ** 2 :]
            doubt += np.abs(tails).max(axis=1) * self._weights[nodes].sum()
        return doubt

    def _between(self) -> tuple[Array, Array, sparse.csr_array]:
        mesh, local = self._mesh, np.array([[0.46, 0.5], [0.1, 0.08], [0.27, 0.38]])
        triangle = np.repeat(np.arange(len(mesh)), len(local))
        x, piece = [_simplex.mapped(mesh.corners, local).reshape(-1, 3)], [mesh.face[triangle]]
        rows = [self._interpolation(triangle, np.tile(local, (len(mesh), 1)))]
        for i, (center, radius, _, _) in enumerate(self._domain._spheres):
            away, degree = spiral(200), self._grids[i]
            block = np.zeros((len(away), len(self)))
            block[:, self._on_spheres[i]] = (
                _harmonics.analysis(degree) @ _harmonics.harmonics(away, degree)
            ).T
            rows.append(sparse.csr_array(block))
            x.append(center + radius * away)
            piece.append(np.full(len(away), len(self._domain._faces) + i))
        points = self._domain._out_of_frame(np.vstack(x))
        return points, np.concatenate(piece), sparse.csr_array(sparse.vstack(rows))


def user_points(domain: SpaceDomain, x: Array) -> Points:
    """Points of the frame, in the user's coordinates but not rounded to them."""
    return Points(np.broadcast_to(domain._center, x.shape), x / domain._per_unit)

"""The points of a surface at which basis functions are fitted or checked."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno.engines.mfs._3d._edges import Row
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._graph import half_edges
from madbno.problem._3d import Problem3D

# Beside a crease the flux of a layer goes as the logarithm of the distance. These rules of equal
# weights integrate that exactly, or else it would add up to a net flux that no collocation point
# sees.
_THREE = 0.12107
_SIX = (0.07947, 0.44)

# The cell of a point that lies on a sphere, but on none of its nodes.
OFF_NODES = -(2**31)

# Around a corner: the step in the logarithm of the radius, and that in the angle.
_BETWEEN_ARCS = 0.4
_ON_ARCS = 0.35


@dataclass(frozen=True, eq=False)
class Collocation3D:
    """Points of the surface in local coordinates, with what the fit needs to know of each."""

    x: Array
    normals: Array
    piece: Array
    length: Array  # Of the patch that each stands for.
    crease: Array  # That it follows, or −1.
    cell: Array  # The boundary's triangle; on a sphere, −1 − i for its node i, or `OFF_NODES`.
    local: Array  # In that triangle.

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Collocation3D":
        return Collocation3D(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(groups: list["Collocation3D"]) -> "Collocation3D":
        """One group after another."""
        names = [field.name for field in fields(Collocation3D)]
        return Collocation3D(
            *(np.concatenate([getattr(g, name) for g in groups]) for name in names)
        )

    def interpolation(self, boundary: BoundaryMesh3D) -> sparse.csr_array:
        """The matrix from values at the nodes to values at these points."""
        inner = np.flatnonzero(self.cell >= 0)
        own = np.flatnonzero((self.cell < 0) & (self.cell != OFF_NODES))
        picked = sparse.eye_array(len(boundary), format="csr")[-1 - self.cell[own]]
        blocks = [boundary.interpolation(self.cell[inner], self.local[inner]), picked]
        rows = [inner, own]
        for piece in np.unique(self.piece[self.cell == OFF_NODES]):
            rows.append(np.flatnonzero((self.cell == OFF_NODES) & (self.piece == piece)))
            blocks.append(
                boundary.on_a_sphere(piece - len(boundary.domain.faces), self.x[rows[-1]])
            )
        return sparse.csr_array(sparse.vstack(blocks))[np.argsort(np.concatenate(rows))]


def on_faces(
    problem: Problem3D,
    boundary: BoundaryMesh3D,
    mesh: Remeshed,
    hats: Array,
    is_layered: Array,
    checks: bool,
) -> Collocation3D:
    """The collocation points, or the check points, on the triangles of a mesh.

    `hats` numbers, for each corner of a triangle, the piecewise linear density that is 1 there.
    Corners that share one share their point. `is_layered` marks the triangles that carry charge.
    """
    corners = mesh.corners
    is_flux = problem.rows.has_slope[mesh.face]
    # Under a Dirichlet condition a layer errs most at its vertices, and halfway between them.
    corner, side = (np.zeros(hats.size, bool) for _ in range(2))
    corner[np.unique(hats, return_index=True)[1]] = True
    side[np.unique(np.sort(half_edges(hats), axis=1) @ [hats.size, 1], return_index=True)[1]] = True
    side &= (sides(corners) > 0.25 * sides(corners).max(axis=1, keepdims=True)).ravel()
    eye = np.eye(3)
    if checks:
        inner = np.array([[0.62, 0.25, 0.13], [0.13, 0.3, 0.57]])
        rules = [(0.71 * eye + 0.28 * np.roll(eye, 1, axis=1) + 0.01 / 3, side), (inner, ~is_flux)]
        rules += [(_orbit(0.2), is_flux & is_layered), (inner, is_flux & ~is_layered)]
    else:
        rules = [
            (_orbit(0.003), corner),
            (np.roll(_orbit(0.497), 1, axis=0), side),
            (np.full((1, 3), 1 / 3), ~is_flux),
        ]
        rules += [
            (np.vstack([_orbit(a) for a in _SIX]), is_flux & is_layered),
            (_orbit(_THREE), is_flux & ~is_layered),
        ]
    points = []
    cells = []
    for rule, chosen in rules:
        if len(chosen) == hats.size:
            chosen = chosen.reshape(-1, 3) & ~is_flux[:, None]
        cell, node = np.nonzero(
            np.broadcast_to(chosen.reshape(len(mesh), -1), (len(mesh), len(rule)))
        )
        points.append(np.einsum("ni,nij->nj", rule[node], corners[cell]))
        cells.append(cell)
    cell = np.concatenate(cells)
    length = 0.5 * np.sqrt(norms(areas(corners)))[cell]
    return _located(boundary, np.vstack(points), length, np.full(len(cell), -1), mesh.face[cell])


def beside_edges(
    problem: Problem3D, boundary: BoundaryMesh3D, rows: Iterable[Row]
) -> Collocation3D:
    """The points of rows beside the sharp edges, less those that fall off the surface."""
    found = [(r.points, np.full(len(r.points), r.length), r.crease, r.face) for r in rows]
    return _located(boundary, *map(np.concatenate, zip(*found, strict=True)))


def on_sphere(boundary: BoundaryMesh3D, index: int, away: Array | None = None) -> Collocation3D:
    """The nodes, or the points in some other directions from the centre. Those have no `cell`."""
    center, radius, sign, _ = boundary.domain.spheres[index]
    nodes = np.arange(len(boundary))[boundary.on_spheres[index]]
    away = sign * boundary.normals[nodes] if away is None else away
    spacing = 1.5 * radius / boundary.grids[index]
    nodes = nodes[: len(away)]
    piece, length, crease = (np.full(len(away), c) for c in (boundary.piece[nodes[0]], spacing, -1))
    return Collocation3D(
        center + radius * away, sign * away, piece, length, crease, -1 - nodes, away[:, :2]
    )


def off_nodes(boundary: BoundaryMesh3D, index: int, away: Array, angles: Array) -> Collocation3D:
    """Points of a sphere in some directions from its centre, which lie these angles apart."""
    center, radius, sign, _ = boundary.domain.spheres[index]
    piece = len(boundary.domain.faces) + index
    pieces, crease, cell = (np.full(len(away), value) for value in (piece, -1, OFF_NODES))
    x = center + radius * away
    return Collocation3D(x, sign * away, pieces, 0.5 * radius * angles, crease, cell, away[:, :2])


def at_corners(
    boundary: BoundaryMesh3D,
    mesh: Remeshed,
    corners: Array,
    nearest: Array,
    crease: Array,
    phase: float,
) -> Collocation3D:
    """Arcs on every face around some corners, from their `nearest` radii out to the mesh's size."""
    distance, corner = KDTree(corners).query(mesh.vertices)
    cell, tip = np.nonzero(distance[mesh.triangles] == 0)
    corner = corner[mesh.triangles[cell, tip]]
    origin, first, second = (mesh.corners[cell, (tip + i) % 3] for i in range(3))
    reach = np.minimum(norms(first - origin), norms(second - origin))
    first, second = units(first - origin), units(second - origin)
    angle = np.arccos(np.clip(dots(first, second), -1, 1))
    rings = np.ceil(np.log(np.maximum(reach / nearest[corner], 1)) / _BETWEEN_ARCS).astype(int)
    counts = np.ceil(rings * angle / _ON_ARCS).astype(int)
    i = np.repeat(np.arange(len(cell)), counts)
    number = np.arange(len(i)) - (np.cumsum(counts) - counts)[i] + 0.25 + phase
    radius = reach[i] * np.exp(-_BETWEEN_ARCS * rings[i] * number / counts[i])
    turn = angle[i, None] * (0.02 + 0.96 * (number * 0.618034 % 1))[:, None]
    x = origin[i] + radius[:, None] * units(
        np.sin(angle[i, None] - turn) * first[i] + np.sin(turn) * second[i]
    )
    length = radius * np.minimum(0.5, 1.1 * np.minimum(turn[:, 0], angle[i] - turn[:, 0]))
    return _located(boundary, x, length, crease[corner[i]], mesh.face[cell[i]])


def between(boundary: BoundaryMesh3D, collocation: Collocation3D, count: int) -> Collocation3D:
    """About so many points of the triangles, each halfway from a collocation point to a neighbour.

    Every other one goes to the nearest collocation point on its face. The rest go along a crease,
    to the next collocation point that keeps the same distance from it.
    """
    own = collocation[np.flatnonzero(collocation.cell >= 0)]
    chosen = np.random.default_rng(0).permutation(len(own))[:count]
    by_face = np.column_stack([own.x, 10.0 * own.piece])
    by_row = np.column_stack([by_face, 10.0 * own.crease, (own.crease >= 0) * np.log(own.length)])
    other = np.empty(len(chosen), int)
    for half, keys in enumerate((by_face, by_row)):
        other[half::2] = KDTree(keys).query(keys[chosen[half::2]], 2)[1][:, 1]
    keep = (own.piece[other] == own.piece[chosen]) & (own.crease[other] == own.crease[chosen])
    first, second = own[chosen[keep]], own[other[keep]]
    length = np.minimum(first.length, second.length)
    found = _located(boundary, (first.x + second.x) / 2, length, first.crease, first.piece)
    # Between two collocation points at a re-entrant corner of a face, the middle may be on an edge.
    return found[np.flatnonzero(found.length > 1e-12)]


def _orbit(a: float) -> Array:
    return a + (1 - 3 * a) * np.eye(3)


def _located(
    boundary: BoundaryMesh3D, x: Array, length: Array, crease: Array, face: Array
) -> Collocation3D:
    """The nearest points of the boundary, unless they are far, on a crease or on another part."""
    domain = boundary.domain
    mesh = boundary.mesh
    cell, local, points, distance = boundary.bvh.nearest(x)
    piece = mesh.face[cell]
    faces = domain.faces
    is_inner = np.minimum(local.min(axis=1), 1 - local.sum(axis=1)) > 1e-9
    is_on = distance <= 2 * domain.surface_tol
    keep = (is_on & (piece == face)) | (is_inner & (distance < 0.5 * length))
    keep &= faces.part[piece] == faces.part[face]
    # A collocation point that follows one crease may come close to another, where the flux is
    # singular.
    face_beyond = mesh.face[twins(mesh.triangles).reshape(-1, 3)[cell] // 3]
    shares = np.column_stack([local[:, 1], 1 - local.sum(axis=1), local[:, 0]])
    apart = shares * (2 * norms(areas(mesh.corners))[:, None] / sides(mesh.corners))[cell]
    room = np.where((face_beyond != piece[:, None]) & (crease >= 0)[:, None], apart, np.inf).min(
        axis=1
    )
    length = np.clip(1.5 * room, 1e-8 * length, length)
    return Collocation3D(points, faces.normals[piece], piece, length, crease, cell, local)[keep]

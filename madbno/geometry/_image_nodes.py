"""The user's nodes among an engine's, which also cover images or planes."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, dots
from madbno._memory import require_memory
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._outline import outward
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._curved_bvh import tree_of
from madbno.geometry._boundary import BoundaryMesh, Line, ScanPoints
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._region import Region

# A node is the image of another if they agree to this share of their sphere's radius.
_SAME = 1e-9


class OwnNodes(BoundaryMesh):
    """The nodes of a `whole` mesh on the pieces that have any in the user's domain."""

    def __init__(self, whole: BoundaryMesh, domain: Region) -> None:
        self.whole = whole
        self.index = own = np.flatnonzero(domain.has_nodes[whole.piece])
        arrays = whole.normals[own], whole.weights[own], whole.piece[own]
        super().__init__(domain, whole.points[own], *arrays, whole.tol)

    def spread(self, values: Array) -> Array:
        """Values (..., n) at all nodes of the whole mesh, with 0 at the others."""
        found = np.zeros((*values.shape[:-1], len(self.whole)), values.dtype)
        found[..., self.index] = values
        return found

    def doubt(self, values: Array) -> Array:
        return self.whole.doubt(self.spread(values))

    def last_coefficients(self, values: Array) -> tuple[Array, Array, Array]:
        last, before, node = self.whole.last_coefficients(self.spread(values))
        is_own = np.isin(node, self.index)
        return last[is_own], before[is_own], np.searchsorted(self.index, node[is_own])

    @property
    def spacing(self) -> Array:
        return self.whole.spacing[self.index]

    def scan_points(self, width: float) -> Iterator[ScanPoints]:
        for group in self.whole.scan_points(width):
            counts = np.diff(group.starts, append=len(group.points))
            if (runs := np.isin(group.nodes, self.index)).any():
                own = np.repeat(runs, counts)
                yield ScanPoints(
                    group.points[own],
                    group.piece[own],
                    np.searchsorted(self.index, group.nodes[runs]),
                    np.cumsum(counts[runs]) - counts[runs],
                    lambda x, of=group.interpolated, own=own: of(self.spread(x))[:, own],  # type: ignore[misc]
                )

    def lines(self, node: int, point: Array) -> list[Line]:
        return self.whole.lines(self.index[node], point)

    def to_images(self) -> sparse.csr_array:
        """The matrix from values here to those at the originals of all nodes of the whole mesh.

        Its rows are empty on a plane.
        """
        whole, domain = self.whole, self.domain
        ones = np.ones(len(self))
        found = sparse.csr_array((ones, (self.index, self.index)), (len(whole),) * 2)
        if isinstance(domain, HalfSpace) and len(self):
            for image in domain.planes.images[1:]:
                nodes = np.flatnonzero(domain.image[whole.piece] == image)
                if isinstance(whole, BoundaryMesh2D):
                    rows = _along_edges(whole, domain, image, nodes)
                else:
                    assert isinstance(whole, BoundaryMesh3D)
                    rows = _on_surfaces(whole, domain, image, nodes)
                found = found + _rows_at(nodes, len(whole)) @ _sharpened(rows)
        return sparse.csr_array(found[:, self.index])


def _along_edges(
    mesh: BoundaryMesh2D, domain: HalfSpace, image: int, nodes: Array
) -> sparse.csr_array:
    """The image of an edge has the same parameter, which each reflection reverses."""
    outline, planes = mesh.domain.outline, domain.planes
    own, images = (np.flatnonzero(domain.image == k) for k in (0, image))

    def keys(edges: Array, k: int) -> Array:
        """Those of their middles in an image. The faces of a slit differ only by their normals."""
        t = np.full(len(edges), 0.5)
        normals = 1e-6 * domain.frame.size * outward(outline.velocity(edges, t)) @ planes.turn(k)
        return np.hstack([planes.reflected(outline.points(edges, t).rounded(), k), normals])

    original = np.zeros(len(domain.image), int)
    original[images] = own[KDTree(keys(own, 0)).query(keys(images, image))[1]]
    t = mesh.parameters()[nodes]
    return mesh.interpolation_at(original[mesh.piece[nodes]], 1 - t if image.bit_count() % 2 else t)


def _on_surfaces(
    mesh: BoundaryMesh3D, domain: HalfSpace, image: int, nodes: Array
) -> sparse.csr_array:
    region, planes = mesh.domain, domain.planes
    faces, turn = region.faces, planes.turn(image)
    # The centre of the frame lies on the planes, but only to within the error of its box.
    x = mesh.local_nodes[nodes] @ turn
    x += region.frame.to_local(planes.reflected(region.frame.center, image))
    is_flat = mesh.piece[nodes] < len(faces)
    found = [sparse.csr_array((0, len(mesh)))]
    if is_flat.any():
        triangles, own = mesh.mesh, np.flatnonzero(domain.image[mesh.mesh.face] == 0)
        tree = tree_of(triangles.vertices, triangles.triangles[own], mesh.shape.bulges[own])
        triangle, local, _, _ = tree.nearest(x[is_flat])
        face = triangles.face[own[triangle]]
        normals = mesh.shape.at(own[triangle], local).normals
        face = np.where(
            dots(normals, mesh.normals[nodes[is_flat]] @ turn) < 0, faces.twin[face], face
        )
        found.append(mesh.on_faces(x[is_flat], face))
    originals = np.flatnonzero(domain.image[len(faces) :] == 0)
    centers = np.array([region.spheres[i].center for i in originals]).reshape(-1, 3)
    radii = np.array([region.spheres[i].radius for i in originals])
    for piece in np.unique(mesh.piece[nodes[~is_flat]]):
        y = x[mesh.piece[nodes] == piece]
        i = originals[np.abs(np.linalg.norm(y[:9, None] - centers, axis=2) - radii).sum(0).argmin()]
        found.append(_on_a_sphere(mesh, i, y))
    return sparse.vstack(found, format="csr")


def _on_a_sphere(mesh: BoundaryMesh3D, sphere: int, x: Array) -> sparse.csr_array:
    """Along the axes, the image of a sphere's grid is that grid."""
    nodes = mesh.on_spheres[sphere]
    apart, nearest = KDTree(mesh.local_nodes[nodes]).query(x)
    if apart.max() < _SAME * mesh.domain.spheres[sphere].radius:
        return sparse.csr_array(_rows_at(nodes.start + nearest, len(mesh)).T)
    cure = "Lay the plane along the axes, or use a looser tol."
    require_memory(60 * len(x) * (nodes.stop - nodes.start), "a sphere's image", cure)
    return mesh.on_a_sphere(sphere, x)


def _rows_at(rows: Array, count: int) -> sparse.csr_array:
    """The matrix that puts some rows in their places among so many."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))


def _sharpened(rows: sparse.csr_array) -> sparse.csr_array:
    """An interpolation, with a single 1 in each row whose point is a node but for rounding."""
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    is_node = np.bincount(row, np.abs(rows.data - np.round(rows.data)), rows.shape[0]) < 1e-12
    rows.data[is_node[row]] = np.round(rows.data[is_node[row]])
    rows.eliminate_zeros()
    return rows

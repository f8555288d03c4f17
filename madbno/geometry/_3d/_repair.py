"""From triangles as files have them to closed, oriented surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import EPS, Array, dots, norms
from madbno._errors import GeometryError, place
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._seams import Soup, closed_up, require_kept, without_seams
from madbno.geometry._3d._vectors import areas
from madbno.geometry._graph import components, edges_of, half_edges


@dataclass(frozen=True, eq=False)
class Facets:
    """Triangles, each with the index of its part's name.

    Those of a sheet come twice: its front, on `sheet` 1, and in the same order its back, on −1.
    """

    vertices: Array
    triangles: Array
    part: Array
    sheet: Array | None = None
    is_given: bool = True  # Whether the user made all of them, and so may pick them whole.

    @property
    def side(self) -> Array:
        """For each triangle, 1 or −1 on a sheet, and 0 on a body."""
        return np.zeros(len(self), int) if self.sheet is None else self.sheet

    def __len__(self) -> int:
        return len(self.triangles)

    @staticmethod
    def join(meshes: Sequence["Facets"]) -> "Facets":
        """One after another."""
        starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes[:-1])])
        return Facets(
            np.vstack([mesh.vertices for mesh in meshes]),
            np.vstack([mesh.triangles + at for mesh, at in zip(meshes, starts, strict=True)]),
            np.concatenate([mesh.part for mesh in meshes]),
            np.concatenate([mesh.side for mesh in meshes]),
            all(mesh.is_given for mesh in meshes),
        )

    def reversed(self) -> "Facets":
        """The same triangles, facing the other way."""
        return replace(self, triangles=self.triangles[:, ::-1])

    def shells(self) -> Array:
        """The number of each triangle's connected piece."""
        labels = components(len(self.vertices), *half_edges(self.triangles).T)
        return np.unique(labels[self.triangles[:, 0]], return_inverse=True)[1]

    def volumes(self, shell: Array) -> Array:
        """Inside each shell, and negative if it faces inwards."""
        corners = self.vertices[self.triangles]
        origin = corners[np.unique(shell, return_index=True)[1], 0][shell]
        return np.bincount(
            shell, dots(corners[:, 0] - origin, areas(corners)) / 3 * (self.side == 0)
        )


NO_FACETS = Facets(np.zeros((0, 3)), np.zeros((0, 3), int), np.zeros(0, int))


def _facets_of(soup: Soup) -> tuple[Facets, Array]:
    """The triangles on just the vertices that they use, and those vertices scaled by the size."""
    kept, index = np.unique(soup.cells, return_inverse=True)
    return Facets(soup.points[kept], index.reshape(-1, 3), soup.part), soup.x[kept]


def is_closed(vertices: Array, triangles: Array) -> bool:
    """Whether no edge stays open once the seams are welded."""
    soup = Soup.of(vertices, triangles, np.zeros(len(triangles), int), 3)
    try:
        return not len(closed_up(soup)[0].open_sides)
    except GeometryError:  # All of it is narrower than the weld.
        return False


def two_sided(vertices: Array, triangles: Array, part: Array) -> Facets:
    """An open surface as a sheet, welded, or a `GeometryError`."""
    soup = without_seams(Soup.of(vertices, triangles, part, 3))
    facets = _consistent(_facets_of(soup)[0], may_be_open=True)
    require_apart(facets, "the sheet crosses or touches itself")
    shell = facets.shells()
    is_open = twins(facets.triangles) == np.arange(3 * len(facets))
    if len(shut := np.flatnonzero(~np.isin(shell, np.repeat(shell, 3)[is_open]))):
        where = place(facets.vertices[facets.triangles[shut[0], 0]])
        raise GeometryError(
            f"the surface through {where} is closed, so it is a body and no sheet; give it on its "
            "own to surface()"
        )
    both = np.vstack([facets.triangles, facets.triangles[:, ::-1]])
    return Facets(facets.vertices, both, np.tile(facets.part, 2), np.repeat([1, -1], len(facets)))


def closed(vertices: Array, triangles: Array, part: Array) -> Facets:
    """The same surface, welded and facing out of what it encloses, or a `GeometryError`."""
    given = Soup.of(vertices, triangles, part, 4)
    soup, reach = closed_up(given)
    facets, x = _facets_of(soup)
    facets = _consistent(facets)
    require_kept(given, soup, reach)
    require_apart(facets, "the surface crosses or touches itself")

    shell = facets.shells()
    triangles = facets.triangles
    volumes = facets.volumes(shell)
    first = triangles[np.unique(shell, return_index=True)[1], 0]
    if (
        flat := np.abs(volumes) / soup.size**3
        <= soup.rounding * np.bincount(shell, norms(areas(x[triangles])))
    ).any():
        where = place(facets.vertices[first[flat][0]])
        raise GeometryError(f"the surface through {where} encloses no volume")
    is_cavity = nesting(x, triangles, shell, x[first], own=True).sum(axis=0) % 2 == 1
    turn = ((volumes < 0) != is_cavity)[shell]
    return Facets(
        facets.vertices, np.where(turn[:, None], triangles[:, ::-1], triangles), facets.part
    )


def nesting(vertices: Array, triangles: Array, shell: Array, points: Array, own: bool) -> Array:
    """[i, j] tells whether shell i encloses point j. The first points may be the shells' `own`."""
    found = np.zeros((shell.max(initial=-1) + 1, len(points)), bool)
    if len(points) > own:
        for i, row in enumerate(found):
            row[:] = BVH(vertices, triangles[shell == i]).encloses(points)
            row[i : i + own] = False
    return found


def require_apart(facets: Facets, fault: str) -> None:
    """Refuse triangles that meet anywhere but along their common sides."""
    center = facets.vertices.mean(axis=0)
    size = norms(np.ptp(facets.vertices, axis=0))
    x = (facets.vertices - center) / size
    edges = edges_of(facets.triangles)[0]
    rounding = 2e-14 + 2 * EPS * np.abs(facets.vertices).max() / size
    tree = BVH(x, facets.triangles)
    own = np.arange(len(x))[:, None]
    nearest = tree.nearest(x, np.repeat(own, 2, axis=1))
    # A vertex of a small sheet may be in all the triangles.
    touches = (nearest.distance < rounding) & (facets.triangles[nearest.triangle] != own).all(1)
    if touches.any():
        raise GeometryError(f"{fault} at {place(facets.vertices[touches][0])}")
    fraction = tree.crossings(x[edges[:, 0]], x[edges[:, 1]], rounding, edges).first
    if (fraction < 1).any():
        a, b = facets.vertices[edges[fraction.argmin()]]
        raise GeometryError(f"{fault} at {place(a + fraction.min() * (b - a))}")


def twins(triangles: Array) -> Array:
    """For each half edge, the other one between the same vertices; or on an open edge, itself."""
    index = edges_of(triangles)[1]
    order = np.argsort(index, kind="stable")
    first = np.flatnonzero(np.diff(index[order]) == 0)
    other = np.arange(len(index))
    other[order[first]], other[order[first + 1]] = order[first + 1], order[first]
    return other


def _consistent(facets: Facets, may_be_open: bool = False) -> Facets:
    """The triangles with neighbours facing the same way, if they form a manifold."""
    points = facets.vertices
    triangles = facets.triangles
    count = len(facets)
    edges, _, uses = edges_of(triangles)
    if (uses == 1).any() and not may_be_open:
        a, b = points[edges[uses == 1][0]]
        pieces = facets.shells().max() + 1
        raise GeometryError(
            f"the surface is not closed: it has {(uses == 1).sum()} open edges"
            f"{f', in {pieces} pieces' * int(pieces > 1)}; one runs from {place(a)} to {place(b)}"
            ". For a body of no thickness use sheet(), or read() with dim=3"
        )
    if (uses > 2).any():
        a, b = points[edges[uses.argmax()]]
        raise GeometryError(
            f"the surface is not a manifold: {uses.max()} triangles share the edge from "
            f"{place(a)} to {place(b)}"
        )
    other = twins(triangles)
    ends = half_edges(triangles)
    own = np.arange(3 * count)
    clash = (ends[other, 0] == ends[:, 0]) & (other != own)
    # Each triangle stands twice, once for each way that it may face.
    first = own // 3
    second = other // 3 + count * clash
    labels = components(
        2 * count,
        np.append(first, first + count),
        np.append(second, (second + count) % (2 * count)),
    )
    if (twisted := labels[:count] == labels[count:]).any():
        raise GeometryError(
            f"the surface through {place(points[triangles[twisted][0, 0]])} has only one side"
        )
    turn = labels[:count] > labels[count:]
    triangles = np.where(turn[:, None], triangles[:, ::-1], triangles)
    other = twins(triangles)
    fans = components(
        3 * count, own, np.where(other == own, own, other - other % 3 + (other + 1) % 3)
    )
    cones = np.bincount(triangles.ravel()[np.unique(fans, return_index=True)[1]])
    if cones.max() > 1:
        where = place(points[cones.argmax()])
        raise GeometryError(f"the surface is not a manifold: two sheets meet at the point {where}")
    return Facets(points, triangles, facets.part)

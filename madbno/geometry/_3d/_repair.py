"""From triangles as files have them to closed, oriented surfaces."""

from dataclasses import replace

import numpy as np

from madbno._arrays import EPS, Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._seams import Soup, closed_up, require_kept, without_seams
from madbno.geometry._3d._vectors import areas
from madbno.geometry._frame import Frame
from madbno.geometry._graph import components, edges_of, half_edges


def _facets_of(soup: Soup) -> Facets:
    """The triangles on just the vertices that they use."""
    kept, index = np.unique(soup.cells, return_inverse=True)
    return Facets(soup.points[kept], index.reshape(-1, 3), soup.part)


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
    facets = _consistent(_facets_of(soup), may_be_open=True)
    require_apart(facets, "the sheet crosses or touches itself")
    return as_sheet(facets)


def as_sheet(facets: Facets) -> Facets:
    """Triangles that need no welding, with their backs."""
    facets = _consistent(facets, may_be_open=True)
    shell = facets.shells()
    is_open = twins(facets.triangles) == np.arange(3 * len(facets))
    if len(shut := np.flatnonzero(~np.isin(shell, np.repeat(shell, 3)[is_open]))):
        where = place(facets.vertices[facets.triangles[shut[0], 0]])
        raise GeometryError(
            f"the surface through {where} is closed, so it is a body and no sheet; give it on its "
            "own to surface()"
        )
    return facets.with_backs()


def closed(vertices: Array, triangles: Array, part: Array) -> Facets:
    """The same surface, welded and facing out of what it encloses, or a `GeometryError`."""
    given = Soup.of(vertices, triangles, part, 4)
    soup, reach = closed_up(given)
    facets = _consistent(_facets_of(soup))
    require_kept(given, soup, reach)
    require_apart(facets, "the surface crosses or touches itself")
    return _outwards(facets, soup.rounding)


def as_body(facets: Facets) -> Facets:
    """Triangles that need no welding, facing out of what they enclose."""
    return _outwards(_consistent(facets), 1e-13)


def require_manifold(facets: Facets) -> None:
    """Refuse a surface that is open, or that meets itself along an edge or in a vertex."""
    _consistent(replace(facets, curved=None))


def _outwards(facets: Facets, rounding: float) -> Facets:
    size = float(norms(np.ptp(facets.vertices, axis=0)))
    local = facets.in_frame(Frame(facets.vertices.mean(axis=0), np.zeros(3), size))
    shell, x = facets.shells(), local.vertices
    volumes = local.volumes(shell)
    first = facets.triangles[np.unique(shell, return_index=True)[1], 0]
    if (
        flat := np.abs(volumes) <= rounding * np.bincount(shell, norms(areas(x[facets.triangles])))
    ).any():
        where = place(facets.vertices[first[flat][0]])
        raise GeometryError(f"the surface through {where} encloses no volume")
    is_cavity = local.nesting(shell, x[first]).sum(axis=0) % 2 == 1
    return facets.reversed(((volumes < 0) != is_cavity)[shell])


def require_apart(facets: Facets, fault: str) -> None:
    """Refuse flat triangles that meet anywhere but along their common sides."""
    if (point := self_contact(facets)) is not None:
        raise GeometryError(f"{fault} at {place(point)}")


def self_contact(facets: Facets) -> Array | None:
    """A point at which they do so, if there is one."""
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
        return facets.vertices[touches][0]
    fraction = tree.crossings(x[edges[:, 0]], x[edges[:, 1]], rounding, edges).first
    a, b = facets.vertices[edges[fraction.argmin()]]
    return a + fraction.min() * (b - a) if (fraction < 1).any() else None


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
    return facets.reversed(turn)

"""The public functions that make domains."""

import os
from collections.abc import Callable, Iterable, Mapping

from numpy.typing import ArrayLike

from madbno._arrays import Array, as_count
from madbno.api._domain import Domain, region_of
from madbno.geometry import _half_space, _sweeps
from madbno.geometry._2d import _shapes as shapes_2d
from madbno.geometry._2d import _triangulated
from madbno.geometry._3d import _shapes as shapes_3d
from madbno.geometry._3d._smoothing import smoothed
from madbno.geometry._region import DEFAULT_PART
from madbno.geometry._space import WholeSpace
from madbno.io import _read


def rectangle(lo: ArrayLike, hi: ArrayLike, name: str | None = None) -> Domain:
    """The rectangle from corner `lo` to `hi`, with the parts left, right, bottom and top.

    With a `name`, its whole boundary is that one part.

    Examples
    --------
    >>> import madbno as mb
    >>> mb.rectangle((0, 0), (2, 1))
    Domain(dim=2, measure=2, parts=('bottom', 'right', 'top', 'left'))
    """
    return Domain(shapes_2d.rectangle(lo, hi, name))


def polygon(
    vertices: ArrayLike, names: str | Iterable[str] | None = None, smooth: bool = False
) -> Domain:
    """The region inside a closed polygon.

    Parameters
    ----------
    vertices
        (n, 2), in either direction. A vertex given twice in a row counts once, and the first
        may be repeated last.
    names
        `names[i]` is the part of the edge from vertex i to vertex i + 1. Names may repeat, and
        one string names every edge. The default is ``"boundary"``.
    smooth
        Lay quintic splines through the vertices. A vertex stays a corner if the polygon turns
        there by more than 65°, or by more than 10° and four times as much as at the vertices
        beside it. An edge stays straight if it is five times as long as its neighbours (those
        across a corner aside), if it runs into a fillet, or if a spline would stray from it.
    """
    return Domain(shapes_2d.polygon(vertices, names, smooth))


def slit(points: ArrayLike, name: str = DEFAULT_PART, smooth: bool = False) -> Domain:
    """A body of no thickness through points (n, 2), to subtract or to take the `exterior` of.

    Both of its faces are boundary: each node comes twice, with opposite normals, and a flux counts
    both. `smooth` lays splines through the points, as in `polygon`.

    Examples
    --------
    >>> import madbno as mb
    >>> line = mb.disk((0, 0), 2, "shield") - mb.slit([(-0.5, 0), (0.5, 0)], "strip")
    >>> mb.learn(mb.Laplace(), line).solve({"strip": 1, "shield": 0}).flux("strip").round(5)
    np.float64(3.02228)
    """
    return Domain(shapes_2d.slit(points, name, smooth))


def disk(center: ArrayLike, radius: float, name: str = DEFAULT_PART) -> Domain:
    """A disk, whose circle is the part `name`."""
    return Domain(shapes_2d.disk(center, radius, name))


def polar(
    r: Callable[[Array], ArrayLike], center: ArrayLike = (0, 0), name: str = DEFAULT_PART
) -> Domain:
    """The region within r(t) of `center`, where `r` takes an array of angles in [0, 2π).

    Examples
    --------
    >>> import madbno as mb
    >>> star = mb.polar(lambda t: 0.65 + 0.2 * np.sin(5 * t))
    >>> star.contains([[0.5, 0.0], [1.0, 0.0]])
    array([ True, False])
    """
    return Domain(shapes_2d.polar(r, center, name))


def curve(xy: Callable[[Array], ArrayLike], name: str = DEFAULT_PART) -> Domain:
    """The region inside a closed curve, where `xy` maps an array of t in [0, 2π) to (n, 2).

    The curve may have corners; they are found, as are its derivatives.
    """
    return Domain(shapes_2d.curve(xy, name))


def triangulated(
    vertices: ArrayLike, triangles: ArrayLike, parts: Mapping[str, ArrayLike] | None = None
) -> Domain:
    """The region that a mesh covers. Sources are integrated on its triangles, without gmsh.

    A source may jump from one triangle to the next.

    Parameters
    ----------
    vertices
        (n, 2). Those at the same point count as one.
    triangles
        (t, 3) indices of vertices, in either direction. They must form one piece, and meet
        side to side.
    parts
        For each name, the (k, 2) pairs of vertices of its sides on the boundary. The other sides
        there are the part ``"boundary"``.

    Examples
    --------
    >>> import madbno as mb
    >>> square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    >>> mb.triangulated(square, [(0, 1, 2), (0, 2, 3)], {"floor": [(0, 1)]})
    Domain(dim=2, measure=1, parts=('floor', 'boundary'))
    """
    return Domain(_triangulated.triangulated(vertices, triangles, parts))


def box(lo: ArrayLike, hi: ArrayLike, name: str | None = None) -> Domain:
    """The box from corner `lo` to `hi`.

    Its parts are left and right (x), front and back (y), and bottom and top (z). With a `name`,
    its whole boundary is that one part.

    Examples
    --------
    >>> import madbno as mb
    >>> mb.box((0, 0, 0), (2, 1, 1))
    Domain(dim=3, measure=2, parts=('left', 'right', 'front', 'back', 'bottom', 'top'))
    """
    return Domain(shapes_3d.box(lo, hi, name))


def sphere(center: ArrayLike, radius: float, name: str = DEFAULT_PART) -> Domain:
    """A ball, whose sphere is the part `name`. It is exactly round."""
    return Domain(shapes_3d.sphere(center, radius, name))


def ellipsoid(center: ArrayLike, radii: ArrayLike, name: str = DEFAULT_PART) -> Domain:
    """The ellipsoid with three `radii` along x, y and z, whose surface is the part `name`."""
    return Domain(_sweeps.ellipsoid(center, radii, name))


def cylinder(start: ArrayLike, end: ArrayLike, radius: float, name: str | None = None) -> Domain:
    """The round cylinder between the centres of its ends, with the parts side, start and end.

    With a `name`, its whole boundary is that one part.

    Examples
    --------
    >>> import madbno as mb
    >>> mb.cylinder((0, 0, 0), (0, 0, 2), 1)
    Domain(dim=3, measure=6.28319, parts=('side', 'start', 'end'))
    """
    return Domain(_sweeps.cylinder(start, end, radius, name))


def extrude(profile: Domain, start: float, end: float, name: str | None = None) -> Domain:
    """A domain in 2D, from z = `start` to `end`. Its parts stay, and start and end are added.

    With a `name`, the whole boundary is that one part.
    """
    return Domain(_sweeps.extrude(region_of(profile), start, end, name))


def revolve(profile: Domain, name: str | None = None) -> Domain:
    """A domain in 2D that lies in x ≥ 0, taken as (r, z) and turned about the z axis.

    Its parts stay, apart from stretches on the axis. With a `name` there is only that one.

    Examples
    --------
    >>> import madbno as mb
    >>> mb.revolve(mb.disk((2, 0), 1, "torus"))
    Domain(dim=3, measure=39.4784, parts=('torus',))
    """
    return Domain(_sweeps.revolve(region_of(profile), name))


def surface(
    vertices: ArrayLike,
    triangles: ArrayLike,
    names: str | Iterable[str] | None = None,
    smooth: bool = False,
) -> Domain:
    """What a closed mesh of triangles encloses. It may have handles, cavities and several bodies.

    Seams are welded, and the triangles may face either way. Only the shape matters, and not how
    its flat faces are cut. Bodies that share a wall become one. A surface within another bounds a
    cavity, and one within that a body again. For layers, such as those of a head, make a
    `Material` of each surface.

    Parameters
    ----------
    vertices, triangles
        (n, 3) points, and (t, 3) indices of them.
    names
        The part of each triangle, or one string for all. The default is ``"boundary"``.
    smooth
        Lay a smooth surface through the vertices. An edge stays if the mesh turns there by more
        than 65°, or by more than 10° and four times as much as at the edges beside it; or if it
        bounds a flat face that is five times as wide as its neighbour.

    Raises
    ------
    GeometryError
        If the surface is open, is not a manifold, or crosses itself.
    """
    region = shapes_3d.surface(vertices, triangles, names)
    return Domain(smoothed(region).hosting(None) if smooth else region)


def sheet(
    vertices: ArrayLike, triangles: ArrayLike, names: str | Iterable[str] | None = None
) -> Domain:
    """A body of no thickness, from an open mesh, to subtract or to take the `exterior` of.

    Both of its faces are boundary: each node comes twice, with opposite normals, and a flux counts
    both. It takes Neumann data, or Dirichlet data that are the same on both faces. The arguments
    are those of `surface`.

    Raises
    ------
    GeometryError
        If the mesh is closed, has only one side, branches, or crosses itself.
    """
    return Domain(shapes_3d.sheet(vertices, triangles, names))


def whole_space(dim: int) -> Domain:
    """The whole plane or all of space, for materials and sources. It has no boundary, and no data.

    Solutions radiate or decay, as in an `exterior`.
    """
    if as_count(dim, "dim") not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, not {dim}")
    return Domain(WholeSpace.of(int(dim)))


def half_space(point: ArrayLike, normal: ArrayLike, name: str = "plane") -> Domain:
    """The side of an endless plane through a point that the normal points into, in 2D or 3D.

    The plane is a part with no nodes. Its datum is 0, and may be left out: it is grounded, or rigid
    if it is named in `neumann`. Subtract bodies; use `difference` for those that touch or cross it,
    and `intersection` for further planes at right angles, or to cut a bounded domain.

    Examples
    --------
    >>> import madbno as mb
    >>> wire = mb.half_space((0, 0), (0, 1)) - mb.disk((0, 2), 1, "wire")
    >>> charge = mb.learn(mb.Laplace(), wire).solve({"wire": 1}).flux("wire")
    >>> print(charge.round(7), (2 * np.pi / np.arccosh(2)).round(7))
    4.7709842 4.7709842
    """
    return Domain(_half_space.half_space(point, normal, name))


def read(
    path: str | os.PathLike[str],
    smooth: bool = False,
    *,
    dim: int | None = None,
    groups: bool = False,
    trusted: bool = False,
) -> Domain:
    """The domain that a file describes. Reading starts no program, and changes no file.

    Parameters
    ----------
    path
        A gmsh mesh (.msh) or script (.geo), whose physical groups become parts; a surface (.stl,
        .obj, .ply, .off, BrainVisa's .tri, or MSMS's .vert and .face); a CAD shape (.step, .iges,
        .brep); a mesh (.vtk, .vtu, .vtp, .bdf, .nas, .inp, .mesh); a list of points or an airfoil
        (.csv, .tsv, .dat, .txt); or a GeoJSON polygon (.geojson, .json).
    smooth
        Lay splines or a smooth surface through the vertices, as `polygon` and `surface` do.
    dim
        3 takes a flat or open mesh as a `sheet`, and 2 a flat surface as the region that it covers.
    groups
        Make parts of an STL's solids, an OBJ's groups, a CAD shape's faces, or the numbered or
        named cells on a mesh's boundary.
    trusted
        Let a .geo script start programs and write files, as it would in gmsh.

    Raises
    ------
    GeometryError
        If the file is damaged, too large, ambiguous, or bounds no domain; or if a script that is
        not trusted tries to act. The message says where.
    """
    return Domain(_read.read(path, smooth, dim, groups, trusted))

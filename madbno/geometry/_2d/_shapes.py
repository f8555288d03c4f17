"""Regions in 2D from the arguments of the public functions of the same names."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import EPS, Array, as_numbers, as_points, as_positive, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._edge import segment
from madbno.geometry._2d._fitted_curve import fit_closed_curve
from madbno.geometry._2d._loops import merged
from madbno.geometry._2d._region import Region2D, enclosed_by, require_area
from madbno.geometry._2d._rings import Polygon, Ring
from madbno.geometry._2d._splines import spline_edges
from madbno.geometry._host import HostMesh
from madbno.geometry._limits import MOST_VERTICES, require_at_most
from madbno.geometry._region import DEFAULT_PART, Region, as_point, part_name
from madbno.geometry._shapely import shapely


def rectangle(lo: ArrayLike, hi: ArrayLike, name: str | None = None) -> Region:
    """The rectangle between two corners, whose sides are four parts unless it has a name."""
    x0, y0 = as_point(lo, "lo", 2)
    x1, y1 = as_point(hi, "hi", 2)
    if x0 >= x1 or y0 >= y1:
        raise GeometryError(
            f"lo = {place((x0, y0))} must be below hi = {place((x1, y1))} in both coordinates"
        )
    names = ["bottom", "right", "top", "left"] if name is None else part_name(name)
    return polygon([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], names).hosting(None)


def polygon(
    vertices: ArrayLike, names: str | Iterable[str] | None = None, smooth: bool = False
) -> Region:
    """The region inside a closed polygon, or inside splines through its vertices."""
    points = as_points(vertices, "vertices", (2,), GeometryError)
    is_closed = len(points) > 1 and (points[0] == points[-1]).all()
    require_at_most(len(points) - is_closed, MOST_VERTICES, "vertices")
    if len(points) < 3:
        raise GeometryError(f"a polygon needs at least 3 vertices, not {len(points)}")
    # Shorter edges are rounding, as between the ends of a circle sampled from 0 to 2π.
    rounding = 4 * EPS * (np.abs(points).max() + np.ptp(points, axis=0).max())
    real = norms(np.roll(points, -1, axis=0) - points) > rounding
    parts = _edge_names(names, real)
    index = np.arange(len(points) - is_closed)
    mesh = HostMesh.of(points, np.column_stack([index, (index + 1) % len(points)]))
    points = points[real]
    if len(points) < 3:
        raise GeometryError(f"a polygon needs at least 3 distinct vertices, not {len(points)}")
    straight = enclosed_by(list(map(segment, parts, points, np.roll(points, -1, axis=0))))
    if not smooth:
        return straight.hosting(mesh)
    advice = " once it is smoothed; add vertices there, or use smooth=False"
    return enclosed_by(spline_edges(points, parts), advice)


def slit(points: ArrayLike, name: str = DEFAULT_PART, smooth: bool = False) -> Region:
    """The body of no thickness along an open polygon, or along splines through its vertices."""
    x = as_points(points, "points", (2,), GeometryError)
    require_at_most(len(x), MOST_VERTICES, "points")
    if len(x):
        rounding = 4 * EPS * (np.abs(x).max() + np.ptp(x, axis=0).max())
        x = x[np.append(True, norms(np.diff(x, axis=0)) > rounding)]
    if len(x) < 2:
        raise GeometryError(f"a slit needs at least 2 distinct points, not {len(x)}")
    if norms(x[-1] - x[0]) <= rounding:
        raise GeometryError(f"the slit closes at {place(x[0])}; for a closed curve use polygon()")
    loop = np.vstack([x, x[-2:0:-1]])
    names = [part_name(name)] * len(loop)
    edges = list(map(segment, names, loop, np.roll(loop, -1, axis=0)))
    edges = merged(spline_edges(loop, names) if smooth and len(x) > 2 else edges, rounding)
    ring = Ring.along(edges[: next(i for i, e in enumerate(edges) if (e.start == x[-1]).all())])
    line = shapely.linestrings(ring.face(0, is_fine=True) / ring.size)
    if not shapely.is_simple(line):
        ends = shapely.get_point(shapely.get_parts(shapely.node(line)), -1)
        where = place(ring.start + ring.size * shapely.get_coordinates(ends)[0])
        raise GeometryError(f"the slit crosses or touches itself at {where}")
    return Region2D([ring])


def disk(center: ArrayLike, radius: float, name: str = DEFAULT_PART) -> Region:
    """A disk."""
    radius = as_positive(radius, "radius", GeometryError)
    unit = _unit_circle()
    start = as_point(center, "center", 2) + radius * unit.start
    edge = replace(unit.edges[0], part=part_name(name), start=start, end=start)
    polygon = Polygon(radius * unit.coarse.points, radius * unit.coarse.bulge)
    domain = Region2D([Ring([replace(edge, series=radius * edge.series)], coarse=polygon)])
    require_area(domain, np.pi * radius * radius)
    return domain


@functools.cache
def _unit_circle() -> Ring:
    return Ring(fit_closed_curve(_circle, np.zeros(2), DEFAULT_PART))


def polar(
    r: Callable[[Array], ArrayLike], center: ArrayLike = (0, 0), name: str = DEFAULT_PART
) -> Region:
    """The region within r(t) of a centre."""

    def xy(t: Array) -> Array:
        radii = _call(r, "r", t, ((), t.shape))
        if (radii < 0).any():
            raise GeometryError(f"r(t) is negative at t = {t[np.argmin(radii)]:.10g}")
        return radii[..., None] * _circle(t)

    return enclosed_by(fit_closed_curve(xy, as_point(center, "center", 2), part_name(name)))


def curve(xy: Callable[[Array], ArrayLike], name: str = DEFAULT_PART) -> Region:
    """The region inside a closed curve xy(t)."""
    return enclosed_by(
        fit_closed_curve(lambda t: _call(xy, "xy", t, ((len(t), 2),)), np.zeros(2), part_name(name))
    )


def _circle(t: Array) -> Array:
    return np.column_stack([np.cos(t), np.sin(t)])


def _call(
    function: Callable[[Array], ArrayLike], name: str, t: Array, shapes: tuple[tuple[int, ...], ...]
) -> Array:
    if not callable(function):
        raise TypeError(f"{name} must be a function of t, not {type(function).__name__}")
    values = as_numbers(function(t.copy()), f"{name}(t)", GeometryError)
    if values.shape not in shapes or np.iscomplexobj(values):
        raise GeometryError(
            f"{name}(t) must return real numbers of shape {shapes[-1]} for {len(t)} values of t, "
            f"not {values.dtype} of shape {values.shape}"
        )
    finite = np.broadcast_to(np.isfinite(values), shapes[-1]).reshape(len(t), -1).all(axis=1)
    if not finite.all():
        raise GeometryError(f"{name}(t) is NaN or infinite at t = {t[~finite][0]:.10g}")
    return values


def _edge_names(names: str | Iterable[str] | None, real: Array) -> list[str]:
    """The names of the edges that have a length."""
    count = int(real.sum())
    if names is None or not isinstance(names, Iterable) or isinstance(names, str):
        return [part_name(DEFAULT_PART if names is None else names)] * count
    given = [part_name(name) for name in names]
    if len(given) == count:
        return given
    if len(given) == len(real) or (len(given) == len(real) - 1 and not real[-1]):
        return [name for name, keep in zip(given, real, strict=False) if keep]
    raise GeometryError(f"there are {len(given)} names for the polygon's {count} edges")

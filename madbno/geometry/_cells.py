"""A mesh on which a field can be shown. That of an exterior fills its window."""

import itertools
import math

import numpy as np

from madbno._arrays import Array
from madbno.geometry._2d._polyline import polyline
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._shapes import rectangle
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._shapes import box
from madbno.geometry._3d._tetrahedra import filled
from madbno.geometry._delaunay import triangles_in
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._region import Region
from madbno.geometry._shapely import shapely
from madbno.geometry._space import WholeSpace

# About how many points it has.
_POINTS = 10_000


def cells_of(domain: Region) -> tuple[Array, Array]:
    """Points of the domain, and triangles or tetrahedra of them."""
    if isinstance(domain, HalfSpace):
        return _above(*cells_of(domain.whole), domain)
    spacing = (min(domain.measure, np.ptp(domain.window, axis=0).prod()) / _POINTS) ** (
        1 / domain.dim
    )
    if isinstance(domain, WholeSpace):
        return cells_of((box if domain.dim == 3 else rectangle)(*domain.window))
    if isinstance(domain, Region2D):
        return _triangles(domain, spacing)
    assert isinstance(domain, Region3D)
    solid: Region = domain.without_sheets
    if domain.is_exterior:
        balls = [ball._replace(sign=1) for ball in domain.balls]
        bodies = Region3D(domain.facets.reversed(), balls, domain.labels, False)
        solid = box(*domain.window)
        if not bodies.is_thin.all():
            solid = solid.less([bodies.without_sheets])
    assert isinstance(solid, Region3D)
    corners = filled(solid, 1.2 * spacing * solid.frame.scale, math.inf).cells
    x, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return solid.frame.to_world(x), cells.reshape(-1, 4)


def _above(x: Array, cells: Array, domain: HalfSpace) -> tuple[Array, Array]:
    """What cells have above the planes. Each is cut at its first side that crosses one, in turn."""
    pairs = np.array(list(itertools.combinations(range(domain.dim + 1), 2)))
    for j in range(len(domain.planes)):
        x, is_on = domain.planes.snapped(x, 1e-9 * domain.frame.size)
        heights = domain.planes.heights(x)[:, j] * ~is_on[:, j]
        cells = cells[heights[cells].max(axis=1) > 0]
        ends = np.sort(cells[:, pairs].reshape(-1, 2))
        ends = np.unique(ends[heights[ends].prod(axis=1) < 0], axis=0)
        first, second = heights[ends.T]
        cuts = x[ends[:, 0]] + (first / (first - second))[:, None] * np.diff(x[ends], axis=1)[:, 0]
        count, heights = len(x), np.pad(heights, (0, len(ends)))
        x, keys = np.vstack([x, cuts]), ends @ [len(heights), 1]
        while (is_cut := heights[cells].min(axis=1) < 0).any():
            own = cells[is_cut]
            sides = np.sort(own[:, pairs])
            key = np.where(heights[sides].prod(axis=2) < 0, sides @ [len(x), 1], len(x) ** 2).min(1)
            cut = np.searchsorted(keys, key)[:, None]
            halves = [np.where(own == ends[cut, end], count + cut, own) for end in (0, 1)]
            cells = np.vstack([cells[~is_cut], *halves])
            cells = cells[heights[cells].max(axis=1) > 0]
    used, cells = np.unique(cells, return_inverse=True)
    return x[used], cells.reshape(-1, domain.dim + 1)


def _triangles(domain: Region2D, spacing: float) -> tuple[Array, Array]:
    line = polyline(domain.outline, domain.frame.center, 0.02)
    solid = [i for i, ring in enumerate(domain.rings) if not ring.is_slit]
    ends = np.searchsorted(line.loop, np.arange(len(domain.rings) + 1))
    rings = [shapely.linearrings(line.starts[ends[i] : ends[i + 1]]) for i in solid]
    if domain.is_exterior:
        rings.insert(0, shapely.box(*(domain.window - domain.frame.center).ravel()).exterior)
    x, cells = triangles_in(shapely.Polygon(rings[0], rings[1:]), spacing)
    beyond = ~domain.holds(x)
    x[beyond] = domain.locator.nearest(x[beyond])
    return x + domain.frame.center, cells

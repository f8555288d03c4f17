"""A mesh on which a field can be shown. That of an exterior fills its window."""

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
from madbno.geometry._region import Region
from madbno.geometry._shapely import shapely
from madbno.geometry._space import WholeSpace

# About how many points it has.
_POINTS = 10_000


def cells_of(domain: Region) -> tuple[Array, Array]:
    """Points of the domain, and triangles or tetrahedra of them."""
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

"""A mesh on which a field can be shown. That of an exterior fills its window."""

import math

import numpy as np
import shapely

from madbno._arrays import Array
from madbno.geometry._delaunay import triangles_in
from madbno.geometry._domain import Domain
from madbno.geometry._plane._domain import PlaneDomain
from madbno.geometry._plane._polyline import polyline
from madbno.geometry._space._domain import SpaceDomain
from madbno.geometry._space._shapes import box
from madbno.geometry._space._tetrahedra import filled

# About how many points it has.
_POINTS = 10_000


def cells_of(domain: Domain) -> tuple[Array, Array]:
    """Points of the domain, and triangles or tetrahedra of them."""
    spacing = (min(domain.measure, np.ptp(domain._window, axis=0).prod()) / _POINTS) ** (
        1 / domain.dim
    )
    if isinstance(domain, PlaneDomain):
        return _triangles(domain, spacing)
    assert isinstance(domain, SpaceDomain)
    solid: Domain = domain
    if domain._is_exterior:
        balls = [ball._replace(sign=1) for ball in domain._balls]
        solid = box(*domain._window) - SpaceDomain(
            domain._facets.reversed(), balls, domain._labels, False
        )
    assert isinstance(solid, SpaceDomain)
    corners = filled(solid, 1.2 * spacing * solid._per_unit, math.inf).cells
    x, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return solid._out_of_frame(x), cells.reshape(-1, 4)


def _triangles(domain: PlaneDomain, spacing: float) -> tuple[Array, Array]:
    line = polyline(domain._outline, domain._center, 0.02)
    rings = list(shapely.linearrings(line.starts, indices=line.loop))
    if domain._is_exterior:
        rings.insert(0, shapely.box(*(domain._window - domain._center).ravel()).exterior)
    x, cells = triangles_in(shapely.Polygon(rings[0], rings[1:]), spacing)
    beyond = ~domain._holds(x)
    x[beyond] = domain._locator.nearest(x[beyond])
    return x + domain._center, cells

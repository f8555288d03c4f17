"""The choice of the charge points in 2D."""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._2d._cell_basis import CellBasis
from madbno.engines.mfs._2d._cell_layout import CellLayout
from madbno.engines.mfs._2d._layout import Layout2D
from madbno.engines.mfs._samplers import ChargePoints, GradedSources
from madbno.summation._points import Points

# Deep charges: at least this many for each loop, and one for this many panels.
_DEEP_PER_LOOP = 6
_PANELS_PER_DEEP = 4
# The charges of a small circle are deep as they are.
_DEEP_IN_A_CIRCLE = 2

# Up to this many deep charges are all kept. Of more, none is left within this share of its depth
# from another that is as deep.
_FEW_DEEP = 48
_APART = 0.5


def choose_basis(sampler: ChargePoints, layout: Layout2D, first: Layout2D) -> Basis2D:
    """The basis that a sampler chooses on a layout, which refinement made from the `first`."""
    if not isinstance(sampler, GradedSources):
        return Basis2D.of(layout.problem, Points(sampler(layout.boundary)))
    if isinstance(layout, CellLayout) and isinstance(first, CellLayout):
        each = [
            graded_charges(*pair, sampler.seed)[0]
            for pair in zip(layout.cells, first.cells, strict=True)
        ]
        cell = np.repeat(np.arange(len(each)), list(map(len, each)))
        return CellBasis.of(layout.problem, replace(Points.join(each), cell=cell))
    return Basis2D.of(layout.problem, graded_charges(layout, first, sampler.seed)[0])


def graded_charges(layout: Layout2D, first: Layout2D, seed: int) -> tuple[Points, Array]:
    """The points of the default sampler and their depths. The deepest comes first."""
    points, depths = layout.charge_points()
    deep, of_deep = _deep(first, seed)
    order = np.argsort(-(depths := np.append(depths, of_deep)), kind="stable")
    return Points.join([points, deep])[order], depths[order]


def _deep(layout: Layout2D, seed: int) -> tuple[Points, Array]:
    """Charges at random depths, and those depths."""
    domain = layout.problem.domain
    panels = layout.boundary.panels
    rng = np.random.default_rng(seed)
    loop = panels.outline.loop[panels.edge]
    loops = np.split(np.arange(len(loop)), 1 + np.flatnonzero(np.diff(loop)))
    counts = [
        _DEEP_IN_A_CIRCLE
        if layout.curvature[own].all()
        else _DEEP_PER_LOOP + len(np.unique(layout.parent[own])) // _PANELS_PER_DEEP
        for own in loops
    ]
    places = layout.boundary.scattered(counts, rng, loops)
    is_hole = (loop[places.panel] > 0) | domain.is_exterior
    limit = np.where(is_hole, domain.loop_sizes[loop[places.panel]] / 2, domain.frame.size)
    depth = layout.room(places, 0.97 * limit) * rng.uniform(0.4, 0.95, len(limit))
    points = places.outside(depth)
    x = points.relative_to(domain.frame.center)
    groups = np.split(np.arange(len(x)), np.cumsum(counts)[:-1])
    kept = np.concatenate([own[_thinned(x[own], depth[own])] for own in groups])
    return points[kept], depth[kept]


def _thinned(x: Array, depth: Array) -> Array:
    """One point in each cell of a grid whose width follows the depth."""
    if len(x) <= _FEW_DEEP:
        return np.arange(len(x))
    level = np.round(np.log2(depth))[:, None]
    cells = np.hstack([level, np.floor(x / (_APART * 2**level))])
    return np.sort(np.unique(cells, axis=0, return_index=True)[1])

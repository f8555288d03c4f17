"""The choice of the charge points in 2D."""

import numpy as np

from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._2d._layout import Layout2D
from madbno.engines.mfs._samplers import ChargePoints, GradedSources
from madbno.summation._points import Points

# Deep charges: at least this many for each loop, and one for this many panels.
_DEEP_PER_LOOP = 6
_PANELS_PER_DEEP = 4


def choose_basis(sampler: ChargePoints, layout: Layout2D) -> Basis2D:
    """The basis functions that a sampler chooses."""
    if isinstance(sampler, GradedSources):
        charge_points = _graded(layout, sampler.seed)
    else:
        charge_points = Points(sampler(layout.boundary))
    return Basis2D.of(layout.problem, charge_points)


def _graded(layout: Layout2D, seed: int) -> Points:
    """The charges, deepest first."""
    domain = layout.problem.domain
    panels = layout.boundary.panels
    rng = np.random.default_rng(seed)
    groups = [layout.charge_points()]
    for loop in range(len(domain.loops)):
        on_loop = np.flatnonzero(panels.outline.loop[panels.edge] == loop)
        count = _DEEP_PER_LOOP + len(np.unique(layout.parent[on_loop])) // _PANELS_PER_DEEP
        places = layout.boundary.scattered(count, rng, on_loop)
        depth = layout.room(places, np.full(count, domain.frame.size)) * rng.uniform(
            0.4, 0.95, count
        )
        groups.append((places.outside(depth), depth))
    sites, depths = zip(*groups, strict=True)
    return Points.join(sites)[np.argsort(-np.concatenate(depths), kind="stable")]

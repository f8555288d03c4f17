"""Samplers: they choose the sources of the fundamental solutions to train on."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import as_points
from madbno._errors import place
from madbno.geometry._boundary import Boundary
from madbno.geometry._domain import Domain
from madbno.kernels._points import Points
from madbno.learning._layout import Layout
from madbno.learning._samples import Samples

# Deep sources: at least this many for each loop, and one for this many panels.
_DEEP_PER_LOOP, _PANELS_PER_DEEP = 6, 4


class Sampler(Protocol):
    """What `learn` asks of a sampler other than its own."""

    def sources(self, domain: Domain, boundary: Boundary) -> ArrayLike:
        """Points (s, d) outside the domain."""


@dataclass(frozen=True)
class GradedSources:
    """The default sampler: sources that follow the boundary and crowd towards its corners.

    A few more lie at random depths, because a single curve of sources misses some solutions:
    the constants on a curve of unit capacity, and a mode at each resonance of the curve.

    Parameters
    ----------
    seed
        For the deep sources.
    """

    seed: int = 0

    def _sources(self, layout: Layout) -> Points:
        """The sources, deepest first."""
        domain, panels = layout.problem.domain, layout.boundary._panels
        rng = np.random.default_rng(self.seed)
        groups = [layout.sources()]
        for loop in range(len(domain._loops)):
            on_loop = np.flatnonzero(panels.outline.loop[panels.edge] == loop)
            count = _DEEP_PER_LOOP + len(np.unique(layout.parent[on_loop])) // _PANELS_PER_DEEP
            places = layout.boundary._scattered(count, rng, on_loop)
            depth = layout.room(places, np.full(count, domain._size)) * rng.uniform(
                0.4, 0.95, count
            )
            groups.append((places.outside(depth), depth))
        sites, depths = zip(*groups, strict=True)
        return Points.join(sites)[np.argsort(-np.concatenate(depths), kind="stable")]


def draw_samples(sampler: Sampler | GradedSources, layout: Layout) -> Samples:
    """The samples that a sampler chooses."""
    domain = layout.problem.domain
    if isinstance(sampler, GradedSources):
        return Samples.on(layout.problem.equation, domain, sampler._sources(layout))
    points = as_points(
        sampler.sources(domain, layout.boundary), "the sampler's sources", (domain.dim,)
    )
    if not len(points):
        raise ValueError("the sampler gave no sources")
    if (inside := domain.contains(points)).any():
        raise ValueError(
            f"the sampler put a source at {place(points[inside][0])}, not outside the domain"
        )
    return Samples.on(layout.problem.equation, domain, Points(points.copy()))

"""Samplers: they choose the sources of the fundamental solutions to train on."""

from dataclasses import dataclass
from typing import Protocol

from numpy.typing import ArrayLike

from madbno._arrays import Array, as_points
from madbno._errors import place
from madbno.geometry._boundary import Boundary
from madbno.geometry._domain import Domain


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
        For the deep sources, and in 3D for where all of them lie.
    """

    seed: int = 0


def own_sources(sampler: Sampler, boundary: Boundary) -> Array:
    """The points that a user's sampler chooses, checked."""
    domain = boundary._domain
    points = as_points(sampler.sources(domain, boundary), "the sampler's sources", (domain.dim,))
    if not len(points):
        raise ValueError("the sampler gave no sources")
    if (inside := domain.contains(points)).any():
        raise ValueError(
            f"the sampler put a source at {place(points[inside][0])}, not outside the domain"
        )
    return points.copy()

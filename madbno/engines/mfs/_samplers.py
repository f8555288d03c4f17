"""Samplers: they choose the charge points of the fundamental solutions to train on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from madbno._arrays import Array
from madbno.geometry._boundary import BoundaryMesh


@dataclass(frozen=True)
class GradedSources:
    """The default sampler: charges that follow the boundary and crowd towards its corners.

    A few more lie at random depths, because a single curve of charges misses some solutions:
    the constants on a curve of unit capacity, and a mode at each resonance of the curve.

    Parameters
    ----------
    seed
        For the deep charges, and in 3D for where all of them lie.
    """

    seed: int = 0


# What chooses the points of the charges: the default, or a function of the boundary's mesh.
ChargePoints: TypeAlias = GradedSources | Callable[[BoundaryMesh], Array]

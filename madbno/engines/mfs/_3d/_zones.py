"""The zones of a layout of charges, and the weights that they give to misfits."""

from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._creases import Creases
from madbno.engines.mfs._3d._edges import SharpEdge
from madbno.problem._3d import Problem3D
from madbno.problem._zones import SINGULAR, VERY_SINGULAR, ZONE, Zones


def misfit_weights(problem: Problem3D, zones: Zones, collocation: Collocation3D) -> Array:
    """The factors that turn misfits at these points into the errors in u nearby."""
    unit = problem.unit(collocation.length / problem.domain.frame.scale, collocation.piece)
    return zones.shown(collocation.x) / unit


def find_zones(problem: Problem3D, creases: Creases, edges: Sequence[SharpEdge]) -> Zones:
    """The zones at the jumps and the singular corners of a layout."""
    faces = problem.domain.faces
    exponents, sizes = problem.tips
    power = (exponents < VERY_SINGULAR).astype(float)
    for edge in edges:
        power[edge.run.path[[0, -1]][edge.ends.has_zone]] = edge.ends.fading[edge.ends.has_zone]
        along = (
            1 + min(edge.run.exponent, 1)
            if edge.run.may_jump
            else (1 if edge.run.exponent < SINGULAR else 0)
        )
        power[edge.run.path if edge.run.is_loop else edge.run.path[1:-1]] = along
    jumps = np.flatnonzero(creases.may_jump)
    has = power > 0
    balls = faces.vertices[has], ZONE * sizes[has], power[has]
    return Zones(faces, *balls, jumps, creases.tube[jumps])

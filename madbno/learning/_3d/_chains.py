"""Sharp creases joined into edges, and how those meet at the corners."""

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._vectors import units
from madbno.geometry._graph import runs
from madbno.learning._3d._creases import Creases
from madbno.learning._3d._edges import TURN, SharpEdge
from madbno.learning._3d._problem import SINGULAR, VERY_SINGULAR, Sizing3D

# How many times further than others the lines of a singular edge run on past a corner.
_BEYOND = 3.0


def edges_of(sizing: Sizing3D, creases: Creases) -> list[SharpEdge]:
    """The sharp edges."""
    faces, sharp = sizing.problem.domain._faces, np.flatnonzero(creases.is_sharp)
    ends, count = faces.ends[sharp], len(faces.vertices)

    def spread(values: Array) -> Array:
        """At each vertex, over the sharp creases there."""
        lo, hi = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lo, ends, values[sharp, None])
        np.maximum.at(hi, ends, values[sharp, None])
        return hi - lo

    leaving, parts = np.zeros((count, 3)), faces.part[faces.beside].astype(float)
    np.add.at(leaving, ends, faces.tangents[sharp, None] * [[1], [-1]])
    stops = (norms(leaving) > TURN) | (spread(faces.angles) > TURN)
    stops |= (spread(parts.min(axis=1)) > 0) | (spread(parts.max(axis=1)) > 0)
    edges = [
        SharpEdge(sizing, creases, path, sharp[members]) for path, members in runs(ends, stops)
    ]

    # The lines of the edges at a corner meet above it, along the mean of their directions.
    above, least, jumps = np.zeros((count, 3)), np.full(count, np.inf), np.zeros(count, bool)
    for edge in edges:
        np.add.at(above, edge.path[[0, -1]], edge.outward[[0, -1]])
        np.minimum.at(least, edge.path[[0, -1]], edge.exponent)
        jumps[edge.path[[0, -1]]] |= edge.may_jump
    # Where the condition changes, a corner is worse than its edges, whatever its shape.
    exponent = np.minimum(1.05 * sizing.problem.tips[0], np.where(least < 0.62, 0.7 * least, least))
    for edge in edges:
        corners = edge.path[[0, -1]]
        up = units(above[corners])
        inward = dots(up, edge.tangents[[0, -1]]) * [1, -1]
        edge.shifts = np.clip(
            inward / np.maximum(dots(up, edge.outward[[0, -1]]), 0.3), -1, 2
        ).tolist()
        if edge.exponent < SINGULAR:  # Its mirror image in a face that it ends on is singular too.
            edge.shifts = [shift * (_BEYOND if shift < 0 else 1) for shift in edge.shifts]
        if not edge.is_loop:
            edge.at_corners, edge.meets_jump = exponent[corners], jumps[corners]
            edge.fading = 1 + edge.meets_jump * np.minimum(edge.at_corners, 2.0)
            edge.has_zone = edge.meets_jump | (edge.at_corners < VERY_SINGULAR)
    return edges

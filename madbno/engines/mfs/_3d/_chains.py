"""Sharp creases joined into edges, and how those meet at the corners."""

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.engines.mfs._3d._creases import Creases
from madbno.engines.mfs._3d._edges import TURN, Ends, Run, SharpEdge
from madbno.engines.mfs._3d._sizing import Sizing3D
from madbno.geometry._3d._vectors import units
from madbno.geometry._graph import runs
from madbno.problem._zones import SINGULAR, VERY_SINGULAR

# How many times further than others the lines of a singular edge run on past a corner.
_BEYOND = 3.0


def edges_of(sizing: Sizing3D, creases: Creases) -> list[SharpEdge]:
    """The runs of sharp creases from corner to corner."""
    faces = sizing.problem.domain.faces
    sharp = np.flatnonzero(creases.is_sharp)
    ends = faces.ends[sharp]
    count = len(faces.vertices)

    def spread(values: Array) -> Array:
        """At each vertex, over the sharp creases there."""
        lo = np.full(count, np.inf)
        hi = np.full(count, -np.inf)
        np.minimum.at(lo, ends, values[sharp, None])
        np.maximum.at(hi, ends, values[sharp, None])
        return hi - lo

    leaving = np.zeros((count, 3))
    parts = faces.part[faces.beside].astype(float)
    np.add.at(leaving, ends, faces.tangents[sharp, None] * [[1], [-1]])
    stops = (norms(leaving) > TURN) | (spread(faces.angles) > TURN)
    stops |= (spread(parts.min(axis=1)) > 0) | (spread(parts.max(axis=1)) > 0)
    found = [Run(faces, creases, path, sharp[members]) for path, members in runs(ends, stops)]

    # The lines of the edges at a corner meet above it, along the mean of their directions.
    above = np.zeros((count, 3))
    least = np.full(count, np.inf)
    jumps = np.zeros(count, bool)
    for run in found:
        np.add.at(above, run.path[[0, -1]], run.outward[[0, -1]])
        np.minimum.at(least, run.path[[0, -1]], run.exponent)
        jumps[run.path[[0, -1]]] |= run.may_jump
    # Where the condition changes, a corner is worse than its edges, whatever its shape. The factors
    # stand in for its true exponent, and were tuned on boxes, prisms, cylinders and cones.
    exponent = np.minimum(1.05 * sizing.problem.tips[0], np.where(least < 0.62, 0.7 * least, least))
    return [SharpEdge(sizing, creases, run, _ends_of(run, above, exponent, jumps)) for run in found]


def _ends_of(run: Run, above: Array, exponent: Array, jumps: Array) -> Ends:
    """The ends of a run, from arrays that have an entry for every vertex."""
    corners = run.path[[0, -1]]
    up = units(above[corners])
    inward = dots(up, run.tangents[[0, -1]]) * [1, -1]
    shifts = np.clip(inward / np.maximum(dots(up, run.outward[[0, -1]]), 0.3), -1, 2).tolist()
    if run.exponent < SINGULAR:  # Its mirror image in a face that it ends on is singular too.
        shifts = [shift * (_BEYOND if shift < 0 else 1) for shift in shifts]
    if run.is_loop:
        return Ends(
            shifts, np.full(2, run.exponent), np.zeros(2, bool), np.zeros(2, bool), np.ones(2)
        )
    has_zone = jumps[corners] | (exponent[corners] < VERY_SINGULAR)
    fading = np.where(jumps[corners], 1 + np.minimum(exponent[corners], 2.0), 1.0)
    return Ends(shifts, exponent[corners], jumps[corners], has_zone, fading)

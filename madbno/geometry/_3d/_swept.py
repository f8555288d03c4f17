"""Solids that a flat profile sweeps out, along an axis or around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import Array, norms

# Samples of a curve lie on a circle if they are this close to it, over the radius.
_ROUND = 1e-12

# The most terms of a series in one piece of a spline; it is halved until the rest are this small.
_TERMS = 12
_LEFT_OUT = 1e-13


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth stretch of a profile: its ends, and Chebyshev series (pieces, terms, 2) between."""

    ends: Array
    series: Array

    def add_to(self, occ: Any, first: int, last: int, lift: Array) -> list[int]:
        """Its lines, arcs or spline between two points. `lift` takes the profile into space."""
        if self.series.shape[:2] == (1, 2):
            return [occ.addLine(first, last)]
        t = np.linspace(-1, 1, 24, endpoint=False)
        x = np.vstack(
            [*(chebyshev.chebvander(t, len(own) - 1) @ own for own in self.series), self.ends[1]]
        )
        if (arcs := _arcs(x)) is not None:
            center, stops = arcs
            points = [first, *(occ.addPoint(*each @ lift) for each in stops), last]
            middle = occ.addPoint(*center @ lift)
            found = [occ.addCircleArc(a, middle, b) for a, b in pairwise(points)]
            occ.remove([(0, middle)])
            return found
        controls = np.array(
            [own for piece in self.series for own in _controls(piece, len(self.series) == 1)]
        )
        points = [
            first,
            *(occ.addPoint(*x @ lift) for x in controls[:, :-1].reshape(-1, 2)[1:]),
            last,
        ]
        degree, half, found = _TERMS - 1, len(controls) // 2, []
        for lo, hi in ((0, half), (half, len(controls))):  # gmsh takes a closed one for periodic.
            own, repeats = points[lo * degree : hi * degree + 1], [degree] * (hi - lo - 1)
            knots = range(hi - lo + 1), [degree + 1, *repeats, degree + 1]
            found.append(occ.addBSpline(own, -1, degree, [], *knots))
            occ.remove([(0, each) for each in own[1:-1]])
        return found


@dataclass(frozen=True, eq=False)
class Swept:
    """The loops of a profile, with the outer one first.

    They move along z between two `heights`; or without those, they turn about z as (r, z).
    """

    loops: Sequence[Sequence[Curve]]
    heights: tuple[float, float] | None

    def add_to(self, gmsh: Any, scale: float) -> list[tuple[int, int]]:
        occ = gmsh.model.occ
        lift = scale * np.eye(3)[[0, 2 if self.heights is None else 1]]
        wires = []
        for loop in self.loops:
            points = [occ.addPoint(*curve.ends[0] @ lift) for curve in loop]
            ends = zip(loop, points, points[1:] + points[:1], strict=True)
            wires.append(
                occ.addCurveLoop([tag for c, a, b in ends for tag in c.add_to(occ, a, b, lift)])
            )
        face = [(2, occ.addPlaneSurface(wires))]
        if self.heights is None:
            solids = [
                own for own in occ.revolve(face, 0, 0, 0, 0, 0, 1, 2 * math.pi) if own[0] == 3
            ]
            occ.remove(face, recursive=True)
            return solids
        start, end = self.heights
        occ.translate(face, 0, 0, scale * start)
        return [own for own in occ.extrude(face, 0, 0, scale * (end - start)) if own[0] == 3]


def _arcs(x: Array) -> tuple[Array, Array] | None:
    """If points lie on a circle: its centre, and points that cut their arc into thirds or less."""
    mean = x.mean(axis=0)
    y = x - mean
    center = np.linalg.lstsq(np.column_stack([2 * y, np.ones(len(y))]), norms(y) ** 2, rcond=None)[
        0
    ][:2]
    radii = norms(y - center)
    if np.ptp(radii) > _ROUND * np.ptp(y, axis=0).max() + 1e-15 * np.abs(x).max():
        return None
    z = (y - center) @ [1, 1j]
    turn = np.angle(z[1:] / z[:-1]).sum()
    count = math.ceil(abs(turn) / 2.1)
    stops = z[0] * np.exp(1j * turn * np.arange(1, count) / count)
    return mean + center, mean + center + np.column_stack([stops.real, stops.imag])


def _controls(series: Array, is_halved: bool = False) -> list[Array]:
    """Bézier's control points for a series, or for halves of it if it has too many terms."""
    if is_halved or np.abs(series[_TERMS:]).max(initial=0.0) > _LEFT_OUT * np.abs(series).max():
        t = chebyshev.chebpts1(len(series))
        halves = (chebyshev.chebval((t + side) / 2, series).T for side in (-1, 1))
        return [own for half in halves for own in _controls(chebyshev.chebfit(t, half, len(t) - 1))]
    t, k = (1 + chebyshev.chebpts2(_TERMS)[:, None]) / 2, np.arange(_TERMS)
    bernstein = [math.comb(_TERMS - 1, i) for i in k] * t**k * (1 - t) ** k[::-1]
    return [np.linalg.solve(bernstein, chebyshev.chebval(2 * t[:, 0] - 1, series).T)]

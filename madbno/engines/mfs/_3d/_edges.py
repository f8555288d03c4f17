"""Lines of charge beside the sharp edges of a surface, and the collocation points that follow them.

Lines at depths that shrink by the factor exp(−δ) reproduce a term r^λ to exp(−2πβ/δ), where β is
half the opening outside. One line on the bisector serves a term that is even about it; an odd one
needs a pair. Their densities are B-splines, whose knots crowd into the corners.

A jump in the data is the angle about the edge, which is the field of a *fin*: opposite lines at
every depth, in fixed proportion. Left free, such deep lines would only add noise to other data.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from madbno._arrays import Array, norms
from madbno.engines.mfs._3d._creases import Creases
from madbno.engines.mfs._3d._sizing import Sizing3D
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._vectors import units
from madbno.polynomials._gauss import gauss

# A run of creases ends where it turns, or its angle changes, by more than this.
TURN = 0.45

# The lines of a pair lie this fraction of β to either side.
_SPREAD = 0.25

# The rest are tuned so that boxes, prisms, cylinders and cones mostly meet `tol` at once.

# Lines go on while a term is this many times the working tolerance, and come in pairs while an odd
# one is this.
_LAST = 1.7
_PAIRED = 3.0

# Digits to spare in δ, those more for a flux, and the largest δ.
_SPARE = 0.9
_FOR_FLUXES = 1.5
_MOST_STEP = 1.3

# The size of a bend's term against an ordinary one, and of what a jump leaves at a bend.
_OF_A_BEND = 3.0
_OF_A_JUMP = 0.3

# The gap between knots where a term equals the working tolerance: in the data's variation, and in
# the distance to a corner.
_SMOOTH = 3.5
_GRADED = 3.2

# Collocation points in a row for each spline, and the most that one stands for, in spacings.
_ALONG = 1.5
MOST_LENGTH = 0.35

# Digits to spare in the δ of a fin, whose proportions the fit cannot mend, for a β of 1.
_FOR_FINS = 4.2

_SHALLOWEST = 1e-9


class ChargeLine(NamedTuple):
    """Segments (k, 2, 3) with the B-splines on each, as in `Charges`, numbered from 0."""

    segments: Array
    densities: Array
    owners: Array
    clearance: Array  # That each should have from the boundary.


@dataclass(frozen=True, eq=False)
class Row:
    """Points along an edge, at some distance from it on one side."""

    points: Array
    length: float  # As in `Collocation3D`.
    crease: Array
    face: Array


class Run:
    """Sharp creases, its `members`, that follow one another through the vertices of a `path`."""

    def __init__(self, faces: Faces, creases: Creases, path: Array, members: Array) -> None:
        self.path = path
        self.members = members
        self.tangents = units(np.diff(faces.vertices[path], axis=0))
        is_forward: Array = faces.ends[members, 0] == path[:-1]
        # The face on the left of each crease, and that on its right.
        self.beside = np.where(
            is_forward[:, None], faces.beside[members], faces.beside[members, ::-1]
        )
        self.outward = units(faces.normals[self.beside].sum(axis=1))
        self.exponent = float(creases.exponent[members].min())
        self.may_jump = bool(creases.may_jump[members].any())
        self.is_loop = path[0] == path[-1] and self.tangents[0] @ self.tangents[-1] > math.cos(TURN)


class Ends(NamedTuple):
    """The corners at the two ends of a run. Each field has an entry for each."""

    shift: list[float]  # Of the ends of its lines along the edge, for each unit of their depth.
    exponent: Array  # Of the solution at the corner.
    meets_jump: Array  # Whether the data may jump across some edge there.
    has_zone: Array
    fading: Array  # The power of the distance by which a misfit in that zone counts.


class SharpEdge:
    """A run of sharp creases from corner to corner."""

    def __init__(self, sizing: Sizing3D, creases: Creases, run: Run, ends: Ends) -> None:
        faces = sizing.problem.domain.faces
        members = run.members
        self.run = run
        self.ends = ends
        self._rate = sizing.problem.asked
        self._x = faces.vertices[run.path]
        self._at = np.append(0.0, np.cumsum(faces.lengths[members]))
        self.length = self._at[-1]
        # From the edge into the face on its left, and into that on its right.
        self._into = np.cross(faces.normals[run.beside], run.tangents[:, None]) * [[1], [-1]]
        self._opening = np.pi - faces.angles[members] / 2

        self._working_tol = creases.working_tol[members].min()
        self._strength = creases.strength[members].max()
        self._is_odd = bool(creases.is_odd[members].any())
        self.zone: float = creases.zone[members[0]]
        self._variation: float = creases.variation[members[0]]
        self._spacing = creases.spacing[members].min()
        self._tube: float = creases.tube[members[0]]
        # The first line must meet the point charges, also where those are not refined.
        outward = np.vstack([run.outward, run.outward[-1:]])
        self._around = sizing.spacing(self._x + 2 * creases.spacing[members].max() * outward).max()
        has_flux = sizing.problem.rows.has_slope[run.beside].any()
        self._spare = _SPARE + _FOR_FLUXES if has_flux else _SPARE
        tangents = np.vstack([run.tangents[-1:], run.tangents, run.tangents[:1]])
        self._turns: Array = norms(np.diff(tangents, axis=0))
        if not run.is_loop:
            self._turns[[0, -1]] = 0.0

    def levels(self, depth_of_points: float) -> list[tuple[float, float, bool]]:
        """The depths of the lines, the step to the next, and whether they come in pairs."""
        opening = float(self._opening.min())
        found = list[tuple[float, float, bool]]()
        depth = depth_of_points * self._around / math.sin(np.clip(opening, 0.3, np.pi / 2))
        depth = min(depth, 1.5 * self.length)
        while depth > _SHALLOWEST:
            t = self._along(depth)
            even, odd = (self._need(depth, t, is_odd).max() for is_odd in (False, True))
            at_bends = self._at_bends(depth).max() if self.run.may_jump else 0.0
            if found and max(even, odd, at_bends) < _LAST:
                break
            is_pair = bool(max(odd, at_bends) > _PAIRED)
            # The deep lines of a narrow wedge must serve its narrower corners too.
            spare = self._spare + (1 if opening < 1 and depth > self.zone / 3 else 0)
            room = min(opening, 2.2) * (1 - _SPREAD if is_pair else 1.0)
            step = float(
                np.clip(2 * np.pi * room / (math.log(max(even, odd, 1)) + spare), 0.3, _MOST_STEP)
            )
            found.append((depth, step, is_pair))
            depth *= math.exp(-step)
        return found

    def lines(self, levels: list[tuple[float, float, bool]], degree: int) -> Iterator[ChargeLine]:
        """The lines at those levels, and any fin."""
        for depth, _, is_pair in levels:
            lo, hi = self._ends(depth)
            if hi - lo > 0.2 * depth:
                knots = lo + self._knots(depth, degree) * (hi - lo) / self.length
                yield from self._at_depth(
                    depth, knots, degree, (-_SPREAD, _SPREAD) if is_pair else (0.0,)
                )
        if not self.run.may_jump:
            return
        room = min(self._opening.min(), 2.2) * (1 - _SPREAD)
        step = min(
            2 * np.pi * room / (_FOR_FINS * math.sqrt(room) - math.log(self._working_tol)),
            _MOST_STEP,
        )
        knots = self._of_fin(degree)
        lines = list[ChargeLine]()
        for depth in np.exp(
            -np.arange(
                -math.log(levels[0][0]), -math.log(0.2 * self._tube * self._working_tol), step
            )
        ):
            if np.diff(self._ends(depth)) > 0.2 * depth:
                first, second = self._at_depth(depth, knots, degree, (-_SPREAD, _SPREAD))
                lines += [first, second._replace(densities=-second.densities)]
        yield ChargeLine(*map(np.concatenate, zip(*lines, strict=True)))

    def rows(
        self, levels: list[tuple[float, float, bool]], degree: int, phase: float
    ) -> Iterator[Row]:
        """Rows of collocation points: two for each level and side, and some nearer than the last.

        `phase` shifts them, by 0.5 for check points.
        """
        last, step, _ = levels[-1]
        distances = [
            (d * math.exp(-s * (i + phase - 0.5) / 2), d) for d, s, _ in levels for i in (0, 1)
        ]
        distances += [
            (last * math.exp(-step * (0.75 + phase / 2)), last),
            (last * (0.01 + 0.05 * phase), last),
        ]
        rows = [(r, self._knots(depth, degree)) for r, depth in distances if r < 2.2 * self._around]
        if self.run.may_jump:
            rows += [
                (r * (1 + phase), self._of_fin(degree))
                for r in (self._working_tol * self._tube, 1.5 * self._tube, 0.1 * self._spacing)
            ]
        for number, (distance, knots) in enumerate(rows):
            for side in (0, 1):
                t = _among(knots, degree, (0.25 + (number + side) / 2 + phase / 2) % 1)
                member = np.clip(np.searchsorted(self._at, t) - 1, 0, len(self.run.members) - 1)
                points = self._point(t) + distance * self._into[member, side]
                yield Row(
                    points,
                    min(1.1 * distance, MOST_LENGTH * self._spacing),
                    self.run.members[member],
                    self.run.beside[member, side],
                )

    def _need(self, depth: float, t: Array, odd: bool) -> Array:
        """The singular term over the working tolerance, at a depth and at distances t along."""
        scale = self._variation
        end = (t > self.length / 2).astype(int)
        weaker = 2 if odd and not self._is_odd else 1
        corner = np.minimum(
            np.minimum(t, self.length - t) + depth + (scale if self.run.is_loop else 0.0), scale
        )
        shown = np.minimum(corner / self.zone, 1.0) ** (self.ends.fading * self.ends.has_zone)[end]
        at_corner = np.maximum(
            (corner / scale) ** (self.ends.exponent[end] * weaker), self.ends.meets_jump[end]
        )
        return (
            self._strength
            * (depth / corner) ** (weaker * self.run.exponent)
            * shown
            * at_corner
            / self._working_tol
        )

    def _at_bends(self, depth: float) -> Array:
        """`_need` at the vertices along a curved edge, which are weak corners."""
        shown = min(2 * depth / self.zone, 1)
        ordinary = _OF_A_BEND * self._need(depth, self._at, False) * shown
        of_jump = _OF_A_JUMP * shown**2 / self._working_tol if self.run.may_jump else 0.0
        return self._turns * (ordinary + of_jump)

    def _ends(self, depth: float) -> tuple[float, float]:
        return depth * self.ends.shift[0], self.length - depth * self.ends.shift[1]

    def _at_depth(
        self, depth: float, knots: Array, degree: int, sides: tuple[float, ...]
    ) -> Iterator[ChargeLine]:
        lo, hi = self._ends(depth)
        nodes = gauss(degree + 1)[0]
        cuts = np.unique(np.clip(np.concatenate([knots[1:-1], self._at[1:-1], [lo, hi]]), lo, hi))
        cuts = cuts[np.append(True, np.diff(cuts) > 1e-6 * depth + 1e-14)]
        t = cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2
        basis = BSpline.design_matrix(
            t.ravel(), np.pad(knots, degree, "edge"), degree, extrapolate=True
        )
        values = basis.data.reshape(len(t), degree + 1, degree + 1)
        owners = basis.indices.reshape(values.shape)[:, degree // 2].astype(int)
        densities = np.linalg.solve(np.vander(nodes, increasing=True), values).transpose(0, 2, 1)
        across = np.cross(self.run.outward, self.run.tangents)
        for side in sides:
            tilt = side * self._opening[:, None]
            away = self._between(np.cos(tilt) * self.run.outward + np.sin(tilt) * across, cuts)
            x = self._point(cuts) + depth * away
            clearance = depth * math.sin(min(self._opening.min() * (1 - abs(side)), np.pi / 2))
            yield ChargeLine(
                np.stack([x[:-1], x[1:]], axis=1), densities, owners, np.full(len(t), clearance)
            )

    def _of_fin(self, degree: int) -> Array:
        gap = min(
            _SMOOTH * self._variation * self._working_tol ** (1 / (degree + 1)), 2 * self._around
        )
        return np.linspace(0, self.length, 1 + math.ceil(self.length / gap))

    def _along(self, depth: float) -> Array:
        half = np.geomspace(depth, self.length / 2 + depth, 40) - depth
        return np.concatenate([[0.0], half[1:], self.length - half[-2:0:-1], [self.length]])

    def _knots(self, depth: float, degree: int) -> Array:
        t, at_bends = self._along(depth), self._at_bends(depth)
        bends = np.flatnonzero(at_bends > 1)
        if len(bends):
            around = np.geomspace(depth, max(np.diff(self._at).max() / 2, 2 * depth), 12)
            t = np.union1d(
                t, np.clip(self._at[bends, None] + np.append(around, -around), 0, self.length)
            )
        need = np.maximum(self._need(depth, t, False), self._need(depth, t, True))
        ease = need ** (-1 / (degree + 1))
        gap = np.maximum(_SMOOTH * self._variation * ease, 1.5 * depth)
        if not self.run.is_loop:
            reach = np.minimum(t, self.length - t) + depth
            gap = np.minimum(gap, reach * np.clip(_GRADED * ease, 0.7, 5.0))
        if len(bends):
            nearest = bends[np.searchsorted((self._at[bends][1:] + self._at[bends][:-1]) / 2, t)]
            growth = np.clip(_GRADED * at_bends[nearest] ** (-1 / (degree + 1)), 0.7, 5.0)
            gap = np.minimum(gap, (np.abs(t - self._at[nearest]) + depth) * growth)
        if self.ends.meets_jump.any():  # Splines of a high degree gain less on the ends of fins.
            gap *= min(self._working_tol / 1e-4, 1.0) ** 0.13
        density = 1 / gap + self._rate / 4
        total = np.append(0.0, np.cumsum(np.diff(t) * (density[1:] + density[:-1]) / 2))
        return np.interp(np.linspace(0, total[-1], 1 + max(1, round(total[-1]))), total, t)

    def _point(self, t: Array) -> Array:
        member = np.clip(np.searchsorted(self._at, t) - 1, 0, len(self.run.members) - 1)
        return self._x[member] + (t - self._at[member])[:, None] * self.run.tangents[member]

    def _between(self, directions: Array, t: Array) -> Array:
        """Directions that belong to the creases, made continuous."""
        first, last = (
            (directions[-1:], directions[:1])
            if self.run.is_loop
            else (directions[:1], directions[-1:])
        )
        at_vertices = np.vstack([first, directions]) + np.vstack([directions, last])
        return units(np.column_stack([np.interp(t, self._at, column) for column in at_vertices.T]))


def _among(knots: Array, degree: int, shift: float) -> Array:
    """Points for the splines on these knots, which have more freedom at their ends."""
    count = math.ceil(_ALONG * (len(knots) - 1 + degree))
    u = (np.arange(count) + shift) / count
    return np.interp(u - np.sin(2 * np.pi * u) / (4 * np.pi), np.linspace(0, 1, len(knots)), knots)


def least_on_edges(faces: Faces, creases: Creases) -> float:
    """A lower bound on the number of basis functions on the lines, which is quick to find."""
    meeting = np.bincount(faces.ends[creases.is_sharp].ravel(), minlength=len(faces.vertices))
    # Each crease at a corner is one end of an edge.
    share = (meeting[faces.ends] != 2).sum(axis=1) * creases.is_sharp / 2
    depth = np.minimum(faces.lengths, creases.spacing) / creases.variation
    need = creases.strength * depth**creases.exponent / (_LAST * creases.working_tol)
    levels = np.maximum(np.log(np.maximum(need, 1)) / (_MOST_STEP * creases.exponent), 1)
    return float(share @ (levels * (2 - np.log(creases.working_tol) / 3)))

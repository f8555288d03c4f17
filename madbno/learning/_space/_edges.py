"""Lines of charge beside the sharp edges of a surface, and the stations that follow them.

At an edge of angle α a solution goes as r^λ, with λ = π/α, or π/2α where the condition changes.
Lines at depths that shrink by the factor exp(−δ) reproduce such a term to exp(−2πβ/δ), where β is
half the opening outside. One line on the bisector serves a term that is even about it; an odd one
needs a pair. Their densities are B-splines, whose knots crowd into the corners.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from madbno._arrays import Array, dots, norms
from madbno.geometry._gauss import gauss
from madbno.geometry._graph import runs
from madbno.geometry._space._vectors import units
from madbno.learning._space._problem import SINGULAR, VERY_SINGULAR, ZONE, Fineness

# A run of creases ends where it turns, or its angle changes, by more than this.
_TURN = 0.45

# The lines of a pair lie this fraction of β to either side.
_SPREAD = 0.25

# The rest are tuned so that boxes, prisms, cylinders and cones mostly meet `tol` at once.

# What layers leave of a gentle crease, for each unit of its bend squared.
_LEFT_BY_LAYERS = 0.014

# Lines go on while a term is this many times the goal, and come in pairs while an odd one is this.
_LAST, _PAIRED = 1.7, 3.0

# Digits to spare in δ, those more for a flux, and the largest δ.
_SPARE, _FOR_FLUXES, _MOST_STEP = 0.9, 1.1, 1.3

# The sizes of a jump's term, at the last line, and of a bend's, against an ordinary one.
_OF_A_JUMP, _OF_A_BEND = 0.8, 3.0

# A jump at a re-entrant edge is resolved to this at best; more would take most of the samples.
_BEST_JUMP = 1e-3

# The gap between knots where a term equals the goal: in the data's variation, and in the distance
# to a corner.
_SMOOTH, _GRADED = 3.5, 3.2

# Stations in a row for each spline, and the most that one stands for, in spacings.
_ALONG, MOST_LENGTH = 1.5, 0.35

_SHALLOWEST = 1e-9


class Creases:
    """How singular a solution is at each crease."""

    def __init__(self, fineness: Fineness) -> None:
        problem, faces = fineness.problem, fineness.problem.domain._faces
        is_flux, parts = problem.is_neumann[faces.beside], faces.part[faces.beside]
        self.is_junction, is_mixed = parts[:, 0] != parts[:, 1], is_flux[:, 0] != is_flux[:, 1]
        self.may_jump = self.is_junction & ~is_flux.any(axis=1)
        self.is_odd = is_flux.any(axis=1)
        self.exponent = np.pi / faces.angles / (1 + is_mixed)
        is_hard = (self.may_jump & (self.exponent < SINGULAR)).any()
        self.jump = min(problem.tol / _BEST_JUMP, 1.0) if is_hard else 1.0  # That meets `tol`.
        self.is_odd |= self.is_junction & (self.exponent >= SINGULAR)
        self.bend = np.abs(faces.angles - np.pi)
        self.strength = np.where(self.is_junction, 1.0, np.minimum(0.8 * self.bend, 1.0))
        self.goal = problem.goal * np.exp(-fineness.extra) / (1 + is_flux.any(axis=1))
        sizes = problem.shell_sizes[faces.beside[:, 0]]
        self.zone, self.variation = ZONE * sizes, np.minimum(1 / problem.typical, sizes / 4)
        self.spacing = fineness.spacing(faces.vertices[faces.ends].mean(axis=1))

        # Charges on the faces follow a gentle crease to the first order in its bend.
        perimeter = np.bincount(faces.beside.ravel(), np.repeat(faces.lengths, 2))
        width = np.minimum((6 * faces.area / perimeter)[faces.beside].max(axis=1), self.spacing)
        left = (
            _LEFT_BY_LAYERS
            * self.strength**2
            * (width / self.variation) ** np.minimum(self.exponent, 1)
        )
        self.is_sharp = self.is_junction | (left > self.goal) | (self.bend > 1.2)


@dataclass(frozen=True, eq=False)
class Line:
    """Segments (k, 2, 3) with the B-splines on each, as in `Charges`, numbered from 0."""

    segments: Array
    densities: Array
    owners: Array
    clearance: float  # That it should have from the boundary.


@dataclass(frozen=True, eq=False)
class Row:
    """Points along an edge, at some distance from it on one side."""

    points: Array
    length: float  # As in `Stations`.
    crease: Array
    face: Array


class Edge:
    """A run of sharp creases from corner to corner."""

    def __init__(self, fineness: Fineness, creases: Creases, path: Array, members: Array) -> None:
        faces, self._rate = fineness.problem.domain._faces, fineness.problem.asked
        self.path, self.members, self._x = path, members, faces.vertices[path]
        self._at = np.append(0.0, np.cumsum(faces.lengths[members]))
        self.length, self.tangents = self._at[-1], units(np.diff(self._x, axis=0))
        is_forward: Array = faces.ends[members, 0] == path[:-1]
        self._beside = np.where(
            is_forward[:, None], faces.beside[members], faces.beside[members, ::-1]
        )
        # From the edge into the face on its left, and into that on its right.
        self._into = np.cross(faces.normals[self._beside], self.tangents[:, None]) * [[1], [-1]]
        self._opening = np.pi - faces.angles[members] / 2
        self.outward = units(faces.normals[self._beside].sum(axis=1))
        self.shifts = [0.0, 0.0]  # Of the lines' ends along the edge, for each unit of depth.

        self._goal, self._strength = creases.goal[members].min(), creases.strength[members].max()
        self.exponent = float(creases.exponent[members].min())
        self.at_corners = np.full(2, self.exponent)
        self.has_zone: Array = np.zeros(2, bool)
        self.meets_jump: Array = np.zeros(2, bool)
        self._is_odd, self.may_jump = creases.is_odd[members].any(), creases.may_jump[members].any()
        self.zone, self._variation = creases.zone[members[0]], creases.variation[members[0]]
        self._spacing = creases.spacing[members].min()
        # The first line must meet the point sources, also where those are not refined.
        self._around = fineness.spacing(
            self._x
            + 2 * creases.spacing[members].max() * np.vstack([self.outward, self.outward[-1:]])
        ).max()
        self.is_loop = path[0] == path[-1] and self.tangents[0] @ self.tangents[-1] > math.cos(
            _TURN
        )
        self._jump, self._height = _OF_A_JUMP * creases.jump, creases.jump
        self._spare = _SPARE + _FOR_FLUXES * fineness.problem.is_neumann[self._beside].any()
        self._turns = norms(
            np.diff(self.tangents, axis=0, prepend=self.tangents[-1:], append=self.tangents[:1])
        )
        self._turns[[0, -1]] *= self.is_loop

    def levels(self, depth_of_points: float) -> list[tuple[float, float, bool]]:
        """The depths of the lines, the step to the next, and whether they come in pairs."""
        opening, found = float(self._opening.min()), list[tuple[float, float, bool]]()
        depth = depth_of_points * self._around / math.sin(np.clip(opening, 0.3, np.pi / 2))
        depth = min(depth, 1.5 * self.length)
        while depth > _SHALLOWEST:
            t = self._along(depth)
            even, odd = (self._need(depth, t, is_odd).max() for is_odd in (False, True))
            if found and max(even, odd) < _LAST:
                break
            is_pair = bool(odd > _PAIRED)
            # Outside the zones, the lines of a narrow wedge must serve its narrower corners too.
            spare = self._spare + (opening < 1 and depth > self.zone and self.has_zone.any())
            room = min(opening, 2.2) * (1 - _SPREAD * is_pair)
            step = float(
                np.clip(2 * np.pi * room / (math.log(max(even, odd, 1)) + spare), 0.3, _MOST_STEP)
            )
            found.append((depth, step, is_pair))
            depth *= math.exp(-step)
        return found

    def lines(self, levels: list[tuple[float, float, bool]], degree: int) -> Iterator[Line]:
        """The lines at those levels."""
        across = np.cross(self.outward, self.tangents)
        nodes = gauss(degree + 1)[0]
        to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
        for depth, _, is_pair in levels:
            lo, hi = depth * self.shifts[0], self.length - depth * self.shifts[1]
            if hi - lo < 0.2 * depth:
                continue
            knots = lo + self._knots(depth, degree) * (hi - lo) / self.length
            bends = self._at[1:-1][(self._at[1:-1] > lo) & (self._at[1:-1] < hi)]
            cuts = np.union1d(knots, bends)
            cuts = cuts[np.append(True, np.diff(cuts) > 1e-6 * depth)]
            t = cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2
            basis = BSpline.design_matrix(t.ravel(), np.pad(knots, degree, "edge"), degree)
            values = basis.data.reshape(len(t), degree + 1, degree + 1)
            owners = basis.indices.reshape(values.shape)[:, degree // 2].astype(int)
            for side in (-_SPREAD, _SPREAD) if is_pair else (0.0,):
                tilt = side * self._opening[:, None]
                away = self._between(np.cos(tilt) * self.outward + np.sin(tilt) * across, cuts)
                x = self._point(cuts) + depth * away
                clearance = depth * math.sin(min(self._opening.min() * (1 - abs(side)), np.pi / 2))
                densities = (to_powers @ values).transpose(0, 2, 1)
                yield Line(np.stack([x[:-1], x[1:]], axis=1), densities, owners, clearance)

    def rows(
        self, levels: list[tuple[float, float, bool]], degree: int, phase: float
    ) -> Iterator[Row]:
        """Two for each level and side, and some nearer than the last. `phase` moves them."""
        last, step, _ = levels[-1]
        distances = [
            (d * math.exp(-s * (i + phase - 0.5) / 2), d) for d, s, _ in levels for i in (0, 1)
        ]
        distances += [
            (last * math.exp(-step * (0.75 + phase / 2)), last),
            (last * (0.01 + 0.05 * phase), last),
        ]
        for number, (distance, depth) in enumerate(distances):
            if distance > 2.2 * self._around:
                continue
            knots = self._knots(depth, degree)
            for side in (0, 1):
                shift = (0.25 + (number + side) / 2 + phase / 2) % 1
                t = _among(knots, degree, shift)
                member = np.clip(np.searchsorted(self._at, t) - 1, 0, len(self.members) - 1)
                points = self._point(t) + distance * self._into[member, side]
                yield Row(
                    points,
                    min(1.1 * distance, MOST_LENGTH * self._spacing),
                    self.members[member],
                    self._beside[member, side],
                )

    def _need(self, depth: float, t: Array, odd: bool) -> Array:
        """The size of the singular term at a depth, and at distances t along, over the goal."""
        scale = self._variation
        end, weaker = (t > self.length / 2).astype(int), 1 + (odd and not self._is_odd)
        corner = np.minimum(np.minimum(t, self.length - t) + depth + self.is_loop * scale, scale)
        shown = np.where(self.has_zone[end], np.minimum(corner / self.zone, 1.0), 1.0)
        size = self._strength * (depth / corner) ** (weaker * self.exponent)
        size *= shown * np.maximum(
            (corner / scale) ** (self.at_corners[end] * weaker),
            self._height * self.meets_jump[end] * shown,
        )
        if self.may_jump:
            size = np.maximum(
                size,
                self._jump
                * min(math.exp(_MOST_STEP) * depth / self.zone, 1.0) ** max(self.exponent, 1)
                * shown,
            )
        return size / self._goal

    def _along(self, depth: float) -> Array:
        half = np.geomspace(depth, self.length / 2 + depth, 40) - depth
        return np.concatenate([[0.0], half[1:], self.length - half[-2:0:-1], [self.length]])

    def _knots(self, depth: float, degree: int) -> Array:
        t = self._along(depth)
        # The vertices along a curved edge are weak corners.
        at_bends = (
            _OF_A_BEND
            * self._turns
            * self._need(depth, self._at, False)
            * min(2 * depth / self.zone, 1)
        )
        bends = np.flatnonzero(at_bends > 1)
        if len(bends):
            around = np.geomspace(depth, max(np.diff(self._at).max() / 2, 2 * depth), 12)
            t = np.union1d(
                t, np.clip(self._at[bends, None] + np.append(around, -around), 0, self.length)
            )
        need = np.maximum(self._need(depth, t, False), self._need(depth, t, True))
        ease = need ** (-1 / (degree + 1))
        gap = np.maximum(_SMOOTH * self._variation * ease, 1.5 * depth)
        if not self.is_loop:
            reach = np.minimum(t, self.length - t) + depth
            gap = np.minimum(gap, reach * np.clip(_GRADED * ease, 0.7, 5.0))
        if len(bends):
            nearest = bends[np.searchsorted((self._at[bends][1:] + self._at[bends][:-1]) / 2, t)]
            growth = np.clip(_GRADED * at_bends[nearest] ** (-1 / (degree + 1)), 0.7, 5.0)
            gap = np.minimum(gap, (np.abs(t - self._at[nearest]) + depth) * growth)
        density = 1 / gap + self._rate / 4
        total = np.append(0.0, np.cumsum(np.diff(t) * (density[1:] + density[:-1]) / 2))
        return np.interp(np.linspace(0, total[-1], 1 + max(1, round(total[-1]))), total, t)

    def _point(self, t: Array) -> Array:
        member = np.clip(np.searchsorted(self._at, t) - 1, 0, len(self.members) - 1)
        return self._x[member] + (t - self._at[member])[:, None] * self.tangents[member]

    def _between(self, directions: Array, t: Array) -> Array:
        """Directions that belong to the creases, made continuous."""
        first, last = (
            (directions[-1:], directions[:1]) if self.is_loop else (directions[:1], directions[-1:])
        )
        at_vertices = np.vstack([first, directions]) + np.vstack([directions, last])
        return units(np.column_stack([np.interp(t, self._at, column) for column in at_vertices.T]))


def _among(knots: Array, degree: int, shift: float) -> Array:
    """Points for the splines on these knots, which have more freedom at their ends."""
    count = math.ceil(_ALONG * (len(knots) - 1 + degree))
    u = (np.arange(count) + shift) / count
    return np.interp(u - np.sin(2 * np.pi * u) / (4 * np.pi), np.linspace(0, 1, len(knots)), knots)


def edges_of(fineness: Fineness, creases: Creases) -> list[Edge]:
    """The sharp edges."""
    faces, sharp = fineness.problem.domain._faces, np.flatnonzero(creases.is_sharp)
    ends, count = faces.ends[sharp], len(faces.vertices)

    def spread(values: Array) -> Array:
        """At each vertex, over the sharp creases there."""
        lo, hi = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lo, ends, values[sharp, None])
        np.maximum.at(hi, ends, values[sharp, None])
        return hi - lo

    leaving, parts = np.zeros((count, 3)), faces.part[faces.beside].astype(float)
    np.add.at(leaving, ends, faces.tangents[sharp, None] * [[1], [-1]])
    stops = (norms(leaving) > _TURN) | (spread(faces.angles) > _TURN)
    stops |= (spread(parts.min(axis=1)) > 0) | (spread(parts.max(axis=1)) > 0)
    edges = [Edge(fineness, creases, path, sharp[members]) for path, members in runs(ends, stops)]

    # The lines of the edges at a corner meet above it, along the mean of their directions.
    above, least, jumps = np.zeros((count, 3)), np.full(count, np.inf), np.zeros(count, bool)
    for edge in edges:
        np.add.at(above, edge.path[[0, -1]], edge.outward[[0, -1]])
        np.minimum.at(least, edge.path[[0, -1]], edge.exponent)
        jumps[edge.path[[0, -1]]] |= edge.may_jump
    # Where the condition changes, a corner is worse than its edges, whatever its shape.
    exponent = np.minimum(
        1.05 * fineness.problem.tips[0], np.where(least < 0.62, 0.7 * least, least)
    )
    for edge in edges:
        corners = edge.path[[0, -1]]
        up = units(above[corners])
        inward = dots(up, edge.tangents[[0, -1]]) * [1, -1]
        edge.shifts = np.clip(
            inward / np.maximum(dots(up, edge.outward[[0, -1]]), 0.3), -1, 2
        ).tolist()
        if not edge.is_loop:
            edge.at_corners, edge.meets_jump = exponent[corners], jumps[corners]
            edge.has_zone = edge.meets_jump | (edge.at_corners < VERY_SINGULAR)
    return edges

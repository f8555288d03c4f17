"""Curved triangles. Each is a flat one, its *skeleton*, plus a polynomial *bulge*:

    x(ξ) = c₀ + ξ₁ (c₁ − c₀) + ξ₂ (c₂ − c₀) + Σ terms[a, b] ξ₁ᵃ ξ₂ᵇ.

Meshes are cut and joined on the skeleton, and the bulges follow. The *stretch* is the true area
over the skeleton's at a point.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno._jit import compiled
from madbno.geometry._3d._vectors import areas, in_triangles
from madbno.polynomials import _panel_modes, _simplex
from madbno.polynomials._panel_modes import CORNERS, MODE_DEGREES

# The points whose terms are gathered at once.
_CHUNK = 8192

_NEWTON_STEPS = 12


@dataclass(frozen=True, eq=False)
class Bulges:
    """Each triangle has a `row` of the terms, (rows, monomials, 3), or −1 if it is flat.

    `errors` is how far each row may lie from the surface that it stands for.
    """

    row: Array
    terms: Array
    errors: Array

    @classmethod
    def none(cls, count: int) -> "Bulges":
        """Those of so many flat triangles."""
        return cls(np.full(count, -1), np.zeros((0, 3, 3)), np.zeros(0))

    @classmethod
    def of(cls, is_curved: Array, terms: Array, errors: Array) -> "Bulges":
        """From a row for each marked triangle."""
        return cls(np.where(is_curved, np.cumsum(is_curved) - 1, -1), terms, errors)

    @classmethod
    def join(cls, groups: Sequence["Bulges"]) -> "Bulges":
        """One group after another."""
        groups = [group.packed() for group in groups]
        most = max(group.terms.shape[1] for group in groups)
        terms = [np.pad(g.terms, ((0, 0), (0, most - g.terms.shape[1]), (0, 0))) for g in groups]
        is_curved = np.concatenate([group.is_curved for group in groups])
        return cls.of(is_curved, np.vstack(terms), np.concatenate([g.errors for g in groups]))

    def __getitem__(self, triangles: Array | slice) -> "Bulges":
        return Bulges(self.row[triangles], self.terms, self.errors)

    def __bool__(self) -> bool:
        """Whether any triangle is curved."""
        return bool(len(self.terms) and self.is_curved.any())

    @functools.cached_property
    def is_curved(self) -> Array:
        """Marks for the triangles that have a bulge."""
        return self.row >= 0

    @property
    def degree(self) -> int:
        """That of the terms."""
        return int(MODE_DEGREES[self.terms.shape[1] - 1])

    @property
    def triangle_errors(self) -> Array:
        """The error of each triangle."""
        return np.append(self.errors, 0.0)[self.row]

    def packed(self) -> "Bulges":
        """The same, with just a row for each curved triangle, in their order."""
        rows = self.row[self.is_curved]
        return Bulges.of(self.is_curved, self.terms[rows], self.errors[rows])

    def times(self, matrix: Array) -> "Bulges":
        """After a linear map of space."""
        return Bulges(self.row, self.terms @ matrix.T, self.errors * np.linalg.norm(matrix, 2))

    def on_pieces(self, local: Array) -> "Bulges":
        """Those of a piece of each triangle, whose corners have these coordinates, (t, 3, 2)."""
        if not self:
            return self
        own = self.packed()
        _substitute(own.terms, np.ascontiguousarray(local[own.is_curved]), self.degree)
        return own

    def reversed(self, marks: Array | bool = True) -> "Bulges":
        """With the corners of the marked triangles in the opposite order."""
        marks = np.broadcast_to(marks, self.row.shape)[:, None, None]
        return self.on_pieces(np.where(marks, CORNERS[::-1], CORNERS)) if self else self


class Jets(NamedTuple):
    """Points of triangles, ∂x/∂ξ₁ and ∂x/∂ξ₂ there, and the unit normal times the stretch."""

    x: Array
    first: Array
    second: Array
    normals: Array


@dataclass(frozen=True, eq=False)
class Triangles:
    """The corners of the skeletons, (t, 3, 3), with their bulges."""

    corners: Array
    bulges: Bulges

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, triangles: Array | slice) -> "Triangles":
        return Triangles(self.corners[triangles], self.bulges[triangles])

    def points(self, local: Array) -> Array:
        """The points (t, m, 3) that have the same coordinates (m, 2) in each triangle."""
        x = _simplex.mapped(self.corners, local)
        if bulges := self.bulges:
            own = bulges.is_curved
            x[own] += _panel_modes.monomials(local, bulges.degree).T @ bulges.terms[bulges.row[own]]
        return x

    def on_each(self, local: Array) -> Jets:
        """The jets at those points."""
        sides = np.repeat((self.corners[:, 1:] - self.corners[:, :1])[:, :, None], len(local), 2)
        if bulges := self.bulges:
            own = bulges.is_curved
            sides[own] += (
                _with_slopes(local, bulges.degree)[1:] @ bulges.terms[bulges.row[own], None]
            )
        normals = np.cross(sides[:, 0], sides[:, 1]) / self._twice_areas[:, None, None]
        return Jets(self.points(local), sides[:, 0], sides[:, 1], normals)

    def at(self, triangle: Array, local: Array) -> Jets:
        """The jets at one point (m, 2) of each of some triangles."""
        corners, bulges = self.corners[triangle], self.bulges
        found = corners - corners[:, :1]
        found[:, 0] = corners[:, 0] + (local[:, None] @ found[:, 1:])[:, 0]
        curved = np.flatnonzero(bulges.is_curved[triangle])
        for own in (curved[lo : lo + _CHUNK] for lo in range(0, len(curved), _CHUNK)):
            monomials = _with_slopes(local[own], bulges.degree).swapaxes(0, 1)
            found[own] += monomials @ bulges.terms[bulges.row[triangle[own]]]
        normals = np.cross(found[:, 1], found[:, 2]) / self._twice_areas[triangle, None]
        return Jets(found[:, 0], found[:, 1], found[:, 2], normals)

    def over(self, triangle: Array, x: Array) -> Jets:
        """The jets over points of the skeletons."""
        return self.at(triangle, in_triangles(self.corners[triangle], x[:, None])[:, 0])

    def feet(self, triangle: Array, x: Array) -> Array:
        """The coordinates of points that lie on some of the triangles, by Newton's method."""
        local = in_triangles(self.chords[triangle], x[:, None])[:, 0]
        for _ in range(_NEWTON_STEPS if self.bulges else 0):
            local = local.clip(-0.2, 1.2)
            on, first, second, _ = self.at(triangle, local)
            tangent = np.stack([0 * on, first, second], axis=1)
            local += (step := in_triangles(tangent, (x - on)[:, None])[:, 0])
            if np.abs(step).max(initial=0.0) < 1e-8:
                break
        return local

    def pieces(self, parent: Array, corners: Array) -> "Triangles":
        """Those whose skeletons have these corners, each in the plane of its parent's."""
        bulges = self.bulges[parent]
        if bulges:
            bulges = bulges.on_pieces(in_triangles(self.corners[parent], corners))
        return Triangles(corners, bulges)

    @functools.cached_property
    def chords(self) -> Array:
        """The true corners."""
        return self.points(CORNERS) if self.bulges else self.corners

    @functools.cached_property
    def centers(self) -> Array:
        """The points over the centroids."""
        return (
            self.points(np.full((1, 2), 1 / 3))[:, 0] if self.bulges else self.corners.mean(axis=1)
        )

    @functools.cached_property
    def sizes_by_degree(self) -> Array:
        """For each curved triangle, the root mean square of each degree of its points' modes."""
        modes = self.higher_modes.copy()
        own = self.bulges.packed()
        linear = own.terms[:, 1:3] + (self.corners[:, 1:] - self.corners[:, :1])[own.is_curved]
        modes[:, :3] += _panel_modes.from_monomials()[1:3, :3].T @ linear
        starts = _panel_modes.count(np.arange(own.degree + 1) - 1)
        return np.sqrt(np.add.reduceat(dots(modes, modes), starts, axis=1))

    @functools.cached_property
    def higher_modes(self) -> Array:
        """The modes of the terms from degree 2 on, for each curved triangle."""
        terms = self.bulges.packed().terms
        return _panel_modes.from_monomials()[3 : terms.shape[1], : terms.shape[1]].T @ terms[:, 3:]

    @functools.cached_property
    def sags(self) -> Array:
        """A bound on the distance of each triangle from the flat one through its true corners."""
        found, own = np.zeros(len(self)), self.bulges.is_curved
        if self.bulges:
            local = lattice(6)[0]
            away = self[own].points(local) - _simplex.mapped(self.chords[own], local)
            found[own] = 1.25 * norms(away).max(axis=1)
        return found

    @functools.cached_property
    def _twice_areas(self) -> Array:
        return 2 * norms(areas(self.corners)) + 1e-300


@functools.cache
def lattice(rows: int) -> tuple[Array, Array]:
    """The points and the small triangles into which parallels to its sides cut a triangle."""
    i, j = np.tril_indices(rows + 1)
    number = np.full((rows + 2, rows + 2), -1)
    number[i - j, j] = np.arange(len(i))
    a, b, c, d = number[:-1, :-1], number[1:, :-1], number[:-1, 1:], number[1:, 1:]
    cells = np.stack([a, b, c, b, d, c], axis=-1).reshape(-1, 3)
    return np.column_stack([i - j, j]) / rows, cells[(cells >= 0).all(axis=1)]


def _with_slopes(local: Array, degree: int) -> Array:
    """The monomials at points, and their two derivatives: (3, m, monomials)."""
    values = _panel_modes.monomials(local, degree)
    n, b = np.tril_indices(degree + 1)
    every = np.arange(len(n))
    lower = (n - b)[:, None] * values[every - n], b[:, None] * values[every - n - 1]
    return np.stack([values, *lower]).swapaxes(1, 2)


@compiled
def _substitute(terms: Array, local: Array, degree: int) -> None:
    """Horner's rule in both variables, each of which is linear in the new ones."""
    count = terms.shape[1]
    sums = np.empty((2, count))
    for t in range(len(terms)):
        for axis in range(3):
            sums[1] = 0.0
            for b in range(degree, -1, -1):
                sums[0] = 0.0
                # The last step multiplies the sum over b, and the others that over a.
                for a in range(degree - b, -2, -1):
                    k = 1 if a < 0 else 0
                    start = local[t, 0, k]
                    first, second = local[t, 1, k] - start, local[t, 2, k] - start
                    for n in range(degree - b - max(a, 0), -1, -1):
                        for j in range(n + 1):
                            m = n * (n + 1) // 2 + j
                            value = start * sums[k, m]
                            value += first * sums[k, m - n] if j < n else 0.0
                            value += second * sums[k, m - n - 1] if j else 0.0
                            sums[k, m] = value + k * sums[0, m]
                    if a >= 0:
                        sums[0, 0] += terms[t, (a + b) * (a + b + 1) // 2 + b, axis]
            for m in range(count):
                terms[t, m, axis] = sums[1, m]

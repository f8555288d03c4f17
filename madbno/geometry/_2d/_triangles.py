"""Triangles with straight or curved sides. Points in the plane are complex numbers here."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from madbno._arrays import Array, frozen
from madbno._jit import compiled
from madbno.polynomials._gauss import gauss


@dataclass(frozen=True, eq=False)
class Arcs:
    """Graphs over their chords: γ(t) = middle + half (t + i (1 − t²) B(t)), for t in [−1, 1]."""

    start: Array
    end: Array
    bulge: Array  # (..., terms): the power series of B, which is real.

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, index: Array | slice | tuple[Array, Array]) -> "Arcs":
        return Arcs(self.start[index], self.end[index], self.bulge[index])

    @property
    def half(self) -> Array:
        """Half the chord."""
        return (self.end - self.start) / 2

    def heights(self, t: Array) -> Array:
        """(1 − t²) B(t), as (..., len(t))."""
        return self.bulge @ polynomial.polyvander(t, self.bulge.shape[-1] - 1).T * (1 - t * t)

    def at(self, t: Array) -> Array:
        """γ(t), as (..., len(t))."""
        return self.start[..., None] + self.half[..., None] * (1 + t + 1j * self.heights(t))

    def velocity(self, t: Array) -> Array:
        """γ′(t), as (..., len(t))."""
        n = np.arange(self.bulge.shape[-1])
        column = t[:, None]
        slopes = n * column ** np.maximum(n - 1, 0) - (n + 2) * column ** (n + 1)
        return self.half[..., None] * (1 + 1j * (self.bulge @ slopes.T))

    def cut(self, pieces: int) -> "Arcs":
        """Straight ones, each in so many equal pieces."""
        ends = np.linspace(self.start, self.end, pieces + 1, axis=1)
        return Arcs(ends[:, :-1].ravel(), ends[:, 1:].ravel(), self.bulge.repeat(pieces, axis=0))

    def reach(self) -> Array:
        """The largest distance from the chord, in half chords."""
        return np.abs(self.heights(np.linspace(-0.9, 0.9, 9))).max(axis=-1)


def arcs_through(start: Array, end: Array, points: Array, terms: int) -> tuple[Arcs, Array]:
    """The arcs that best fit points (n, k) between their ends, and the largest distances left."""
    half = (end - start)[:, None] / 2
    local = (points - start[:, None]) / half - 1
    t = local.real
    q, r = np.linalg.qr(polynomial.polyvander(t, terms - 1) * (1 - t * t)[..., None])
    along = q.transpose(0, 2, 1) @ local.imag[..., None]
    left = np.abs(((q @ along)[..., 0] - local.imag) * half).max(axis=1, initial=0.0)
    # Points that crowd leave the factor singular, and a tiny shift keeps the solve going.
    bulge = np.linalg.solve(r + 1e-300 * np.eye(terms), along)[..., 0]
    return Arcs(start, end, bulge), left


@dataclass(frozen=True, eq=False)
class Triangles:
    """Counter-clockwise triangles, whose side i runs from corner i to the next.

    Side 0 is the longest. A point's *local* coordinate is η + iξ, with η = λ₁ − λ₀ and
    ξ = λ₂ − ⅓ for its barycentric coordinates λ in the straight triangle. Neighbours need not
    match, and only sides on the domain's boundary are curved.
    """

    corners: Array  # (n, 3)
    bulge: Array  # (n, 3, terms), as in `Arcs`.

    @classmethod
    def of(cls, corners: Array, bulge: Array) -> "Triangles":
        """Triangles from counter-clockwise corners that start anywhere."""
        # The slight preference settles ties, which rounding would decide otherwise.
        lengths = np.abs(np.roll(corners, -1, axis=1) - corners) * [1, 1 - 1e-6, 1 - 2e-6]
        rows = np.arange(len(corners))[:, None]
        order = lengths.argmax(axis=1)[:, None] + [0, 1, 2]
        return cls(corners[rows, order % 3], bulge[rows, order % 3])

    @classmethod
    def join(cls, groups: Sequence["Triangles"]) -> "Triangles":
        """One group after another."""
        return cls(np.vstack([g.corners for g in groups]), np.vstack([g.bulge for g in groups]))

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, index: Array | slice) -> "Triangles":
        return Triangles(self.corners[index], self.bulge[index])

    @functools.cached_property
    def sides(self) -> Arcs:
        """The three sides of each triangle."""
        return Arcs(self.corners, np.roll(self.corners, -1, axis=1), self.bulge)

    @functools.cached_property
    def is_curved(self) -> Array:
        """Which triangles have a curved side."""
        return np.asarray(self.bulge.any(axis=(1, 2)))

    @functools.cached_property
    def axes(self) -> tuple[Array, Array]:
        """The steps in the plane for a unit of η, and of ξ."""
        a, b, c = self.corners.T
        return (b - a) / 2, ((c - a) + (c - b)) / 2

    @functools.cached_property
    def area(self) -> Array:
        """The areas, with every side taken as straight."""
        along, up = self.axes
        return (along.conj() * up).imag

    @functools.cached_property
    def gradients(self) -> tuple[Array, Array]:
        """∇η and ∇ξ."""
        along, up = self.axes
        return -1j * up / self.area, 1j * along / self.area

    @property
    def length(self) -> Array:
        """The longest side."""
        return 2 * np.abs(self.axes[0])

    @property
    def height(self) -> Array:
        """The least height."""
        return 2 * self.area / self.length

    def local(self, points: Array, triangle: Array | None = None) -> Array:
        """The local coordinates of points: (n, k) of them, or a flat array with their triangles."""
        index = np.s_[:, None] if triangle is None else np.s_[triangle]
        d = (points - self.corners[:, 0][index]).conj()
        eta, xi = ((gradient[index] * d).real for gradient in self.gradients)
        return (eta - 1) + 1j * (xi - 1 / 3)

    def map(self, reference: Array) -> Array:
        """The points (n, k) to which k points of the straight triangle move as its sides bend."""
        return _mapped(self.corners, self.bulge, np.ascontiguousarray(reference))

    def stretch(self, reference: Array) -> Array:
        """The factor (n, k) by which `map` changes areas."""
        factor = np.ones((len(self), len(reference)))
        curved = self.sides[self.is_curved]
        along, up = (np.outer(axis[self.is_curved], np.ones(len(reference))) for axis in self.axes)
        weights = barycentric(reference)
        slopes = np.array([[-0.5, 0.5, 0], [-0.5, -0.5, 1]])
        for side in range(3):
            a = weights[:, side]
            b = weights[:, (side + 1) % 3]
            series = curved.bulge[:, side].T
            bulge, rise = (
                polynomial.polyval(b - a, c) for c in (series, polynomial.polyder(series))
            )
            for axis, (da, db) in zip((along, up), slopes[:, [side, (side + 1) % 3]], strict=True):
                change = (da * b + a * db) * bulge + a * b * (db - da) * rise
                axis += 4j * curved.half[:, side, None] * change
        factor[self.is_curved] = (along.conj() * up).imag / self.area[self.is_curved, None]
        return factor

    def quartered(self) -> "Triangles":
        """Each triangle cut in four, through the middles of its sides."""
        sides = self.sides
        terms = self.bulge.shape[2]
        # Written so that both triangles of a side find the very same middle.
        middle = (sides.start + sides.end) / 2 + 1j * sides.half * self.bulge[..., 0]
        halves = np.zeros((2, *self.bulge.shape))
        bent = np.asarray(self.bulge.any(axis=2))
        t = (gauss(2 * terms + 4)[0] + 1) / 2
        for i, (start, end) in enumerate(((sides.start, middle), (middle, sides.end))):
            halves[i][bent] = arcs_through(
                start[bent], end[bent], sides[bent].at(t - 1 + i), terms
            )[0].bulge
        corners = np.stack([self.corners, middle, np.roll(middle, 1, axis=1)], axis=2)
        bulge = np.stack([halves[0], 0 * self.bulge, np.roll(halves[1], 1, axis=1)], axis=2)
        return Triangles.of(
            np.vstack([corners.reshape(-1, 3), middle]),
            np.vstack([bulge.reshape(-1, 3, terms), 0 * self.bulge]),
        )

    def edges(self) -> tuple[Arcs, Array, Array]:
        """The distinct sides; and for each side (n, 3), which it is and its direction, ±1."""
        sides = self.sides
        start, end = sides.start.ravel(), sides.end.ravel()
        _, vertex = np.unique(start, return_inverse=True)
        following = np.roll(vertex.reshape(-1, 3), -1, axis=1).ravel()
        key = np.minimum(vertex, following) * len(vertex) + np.maximum(vertex, following)
        _, first, edge = np.unique(key, return_index=True, return_inverse=True)
        arcs = Arcs(start[first], end[first], self.bulge.reshape(len(start), -1)[first])
        sign = np.where(start == arcs.start[edge], 1.0, -1.0)
        return arcs, edge.reshape(-1, 3), sign.reshape(-1, 3)


@compiled
def _mapped(corners: Array, bulge: Array, reference: Array) -> Array:
    """The points Σ λᵢ xᵢ + Σ 2i (xᵢ₊₁ − xᵢ) λᵢ λᵢ₊₁ Bᵢ(λᵢ₊₁ − λᵢ), for corners xᵢ and bulges Bᵢ."""
    top = reference.imag + 1 / 3
    shares = (1 - top - reference.real) / 2, (1 - top + reference.real) / 2, top
    points = np.empty((len(corners), len(reference)), np.complex128)
    series = np.empty(len(reference))
    for n, x in enumerate(corners):
        for k in range(len(reference)):
            points[n, k] = x[0] + (shares[1][k] * (x[1] - x[0]) + top[k] * (x[2] - x[0]))
        for side in range(3):
            if not bulge[n, side].any():
                continue
            a = shares[side]
            b = shares[(side + 1) % 3]
            series[:] = 0.0
            for coefficient in bulge[n, side, ::-1]:
                for k in range(len(reference)):
                    series[k] = series[k] * (b[k] - a[k]) + coefficient
            across = 2j * (x[(side + 1) % 3] - x[side])
            for k in range(len(reference)):
                points[n, k] += across * (a[k] * b[k] * series[k])
    return points


def barycentric(local: Array) -> Array:
    """λ, (..., 3), for local coordinates."""
    top = local.imag + 1 / 3
    return np.stack([(1 - top - local.real) / 2, (1 - top + local.real) / 2, top], axis=-1)


@functools.cache
def lattice(rows: int) -> Array:
    """The corners of the rows² equal triangles that make up one, drawn in from its sides."""
    i, j = np.tril_indices(rows + 1)
    return frozen((1 - 1e-5) * ((2 * j - i) / rows + 1j * (2 / 3 - i / rows)))


def as_complex_points(points: Array) -> Array:
    """Points (..., 2) as complex numbers."""
    return points[..., 0] + 1j * points[..., 1]


def as_plane_points(z: Array) -> Array:
    """Complex numbers as points (..., 2)."""
    return np.stack([z.real, z.imag], axis=-1)

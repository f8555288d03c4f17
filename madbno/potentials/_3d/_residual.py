"""A source function less its polynomials on tetrahedra, at points other than the nodes."""

import functools
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled
from madbno.geometry._3d._tetrahedra import volumes
from madbno.polynomials import _simplex
from madbno.potentials._3d._lattice import inverses_of, planes
from madbno.potentials._errors import RANDOM_RULES

# Points in each tetrahedron: for a first check of a fit, and for a random rule.
_FEW = 8
_RANDOM = 200

_BLOCK = 64


class Residual:
    """f − fit for modes (b, cells, modes). `sample` gives f at points (..., 3) of the frame."""

    def __init__(
        self, sample: Callable[[Array], Array], corners: Array, degree: int, modes: Array
    ) -> None:
        self._sample = sample
        self._corners = corners
        self._degree = degree
        self._modes = modes

    def at_a_few_points(self, witnesses: Array) -> tuple[Array, Array]:
        """The largest |f − fit|, (b, cells), and where that is, (b, cells, 3).

        It is sought at a few points of each cell, and at those `witnesses` that the cells hold:
        points at which an earlier fit was seen to fail.
        """
        count = len(self._corners)
        points = [_simplex.mapped(self._corners, _evenly(_FEW, np.full(3, 0.5))).reshape(-1, 3)]
        cells = [np.repeat(np.arange(count), _FEW)]
        for some in np.array_split(witnesses, 1 + len(witnesses) * count // 2**20):
            local = np.einsum("pci,cij->pcj", some[:, None] - self._corners[:, 0], self._inverses)
            witness, cell = np.nonzero(np.minimum(local.min(axis=2), 1 - local.sum(axis=2)) > -1e-9)
            points.append(some[witness])
            cells.append(cell)
        missed, where = self._nothing()
        self._note(np.vstack(points), np.concatenate(cells), missed, where)
        return missed, where

    def scanned(self, chosen: Array, width: float) -> tuple[Array, Array]:
        """The worst misses on some cells, on a lattice with a point in any ball of this width."""
        missed, where = self._nothing()
        for plane in planes(self._corners, width):
            if (own := chosen[plane.cell]).any():
                self._note(plane.points[own], plane.cell[own], missed, where)
        return missed, where

    def integrals(self, chosen: Array) -> Array:
        """∫ (f − fit) over some cells, as (b, cells), by random rules that have no bias."""
        rng = np.random.default_rng(0)
        found = np.zeros(self._modes.shape[:2], self._modes.dtype)
        for group in np.array_split(rng.permutation(np.flatnonzero(chosen)), RANDOM_RULES):
            local = _evenly(_RANDOM, rng.random(3))
            means = _simplex.modes(local, self._degree).mean(axis=0)
            for part in np.array_split(group, 1 + len(group) * len(found) // 2**13):
                if len(part):
                    values = self._sample(_simplex.mapped(self._corners[part], local))
                    found[:, part] = values.mean(axis=2) - self._modes[:, part] @ means
        return found * volumes(self._corners)

    def _nothing(self) -> tuple[Array, Array]:
        return np.zeros(self._modes.shape[:2]), np.zeros((*self._modes.shape[:2], 3))

    def _note(self, points: Array, cell: Array, missed: Array, where: Array) -> None:
        """Raise `missed` to what is seen at these points, and move `where` along."""
        order = np.argsort(cell, kind="stable")
        points, cell = points[order], cell[order]
        values = np.ascontiguousarray(self._sample(points), self._modes.dtype)
        shape = self._corners, self._inverses, _simplex.exponents(3, self._degree)
        _note_largest(*shape, self._monomials, points, cell, values, missed, where)

    @functools.cached_property
    def _monomials(self) -> Array:
        return self._modes @ _simplex.to_monomials(3, self._degree)

    @functools.cached_property
    def _inverses(self) -> Array:
        return inverses_of(self._corners)


def _evenly(count: int, shift: Array) -> Array:
    """Local coordinates that fill the tetrahedron evenly, and without bias for a random shift."""
    cube = (shift + np.arange(1, count + 1)[:, None] / 1.2207440846 ** np.arange(1, 4)) % 1
    return 1e-7 + (1 - 4e-7) * np.diff(np.sort(cube, axis=1), axis=1, prepend=0.0)


@compiled
def _note_largest(
    corners: Array,
    inverses: Array,
    exponents: Array,
    monomials: Array,
    points: Array,
    cell: Array,
    values: Array,
    missed: Array,
    where: Array,
) -> None:
    """Raise each cell's `missed` and `where` to its worst point. Points are sorted by cell."""
    powers = np.ones((3, exponents.max() + 2, _BLOCK))
    terms = np.empty((len(exponents), _BLOCK))
    left = np.empty(_BLOCK, values.dtype)
    lo = 0
    while lo < len(points):
        c = cell[lo]
        n = 1
        while n < _BLOCK and lo + n < len(points) and cell[lo + n] == c:
            n += 1
        for axis in range(3):
            for t in range(n):
                powers[axis, 1, t] = -0.25  # The monomials are about the centroid.
                for i in range(3):
                    powers[axis, 1, t] += (points[lo + t, i] - corners[c, 0, i]) * inverses[
                        c, i, axis
                    ]
            for p in range(2, powers.shape[1]):
                for t in range(n):
                    powers[axis, p, t] = powers[axis, p - 1, t] * powers[axis, 1, t]
        for m, (i, j, k) in enumerate(exponents):
            for t in range(n):
                terms[m, t] = powers[0, i, t] * powers[1, j, t] * powers[2, k, t]
        for b in range(len(values)):
            left[:n] = values[b, lo : lo + n]
            for m in range(len(exponents)):
                coefficient = monomials[b, c, m]
                for t in range(n):
                    left[t] -= coefficient * terms[m, t]
            for t in range(n):
                if abs(left[t]) > missed[b, c]:
                    missed[b, c] = abs(left[t])
                    where[b, c] = points[lo + t]
        lo += n

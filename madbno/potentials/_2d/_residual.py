"""A source function less its polynomials, at points other than the nodes."""

import functools
import math
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array, frozen
from madbno.geometry._2d._triangles import Triangles, barycentric, lattice
from madbno.potentials._2d import _polynomials
from madbno.potentials._2d._volume import VolumeMesh2D
from madbno.potentials._errors import RANDOM_RULES, VALUES_AT_ONCE

# Points that are worked on at once, which keeps them in the cache.
_POINTS_AT_ONCE = 2**15


class Residual:
    """f − fit on some triangles, in the units of the frame, for modes (b, triangles, modes).

    `sample` gives f at points (triangles, k, 2) in the user's coordinates. Other points are complex
    numbers of the frame.
    """

    def __init__(
        self,
        volume: VolumeMesh2D,
        sample: Callable[[Array], Array],
        triangles: Triangles,
        modes: Array,
    ) -> None:
        self._volume = volume
        self._sample = sample
        self._triangles = triangles
        self._modes = modes
        self._degree = volume.elements.degree
        self._step = min(_POINTS_AT_ONCE, max(VALUES_AT_ONCE // max(len(modes), 1), 256))

    def up_to_the_sides(self, witnesses: Array) -> tuple[Array, Array]:
        """The largest |f − fit|, (b, triangles), and where that is.

        It is sought on a coarse lattice that reaches the sides, and at those `witnesses` that the
        triangles hold: points at which an earlier fit was seen to fail.
        """
        count = len(self._triangles)
        coarse = lattice(self._degree + 1)
        missed, where = self._nothing()
        self._seek(np.arange(count), coarse, missed, where, near_sides=True)
        for z, triangle in zip(witnesses, self._holders(witnesses), strict=True):
            if triangle >= 0:
                self._note(np.array([triangle]), np.array([[z]]), missed, where, near_sides=True)
        return missed, where

    def scanned(self, chosen: Array, width: float) -> tuple[Array, Array]:
        """The same for some triangles, on a lattice with a point in every disk of this width.

        No point of a triangle is further from a corner than 1/√3 of its longest side.
        """
        triangles = self._triangles
        sides = np.abs(triangles.sides.half) * 2 * (1 + 2 * triangles.sides.reach())
        rows = 4 * np.ceil(sides.max(axis=1) / (width * math.sqrt(3) / 2) / 4).astype(int)
        # An arc is off the boundary by up to 1e-4 of its length.
        near_sides = triangles.height < 1e-3 * rows * triangles.length
        missed, where = self._nothing()
        chosen = chosen & (rows > self._degree + 1)
        for count, is_near in set(zip(rows[chosen], near_sides[chosen], strict=True)):
            group = np.flatnonzero(chosen & (rows == count) & (near_sides == is_near))
            self._seek(group, _upright(count), missed, where, is_near)
        return missed, where

    def integrals(self, chosen: Array) -> Array:
        """∫ (f − fit) over some triangles, as (b, triangles), by random rules that have no bias."""
        rng = np.random.default_rng(0)
        rows = self._degree + 1
        found = np.zeros(self._modes.shape[:2], self._modes.dtype)
        for group in np.array_split(rng.permutation(np.flatnonzero(chosen)), RANDOM_RULES):
            reference = _stratified(rows, rng)
            for part in np.array_split(group, 1 + len(group) * len(reference) // self._step):
                if len(part):
                    triangles = self._triangles[part]
                    values = self._at(part, triangles.map(reference), near_sides=True)
                    weights = triangles.stretch(reference) * triangles.area[:, None]
                    found[:, part] = (values * weights).mean(axis=2)
        return found

    def _nothing(self) -> tuple[Array, Array]:
        return np.zeros(self._modes.shape[:2]), np.zeros(self._modes.shape[:2], complex)

    def _seek(
        self, group: Array, reference: Array, missed: Array, where: Array, near_sides: bool
    ) -> None:
        """`_note` at the same points of each triangle of a group."""
        for some in np.array_split(reference, 1 + len(reference) // self._step):
            step = max(self._step // len(some), 1)
            for part in (group[lo : lo + step] for lo in range(0, len(group), step)):
                self._note(part, self._triangles[part].map(some), missed, where, near_sides)

    def _note(self, part: Array, z: Array, missed: Array, where: Array, near_sides: bool) -> None:
        """Raise `missed` to what is seen at points (part, k), and move `where` along."""
        values = np.abs(self._at(part, z, near_sides))
        worst = values.argmax(axis=2)
        found = np.take_along_axis(values, worst[..., None], axis=2)[..., 0]
        is_larger = found > missed[:, part]
        where[:, part] = np.where(is_larger, z[np.arange(len(part)), worst], where[:, part])
        missed[:, part] = np.maximum(found, missed[:, part])

    def _at(self, part: Array, z: Array, near_sides: bool) -> Array:
        domain = self._volume.domain
        triangles = self._triangles[part]
        modes = self._modes[:, part]
        if near_sides:
            points = self._volume.points_inside(triangles, z)
            z = domain.frame.to_local(points) @ [1, 1j]
        else:
            in_user_units = z * (1 / domain.frame.scale) + complex(*domain.frame.center)
            points = in_user_units.view(float).reshape(*z.shape, 2)
        values: Array = self._sample(points) * domain.frame.scale**-2
        parts = [(1, modes.real), (1j, modes.imag)] if np.iscomplexobj(modes) else [(1, modes)]
        for unit, real in parts:
            if real.any():
                polynomials = _polynomials.from_modes(real, self._degree)
                values = values - unit * _polynomials.evaluate_each(polynomials, triangles.local(z))
        return values

    def _holders(self, z: Array) -> Array:
        """The triangle that holds each point, or −1. A curved one reaches beyond its chord."""
        triangles = self._triangles
        beyond = triangles.sides.reach().max(axis=1) * triangles.length / triangles.height
        found = np.full(len(z), -1)
        for i, point in enumerate(z):
            depth = barycentric(triangles.local(np.array([[point]]))[:, 0]).min(axis=1)
            if (holds := depth >= -1e-9 - beyond).any():
                found[i] = np.where(holds, depth, -np.inf).argmax()
        return found


@functools.lru_cache(maxsize=32)
def _upright(rows: int) -> Array:
    """Of the rows² equal triangles that make up one, the centres of those that stand as it does."""
    i, j = np.tril_indices(rows)
    return frozen((2 * j - i) / rows + 1j * (2 / 3 - (i + 2 / 3) / rows))


def _stratified(rows: int, rng: np.random.Generator) -> Array:
    """A random point in each of the rows² equal triangles that make up one."""
    upright = _upright(rows)
    # Another stands on its head below each, apart from those of the last row.
    inverted = upright[:-rows] - 2j / 3 / rows
    shares = rng.dirichlet(np.ones(3), rows**2)
    offsets = (shares[:, 1] - shares[:, 0] + 1j * (shares[:, 2] - 1 / 3)) / rows
    return np.append(upright + offsets[: len(upright)], inverted - offsets[len(upright) :])

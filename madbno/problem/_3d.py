"""A problem in 3D."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._3d._region import Region3D
from madbno.potentials._3d._elements import Cells, Skin
from madbno.potentials._3d._source import Volume3D
from madbno.potentials._no_volume import NoVolume
from madbno.potentials._volume import Volume
from madbno.problem._media import Island, islands_of
from madbno.problem._problem import Problem

# By default the faces get about this many point charges.
# Where there are many faces, their creases take so many basis functions that more points cost
# little.
_ON_FACES = 700
_ON_MANY_FACES = 1300
_MANY = 100

# From so many radians across a cell on, or this α × its size, its level of u is held.
_HOLDS = 2.0

# Radians of the fastest data from one charge to the next.
_PHASE = 0.8

# The resolution that a dipole needs, over its distance from the boundary, times the digits.
_PER_DISTANCE = 9.0

# At the tip of a round cone, by its solid angle over π, a Dirichlet solution goes as r to this.
_CONES = {
    1.0: 1.78,
    2.0: 1.0,
    2.52: 0.77,
    3.0: 0.6,
    3.41: 0.463,
    3.73: 0.346,
    3.93: 0.245,
    4.0: 0.12,
}


@dataclass(frozen=True, eq=False)
class Problem3D(Problem):
    """A problem whose pieces are faces and spheres. Lengths are in the frame, unless inherited."""

    domain: Region3D

    @functools.cached_property
    def free_bodies(self) -> Array:
        is_free = ~self.rows.sets_level
        if self.domain.is_exterior or not (
            self.kernels[-1].has_constant_solutions and is_free.any()
        ):
            return np.zeros((0, len(is_free)), bool)
        is_free &= np.array([m.kernel.has_constant_solutions for m in self.cell_media])[
            self.piece_cells
        ]
        body = self.domain.piece_bodies
        return (np.setdiff1d(body, body[~is_free])[:, None] == body) & ~self.is_seam

    @functools.cached_property
    def islands(self) -> list[Island]:
        """The groups of cells whose net flux needs an equation of its own.

        One in which u is held counts only if other cells surround it.
        """
        assert self.partition is not None
        cell, count = self.piece_cells, len(self.cell_media)
        sizes = np.zeros(count)
        np.maximum.at(sizes, cell, self.shell_sizes / self.domain.frame.scale)
        is_held = sizes * [medium.kernel.rate for medium in self.cell_media] > _HOLDS
        is_held[0] |= self.domain.is_exterior
        holds = self.rows.holds(sizes[cell], _HOLDS)
        found = islands_of(self.partition, self.contrasts, is_held)
        return [own for own in found if own.around or not own.cells[cell[holds]].any()]

    def without_spheres(self) -> "Problem3D":
        """The same problem, with curved triangles for any spheres."""
        domain = self.domain.without_spheres
        first = np.zeros(len(domain.labels), int)
        first[self.domain.piece_parts] = np.arange(len(self.rows))
        return replace(self, domain=domain, rows=self.rows[first[domain.piece_parts]])

    def with_seams(self, bodies: Array) -> Array:
        if self.partition is None:
            return bodies
        body = self.domain.piece_bodies
        return np.array([np.isin(body, body[own]) for own in bodies], bool).reshape(bodies.shape)

    def in_bodies(self, bodies: Array, points: Array) -> Array:
        if (bodies := self.with_seams(bodies)).all():
            return np.ones((len(bodies), len(points)), bool)
        return bodies[:, self.domain.nearest(self.domain.frame.to_local(points))[0]]

    def resolution_for(self, distance: float) -> float:
        return _PER_DISTANCE * distance / math.log(1 / self.working_tol)

    def volume(self, saved: tuple[Cells, Skin] | None) -> Volume:
        """The mesh for sources, which is made on first use unless a file had it."""
        if self.has_materials:
            reason = "in 3D, materials and the whole space take no source f; PointSources work"
            return NoVolume(self.domain, reason)
        return Volume3D(
            self.kernel,
            self.domain,
            self.working_tol,
            self.resolution,
            particular=True,
            saved=saved,
        )

    @property
    def size(self) -> float:
        """The domain's size in local coordinates."""
        return self.domain.frame.size * self.domain.frame.scale

    @property
    def asked(self) -> float:
        """The frequency that the equation and the user's resolution call for."""
        wanted = 2 * np.pi / self.resolution if self.resolution else 0.0
        # Along the boundary a decaying solution need not vary as fast as it decays.
        is_damped = all(kernel.decay >= 2 * kernel.wavenumber for kernel in self.kernels)
        own = self.own_rate * (0.5 if is_damped and self.kernels[0].decay else 1.0)
        return max(wanted, own) / self.domain.frame.scale

    @property
    def spacing(self) -> float:
        """The usual distance between point charges."""
        count = _ON_MANY_FACES if len(self.domain.faces) > _MANY and self.tol < 3e-3 else _ON_FACES
        usual = min(math.sqrt(self.domain.faces.area.sum() / count) or np.inf, self.size / 16)
        return min(usual, 1.5 * _PHASE / max(self.asked, 1e-300))

    @property
    def frequency(self) -> float:
        return max(_PHASE / self.spacing, self.asked) * self.domain.frame.scale

    @property
    def typical(self) -> float:
        """The frequency of ordinary data, for which the edges are resolved."""
        return max(4 / self.size, 0.7 * self.asked)

    @functools.cached_property
    def crease_exponents(self) -> Array:
        """The λ in r^λ at each crease of angle θ: π/θ, or π/2θ where the rows' order changes."""
        faces = self.domain.faces
        is_mixed = np.not_equal(*self.rows.has_slope[faces.beside].T)
        return np.pi / faces.angles / np.where(is_mixed, 2, 1)

    @functools.cached_property
    def may_jump(self) -> Array:
        """Which creases lie between two Dirichlet parts."""
        faces = self.domain.faces
        is_junction = np.not_equal(*self.domain.piece_data[faces.beside].T)
        return is_junction & ~self.rows.has_slope[faces.beside].any(axis=1)

    @functools.cached_property
    def tips(self) -> tuple[Array, Array]:
        """The rough exponent that each vertex's solid angle causes, and its body's size."""
        faces = self.domain.faces
        exponents = np.interp(faces.solid_angles / np.pi, list(_CONES), list(_CONES.values()))
        is_held = np.zeros(len(exponents), bool)
        sizes = np.ones(len(exponents))
        is_held[faces.ends[~self.rows.has_slope[faces.beside].all(axis=1)]] = True
        sizes[faces.ends] = self.shell_sizes[faces.beside]
        return np.where(is_held, exponents, np.maximum(exponents, 0.8)), sizes

    @functools.cached_property
    def shell_sizes(self) -> Array:
        """The size of the closed surface that each piece belongs to."""
        domain = self.domain
        shell = self.domain.piece_shells
        lo, hi = np.full((2, shell.max() + 1, 3), [[[np.inf]], [[-np.inf]]])
        faces = domain.faces
        for bound, extreme in ((lo, np.minimum), (hi, np.maximum)):
            extreme.at(bound, shell[faces.beside], faces.vertices[faces.ends])
        return np.append(
            norms(hi - lo)[shell[: len(faces)]], [2 * s.radius for s in domain.spheres]
        )

"""Absorbers: points within holes, which keep Green's formula from false resonances.

Outside a cell the formula gives 0. The Galerkin equations ask that only at the surface, which is
not enough at an eigenfrequency of a hole; and under a Neumann condition, k = 0 is one. So each
absorber adds an unknown σ with the equation

    the formula's value there + the other absorbers' fields + Z σ = 0,

and σ acts on the other equations as a charge does. For the exact solution σ = 0. With Im Z > 0 the
hole's modes are damped, as in the modified Green's functions of Jones and of Ursell.
"""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.elements._surface import Surface, Wall
from madbno.geometry._3d._remesh import spaced
from madbno.geometry._3d._vectors import areas, units

# A hole has no eigenfrequency but 0 until it is so many radians across.
_SMALL = 1.5

# The radians between two absorbers, and the square radians of the surface that earn one more.
_APART = 2.0
_AREA = 12.0
_FEWEST = 8

# Re Z × 4π × the depth. Above 1 it keeps the single layer's matrix definite.
_STIFFNESS = 3.0

# Among waves, Im Z over the k / 4π that a charge radiates.
_LOSS = 3.0


class Absorbers(NamedTuple):
    """Points of the frame, with the cell and the Z of each."""

    x: Array
    cell: Array
    impedance: Array


def absorbers_of(surface: Surface) -> Absorbers:
    """Without waves a hole needs one if its whole surface has a Neumann condition, or else none."""
    found = [(np.zeros((0, 3)), np.zeros(0, int), np.zeros(0))]
    for cell, wall in (own for shell in surface.shells for own in shell.walls.items()):
        k, size = surface.kernels[cell].wavenumber, wall.size
        is_small = k * size < _SMALL
        if wall.sign < 0 and not (is_small and surface.solves_flux[wall.faces].any()):
            area = norms(areas(wall.shape.corners)).sum()
            count = 1 if is_small else int(_FEWEST + area * k**2 / _AREA)
            x, depth = _within(surface, wall, 16 + 8 * count)
            kept = spaced(x, np.full(len(x), min(_APART / (k or 1), size / 6)))[:count]
            impedance = (
                _STIFFNESS / depth[kept]
                if is_small
                else np.full(len(kept), 1j * _LOSS * max(k, 1 / depth[0]))
            )
            found.append((x[kept], np.full(len(kept), cell), impedance / (4 * np.pi)))
    return Absorbers(*map(np.concatenate, zip(*found, strict=True)))


def _within(surface: Surface, wall: Wall, count: int) -> tuple[Array, Array]:
    """Points on chords of a hole, deepest first, and their depths."""
    rng = np.random.default_rng(0)
    weights = norms(areas(wall.shape.corners))
    chosen = rng.choice(len(weights), count, p=weights / weights.sum())
    starts, _, _, normals = wall.shape.at(chosen, rng.dirichlet([2, 2, 2], count)[:, 1:])
    step = wall.size * units(normals)
    starts += (2 * surface.domain.surface_tol + 1e-11) * units(step)
    x = (
        starts
        + (rng.uniform(0.1, 0.5, count) * surface.domain.reach(starts, starts + step))[:, None]
        * step
    )
    depth = surface.domain.nearest(x)[2]
    order = np.argsort(-depth, kind="stable")[: (depth > depth.max() / 4).sum()]
    return x[order], depth[order]

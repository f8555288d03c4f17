"""Absorbers: lossy points outside the domain, which keep a single layer from false resonances.

A single layer also solves the Dirichlet problem within each body or hole, and so fails at that
problem's eigenfrequencies. A few points that scatter and absorb damp those modes, as in the
modified Green's functions of Jones and of Ursell. Each is one more unknown, with the equation

    the other layers' potential there + (1 + loss) × (ik / 4π) × its charge = 0.

Its field solves the equation in the domain, so it adds no error there.
"""

import numpy as np

from madbno._arrays import Array
from madbno.engines.elements._mesh import Mesh
from madbno.geometry._3d._panels import Panels
from madbno.geometry._3d._partition import Partition3D
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._remesh import spaced
from madbno.problem._3d import Problem3D

# In radians: the least distance from the surface, and that between two. A body with an
# eigenfrequency below k has room at π / 2.
_DEPTH = 1.3
_APART = 2.6
_LOSS = 3.0

# An absorber is a square with sides of so many radians.
_SIDE = 1e-5


def absorbers_for(problem: Problem3D, mesh: Mesh) -> tuple[Array, Array | None]:
    """Those of the domain; or of one cell after another, and the cell of each."""
    scale = problem.domain.frame.scale
    if not isinstance(partition := problem.partition, Partition3D):
        panels = mesh.panels[~problem.is_thin[mesh.face]]
        return _outside(problem.domain, problem.kernel.wavenumber / scale, panels), None
    found = []
    for cell, medium in enumerate(problem.cell_media):
        own = mesh.only(np.flatnonzero(partition.cell[mesh.face] == cell))
        is_back = partition.is_back[own.face, None, None]
        corners = np.where(is_back, own.panels.corners[:, ::-1], own.panels.corners)
        panels = Panels(corners, problem.domain.faces.normals[own.face])
        found.append(_outside(partition.region(cell), medium.kernel.wavenumber / scale, panels))
    return np.vstack(found), np.repeat(np.arange(len(found)), list(map(len, found)))


def _outside(domain: Region3D, k: float, panels: Panels) -> Array:
    """Points that are spread through all that the surface encloses outside the domain."""
    size = domain.frame.size * domain.frame.scale
    if k * size < 2 * _DEPTH or not len(panels):
        return np.zeros((0, 3))
    rng = np.random.default_rng(0)
    count = int(400 + 4 * panels.areas.sum() * k**2)
    chosen = rng.choice(len(panels), count, p=panels.areas / panels.areas.sum())
    step = size * panels.normals[chosen]
    starts = panels.centers[chosen] + 10 * (domain.surface_tol + 1e-9) * step
    chords = domain.reach(starts, starts + step)
    shares = np.where(rng.random(count) < 0.5, 0.5, rng.uniform(0.1, 0.5, count))
    x = (starts + (shares * chords)[:, None] * step)[chords < 1]
    depth = domain.nearest(x)[2]
    is_deep = (k * depth > _DEPTH) & ~domain.encloses(x)
    x = x[is_deep][np.argsort(-depth[is_deep], kind="stable")]
    return x[spaced(x, np.full(len(x), _APART / k))]


def as_panels(x: Array, k: float) -> tuple[Panels, complex]:
    """Tiny squares, and what is to be added to the Galerkin entry of each with itself."""
    side = _SIDE / k if len(x) else 1.0
    square = side / 2 * np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    panels = Panels(x[:, None] + square, np.tile([0.0, 0.0, 1.0], (len(x), 1)))
    return panels, 1j * _LOSS * k / (4 * np.pi) * side**4

"""Test data and test points for a problem in 3D."""

import numpy as np

from madbno._arrays import Array, dots
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._vectors import units
from madbno.problem._3d import Problem3D


def generic_data(problem: Problem3D, x: Array, piece: Array, count: int) -> Array:
    """Random waves, the same on all parts or different on each, and gentle on a small body."""
    rng = np.random.default_rng(1)
    domain = problem.domain
    sizes = problem.shell_sizes[piece]
    group = np.unique([domain.piece_parts, domain.piece_shells], axis=1, return_inverse=True)[1]
    directions = units(rng.normal(size=(count, group.max() + 1, 3)))
    phases = rng.uniform(0, 2 * np.pi, directions.shape[:2])
    directions[::2], phases[::2] = directions[::2, :1], phases[::2, :1]
    phases[0] = 0.0
    group = group.ravel()[piece]
    frequency = np.linspace(0.15, 1, count)[:, None] * np.maximum(problem.typical, 2 / sizes)
    waves = np.cos(frequency * dots(directions[:, group], x) + phases[:, group])
    return waves * problem.unit(sizes / domain.frame.scale / 2, piece)


def generic_at_nodes(problem: Problem3D, boundary: BoundaryMesh3D, count: int) -> Array:
    """`generic_data` at the nodes, of which some follow the normal where they are fluxes."""
    data = generic_data(problem, boundary.local_nodes, boundary.piece, count)
    is_flux = problem.is_neumann[boundary.piece]
    for axis, row in enumerate(data[::2][:3]):
        row[is_flux] *= boundary.normals[is_flux, 2 - axis]
    return data


def along_normals(
    problem: Problem3D,
    boundary: BoundaryMesh3D,
    count: int,
    sign: int,
    rng: np.random.Generator,
    reach: float = 0.0,
) -> Array:
    """Points up to halfway to the opposite wall."""
    share = np.cumsum(np.sqrt(boundary.weights))
    node = np.searchsorted(share, (np.arange(count) + rng.random(count)) / count * share[-1])
    x = boundary.local_nodes[node]
    step = sign * (reach or problem.size) * boundary.normals[node]
    room = problem.domain.reach(
        x + 10 * (problem.domain.surface_tol + 1e-9) * units(step), x + step
    )
    return x + (room * rng.uniform(0.15, 0.5, count))[:, None] * step

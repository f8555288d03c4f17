"""Test data for interfaces; and test data and test points for a problem in 3D."""

import numpy as np

from madbno._arrays import Array, dots
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._vectors import units
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions


def of_sources(conditions: Conditions, frequencies: Array, rng: np.random.Generator) -> Array:
    """Data such as sources leave: those of a random wave in each compartment, (b, n).

    `frequencies` are (b, n) or (b, 1), in the user's units. Every material has fluxes of one size,
    but in every other row the first has a u of size 1, as in an applied field.
    """
    problem, boundary = conditions.problem, conditions.boundary
    cell = problem.piece_cells[boundary.piece]
    own = problem.compartments[cell]
    shape = len(frequencies), own.max() + 1
    slowest = np.full(shape, np.inf)
    np.minimum.at(slowest.T, own, np.broadcast_to(frequencies, (shape[0], len(own))).T)
    vectors = units(rng.normal(size=(*shape, problem.domain.dim))) * slowest[..., None]
    x = boundary.points.relative_to(problem.domain.frame.center)
    phases = dots(vectors[:, own], x) + rng.uniform(0, 2 * np.pi, shape)[:, own]
    sizes = np.abs(problem.contrasts).min() / np.abs(problem.contrasts[cell])
    sizes = np.where((np.arange(shape[0])[:, None] % 2 == 1) & (own == 0), 1.0, sizes)
    flux = -sizes * np.sin(phases) * dots(vectors[:, own], boundary.normals)
    return conditions.known(sizes * np.cos(phases), flux, problem.is_interface)


def generic_data(
    problem: Problem3D, x: Array, piece: Array, count: int, fastest: float = np.inf
) -> Array:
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
    frequency = np.linspace(0.15, 1, count)[:, None] * np.maximum(
        min(problem.typical, fastest), 2 / sizes
    )
    waves = np.cos(frequency * dots(directions[:, group], x) + phases[:, group])
    return waves * problem.unit(sizes / domain.frame.scale / 2, piece)


def generic_at_nodes(conditions: Conditions, count: int, fastest: float = np.inf) -> Array:
    """`generic_data` at the nodes, of which some follow the normal where they are fluxes.

    On interfaces they are those `of_sources`.
    """
    problem, boundary = conditions.problem, conditions.boundary
    assert isinstance(problem, Problem3D)
    assert isinstance(boundary, BoundaryMesh3D)
    data = generic_data(problem, boundary.local_nodes, boundary.piece, count, fastest)
    is_flux = problem.rows.has_slope[boundary.piece]
    for axis, row in enumerate(data[::2][:3]):
        row[is_flux] *= boundary.normals[is_flux, 2 - axis]
    data *= ~conditions.is_seam
    if not problem.is_interface.any():
        return data
    frequencies = (
        np.linspace(0.15, 1, count)[:, None]
        * min(problem.typical, fastest)
        * problem.domain.frame.scale
    )
    return data + of_sources(conditions, frequencies, np.random.default_rng(2))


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

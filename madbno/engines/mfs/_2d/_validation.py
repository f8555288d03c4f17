"""The test data and the probes with which a system in 2D checks itself."""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines._trials import of_sources
from madbno.engines.mfs._2d._cell_layout import CellLayout
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._2d._layout import Layout2D
from madbno.engines.mfs._2d._misfit import Misfit2D
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._estimate import PROBES, Estimator
from madbno.engines.mfs._validation import GENERIC, Trial
from madbno.geometry._2d._region import Region2D
from madbno.geometry._frame import NARROWEST
from madbno.potentials._2d._source import Volume2D
from madbno.sources._cell_volume import CellVolume
from madbno.summation._points import Points

# The held-out solutions; and for a basis of the last size or more, whose solves are dear.
_HELD_OUT = 12
_FEW_HELD_OUT = 2
COSTLY = 3500

# Generic data vary at this fraction of the highest frequency that the nodes resolve.
_GENERIC_FREQUENCY = 0.36

# Probes lie within this many decay lengths of the boundary, or they would not see its misfit.
_DECAYS = 0.3

# Held-out charges keep this many panel lengths from every panel, so that the nodes resolve them.
_CLEAR = 1.5

# They lie within this many decay lengths, since their fields would else come close to underflow.
_FARTHEST = 200.0


class Attempt2D(NamedTuple):
    """An engine, and the relative error on test data that each row of its misfit is blamed for."""

    engine: Engine2D
    blame: Array
    panel: Array  # Of each row,
    panel_limits: Array  # and whether a shorter one would bring the charges closer.


def validated(
    layout: Layout2D, system: System2D, volume: Volume2D | CellVolume | None = None
) -> Attempt2D:
    """Solve for test data, and read their misfit between the collocation points."""
    misfit = Misfit2D(system, layout.collocation(between=True))
    cells = layout.cells if isinstance(layout, CellLayout) else [layout]
    probes = Points.join([probes_of(cell) for cell in cells])
    estimator = Estimator(system, misfit, probes[:: len(cells)])
    # The held-out solutions of one cell would jump across its seams.
    held_out = _held_out_points(layout) if len(cells) == 1 else system.basis.charge_points[:0]
    trial = Trial(system, estimator, _generic_data(system), system.basis.at(held_out))
    estimate = trial.estimate
    validation, blame = trial.conclude(
        estimate.error, estimate.misfit, misfit.points, layout.parent[misfit.panel]
    )
    engine = Engine2D(system, estimator, validation, volume=volume)
    return Attempt2D(engine, blame, misfit.panel, misfit.panel_limits)


def probes_of(layout: Layout2D) -> Points:
    """Points inside, spread over the panels, so that every chamber of the domain has some."""
    domain = layout.problem.domain
    rng = np.random.default_rng(0)
    places = layout.boundary.scattered([PROBES], rng)
    x = places.points.relative_to(domain.frame.center)
    deepest = 1 / max(1 / domain.frame.size, layout.problem.kernel.decay / _DECAYS)
    room = domain.locator.clearance(x, -places.normals, np.full(PROBES, deepest))
    return places.outside(-room * rng.uniform(0.3, 1.0, PROBES))


def _generic_data(system: System2D) -> Array:
    """Random waves, different on each part, and a gentle wave around each loop."""
    problem = system.problem
    boundary = system.boundary
    domain = problem.domain
    rng = np.random.default_rng(1)
    x = boundary.points.relative_to(domain.frame.center)

    def waves(group: Array, frequency: Array | float) -> Array:
        angle, phase = rng.uniform(0, 2 * np.pi, (2, GENERIC, group.max() + 1))[..., group]
        return np.cos(frequency * (np.cos(angle) * x[:, 0] + np.sin(angle) * x[:, 1]) + phase)

    piece = boundary.piece
    fastest = np.full(len(piece), problem.frequency)
    if problem.has_materials:
        fastest = np.array([own.frequency for own in problem.of_each_cell])
        fastest = fastest[problem.piece_cells[piece]]
    frequency = np.linspace(0, _GENERIC_FREQUENCY * fastest, GENERIC)
    data = np.zeros((GENERIC, len(piece)))
    whole = problem.whole
    if isinstance(whole, Region2D):
        own = problem.origin[piece]
        loop = whole.outline.loop[own]
        fast = waves(whole.piece_parts[own], frequency)
        sizes = whole.loop_sizes[loop]
        data = (fast + waves(loop, 2 / sizes)) * problem.unit(sizes, piece)
    # A flux through a slit, as against one out of it, is singular at its tips.
    is_crossed = (problem.is_thin & problem.rows.has_slope)[piece]
    for axis, row in enumerate(data[::2]):
        row[is_crossed] *= boundary.normals[is_crossed, axis % 2]
    data *= ~system.conditions.is_seam
    if not problem.is_interface.any():
        return data
    slowest = 2 / domain.frame.size + frequency / 2
    return data + of_sources(system.conditions, slowest, rng)


def _held_out_points(layout: Layout2D) -> Points:
    """New charges, beside the boundary and in the holes."""
    domain = layout.problem.domain
    boundary = layout.boundary
    panels = boundary.panels
    rng = np.random.default_rng(2)
    lengths = panels.lengths()
    places = boundary.scattered([8 * _HELD_OUT], rng)
    farthest = 1 / max(0.5 / domain.frame.size, layout.problem.kernel.decay / _FARTHEST)
    limit = rng.permutation(np.geomspace(2 * lengths.max(), farthest, 8 * _HELD_OUT))
    room = layout.room(places, limit)
    loop_size = domain.loop_sizes[domain.outline.loop[panels.edge[places.panel]]]
    # In a nook of a long jagged outline a charge would give narrower data than the layout is made
    # for, and in a new place at each attempt. So it goes beyond the nook, if that is outside too.
    least = np.minimum(NARROWEST[2] * loop_size, layout.problem.longest_panel)
    is_cramped = room < np.minimum(least, limit)
    charge_points = places.outside(0.99 * np.where(is_cramped, limit, room))
    x = charge_points.relative_to(domain.frame.center)
    is_free = ~domain.locator.contains(x, 0.0) & (norms(domain.locator.nearest(x) - x) > least)
    middles = panels.at(np.array([0.5]))[0].relative_to(domain.frame.center)
    is_clear = (norms(x[:, None] - middles) / lengths).min(axis=1) > _CLEAR
    chosen = rng.permutation(np.flatnonzero(is_clear & (is_free | ~is_cramped)))
    return charge_points[chosen[: _HELD_OUT if len(layout) < COSTLY else _FEW_HELD_OUT]]

"""How a learned model checks itself."""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._data import BoundaryData
from madbno.learning._2d._layout import Layout2D
from madbno.learning._2d._system import System2D
from madbno.solve._2d._misfit import Misfit2D
from madbno.solve._2d._solver import Solver2D
from madbno.solve._estimate import PROBES, Estimator
from madbno.solve._report import Validation
from madbno.summation._points import Points

_GENERIC, _HELD_OUT = 6, 12

# Generic data vary at this fraction of the highest frequency that the nodes resolve.
_GENERIC_FREQUENCY = 0.36

# Held-out sources keep this many panel lengths from every panel, so that the nodes resolve them.
_CLEAR = 1.5


def validated(layout: Layout2D, system: System2D) -> tuple[Solver2D, Array]:
    """Solve for data that the model was not trained on.

    Held-out fundamental solutions have a known answer, which tests the map itself. But they
    are smooth across the corners, so generic data, with singular solutions, are tried too.
    Also returns their misfit at each row, scaled so that the largest is the verdict's error.
    """
    rows = Misfit2D(system, layout.collocation(between=True))
    estimator = Estimator(system, rows, _probes(layout))
    held_out = system.basis.at(_held_out_points(layout))
    exact = [replace(r, basis=held_out).matrix() for r in (rows.known, estimator.probes)]
    values = system.balanced(np.vstack([_generic_data(system), exact[0]]))
    strengths = system.strengths(values)
    estimate = estimator.estimate(BoundaryData.plain(values), strengths)

    wrong = estimator.probes.of(strengths[_GENERIC:]) - exact[1]
    if system.problem.has_null_space:
        wrong -= wrong.mean(axis=1, keepdims=True)
    errors = estimate.error.copy()
    errors[_GENERIC:] = np.maximum(
        errors[_GENERIC:], np.abs(wrong).max(axis=1) / estimate.size[_GENERIC:]
    )
    errors[np.isnan(errors)] = np.inf

    peaks = np.maximum(estimate.misfit.max(axis=1), 1e-300)
    misfit = (estimate.misfit * (np.minimum(errors, 1e3) / peaks)[:, None]).max(axis=0)
    worst = errors.argmax()
    where = rows.points[estimate.misfit[worst].argmax()]
    strength = (np.linalg.norm(strengths, axis=1) / estimate.size).max()
    by_panel = np.zeros(len(layout.sizing.smooth))
    np.maximum.at(by_panel, layout.parent[rows.panel], estimate.misfit[worst])
    amplified = errors[worst] * estimate.size[worst] > 20 * peaks[worst]
    is_global = bool(amplified or np.median(by_panel) > 0.1 * peaks[worst])
    validation = Validation(float(errors[worst]), where, is_global, float(strength))
    return Solver2D(system, rows, estimator, validation), misfit


def _probes(layout: Layout2D) -> Points:
    """Points inside, spread over the panels, so that every chamber of the domain has some."""
    domain, rng = layout.problem.domain, np.random.default_rng(0)
    places = layout.boundary._scattered(PROBES, rng)
    x = places.points.relative_to(domain._center)
    room = domain._locator.clearance(x, -places.normals, np.full(PROBES, domain._size))
    return places.outside(-room * rng.uniform(0.3, 1.0, PROBES))


def _generic_data(system: System2D) -> Array:
    """Random waves, different on each part, and a gentle wave around each loop."""
    problem, boundary = system.problem, system.boundary
    domain, rng = problem.domain, np.random.default_rng(1)
    x = boundary._points.relative_to(domain._center)

    def waves(group: Array, frequency: Array | float) -> Array:
        angle, phase = rng.uniform(0, 2 * np.pi, (2, _GENERIC, group.max() + 1))[..., group]
        return np.cos(frequency * (np.cos(angle) * x[:, 0] + np.sin(angle) * x[:, 1]) + phase)

    loop = domain._outline.loop[boundary._piece]
    frequency = _GENERIC_FREQUENCY * problem.frequency
    fast = waves(domain._piece_parts[boundary._piece], np.linspace(0, frequency, _GENERIC)[:, None])
    slow = waves(loop, 2 / domain._loop_sizes[loop])
    return (fast + slow) * problem.unit(domain._loop_sizes[loop], boundary._piece)


def _held_out_points(layout: Layout2D) -> Points:
    """New sources, beside the boundary and in the holes."""
    domain, boundary = layout.problem.domain, layout.boundary
    panels, rng = boundary._panels, np.random.default_rng(2)
    lengths = panels.lengths()
    places = boundary._scattered(8 * _HELD_OUT, rng)
    limit = rng.permutation(np.geomspace(2 * lengths.max(), 2 * domain._size, 8 * _HELD_OUT))
    charge_points = places.outside(0.99 * layout.room(places, limit))
    middles = panels.at(np.array([0.5]))[0].relative_to(domain._center)
    apart = norms(charge_points.relative_to(domain._center)[:, None] - middles) / lengths
    chosen = rng.permutation(np.flatnonzero(apart.min(axis=1) > _CLEAR))[:_HELD_OUT]
    return charge_points[chosen]

"""How a model in 3D checks itself."""

from dataclasses import dataclass, replace

import numpy as np

from madbno import _safety
from madbno._arrays import Array, dots
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._3d._vectors import units
from madbno.geometry._data import BoundaryData
from madbno.learning._3d._layout import Layout
from madbno.learning._3d._model import Model3D
from madbno.learning._3d._problem import Problem3D
from madbno.learning._3d._samples import Samples3D
from madbno.learning._3d._stations import Stations
from madbno.potentials._3d._charges import Charges
from madbno.solve._3d._misfit import Misfit3D, estimator_of
from madbno.solve._3d._solver import Solver3D
from madbno.solve._estimate import PROBES
from madbno.solve._report import Verdict
from madbno.solve._solver import Solver

_GENERIC, _HELD_OUT = 6, 6


@dataclass(frozen=True, eq=False)
class Faults:
    """The relative misfit of test data at each of some stations."""

    stations: Stations
    misfit: Array


def validated(layout: Layout, model: Model3D) -> tuple[Solver, Faults]:
    """Solve for generic data, and for fundamental solutions that were held out."""
    problem, boundary, domain = model.problem, model.boundary, model.problem.domain
    misfit, checks = Misfit3D(model, layout.zones), layout.stations(checks=True)
    estimator = estimator_of(misfit, user_points(domain, _probes(model)))
    between, weights = model.known_at(checks), layout.zones.weights(problem, checks)
    sources = _held_out_sources(model)
    held_out = Samples3D(problem, Charges.at(sources))
    known, at_checks, inside = (
        replace(reading, samples=held_out).matrix()
        for reading in (model.at_nodes(model.is_neumann, model.alpha), between, estimator.probes)
    )
    given = np.vstack([_generic_data(problem, boundary._x, boundary._piece), known])
    values = model.balanced(given)
    wanted = np.vstack([_generic_data(problem, checks.x, checks.piece), at_checks])
    wanted = wanted - (given @ model.means.T) @ problem.floating[:, checks.piece]

    strengths = model.strengths(values)
    seen = estimator.estimate(BoundaryData.plain(values), strengths)
    found = np.abs(model.samples.read(between, strengths) - wanted) * weights / seen.size[:, None]
    at_stations = seen.misfit / seen.size[:, None]
    ratio = found[:_GENERIC].max() / max(
        at_stations[:_GENERIC, : len(model.stations)].max(), 1e-300
    )
    has_flux = problem.is_neumann[domain._faces.beside].any()
    least, most = _safety.BETWEEN_RANGE_3D
    least = _safety.BETWEEN_WITH_FLUX_3D if has_flux else least
    misfit.unseen = float(np.clip(_safety.BETWEEN_MARGIN_3D * ratio, least, most))
    errors = np.maximum(
        estimator.estimate(BoundaryData.plain(values), strengths).error, found.max(axis=1)
    )

    wrong = estimator.probes.of(strengths[_GENERIC:]) - inside
    bodies = problem.in_floating(estimator.probes.points.rounded())
    wrong -= (wrong @ bodies.T / np.maximum(bodies.sum(axis=1), 1)) @ bodies
    errors[_GENERIC:] = np.maximum(
        errors[_GENERIC:], np.abs(wrong).max(axis=1) / seen.size[_GENERIC:]
    )
    errors[np.isnan(errors)] = np.inf

    found, worst = np.hstack([at_stations, found]), errors.argmax()
    stations = Stations.join([misfit.stations, checks])
    peaks = np.maximum(found.max(axis=1), 1e-300)
    is_global = bool(
        errors[worst] > 20 * peaks[worst] or np.median(found[worst]) > 0.1 * peaks[worst]
    )
    strength = float((np.linalg.norm(strengths, axis=1) / seen.size).max())
    where = domain._out_of_frame(stations.x[found[worst].argmax()])
    verdict = Verdict(float(errors[worst]), where, is_global, strength)
    misfits = (found * (np.minimum(errors, 1e3) / peaks)[:, None]).max(axis=0)
    return Solver3D(model, layout.zones, estimator, verdict), Faults(stations, misfits)


def _generic_data(problem: Problem3D, x: Array, piece: Array) -> Array:
    """Random waves, the same on all parts or different on each, and gentle on a small body."""
    rng, domain, sizes = np.random.default_rng(1), problem.domain, problem.shell_sizes[piece]
    group = np.unique([domain._piece_parts, domain._piece_shells], axis=1, return_inverse=True)[1]
    directions = units(rng.normal(size=(_GENERIC, group.max() + 1, 3)))
    phases = rng.uniform(0, 2 * np.pi, directions.shape[:2])
    directions[::2], phases[::2] = directions[::2, :1], phases[::2, :1]
    phases[0], group = 0.0, group.ravel()[piece]
    frequency = np.linspace(0.15, 1, _GENERIC)[:, None] * np.maximum(problem.typical, 2 / sizes)
    waves = np.cos(frequency * dots(directions[:, group], x) + phases[:, group])
    return waves * problem.unit(sizes / domain._per_unit / 2, piece)


def _probes(model: Model3D) -> Array:
    """Points inside, spread over the boundary, so that every chamber of the domain has some."""
    return _along_normals(model, PROBES, -1, np.random.default_rng(0))


def _held_out_sources(model: Model3D) -> Array:
    """Points outside, far enough from the boundary for the nodes to resolve their fields."""
    problem = model.problem
    x = _along_normals(model, 8 * _HELD_OUT, 1, np.random.default_rng(2), 2 * problem.size)
    piece, _, distance = problem.domain._nearest(x)
    needed = -0.08 * np.log(problem.goal) * problem.shell_sizes[piece]
    return x[(distance > needed) & ~problem.domain._encloses(x)][:_HELD_OUT]


def _along_normals(
    model: Model3D, count: int, sign: int, rng: np.random.Generator, reach: float = 0.0
) -> Array:
    """Points up to halfway to the opposite wall."""
    boundary, problem = model.boundary, model.problem
    share = np.cumsum(np.sqrt(boundary._weights))
    node = np.searchsorted(share, (np.arange(count) + rng.random(count)) / count * share[-1])
    x, step = boundary._x[node], sign * (reach or problem.size) * boundary._normals[node]
    room = problem.domain._reach(x + 10 * (problem.domain._skin + 1e-9) * units(step), x + step)
    return x + (room * rng.uniform(0.15, 0.5, count))[:, None] * step

"""How a model in 3D checks itself."""

from dataclasses import dataclass, replace

import numpy as np

from madbno import _safety
from madbno._arrays import Array, dots
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._3d._vectors import units
from madbno.geometry._data import BoundaryData
from madbno.learning._3d._basis import Basis3D
from madbno.learning._3d._collocation import Collocation3D
from madbno.learning._3d._layout import Layout3D
from madbno.learning._3d._problem import Problem3D
from madbno.learning._3d._system import System3D
from madbno.potentials._3d._charges import Charges
from madbno.solve._3d._misfit import Misfit3D, estimator_of
from madbno.solve._3d._solver import Solver3D
from madbno.solve._estimate import PROBES
from madbno.solve._report import Validation
from madbno.solve._solver import Solver

_GENERIC, _HELD_OUT = 6, 6


@dataclass(frozen=True, eq=False)
class Faults:
    """The relative misfit of test data at each of some stations."""

    collocation: Collocation3D
    misfit: Array


def validated(layout: Layout3D, system: System3D) -> tuple[Solver, Faults]:
    """Solve for generic data, and for fundamental solutions that were held out."""
    problem, boundary, domain = system.problem, system.boundary, system.problem.domain
    misfit, checks = Misfit3D(system, layout.zones), layout.collocation(checks=True)
    estimator = estimator_of(misfit, user_points(domain, _probes(system)))
    between, weights = system.known_at(checks), layout.zones.weights(problem, checks)
    charge_points = _held_out_points(system)
    held_out = Basis3D(problem, Charges.at(charge_points))
    known, at_checks, inside = (
        replace(trace, basis=held_out).matrix()
        for trace in (system.at_nodes(system.is_neumann, system.alpha), between, estimator.probes)
    )
    given = np.vstack([_generic_data(problem, boundary._x, boundary._piece), known])
    values = system.balanced(given)
    wanted = np.vstack([_generic_data(problem, checks.x, checks.piece), at_checks])
    wanted = wanted - (given @ system.means.T) @ problem.null_space[:, checks.piece]

    strengths = system.strengths(values)
    seen = estimator.estimate(BoundaryData.plain(values), strengths)
    found = np.abs(system.basis.read(between, strengths) - wanted) * weights / seen.size[:, None]
    at_collocation = seen.misfit / seen.size[:, None]
    ratio = found[:_GENERIC].max() / max(
        at_collocation[:_GENERIC, : len(system.collocation)].max(), 1e-300
    )
    has_flux = problem.is_neumann[domain._faces.beside].any()
    least, most = _safety.BETWEEN_RANGE_3D
    least = _safety.BETWEEN_WITH_FLUX_3D if has_flux else least
    misfit.safety_factor = float(np.clip(_safety.BETWEEN_MARGIN_3D * ratio, least, most))
    errors = np.maximum(
        estimator.estimate(BoundaryData.plain(values), strengths).error, found.max(axis=1)
    )

    wrong = estimator.probes.of(strengths[_GENERIC:]) - inside
    null_vectors = problem.null_space_at(estimator.probes.points.rounded())
    wrong -= (wrong @ null_vectors.T / np.maximum(null_vectors.sum(axis=1), 1)) @ null_vectors
    errors[_GENERIC:] = np.maximum(
        errors[_GENERIC:], np.abs(wrong).max(axis=1) / seen.size[_GENERIC:]
    )
    errors[np.isnan(errors)] = np.inf

    found, worst = np.hstack([at_collocation, found]), errors.argmax()
    collocation = Collocation3D.join([misfit.collocation, checks])
    peaks = np.maximum(found.max(axis=1), 1e-300)
    is_global = bool(
        errors[worst] > 20 * peaks[worst] or np.median(found[worst]) > 0.1 * peaks[worst]
    )
    strength = float((np.linalg.norm(strengths, axis=1) / seen.size).max())
    where = domain._out_of_frame(collocation.x[found[worst].argmax()])
    validation = Validation(float(errors[worst]), where, is_global, strength)
    misfits = (found * (np.minimum(errors, 1e3) / peaks)[:, None]).max(axis=0)
    return Solver3D(system, layout.zones, estimator, validation), Faults(collocation, misfits)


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


def _probes(system: System3D) -> Array:
    """Points inside, spread over the boundary, so that every chamber of the domain has some."""
    return _along_normals(system, PROBES, -1, np.random.default_rng(0))


def _held_out_points(system: System3D) -> Array:
    """Points outside, far enough from the boundary for the nodes to resolve their fields."""
    problem = system.problem
    x = _along_normals(system, 8 * _HELD_OUT, 1, np.random.default_rng(2), 2 * problem.size)
    piece, _, distance = problem.domain._nearest(x)
    needed = -0.08 * np.log(problem.working_tol) * problem.shell_sizes[piece]
    return x[(distance > needed) & ~problem.domain._encloses(x)][:_HELD_OUT]


def _along_normals(
    system: System3D, count: int, sign: int, rng: np.random.Generator, reach: float = 0.0
) -> Array:
    """Points up to halfway to the opposite wall."""
    boundary, problem = system.boundary, system.problem
    share = np.cumsum(np.sqrt(boundary._weights))
    node = np.searchsorted(share, (np.arange(count) + rng.random(count)) / count * share[-1])
    x, step = boundary._x[node], sign * (reach or problem.size) * boundary._normals[node]
    room = problem.domain._reach(
        x + 10 * (problem.domain._surface_tol + 1e-9) * units(step), x + step
    )
    return x + (room * rng.uniform(0.15, 0.5, count))[:, None] * step

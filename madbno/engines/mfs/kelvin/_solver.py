"""Solving with the system of a vector equation, and the misfit of its solutions."""

import functools
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from madbno import _safety
from madbno._arrays import Array, norms
from madbno._memory import rows_at_once
from madbno.engines._solver import Solved
from madbno.engines.mfs._estimate import Estimator, Misfit
from madbno.engines.mfs._solver import Solver
from madbno.engines.mfs._trainers import LeastSquares, ridge_of
from madbno.engines.mfs._validation import Trial
from madbno.engines.mfs.kelvin._bodies import Bodies
from madbno.engines.mfs.kelvin._system import KelvinSystem, for_rows
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import Missed
from madbno.linalg._maps import LinearMap, SparseMatrix
from madbno.polynomials._gauss import to_legendre
from madbno.potentials._no_volume import NoVolume
from madbno.problem._3d import Problem3D
from madbno.problem._diagnosis import UNSURE, why_unresolved
from madbno.problem._report import Validation
from madbno.problem._vector_conditions import VectorConditions, by_component, from_components
from madbno.shortfalls._shortfall import Shortfall
from madbno.sources._forcing import ParticularTraces
from madbno.sources._loads import NO_VARYING_FORCE
from madbno.summation._jets import Sites, of_pressure
from madbno.summation._points import Points


class KelvinMisfit(Misfit):
    """The solution less the data at the checks, and then the layout's `tails` of the data."""

    starts_at_collocation = False

    def __init__(self, system: KelvinSystem) -> None:
        layout, boundary, frame = system.layout, system.boundary, system.problem.domain.frame
        self._dim = dim = system.problem.domain.dim
        self.safety_factor = _safety.BETWEEN_KELVIN_CHECKS
        checks = layout.checks
        self._known, self._weights = system.known_at(checks)
        self._spread, self._tails = (for_rows(own, dim) for own in (layout.to_checks, layout.tails))
        self._points = checks.points.rounded()
        self.points = np.vstack([self._points, boundary.nodes[layout.tail_nodes]]).repeat(
            dim, axis=0
        )
        self.piece = np.append(checks.piece, boundary.piece[layout.tail_nodes]).repeat(dim)
        # A function of points cannot tell the two sides of a corner apart within its rounding.
        is_clear = checks.points.from_anchors() > 1e-7 * frame.size + 10 * frame.rounding
        self._piece = np.where(is_clear, checks.piece, -1)

    def of(self, data: BoundaryData, strengths: Array, given: Array | None = None) -> Array:
        between = self._between(data.values)
        if data.functions:
            plain = between if given is None else self._between(given)
            called = by_component(BoundaryData(plain.copy(), data.batch, data.functions), self._dim)
            called.overwrite(called.values, self._points, self._piece)
            between = between + (from_components(called.values, self._dim) - plain)
        fitted = (self._known.of(strengths) - between) * self._weights
        return np.hstack([fitted, (self._tails @ data.values.T).T])

    def mixed(self, mix: Array) -> tuple[Array, Array]:
        weighted = mix[: len(self._weights)] * self._weights[:, None]
        of_data = self._tails.T @ mix[len(weighted) :] - self._spread.T @ weighted
        return self._known.mixed(weighted), of_data

    def _between(self, values: Array) -> Array:
        return (self._spread @ values.T).T


class KelvinSolver(Solver):
    """It is given how it did on test data, or else tries the `generic` rows."""

    system: KelvinSystem
    conditions: VectorConditions

    def __init__(self, system: KelvinSystem, generic: Array | Validation) -> None:
        problem, layout = system.problem, system.layout
        self.bodies = Bodies(system) if layout.problem.floating else None
        self._wrenches: dict[str, tuple[Array, Array]] = {}
        misfit = KelvinMisfit(system)
        motions = None if self.bodies is None else self.bodies.of_basis
        floor = 0.0
        if isinstance(problem, Problem3D) and len(problem.domain.faces):
            floor = problem.domain.faces.deviation * problem.typical
        estimator = Estimator(system, misfit, Sites.of_u(layout.probes), floor, motions)
        validation = generic
        if not isinstance(validation, Validation):
            trial = Trial(system, estimator, validation, system.basis.empty())
            found, groups = trial.estimate, np.arange(len(misfit.piece)) // 32
            validation, blame = trial.conclude(found.error, found.misfit, misfit.points, groups)
            # A long or crowded channel has a high pressure, whose large strengths the ridge biases.
            bias = ridge_of(LeastSquares(), problem.working_tol) * validation.strength
            validation = replace(
                validation, is_global=validation.is_global or validation.error < bias
            )
            self.blame = blame.reshape(-1, problem.domain.dim).max(
                axis=1
            )  # By point of the misfit.
        super().__init__(system, estimator, validation, NoVolume(problem.domain, NO_VARYING_FORCE))

    def from_users(self) -> list[LinearMap]:
        """The maps, one after another, from a user's arrays to the rows that are fitted."""
        matrix = self.system.users.from_users
        found: list[LinearMap] = [] if matrix is None else [SparseMatrix(matrix)]
        return found if self.bodies is None else [*found, self.bodies.as_held]

    def slope_errors(self, solved: Solved, points: Points) -> Array:
        """The error of ∇u and of q at points, (b, m).

        A misfit r at the distance s changes them by about r / s.
        """
        x, checks = points.relative_to(self.problem.domain.frame.center), self.system.layout.checks
        distances, nearest = self._checks.query(x)
        on_the_boundary, inside = _safety.OF_KELVIN_SLOPES
        gains = 1 / (checks.sizes[nearest] / on_the_boundary + distances / inside)
        return np.outer(solved.error * solved.size, gains) + self._other_slope_errors(
            solved, points
        )

    def local_slope_errors(self, solved: Solved, points: Points) -> Array:
        """The same from each misfit at its own distance. This misses what a corner amplifies."""
        checks, domain = self.system.layout.checks, self.problem.domain
        on_the_boundary, inside = _safety.OF_KELVIN_SLOPES
        x, spacing = points.relative_to(domain.frame.center), checks.sizes
        errors = np.empty((len(solved.size), len(x)))
        for lo in range(0, len(errors), self._chunk):
            rows = slice(lo, lo + self._chunk)
            known = BoundaryData.plain(self.conditions.balanced(solved.known[rows]))
            misfits = self.estimator.misfit.of(known, solved.strengths[rows])
            misfits = misfits[:, : len(spacing) * domain.dim] / solved.size[rows, None]
            squares = (misfits**2).reshape(len(misfits), -1, domain.dim).sum(axis=2)
            for i in range(0, len(x), step := rows_at_once(4 * len(spacing), 1024)):
                apart = cdist(x[i : i + step], self._checks.data)
                gains = (spacing / (spacing + apart)) ** (domain.dim - 1)
                gains /= spacing / on_the_boundary + apart / inside
                errors[rows, i : i + step] = np.sqrt(squares @ gains.T**2)
        return errors * solved.size[:, None] + self._other_slope_errors(solved, points)

    def wrench(self, part: str) -> tuple[Array, Array]:
        """`KelvinSystem.wrench`, and the weight of each misfit in its error."""
        if part not in self._wrenches:
            results = self.system.wrench(part)
            self._wrenches[part] = results, self._influence_of(results)
        return self._wrenches[part]

    def errors_of(self, solved: Solved, influence: Array) -> Array:
        """The largest error, (b,), of the results in which the misfits have these weights."""
        errors = np.empty(len(solved.size))
        for lo in range(0, len(errors), self._chunk):
            rows = slice(lo, lo + self._chunk)
            own = self.conditions.balanced(solved.known[rows]), solved.strengths[rows]
            errors[rows] = self.estimator.of_results(*own, influence)
        return errors

    def jumps(self, solved: Solved) -> Array:
        """The strength of the dislocation at each joint, (b, k)."""
        basis = self.system.basis
        count = len(basis.prescribed.corners)
        own = solved.strengths[:, len(basis.columns) :][:, : 2 * count]
        return norms(own.reshape(len(own), count, 2))

    def volume_error(self, solved: Solved) -> Array:
        """That of the uniform q in a closed solid, (b,): λ / μ × that of ∫ u·n ds / volume.

        The rule of a panel misses the Legendre coefficient of twice its order. That follows from
        the last ones by a power law, which holds for the knots of a spline.
        """
        conditions, boundary = self.conditions, self.system.boundary
        is_squeezed = conditions.gives_u.all() and not conditions.moduli.is_incompressible
        is_squeezed &= not self.problem.domain.is_exterior
        if not (is_squeezed and isinstance(boundary, BoundaryMesh2D) and boundary.order > 6):
            return np.zeros(len(solved.size))
        order = boundary.order
        speeds = boundary.panels.rule(order)[1]
        data = solved.known.reshape(len(solved.size), *speeds.shape)
        flows = data[..., 0] * speeds[..., 1] - data[..., 1] * speeds[..., 0]
        series = np.abs(flows @ to_legendre(order).T)
        last, before = series[..., -2:].max(axis=2), series[..., -6:-4].max(axis=2)
        power = np.log(2) / np.log(order / (order - 4))
        missed = (last * (last / np.maximum(before, last + 1e-300)) ** power).sum(axis=1)
        of_the_basis = _safety.OF_AN_OUTFLOW * self.problem.working_tol
        missed += of_the_basis * solved.size * boundary.weights.sum()
        stiffness = abs(conditions.moduli.lame) / self.problem.domain.measure
        return _safety.OF_A_VOLUME * stiffness * missed

    def _other_slope_errors(self, solved: Solved, points: Points) -> Array:
        """That of the pressure far along a channel, by the adjoint; and of a jump that is noise."""
        found = (self.errors_of(solved, self._of_pressures) + self.volume_error(solved))[:, None]
        if not len(corners := self.system.basis.prescribed.corners):
            return found
        joint = KDTree(corners).query(points.rounded())[1]
        distances = norms((points.anchors - corners[joint]) + points.shifts())
        noise = np.minimum(self.jumps(solved), (solved.error * solved.size)[:, None])
        return found + 4 * noise[:, joint] / (distances + 1e-30 * self.problem.domain.frame.size)

    def _influence_of(self, results: Array) -> Array:
        return self.system.fit.regress(results)[: len(self.system.weights)]

    @functools.cached_property
    def _of_pressures(self) -> Array:
        sites = Sites.at(self.system.layout.probes[::4], of_pressure(self.conditions.moduli))
        return self._influence_of(self.system.basis.matrix(sites))

    @functools.cached_property
    def _checks(self) -> KDTree:
        return KDTree(
            self.system.layout.checks.points.relative_to(self.problem.domain.frame.center)
        )

    def _admitted(
        self, data: BoundaryData, rows: Array, particular: ParticularTraces | None
    ) -> Missed | None:
        missed = self.conditions.missed(data)
        self.conditions.require_balance(data[rows], rows, missed)
        return missed

    def _why_unresolved(self, data: BoundaryData, row: int, worst: int, error: float) -> Shortfall:
        dim = self.problem.domain.dim
        each = [
            why_unresolved(
                self.conditions.scalar,
                by_component(data, dim),
                dim * row + axis,
                *self._place(worst),
                error,
            )
            for axis in np.roll(range(dim), -(worst % dim))
        ]
        return next((cause for cause in each if cause.kind not in UNSURE), each[0])

"""The engine in 2D, whose solutions and plans take care beside corners."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno.engines._base import PlanSpec
from madbno.engines._derivatives import OF_A_DERIVATIVE, shortfall_of_derivatives
from madbno.engines._functional import Functional
from madbno.engines._screen import Screen
from madbno.engines._solver import Solved
from madbno.engines.mfs._2d._derivatives import Derivatives, Solutions, Targets
from madbno.engines.mfs._2d._misfit import Misfit2D
from madbno.engines.mfs._2d._near_corners import NearCorners
from madbno.engines.mfs._2d._slopes import Slopes2D
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._engine import MfsEngine
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.mfs._field import MfsField
from madbno.engines.mfs._plan import MfsPlan, Step
from madbno.engines.mfs._slopes import Slopes
from madbno.engines.mfs._solver import Solver
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._triangles import Triangles
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, LinearMap, Matrix
from madbno.potentials._2d._linear import LinearVolume
from madbno.potentials._2d._source import Volume2D
from madbno.problem._report import Validation
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.sources._cell_volume import CellVolume
from madbno.sources._compressed_sources import CellSources, CompressedSources
from madbno.sources._forcing import ParticularSolution, ParticularTraces
from madbno.sources._plan_sources import PlanSources
from madbno.summation._points import Points


class Engine2D(MfsEngine):
    """Fundamental solutions in 2D. `saved` has a file's meshes for sources, with their degrees.

    It may share the `volume` of another engine.
    """

    volume: Volume2D | CellVolume

    def __init__(
        self,
        system: System2D,
        estimator: Estimator,
        validation: Validation,
        saved: Sequence[tuple[Triangles, int]] = (),
        volume: Volume2D | CellVolume | None = None,
    ) -> None:
        problem = system.problem
        if volume is None and problem.has_materials:
            volume = CellVolume(problem, estimator.of_sources, saved)
        elif volume is None:
            whole = problem.whole
            assert isinstance(whole, Region2D)
            sizes = problem.working_tol, problem.resolution
            volume = Volume2D(
                problem.kernel,
                whole,
                *sizes,
                particular=True,
                gain=estimator.of_sources,
                saved=saved[0] if saved else None,
            )
        super().__init__(Solver(system, estimator, validation, volume))
        assert isinstance(estimator.misfit, Misfit2D)
        self.system = system
        self.misfit = estimator.misfit
        self._corners = NearCorners(system)

    @functools.cached_property
    def derivatives(self) -> Derivatives:
        """They are checked on their own."""
        return Derivatives(self.system, Slopes2D(self.system, self.misfit.checks))

    @property
    def slopes(self) -> Slopes:
        return self.derivatives.slopes

    def field(self, solved: Solved, particular: ParticularSolution | None) -> MfsField:
        return Field2D(self, solved, particular, self._corners)

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> MfsPlan:
        forcing, volume = self.solver.forcing, self.volume
        sources: PlanSources
        if isinstance(volume, CellVolume):
            sources = CellSources(forcing, volume, points, inside)
        elif isinstance(volume, LinearVolume):
            sources = PlanSources(forcing, points, inside)
        else:
            sources = CompressedSources(forcing, volume, points, inside, spec.gradient)
        return _Plan(
            self.solver,
            spec,
            points,
            inside,
            sources,
            self._corners,
            self.derivatives if spec.gradient and not self.is_mapped else None,
        )


class Field2D(MfsField):
    """Points very near a joint are moved out, and gradients near corners ignore rounding."""

    def __init__(
        self,
        engine: Engine2D,
        solved: Solved,
        particular: ParticularSolution | None,
        corners: NearCorners,
    ) -> None:
        super().__init__(engine.solver, solved, particular)
        self._engine = engine
        self._corners = corners

    @property
    def slopes(self) -> Slopes2D:
        """The slope of its misfit."""
        return self._engine.derivatives.slopes

    def only(self, row: int) -> "Field2D":
        return Field2D(self._engine, *self._one(row), self._corners)

    def _sum(self, sites: Points, gradient: bool) -> Array:
        targets, joints = self._corners.resolved(sites)
        if gradient:
            report(self._corners.check_gradient(self.solved.users, joints))
        return self._plain_sum(self.solved.strengths, targets, gradient)

    def _errors_of(
        self, sites: Points, normals: Array | None, found: Array, others: Array | None
    ) -> tuple[Array, Array]:
        solved = self.solved
        solutions = Solutions(solved.known, solved.strengths, solved.size)
        targets = Targets(self._corners.resolved(sites)[0], normals)
        derivatives = self._engine.derivatives
        return derivatives.mended(solutions, solved.given, targets, found, others, solved.error)

    def moments(self, tests: sparse.csr_array) -> Array:
        conditions, solved, tol = self.conditions, self.solved, self.conditions.problem.tol
        weighted = sparse.diags_array(conditions.flux_weights) @ tests
        is_given = conditions.rows.value == 0
        found = (solved.given * is_given) @ weighted
        fluxes, weights = self._engine.system.moments(sparse.diags_array(1.0 * ~is_given) @ tests)
        if not weights.nnz:
            return found
        found = found.astype(self.dtype)
        for lo in range(0, len(found), step := rows_at_once(weights.shape[0], 256)):
            found[lo : lo + step] += fluxes.of(solved.strengths[lo : lo + step]) @ weights
        if self.particular is not None:
            found += (self.particular.on_nodes[1] * ~is_given) @ weighted
        # Those with random signs err as the root of the sum of their squares does.
        count = np.count_nonzero(abs(weights).sum(axis=0))
        signs = np.random.default_rng(0).choice([-1, 1], tests.shape[1]) / np.sqrt(count)
        allowed = OF_A_DERIVATIVE * tol * conditions.scale_of_moments(tests, found, solved.size)
        errors = self._checks.error_of(solved, Functional(fluxes.mixed(weights @ signs)), allowed)
        excess = (errors / allowed)[solved.error <= tol].max(initial=0.0)
        if excess > 1:
            report(
                Shortfall(
                    Kind.MESH_FLUX, error=OF_A_DERIVATIVE * tol * excess, tol=OF_A_DERIVATIVE * tol
                )
            )
        return found

    def jump_beside(self, part: str) -> Array | None:
        return self._corners.jump_beside(self.solved.users, part)


class _Plan(MfsPlan):
    """Gradients near corners are not compressed: they are found as a solution's are."""

    def __init__(
        self,
        solver: Solver,
        spec: PlanSpec,
        points: Array,
        inside: Array,
        sources: PlanSources,
        corners: NearCorners,
        derivatives: Derivatives | None,
    ) -> None:
        targets, self._joints = corners.resolved(Points(points))
        is_close, slopes = np.zeros_like(inside), None
        if derivatives is not None:
            centered = points - solver.problem.domain.frame.center
            is_close, slopes = inside & derivatives.close.are_close(centered), derivatives.slopes
        super().__init__(solver, spec, inside, targets, inside & ~is_close, sources, slopes)
        self._corners = corners
        self._derivatives = derivatives
        self._close_points = targets[is_close]
        # The entries of the gradient that belong to those points.
        self._close = np.flatnonzero(np.repeat(is_close, 2))

    def _steps(
        self,
        values: Array,
        sizes: Array,
        offsets: Array,
        particular: ParticularTraces | None,
        add: Step | None,
    ) -> list[Step]:
        first, *others = super()._steps(values, sizes, offsets, particular, add)

        def clear(lo: int, hi: int, results: list[Array]) -> None:
            results[1][lo:hi, self._close] = 0

        return [first, clear, *others] if len(self._close) else [first, *others]

    def _finish(
        self, values: Array, given: Array, sizes: Array, gradients: Array
    ) -> Shortfall | None:
        """Add ∇h at the points near corners, where the results hold only a source's part."""
        shortfall = None
        if self._derivatives is not None and len(self._close):
            report(self._corners.check_gradient(given, self._joints))
            system, targets = self._solver.system, Targets(self._close_points)
            solutions = Solutions(values, system.strengths(values), sizes + 1e-300)
            found = system.field(solutions.strengths, targets.sites, True, 0.0)[:, 1:]
            found, others = found.transpose(0, 2, 1), gradients[:, self._close]
            errors = self._derivatives.mended(
                solutions, given, targets, found, others.reshape(found.shape)
            )
            gradients[:, self._close] = others + found.reshape(others.shape)
            shortfall = shortfall_of_derivatives(system.problem, *errors)
        return shortfall or super()._finish(values, given, sizes, gradients)

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        """There is none for gradients near corners, which are not linear in the data."""
        return None if len(self._close) else super().screen(rows, with_source)

    def _linear_maps(self) -> list[LinearMap]:
        maps = super()._linear_maps()
        if self._derivatives is not None and len(self._close):
            matrix = Matrix(self._derivatives.close.matrix(self._close_points))
            blocks = [Block(ALL, ALL, maps[1]), Block(ALL, self._close, matrix)]
            maps[1] = BlockSum(maps[1].shape, blocks)
        return maps

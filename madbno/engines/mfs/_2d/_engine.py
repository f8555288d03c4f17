"""The engine in 2D, whose solutions and plans take care beside corners."""

from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import PlanSpec
from madbno.engines._screen import Screen
from madbno.engines._solver import Solved
from madbno.engines.mfs._2d._misfit import Misfit2D
from madbno.engines.mfs._2d._near_corners import NearCorners
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._engine import MfsEngine
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.mfs._field import MfsField
from madbno.engines.mfs._plan import MfsPlan, Step
from madbno.engines.mfs._solver import Solver
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._triangles import Triangles
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, LinearMap, Matrix
from madbno.potentials._2d._source import Volume2D
from madbno.problem._report import Validation
from madbno.shortfalls._warning import report
from madbno.sources._cell_volume import CellVolume
from madbno.sources._compressed_sources import CellSources, CompressedSources
from madbno.sources._forcing import ParticularSolution, ParticularTraces
from madbno.sources._plan_sources import PlanSources


class Engine2D(MfsEngine):
    """Fundamental solutions in 2D. `saved` has a file's meshes for sources, with their degrees."""

    volume: Volume2D | CellVolume

    def __init__(
        self,
        system: System2D,
        estimator: Estimator,
        validation: Validation,
        saved: Sequence[tuple[Triangles, int]] = (),
    ) -> None:
        problem = system.problem
        volume: Volume2D | CellVolume
        if problem.has_materials:
            volume = CellVolume(problem, estimator.of_sources, saved)
        else:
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

    def field(self, solved: Solved, particular: ParticularSolution | None) -> MfsField:
        return _Field(self.solver, solved, particular, self._corners)

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> MfsPlan:
        forcing, volume = self.solver.forcing, self.volume
        sources: PlanSources
        if isinstance(volume, CellVolume):
            sources = CellSources(forcing, volume, points, inside)
        else:
            sources = CompressedSources(forcing, volume, points, inside, spec.gradient)
        return _Plan(self.solver, spec, points, inside, sources, self._corners)


class _Field(MfsField):
    """Points very near a joint are moved out, and gradients near corners ignore rounding."""

    def __init__(
        self,
        solver: Solver,
        solved: Solved,
        particular: ParticularSolution | None,
        corners: NearCorners,
    ) -> None:
        super().__init__(solver, solved, particular)
        self._corners = corners

    def only(self, row: int) -> "_Field":
        return _Field(self._solver, *self._one(row), self._corners)

    def _sum(self, points: Array, gradient: bool) -> Array:
        solved = self.solved
        targets, joints = self._corners.resolved(points)
        if not gradient:
            return self._plain_sum(solved.strengths, targets, gradient)
        report(self._corners.check_gradient(solved.users, joints))
        close = self._corners.gradients.are_close(points)
        values = np.empty((len(solved.known), *points.shape), solved.known.dtype)
        if not close.all():
            values[:, ~close] = self._plain_sum(solved.strengths, targets[~close], gradient)
        if close.any():
            values[:, close] = self._corners.gradients.at(
                targets[close], solved.known, solved.strengths
            )
        return values

    def _jump_beside(self, part: str) -> Array | None:
        return self._corners.jump_beside(self.solved.users, part)


class _Plan(MfsPlan):
    """Gradients near corners are not compressed: they come from `CloseGradients`."""

    def __init__(
        self,
        solver: Solver,
        spec: PlanSpec,
        points: Array,
        inside: Array,
        sources: PlanSources,
        corners: NearCorners,
    ) -> None:
        targets, self._joints = corners.resolved(points)
        is_close = np.zeros_like(inside)
        if spec.gradient:
            is_close = inside & corners.gradients.are_close(points)
        super().__init__(solver, spec, inside, targets, inside & ~is_close, sources)
        self._corners = corners
        self._close_points = targets[is_close]
        # The entries of the gradient that belong to those points.
        self._close = np.flatnonzero(np.repeat(is_close, 2))

    def _steps(
        self, values: Array, sizes: Array, particular: ParticularTraces | None, add: Step | None
    ) -> list[Step]:
        if len(self._close):
            given = values if particular is None else particular.given
            report(self._corners.check_gradient(given, self._joints))
        return super()._steps(values, sizes, particular, add)

    def _steps_for_data(self, values: Array, sizes: Array) -> list[Step]:
        steps = super()._steps_for_data(values, sizes)
        if not len(self._close):
            return steps
        gradients = self._corners.gradients.at(self._close_points, values).reshape(len(values), -1)

        def write(lo: int, hi: int, results: list[Array]) -> None:
            results[1][lo:hi, self._close] = gradients[lo:hi]

        return [*steps, write]

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        """There is none for gradients near corners, which are not linear in the data."""
        return None if len(self._close) else super().screen(rows, with_source)

    def _linear_maps(self) -> list[LinearMap]:
        maps = super()._linear_maps()
        if len(self._close):
            matrix = Matrix(self._corners.gradients.matrix(self._close_points))
            blocks = [Block(ALL, ALL, maps[1]), Block(ALL, self._close, matrix)]
            maps[1] = BlockSum(maps[1].shape, blocks)
        return maps

"""The engine in 3D, whose solutions and plans take care in the zones at edges and corners."""

import functools

import numpy as np

from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno.engines._base import PlanSpec
from madbno.engines._derivatives import least_slope
from madbno.engines._solver import Solved
from madbno.engines.mfs._3d._misfit import Misfit3D
from madbno.engines.mfs._3d._near_edges import NearEdges
from madbno.engines.mfs._3d._slopes import Slopes3D
from madbno.engines.mfs._3d._system import System3D
from madbno.engines.mfs._engine import MfsEngine
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.mfs._field import MfsField
from madbno.engines.mfs._plan import MfsPlan, Step
from madbno.engines.mfs._slopes import Slopes, largest_errors
from madbno.engines.mfs._solver import Solver
from madbno.linalg._maps import LinearMap
from madbno.potentials._3d._elements import Cells, Skin
from madbno.potentials._3d._source import Volume3D
from madbno.potentials._volume import Volume
from madbno.problem._jumps import jump_beside
from madbno.problem._report import Validation
from madbno.problem._zones import Zones
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularSolution, ParticularTraces
from madbno.sources._plan_sources import PlanSources
from madbno.summation._points import Points


class Engine3D(MfsEngine):
    """Fundamental solutions in 3D. It may be given the mesh for sources, or a `saved` one."""

    volume: Volume3D
    bytes_per_entry = 5000

    def __init__(
        self,
        system: System3D,
        zones: Zones,
        estimator: Estimator,
        validation: Validation,
        saved: tuple[Cells, Skin] | None = None,
        volume: Volume | None = None,
    ) -> None:
        volume = volume or system.problem.volume(saved)
        super().__init__(Solver(system, estimator, validation, volume))
        assert isinstance(estimator.misfit, Misfit3D)
        self.system = system
        self.zones = zones
        self._edges = NearEdges(system, zones, estimator.misfit.collocation.x)

    @functools.cached_property
    def slopes(self) -> Slopes:
        misfit = self.solver.estimator.misfit
        assert isinstance(misfit, Misfit3D)
        return Slopes3D(misfit, self.zones)

    def field(self, solved: Solved, particular: ParticularSolution | None) -> MfsField:
        return _Field(self, solved, particular, self._edges)

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> MfsPlan:
        return _Plan(
            self.solver, spec, points, inside, self._edges, self.slopes if spec.gradient else None
        )


class _Field(MfsField):
    """Points in a zone are checked when they are asked for, or take the data if those are u."""

    def __init__(
        self,
        engine: Engine3D,
        solved: Solved,
        particular: ParticularSolution | None,
        edges: NearEdges,
    ) -> None:
        super().__init__(engine.solver, solved, particular)
        self._engine = engine
        self._edges = edges

    def values(self, points: Array) -> Array:
        values = super().values(points)
        if len((on_data := self._edges.on_data(points)).points):
            values[:, on_data.points] = on_data.values(self.solved.given)
        return values

    def only(self, row: int) -> "_Field":
        return _Field(self._engine, *self._one(row), self._edges)

    def trace(self, is_flux: bool) -> Array:
        if not is_flux:
            conditions = self.conditions
            self._check_zones(conditions.boundary.nodes[conditions.rows.has_slope])
        return super().trace(is_flux)

    def _sum(self, sites: Points, gradient: bool) -> Array:
        if not gradient:
            self._check_zones(sites.rounded())
        return self._plain_sum(self.solved.strengths, sites, gradient)

    def _check_zones(self, points: Array) -> None:
        weights = self._edges.zone_weights(points)
        if isinstance(weights, np.ndarray) and len(self.error):
            report(self._solver.check_in_zones(self.solved, weights))

    def _errors_of(
        self, sites: Points, normals: Array | None, found: Array, others: Array | None
    ) -> tuple[Array, Array]:
        slopes, solved, problem = self._engine.slopes, self.solved, self.conditions.problem
        sizes = np.linalg.norm(found if others is None else found + others, axis=2)
        least = np.maximum(least_slope(problem, solved.size), sizes.max(axis=1))
        seen, step = slopes.seen_from(sites), rows_at_once(len(slopes.x), 256)
        errors, worst = np.empty(len(found)), np.empty(len(found), int)
        for rows in (slice(lo, lo + step) for lo in range(0, len(found), step)):
            misfits = slopes.of(solved.known[rows], solved.strengths[rows], solved.size[rows])
            errors[rows], worst[rows] = largest_errors(misfits, seen, sizes[rows], least[rows])
        return errors, slopes.x[worst] + problem.domain.frame.center

    def jump_beside(self, part: str) -> Array | None:
        return jump_beside(self.conditions, self.solved.users, part)


class _Plan(MfsPlan):
    """A plan that interpolates u from the data at points in a zone on a Dirichlet part."""

    def __init__(
        self,
        solver: Solver,
        spec: PlanSpec,
        points: Array,
        inside: Array,
        edges: NearEdges,
        slopes: Slopes | None,
    ) -> None:
        sources = PlanSources(solver.forcing, points, inside)
        weights = edges.zone_weights(points[inside])
        super().__init__(
            solver, spec, inside, Points(points.copy()), inside, sources, slopes, weights
        )
        self._on_data = edges.on_data(points)

    def _steps(
        self,
        values: Array,
        sizes: Array,
        offsets: Array,
        particular: ParticularTraces | None,
        add: Step | None,
    ) -> list[Step]:
        steps = super()._steps(values, sizes, offsets, particular, add)
        given = values if particular is None else particular.given

        def overwrite(lo: int, hi: int, results: list[Array]) -> None:
            found = self._on_data.values(given[lo:hi]) + offsets[lo:hi, None]
            results[0][lo:hi, self._on_data.points] = found

        return [*steps, overwrite] if len(self._on_data.points) else steps

    def _matrices(self) -> list[Array]:
        matrices = super()._matrices()
        matrices[0][:, self._on_data.points] = self._on_data.interpolation.T.toarray()
        return matrices

    def _linear_maps(self) -> list[LinearMap]:
        of_u, *others = super()._linear_maps()
        return [self._on_data.within(of_u), *others]

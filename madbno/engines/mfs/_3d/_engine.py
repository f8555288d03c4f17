"""The engine in 3D, whose solutions and plans take care in the zones at edges and corners."""

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import PlanSpec
from madbno.engines._solver import Solved
from madbno.engines.mfs._3d._misfit import Misfit3D
from madbno.engines.mfs._3d._near_edges import NearEdges
from madbno.engines.mfs._3d._system import System3D
from madbno.engines.mfs._engine import MfsEngine
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.mfs._field import MfsField
from madbno.engines.mfs._plan import MfsPlan, Step
from madbno.engines.mfs._solver import Solver
from madbno.linalg._maps import LinearMap
from madbno.potentials._3d._elements import Cells, Skin
from madbno.potentials._3d._source import Volume3D
from madbno.problem._jumps import jump_beside
from madbno.problem._report import Validation
from madbno.problem._zones import Zones
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularSolution, ParticularTraces
from madbno.sources._plan_sources import PlanSources
from madbno.summation._points import Points


class Engine3D(MfsEngine):
    """Fundamental solutions in 3D. `saved` is the mesh for sources, if a file had one."""

    volume: Volume3D
    bytes_per_entry = 5000

    def __init__(
        self,
        system: System3D,
        zones: Zones,
        estimator: Estimator,
        validation: Validation,
        saved: tuple[Cells, Skin] | None = None,
    ) -> None:
        super().__init__(Solver(system, estimator, validation, system.problem.volume(saved)))
        assert isinstance(estimator.misfit, Misfit3D)
        self.system = system
        self.zones = zones
        self._edges = NearEdges(system, zones, estimator.misfit.collocation.x)

    def field(self, solved: Solved, particular: ParticularSolution | None) -> MfsField:
        return _Field(self.solver, solved, particular, self._edges)

    def _plan(self, points: Array, spec: PlanSpec, inside: Array) -> MfsPlan:
        return _Plan(self.solver, spec, points, inside, self._edges)


class _Field(MfsField):
    """Points in a zone are checked when they are asked for, or take the data if those are u."""

    def __init__(
        self,
        solver: Solver,
        solved: Solved,
        particular: ParticularSolution | None,
        edges: NearEdges,
    ) -> None:
        super().__init__(solver, solved, particular)
        self._edges = edges

    def values(self, points: Array) -> Array:
        values = super().values(points)
        if len((on_data := self._edges.on_data(points)).points):
            values[:, on_data.points] = on_data.values(self.solved.given)
        return values

    def only(self, row: int) -> "_Field":
        return _Field(self._solver, *self._one(row), self._edges)

    def _sum(self, points: Array, gradient: bool) -> Array:
        weights = self._edges.zone_weights(points)
        if isinstance(weights, np.ndarray) and len(self.error):
            report(self._solver.check_in_zones(self.solved, weights))
        return self._plain_sum(self.solved.strengths, Points(points), gradient)

    def _jump_beside(self, part: str) -> Array | None:
        return jump_beside(self._conditions, self.solved.users, part)


class _Plan(MfsPlan):
    """A plan that interpolates u from the data at points in a zone on a Dirichlet part."""

    def __init__(
        self, solver: Solver, spec: PlanSpec, points: Array, inside: Array, edges: NearEdges
    ) -> None:
        sources = PlanSources(solver.forcing, points, inside)
        weights = edges.zone_weights(points[inside])
        super().__init__(solver, spec, inside, Points(points.copy()), inside, sources, weights)
        self._on_data = edges.on_data(points)

    def _steps(
        self, values: Array, sizes: Array, particular: ParticularTraces | None, add: Step | None
    ) -> list[Step]:
        steps = super()._steps(values, sizes, particular, add)
        given = values if particular is None else particular.given

        def overwrite(lo: int, hi: int, results: list[Array]) -> None:
            results[0][lo:hi, self._on_data.points] = self._on_data.values(given[lo:hi])

        return [*steps, overwrite] if len(self._on_data.points) else steps

    def _matrices(self) -> list[Array]:
        matrices = super()._matrices()
        matrices[0][:, self._on_data.points] = self._on_data.interpolation.T.toarray()
        return matrices

    def _linear_maps(self) -> list[LinearMap]:
        of_u, *others = super()._linear_maps()
        return [self._on_data.within(of_u), *others]

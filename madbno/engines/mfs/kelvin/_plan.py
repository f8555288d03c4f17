"""The plan of a vector equation."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import Allocate, CheckedMap, PlanSpec, VectorField
from madbno.engines._screen import Screen, Screening
from madbno.engines.mfs._plan import MfsPlan
from madbno.engines.mfs.kelvin._posed import Posed
from madbno.engines.mfs.kelvin._solver import KelvinSolver
from madbno.geometry._data import BoundaryData
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import Chain, LinearMap
from madbno.problem._vector_conditions import VectorConditions
from madbno.shortfalls._warning import collected_shortfalls
from madbno.sources._loads import NO_VARYING_FORCE, Loads
from madbno.sources._plan_sources import PlanSources
from madbno.summation._jets import Sites
from madbno.summation._points import Points


class KelvinPlan(CheckedMap):
    """A compressed map to each component of u at each point, which counts as a point of its own.

    Gradients, sources and data that its screen does not clear take the way of `solve`.
    """

    conditions: VectorConditions

    def __init__(
        self,
        solver: KelvinSolver,
        solve: Callable[[BoundaryData, Any], VectorField],
        points: Array,
        spec: PlanSpec,
        inside: Array,
    ) -> None:
        spec, inside = replace(spec, shape=(*spec.shape, spec.dim)), inside.repeat(spec.dim)
        super().__init__(solver.system.users, solver.forcing.volume, spec, inside)
        self._solver = solver
        self._solve = solve
        self._points = points.copy()
        self._compressed: MfsPlan | None = None
        # Whether the compressed map's own check of the fitted rows is all that an array needs.
        self._has_a_sketch = not (spec.gradient or (solver.bodies and len(self.conditions.free)))
        if self._has_a_sketch:
            self.few_values = self._map.few_values

    @property
    def nbytes(self) -> int:
        return self._points.nbytes + (0 if self._compressed is None else self._compressed.nbytes)

    def apply(self, data: BoundaryData, source: Any, allocate: Allocate) -> None:
        results = None
        if source is None and not self.spec.gradient:
            own = results = allocate(data.batch, data.values.dtype)
            if np.may_share_memory(data.values, own[0]):
                data = replace(data, values=data.values.copy())
            rows = data
            if self._solver.bodies is not None:
                loads = Loads(self.conditions, None, data.batch)
                rows = Posed.of(self._solver, data, loads).for_fit(self._solver)[0]
            with collected_shortfalls() as shortfalls:
                self._map.apply(rows, None, lambda *_: own)
            if not shortfalls:
                return
        field = self._solve(data, source)
        reads = [field.values, field.gradient][: 1 + self.spec.gradient]
        for read, result in zip(reads, results or allocate(field.batch, field.dtype), strict=True):
            result[...] = read(self._points).reshape(result.shape)

    def apply_to_few(self, data: Array, out: Any) -> Array | tuple[Array, Array] | None:
        if data.shape[-2:] != self.conditions.boundary.nodes.shape or data.dtype != float:
            return None
        rows = data.reshape(-1, self.conditions.width)
        for linear in self._solver.from_users():
            rows = linear.apply(rows)
        return self._map.apply_to_few(rows.reshape(*data.shape[:-2], -1), out)

    def linear_map(self, with_source: bool) -> LinearMap:
        if with_source:
            raise ValueError(NO_VARYING_FORCE)
        return Chain(*self._solver.from_users(), self._map.linear_map(False))

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        return self._screen

    @functools.cached_property
    def _screen(self) -> Screen | None:
        inner = self._map.screen(0, False) if self._has_a_sketch else None
        return inner and _UsersScreen(inner, self._solver)

    @property
    def _map(self) -> MfsPlan:
        if self._compressed is None:
            sites, inside = Sites.of_u(Points(self._points)), self.inside
            sources = PlanSources(self._solver.forcing, sites.anchors, inside)
            self._compressed = MfsPlan(
                self._solver, self.spec, inside, sites, inside, sources, None
            )
        return self._compressed


class _UsersScreen(Screen):
    """A screen of the fitted rows as one of a user's arrays, which must also balance."""

    def __init__(self, inner: Screen, solver: KelvinSolver) -> None:
        self.width = inner.width
        self._inner = inner
        self._maps = solver.from_users()
        self._net = solver.conditions.net_fluxes.T
        self._allowed = max(solver.problem.tol, 1e-12) * np.abs(self._net)

    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        for linear in self._maps:
            data = on.apply(linear, data)
        results, excess = self._inner.run(on, data, None)
        if self._net.size:
            beyond = abs(on.times(data, self._net)) - on.times(abs(data), self._allowed)
            excess = on.maximum(excess, on.largest(beyond.clip(min=0.0)))
        return Screening(results, excess)

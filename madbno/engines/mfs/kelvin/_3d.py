"""A vector equation in 3D, around and within smooth surfaces."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._errors import place
from madbno._memory import require_memory
from madbno.engines._adapt import Stop, adapt
from madbno.engines.mfs._fitter import MfsRefinement
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._trainers import LeastSquares
from madbno.engines.mfs.kelvin._engine import KelvinEngine, Search
from madbno.engines.mfs.kelvin._layout_3d import Layout3D
from madbno.engines.mfs.kelvin._posed import Solutions
from madbno.engines.mfs.kelvin._solver import KelvinSolver
from madbno.engines.mfs.kelvin._system import Discretisation, KelvinSystem
from madbno.engines.mfs.kelvin._trials import generic_rows
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._data import BoundaryData
from madbno.problem._3d import Problem3D
from madbno.problem._problem import Problem
from madbno.problem._vector_conditions import VectorConditions, by_component, from_components
from madbno.shortfalls._shortfall import Kind, Shortfall

# The most basis functions of a first attempt; and of a later one, unless the first had half that.
_MOST = 40_000
_MOST_FINER = 12_000

# A surface that turns by more than this along a line has an edge there.
_SMOOTH = 0.02

# The share of the tolerance that test data must meet, and that which refinement aims for.
_SAFETY = 0.7
_AIM = 0.3


class KelvinEngine3D(KelvinEngine):
    """Its finer problems have a smaller resolution or working tolerance all over."""

    def __init__(self, solver: KelvinSolver) -> None:
        super().__init__(solver, _on_the_same_nodes)

    def _search(self, data: BoundaryData, poles: Array) -> Search:
        return _Search(self.solver, data, poles)


class _Attempt(NamedTuple):
    engine: KelvinEngine3D


class _Refinement(MfsRefinement[Layout3D, _Attempt]):
    most_refinements = 3

    def __init__(self, problem: Problem3D) -> None:
        super().__init__(GradedSources(), LeastSquares())
        self._first = Layout3D(problem)
        self._least = np.inf

    def first(self) -> Layout3D:
        if (count := len(self._first)) > _MOST:
            raise MemoryError(
                f"this shape needs about {count:,} basis functions, and a vector equation in 3D "
                f"takes at most {_MOST:,}. Use a looser tol, or fewer or rounder bodies"
            )
        return self._first

    def attempt(self, layout: Layout3D) -> _Attempt:
        count, problem = len(layout), layout.problem
        require_memory(
            24 * count * min(count, count if problem.wall else 8000),
            f"learning from {count:,} basis functions",
            "Use a looser tol.",
        )
        system = KelvinSystem(layout.discretised(), self.fitter)
        fastest = max(problem.typical, problem.asked) * problem.domain.frame.scale
        return _Attempt(
            KelvinEngine3D(KelvinSolver(system, generic_rows(system.conditions, fastest)))
        )

    def margin(self, layout: Layout3D) -> float:
        return _SAFETY if len(layout) < _MOST_FINER / 4 else 1.0

    def finer(self, layout: Layout3D, attempt: _Attempt) -> Layout3D | Stop:
        problem, error = layout.problem, attempt.engine.solver.validation.error
        has_stalled, self._least = error > self._least / 1.5, error
        sharper = replace(
            problem, tol_factor=problem.tol_factor * max(_AIM * problem.tol / error, 1e-3)
        )
        if has_stalled or sharper.working_tol == problem.working_tol:
            return Stop()
        finer, most = Layout3D(sharper), _most_after(len(self._first))
        return finer if len(finer) <= most else Stop.at_size("fit", most)


def learn_3d(problem: Problem3D, progress: bool | None) -> KelvinEngine3D:
    """The engine of a problem, with a warning if it misses the tolerance."""
    domain, name = problem.domain, type(problem.kernel.equation).__name__
    faces = domain.faces
    for marks, what, cure in (
        (
            np.abs(faces.angles - np.pi) > _SMOOTH,
            "an edge",
            "Use spheres, ellipsoids, or a mesh with smooth=True",
        ),
        (
            np.not_equal(*domain.piece_parts[faces.beside].T),
            "a border between parts",
            "Give each closed surface one name",
        ),
    ):
        if marks.any():
            where = place(domain.frame.to_world(faces.vertices[faces.ends[marks.argmax(), 0]]))
            raise ValueError(
                f"in 3D {name} takes only smooth surfaces, and there is {what} at {where}. {cure}"
            )
    if not domain.is_exterior and len(np.unique(domain.piece_bodies)) > 1:
        raise ValueError(f"{name} takes one connected domain; learn each of its bodies on its own")
    return adapt(_Refinement(problem), progress).accepted().engine


def _most_after(count: int) -> int:
    return min(max(_MOST_FINER, 2 * count), _MOST)


def _on_the_same_nodes(first: Discretisation, problem: Problem) -> Discretisation | None:
    assert isinstance(problem, Problem3D)
    assert isinstance(first.boundary, BoundaryMesh3D)
    layout = Layout3D(problem, first.boundary)
    return layout.discretised() if len(layout) <= _most_after(4 * len(first.depths)) else None


class _Search:
    """Arrays are resampled, and so only functions and point forces call for more nodes."""

    def __init__(self, solver: KelvinSolver, data: BoundaryData, poles: Array) -> None:
        problem, boundary = solver.system.users.problem, solver.system.boundary
        assert isinstance(problem, Problem3D)
        assert isinstance(boundary, BoundaryMesh3D)
        self._problem, self._boundary, self._data = problem, boundary, data
        self._most = _most_after(solver.count)
        self._nearest = problem.domain.distances(poles).min() if len(poles) else np.inf

    def step(self, solutions: Solutions, shortfall: Shortfall) -> Hashable | None:
        problem, may_read = self._problem, self._data.functions or self._nearest < np.inf
        may_help = may_read or shortfall.kind is Kind.WEAK_HOLD
        if shortfall.kind in (Kind.JUMP, Kind.KINK) or not may_help:
            return None
        shortest = min(
            problem.resolution or np.inf,
            1.5 * problem.resolution_for(self._nearest),
            shortfall.cure.resolution or np.inf,
        )
        resolution = 2 ** (math.floor(4 * math.log2(shortest)) / 4) if shortest < np.inf else None
        factor = problem.tol_factor
        if resolution == problem.resolution:
            share = np.clip(_AIM * problem.tol / (shortfall.error or 1), 1e-3, 0.1)
            factor *= 10.0 ** math.floor(math.log10(share))
        self._problem = replace(problem, resolution=resolution, tol_factor=factor)
        return resolution, self._problem.working_tol

    def learned(self) -> KelvinEngine3D | None:
        refinement = _Refinement(self._problem)
        refinement.most_refinements = 0
        return (
            adapt(refinement, False).attempt.engine
            if len(refinement.first()) <= self._most
            else None
        )

    def data_for(self, conditions: VectorConditions) -> BoundaryData:
        boundary, each = conditions.boundary, by_component(self._data, 3)
        assert isinstance(boundary, BoundaryMesh3D)
        values = self._boundary.resampled(each.values, boundary)
        each.overwrite(values, boundary.nodes, boundary.piece)
        return replace(self._data, values=from_components(values, 3))

"""A vector equation in 2D: its layouts, which are the scalar ones with fewer charges."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._threads import blas_threads
from madbno.engines._adapt import adapt
from madbno.engines.mfs._2d._cell_layout import layout_on
from madbno.engines.mfs._2d._finer import Finer2D
from madbno.engines.mfs._2d._layout import Collocation2D, Layout2D
from madbno.engines.mfs._2d._misfit import tails_at_corners
from madbno.engines.mfs._2d._refinement import PanelRefinement
from madbno.engines.mfs._2d._sampling import graded_charges
from madbno.engines.mfs._2d._system import FINE_ORDER, rule_on
from madbno.engines.mfs._2d._validation import probes_of
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._trainers import LeastSquares
from madbno.engines.mfs.kelvin._engine import KelvinEngine, Search
from madbno.engines.mfs.kelvin._joints import joints_of, jumps_at
from madbno.engines.mfs.kelvin._posed import Solutions
from madbno.engines.mfs.kelvin._solver import KelvinSolver
from madbno.engines.mfs.kelvin._system import Discretisation, KelvinSystem, Stations
from madbno.engines.mfs.kelvin._trials import generic_rows
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._data import BoundaryData
from madbno.polynomials._gauss import gauss
from madbno.problem._2d import Problem2D
from madbno.problem._problem import Problem
from madbno.problem._vector_conditions import VectorConditions, by_component, from_components
from madbno.shortfalls._shortfall import Shortfall

# Test data vary at up to this fraction of the highest frequency that the nodes resolve.
_GENERIC = 0.25


class KelvinEngine2D(KelvinEngine):
    """Its finer problems are cut and marked as those of a scalar equation are."""

    def __init__(self, solver: KelvinSolver) -> None:
        super().__init__(solver, _on_the_same_nodes)

    def _search(self, data: BoundaryData, poles: Array) -> Search:
        return _Search(self.solver, data, poles)


class _Attempt(NamedTuple):
    engine: KelvinEngine2D
    blame: Array
    panel: Array
    panel_limits: Array


class _Refinement(PanelRefinement[_Attempt]):
    def attempt(self, layout: Layout2D) -> _Attempt:
        with blas_threads(1):
            checks = layout.collocation(between=True)
            own = _discretised(layout, self._first, checks)
            system = KelvinSystem(own, self.fitter)
            solver = KelvinSolver(
                system, generic_rows(system.conditions, _GENERIC * own.problem.frequency)
            )
        panel = np.append(checks.places.panel, own.tail_nodes // layout.boundary.order)
        limits = np.append(checks.panel_limits, np.ones(len(own.tail_nodes), bool))
        return _Attempt(KelvinEngine2D(solver), solver.blame, panel, limits)


def learn_2d(problem: Problem2D, progress: bool | None) -> KelvinEngine2D:
    """The engine of a problem, with a warning if it misses the tolerance."""
    return adapt(_Refinement(problem, GradedSources(), LeastSquares()), progress).accepted().engine


def _on_the_same_nodes(first: Discretisation, problem: Problem) -> Discretisation:
    assert isinstance(problem, Problem2D)
    assert isinstance(first.boundary, BoundaryMesh2D)
    layout = layout_on(problem, first.boundary)
    return _discretised(layout, layout, layout.collocation(between=True))


def _discretised(layout: Layout2D, first: Layout2D, checks: Collocation2D) -> Discretisation:
    problem, boundary = layout.problem, layout.boundary
    edge, collocation = boundary.panels.edge, layout.collocation(between=False)
    fine = layout.fine_panels()
    places, piece, weights = rule_on(boundary, fine)
    joints = joints_of(problem)
    # Beside a jump the stress goes as 1 / r, of which the rule then gives the finite part.
    tips = np.flatnonzero(np.isin(fine.touches, joints))
    share = (1 + gauss(FINE_ORDER)[0]) / 2
    lengths, of_a_pole = fine.lengths()[tips], gauss(FINE_ORDER)[1] @ (0.5 / share)
    nearest = FINE_ORDER * tips + np.where(fine.lo[tips] == 0, 0, FINE_ORDER - 1)
    weights[nearest] += (
        share[0] * lengths * (np.log(lengths / problem.domain.frame.size) - of_a_pole)
    )
    tails, panel = tails_at_corners(problem, boundary)
    charges, depths = graded_charges(layout, first, 0)
    fitted, checked = (
        Stations(own.places.points, own.places.normals, edge[own.places.panel], own.spacing)
        for own in (collocation, checks)
    )
    return Discretisation(
        problem,
        boundary,
        charges,
        depths,
        fitted,
        checked,
        boundary.interpolation_to(collocation.places),
        boundary.interpolation_to(checks.places),
        Stations(places.points, places.normals, piece, weights),
        probes_of(layout),
        tails,
        panel * boundary.order,
        *jumps_at(problem, boundary, joints),
    )


class _Search:
    """A scalar search, for which each component is a right-hand side."""

    def __init__(self, solver: KelvinSolver, data: BoundaryData, poles: Array) -> None:
        self._floating = solver.system.users.problem.floating
        self._data = data
        self._finer = Finer2D(solver, by_component(data, 2), poles, len(poles) > 0, False)

    def step(self, solutions: Solutions, shortfall: Shortfall) -> Hashable | None:
        solver, solved, _ = solutions
        known = by_component(BoundaryData.plain(solved.known), 2).values
        each = replace(
            solved, known=known, error=solved.error.repeat(2), size=solved.size.repeat(2)
        )
        return self._finer.after(each, solver.conditions, shortfall)

    def learned(self) -> KelvinEngine2D | None:
        if (problem := self._finer.within_budget()) is None:
            return None
        return learn_2d(replace(problem, floating=self._floating), False)

    def data_for(self, conditions: VectorConditions) -> BoundaryData:
        found = self._finer.data_for(by_component(self._data, 2), conditions.scalar)
        return BoundaryData(from_components(found.values, 2), self._data.batch, found.functions)

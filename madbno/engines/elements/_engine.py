"""Boundary elements as an engine."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._memory import available_bytes, require_memory
from madbno.engines._base import PlanSpec, TotalFieldEngine, TotalFieldMap
from madbno.engines._screen import Screen
from madbno.engines.elements._boundary_map import LevelMap
from madbno.engines.elements._field import ElementField
from madbno.engines.elements._goals import Goal
from madbno.engines.elements._learner import Learner, bytes_for
from madbno.engines.elements._located import Located
from madbno.engines.elements._plan import ElementPlan
from madbno.engines.elements._points import Values
from madbno.engines.elements._posing import Posing
from madbno.engines.elements._preparation import as_linear_map, prepared
from madbno.engines.elements._questions import Questions, Term
from madbno.engines.elements._screen import LevelScreen, placed
from madbno.engines.elements._sizing import least_unknowns, nodes_for
from madbno.engines.elements._surface import Surface
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.potentials._volume import SourceLike, Volume
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.problem._report import looser_tolerances, resonance
from madbno.sources._forcing import ParticularSolution
from madbno.sources._incident import Incident

# The bytes of a plan's results while it is built, at the least.
_BYTES_PER_ENTRY = 500

# The most points at which a clearance is prepared.
_AT_THE_CLEARANCE = 3000


class ElementEngine(TotalFieldEngine):
    """Galerkin boundary elements for Green's formula. It may be given the mesh for sources."""

    def __init__(self, learner: Learner, volume: Volume | None = None) -> None:
        self.learner = learner
        self.conditions = learner.surface.conditions
        self.volume = volume or learner.surface.problem.volume(None)
        self._questions = Questions(learner)
        self._posing = Posing(learner, self.volume)
        self._boundary_map: LinearMap | None = None
        self._screen: LevelScreen | None = None

    @property
    def summary(self) -> str:
        return f"nodes={len(self.conditions.boundary)}, unknowns={self.learner.state[0].unknowns}"

    def solve_in(
        self, incident: Incident | None, data: BoundaryData, source: SourceLike | None
    ) -> ElementField:
        return ElementField(self._questions, self._posing.posed(data, source, incident))

    def with_particular(
        self, known: BoundaryData, given: Array, particular: ParticularSolution | None
    ) -> ElementField:
        """The solutions h + w, for the data that w has left of the `given` ones."""
        posed = replace(
            self._posing.without_source(known, None), given=given, particular=particular
        )
        return ElementField(self._questions, posed)

    def unknown(self, data: BoundaryData) -> Array:
        field, gives_u = self.solve_in(None, data, None), self.conditions.is_held
        if gives_u[~self.conditions.is_seam].all() or not gives_u.any():
            return field.trace(bool(gives_u.any()))
        return np.where(gives_u, field.trace(True), field.trace(False))

    def boundary_map(self) -> LinearMap:
        if self._boundary_map is None:
            self._boundary_map = self._prepared_map()
        return self._boundary_map

    def screen(self, rows: int) -> Screen | None:
        level = self.learner.level
        level.expect(rows)
        if not level.is_stored:
            return None
        if self._screen is None or self._screen.level is not level:
            goals, places = zip(*((own[0], at) for own, at in self._terms()), strict=True)
            of_data = sparse.coo_array((self.conditions.width,) * 2)
            output = SparseMatrix(sparse.vstack([*places, of_data]))
            self._screen = LevelScreen(level, goals, [output], self._posing.data_errors, 0.0)
        return self._screen

    def plan(self, points: Array, spec: PlanSpec) -> TotalFieldMap:
        require_memory(
            _BYTES_PER_ENTRY * spec.width * spec.count, "the plan", "Use fewer points in each plan."
        )
        return ElementPlan(self._questions, self._posing, self.volume, points, spec)

    def _prepared_map(self) -> LinearMap:
        terms, level = self._terms(), self.learner.level
        for goal in (goal for term in terms for goal in term.goals):
            level = prepared(self.learner, goal).level
        blocks = [
            Block(ALL, ALL, Chain(goals[0].for_a_matrix(level), SparseMatrix(places)))
            for goals, places in terms
        ]
        results = BlockSum((level.basis.size, self.conditions.width), blocks)
        return LevelMap(level, as_linear_map(level, results))

    def _terms(self) -> list[Term]:
        """Those of the boundary map. The first goal of each is the strictest."""
        conditions, terms = self.conditions, []
        if len(free := np.flatnonzero(~conditions.is_held & ~conditions.is_seam)):
            places = placed(len(free), 0, free, conditions.width).tocsr()
            terms.append(Term([self._questions.at_nodes(free)], places))
        if len(held := np.flatnonzero(conditions.is_held)):
            terms += self._questions.normal_derivatives(held)
        return terms


def learn_elements(
    problem: Problem3D, clearance: float | None, progress: bool | None, device: Any = None
) -> ElementEngine:
    """The first operator. It is refined now only for a `clearance`, or to see if it resonates."""
    _require_room(problem)
    learner = Learner(Surface(Conditions(problem, nodes_for(problem)), device))
    _require_room(problem, learner.state[0].unknowns)
    _ = learner.level
    if clearance is not None:
        goal = _at_the_clearance(learner, clearance * problem.domain.frame.scale)
        prepared(learner, goal, progress)
    elif resonance(problem, np.inf):
        prepared(learner, learner.probes, progress)
    return ElementEngine(learner)


def _at_the_clearance(learner: Learner, distance: float) -> Goal:
    """u at the probes, and at that distance from nodes all over the surface."""
    surface = learner.surface
    boundary, domain = surface.boundary, surface.domain
    nodes = np.random.default_rng(0).permutation(len(boundary))[:_AT_THE_CLEARANCE]
    x = boundary.local_nodes[nodes] - 1.001 * distance * boundary.normals[nodes]
    points = Located.of(surface, x[domain.contains(domain.frame.to_world(x))])
    points = points.only(points.depth >= distance).followed_by(learner.probes.points)
    return Values(surface, points, len(points.x), False)


def _require_room(problem: Problem3D, unknowns: float | None = None) -> None:
    """Refuse a first mesh that does not fit, and name the finest tolerance that would."""
    least = least_unknowns(problem)
    unknowns = unknowns or least
    if (needed := bytes_for(problem, unknowns)) < 2**26 or needed < (room := available_bytes()):
        return
    cure = "No tol can be had: use a coarser resolution, fewer waves or fewer facets."
    for tol in reversed(looser_tolerances(problem.tol)):
        if least and needed * (least_unknowns(replace(problem, tol=tol)) / least) ** 2 < room:
            cure = f"tol = {tol:.0e} can be had."
    raise MemoryError(
        f"learning to tol = {problem.tol:g} from at least {unknowns:,.0f} unknowns needs about "
        f"{needed / 1e9:,.1f} GB of memory, and {room / 1e9:.1f} GB is available. {cure}"
    )

"""A plan by boundary elements: a level that is refined for its points, and their stored fields."""

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines._base import Allocate, PlanSpec, TotalFieldMap
from madbno.engines._screen import Screen
from madbno.engines.elements._field import ElementField
from madbno.engines.elements._level import Level
from madbno.engines.elements._posing import Posing
from madbno.engines.elements._preparation import as_linear_map, prepared
from madbno.engines.elements._questions import Questions
from madbno.engines.elements._screen import LevelScreen, placed
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, LinearMap, SparseMatrix
from madbno.potentials._volume import SourceLike, Volume
from madbno.sources._incident import Incident
from madbno.sources._plan_sources import PlanSources


class ElementPlan(TotalFieldMap):
    """Each call is checked. Data that are harder than ordinary ones refine it further."""

    def __init__(
        self, questions: Questions, posing: Posing, volume: Volume, points: Array, spec: PlanSpec
    ) -> None:
        self._questions = questions
        self._posing = posing
        self._points = points = points.copy()
        kinds = [False, True][: 1 + spec.gradient]
        self._where = [questions.at_points(points, each, for_batches=True) for each in kinds]
        self._level = level = self._prepared(is_checked_later=True)
        self._is_prepared_fully = False
        inside = np.isin(np.arange(len(points)), self._where[0].inside)
        super().__init__(questions.learner.surface.conditions, volume, spec, inside)
        level.expect_batches()
        for where in self._where:
            where.goal.on(level)
        self._sources: PlanSources | None = None
        self._screen: LevelScreen | None = None

    @property
    def nbytes(self) -> int:
        held = sum(where.goal.nbytes for where in self._where)
        return held + (0 if self._sources is None else self._sources.nbytes)

    def apply_in(
        self,
        incident: Incident | None,
        data: BoundaryData,
        source: SourceLike | None,
        allocate: Allocate,
    ) -> None:
        add = None
        if (
            source is None
            or self.conditions.problem.floating
            or self.conditions.problem.has_materials
        ):
            posed = self._posing.posed(data, source, incident)
        else:
            sources, read = self._of_sources(), self._posing.forcing.read(source)
            posed, traces, size = self._posing.with_traces(
                data, incident, lambda own: sources.subtracted(own, read)
            )
            add = sources.adder(traces, size, self.spec.gradient)
        results = allocate(posed.batch, posed.dtype)
        field = ElementField(self._questions, posed, keeps=self.spec.gradient)
        for where, result in zip(self._where, results, strict=True):
            result[...] = field.at(where, self._level).reshape(result.shape)
            self._level = field.level or self._level
        if add is not None:
            add(0, len(results[0]), results)

    def linear_map(self, with_source: bool) -> LinearMap:
        if with_source and self.conditions.problem.floating:
            raise ValueError("a module takes no source if some part is floating")
        if not self._is_prepared_fully:
            self._level, self._is_prepared_fully = self._prepared(is_checked_later=False), True
        level, count = self._level, self.spec.count
        blocks = []
        for i, where in enumerate(self._where):
            width = 1 + 2 * i
            places = i * count + (width * where.summed[:, None] + np.arange(width)).ravel()
            blocks.append(Block(ALL, places, where.goal.shown_on(level)))
        summed = BlockSum((level.basis.size, count * self.spec.width), blocks)
        of_data = self._where[0].on_data.within(as_linear_map(level, summed))
        return self._of_sources().linear_map(of_data) if with_source else of_data

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        level = self._level
        if with_source or not self._where[0].goal.shown:
            return None
        level.expect(rows)
        if not level.is_stored:
            return None
        if self._screen is None or self._screen.level is not level:
            errors = self._posing.data_errors
            goals = [where.goal for where in self._where]
            seen = errors.seen_from(self._where[0].located)
            self._screen = LevelScreen(level, goals, self._outputs(), errors, seen)
        return self._screen

    def _outputs(self) -> list[LinearMap]:
        """Those of a `LevelScreen`."""
        shown = sum(where.goal.shown for where in self._where)
        count, points = shown + self.conditions.width, self.spec.count
        where, *others = self._where
        on_data = where.on_data.interpolation.T @ placed(len(where.given), 0, where.given, points)
        of_data = sparse.vstack([sparse.coo_array((shown, points)), on_data])
        found = [placed(count, 0, where.summed, points) + of_data]
        for other in others:
            places = (3 * other.summed[:, None] + np.arange(3)).ravel()
            found.append(placed(count, where.goal.shown, places, 3 * points))
        return list(map(SparseMatrix, found))

    def _prepared(self, is_checked_later: bool) -> Level:
        """The level for ordinary data. Fields are stored only when it is known."""
        for where in self._where:
            goal = where.goal.unstored()
            level = prepared(self._questions.learner, goal, None, is_checked_later).level
        return level

    def _of_sources(self) -> PlanSources:
        if self._sources is None:
            self._sources = PlanSources(self._posing.forcing, self._points, self.inside)
        return self._sources

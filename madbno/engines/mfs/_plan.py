"""The batch path of the method of fundamental solutions: many data, evaluated at fixed points."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from madbno._arrays import Array
from madbno._threads import blas_threads, run_chunks
from madbno.engines._base import Allocate, OffsetMap, PlanSpec
from madbno.engines._screen import Screen
from madbno.engines.mfs._compression import Compression
from madbno.engines.mfs._dense import MOST_PRODUCTS, Dense
from madbno.engines.mfs._estimate import Screened, merged
from madbno.engines.mfs._screen import SketchScreen, SketchScreenWithSource
from madbno.engines.mfs._slopes import SlopeCheck, Slopes
from madbno.engines.mfs._solver import Solver
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap, Stack
from madbno.potentials._volume import SourceLike
from madbno.shortfalls._shortfall import Shortfall
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularTraces
from madbno.sources._plan_sources import PlanSources
from madbno.summation._points import Points

# Right-hand sides at a time: enough for fast matrix products. Under a source, fewer if their
# results would have more than so many values. Tuned on benchmarks/test_batches.py.
_CHUNK = 128
_CHUNK_VALUES = 2**22
# The share of the tolerance that compression may use, on data like the operator's test data.
_COMPRESSION = 0.03
# That which single precision may use.
_ROUNDING = 0.3
# About the number of rows with which `Dense` checks a small call.
_CHECKING_ROWS = 24

# Writes or changes the right-hand sides from lo to hi in a plan's results.
Step: TypeAlias = Callable[[int, int, list[Array]], None]


class MfsPlan(OffsetMap):
    """Compressed maps to u and to ∇u, with a residual sketch that checks every right-hand side.

    The maps are for `targets`, which may differ from the user's points beside a corner. That of the
    gradient covers only the points marked `with_gradient`. `zone_weights` are as in
    `Estimator.estimate`.
    """

    def __init__(
        self,
        solver: Solver,
        spec: PlanSpec,
        inside: Array,
        targets: Points,
        with_gradient: Array,
        sources: PlanSources,
        slopes: Slopes | None,
        zone_weights: Array | float = 1.0,
    ) -> None:
        system = solver.system
        super().__init__(system.conditions, solver.forcing.volume, spec, inside)
        self._solver = solver
        self._sources = sources
        self._zone_weights = zone_weights
        self._cutoff = _COMPRESSION * system.problem.working_tol / solver.validation.strength
        self._sketch = solver.estimator.sketch(self._cutoff, zone_weights)
        self._maps = [Compression(system, targets, inside, False, self._cutoff)]
        if spec.gradient:
            cutoff = self._cutoff / system.problem.variation
            self._maps.append(Compression(system, targets, with_gradient, True, cutoff))
        self._with_gradient = np.flatnonzero(with_gradient)
        self._slopes = None
        if slopes is not None and with_gradient.any():
            self._slopes = SlopeCheck(slopes, targets[self._with_gradient])
        self._sketches = [self._sketch, *([self._slopes.sketch] if self._slopes else [])]
        self._dense: Dense | None = None
        self._screens: dict[bool, Screen | None] = {}
        if spec.count and np.array_equal(with_gradient, inside):
            self.few_values = MOST_PRODUCTS // (spec.count * spec.width + _CHECKING_ROWS)

    @property
    def nbytes(self) -> int:
        maps = sum(compression.nbytes for compression in self._maps)
        dense = 0 if self._dense is None else self._dense.rows.nbytes
        return (
            maps
            + dense
            + sum(each.columns.nbytes for each in self._sketches)
            + self._sources.nbytes
        )

    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        self.apply_above(None, data, source, allocate)

    def apply_above(
        self,
        offset: Array | None,
        data: BoundaryData,
        source: SourceLike | None,
        allocate: Allocate,
    ) -> None:
        data, particular, screened, add = self._subtracted(data, source)
        results = allocate(data.batch, data.values.dtype)
        values = data.values
        if any(np.may_share_memory(values, result) for result in results):
            values = values.copy()
        suspects = self._sketch.suspects(screened)
        shortfall = self._solver.check(data, suspects, self._cutoff, particular, self._zone_weights)
        report(shortfall)
        if not results[0].size:
            return
        if particular is not None and add is None:
            add = self._sources.adder(particular, screened.size, self.spec.gradient)
        offsets = np.broadcast_to(0.0 if offset is None else offset, data.batch).ravel()
        steps = self._steps(values, screened.size, offsets, particular, add)

        def work(lo: int, hi: int) -> None:
            for step in steps:
                step(lo, hi, results)

        most = max(
            _CHUNK_VALUES // self.spec.count,
            32 if particular is None or particular.source is None else 8,
        )
        run_chunks(work, len(values), min(most, _CHUNK))
        if self.spec.gradient:
            given = values if particular is None else particular.given
            of_slopes = self._finish(values, given, screened.size, results[1])
            report(None if shortfall else of_slopes)

    def _finish(
        self, values: Array, given: Array, sizes: Array, gradients: Array
    ) -> Shortfall | None:
        """Check the gradients. The data were `given` before a source's traces were taken off."""
        if self._slopes is None:
            return None
        vectors = gradients.reshape(len(values), self.spec.count, self.spec.dim)
        return self._slopes.shortfall(
            values, sizes, lambda rows: vectors[np.ix_(rows, self._with_gradient)]
        )

    def apply_to_few(self, data: Array, out: Any) -> Array | tuple[Array, Array] | None:
        if self._dense is None:
            with blas_threads(1):
                spec, sketch = self.spec, merged(self._sketches)
                self._dense = Dense(self._matrices(), spec.shapes(()), sketch, spec.offsets)
        return self._dense.apply(data, out)

    def linear_map(self, with_source: bool) -> LinearMap:
        of_data = Stack(*self._linear_maps())
        return self._sources.linear_map(of_data) if with_source else of_data

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        if with_source not in self._screens:
            with blas_threads():
                self._screens[with_source] = self._new_screen(with_source)
        return self._screens[with_source]

    def _new_screen(self, with_source: bool) -> Screen | None:
        maps = self._linear_maps()
        if not with_source:
            return SketchScreen(self._sketches, maps)
        if (sources := self._sources.screen()) is None:
            return None
        ends = np.cumsum([linear.shape[1] for linear in maps]).tolist()
        return SketchScreenWithSource(self._sketches, self.linear_map(True), ends, sources)

    def _subtracted(
        self, data: BoundaryData, source: SourceLike | None
    ) -> tuple[BoundaryData, ParticularTraces | None, Screened, Step | None]:
        """The data that any source leaves, screened; and the step that adds it, of a shortcut."""
        if source is None:
            return data, None, self._sketch.screen(data), None
        for rest, particular, add in self._sources.shortcuts(data, source):
            screened = self._sketch.screen(rest, particular)
            if not len(self._sketch.suspects(screened)):
                return rest, particular, screened, add
        rest, particular = self._sources.subtracted(data, self._solver.forcing.read(source))
        return rest, particular, self._sketch.screen(rest, particular), None

    def _steps(
        self,
        values: Array,
        sizes: Array,
        offsets: Array,
        particular: ParticularTraces | None,
        add: Step | None,
    ) -> list[Step]:
        """The steps that make the results, for the data (b, n) that are left after a source."""
        rounding = _ROUNDING * self.conditions.problem.tol
        forms = [each.for_call(values, sizes) for each in self._maps]

        def interpolate(lo: int, hi: int, results: list[Array]) -> None:
            for started, rows in zip(forms, results, strict=True):
                linear, top = started(slice(lo, hi))
                own = offsets[lo:hi] if rows is results[0] else None
                linear.interpolate(top, rows[lo:hi], np.nan, offsets=own, rounding=rounding)

        return [interpolate, add] if add else [interpolate]

    def _matrices(self) -> list[Array]:
        """The results of the unit vectors, for u and for any gradient."""
        maps = [compression.general for compression in self._maps]
        matrices = [np.empty(linear.shape, self.conditions.problem.dtype) for linear in maps]
        for linear, matrix in zip(maps, matrices, strict=True):
            linear.interpolate(linear.top.matrix(), matrix, np.nan)
        return matrices

    def _linear_maps(self) -> list[LinearMap]:
        """From the data to u, and to any gradient."""
        return [compression.general for compression in self._maps]

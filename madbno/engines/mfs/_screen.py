"""The screen of the method of fundamental solutions, which is its residual sketch."""

import functools
from collections.abc import Sequence

import numpy as np

from madbno.engines._screen import Screen, Screening
from madbno.engines.mfs._estimate import SIZE_PROBES, SIZES, ResidualSketch
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import Chain, LinearMap, Matrix, Select, SparseMatrix, Stack
from madbno.sources._source_screen import SourceScreen


class _Excess:
    """What a sketch finds of some data, less what it allows."""

    def __init__(self, sketch: ResidualSketch) -> None:
        tol = max(sketch.tol, 0.0)
        misfits, sizes = np.hsplit(sketch.columns, [-SIZES])
        self._count = misfits.shape[1]
        factors = SparseMatrix.diagonal(np.full(len(sketch.dirichlet), tol))
        given = Chain(Select(len(sketch.columns), sketch.dirichlet), factors)
        self._sums = Stack(Matrix(np.hstack([misfits, tol * sizes])), given)

    def __call__(self, on: Backend, data: Values) -> Values:
        sums = on.apply(self._sums, data)
        return on.largest(sums[:, : self._count]) - on.largest(sums[:, self._count :])


class SketchScreen(Screen):
    """For the results of some `maps`. The sketches are for u, and for any derivatives."""

    def __init__(self, sketches: Sequence[ResidualSketch], maps: Sequence[LinearMap]) -> None:
        self._maps = maps
        self.width = len(sketches[0].columns)
        self._checks = list(map(_Excess, sketches))

    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        excess = functools.reduce(on.maximum, (check(on, data) for check in self._checks))
        return Screening([on.apply(linear, data) for linear in self._maps], excess)


class SketchScreenWithSource(Screen):
    """The same, for the map from the data and f to all the results, which end at `ends`."""

    def __init__(
        self,
        sketches: Sequence[ResidualSketch],
        linear: LinearMap,
        ends: Sequence[int],
        sources: SourceScreen,
    ) -> None:
        self._sketch = sketches[0]
        self._of_slopes = list(map(_Excess, sketches[1:]))
        self._linear = linear
        self._ends = ends
        self._sources = sources
        self._columns = Matrix(self._sketch.columns)
        self.width = 4 * linear.shape[0]

    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        left = self._sources.subtracted(on, data, f)
        sums = on.apply(self._columns, left.data)
        at_probes = sums[:, -SIZES:] + left.probes[:, SIZE_PROBES]
        size = on.largest(on.joined([at_probes, data[:, self._sketch.dirichlet]]))
        misfit = on.largest(sums[:, :-SIZES])
        excess = on.maximum(misfit + left.error, left.at_points) - self._sketch.tol * size
        for check in self._of_slopes:
            excess = on.maximum(excess, check(on, left.data))
        found = on.apply(self._linear, on.joined([data, f]))
        starts = [0, *self._ends[:-1]]
        return Screening([found[:, a:b] for a, b in zip(starts, self._ends, strict=True)], excess)

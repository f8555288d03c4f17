"""The batch path: many right-hand sides, evaluated at fixed points."""

import functools
import math
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno._threads import blas_threads, run_chunks
from madbno.geometry._data import Data
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import Chain, LinearMap, Matrix, Select, SparseMatrix, Stack
from madbno.potentials._volume import SourceLike
from madbno.solve._dense import MOST_PRODUCTS, Dense
from madbno.solve._forcing import ParticularTraces
from madbno.solve._skeleton import compressed_map
from madbno.solve._solver import Solver

# Right-hand sides at a time: enough for fast matrix products, while their results stay cached.
_CHUNK, _CHUNK_VALUES = 96, 2**22

# The share of the tolerance that compression may use, on data like the operator's test data.
_COMPRESSION = 0.03

# The rows that check a small call, about.
_BESIDE = 24

# While a plan is built, by dimension.
_BYTES_PER_ROW = {2: 500, 3: 5000}


class Plan:
    """The map from boundary data to u at fixed points; what `Operator.plan` returns.

    It is stored compressed, in memory proportional to the number of points.
    """

    def __init__(
        self, solver: Solver, points: Array, shape: tuple[int, ...], gradient: bool
    ) -> None:
        system, problem = solver.system, solver.system.problem
        self._solver, self._shape, self._gradient = solver, shape, gradient
        self._count, self._dim = points.shape
        self._dtype, self._nodes = problem.dtype, len(system.boundary)
        each = _BYTES_PER_ROW[self._dim] * (1 + self._dim * gradient)
        require_memory(each * len(points), "the plan", "Use fewer points in each plan.")
        inside = problem.domain.contains(points)
        self._inside = inside.copy()
        self._sources = solver.plan_sources(points, inside)
        self._cutoff = _COMPRESSION * problem.working_tol / solver.validation.strength
        self._gain = solver.watch.gain(points[inside])
        self._sketch = solver.estimator.sketch(self._cutoff, self._gain)
        targets, joints = solver.watch.resolved(points)
        self._maps = [compressed_map(system, targets, inside, False, self._cutoff)]
        self._close = np.zeros(0, int)
        self._given, self._from_data = solver.watch.given(points)
        if gradient:
            self._close = np.flatnonzero(inside & solver.watch.are_close(points))
            self._close_points, self._joints = targets[self._close], joints
            inside[self._close] = False
            self._maps.append(
                compressed_map(system, targets, inside, True, self._cutoff / problem.variation)
            )
        # The most data for which `_dense` is used.
        width = self._count * (1 + self._dim * gradient)
        self._few_values = (
            MOST_PRODUCTS // (width + _BESIDE) if width and not len(self._close) else 0
        )

    def __call__(
        self,
        data: Data,
        source: SourceLike | None = None,
        out: Array | tuple[Array, Array] | None = None,
    ) -> Array | tuple[Array, Array]:
        """u, (..., m), for data and a source as in `Operator.solve`; NaN outside the domain.

        A plan with `gradient` returns the pair u, ∇u, with ∇u as (..., m, d). `out` takes the
        result, an array or a pair of them. Every right-hand side is checked as `solve` does.
        The first call with a source prepares the plan for sources, which takes a few seconds.
        """
        if source is None and type(data) is np.ndarray and 0 < data.size <= self._few_values:
            quick = self._dense.apply(data, out)
            if quick is not None:
                return quick
        solver, particular = self._solver, None
        given = solver.system.read(data)
        with blas_threads(1):
            if source is not None:
                given, particular = self._sources.subtracted(given, solver.forcing.read(source))
            results = self._outputs(given.batch, given.values.dtype, out)
            values = given.values
            if any(np.may_share_memory(values, result) for result in results):
                values = values.copy()
            solver.check(given, self._sketch, self._cutoff, particular, self._gain)
            if len(self._close):
                solver.watch.warn_of_wrong_gradient(
                    values if particular is None else particular.given, self._joints
                )
            # The kernel writes to plain rows; any other `out` gets a copy of them.
            direct = [result.flags.c_contiguous and result.flags.aligned for result in results]
            plain = [
                np.asarray(result) if is_direct else np.empty(result.shape, result.dtype)
                for result, is_direct in zip(results, direct, strict=True)
            ]
            if plain[0].size:
                self._fill(values, [array.reshape(len(values), -1) for array in plain], particular)
        for result, array, is_direct in zip(results, plain, direct, strict=True):
            if not is_direct:
                result[...] = array
        return results[0] if len(results) == 1 else (results[0], results[1])

    @property
    def nbytes(self) -> int:
        """The memory that the plan holds, beside its operator's."""
        maps = sum(skeleton.nbytes for skeleton in self._maps)
        dense = vars(self).get("_dense")
        maps += 0 if dense is None else dense.rows.nbytes
        return maps + self._sketch.columns.nbytes + self._sources.nbytes

    def __repr__(self) -> str:
        size = f"{self.nbytes / 1e6:.3g} MB"
        return f"Plan(points={self._count}, gradient={self._gradient}, size={size})"

    @functools.cached_property
    def _dense(self) -> Dense:
        shapes = self._shapes(())
        matrices = [np.empty((self._nodes, math.prod(shape)), self._dtype) for shape in shapes]
        with blas_threads(1):
            for skeleton, matrix in zip(self._maps, matrices, strict=True):
                skeleton.write_matrix(matrix, np.nan)
        matrices[0][:, self._given] = self._from_data.T.toarray()
        return Dense(matrices, shapes, self._sketch)

    def _shapes(self, batch: tuple[int, ...]) -> list[tuple[int, ...]]:
        shape = batch + self._shape
        return [shape, (*shape, self._dim)][: 1 + self._gradient]

    def _inputs(self, with_source: bool) -> list[int]:
        """The lengths of the data, and of any source."""
        return [self._nodes, *([len(self._solver.forcing.volume.nodes)] if with_source else [])]

    def _linear_map(self, with_source: bool) -> LinearMap:
        """The plan as a map of the data, followed by any source; to u, followed by any gradient."""
        n = self._nodes
        maps: list[LinearMap] = list(self._maps)
        with blas_threads():
            if len(self._given):
                kept = np.setdiff1d(np.arange(self._count), self._given)
                summed = Block(slice(None), kept, Chain(maps[0], Select(self._count, kept)))
                given = Block(slice(None), self._given, SparseMatrix(self._from_data.T))
                maps[0] = BlockSum(maps[0].shape, [summed, given])
            if len(self._close):
                strengths = self._solver.watch.thresholded_matrix()
                rows = self._solver.system.basis.sum(strengths, self._close_points, gradient=True)
                matrix = Matrix(rows[:, 1:].transpose(0, 2, 1).reshape(n, -1))
                entries = (self._close[:, None] * 2 + np.arange(2)).ravel()
                blocks = [
                    Block(slice(None), slice(None), maps[1]),
                    Block(slice(None), entries, matrix),
                ]
                maps[1] = BlockSum(maps[1].shape, blocks)
            return self._sources.linear_map(Stack(*maps)) if with_source else Stack(*maps)

    def _outputs(
        self, batch: tuple[int, ...], dtype: np.dtype[Any], out: Array | tuple[Array, Array] | None
    ) -> list[Array]:
        shapes = self._shapes(batch)
        if out is None:
            needed = dtype.itemsize * sum(map(math.prod, shapes))
            require_memory(
                needed, "the result", "Apply the plan to fewer right-hand sides at a time."
            )
            return [np.empty(shape, dtype) for shape in shapes]
        arrays = list(out) if isinstance(out, tuple | list) else [out]
        if len(arrays) != len(shapes) or not all(isinstance(a, np.ndarray) for a in arrays):
            raise TypeError(
                "out must be " + ("an array", "a pair of arrays: u and ∇u")[len(shapes) - 1]
            )
        for array, expected in zip(arrays, shapes, strict=True):
            if array.shape != expected or array.dtype != dtype:
                raise ValueError(
                    f"out must be {dtype} of shape {expected}, "
                    f"not {array.dtype} of shape {array.shape}"
                )
            if not array.flags.writeable:
                raise ValueError("out is read-only")
        return arrays

    def _fill(
        self, values: Array, results: list[Array], particular: ParticularTraces | None
    ) -> None:
        add = None
        if particular is not None:
            add = self._sources.adder(
                particular, self._sketch.sizes(values, particular), len(results) > 1
            )
        if len(self._close):
            strengths = self._solver.watch.thresholded_strengths(values)
            close = self._solver.system.basis.sum(strengths, self._close_points, gradient=True)

        def work(lo: int, hi: int) -> None:
            for skeleton, rows in zip(self._maps, results, strict=True):
                skeleton.write(values[lo:hi], rows[lo:hi], np.nan)
            if len(self._close):
                gradients = results[1][lo:hi].reshape(hi - lo, self._count, self._dim)
                gradients[:, self._close] = close[lo:hi, 1:].transpose(0, 2, 1)
            if add is not None:
                add(lo, hi, results)
            if len(self._given):
                given = (values if particular is None else particular.given)[lo:hi]
                results[0][lo:hi, self._given] = (self._from_data @ given.T).T

        run_chunks(work, len(values), int(np.clip(_CHUNK_VALUES // self._count, 8, _CHUNK)))

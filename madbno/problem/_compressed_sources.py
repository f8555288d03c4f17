"""A plan's sources in 2D, which are compressed if they are on the operator's mesh."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._threads import run_chunks
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockDiagonal, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, Select, SparseMatrix, Stack
from madbno.potentials._2d._compressed import Compressed
from madbno.potentials._2d._source import Volume2D
from madbno.potentials._volume import Source, SourceLike
from madbno.problem._forcing import Forcing, ParticularTraces
from madbno.problem._plan_sources import Adder, Component, PlanSources
from madbno.problem._wave_sources import WaveSources

_CHUNK = 96

# The boundary has few points, and what is lost there is amplified, so it is compressed less.
_ON_BOUNDARY = 0.01

# The shares of the tolerance that compression may use: at the points, and on the boundary.
_SHARE = 0.3
_SHARE_ON_BOUNDARY = 0.05


class CompressedSources(PlanSources):
    """`PlanSources` with the potentials in factors."""

    def __init__(
        self, forcing: Forcing, volume: Volume2D, points: Array, inside: Array, gradient: bool
    ) -> None:
        super().__init__(forcing, points, inside)
        self._volume = volume
        self._waves = WaveSources(forcing, points, inside, gradient)

    def shortcuts(
        self, data: BoundaryData, source: SourceLike
    ) -> Iterable[tuple[BoundaryData, ParticularTraces, Adder]]:
        return self._waves.subtracted(data, source)

    def subtracted(
        self, data: BoundaryData, source: Source
    ) -> tuple[BoundaryData, ParticularTraces]:
        forcing = self._forcing
        if not source.is_on_mesh:
            return super().subtracted(data, source)
        compressed = self._on_boundary
        errors = compressed.errors(source.modes)[:, 0] * forcing.amplification

        def attempt(fits: Array) -> tuple[BoundaryData, ParticularTraces]:
            def traces(modes: Array, component: int) -> Array:
                apply = compressed.prepared(modes, component, np.outer(fits, [True, False]))
                dtype = complex if self._volume.kernel.is_lossy else modes.dtype
                out = np.empty((len(modes), len(compressed.exact.targets)), dtype)
                run_chunks(lambda lo, hi: np.copyto(out[lo:hi], apply(lo, hi)), len(modes), _CHUNK)
                return out

            error = source.error + np.where(fits, errors, 0.0)
            return forcing.subtracted(data, replace(source, error=error), traces)

        # Only the result tells how large a potential is, and so whether its form was good enough.
        rest, particular = attempt(np.isfinite(errors))
        fits = _for_all(
            particular,
            errors[particular.row] <= _SHARE_ON_BOUNDARY * forcing.volume.tol * particular.peak,
        )
        return (rest, particular) if (fits == np.isfinite(errors)).all() else attempt(fits)

    def _components(
        self, source: Source, particular: ParticularTraces, sizes: Array, count: int
    ) -> list[Component]:
        if not source.is_on_mesh:
            return super()._components(source, particular, sizes, count)
        errors = self._at_points.errors(source.modes)[particular.row]
        fits = _for_all(particular, errors <= _SHARE * self._volume.tol * sizes[:, None])
        return [self._at_points.prepared(source.modes, i, fits) for i in range(count)]

    def linear_map(self, of_data: LinearMap) -> LinearMap:
        """u = h − V, where V = ∫ G f, and h is the plan's result for the data plus those of V.

        It goes in three steps: to the data and the modes of f; to those and V on the boundary; and
        to the results.
        """
        conditions = self._forcing.conditions
        scale = self._volume.domain.frame.scale
        n = len(conditions.boundary)
        q = self._volume.elements.nodes.size
        data = slice(n)
        modes = slice(n, n + q)
        each = self._volume.elements.nodes.shape[1]
        fits = [
            (slice(n + i * each, n + (i + 1) * each), matrix / scale**2)
            for i, matrix in enumerate(self._volume.elements.matrices())
        ]
        to_modes = Stack(Select(n + q, data), BlockDiagonal(n + q, fits))

        components = range(3 if conditions.is_neumann.any() else 1)
        traces = [self._on_boundary.linear_map(component) for component in components]
        traces = [
            Chain(Select(n + q, modes), trace, Select(trace.shape[1], data)) for trace in traces
        ]
        to_traces = Stack(Select(n + q), *traces)

        inside = np.flatnonzero(self._is_inside)
        terms = [
            Block(ALL, ALL, Chain(self._data_of_h(len(traces)), of_data)),
            Block(modes, inside, self._at_points_times(0, -1.0)),
        ]
        if conditions.problem.has_null_space:  # The mean of u along the boundary stays zero.
            level = Chain(Matrix(conditions.means.T), Matrix(np.ones((1, len(inside)))))
            terms.append(Block(slice(n + q, 2 * n + q), inside, level))
        if of_data.shape[1] > len(self._is_inside):
            for axis in range(2):
                found = len(self._is_inside) + 2 * inside + axis
                terms.append(Block(modes, found, self._at_points_times(1 + axis, -scale)))
        return Chain(to_modes, to_traces, BlockSum((to_traces.shape[1], of_data.shape[1]), terms))

    def _data_of_h(self, components: int) -> LinearMap:
        """The map from [data, modes of f, V, ∂V/∂x, ∂V/∂y] at the nodes to the data of h."""
        conditions = self._forcing.conditions
        volume = self._volume
        scale = volume.domain.frame.scale
        slivers = volume.slivers(volume.elements, conditions.boundary)
        outside = np.where(conditions.is_neumann, np.maximum(slivers.distance, 0), 0.0)
        normals = np.where(conditions.is_neumann, scale * conditions.boundary.normals.T, 0.0)
        factors = [np.where(conditions.is_neumann, conditions.alpha, 1.0), *normals][:components]
        rows = [
            sparse.eye_array(len(outside)),
            slivers.source.T @ sparse.diags_array(-scale * outside),
            *(sparse.diags_array(factor * ~conditions.is_seam) for factor in factors),
        ]
        return SparseMatrix(sparse.vstack(rows))

    def _at_points_times(self, component: int, factor: float) -> LinearMap:
        scaling = SparseMatrix.diagonal(np.full(len(self._centered), factor))
        return Chain(self._at_points.linear_map(component), scaling)

    @functools.cached_property
    def _on_boundary(self) -> Compressed:
        return Compressed(self._volume, self._volume.at(self._forcing.centered), _ON_BOUNDARY)

    @functools.cached_property
    def _at_points(self) -> Compressed:
        return Compressed(self._volume, self._volume.at(self._centered))


def _for_all(particular: ParticularTraces, holds: Array) -> Array:
    """For each source, whether something holds for all of its right-hand sides."""
    found = np.ones((len(particular.level), *holds.shape[1:]), bool)
    np.logical_and.at(found, particular.row, holds)
    return found

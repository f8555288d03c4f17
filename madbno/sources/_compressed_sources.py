"""A plan's sources in 2D, which are compressed if they are on the operator's mesh."""

import functools
from collections.abc import Callable, Iterable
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
from madbno.potentials._volume import Slivers, Source, SourceLike
from madbno.problem._conditions import Conditions
from madbno.sources._cell_volume import CellVolume, slivers_of
from madbno.sources._forcing import Forcing, ParticularTraces
from madbno.sources._plan_sources import Adder, Component, PlanSources
from madbno.sources._source_screen import SourceScreen
from madbno.sources._wave_sources import WaveSources
from madbno.summation._points import Points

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
        volume = self._volume
        slivers = volume.slivers(volume.elements, self._forcing.conditions.boundary)
        on_boundary, at_points = self._on_boundary.linear_map, self._at_points.linear_map
        fits = volume.elements.matrices()
        return _with_source(
            self._forcing, self._is_inside, of_data, fits, slivers, on_boundary, at_points
        )

    def screen(self) -> SourceScreen | None:
        compressed = self._on_boundary, self._at_points
        if not all(each.is_affordable for each in compressed):
            return None
        volume, conditions = self._volume, self._forcing.conditions
        slivers = volume.slivers(volume.elements, conditions.boundary)
        maps = (
            _to_modes(volume.elements.matrices(), volume.domain.frame.scale, 0),
            _data_of_h(conditions, slivers, 3 if conditions.rows.has_slope.any() else 1),
        )
        return SourceScreen(self._forcing, volume, maps, compressed, _SHARE)

    @functools.cached_property
    def _on_boundary(self) -> Compressed:
        return Compressed(self._volume, self._volume.at(self._forcing.centered), _ON_BOUNDARY)

    @functools.cached_property
    def _at_points(self) -> Compressed:
        return Compressed(self._volume, self._volume.at(self._centered))


class CellSources(PlanSources):
    """`PlanSources` among materials, where only a module has the potentials in factors."""

    def __init__(self, forcing: Forcing, volume: CellVolume, points: Array, inside: Array) -> None:
        super().__init__(forcing, points, inside)
        self._volume = volume
        self._points = Points(points[inside])

    def linear_map(self, of_data: LinearMap) -> LinearMap:
        volume, forcing = self._volume, self._forcing
        meshes = [part.elements for part in volume.per_cell]
        fits = [
            matrix / a
            for mesh, a in zip(meshes, volume.problem.contrasts, strict=True)
            for matrix in mesh.matrices()
        ]
        slivers = slivers_of(volume, meshes, forcing.conditions.boundary)
        maps = self._by_cell(forcing.sites, _ON_BOUNDARY), self._by_cell(self._points, 1.0)
        return _with_source(forcing, self._is_inside, of_data, fits, slivers, *maps)

    def _by_cell(self, points: Points, sharpening: float) -> Callable[[int], LinearMap]:
        volume = self._volume
        cell = volume.problem.cells_at(points)
        centered = points.relative_to(volume.domain.frame.center)
        ends = np.cumsum([0, *(len(part.nodes) for part in volume.per_cell)]).tolist()
        each = [
            (slice(ends[i], ends[i + 1]), own, Compressed(part, part.at(centered[own]), sharpening))
            for i, part in enumerate(volume.per_cell)
            if len(own := np.flatnonzero(cell == i))
        ]
        return lambda component: BlockSum(
            (ends[-1], len(points)),
            [Block(modes, own, form.linear_map(component)) for modes, own, form in each],
        )


def _with_source(
    forcing: Forcing,
    is_inside: Array,
    of_data: LinearMap,
    fits: list[Array],
    slivers: Slivers,
    on_boundary: Callable[[int], LinearMap],
    at_points: Callable[[int], LinearMap],
) -> LinearMap:
    """u = h − V, where V = ∫ G f, and h is the plan's result for the data plus those of V.

    It goes in three steps: to the data and the modes of f; to those and V on the boundary; and to
    the results. `fits` take each triangle's values to its modes, and the last two arguments give
    the map from the modes to a component of V.
    """
    conditions = forcing.conditions
    scale = forcing.volume.domain.frame.scale
    n = len(conditions.boundary)
    total = n + sum(map(len, fits))
    data, modes = slice(n), slice(n, total)
    to_modes = Stack(Select(total, data), _to_modes(fits, scale, n))

    traces = map(on_boundary, range(3 if conditions.rows.has_slope.any() else 1))
    at_nodes = [Chain(Select(total, modes), own, Select(own.shape[1], data)) for own in traces]
    to_traces = Stack(Select(total), *at_nodes)

    inside = np.flatnonzero(is_inside)

    def times(component: int, factor: float) -> LinearMap:
        return Chain(at_points(component), SparseMatrix.diagonal(np.full(len(inside), factor)))

    terms = [
        Block(ALL, ALL, Chain(_data_of_h(conditions, slivers, len(at_nodes)), of_data)),
        Block(modes, inside, times(0, -1.0)),
    ]
    if conditions.problem.has_null_space:  # The mean of u along the boundary stays zero.
        level = Chain(Matrix(conditions.means.T), Matrix(np.ones((1, len(inside)))))
        terms.append(Block(slice(total, total + n), inside, level))
    if of_data.shape[1] > len(is_inside):
        for axis in range(2):
            terms.append(Block(modes, len(is_inside) + 2 * inside + axis, times(1 + axis, -scale)))
    return Chain(to_modes, to_traces, BlockSum((to_traces.shape[1], of_data.shape[1]), terms))


def _to_modes(fits: list[Array], scale: float, first: int) -> LinearMap:
    """From the values of f, which start at the entry `first`, to its modes in the frame."""
    ends = np.cumsum([first, *map(len, fits)]).tolist()
    blocks = [(slice(*ends[i : i + 2]), matrix / scale**2) for i, matrix in enumerate(fits)]
    return BlockDiagonal(ends[-1], blocks)


def _data_of_h(conditions: Conditions, slivers: Slivers, components: int) -> LinearMap:
    """The map from [data, modes of f, V, ∂V/∂x, ∂V/∂y] at the nodes to the data of h."""
    problem = conditions.problem
    scale = problem.domain.frame.scale
    of_u, of_flux = conditions.known_matrices(problem.is_seam & problem.has_materials)
    outside = sparse.diags_array(-scale * np.maximum(slivers.distance, 0))
    slopes = [sparse.diags_array(scale * n) @ of_flux for n in conditions.boundary.normals.T]
    rows = [sparse.eye_array(of_u.shape[0]), slivers.source.T @ outside @ of_flux, of_u, *slopes]
    return SparseMatrix(sparse.vstack(rows[: 2 + components]))


def _for_all(particular: ParticularTraces, holds: Array) -> Array:
    """Marks for the sources for all of whose right-hand sides something holds."""
    found = np.ones((len(particular.level), *holds.shape[1:]), bool)
    np.logical_and.at(found, particular.row, holds)
    return found

"""Sources among materials in 2D. In each cell, w is the potential of that cell's own f / a."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from madbno._arrays import Array, frozen
from madbno.equations._equation import Kernel
from madbno.geometry._2d._triangles import Triangles, as_complex_points
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._data import call
from madbno.potentials._2d._elements import Elements
from madbno.potentials._2d._slivers import slivers_at
from madbno.potentials._2d._source import Source2D, Volume2D
from madbno.potentials._volume import AtTargets, Slivers, Source, SourceLike, Volume
from madbno.problem._2d import Problem2D
from madbno.summation._points import Points


class CellVolume(Volume):
    """The meshes of one cell after another. `saved` has them, if a file did."""

    def __init__(
        self, problem: Problem2D, gain: float, saved: Sequence[tuple[Triangles, int]] = ()
    ) -> None:
        assert problem.partition is not None
        self.problem = problem
        self.domain = problem.partition.whole
        # On an island, a source acts as it would in the material around that.
        self._gains = np.ones(len(problem.contrasts))
        for cells, around in problem.islands:
            own = np.abs(problem.contrasts[cells]) / (around or np.inf)
            self._gains[cells] = np.maximum(self._gains[cells], own)
        sizes = problem.working_tol, problem.resolution
        self.per_cell = [
            Volume2D(
                medium.kernel, cell, *sizes, True, gain=gain, saved=saved[i] if saved else None
            )
            for i, (medium, cell) in enumerate(
                zip(problem.cell_media, problem.partition.cells, strict=True)
            )
        ]
        self.kernel, self.tol = self.per_cell[0].kernel, self.per_cell[0].tol
        self.frequency = min(of_cell.frequency for of_cell in self.per_cell)

    @property
    def is_meshed(self) -> bool:
        """Whether the meshes have been made."""
        return all(of_cell.is_meshed for of_cell in self.per_cell)

    @functools.cached_property
    def nodes(self) -> Array:
        return frozen(np.vstack([of_cell.nodes for of_cell in self.per_cell]))

    @functools.cached_property
    def weights(self) -> Array:
        return frozen(np.concatenate([of_cell.weights for of_cell in self.per_cell]))

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> "CellSource":
        contrasts = self.problem.contrasts
        each: list[SourceLike]
        if callable(source):
            each = [lambda x, a=a: call(source, x, name) / a for a in contrasts]  # type: ignore[misc]
        else:
            ends = np.cumsum([len(of_cell.nodes) for of_cell in self.per_cell])[:-1]
            values = np.split(self.at_nodes(source, name), ends, axis=-1)
            each = [own / a for own, a in zip(values, contrasts, strict=True)]
        return CellSource.of(
            self,
            [
                of_cell.read(f, name, tol, gain * own)
                for of_cell, f, own in zip(self.per_cell, each, self._gains, strict=True)
            ],
        )

    def at(self, centered: Array) -> AtTargets:
        return self.at_sites(_about(self, centered))

    def at_sites(self, points: Points) -> AtTargets:
        shapes = [of_cell.elements.nodes.shape for of_cell in self.per_cell]
        return _ByCell(self, [of_cell.at for of_cell in self.per_cell], shapes, points)


@dataclass(frozen=True, eq=False)
class CellSource(Source):
    """A source whose modes, (b, k), are those of one cell after another."""

    volume: CellVolume
    per_cell: list[Source2D]

    @classmethod
    def of(cls, volume: CellVolume, per_cell: list[Source2D]) -> "CellSource":
        """From the source in each cell."""
        first = per_cell[0]
        if len({of_cell.batch for of_cell in per_cell}) > 1:
            raise ValueError("the function for source must return one batch shape for any points")
        peaks = [of_cell.peak for of_cell in per_cell if of_cell.peak is not None]
        return cls(
            volume,
            first.batch,
            np.hstack(
                [
                    of_cell.modes.reshape(len(of_cell.modes), of_cell.elements.nodes.size)
                    for of_cell in per_cell
                ]
            ),
            np.sum([of_cell.error for of_cell in per_cell], axis=0),
            np.abs(volume.problem.contrasts) @ np.array([of_cell.spread for of_cell in per_cell]),
            np.max(peaks, axis=0) if peaks else None,
            first.is_function,
            all(of_cell.is_on_mesh for of_cell in per_cell),
            per_cell,
        )

    def at(self, centered: Array) -> AtTargets:
        return self.at_sites(_about(self.volume, centered))

    def at_sites(self, points: Points) -> AtTargets:
        shapes = [of_cell.elements.nodes.shape for of_cell in self.per_cell]
        return _ByCell(self.volume, [of_cell.at for of_cell in self.per_cell], shapes, points)

    def size(self) -> Array:
        return np.max([of_cell.size() for of_cell in self.per_cell], axis=0)

    def moment(self, kernel: Kernel, boundary: BoundaryMesh) -> Array:
        media = self.volume.problem.cell_media
        each = (p.moment(m.kernel, boundary) for p, m in zip(self.per_cell, media, strict=True))
        return functools.reduce(np.add, each)

    def only(self, row: int) -> "CellSource":
        return CellSource.of(self.volume, [of_cell.only(row) for of_cell in self.per_cell])

    def slivers(self, boundary: BoundaryMesh) -> Slivers:
        return slivers_of(self.volume, [of_cell.elements for of_cell in self.per_cell], boundary)

    def flux_ripples(self, boundary: BoundaryMesh, weights: Array) -> Array:
        """The sum of `Source2D.flux_ripples` over the cells."""
        heights = np.concatenate([of_cell.elements.triangles.height for of_cell in self.per_cell])
        by_triangle = np.bincount(self.slivers(boundary).cell, weights, len(heights))
        nearby = np.hstack([of_cell.nearby for of_cell in self.per_cell])
        return nearby @ (by_triangle * self.volume.domain.frame.scale / heights)

    def _worst(self, row: int) -> Array:
        return max(self.per_cell, key=lambda of_cell: of_cell.error[row])._worst(row)  # noqa: SLF001


def slivers_of(volume: CellVolume, meshes: Sequence[Elements], boundary: BoundaryMesh) -> Slivers:
    """The slivers of each cell's mesh at the nodes of that cell, one cell after another."""
    frame = volume.domain.frame
    z = as_complex_points(boundary.points.relative_to(frame.center)) * frame.scale
    cell = volume.problem.piece_cells[boundary.piece]
    each = [slivers_at(own.triangles, own.degree, z[cell == i]) for i, own in enumerate(meshes)]
    starts = np.cumsum([0, *(len(own.triangles) for own in meshes)])
    return Slivers(
        sparse.csr_array(sparse.block_diag([own.source for own in each])),
        np.concatenate([own.distance for own in each]),
        np.concatenate([own.cell + start for own, start in zip(each, starts, strict=False)]),
    )


class _ByCell:
    """The potential at each point, of the source in that point's cell."""

    def __init__(
        self,
        volume: CellVolume,
        makers: Sequence[Callable[[Array], AtTargets]],
        shapes: Sequence[tuple[int, ...]],
        points: Points,
    ) -> None:
        cell = volume.problem.cells_at(points)
        centered = points.relative_to(volume.domain.frame.center)
        ends = np.cumsum([0, *map(np.prod, shapes)]).tolist()
        self._count = len(points)
        self._is_lossy = any(kernel.is_lossy for kernel in volume.problem.kernels)
        self._groups = [
            (own, slice(ends[i], ends[i + 1]), shapes[i], makers[i](centered[own]))
            for i in np.unique(cell)
            for own in [np.flatnonzero(cell == i)]
        ]

    def apply(self, modes: Array, component: int = 0) -> Array:
        found = np.empty((len(modes), self._count), complex if self._is_lossy else modes.dtype)
        for own, columns, shape, potential in self._groups:
            found[:, own] = potential.apply(
                modes[:, columns].reshape(len(modes), *shape), component
            )
        return found


def _about(volume: CellVolume, centered: Array) -> Points:
    return Points(np.broadcast_to(volume.domain.frame.center, centered.shape), centered)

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
        self.parts = [
            Volume2D(
                medium.kernel, cell, *sizes, True, gain=gain, saved=saved[i] if saved else None
            )
            for i, (medium, cell) in enumerate(
                zip(problem.cell_media, problem.partition.cells, strict=True)
            )
        ]
        self.kernel, self.tol = self.parts[0].kernel, self.parts[0].tol
        self.frequency = min(part.frequency for part in self.parts)

    @property
    def is_meshed(self) -> bool:
        """Whether the meshes have been made."""
        return all(part.is_meshed for part in self.parts)

    @functools.cached_property
    def nodes(self) -> Array:
        return frozen(np.vstack([part.nodes for part in self.parts]))

    @functools.cached_property
    def weights(self) -> Array:
        return frozen(np.concatenate([part.weights for part in self.parts]))

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> "CellSource":
        contrasts = self.problem.contrasts
        each: list[SourceLike]
        if callable(source):
            each = [lambda x, a=a: call(source, x, name) / a for a in contrasts]  # type: ignore[misc]
        else:
            ends = np.cumsum([len(part.nodes) for part in self.parts])[:-1]
            values = np.split(self.at_nodes(source, name), ends, axis=-1)
            each = [own / a for own, a in zip(values, contrasts, strict=True)]
        return CellSource.of(
            self,
            [
                part.read(f, name, tol, gain * own)
                for part, f, own in zip(self.parts, each, self._gains, strict=True)
            ],
        )

    def at(self, centered: Array) -> AtTargets:
        return self.at_sites(_about(self, centered))

    def at_sites(self, points: Points) -> AtTargets:
        shapes = [part.elements.nodes.shape for part in self.parts]
        return _ByCell(self, [part.at for part in self.parts], shapes, points)


@dataclass(frozen=True, eq=False)
class CellSource(Source):
    """Its modes, (b, k), are those of one cell after another."""

    volume: CellVolume
    parts: list[Source2D]

    @classmethod
    def of(cls, volume: CellVolume, parts: list[Source2D]) -> "CellSource":
        """From the source in each cell."""
        first = parts[0]
        if len({part.batch for part in parts}) > 1:
            raise ValueError("the function for source must return one batch shape for any points")
        peaks = [part.peak for part in parts if part.peak is not None]
        return cls(
            volume,
            first.batch,
            np.hstack(
                [part.modes.reshape(len(part.modes), part.elements.nodes.size) for part in parts]
            ),
            np.sum([part.error for part in parts], axis=0),
            np.abs(volume.problem.contrasts) @ np.array([part.spread for part in parts]),
            np.max(peaks, axis=0) if peaks else None,
            first.is_function,
            all(part.is_on_mesh for part in parts),
            parts,
        )

    def at(self, centered: Array) -> AtTargets:
        return self.at_sites(_about(self.volume, centered))

    def at_sites(self, points: Points) -> AtTargets:
        shapes = [part.elements.nodes.shape for part in self.parts]
        return _ByCell(self.volume, [part.at for part in self.parts], shapes, points)

    def size(self) -> Array:
        return np.max([part.size() for part in self.parts], axis=0)

    def moment(self, kernel: Kernel, boundary: BoundaryMesh) -> Array:
        media = self.volume.problem.cell_media
        each = (p.moment(m.kernel, boundary) for p, m in zip(self.parts, media, strict=True))
        return functools.reduce(np.add, each)

    def only(self, row: int) -> "CellSource":
        return CellSource.of(self.volume, [part.only(row) for part in self.parts])

    def slivers(self, boundary: BoundaryMesh) -> Slivers:
        return slivers_of(self.volume, [part.elements for part in self.parts], boundary)

    def flux_ripples(self, boundary: BoundaryMesh, weights: Array) -> Array:
        """As `Source2D.flux_ripples`."""
        heights = np.concatenate([part.elements.triangles.height for part in self.parts])
        by_triangle = np.bincount(self.slivers(boundary).cell, weights, len(heights))
        nearby = np.hstack([part.nearby for part in self.parts])
        return nearby @ (by_triangle * self.volume.domain.frame.scale / heights)

    def _worst(self, row: int) -> Array:
        return max(self.parts, key=lambda part: part.error[row])._worst(row)  # noqa: SLF001


def slivers_of(volume: CellVolume, meshes: Sequence[Elements], boundary: BoundaryMesh) -> Slivers:
    """Those of each cell's mesh at the nodes of that cell, which follow one another too."""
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

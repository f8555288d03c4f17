"""The part of a plan that takes sources."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap
from madbno.potentials._volume import AtTargets, Source, SourceLike
from madbno.sources._forcing import Forcing, ParticularTraces
from madbno.sources._source_map import with_source
from madbno.sources._source_screen import SourceScreen

# Adds w or ∇w for the right-hand sides from lo to hi to each of a plan's results.
Adder = Callable[[int, int, list[Array]], None]

# Gives one component of the potential, for the sources from lo to hi.
Component = Callable[[int, int], Array]


class PlanSources:
    """The volume potential at a plan's points that are inside, and on its operator's boundary."""

    def __init__(self, forcing: Forcing, points: Array, inside: Array) -> None:
        self._forcing = forcing
        self._inside = np.s_[:] if inside.all() else np.flatnonzero(inside)
        self._is_inside = inside.copy()
        self._centered = points[inside] - forcing.volume.domain.frame.center
        self._null_vectors = forcing.conditions.problem.null_vectors(points[inside])

    @property
    def nbytes(self) -> int:
        """The memory of whatever has been built so far."""
        built = [part.nbytes for part in self.__dict__.values() if hasattr(part, "nbytes")]
        return int(sum(built))

    def subtracted(
        self, data: BoundaryData, source: Source
    ) -> tuple[BoundaryData, ParticularTraces]:
        return self._forcing.subtracted(data, source, self._forcing.on_boundary(source).apply)

    def shortcuts(
        self, data: BoundaryData, source: SourceLike
    ) -> Iterable[tuple[BoundaryData, ParticularTraces, Adder]]:
        """Quicker ways to `subtracted` and `adder`, for use if no solution is then in doubt."""
        return ()

    def adder(self, particular: ParticularTraces, sizes: Array, gradient: bool) -> Adder:
        """The step that adds w to results (b, m) and (b, m × d) that are at least so large."""
        domain = self._forcing.volume.domain
        assert particular.source is not None
        count = len(particular.source.modes)
        maps = self._components(
            particular.source, particular, sizes, 1 + domain.dim if gradient else 1
        )

        def fields(lo: int, hi: int) -> list[Array]:
            found = [apply(lo, hi) for apply in maps]
            if particular.level.any():
                found[0] += particular.level[lo:hi] @ self._null_vectors
            return found

        # Sources that many right-hand sides share are integrated once.
        shared = fields(0, count) if count < len(particular.row) else None

        def add(lo: int, hi: int, results: list[Array]) -> None:
            u, *slopes = (
                fields(lo, hi) if shared is None else (a[particular.row[lo:hi]] for a in shared)
            )
            results[0][lo:hi, self._inside] -= u
            for axis, slope in enumerate(slopes):
                results[1][lo:hi, axis :: domain.dim][:, self._inside] -= slope * domain.frame.scale

        return add

    def linear_map(self, of_data: LinearMap) -> LinearMap:
        """The map from the data, followed by f at the nodes, to a plan's results.

        `of_data` is the plan without a source: u at all its points, and then any gradient.
        """
        return with_source(self._forcing, self._centered, self._is_inside, of_data)

    def screen(self) -> SourceScreen | None:
        """The check of sources for a GPU, if there is one."""
        return None

    def _components(
        self, source: Source, particular: ParticularTraces, sizes: Array, count: int
    ) -> list[Component]:
        exact = self._on_mesh if source.is_on_mesh else source.at(self._centered)

        def apply(component: int, lo: int, hi: int) -> Array:
            return exact.apply(source.modes[lo:hi], component)

        return [functools.partial(apply, i) for i in range(count)]

    @functools.cached_property
    def _on_mesh(self) -> AtTargets:
        return self._forcing.volume.at(self._centered)

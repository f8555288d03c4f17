"""The part of a plan that takes sources: compressed on the operator's mesh, and exact on others."""

import functools
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array
from madbno.kernels._threads import run_chunks
from madbno.quadrature._compressed import Compressed
from madbno.quadrature._potential import Potential
from madbno.quadrature._source import Source
from madbno.solve._forcing import Forcing, Lift, Traces

_CHUNK = 96

# Adds w or ∇w for the right-hand sides from lo to hi to each of a plan's results.
Adder = Callable[[int, int, list[Array]], None]


class _Components:
    """The components of a potential, each compressed when it is first asked for."""

    def __init__(self, exact: Potential) -> None:
        self._exact = exact
        self._built: dict[int, Compressed] = {}

    @property
    def nbytes(self) -> int:
        return self._exact.nbytes + sum(part.nbytes for part in list(self._built.values()))

    def __getitem__(self, component: int) -> Compressed:
        if component not in self._built:
            self._built[component] = Compressed(self._exact, component)
        return self._built[component]

    def apply(self, modes: Array, component: int) -> Array:
        return self[component].apply(modes)


class PlanSources:
    """The volume potential at a plan's points that are inside, and on its operator's boundary."""

    def __init__(self, forcing: Forcing, points: Array, inside: Array) -> None:
        self._forcing, self._inside = forcing, np.s_[:] if inside.all() else np.flatnonzero(inside)
        self._centered = points[inside] - forcing.volume.domain._center

    @property
    def nbytes(self) -> int:
        """The memory held."""
        built = [vars(self)[name] for name in ("_on_boundary", "_at_points") if name in vars(self)]
        return self._centered.nbytes + sum(part.nbytes for part in built)

    def traces(self, source: Source) -> Traces:
        """For `Forcing.lifted`."""
        if source.reduction is not self._forcing.volume.reduction:
            return self._forcing.on_boundary(source.reduction).apply

        def traces(modes: Array, component: int) -> Array:
            compressed = self._on_boundary[component]
            out = np.empty((len(modes), compressed.targets), modes.dtype)

            def work(lo: int, hi: int) -> None:
                out[lo:hi] = compressed.apply(modes[lo:hi])

            run_chunks(work, len(modes), _CHUNK)
            return out

        return traces

    def adder(self, lift: Lift, gradient: bool) -> Adder:
        """For results (b, m) and (b, m × d)."""
        source, volume = lift.source, self._forcing.volume
        potential: Potential | _Components
        if source.reduction is volume.reduction:
            potential = self._at_points
            for component in range(1 + 2 * gradient):  # Here, and not once on each thread.
                potential[component]
        else:
            potential = volume.potential(source.reduction, self._centered)

        def fields(rows: Array | slice) -> list[Array]:
            modes = source.modes[rows]
            found = [potential.apply(modes, component) for component in range(1 + 2 * gradient)]
            if lift.level.any():
                found[0] += lift.level[rows, None]
            return found

        # Sources that many right-hand sides share are integrated once.
        shared = fields(np.s_[:]) if len(source.modes) < len(lift.row) else None

        def add(lo: int, hi: int, results: list[Array]) -> None:
            u, *slopes = (
                fields(np.s_[lo:hi]) if shared is None else (a[lift.row[lo:hi]] for a in shared)
            )
            results[0][lo:hi, self._inside] -= u
            for axis, slope in enumerate(slopes):
                results[1][lo:hi, axis::2][:, self._inside] -= slope * volume.domain._per_unit

        return add

    @functools.cached_property
    def _on_boundary(self) -> _Components:
        return _Components(self._forcing.on_boundary(self._forcing.volume.reduction))

    @functools.cached_property
    def _at_points(self) -> _Components:
        volume = self._forcing.volume
        return _Components(volume.potential(volume.reduction, self._centered))

"""A plan's sources in 2D, which are compressed if they are on the operator's mesh."""

import functools
from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno._threads import run_chunks
from madbno.geometry._data import BoundaryData
from madbno.linalg._program import Program
from madbno.potentials._2d._compressed import Compressed
from madbno.potentials._2d._source import Volume2D
from madbno.potentials._volume import Source
from madbno.solve._forcing import Forcing, ParticularTraces
from madbno.solve._plan_sources import Component, PlanSources

_CHUNK = 96

# The boundary has few points, and what is lost there is amplified, so it is compressed less.
_ON_BOUNDARY = 0.01

# The shares of the tolerance that compression may use: at the points, and on the boundary.
_SHARE, _SHARE_ON_BOUNDARY = 0.3, 0.05


class CompressedSources(PlanSources):
    """`PlanSources` with the potentials in factors."""

    def __init__(self, forcing: Forcing, volume: Volume2D, points: Array, inside: Array) -> None:
        super().__init__(forcing, points, inside)
        self._volume = volume

    def subtracted(
        self, data: BoundaryData, source: Source
    ) -> tuple[BoundaryData, ParticularTraces]:
        """As `Forcing.subtracted`."""
        forcing = self._forcing
        if not source.is_on_mesh:
            return super().subtracted(data, source)
        compressed = self._on_boundary
        errors = compressed.errors(source.modes)[:, 0] * forcing.gain

        def attempt(fits: Array) -> tuple[BoundaryData, ParticularTraces]:
            def traces(modes: Array, component: int) -> Array:
                apply = compressed.prepared(modes, component, np.outer(fits, [True, False]))
                out = np.empty((len(modes), len(compressed.exact.targets)), modes.dtype)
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
        self, particular: ParticularTraces, sizes: Array, count: int
    ) -> list[Component]:
        source = particular.source
        if not source.is_on_mesh:
            return super()._components(particular, sizes, count)
        errors = self._at_points.errors(source.modes)[particular.row]
        fits = _for_all(particular, errors <= _SHARE * self._volume.tol * sizes[:, None])
        return [self._at_points.prepared(source.modes, i, fits) for i in range(count)]

    def record(
        self, program: Program, data: Array, source: Array, gradient: bool
    ) -> tuple[Array, list[Array]]:
        """As `PlanSources.record`."""
        volume, system = self._volume, self._forcing.system
        unit, n, is_flux = volume.domain._per_unit, len(data), system.is_neumann
        rows = zip(
            source.reshape(volume.elements.nodes.shape), volume.elements.matrices(), strict=True
        )
        modes = np.concatenate(
            [program.product(values, matrix / unit**2) for values, matrix in rows]
        )

        left, on_nodes = program.slots(n), self._on_boundary.record(program, modes, 0)[:n]
        program.scaled(data, 1.0, left)
        program.scaled(on_nodes, np.where(is_flux, system.alpha, 1.0), left)
        for axis in range(2 * is_flux.any()):
            slopes = self._on_boundary.record(program, modes, 1 + axis)[:n]
            program.scaled(
                slopes[is_flux], unit * system.boundary._normals[is_flux, axis], left[is_flux]
            )

        slivers = volume.slivers(volume.elements, system.boundary)
        if len(outside := np.flatnonzero(is_flux & (slivers.distance > 0))):
            rows = slivers.source[outside].toarray() * (-unit * slivers.distance[outside, None])
            used = rows.any(axis=0)
            program.scaled(program.product(modes[used], rows[:, used].T), 1.0, left[outside])

        count = len(self._centered)
        added = [program.slots(count), program.slots(2 * count * gradient)]
        program.scaled(self._at_points.record(program, modes, 0), -1.0, added[0])
        if system.problem.has_null_space:
            weights = system.boundary._weights
            level = program.product(on_nodes, weights[:, None] / weights.sum())
            program.scaled(np.repeat(level, count), 1.0, added[0])
        for axis in range(2 * gradient):
            program.scaled(
                self._at_points.record(program, modes, 1 + axis), -unit, added[1][axis::2]
            )
        return left, added

    @functools.cached_property
    def _on_boundary(self) -> Compressed:
        return Compressed(self._volume, self._volume.at(self._forcing.centered), _ON_BOUNDARY)

    @functools.cached_property
    def _at_points(self) -> Compressed:
        return Compressed(self._volume, self._volume.at(self._centered))


def _for_all(particular: ParticularTraces, holds: Array) -> Array:
    """For each source, whether something holds for all of its right-hand sides."""
    found = np.ones((len(particular.source.modes), *holds.shape[1:]), bool)
    np.logical_and.at(found, particular.row, holds)
    return found

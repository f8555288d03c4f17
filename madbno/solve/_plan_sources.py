"""The part of a plan that takes sources: compressed on the operator's mesh, and exact on others."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData
from madbno.kernels._program import Program
from madbno.kernels._threads import run_chunks
from madbno.quadrature._compressed import Compressed
from madbno.quadrature._source import Source
from madbno.solve._forcing import Forcing, Lift

_CHUNK = 96

# The boundary has few points, and what is lost there is amplified, so it is compressed less.
_ON_BOUNDARY = 0.01

# The shares of the tolerance that compression may use: at the points, and on the boundary.
_SHARE, _SHARE_ON_BOUNDARY = 0.3, 0.05

# Adds w or ∇w for the right-hand sides from lo to hi to each of a plan's results.
Adder = Callable[[int, int, list[Array]], None]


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

    def lifted(self, data: BoundaryData, source: Source) -> tuple[BoundaryData, Lift]:
        """As `Forcing.lifted`."""
        forcing = self._forcing
        if source.reduction is not forcing.volume.reduction:
            return forcing.lifted(data, source, forcing.on_boundary(source.reduction).apply)
        compressed = self._on_boundary
        errors = compressed.errors(source.modes)[:, 0] * forcing.gain

        def lift(fits: Array) -> tuple[BoundaryData, Lift]:
            def traces(modes: Array, component: int) -> Array:
                apply = compressed.prepared(modes, component, np.outer(fits, [True, False]))
                out = np.empty((len(modes), len(compressed.exact.targets)), modes.dtype)
                run_chunks(lambda lo, hi: np.copyto(out[lo:hi], apply(lo, hi)), len(modes), _CHUNK)
                return out

            error = source.error + np.where(fits, errors, 0.0)
            return forcing.lifted(data, replace(source, error=error), traces)

        # Only the result tells how large a potential is, and so whether its form was good enough.
        rest, lifted = lift(np.isfinite(errors))
        fits = _for_all(
            lifted, errors[lifted.row] <= _SHARE_ON_BOUNDARY * forcing.volume.tol * lifted.peak
        )
        return (rest, lifted) if (fits == np.isfinite(errors)).all() else lift(fits)

    def adder(self, lift: Lift, sizes: Array, gradient: bool) -> Adder:
        """For results (b, m) and (b, m × d), and solutions of at least these sizes."""
        source, volume, components = lift.source, self._forcing.volume, range(1 + 2 * gradient)
        if source.reduction is volume.reduction:
            errors = self._at_points.errors(source.modes)[lift.row]
            fits = _for_all(lift, errors <= _SHARE * volume.tol * sizes[:, None])
            maps = [self._at_points.prepared(source.modes, i, fits) for i in components]
        else:
            exact = volume.potential(source.reduction, self._centered)

            def apply(component: int, lo: int, hi: int) -> Array:
                return exact.apply(source.modes[lo:hi], component)

            maps = [functools.partial(apply, i) for i in components]

        def fields(lo: int, hi: int) -> list[Array]:
            found = [apply(lo, hi) for apply in maps]
            if lift.level.any():
                found[0] += lift.level[lo:hi, None]
            return found

        # Sources that many right-hand sides share are integrated once.
        shared = fields(0, len(source.modes)) if len(source.modes) < len(lift.row) else None

        def add(lo: int, hi: int, results: list[Array]) -> None:
            u, *slopes = fields(lo, hi) if shared is None else (a[lift.row[lo:hi]] for a in shared)
            results[0][lo:hi, self._inside] -= u
            for axis, slope in enumerate(slopes):
                results[1][lo:hi, axis::2][:, self._inside] -= slope * volume.domain._per_unit

        return add

    def record(
        self, program: Program, data: Array, source: Array, gradient: bool
    ) -> tuple[Array, list[Array]]:
        """The slots of the data that are left for h, and new ones with w and ∇w at the points."""
        volume, model = self._forcing.volume, self._forcing.model
        unit, n, is_flux = volume.domain._per_unit, len(data), model.is_neumann
        rows = zip(
            source.reshape(volume.elements.nodes.shape), volume.elements.matrices(), strict=True
        )
        modes = np.concatenate(
            [program.product(values, matrix / unit**2) for values, matrix in rows]
        )

        left, on_nodes = program.slots(n), self._on_boundary.record(program, modes, 0)[:n]
        program.scaled(data, 1.0, left)
        program.scaled(on_nodes, np.where(is_flux, model.alpha, 1.0), left)
        for axis in range(2 * is_flux.any()):
            slopes = self._on_boundary.record(program, modes, 1 + axis)[:n]
            program.scaled(
                slopes[is_flux], unit * model.boundary._normals[is_flux, axis], left[is_flux]
            )

        count = len(self._centered)
        added = [program.slots(count), program.slots(2 * count * gradient)]
        program.scaled(self._at_points.record(program, modes, 0), -1.0, added[0])
        if model.problem.floats:
            weights = model.boundary._weights
            level = program.product(on_nodes, weights[:, None] / weights.sum())
            program.scaled(np.repeat(level, count), 1.0, added[0])
        for axis in range(2 * gradient):
            program.scaled(
                self._at_points.record(program, modes, 1 + axis), -unit, added[1][axis::2]
            )
        return left, added

    @functools.cached_property
    def _on_boundary(self) -> Compressed:
        volume = self._forcing.volume
        return Compressed(volume, self._forcing.on_boundary(volume.reduction), _ON_BOUNDARY)

    @functools.cached_property
    def _at_points(self) -> Compressed:
        volume = self._forcing.volume
        return Compressed(volume, volume.potential(volume.reduction, self._centered))


def _for_all(lift: Lift, holds: Array) -> Array:
    """For each source, whether something holds for all of its right-hand sides."""
    found = np.ones((len(lift.source.modes), *holds.shape[1:]), bool)
    np.logical_and.at(found, lift.row, holds)
    return found

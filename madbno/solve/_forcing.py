"""Sources: u = w + h, where w = −∫ G f, and h is the learned solution for the data left."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import EPS, Array
from madbno.geometry._data import BoundaryData
from madbno.kernels._densities import broadcast_rows
from madbno.kernels._points import Points
from madbno.learning._model import Model
from madbno.quadrature._potential import Potential, Reduction
from madbno.quadrature._source import Source, SourceLike, read_source
from madbno.quadrature._volume import Volume

# The share of the tolerance for the source, whose potential may be larger than the solution.
_SHARE = 0.03

# One component of ∫ G f at the nodes and then the probes, from the modes of f.
Traces = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class Lift:
    """What the sources add to a batch of right-hand sides."""

    source: Source
    row: Array  # The source of each right-hand side.
    given: Array  # The data, before those of w were taken off.
    probes: Array  # w there.
    peak: Array  # The largest |w| that is known of.
    error: Array  # Of w, and of what that error does to h.
    level: Array  # For each source, the constant that was taken off w.

    def __getitem__(self, rows: Array | slice) -> "Lift":
        fields = ("row", "given", "probes", "peak", "error")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})


class Forcing:
    """The volume potential of one operator."""

    def __init__(self, model: Model, probes: Points, amplification: float) -> None:
        problem, self.model, self.gain = model.problem, model, 1 + amplification
        self.volume = Volume(
            problem.equation, problem.domain, problem.goal, problem.resolution, True
        )
        self._centered = Points.join([model.boundary._points, probes]).relative_to(
            problem.domain._center
        )

    def read(self, source: SourceLike, sharpening: float = 1.0) -> Source:
        """A source in any form; a function is resolved this much better than is usually needed."""
        tol = _SHARE * sharpening * self.volume.tol
        return read_source(self.volume, source, "source", tol, self.gain)

    def met_its_aim(self, source: Source) -> bool:
        """Whether the source is a function that refinement resolved as far as it was asked to."""
        aim = _SHARE * self.volume.tol
        return source.peak is not None and bool((source.error <= 2 * aim * source.peak).all())

    def on_boundary(self, reduction: Reduction) -> Potential:
        """The potential at the nodes, and then at the probes."""
        if reduction is self.volume.reduction:
            return self._on_boundary
        return self.volume.potential(reduction, self._centered)

    def lifted(
        self, data: BoundaryData, source: Source, traces: Traces
    ) -> tuple[BoundaryData, Lift]:
        """The data that are left for h, and the rest of what is needed to check it."""
        model, n = self.model, len(self.model.boundary)
        try:
            batch = np.broadcast_shapes(data.batch, source.batch)
        except ValueError:
            raise ValueError(
                f"the batch axes of the data {data.batch} and the source {source.batch} "
                "do not broadcast"
            ) from None
        w = -traces(source.modes, 0)
        peak = np.abs(w).max(axis=1)
        weights = model.boundary._weights
        level = w[:, :n] @ weights / weights.sum() if model.problem.floats else np.zeros(len(w))
        known, probes = w[:, :n], w[:, n:] - level[:, None]
        if model.is_neumann.any():
            flux = self.normal_derivative(source.modes, traces) + model.alpha * known
            known = np.where(model.is_neumann, flux, known)
        error = source.error + (30 * EPS + 1e-3 * self.volume.tol) * self.gain * peak
        if source.peak is not None:
            peak = np.maximum(peak, source.peak)

        row, own = (broadcast_rows(shape, batch) for shape in (source.batch, data.batch))
        lift = Lift(source, row, data.values[own], probes[row], peak[row], error[row], level)
        return BoundaryData(lift.given - known[row], batch, data.functions), lift

    def normal_derivative(self, modes: Array, traces: Traces) -> Array:
        """∂w/∂n at the nodes."""
        normals = self.model.boundary._normals * -self.volume.domain._per_unit
        x, y = (traces(modes, 1 + axis)[:, : len(normals)] * normals[:, axis] for axis in (0, 1))
        return x + y

    @functools.cached_property
    def _on_boundary(self) -> Potential:
        return self.volume.potential(self.volume.reduction, self._centered)


class Particular:
    """The w of each right-hand side of a solved batch."""

    def __init__(self, forcing: Forcing, lift: Lift, on_boundary: Potential, moment: Array) -> None:
        self._forcing, self._on_boundary = forcing, on_boundary
        self._reduction, self._modes = lift.source.reduction, lift.source.modes
        self._row, self._level = lift.row, lift.level[:, None]
        self.moment = moment[lift.row]  # ∫ φ f, for the φ of `unit_solution`.

    def at(self, points: Array, gradient: bool) -> Array:
        """W, (b, m), or its gradient, (b, m, d)."""
        volume = self._forcing.volume
        potential = volume.potential(self._reduction, points - volume.domain._center)
        if not gradient:
            return (-potential.apply(self._modes) - self._level)[self._row]
        slopes = np.stack([potential.apply(self._modes, i) for i in (1, 2)], axis=-1)
        return slopes[self._row] * -volume.domain._per_unit

    @functools.cached_property
    def on_nodes(self) -> tuple[Array, Array]:
        """W and ∂w/∂n at the boundary's nodes."""
        flux = self._forcing.normal_derivative(self._modes, self._on_boundary.apply)
        w = -self._on_boundary.apply(self._modes)[:, : flux.shape[1]] - self._level
        return w[self._row], flux[self._row]

"""A plan's shortcut for large batches of sources that are sums of slow waves."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from madbno._arrays import Array, times_real
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import Matrix
from madbno.linalg._nested import SMALL_LEAF, NestedInterpolation, Skeletons
from madbno.potentials._volume import SourceLike
from madbno.potentials._waves import WaveFit, lengths
from madbno.sources._forcing import Forcing, ParticularTraces
from madbno.sources._plan_sources import Adder

# The radians across the domain of the fastest waves, for each fit that is tried.
_RADIANS = 6.5, 13.0, 22.0

# They are tried on so many sources or more, first on a few, and for up to so many nodes.
_BATCH = 64
_FEW = 8
_MOST_NODES = 30_000

# The shares of the tolerance for the interpolation to the points, and for all errors together.
_INTERPOLATION = 0.1
_SHARE = 0.3


class WaveSources:
    """Sources fitted by waves, for a plan in 2D. Each fit is made when it is first needed."""

    def __init__(self, forcing: Forcing, points: Array, inside: Array, gradient: bool) -> None:
        self._arguments = forcing, points - forcing.volume.domain.frame.center, inside, gradient
        self._forcing = forcing
        self._forms: dict[float, _Form] = {}

    @property
    def nbytes(self) -> int:
        """The memory of whatever has been built so far."""
        return sum(form.nbytes for form in list(self._forms.values()))

    def subtracted(
        self, data: BoundaryData, source: SourceLike
    ) -> Iterator[tuple[BoundaryData, ParticularTraces, Adder]]:
        """`Forcing.subtracted` and the step that adds w, for each fit that may serve all sources.

        The caller must still compare the errors with the size of each solution.
        """
        volume = self._forcing.volume
        if not isinstance(source, np.ndarray) or math.prod(source.shape[:-1]) < _BATCH:
            return
        if data.functions or len(volume.nodes) > _MOST_NODES or volume.kernel.is_lossy:
            return
        array = volume.at_nodes(source, "source")
        values = array.reshape(-1, array.shape[-1])
        for radians in _RADIANS:
            if radians not in self._forms:
                self._forms[radians] = _Form(*self._arguments, radians)
            form = self._forms[radians]
            few = values[:: len(values) // _FEW]
            if form.traces(few) is not None and (found := form.traces(values)) is not None:
                modes, w, flux, error = found
                rest, particular = self._forcing.paired(data, array.shape[:-1], w, flux, error)
                yield rest, particular, form.adder(modes, particular)


class _Form:
    """One fit, and the maps from its modes to w on the boundary and at the points."""

    def __init__(
        self, forcing: Forcing, points: Array, inside: Array, gradient: bool, radians: float
    ) -> None:
        self._forcing = forcing
        self._points = points
        self._inside = inside
        self._gradient = gradient
        conditions = forcing.conditions
        self._fit = fit = WaveFit(forcing.volume, conditions.problem.kernel.shift.real, radians)
        self._on_boundary = fit.mix @ fit.waves.solutions(forcing.centered)
        self._flux = None
        if conditions.rows.has_slope.any():
            nodes = forcing.centered[: len(conditions.boundary)]
            self._flux = fit.mix @ fit.waves.solutions(nodes, conditions.boundary.normals)
        # A wave of size 1 has modes whose norm is about the root of their number.
        rate = max(fit.fastest, conditions.problem.kernel.rate)
        self._cutoff = _INTERPOLATION * forcing.volume.tol / rate**2 / math.sqrt(len(fit.mix))

    @property
    def nbytes(self) -> int:
        parts = [*vars(self).values(), *vars(self).get("_maps", ())]
        return sum(getattr(part, "nbytes", 0) for part in parts)

    def traces(self, values: Array) -> tuple[Array, Array, Array | None, Array] | None:
        """The modes, and w, ∂w/∂n and the error for `Forcing.paired`; unless any is too wrong."""
        forcing = self._forcing
        with np.errstate(all="ignore"):
            modes, error = self._fit.of(values)
            error = max(forcing.of_sources, 1.0) * error + self._cutoff * lengths(modes)
            w = times_real(modes, self._on_boundary)
            if not (error <= _SHARE * forcing.volume.tol * np.abs(w).max(axis=1)).all():
                return None
        return modes, w, None if self._flux is None else times_real(modes, self._flux), error

    def adder(self, modes: Array, particular: ParticularTraces) -> Adder:
        maps = self._maps

        def add(lo: int, hi: int, results: list[Array]) -> None:
            rows = particular.row[lo:hi]
            for linear, result in zip(maps, results, strict=True):
                linear.interpolate(linear.top.apply(modes[rows]), result[lo:hi], 0.0, adds=True)
            if particular.level.any():  # In 2D there is one body.
                results[0][lo:hi] -= particular.level[rows]

        return add

    @functools.cached_property
    def _maps(self) -> list[NestedInterpolation]:
        return [self._compressed(width) for width in (1, 2)[: 1 + self._gradient]]

    def _compressed(self, width: int) -> NestedInterpolation:
        """The compressed map to w, or to the two components of its gradient at each point."""
        fit = self._fit

        def position(entries: Array) -> Array:
            return self._points[entries // width]

        def solutions(entries: Array) -> Array:
            along = None if width == 1 else np.eye(2)[entries % 2]
            return fit.waves.solutions(position(entries), along)

        is_wanted = np.repeat(self._inside, width)
        cutoff = self._cutoff * fit.fastest ** (width - 1)
        skeletons = Skeletons(np.flatnonzero(is_wanted), position, solutions, cutoff, SMALL_LEAF)
        top = Matrix(fit.mix @ solutions(skeletons.top))
        return NestedInterpolation(top, skeletons, len(is_wanted))

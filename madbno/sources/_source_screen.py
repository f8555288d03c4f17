"""The check of sources at the nodes of a mesh in 2D, in a form that runs on a GPU."""

from typing import NamedTuple

from scipy import sparse

from madbno import _safety
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import LinearMap, SparseMatrix
from madbno.potentials._2d._compressed import Compressed
from madbno.potentials._2d._source import Volume2D
from madbno.sources._forcing import Forcing


class Left(NamedTuple):
    """What some sources leave of their data; compare `ParticularTraces`."""

    data: Values
    probes: Values
    error: Values
    at_points: Values  # That of compression at a plan's points, over the share that it may take.


class SourceScreen:
    """`Forcing.subtracted`, by the general forms of the potential.

    `to_modes` fits a source, and `data_of_h` takes the data, the modes, and the potential's
    components at the nodes to the data that are left. Compression at the points may take a `share`.
    """

    def __init__(
        self,
        forcing: Forcing,
        volume: Volume2D,
        maps: tuple[LinearMap, LinearMap],
        compressed: tuple[Compressed, Compressed],
        share: float,
    ) -> None:
        self._forcing = forcing
        self._elements = volume.elements
        self._to_modes, self._data_of_h = maps
        self._on_boundary, self._at_points = compressed
        self._share = share
        conditions = forcing.conditions
        self._has_flux = conditions.rows.has_slope.any()
        self._traces = [self._on_boundary.linear_map(i) for i in range(1 + 2 * self._has_flux)]
        slivers = volume.slivers(volume.elements, conditions.boundary)
        depths = volume.domain.frame.scale * slivers.distance / 2
        self._to_ripples = SparseMatrix(slivers.source.T @ sparse.diags_array(depths))
        self._of_fit = volume.ripples(volume.elements, conditions.boundary, forcing.flux_weights)

    def subtracted(self, on: Backend, data: Values, f: Values) -> Left:
        """For data (b, n) and sources (b, q)."""
        forcing, elements, n = self._forcing, self._elements, data.shape[1]
        flat = on.apply(self._to_modes, f)
        modes = flat.reshape(len(f), *elements.nodes.shape)
        nearby, spread = elements.errors(*elements.tails(modes, on), on)
        traces = [on.apply(linear, flat) for linear in self._traces]
        amplified = self._on_boundary.general_error(modes, on)
        amplified = amplified + forcing.rounding * on.largest(traces[0])
        if self._has_flux:
            ripples = abs(on.apply(self._to_ripples, flat)) @ on.array(forcing.flux_weights)
            amplified = amplified + _safety.ALIASED * (ripples + nearby @ on.array(self._of_fit))
        error = on.largest(nearby) + forcing.of_sources * spread.sum(1)
        level = on.times(traces[0][:, :n], forcing.conditions.means.T)
        return Left(
            on.apply(self._data_of_h, on.joined([data, flat, *(each[:, :n] for each in traces)])),
            on.times(level, forcing.probes_in) - traces[0][:, n:],
            error + forcing.amplification * amplified,
            self._at_points.general_error(modes, on) / self._share,
        )

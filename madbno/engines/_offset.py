"""The offset c of a solution: where a constant solves the equation, an engine finds u − c.

Then max |u − c| is no more than the range of u, so 293 + x is as accurate as x.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madbno._arrays import EPS, Array
from madbno.geometry._data import BoundaryData, Function, call
from madbno.linalg._backend import HOST, Backend, Values
from madbno.linalg._blocks import Corrected
from madbno.linalg._maps import LinearMap
from madbno.potentials._volume import SourceLike, Volume
from madbno.problem._conditions import Conditions
from madbno.sources._free_fields import FreeField
from madbno.sources._incident import net_charge
from madbno.summation._densities import broadcast_rows

# An offset under this share of the range is not worth a pass over the results.
_SMALL = 0.1

# The data keep enough of c for `tol` to cover so many of their rounding errors.
_ROUNDINGS = 300

# The most held nodes that are looked at.
_SAMPLES = 64


class HeldOffsets(NamedTuple):
    """What compiled code needs to find c as `Offsets` does, and to take it off the data."""

    nodes: Array
    of_one: Array
    share: float
    small: float = _SMALL


class Offsets:
    """Where u is given somewhere, c is the given value that is nearest to zero.

    Otherwise c is the mean ∮ αu / ∮ α, which Gauss's law gives from the data and the sources.
    """

    def __init__(self, conditions: Conditions) -> None:
        problem, rows = conditions.problem, conditions.rows
        self._conditions = conditions
        is_free = conditions.takes_data
        self.of_one = rows.value * is_free  # The data of u = 1.
        self._is_all_held = bool((self.of_one == 1).all())
        self.unknown_of_one = 1.0 * (rows.has_slope | conditions.is_floating)
        held = np.flatnonzero(rows.gives_u & is_free)
        self._held = held[:: 1 + len(held) // _SAMPLES].copy()
        self.needs_sources = not len(held)
        self._share = max(1 - _ROUNDINGS * EPS / problem.tol, 0.0)
        self._weights = np.zeros(conditions.width, rows.dtype)  # Of a mean of u.
        if len(held):
            self._weights[self._held] = 1 / len(self._held)
        else:
            self._conductance = self.of_one @ conditions.flux_weights
            self._weights = conditions.flux_weights * is_free
            self._weights[conditions.floating.argmax(axis=1)] = 1.0
            self._weights = self._weights / self._conductance
            self._to_u = is_free / problem.usual_data[conditions.boundary.piece]

    @classmethod
    def of(cls, conditions: Conditions) -> "Offsets | None":
        """None unless a constant solves the problem, and the data set the level everywhere."""
        problem = conditions.problem
        decays = problem.domain.is_exterior and problem.domain.dim == 3
        if decays or not problem.has_constant_solutions or conditions.is_seam.all():
            return None
        if problem.has_null_space or len(problem.floating_bodies):
            return None
        is_held = conditions.is_held
        alpha = conditions.rows.stiffness * conditions.flux_weights
        return cls(conditions) if is_held.any() or abs(alpha.sum()) > abs(alpha).sum() / 2 else None

    @property
    def held(self) -> HeldOffsets | None:
        """The rule for c as plain data, if u is given somewhere and every α is real."""
        is_plain = not self.needs_sources and self.of_one.dtype.kind == "f"
        return HeldOffsets(self._held, self.of_one, self._share) if is_plain else None

    def of_data(self, data: Values, on: Backend = HOST) -> Values:
        """c, (b,), for data (b, n) with no source."""
        if not len(self._held):
            return self._if_large(on.times(data, self._weights[:, None])[:, 0], data, on)
        held, parts = data[:, self._held], []
        is_complex = np.iscomplexobj(held) if on is HOST else held.is_complex()
        for part in (held.real, held.imag) if is_complex else (held,):
            lo, hi = (part.min(axis=1), part.max(axis=1)) if on is HOST else part.aminmax(dim=1)
            nearest = lo.clip(min=0.0) + hi.clip(max=0.0)
            parts.append(self._share * nearest * (abs(nearest) > _SMALL * (hi - lo)))
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

    def taken_off(
        self, data: BoundaryData, f: SourceLike | None, fields: Sequence[FreeField], volume: Volume
    ) -> tuple[BoundaryData, Array | None]:
        """The data of u − c; and c with the batch axes of those, unless it is zero."""
        if len(self._held) or (f is None and not fields):
            c = self.of_data(data.values)
        else:
            net = self._net_source(f, fields, volume) / self._conductance
            mean = (data.values @ self._weights).reshape(data.batch)
            try:
                mean = mean - net
            except ValueError:  # The engine names the axes that do not broadcast.
                return data, None
            whole = replace(data[broadcast_rows(data.batch, mean.shape)], batch=mean.shape)
            c = self._if_large(mean.ravel(), whole.values, HOST)
            data = whole if c.any() else data
        if not c.any():
            return data, None
        of_pieces = self._conditions.problem.rows.value
        shaped = c.reshape(data.batch)
        functions = [
            (name, pieces & (of_pieces == weight), _less(function, weight * shaped, name))
            for name, pieces, function in data.functions
            for weight in np.unique(of_pieces[pieces])
        ]
        if self._is_all_held:
            values = data.values - c[:, None]
        else:
            values = data.values - c[:, None] * self.of_one
        return replace(data, values=values, functions=functions), shaped

    def exact_for_constants(self, linear: LinearMap, wanted: Array) -> LinearMap:
        """A map of the data, and of any source after those, that gives `wanted` for u = 1."""
        more = (0, linear.shape[0] - len(self.of_one))
        missing = wanted - linear.apply(np.pad(self.of_one, more)[None])
        weights = np.pad(self._weights * ~self._conditions.is_floating, more)
        return Corrected(linear, weights[:, None], missing)

    def _if_large(self, mean: Values, data: Values, on: Backend) -> Values:
        """The mean, if it is above what the rest of the data make of u."""
        rest = on.largest((data - mean[:, None] * on.array(self.of_one)) * on.array(self._to_u))
        return self._share * mean * (abs(mean) > _SMALL * rest)

    def _net_source(
        self, f: SourceLike | None, fields: Sequence[FreeField], volume: Volume
    ) -> Array:
        """∫ f less the charges, with the batch axes of those."""
        net = np.zeros(()) if f is None else volume.at_nodes(f, "source") @ volume.weights
        return net - net_charge(fields) / self._conditions.problem.media[0].coefficient


def _less(function: Function, amounts: Array, name: str) -> Function:
    return lambda x: call(function, x, name) - amounts[..., None]

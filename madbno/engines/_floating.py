"""An engine with floating parts, around one that has them as Dirichlet parts."""

import functools
from dataclasses import replace

import numpy as np

from madbno._arrays import Array, times_real
from madbno.engines._base import Engine, PlanSpec
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, SparseMatrix
from madbno.potentials._volume import SourceLike
from madbno.problem._floating import Capacitances
from madbno.shortfalls._warning import collected_shortfalls
from madbno.sources._balance import IMBALANCE, refuse_floating_imbalance
from madbno.summation._densities import broadcast_rows

# The mean of u at so many points, so many sizes away, is its limit far away to rounding.
_FAR = 16, 10.0


class Floating:
    """The step that replaces the total fluxes in data by the constants that give them.

    On a body that is held nowhere, u has mean zero along the boundary; or in an exterior, the
    limit zero.
    """

    def __init__(self, engine: Engine, capacitances: Capacitances) -> None:
        self._engine = engine
        self._capacitances = capacitances
        self._conditions = conditions = engine.conditions
        self._parts = conditions.problem.floating
        self._on = conditions.floating
        self.is_floating: Array = self._on.sum(axis=0) > 0
        weights = self._on * np.abs(conditions.boundary.weights)
        self._means = (weights / weights.sum(axis=1, keepdims=True)).T

    def totals(self, data: BoundaryData) -> Array:
        """The fluxes (b, p) in a user's data."""
        return data.values[:, self._on.argmax(axis=1)]

    def grounded(self, data: BoundaryData) -> BoundaryData:
        """A user's data, with u = 0 on the floating parts."""
        return replace(data, values=np.where(self.is_floating, 0.0, data.values))

    def resolved(self, grounded: BoundaryData, wanted: Array, f: SourceLike | None) -> BoundaryData:
        """The data under which the solution has the `wanted` fluxes, (b, p)."""
        if f is None:
            batch = grounded.batch
            found = times_real(grounded.values, self._results)
        else:
            batch, found = self._with_source(grounded, f)
        rows = broadcast_rows(grounded.batch, batch)
        fluxes, levels = np.hsplit(found, [len(self._parts)])
        constants = self._constants(wanted[rows] - fluxes, levels)
        data = replace(grounded[rows], batch=batch)
        data = replace(data, values=data.values + constants @ self._on)
        self._require_balance(data, wanted[rows], fluxes)
        return data

    @functools.cached_property
    def to_constants(self) -> LinearMap:
        """From a user's data to the constant of each node's part, and to 0 at other nodes."""
        fluxes, levels = np.hsplit(self._results * ~self.is_floating[:, None], [len(self._parts)])
        return Chain(Matrix(self._constants(self._means - fluxes, levels)), Matrix(1.0 * self._on))

    def before(self, linear: LinearMap) -> LinearMap:
        """A map of the engine's data, as one of the user's."""
        kept = SparseMatrix.diagonal(1.0 - self.is_floating)
        blocks = [Block(ALL, ALL, kept), Block(ALL, ALL, self.to_constants)]
        return Chain(BlockSum(kept.shape, blocks), linear)

    def _constants(self, missing: Array, levels: Array) -> Array:
        capacitances = self._capacitances
        constants = missing @ capacitances.inverse
        if len(capacitances.free):
            of_constants = self._on @ self._results[:, len(self._parts) :]
            constants -= (levels + constants @ of_constants) @ capacitances.free
        return constants

    @functools.cached_property
    def _results(self) -> Array:
        """From the engine's data to the fluxes, and then to the level of each free body."""
        engine = self._engine
        conditions = self._conditions
        domain = conditions.problem.domain
        levels = self._level_weights
        if domain.is_exterior and len(levels):
            count, distance = _FAR
            angles = 2 * np.pi * np.arange(count) / count
            x = distance * domain.frame.size * np.column_stack([np.cos(angles), np.sin(angles)])
            far = engine.plan(domain.frame.center + x, PlanSpec((count,), 2, False))
            levels = far.linear_map(False).adjoint(np.full((1, count), 1 / count)).conj()
        elif len(levels):
            of_unknown = engine.boundary_map().adjoint(levels * conditions.rows.slope).conj()
            levels = levels * conditions.rows.complement.slope + of_unknown
        return np.hstack([self._capacitances.fluxes, levels.T])

    @functools.cached_property
    def _level_weights(self) -> Array:
        boundary = self._conditions.boundary
        weights = self._conditions.problem.floating_bodies[:, boundary.piece] * boundary.weights
        return weights / weights.sum(axis=1, keepdims=True)

    def _with_source(self, data: BoundaryData, f: SourceLike) -> tuple[tuple[int, ...], Array]:
        """`_results` from a solve of its own. The later one gives any warning."""
        with collected_shortfalls():
            field = self._engine.solve(data, f)
            found = [field.flux(part)[:, None] for part in self._parts]
            if len(self._level_weights):
                found.append(field.trace(False) @ self._level_weights.T)
        return field.batch, np.hstack(found)

    def _require_balance(self, data: BoundaryData, wanted: Array, fluxes: Array) -> None:
        free = self._capacitances.free
        if not len(free):
            return
        conditions = self._conditions
        problem = conditions.problem
        boundary = conditions.boundary
        net = (wanted - fluxes) @ free.T
        size = np.abs(data.values[:, self.is_floating]).max(axis=1)
        if data.subtracted is not None:
            size = np.maximum(size, data.subtracted.size + data.subtracted.error / problem.tol)
        scale = (np.abs(wanted) + np.abs(fluxes)).sum(axis=1)
        scale += size * boundary.weights.sum() / problem.domain.frame.size
        scale += np.abs(data.values) @ (np.abs(conditions.flux_weights) * conditions.rows.slope)
        allowed = IMBALANCE * max(problem.tol, 1e-12) * scale
        allowed += boundary.doubt(data.values * conditions.rows.slope)
        refuse_floating_imbalance(self._parts, free, net, allowed[:, None])

"""The boundary as users see it, around an engine that has seams or a coefficient."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array, as_numbers
from madbno.geometry._data import BoundaryData, Function, call
from madbno.linalg._backend import HOST, Backend, Values
from madbno.linalg._maps import Chain, LinearMap, SparseMatrix, WithMatrix
from madbno.potentials._volume import SourceLike
from madbno.problem._conditions import Conditions


class Outer:
    """The user's boundary: the engine's nodes that lie on no seam, with the fluxes a ∂u/∂n.

    An engine has the plain ∂u/∂n at each node. Its integrals of fluxes, and its sources, are in
    units of the domain's own coefficient.
    """

    def __init__(self, inner: Conditions) -> None:
        problem = inner.problem
        self.coefficient = problem.media[0].coefficient
        self._inner = inner
        boundary, self.nodes = inner.boundary, np.arange(len(inner.boundary))
        if problem.partition is not None:
            boundary, self.nodes = problem.partition.outer(inner.boundary)
        self.conditions = Conditions(problem.as_posed(), boundary)
        self._of_pieces = self.coefficient * problem.piece_contrasts
        self.of_fluxes = self._of_pieces[inner.boundary.piece[self.nodes]]
        rows = self.conditions.rows
        self._of_data = np.where(rows.has_slope, self.of_fluxes, 1.0)
        self._of_data[self.conditions.is_floating] = self.coefficient
        self._of_unknown = np.where(rows.complement.has_slope, self.of_fluxes, 1.0)
        self._of_unknown[self.conditions.is_floating] = 1.0

    @classmethod
    def of(cls, inner: Conditions) -> "Outer | None":
        """The user's boundary, or None if the engine's conditions are the user's."""
        problem = inner.problem
        return None if problem.partition is None and not problem.has_media else cls(inner)

    def data(self, given: BoundaryData) -> BoundaryData:
        """The engine's data, from the user's. Nothing jumps across the seams."""
        problem = self._inner.problem
        dtype = np.result_type(given.values, self._of_data, problem.dtype)
        values = np.zeros((len(given.values), self._inner.width), dtype)
        values[:, self.nodes] = given.values / self._of_data
        factors = np.where(problem.rows.has_slope, self._of_pieces, 1.0)
        functions = []
        for name, pieces, function in given.functions:
            on = pieces if problem.partition is None else np.append(pieces, False)[problem.origin]
            for factor in np.unique(factors[on]):
                functions.append((name, on & (factors == factor), _over(function, factor, name)))
        return replace(given, values=values, functions=functions)

    def source(self, f: SourceLike | None) -> SourceLike | None:
        """The engine's f."""
        if f is None or self.coefficient == 1 or isinstance(f, dict):
            return f
        if callable(f):
            return _over(f, self.coefficient, "source")
        return as_numbers(f, "source") / self.coefficient

    def trace(self, values: Array, is_flux: bool) -> Array:
        """The user's u or flux, from the engine's."""
        return values[:, self.nodes] * (self.of_fluxes if is_flux else 1.0)

    def unknown(self, values: Values, on: Backend = HOST) -> Values:
        """The user's boundary map, from the engine's."""
        return values[:, self.nodes] * on.array(self._of_unknown)

    def before(self, linear: LinearMap) -> LinearMap:
        """A map of the engine's data, and of any source after those, as one of the user's."""
        more = np.arange(self._inner.width, linear.shape[0])
        factors = np.append(1 / self._of_data, np.full(len(more), 1 / self.coefficient))
        entries = factors, (np.arange(len(factors)), np.append(self.nodes, more))
        return Chain(
            SparseMatrix(sparse.coo_array(entries, (len(factors), linear.shape[0]))), linear
        )

    def around(self, boundary_map: LinearMap) -> LinearMap:
        """The user's boundary map, from the engine's."""
        entries = self._of_unknown, (self.nodes, np.arange(len(self.nodes)))
        after = SparseMatrix(sparse.coo_array(entries, (boundary_map.shape[1], len(self.nodes))))

        def matrix() -> Array:
            return self.unknown(boundary_map.matrix()[self.nodes] / self._of_data[:, None])

        return WithMatrix(self.before(boundary_map), after, matrix)


def _over(function: Function, factor: complex, name: str) -> Function:
    return function if factor == 1 else lambda x: call(function, x, name) / factor

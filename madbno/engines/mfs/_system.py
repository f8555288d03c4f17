"""The collocation system: the linear map from data at the nodes to the strengths of the basis."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._memory import require_memory, rows_at_once
from madbno.engines._functional import Functional
from madbno.engines.mfs._basis import Basis, Trace
from madbno.linalg._hierarchical import HierarchicalQR
from madbno.linalg._ridge import Fit
from madbno.problem._conditions import Conditions
from madbno.problem._rows import Rows
from madbno.summation._points import Points

# The most right-hand sides or outputs that are handled at once.
_CHUNK = 512


class System(ABC):
    """Minimise ‖(c A − g S) W‖² + λ² ‖c‖² over the strengths c, for data g at the nodes.

    Row j of A is the given trace of basis function j at the collocation points. S interpolates from
    the nodes to those points: the nodes need only resolve the data, while the collocation points
    follow the charges into the corners. W is the diagonal of `weights`, each of which turns a
    misfit into the error in u that it causes nearby. After the collocation points, there is one
    equation for each null vector, and then one for each row of `balances`, which
    are their weights for the data. `fit` holds the factors.
    """

    is_mapped = False  # See `Engine`.

    def __init__(
        self,
        conditions: Conditions,
        basis: Basis,
        weights: Array,
        piece: Array,
        interpolation: sparse.csr_array,
        fit: Fit,
        balances: Array | None = None,
    ) -> None:
        self.conditions = conditions
        self.problem = conditions.problem
        self.boundary = conditions.boundary
        self.basis = basis
        self.weights = weights
        self.piece = piece  # Of each collocation point.
        self.fit = fit
        self._chunk = rows_at_once(len(weights), _CHUNK)
        constants = sparse.csr_array((len(conditions.null_vectors), conditions.width))
        rows = [sparse.diags_array(weights) @ interpolation, constants]
        rows += [] if balances is None else [sparse.csr_array(balances)]
        # From the data at the nodes to the right-hand sides of the equations.
        self.to_equations = sparse.csr_array(sparse.vstack(rows))
        self._known_fluxes: dict[str, Functional] = {}
        self.unknown_trace = self.at_nodes(conditions.rows.complement)

    @property
    def is_hierarchical(self) -> bool:
        """Whether the strengths come from a hierarchical fit."""
        return isinstance(self.fit, HierarchicalQR)

    @property
    def entries(self) -> int:
        """About the numbers in the fit's factors, each of which a solve reads once."""
        if isinstance(self.fit, HierarchicalQR):
            return self.fit.nbytes // self.problem.dtype.itemsize
        return 2 * len(self.basis) * len(self.weights)

    @property
    def sites(self) -> Points:
        """The point of each datum."""
        return self.boundary.points

    def unknown(self, data: Array, strengths: Array) -> Array:
        """The boundary map, (b, n), of data whose strengths have been found."""
        return self.unknown_trace.of(strengths)

    def unknown_adjoint(self, rows: Array) -> Array:
        """The adjoint of the boundary map, applied to rows (b, n)."""
        return self.regress(self.unknown_trace.mixed(rows.conj().T)).conj().T

    def unknown_matrix(self) -> Array:
        """The boundary map as the matrix, (n, n), that rows of data are multiplied by."""
        n = self.conditions.width
        needed = self.problem.dtype.itemsize * n * (3 * n + len(self.basis))
        require_memory(needed, f"the matrix for {n:,} nodes", "Call the operator instead.")
        return np.ascontiguousarray(self.regress(self.unknown_trace.matrix()))

    def unknown_error(self, data: Array, strengths: Array) -> Array | float:
        """How far the u of `unknown` is from the sum of the basis, for each row of data."""
        return 0.0

    def at_nodes(self, rows: Rows) -> Trace:
        """The trace of rows at the nodes."""
        normals = self.boundary.normals.repeat(self.problem.kernel.components, axis=0)
        return Trace(self.basis, self.sites, normals, rows)

    def known_at_nodes(self) -> Trace:
        """The trace that the boundary conditions prescribe."""
        return self.at_nodes(self.conditions.rows)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        """The strengths (b, s) of the basis functions, for data (b, n); see `Fit.strengths`."""
        if np.iscomplexobj(data) and self.problem.dtype.kind != "c":
            return self.strengths(data.real, noise) + 1j * self.strengths(data.imag, noise)
        needed = self.problem.dtype.itemsize * len(data) * len(self.basis)
        require_memory(needed, f"a batch of {len(data):,} solutions", "Solve it in parts.")
        strengths = np.empty((len(data), len(self.basis)), self.problem.dtype)
        for lo in range(0, len(data), self._chunk):
            rows = slice(lo, lo + self._chunk)
            spread = (self.to_equations @ self.conditions.balanced(data[rows]).T).T
            strengths[rows] = self.fit.strengths(spread, None if noise is None else noise[rows])
        return strengths

    def regress(self, outputs: Array) -> Array:
        """The matrix (n, k) from data to k linear results, by a transposed solve.

        `outputs`, (s, k), holds those results for each basis function.
        """
        if np.iscomplexobj(outputs) and self.problem.dtype.kind != "c":
            return self.regress(outputs.real) + 1j * self.regress(outputs.imag)
        matrix = np.empty((self.conditions.width, outputs.shape[1]), self.problem.dtype)
        for lo in range(0, outputs.shape[1], self._chunk):
            columns = slice(lo, lo + self._chunk)
            matrix[:, columns] = self.to_equations.T @ self.fit.regress(outputs[:, columns])
        if len(self.conditions.null_vectors):
            matrix -= self.conditions.imbalances.T @ (self.conditions.null_vectors @ matrix)
        return matrix

    @abstractmethod
    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        """`Basis.sum` in the fastest way, to within `tol` × the norm of the strengths."""

    def flux(self, part: str) -> Functional:
        """∫ ∂u/∂n ds over a part."""
        if part not in self._known_fluxes:
            self._known_fluxes[part] = self._flux(part)
        return self._known_fluxes[part]

    @property
    @abstractmethod
    def integrals(self) -> Array:
        """The integral of every basis function over the domain."""

    @abstractmethod
    def _flux(self, part: str) -> Functional: ...

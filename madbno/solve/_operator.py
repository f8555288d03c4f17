"""A learned boundary operator."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from madbno import _storage
from madbno._arrays import Array, as_targets, frozen, times_real
from madbno._memory import require_memory
from madbno._progress import progress_bar
from madbno._threads import blas_threads
from madbno.equations._equation import Equation
from madbno.geometry._boundary import Boundary
from madbno.geometry._data import Data
from madbno.geometry._domain import Domain
from madbno.potentials._volume import SourceLike
from madbno.solve._2d._record import record_2d
from madbno.solve._2d._solver import Solver2D
from madbno.solve._3d._record import record_3d
from madbno.solve._3d._solver import Solver3D
from madbno.solve._estimate import ResidualSketch
from madbno.solve._plan import Plan
from madbno.solve._solution import Solution
from madbno.solve._solver import Solver

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# Nodes up to which the boundary map is applied as a matrix: forming it takes about a second.
_MATRIX_NODES = 3000

# Beyond this many nodes in 3D, a `LinearOperator` goes without the matrix, which takes gigabytes.
_OPERATOR_NODES = 8000

# By dimension, the points from which a plan may take over a second.
_MANY_POINTS = {2: 50_000, 3: 300}


class Operator:
    """The boundary map of one equation on one domain, and a solver for any data on it.

    `learn` makes one. Wherever it takes `data`, that is u on the Dirichlet parts, ∂u/∂n on
    the Neumann parts and ∂u/∂n + αu on the Robin parts: a number, a function of points (m, d), an
    array (..., n) at `boundary.nodes`, or a dict from every part to one of these.
    """

    def __init__(self, solver: Solver, history: Array) -> None:
        self._solver, self._system, self._history = solver, solver.system, history

    @property
    def equation(self) -> Equation:
        """The equation."""
        return self._system.problem.kernel.equation

    @property
    def domain(self) -> Domain:
        """The domain."""
        return self._system.problem.domain

    @property
    def boundary(self) -> Boundary:
        """The nodes, normals and weights."""
        return self._system.boundary

    @property
    def source_nodes(self) -> Array:
        """The points, (q, d), at which sources are given as arrays. First use makes the mesh."""
        with blas_threads():
            return self._solver.forcing.volume.nodes

    @property
    def source_weights(self) -> Array:
        """The quadrature weights, (q,): ∫ f ≈ f(source_nodes) @ source_weights."""
        with blas_threads():
            return self._solver.forcing.volume.weights

    @property
    def tol(self) -> float:
        """The tolerance that was asked for."""
        return self._system.problem.tol

    @property
    def history(self) -> Array:
        """The training loss of each epoch, if `Adam` was the trainer; or else empty."""
        return frozen(self._history.view())

    @property
    def matrix(self) -> Array:
        """The boundary map as an (n, n) matrix: ``op(data)`` is ``data @ op.matrix.T``."""
        return frozen(self._transpose.T)

    def __call__(self, data: Data) -> Array:
        """The boundary map, (..., n): ∂u/∂n on the Dirichlet parts, and u on the others."""
        given = self._system.read(data)
        with blas_threads():
            if given.functions or len(self.boundary) > _MATRIX_NODES:
                unknown = self._solver.unknown(self._solver.solve(given)[0])
            else:
                self._solver.check(given, self._sketch)
                unknown = times_real(given.values, self._transpose)
        return unknown.reshape(*given.batch, len(self.boundary))

    def aslinearoperator(self) -> "LinearOperator":
        """`matrix` for SciPy's solvers. It never warns, since their vectors are not smooth."""
        from scipy.sparse.linalg import LinearOperator, aslinearoperator

        n, system, at_nodes = len(self.boundary), self._system, self._solver.at_nodes
        if n <= _OPERATOR_NODES or self.domain.dim == 2:
            return aslinearoperator(self.matrix)

        def times(columns: Array) -> Array:
            with blas_threads():
                return at_nodes.of(system.strengths(columns.reshape(n, -1).T)).T

        def adjoint(columns: Array) -> Array:
            if np.iscomplexobj(columns) and system.problem.dtype.kind != "c":
                return adjoint(columns.real) + 1j * adjoint(columns.imag)
            with blas_threads():
                return system.regress(at_nodes.mixed(columns.reshape(n, -1).conj())).conj()

        return LinearOperator((n, n), times, adjoint, times, system.problem.dtype, adjoint)

    def solve(self, data: Data, source: SourceLike | None = None) -> Solution:
        """The solution for one right-hand side, or for a batch of them.

        `source` is the f in L u = f: a number, an array (..., q) at `source_nodes`, or a function
        of points, for which the mesh is refined. Its batch axes broadcast with the data's.

        Warns with `AccuracyWarning` if the estimated error of any is above `tol`. If ∂u/∂n is
        given everywhere, the Laplace solution is the one with mean zero along the boundary of each
        body (in an exterior, zero far away), and a net flux other than ∫ f raises `IllPosedError`.
        """
        given = self._system.read(data)
        with blas_threads():
            return Solution(self._solver, *self._solver.solve(given, source))

    def plan(self, points: ArrayLike, gradient: bool = False) -> Plan:
        """Prepare to evaluate many solutions, and their gradients if asked, at these points."""
        flat, shape = as_targets(points, "points", self.domain.dim)
        show = None if len(flat) >= _MANY_POINTS[self.domain.dim] else False
        with blas_threads(1), progress_bar(show, "planning", "plan", 1) as step:
            plan = Plan(self._solver, flat, shape, bool(gradient))
            step("")
        return plan

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file of arrays and JSON for `load`. It is replaced whole, or not at all."""
        _storage.write(self._record(), Path(path))

    def __repr__(self) -> str:
        return (
            f"Operator({self.equation}, nodes={len(self.boundary)}, "
            f"samples={len(self._system.basis)}, tol={self.tol:g})"
        )

    def _record(self) -> _storage.Record:
        if isinstance(self._solver, Solver3D):
            return record_3d(self._solver) | {"history": self._history}
        assert isinstance(self._solver, Solver2D)
        return record_2d(self._solver) | {"history": self._history, "uniform": None}

    @functools.cached_property
    def _transpose(self) -> Array:
        n = len(self.boundary)
        if self._system.boundary_map is not None:
            return self._system.balanced(np.eye(n)) @ self._system.boundary_map
        needed = self._system.problem.dtype.itemsize * n * (n + len(self._system.basis))
        require_memory(needed, f"the matrix for {n:,} nodes", "Call the operator instead.")
        with blas_threads():
            return np.ascontiguousarray(self._system.regress(self._solver.at_nodes.matrix()))

    @functools.cached_property
    def _sketch(self) -> ResidualSketch:
        return self._solver.estimator.sketch()

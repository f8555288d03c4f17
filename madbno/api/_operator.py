"""A learned boundary operator."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from madbno._arrays import Array, as_targets, frozen
from madbno._progress import progress_bar
from madbno._threads import blas_threads
from madbno._torch import load_torch
from madbno.api._asked import Asked
from madbno.api._domain import Boundary, Domain, region_of
from madbno.api._hosted import Hosted, has_mesh_data
from madbno.api._job import Job, has_tensor
from madbno.api._plan import Plan, is_single
from madbno.api._solution import Solution
from madbno.engines._base import Engine, PlanSpec, UserField
from madbno.engines._image_engine import ImageEngine
from madbno.engines._periodic import PeriodicEngine, for_users
from madbno.engines._total import TotalEngine
from madbno.equations._equation import Equation
from madbno.geometry._data import BoundaryData, Data
from madbno.linalg._maps import Matrix
from madbno.problem._mirrors import Mirrors
from madbno.problem._problem import Problem
from madbno.saved import _archive
from madbno.saved._operator import record_of
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.sources._incident import AnySource, boundary_data

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from madbno.api._on_device import OnDevice


# Beyond this many nodes a `LinearOperator` goes without the matrix, which takes gigabytes.
_OPERATOR_NODES = 8000

# By dimension, the points from which a plan may take over a second.
_MANY_POINTS = {2: 50_000, 3: 300}


class Operator:
    """The boundary map of one equation on one domain, and a solver for any data on it.

    `learn` makes one. Wherever it takes `data`, that is u on the Dirichlet parts, ∂u/∂n on
    the Neumann parts, ∂u/∂n + αu on the Robin parts and the total flux on the floating parts: a
    number, a function of points (m, d), an array (..., n) at `boundary.nodes`, or a dict from every
    part to one of these. On your own mesh they may be `VertexData` or `CellData`. In the
    `whole_space` there are none, and they may be left out; so may the 0 of a `half_space`'s plane.

    For `Stokes` and `Elasticity` the data are vectors: arrays (..., n, d), functions that return
    (m, d), or for a part one vector or 0. A part that slips also takes numbers, which are u·n.
    """

    def __init__(
        self, engine: Engine, domain: Domain, history: Array, may_refine: bool, mirrors: Mirrors
    ) -> None:
        self._inner = self._engine = engine
        problem = engine.conditions.problem
        if isinstance(engine, PeriodicEngine):
            self._inner = engine.cell.inner if isinstance(engine.cell, TotalEngine) else engine.cell
        elif problem.periodic:
            self._engine = PeriodicEngine(for_users(engine, may_refine))
        elif problem.kernel.components == 1:  # The others take the user's problem as it is.
            total = TotalEngine(engine, may_refine)
            is_plain = not len(mirrors.planes) and total.conditions.problem.domain.has_nodes.all()
            self._engine = total if is_plain else ImageEngine(total, mirrors)
        self._mirrors = mirrors
        self._shape = self._engine.conditions.shape
        self._problem = self._engine.conditions.problem
        self._domain = domain
        self._boundary = Boundary(self._engine.conditions.boundary)
        self._history = history
        self._hosted = Hosted(self._engine, region_of(domain).host)

    @property
    def equation(self) -> Equation:
        """The equation."""
        return self._problem.kernel.equation

    @property
    def domain(self) -> Domain:
        """The domain."""
        return self._domain

    @property
    def boundary(self) -> Boundary:
        """The nodes, normals and weights."""
        return self._boundary

    @property
    def source_nodes(self) -> Array:
        """The points, (q, d), at which sources are given as arrays. First use makes the mesh."""
        with blas_threads():
            return self._engine.volume.nodes

    @property
    def source_weights(self) -> Array:
        """The quadrature weights, (q,): ∫ f ≈ f(source_nodes) @ source_weights."""
        with blas_threads():
            return self._engine.volume.weights

    @property
    def tol(self) -> float:
        """The tolerance that was asked for."""
        return self._problem.tol

    @property
    def clearance(self) -> float:
        """The distance from the boundary that `learn` was asked to prepare for, or 0."""
        return self._problem.clearance

    @property
    def history(self) -> Array:
        """The training loss of each epoch, if `Adam` was the trainer; or else empty."""
        return frozen(self._history.view())

    @property
    def matrix(self) -> Array:
        """The boundary map as an (n, n) matrix: ``op(data)`` is ``data @ op.matrix.T``.

        For a vector equation it is (n d, n d), for data and results that are flattened.
        """
        with blas_threads():
            return frozen(self._engine.boundary_map().matrix().T)

    def __call__(self, data: Data, *, check: bool = True) -> Array:
        """The boundary map, (..., n): ∂u/∂n on the Dirichlet parts, and u on the others.

        Tensors and `check` are as for a `Plan`.
        """
        if has_tensor(data):
            return self._on_device(lambda given, _: self(given), data, None, None, check)
        if not check:
            with collected_shortfalls():
                return self(data)
        if has_mesh_data(data):
            return self._unknown_of(self.solve(data))
        given = boundary_data(self._engine.conditions, data)
        with blas_threads():
            return self._engine.unknown(given).reshape(given.batch + self._shape)

    def aslinearoperator(self, check: bool = True) -> "LinearOperator":
        """The boundary map for SciPy's solvers.

        With `check`, a product warns if the nodes do not resolve its vector, and is otherwise
        ``op(vector)``. A Krylov solver's vectors are rough by design: pass it ``check=False``,
        which gives `matrix`, and call the operator on its solution.
        """
        from scipy.sparse.linalg import LinearOperator

        n = self._engine.conditions.width
        linear = Matrix(self.matrix.T) if n <= _OPERATOR_NODES else self._engine.boundary_map()

        def times(columns: Array) -> Array:
            rows = columns.reshape(n, -1).T
            if check:
                with collected_shortfalls() as shortfalls:
                    found = self(rows.reshape(len(rows), *self._shape)).reshape(rows.shape)
                for shortfall in shortfalls:
                    report(shortfall)
                if not shortfalls:
                    return found.T
            with blas_threads():
                return linear.apply(rows).T

        def adjoint(columns: Array) -> Array:
            with blas_threads():
                return linear.adjoint(columns.reshape(n, -1).T).T

        return LinearOperator((n, n), times, adjoint, times, linear.dtype, adjoint)

    def solve(self, data: Data | None = None, source: AnySource | None = None) -> Solution:
        """The solution for one right-hand side, or for a batch of them.

        `source` is the f in L u = f: a number, an array (..., q) at `source_nodes`, or a function
        of points, for which the mesh is refined. It may also be `PointSources`, a `PlaneWave`, a
        `UniformField`, or a list with any of these; the data are then those of the total field.
        Its batch axes broadcast with the data's.

        Warns with `AccuracyWarning` if the estimated error of any is above `tol`. If ∂u/∂n is
        given everywhere, the Laplace solution is the one with mean zero along the boundary of each
        body (in an exterior, zero far away), and a net flux other than ∫ f raises `IllPosedError`.
        """
        conditions, hosted = self._engine.conditions, self._hosted
        with blas_threads():
            if has_mesh_data(data) or has_mesh_data(source):
                asked = Asked(hosted, self._engine, data, source)
                return Solution(*asked.solved(), asked, is_on_mesh=True)
            field = self._solve(boundary_data(conditions, data), source)
        later = None if hosted.mesh is None else Asked(hosted, self._engine, data, source)
        return Solution(conditions, field, later)

    def plan(
        self, points: ArrayLike, gradient: bool = False, dtype: DTypeLike = np.float64
    ) -> Plan:
        """Prepare to evaluate many solutions, and their gradients if asked, at these points.

        With `dtype` float32 the results are float32, or complex64, and batches are faster. That
        needs a `tol` of 1e-5 or more.
        """
        single = is_single(dtype, self.tol)
        flat, shape = as_targets(points, "points", self.domain.dim)
        show = None if len(flat) >= _MANY_POINTS[self.domain.dim] else False
        with blas_threads(1), progress_bar(show, "planning", "plan", 1) as step:
            spec = PlanSpec(shape, self.domain.dim, bool(gradient))
            plan = Plan(self._engine.plan(flat, spec), single, self._hosted, flat)
            step("")
        return plan

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file of arrays and JSON for `load`. It is replaced whole, or not at all."""
        _archive.write(
            record_of(self._inner, self._history, self._mirrors, self._hosted.mesh), Path(path)
        )

    def _unknown_of(self, solution: Solution) -> Array:
        is_held = self._engine.conditions.is_held.reshape(len(self.boundary), -1).all(axis=1)
        if not is_held.any():
            return solution.u
        is_held = is_held.reshape(-1, *(1,) * len(self._shape[1:]))
        return np.where(is_held, solution._trace(is_flux=True), solution.u)

    def _solve(self, given: BoundaryData, source: Any) -> UserField:
        field = self._engine.solve(given, source)
        assert isinstance(field, UserField)
        return field

    @functools.cached_property
    def _on_device(self) -> "OnDevice":
        load_torch()
        from madbno.api._on_device import OnDevice

        engine = self._engine
        results = [self._shape], np.zeros(0, int)
        forms = lambda rows, _: engine.screen(rows), lambda _: engine.boundary_map()
        return OnDevice(Job(engine.conditions, engine.volume, *results, *forms))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_on_device"}

    def __repr__(self) -> str:
        clearance = f", clearance={self.clearance:g}" if self.clearance else ""
        return f"Operator({self.equation}, {self._engine.summary}, tol={self.tol:g}{clearance})"


def problem_of(op: Operator) -> Problem:
    """The problem as the user posed it."""
    return op._problem


def shape_of(op: Operator) -> tuple[int, ...]:
    """That of one set of its data."""
    return op._shape


def engine_of(op: object) -> Engine:
    """The engine behind a user's operator, or a `TypeError` if that is no operator."""
    if not isinstance(op, Operator):
        raise TypeError(f"op must be what learn returns, not {op!r}")
    return op._inner

"""The paper's discretisation: a matrix on uniform nodes, and the trapezoidal rule.

Neither tells its own error, so each solution is compared with a least-squares solver's. The rule
fails within a node's spacing of the boundary: `error` holds from there inwards, and closer points
are compared when they are asked for.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from madbno._arrays import Array, as_targets, frozen, norms, times_real
from madbno._errors import warn_accuracy
from madbno._storage import Record
from madbno._threads import blas_threads
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._panels import Panels
from madbno.geometry._boundary import Boundary
from madbno.geometry._data import BoundaryData, Data, read_data
from madbno.learning._2d._problem import Problem2D
from madbno.learning._2d._system import System2D
from madbno.linalg._maps import LinearMap, Matrix, Stack
from madbno.polynomials._gauss import gauss
from madbno.potentials._integral import by_greens_identity
from madbno.potentials._volume import SourceLike
from madbno.solve._2d._record import record_of_panels
from madbno.solve._2d._solver import Solver2D
from madbno.solve._operator import Operator
from madbno.solve._plan import Plan
from madbno.solve._report import warn_of_errors
from madbno.solve._solution import Solution
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points


def uniform_boundary(problem: Problem2D, panels: Panels) -> BoundaryMesh2D:
    """The middles of equal panels, which is the trapezoidal rule with no node on a corner."""
    smooth = replace(problem.corners, is_real=np.zeros_like(problem.corners.is_real))
    return BoundaryMesh2D(problem.domain, panels, 1, smooth, problem.tol)


class TrapezoidOperator(Operator):
    """An `Operator` whose solver only judges it, and integrates its sources."""

    _system: System2D

    def __init__(
        self, judge: Solver2D, history: Array, boundary: BoundaryMesh2D, matrix: Array
    ) -> None:
        super().__init__(judge, history)
        self._boundary, self._transpose = boundary, matrix
        self._is_neumann = judge.system.problem.is_neumann[boundary._piece]
        self._spacing = boundary._weights.max()
        self._onto_judge = _splines(boundary, judge.system.boundary)
        # The rule errs most opposite a node, and midway between two.
        points, velocity = boundary._panels.at(np.array([0.0, 0.5]))
        inward = (velocity[..., ::-1] * [-1, 1] / norms(velocity)[..., None]).reshape(-1, 2)
        ring = points.moved(1.001 * self._spacing * inward).rounded()
        ring = ring[self.domain.contains(ring) & ~self._are_close(ring)]
        probes = judge.estimator.probes.points.rounded()
        self._checks = np.vstack([ring, probes[~self._are_close(probes)]])
        if not len(self._checks):
            raise ValueError(f"the domain is thinner than the spacing of {len(boundary)} nodes")

    @property
    def boundary(self) -> BoundaryMesh2D:
        """The uniform nodes, normals and weights."""
        return self._boundary

    def __call__(self, data: Data) -> Array:
        """The boundary map, (..., n): ∂u/∂n on the Dirichlet parts, and u on the others."""
        solution = self.solve(data)
        return np.where(self._is_neumann, solution.u, solution.dudn)

    def solve(self, data: Data, source: SourceLike | None = None) -> Solution:
        """As `Operator.solve`."""
        given, theirs = read_data(self.boundary, data), self._system.boundary
        values = times_real(given.values, self._onto_judge)
        given.overwrite(values, theirs._nodes, theirs._piece)
        with blas_threads():
            judged = self._solver.solve(
                BoundaryData(values, given.batch, given.functions), source, quietly=True
            )
            return TrapezoidSolution(self, given, Solution(self._solver, *judged))

    def plan(self, points: ArrayLike, gradient: bool = False) -> Plan:
        """As `Operator.plan`, but no faster than `solve`."""
        return TrapezoidPlan(self, *as_targets(points, "points", self.domain.dim), bool(gradient))

    def __repr__(self) -> str:
        return f"Operator({self.equation}, uniform nodes={len(self.boundary)}, tol={self.tol:g})"

    def _record(self) -> Record:
        uniform = {"panels": record_of_panels(self._boundary._panels), "matrix": self._transpose}
        return super()._record() | {"uniform": uniform}

    def _are_close(self, points: Array) -> Array:
        x = points - self.domain._center
        return norms(self._system.problem.domain._locator.nearest(x) - x) < self._spacing

    def _green(self, known: Array, points: Array, gradient: bool) -> Array:
        """Green's formula for these data and what they predict: (b, m), or (b, m, d)."""
        boundary = self.boundary
        basis = self._system.basis
        unknown = times_real(known, self._transpose)
        u, flux = (
            np.where(is_known, known, unknown) * boundary._weights
            for is_known in (~self._is_neumann, self._is_neumann)
        )
        unit = basis.per_unit
        densities = Densities(flux, -unit * u[..., None] * boundary._normals)
        sites = boundary._points.scaled(unit), Points(points * unit)
        rows = direct_sum(
            basis.scaled_kernel, *sites, densities, gradient=gradient, real_kernel=True
        )
        return unit * rows[:, 1:].transpose(0, 2, 1) if gradient else rows[:, 0]


class TrapezoidSolution(Solution):
    """A `Solution` of a `TrapezoidOperator`."""

    def __init__(self, op: TrapezoidOperator, data: BoundaryData, judged: Solution) -> None:
        super().__init__(judged._solver, judged._solved, judged._particular)
        self._op, self._judged, boundary = op, judged, op.boundary
        shape = (*self._solved.batch, len(boundary))
        given = np.broadcast_to(data.values.reshape(*data.batch, len(boundary)), shape).reshape(
            -1, len(boundary)
        )
        w = flux = np.zeros(given.shape)
        if self._particular is not None:
            w = self._particular.at(boundary._nodes, False)
            flux = (self._particular.at(boundary._nodes, True) * boundary._normals).sum(axis=2)
        self._known = given - np.where(op._is_neumann, flux, w)
        unknown = times_real(self._known, op._transpose) + np.where(op._is_neumann, w, flux)
        self._u, self._flux = (
            np.where(is_given, given, unknown) for is_given in (~op._is_neumann, op._is_neumann)
        )
        points = np.vstack([op._checks, boundary._nodes])
        found = np.hstack([self._field(op._checks, False), self._u])
        self._error = self._off_by(found, points) + self._solved.error
        if not (self._error <= op.tol).all():
            cause = "The matrix on uniform nodes and the trapezoidal rule reach no further"
            warn_of_errors(self._error, len(given), op.tol, cause)

    def __call__(self, points: ArrayLike) -> Array:
        """As `Solution`, with a warning for points too close to the boundary for the rule."""
        return self._evaluated(points, False)

    def gradient(self, points: ArrayLike) -> Array:
        """∇u, likewise."""
        return self._evaluated(points, True)

    @property
    def error(self) -> Array:
        """The relative error in u, at the nodes and from a spacing inside the boundary on."""
        return frozen(self._error.reshape(self._solved.batch))[()]

    def flux(self, part: str) -> Array:
        """∫ ∂u/∂n ds over a part."""
        boundary = self._op.boundary
        return (self.dudn @ (boundary._weights * boundary.mask(part)))[()]

    def integral(self) -> Array:
        """∫ u over the domain."""
        boundary = self._op.boundary
        moments = 0.0 if self._particular is None else self._particular.moment()
        total = (
            by_greens_identity(self._system.problem.kernel, boundary, self._u, self._flux) + moments
        )
        return total.reshape(self._solved.batch)[()]

    @property
    def _boundary(self) -> Boundary:
        return self._op.boundary

    def _only(self, row: int) -> Callable[[Array], Array]:
        return lambda x: self(x).reshape(-1, *x.shape[:-1])[row]

    def _at_nodes(self, is_flux: bool) -> Array:
        values = self._flux if is_flux else self._u
        return values.reshape(*self._solved.batch, values.shape[1]).copy()

    def _field(self, x: Array, gradient: bool) -> Array:
        values = self._op._green(self._known, x, gradient)
        return values if self._particular is None else values + self._particular.at(x, gradient)

    def _off_by(self, values: Array, x: Array) -> Array:
        exact = self._judged(x).reshape(values.shape)
        return np.abs(values - exact).max(axis=1, initial=0.0) / self._solved.size

    def _evaluated(self, points: ArrayLike, gradient: bool) -> Array:
        x, shape, inside = self._locate(points)
        values = np.full((len(self._known), len(x), *[2] * gradient), np.nan, self._known.dtype)
        with blas_threads():
            values[:, inside] = self._field(x[inside], gradient)
            close = x[inside & self._op._are_close(x)]
            error = self._off_by(self._field(close, False), close)
        if (error > np.maximum(self._op.tol, self._error)).any():
            warn_accuracy(
                f"the trapezoidal rule has a relative error of {error.max():.1e} at points within "
                f"{self._op._spacing:.2g} of the boundary, which is the spacing of its nodes"
            )
        return values.reshape(self._solved.batch + shape + values.shape[2:])


class TrapezoidPlan(Plan):
    """A `Plan` that only keeps its points, since every solution must be judged anew."""

    def __init__(
        self, op: TrapezoidOperator, points: Array, shape: tuple[int, ...], gradient: bool
    ) -> None:
        self._op, self._points, self._shape, self._gradient = op, points.copy(), shape, gradient
        (self._count, self._dim), self._solver = points.shape, op._solver
        self._inside = op.domain.contains(points)
        self._dtype, self._nodes = np.dtype(float), len(op.boundary)

    def __call__(
        self,
        data: Data,
        source: SourceLike | None = None,
        out: Array | tuple[Array, Array] | None = None,
    ) -> Array | tuple[Array, Array]:
        """As `Plan`."""
        solution = self._op.solve(data, source)
        results = self._outputs(solution._solved.batch, solution.u.dtype, out)
        results[0][...] = solution(self._points).reshape(results[0].shape)
        if self._gradient:
            results[1][...] = solution.gradient(self._points).reshape(results[1].shape)
        return (results[0], results[1]) if self._gradient else results[0]

    @property
    def nbytes(self) -> int:
        """The memory that the plan holds."""
        return self._points.nbytes

    def _linear_map(self, with_source: bool) -> LinearMap:
        if with_source:
            raise ValueError("a module takes sources only for operators on the default nodes")
        n = len(self._op.boundary)
        parts = []
        for gradient in (False, True)[: 1 + self._gradient]:
            values = self._op._green(np.eye(n), self._points[self._inside], gradient)
            matrix = np.zeros((n, self._count, *values.shape[2:]))
            matrix[:, self._inside] = values
            parts.append(Matrix(matrix.reshape(n, -1)))
        return Stack(*parts)


def _splines(uniform: BoundaryMesh2D, panels: BoundaryMesh2D) -> Array:
    """The matrix (n, n′) that interpolates, edge by edge, from uniform nodes to those of panels."""
    ours, theirs = (
        b._panels.parameter(
            np.arange(len(b._panels))[:, None], (gauss(b._order)[0] + 1) / 2
        ).ravel()
        % 1
        for b in (uniform, panels)
    )
    matrix = np.zeros((len(ours), len(theirs)))
    for edge in np.unique(uniform._piece):
        rows = np.flatnonzero(uniform._piece == edge)
        columns = np.flatnonzero(panels._piece == edge)
        spline = make_interp_spline(ours[rows], np.eye(len(rows)), min(7, len(rows) - 1))
        matrix[np.ix_(rows, columns)] = spline(theirs[columns]).T
    return matrix

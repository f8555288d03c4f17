"""The paper's discretisation: a matrix on uniform nodes, and the trapezoidal rule.

Neither tells its own error, so each solution is compared with a least-squares solver's. The rule
fails within a node's spacing of the boundary: `error` holds from there inwards, and closer points
are compared when they are asked for.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from madbno._arrays import Array, times_real
from madbno.engines._base import Allocate, CheckedMap, Engine, Field, PlanSpec
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._field import MfsField
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._outline import outward
from madbno.geometry._2d._panels import Panels
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap, Matrix, Stack
from madbno.polynomials._gauss import gauss
from madbno.potentials._integral import by_greens_identity
from madbno.potentials._volume import SourceLike
from madbno.problem._2d import Problem2D
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularSolution
from madbno.summation._densities import Densities, broadcast_rows
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points


def uniform_boundary(problem: Problem2D, panels: Panels) -> BoundaryMesh2D:
    """The middles of equal panels, which is the trapezoidal rule with no node on a corner."""
    smooth = replace(problem.corners, is_real=np.zeros_like(problem.corners.is_real))
    return BoundaryMesh2D(problem.domain, panels, 1, smooth, problem.tol)


class UniformEngine(Engine):
    """`matrix` maps rows of data at the nodes of `boundary` to the unknown boundary data.

    The `reference` measures the errors of its solutions, and integrates its sources.
    """

    is_mapped = True

    def __init__(self, reference: Engine2D, boundary: BoundaryMesh2D, matrix: Array) -> None:
        self.reference = reference
        self.boundary = boundary
        self.matrix = matrix
        self.conditions = Conditions(reference.system.problem, boundary)
        self.volume = reference.volume
        self.spacing = boundary.weights.max()
        self._onto_reference = _splines(boundary, reference.system.boundary)

        # The rule errs most opposite a node, and midway between two.
        points, velocity = boundary.panels.at(np.array([0.0, 0.5]))
        inward = -outward(velocity).reshape(-1, 2)
        ring = points.moved(1.001 * self.spacing * inward).rounded()
        ring = ring[boundary.domain.contains(ring) & ~self.are_close(ring)]
        probes = reference.solver.estimator.probes.points.rounded()
        self._checks = np.vstack([ring, probes[~self.are_close(probes)]])
        if not len(self._checks):
            raise ValueError(f"the domain is thinner than the spacing of {len(boundary)} nodes")

    @property
    def summary(self) -> str:
        return f"uniform nodes={len(self.boundary)}"

    def solve(self, data: BoundaryData, source: SourceLike | None) -> "_Field":
        reference = self._solve_reference(data, source)
        particular = reference.particular
        boundary = self.boundary
        rows = self.conditions.rows
        given = data.values[broadcast_rows(data.batch, reference.batch)]
        w = dwdn = np.zeros(given.shape)
        if particular is not None:
            w = particular.at(boundary.nodes, False)
            dwdn = (particular.at(boundary.nodes, True) * boundary.normals).sum(axis=2)
        known = given - rows.data_of(w, dwdn)
        unknown = times_real(known, self.matrix) + rows.complement.data_of(w, dwdn)
        u, dudn = rows.cauchy_data(given, unknown)

        found = np.hstack([self.greens_formula(known, particular, self._checks, False), u])
        error = (
            _distance(reference, found, np.vstack([self._checks, boundary.nodes])) + reference.error
        )
        if not (error <= self.conditions.problem.tol).all():
            report(Shortfall(Kind.UNIFORM_NODES).of_solutions(error, self.conditions.problem.tol))
        return _Field(self, reference, known, u, dudn, error)

    def unknown(self, data: BoundaryData) -> Array:
        field = self.solve(data, None)
        return self.conditions.rows.complement.data_of(field.trace(False), field.trace(True))

    def boundary_map(self) -> LinearMap:
        return Matrix(self.matrix)

    def plan(self, points: Array, spec: PlanSpec) -> CheckedMap:
        return _Plan(self, points, spec)

    def are_close(self, points: Array) -> Array:
        """Which points lie within the nodes' spacing of the boundary, where the rule fails."""
        return self.boundary.domain.distances(points) < self.spacing

    def greens_formula(
        self, known: Array, particular: ParticularSolution | None, points: Array, gradient: bool
    ) -> Array:
        """w + ∮ (G ∂h/∂n − h ∂G/∂n) ds, (b, m), or its gradient, (b, m, d).

        h has the `known` data and the unknown ones that the matrix predicts, and w is the
        particular solution, if there is one.
        """
        boundary = self.boundary
        basis = self.reference.system.basis
        traces = self.conditions.rows.cauchy_data(known, times_real(known, self.matrix))
        h, dhdn = (trace * boundary.weights for trace in traces)
        densities = Densities(dhdn, -basis.scale * h[..., None] * boundary.normals)
        sites = boundary.points.scaled(basis.scale), Points(points * basis.scale)
        rows = direct_sum(
            basis.scaled_kernel, *sites, densities, gradient=gradient, real_kernel=True
        )
        values = basis.scale * rows[:, 1:].transpose(0, 2, 1) if gradient else rows[:, 0]
        return values if particular is None else values + particular.at(points, gradient)

    def _solve_reference(self, data: BoundaryData, source: SourceLike | None) -> MfsField:
        theirs = self.reference.system.boundary
        values = times_real(data.values, self._onto_reference)
        data.overwrite(values, theirs.nodes, theirs.piece)
        solved = self.reference.solver.solve(replace(data, values=values), source, quietly=True)
        return self.reference.field(*solved)


class _Field(Field):
    """Solutions whose `error` holds at the nodes, and from one spacing inside the boundary on."""

    def __init__(
        self,
        engine: UniformEngine,
        reference: Field,
        known: Array,
        u: Array,
        dudn: Array,
        error: Array,
    ) -> None:
        assert isinstance(reference, MfsField)
        self._engine = engine
        self._reference = reference
        self._known = known  # The data, less those of the particular solution.
        self._u = u
        self._dudn = dudn
        self.batch = reference.batch
        self.dtype = known.dtype
        self._error = error

    @property
    def error(self) -> Array:
        return self._error

    @property
    def size(self) -> Array:
        return self._reference.size

    def values(self, points: Array) -> Array:
        return self._evaluated(points, False)

    def gradient(self, points: Array) -> Array:
        return self._evaluated(points, True)

    def trace(self, is_flux: bool) -> Array:
        return (self._dudn if is_flux else self._u).copy()

    def flux(self, part: str) -> Array:
        boundary = self._engine.boundary
        return self._dudn @ np.where(boundary.mask(part), boundary.weights, 0.0)

    def integral(self) -> Array:
        kernel = self._engine.conditions.problem.kernel
        total = by_greens_identity(kernel, self._engine.boundary, self._u, self._dudn)
        particular = self._reference.particular
        return total if particular is None else total + particular.moment()

    def only(self, row: int) -> "_Field":
        arrays = (array[row : row + 1] for array in (self._known, self._u, self._dudn, self.error))
        return _Field(self._engine, self._reference.only(row), *arrays)

    def _evaluated(self, points: Array, gradient: bool) -> Array:
        engine = self._engine
        formula = functools.partial(engine.greens_formula, self._known, self._reference.particular)
        inside = engine.boundary.domain.contains(points)
        shape = points.shape if gradient else points.shape[:1]
        values = np.full((len(self._known), *shape), np.nan, self._known.dtype)
        values[:, inside] = formula(points[inside], gradient)

        close = points[inside & engine.are_close(points)]
        error = _distance(self._reference, formula(close, False), close)
        if (error > np.maximum(engine.conditions.problem.tol, self.error)).any():
            facts = {"spacing": engine.spacing}
            report(Shortfall(Kind.TRAPEZOIDAL_RULE, facts=facts, error=error.max()))
        return values


class _Plan(CheckedMap):
    """A plan that only keeps its points, since each solution is compared with the reference."""

    def __init__(self, engine: UniformEngine, points: Array, spec: PlanSpec) -> None:
        super().__init__(
            engine.conditions, engine.volume, spec, engine.boundary.domain.contains(points)
        )
        self._engine = engine
        self._points = points.copy()

    @property
    def nbytes(self) -> int:
        return self._points.nbytes

    def apply(self, data: BoundaryData, source: SourceLike | None, allocate: Allocate) -> None:
        field = self._engine.solve(data, source)
        found = [field.values(self._points)]
        if self.spec.gradient:
            found.append(field.gradient(self._points))
        for result, values in zip(allocate(field.batch, found[0].dtype), found, strict=True):
            result[...] = values.reshape(result.shape)

    def linear_map(self, with_source: bool) -> LinearMap:
        if with_source:
            raise ValueError("a module takes sources only for operators on the default nodes")
        unit_vectors = np.eye(len(self._engine.boundary))
        parts = []
        for gradient in (False, True) if self.spec.gradient else (False,):
            values = self._engine.greens_formula(
                unit_vectors, None, self._points[self.inside], gradient
            )
            matrix = np.zeros((len(values), self.spec.count, *values.shape[2:]))
            matrix[:, self.inside] = values
            parts.append(Matrix(matrix.reshape(len(values), -1)))
        return Stack(*parts)


def _distance(reference: MfsField, values: Array, points: Array) -> Array:
    """The largest difference of values (b, m) from the reference's, relative to its size."""
    return (
        np.abs(values - reference.values(points)).max(axis=1, initial=0.0) / reference.solved.size
    )


def _splines(uniform: BoundaryMesh2D, panels: BoundaryMesh2D) -> Array:
    """The matrix (n, n′) that interpolates, edge by edge, from uniform nodes to those of panels."""
    ours, theirs = (
        b.panels.parameter(np.arange(len(b.panels))[:, None], (gauss(b.order)[0] + 1) / 2).ravel()
        % 1
        for b in (uniform, panels)
    )
    matrix = np.zeros((len(ours), len(theirs)))
    for edge in np.unique(uniform.piece):
        rows = np.flatnonzero(uniform.piece == edge)
        columns = np.flatnonzero(panels.piece == edge)
        spline = make_interp_spline(ours[rows], np.eye(len(rows)), min(7, len(rows) - 1))
        matrix[np.ix_(rows, columns)] = spline(theirs[columns]).T
    return matrix

"""The collocation system in 2D."""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno import _safety
from madbno._arrays import Array, dots
from madbno.engines._functional import Functional
from madbno.engines.mfs._2d import _islands
from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._2d._cell_basis import CellMatrix
from madbno.engines.mfs._2d._layout import Collocation2D, Layout2D
from madbno.engines.mfs._2d._matrix import Matrix2D, origin_for
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._fitter import Fitter
from madbno.engines.mfs._system import System
from madbno.equations._equation import kernel_of
from madbno.equations._laplace import Laplace
from madbno.geometry._2d._boundary import BoundaryMesh2D, Places
from madbno.geometry._2d._outline import outward
from madbno.geometry._2d._panels import Panels
from madbno.linalg._ridge import Fit
from madbno.polynomials._gauss import gauss
from madbno.potentials._integral import unit_solution
from madbno.problem._2d import Problem2D
from madbno.problem._conditions import Conditions
from madbno.problem._rows import Rows
from madbno.summation._densities import Densities
from madbno.summation._points import Points
from madbno.summation._tree import FINEST_TOL

# Gauss nodes on each of the `fine` panels.
FINE_ORDER = 12

# From this many basis functions on the hierarchical fit is the faster, for real and complex ones.
_HIERARCHICAL = {"f": 900, "c": 600}


class System2D(System):
    """A fitted system. `fine` are panels on which its solutions can be integrated."""

    problem: Problem2D
    boundary: BoundaryMesh2D
    basis: Basis2D

    def __init__(
        self,
        conditions: Conditions,
        basis: Basis2D,
        collocation: Collocation2D,
        fine: Panels,
        fit: Fit,
    ) -> None:
        boundary = conditions.boundary
        assert isinstance(boundary, BoundaryMesh2D)
        piece = boundary.panels.edge[collocation.places.panel]
        interpolation = boundary.interpolation_to(collocation.places)
        balances = _islands.of_data(conditions)
        super().__init__(
            conditions, basis, collocation.weights, piece, interpolation, fit, balances
        )
        self.collocation = collocation
        self.fine = fine

    @classmethod
    def fitted(cls, layout: Layout2D, basis: Basis2D, fitter: Fitter) -> "System2D":
        """Factor the matrix of the basis's traces at a layout's collocation points."""
        problem = layout.problem
        boundary = layout.boundary
        conditions = Conditions(problem, boundary)
        collocation = layout.collocation(between=False)
        weights = collocation.weights
        known = _known_at(problem, boundary, basis, collocation.places)
        # With a null space, u is zero far away, or has mean zero along the boundary.
        extra = np.zeros((0, len(basis)))
        if problem.has_null_space and problem.domain.is_exterior:
            extra = basis.at_infinity[None]
        elif problem.has_null_space:
            extra = Trace.of_u(basis, boundary.points).mixed(conditions.means.T).T
        fine = layout.fine_panels()
        if _islands.harmonic(problem):
            extra = np.vstack([extra, _islands.of_basis(problem, basis, *rule_on(boundary, fine))])

        tol = problem.working_tol
        fit: Fit
        if is_hierarchical(problem, len(basis), fitter):
            # With many waves across, some resonance is always near, and amplifies what is cut off.
            radians = max(k.wavenumber for k in problem.kernels) * problem.domain.frame.size
            ridge = fitter.ridge(
                tol if problem.needs_whole_kernel else tol / max(1.0, radians / 20)
            )
            origin = origin_for(basis, problem.domain.frame.center)
            kind = Matrix2D if problem.partition is None else CellMatrix
            fit = fitter.hierarchical(kind(known, weights, extra, origin, ridge), ridge)
        else:
            matrix = np.empty((len(basis), len(weights) + len(extra)), problem.dtype)
            known.matrix(matrix[:, : len(weights)])[:] *= weights
            matrix[:, len(weights) :] = extra.T
            fit = fitter.trainer.fit(matrix, tol)
        return cls(conditions, basis, collocation, fine, fit)

    @functools.cached_property
    def known(self) -> Trace:
        """The prescribed trace at the collocation points."""
        return self.known_at(self.collocation.places)

    def known_at(self, places: Places) -> Trace:
        """The trace that the boundary conditions prescribe, at some places."""
        return _known_at(self.problem, self.boundary, self.basis, places)

    def known_at_nodes(self) -> Trace:
        return replace(super().known_at_nodes(), across=_across(self.problem, self.boundary.piece))

    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        # The tree's error on the basis is under a tenth of what it is asked for.
        tol = max(tol, FINEST_TOL) if 10 * tol > FINEST_TOL else 0.0
        return self.basis.sum(strengths, points, gradient, tol)

    def moments(self, tests: sparse.csr_array) -> tuple[Trace, sparse.csr_array]:
        """∂u/∂n on the fine rule, and its weights in ∫ φ a ∂u/∂n for the columns φ at the nodes."""
        places, edge, weights = rule_on(self.boundary, self.fine)
        weights = sparse.diags_array(weights * self.problem.piece_contrasts[edge])
        fluxes = Trace(self.basis, places.points, places.normals, Rows.of_slope(len(edge)))
        return fluxes, sparse.csr_array(weights @ self.boundary.interpolation_to(places) @ tests)

    def _flux(self, part: str) -> Functional:
        """The integral of the basis functions' fluxes, corrected by the adjoint solution.

        Let v have the data 1 on the part where u is given, α where it is not, and 0 elsewhere. By
        Green's identity a misfit r changes the flux by ∮ ψ r ds, where ψ is ∂v/∂n where u is given,
        and elsewhere 1 − v on the part and −v off it. What is left after taking that off is the
        product of the errors of u and v, so a small flux keeps its digits beside large ones.
        """
        boundary = self.boundary
        problem = self.problem
        on_part = problem.domain.pieces_of([part])
        places, edge, weights = rule_on(boundary, self.fine)
        weights = weights * problem.piece_contrasts[edge]
        known = self.known_at(places)
        on = on_part[edge]
        fluxes = Trace(self.basis, places.points, places.normals, Rows.of_slope(len(on)))
        plain = fluxes[on].mixed(weights[on])

        data = on_part[boundary.piece] * self.conditions.rows.value
        unknown = replace(fluxes, rows=known.rows.complement)
        v = self.basis.reader(unknown)(self.strengths(data[None].astype(problem.dtype)))[0]
        beside_a_slope = on - _islands.less_levels(problem, edge, v)
        psi = weights * np.where(known.rows.has_slope, beside_a_slope, v)
        of_data = boundary.interpolation_to(places).T @ psi
        return Functional(plain - known.mixed(psi), of_data, _safety.AFTER_CORRECTION * plain)

    @functools.cached_property
    def integrals(self) -> Array:
        """The integral of every basis function over the domain, by Green's identity.

        Close to a charge the flux of a basis function is too sharp for the rule. That of the
        Laplace G is as sharp and integrates to zero, so φ at the charge times it is taken off.
        """
        basis = self.basis
        problem = self.problem
        domain = problem.domain
        center = domain.frame.center
        points, velocity, weights = self.fine.rule(FINE_ORDER)
        normals = outward(velocity).reshape(-1, 2) * weights.reshape(-1, 1)
        laplace = basis.with_kernel(kernel_of(Laplace(), 2))
        solid = laplace.integrated(points, Densities(None, normals[None]))
        found = np.zeros(len(basis), basis.dtype)
        for kernel in problem.kernels:
            phi, gradient = unit_solution(kernel, domain, points.relative_to(center))
            at_charges, _ = unit_solution(kernel, domain, basis.charge_points.relative_to(center))
            layers = Densities(dots(gradient, normals)[None], (-phi[:, None] * normals)[None])
            is_own = np.array([medium.kernel == kernel for medium in problem.cell_media])
            own = (basis.integrated(points, layers) + at_charges * solid)[0]
            found = np.where(is_own[problem.cells_at(basis.charge_points)], own, found)
        return found


def is_hierarchical(problem: Problem2D, count: float, fitter: Fitter) -> bool:
    """Whether a basis of this size is fitted hierarchically."""
    return fitter.is_hierarchical(count, _HIERARCHICAL[problem.dtype.kind])


def rule_on(boundary: BoundaryMesh2D, fine: Panels) -> tuple[Places, Array, Array]:
    """The places, edges and weights of Gauss's rule on the fine panels."""
    panel = np.repeat(boundary.panels.holding(fine), FINE_ORDER)
    t = fine.parameter(np.arange(len(fine))[:, None], (gauss(FINE_ORDER)[0] + 1) / 2)
    weights = fine.rule(FINE_ORDER)[2].ravel()
    return boundary.places(panel, t.ravel()), boundary.panels.edge[panel], weights


def _known_at(
    problem: Problem2D, boundary: BoundaryMesh2D, basis: Basis2D, places: Places
) -> Trace:
    edge = boundary.panels.edge[places.panel]
    return Trace(basis, places.points, places.normals, problem.rows[edge], _across(problem, edge))


def _across(problem: Problem2D, edge: Array) -> Array | None:
    return None if problem.partition is None else problem.partition.across[edge]

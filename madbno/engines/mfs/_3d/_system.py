"""The collocation system in 3D."""

import functools
from dataclasses import dataclass

import numpy as np

from madbno._arrays import EPS, Array, dots, times_real
from madbno.engines._functional import Functional
from madbno.engines.mfs._3d._basis import NORM_OF_DEEP, Basis3D, normalise
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._layout import Layout3D
from madbno.engines.mfs._3d._matrix import Matrix3D, scales_of
from madbno.engines.mfs._3d._zones import misfit_weights
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._fitter import Fitter
from madbno.engines.mfs._system import System
from madbno.engines.mfs._trainers import NormalEquations, Trainer
from madbno.geometry._3d._boundary import BoundaryMesh3D, user_points
from madbno.linalg._hierarchical import HierarchicalQR
from madbno.linalg._ridge import Fit
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._surface_sum import tested
from madbno.potentials._integral import unit_solution
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.summation._points import Points

# The ridge on the deep functions beside a hierarchical fit, over that fit's own. Any less, and they
# would follow the error of its skeletons.
_STIFFER = 10.0


class System3D(System):
    """A fitted system.

    `equations` has the weighted traces, one row for each basis function. A dense fit keeps them
    all, and a hierarchical one only those of the deep functions.
    """

    problem: Problem3D
    boundary: BoundaryMesh3D
    basis: Basis3D
    fit: "DeflatedFit"

    def __init__(
        self,
        conditions: Conditions,
        basis: Basis3D,
        collocation: Collocation3D,
        weights: Array,
        equations: Array,
        fit: "DeflatedFit",
    ) -> None:
        assert isinstance(conditions.boundary, BoundaryMesh3D)
        self.collocation = collocation
        self.equations = equations
        self.interpolation = collocation.interpolation(conditions.boundary)
        super().__init__(conditions, basis, weights, collocation.piece, self.interpolation, fit)

    @classmethod
    def fitted(cls, layout: Layout3D, charges: Charges, deep: int, trainer: Trainer) -> "System3D":
        """Fill the matrix at a layout's collocation points, and have the trainer factor it.

        The first `deep` charges are points far from the surface, which give what is smooth.
        """
        problem = layout.problem
        conditions = Conditions(problem, layout.boundary)
        collocation = layout.for_fit
        weights = misfit_weights(problem, layout.zones, collocation)
        equations = _equations(conditions, Basis3D(problem, charges), collocation, weights)
        basis = Basis3D(problem, charges, *normalise(equations, deep, problem.working_tol))

        own = equations if isinstance(trainer, NormalEquations) else equations.copy()
        fit = DeflatedFit(trainer.fit(own, problem.working_tol), equations[:deep], NORM_OF_DEEP)
        return cls(conditions, basis, collocation, weights, equations, fit)

    @classmethod
    def hierarchical(
        cls, layout: Layout3D, charges: Charges, deep: int, fitter: Fitter
    ) -> "System3D":
        """`fitted`, without the matrix.

        Orthogonal combinations of the deep charges reach everywhere, so they stay out of the tree.
        The basis has them first, and then all the charges on their own.
        """
        problem = layout.problem
        conditions = Conditions(problem, layout.boundary)
        collocation = layout.for_fit
        weights = misfit_weights(problem, layout.zones, collocation)
        tol = problem.working_tol
        ridge = fitter.ridge(tol)
        plain = Basis3D(problem, charges)
        targets = plain.targets(_known_at(problem, plain, collocation))
        scale = scales_of(charges, targets, weights)
        means = _means(conditions, plain) * scale[:, None]
        matrix = Matrix3D(charges, scale, targets, weights, means.T, ridge)
        rest = fitter.hierarchical(matrix, ridge)

        smooth = Charges.at(charges.points[:deep])
        equations = _equations(conditions, Basis3D(problem, smooth), collocation, weights)
        of_deep, mix = normalise(equations, deep, tol)
        basis = Basis3D(problem, charges.after(smooth.points), np.append(of_deep, scale), mix)
        fit = DeflatedFit.beside(rest, equations, NORM_OF_DEEP, _STIFFER * ridge)
        return cls(conditions, basis, collocation, weights, equations, fit)

    @property
    def is_hierarchical(self) -> bool:
        return isinstance(self.fit.rest, HierarchicalQR)

    @property
    def entries(self) -> int:
        if isinstance(self.fit.rest, HierarchicalQR):
            return self.fit.rest.nbytes // self.problem.dtype.itemsize + 2 * self.equations.size
        return super().entries

    def at_collocation(self, strengths: Array) -> Array:
        """The weighted traces (b, m) at the collocation points, for strengths (b, s)."""
        if self.is_hierarchical:
            return self._known.of(strengths) * self.weights
        return times_real(strengths, self.equations[:, : len(self.weights)])

    def mixed_at_collocation(self, mix: Array) -> Array:
        """Sums (m, k) of the weighted traces of every basis function, as (s, k)."""
        if self.is_hierarchical:
            return self._known.mixed(mix * self.weights[:, None])
        return self.equations[:, : len(self.weights)] @ mix

    @functools.cached_property
    def _known(self) -> Trace:
        return self.known_at(self.collocation)

    def known_at(self, collocation: Collocation3D) -> Trace:
        """The trace that the boundary conditions prescribe, at some points of the boundary."""
        return _known_at(self.problem, self.basis, collocation)

    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        return self.basis.sum(strengths, points, gradient)

    def _flux(self, part: str) -> Functional:
        # The work is nearly all geometry, so the other parts are done along with this one.
        boundary = self._for_degree(0)
        parts = self.problem.domain.parts
        parts = parts if len(parts) <= 32 and part in parts else (part,)
        masks = np.array([boundary.mask(name) for name in parts], float)
        for name, plain in zip(parts, self._tested(boundary, 0 * masks, masks).T, strict=True):
            self._known_fluxes[name] = Functional(plain)
        return self._known_fluxes[part]

    @functools.cached_property
    def integrals(self) -> Array:
        kernel = self.problem.kernel
        domain = self.problem.domain
        # φ is a constant, a square, or a short series.
        waves = kernel.rate**2 * domain.frame.size**2
        boundary = self._for_degree(0 if waves > 4 else 2 if not waves else 8)
        phi, gradient = unit_solution(kernel, domain, boundary.local_nodes / domain.frame.scale)
        return self._tested(boundary, dots(gradient, boundary.normals)[None], -phi[None])[:, 0]

    def _for_degree(self, degree: int) -> BoundaryMesh3D:
        domain = self.problem.domain
        rate = self.problem.kernel.rate
        return BoundaryMesh3D.for_polynomials(
            domain, degree, rate / domain.frame.scale, self.problem.tol
        )

    def _tested(self, boundary: BoundaryMesh3D, sigma: Array, mu: Array) -> Array:
        """∮ (σ u + μ ∂u/∂n) ds for every basis function u, as (s, b), given σ and μ (b, n)."""
        problem = self.problem
        basis = self.basis
        unit = self.problem.domain.frame.scale
        kernel = problem.kernel.in_units_of(1 / unit)
        densities = np.stack([sigma / unit, mu], axis=1)
        found = tested(
            kernel,
            boundary,
            basis.charges,
            densities,
            max(1e-4 * problem.working_tol, 1e-13),
            len(basis.mix),
        )
        found = (found if basis.is_whole else found.real).astype(problem.dtype)
        return basis.combined(found) / unit


@dataclass(frozen=True, eq=False)
class DeflatedFit:
    """Least squares with the smooth basis functions deflated.

    The rows of D, the traces of the deepest charges, are orthogonal: D Dᴴ = ν² I. For data g,

        c₁ = g Dᴴ / ν²,    c = rest.strengths(g − c₁ D),

    and c₁ is added to the first entries of c. Smooth data are then taken up by c₁ alone. So the
    ridge and the rounding of `rest` put no weight on the edges' functions, whose gradients are
    large.
    """

    rest: Fit
    deep: Array  # D
    norm: float  # ν
    projector: Array | None = None  # If c₁ is g times the transpose of this, and not of D̄ / ν².

    @classmethod
    def beside(cls, rest: HierarchicalQR, deep: Array, norm: float, ridge: float) -> "DeflatedFit":
        """For a fit that does not have the deep functions, and could not undo a wrong c₁.

        With W what `rest` leaves of the rows of D, and S = W̄ Dᵀ, the joint least-squares solution
        has c₁ᵀ = (S + λ²)⁻¹ (W̄ + λ² D̄ / ν²) gᵀ. Its ridge draws c₁ to the plain projection.
        """
        left = rest.unexplained(deep).conj()
        penalty = max(ridge**2, 10 * EPS * norm**2)
        schur = left @ deep.T + penalty * np.eye(len(deep))
        projector = np.linalg.solve(schur, left + penalty / norm**2 * deep.conj())
        return cls(rest.after_unused(len(deep)), deep, norm, projector)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        if self.projector is None:
            first = (data.conj() @ self.deep.T).conj() / self.norm**2
        else:
            first = data @ self.projector.T
        strengths = np.array(self.rest.strengths(data - first @ self.deep))
        strengths[:, : len(self.deep)] += first
        return strengths

    def regress(self, outputs: Array) -> Array:
        found = self.rest.regress(outputs)
        left = outputs[: len(self.deep)] - self.deep @ found
        if self.projector is None:
            return found + (self.deep.T @ left.conj()).conj() / self.norm**2
        return found + self.projector.T @ left


def _equations(conditions: Conditions, basis: Basis3D, at: Collocation3D, weights: Array) -> Array:
    """The weighted traces of each basis function, followed by its `_means`."""
    problem = conditions.problem
    assert isinstance(problem, Problem3D)
    equations = np.empty((len(basis), len(at) + len(conditions.null_vectors)), problem.dtype)
    _known_at(problem, basis, at).matrix(equations[:, : len(at)])[:] *= weights
    equations[:, len(at) :] = _means(conditions, basis)
    return equations


def _means(conditions: Conditions, basis: Basis3D) -> Array:
    """The mean of each basis function over each body that has a null space, (s, bodies)."""
    if not (conditions.problem.has_null_space and len(basis)):
        return np.zeros((len(basis), len(conditions.means)))
    return Trace.of_u(basis, conditions.boundary.points).mixed(conditions.means.T)


def _known_at(problem: Problem3D, basis: Basis3D, at: Collocation3D) -> Trace:
    points = user_points(problem.domain, at.x)
    return Trace(basis, points, at.normals, problem.rows[at.piece])

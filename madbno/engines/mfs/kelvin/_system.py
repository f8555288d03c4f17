"""The collocation system of a vector equation, and the integrals of its solutions."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, dots
from madbno.engines._functional import Functional
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._fitter import Fitter
from madbno.engines.mfs._system import System
from madbno.engines.mfs.kelvin._basis import KelvinBasis
from madbno.engines.mfs.kelvin._matrix import KelvinMatrix
from madbno.engines.mfs.kelvin._prescribed import AfterPrescribed, Prescribed
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._graph import components
from madbno.linalg._hierarchical import HierarchicalQR
from madbno.linalg._ridge import Fit
from madbno.problem._problem import Problem
from madbno.problem._vector_conditions import (
    VectorConditions,
    directions_on,
    held,
    rows_on,
    sites_of,
)
from madbno.summation._jets import Sites, of_pressure, of_traction, rigid_motions
from madbno.summation._kelvin import COLUMNS
from madbno.summation._points import Points

# By dimension, the columns from which the hierarchical fit is the faster.
HIERARCHICAL = {2: 1500, 3: 7000}

# From this λ / μ on, a body gets a dilation; and if it is closed, an equation for its volume.
_STIFF = 9.0


@dataclass(frozen=True, eq=False)
class Stations:
    """Points of the boundary. `sizes` are the spacings of the charges, or the weights of a rule."""

    points: Points
    normals: Array
    piece: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class Discretisation:
    """All that a layout chooses. The checks pair off with the collocation points."""

    problem: Problem  # With any floating parts.
    boundary: BoundaryMesh
    charges: Points
    depths: Array
    collocation: Stations
    checks: Stations
    to_collocation: sparse.csr_array  # The interpolations from the nodes.
    to_checks: sparse.csr_array
    rule: Stations  # On which solutions can be integrated.
    probes: Points
    tails: sparse.csr_array  # From the nodes to errors in u that no check shows,
    tail_nodes: Array  # and a node beside each.
    joints: Array  # The corners and the partners of `Prescribed`, (2, k, d);
    jumps: sparse.csr_array  # and the strengths there, from the rows of the data.


class KelvinSystem(System):
    """It holds the floating parts. `users` are the conditions with those set free."""

    basis: KelvinBasis
    conditions: VectorConditions

    def __init__(self, layout: Discretisation, fit: Fit | Fitter) -> None:
        self.layout = layout
        self.problem = problem = held(layout.problem)
        self.conditions = conditions = VectorConditions(problem, layout.boundary)
        self.users = conditions
        if layout.problem.floating:
            self.users = VectorConditions(layout.problem, layout.boundary)
        frame, dim = problem.domain.frame, problem.domain.dim
        moduli = conditions.moduli
        is_stiff = moduli.is_incompressible or moduli.lame >= _STIFF
        is_stiff &= not (conditions.has_free_pressure or problem.domain.is_exterior)
        corners, partners = layout.joints
        own = Prescribed(moduli, corners, partners, frame.center, is_stiff / frame.size)
        self.basis = basis = KelvinBasis(problem, layout.charges, layout.depths, own)

        known, weights = self.known_at(layout.collocation)
        sites = sites_of(known.points, known.normals, known.rows)  # type: ignore[arg-type]
        sites = sites.reading(sites.weights * weights[:, None])
        extra, balances = [self.levels(conditions)], [layout.jumps]
        if conditions.has_free_pressure:
            extra.append(frame.size * self.mean_pressure[:, None])
        if is_stiff and conditions.is_closed:
            outflow = (
                self._integrals(np.s_[:], layout.rule.normals[:, None]) / layout.rule.sizes.sum()
            )
            extra.append(moduli.lame * outflow)
            row = sparse.csr_array(conditions.outflow[None])
            balances = [moduli.lame * row, layout.jumps, row / outflow[-1, 0]]
        elif is_stiff:  # The mean of the normal traction that is given.
            is_free = problem.rows.has_slope[layout.boundary.piece]
            areas = is_free * layout.boundary.weights
            mean = layout.boundary.normals * (areas / areas.sum())[:, None]
            balances.append(sparse.csr_array(-mean.reshape(1, -1)))
        rows = np.hstack(extra)
        self.factors = fit if not isinstance(fit, Fitter) else self._fitted(fit, sites, rows)
        traces = np.hstack([own.matrix(sites), rows[len(basis.columns) :]])
        super().__init__(
            conditions,
            basis,
            weights,
            layout.collocation.piece.repeat(dim),
            for_rows(layout.to_collocation, dim),
            AfterPrescribed(self.factors, traces) if len(own) else self.factors,
            sparse.vstack(balances),
        )

    def _fitted(self, fitter: Fitter, sites: Sites, extra: Array) -> Fit:
        problem, basis = self.problem, self.basis
        count, tol = len(basis.columns), problem.working_tol
        if fitter.is_hierarchical(count, HIERARCHICAL[problem.domain.dim]) and not problem.wall:
            # The corner of the closest charge, which no other origin would place.
            origin, ridge = basis.points.anchors[basis.depths.argmin()], fitter.ridge(tol)
            origin = (
                origin if basis.depths.min() * basis.scale < 1e-12 else problem.domain.frame.center
            )
            return fitter.hierarchical(
                KelvinMatrix(basis, sites, extra[:count].T, origin, ridge), ridge
            )
        matrix = np.empty((len(basis), len(sites) + extra.shape[1]))
        basis.matrix(sites, matrix[:, : len(sites)])
        matrix[:, len(sites) :] = extra
        return fitter.trainer.fit(matrix[:count], tol)

    @property
    def is_hierarchical(self) -> bool:
        return isinstance(self.factors, HierarchicalQR)

    @property
    def entries(self) -> int:
        return (
            self.factors.nbytes // 8
            if isinstance(self.factors, HierarchicalQR)
            else super().entries
        )

    def known_at(self, stations: Stations) -> tuple[Trace, Array]:
        """The prescribed trace at stations, and the weights that make its misfits errors in u."""
        problem, dim = self.problem, self.problem.domain.dim
        rows = rows_on(problem, stations.piece)
        sites = Sites.at(stations.points, directions_on(problem, stations.piece, stations.normals))
        weights = 1 / rows.unit(stations.sizes.repeat(dim))
        return Trace(self.basis, sites, stations.normals.repeat(dim, axis=0), rows), weights

    @property
    def sites(self) -> Points:
        return self.conditions.sites

    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        return self.basis.sum(strengths, points, gradient, tol)

    def levels(self, conditions: VectorConditions) -> Array:
        """The share of each free rigid motion in each function, (s, k).

        That is its mean product with u along the boundary, or in the open plane with u far away.
        """
        domain, rule, free = self.problem.domain, self.layout.rule, conditions.free
        if domain.is_exterior or not len(free):
            return np.eye(len(self.basis), domain.dim) @ free[:, : domain.dim].T
        motions = rigid_motions(rule.points.relative_to(domain.frame.center) / domain.frame.size)
        weights = np.einsum("kl,lmi->mki", free, motions) / rule.sizes.sum()
        return self._integrals(np.s_[:], weights)

    @functools.cached_property
    def mean_pressure(self) -> Array:
        """That of each function along the boundary of a closed flow, over μ."""
        rule, basis = self.layout.rule, self.basis
        sites, shares = (
            Sites.at(rule.points, of_pressure(self.conditions.moduli)),
            rule.sizes / rule.sizes.sum(),
        )
        # The tree's plain coordinates do not place the charges beside a corner.
        is_close = basis.depths < 1e-4 * self.problem.domain.frame.size
        found, scaled = np.empty((len(is_close), COLUMNS)), sites.scaled(basis.scale)
        found[is_close] = (
            basis.columns[is_close].mixed(scaled, shares[:, None]).reshape(-1, COLUMNS)
        )
        found[~is_close] = basis.scale * basis.columns[~is_close].pressures(scaled, shares)
        return np.append(found, basis.prescribed.matrix(sites) @ shares)

    def wrench(self, part: str) -> Array:
        """∫ σn / μ ds over a part for each function, and its moment about the centre: (s, 3 or 6).

        That of a whole hole is the sum of the forces within it, and the outer wall balances them.
        """
        domain, rule, dim = self.problem.domain, self.layout.rule, self.problem.domain.dim
        pieces = domain.pieces_of([part])
        shells, owners, is_plain = self._holes
        own = np.unique(shells[pieces])
        is_hole, is_outer = is_plain[own], np.zeros(len(own), bool)
        if not len(self.layout.joints[0]):
            is_outer = ~is_hole
        if (is_hole | is_outer).all() and (np.isin(shells, own) == pieces).all():
            signs = np.isin(owners, own[is_hole]) - 1.0 * is_plain[owners] * is_outer.any()
            columns, within = self.basis.columns, np.flatnonzero(signs)
            y = self.basis.points[within].relative_to(domain.frame.center)
            found = np.zeros((len(owners), COLUMNS, 3 * dim - 3))
            scales = (
                signs[within]
                * columns.scales[:, within]
                / self.basis.scale ** np.array([[dim - 2], [dim - 1]])
            )
            found[within, :dim] = rigid_motions(y).transpose(1, 2, 0) * scales[0, :, None, None]
            if dim == 2:  # The torque of a rotlet.
                found[within, 3, 2] = 2 * scales[1]
            return self.basis.of_columns(found.reshape(len(columns), -1))
        on = pieces[rule.piece]
        motions = rigid_motions(rule.points[on].relative_to(domain.frame.center))
        return self._integrals(on, of_traction(motions.swapaxes(0, 1), rule.normals[on, None]))

    @property
    def integrals(self) -> Array:
        raise ValueError("a solution of Stokes or Elasticity has no integral()")

    def _flux(self, part: str) -> Functional:
        """∫ u·n ds."""
        rule = self.layout.rule
        on = self.problem.domain.pieces_of([part])[rule.piece]
        return Functional(self._integrals(on, rule.normals[on, None])[:, 0])

    def _integrals(self, on: Array | slice, weights: Array) -> Array:
        """The integrals, (s, k), of what weights (m, k, ·) read at some points of the rule."""
        rule = self.layout.rule
        points, sizes = rule.points[on], rule.sizes[on]
        count, dim = weights.shape[1], self.problem.domain.dim
        if weights.shape[2] == dim and count > dim:
            mix = (weights * sizes[:, None, None]).swapaxes(1, 2).reshape(-1, count)
            return self.basis.weighed(Sites.of_u(points), mix)
        each = (Sites.at(points, weights[:, k : k + 1]) for k in range(count))
        return np.hstack([self.basis.weighed(sites, sizes[:, None]) for sites in each])

    @functools.cached_property
    def _holes(self) -> tuple[Array, Array, Array]:
        """The closed surface of each piece and around each charge; and the holes with no joint."""
        domain, stations = self.problem.domain, self.layout.collocation
        shells = components(len(self.problem.rows), *domain.neighbours().T)
        x, y = (
            own.relative_to(domain.frame.center) for own in (stations.points, self.basis.points)
        )
        search = KDTree(x)
        near = search.query(y, 8)[1]
        # Across a narrow gap a charge may be closer to another body, which then faces away.
        apart = (self.basis.points.anchors[:, None] - stations.points.anchors[near]) + (
            self.basis.points.shifts()[:, None] - stations.points.shifts()[near]
        )
        first = (dots(apart, stations.normals[near]) > 0).argmax(axis=1)
        owners = shells[stations.piece[near[np.arange(len(y)), first]]]
        rule = self.layout.rule
        cones = rule.sizes * dots(rule.points.relative_to(domain.frame.center), rule.normals)
        is_plain = np.bincount(shells[rule.piece], cones) < 0
        is_plain[
            shells[stations.piece[search.query(self.layout.joints[0] - domain.frame.center)[1]]]
        ] = False
        return shells, owners, is_plain


def for_rows(matrix: sparse.csr_array, dim: int) -> sparse.csr_array:
    """A matrix for the nodes, as one for each of their rows."""
    return sparse.csr_array(sparse.kron(matrix, sparse.eye_array(dim), format="csr"))

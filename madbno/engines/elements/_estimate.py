"""The error of a solution, estimated from its misfit on the panels.

Layer potentials solve the equation exactly, so the error is the solution whose data are the misfit
r. Nearby it is as large as r, and it fades with the distance. For a linear result, such as u at a
probe or a flux, it is ∮ r z, where z solves the adjoint problem. Since r is orthogonal to the
polynomials, only what they miss of z counts: this is the dual-weighted residual.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno import _safety
from madbno._arrays import Array, dots
from madbno._jit import compiled
from madbno.engines._estimate import error_of_features, size_and_error
from madbno.engines._functional import Functional
from madbno.engines.elements._clearance import Clearance, fading
from madbno.engines.elements._system import System
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._3d._vectors import sides
from madbno.geometry._data import BoundaryData, interpolated_or_called
from madbno.geometry._scan import Missed
from madbno.linalg._maps import LinearMap, Matrix
from madbno.polynomials import _panel_rules
from madbno.potentials._3d._panel_layers import GAP
from madbno.problem._floating import Capacitances
from madbno.problem._jumps import ends_at_a_jump
from madbno.sources._forcing import ParticularTraces, amplification_of_sources

# Where u is not given, its size is read at about so many points of the surface.
_FREE_POINTS = 400

# The nearest panels from which the slope of a constant is judged.
_NEIGHBOURS = 5


class Misfit(NamedTuple):
    """What is read of some solutions in one pass."""

    at_checks: Array  # r, (points, b).
    free: Array  # u at some points of the surface at which it is not given, (b, points);
    probes: Array  # and at the probes.


class Estimate(NamedTuple):
    """The size of each solution, and its errors relative to that."""

    size: Array  # Of u.
    error: Array  # At the clearance.
    everywhere: Array  # The part of it that does not fade with the distance.
    worst: Array  # The panel that adds most.
    local: Array  # (b, panels): the error in u on each.
    mean: Array  # (b, panels): that of |r|.


class Estimator:
    """Error estimates for one system, with some probes inside its domain, in the frame.

    `defect` is the relative error from quadrature and compression, as measured on test data.
    """

    def __init__(
        self, system: System, clearance: Clearance, probes: Array, defect: float = 0.0
    ) -> None:
        self.defect = defect
        self.system = system
        self.clearance = clearance
        self.probes = probes
        problem = system.problem
        mesh = system.mesh
        self._is_flux = problem.rows.has_slope[mesh.face]
        # A misfit in u is largest on a panel's rim. One in the flux is infinite there, yet benign.
        self.checks = mesh.panels.quadrature(mesh.degree + 3 * self._is_flux, _check_rule)
        self._is_lost = np.flatnonzero(self.blur(self.checks.x) > problem.tol / 4)
        self._face = mesh.face[self.checks.panel]
        self._interpolation = system.interpolation(self.checks)
        # The error in u nearby, for a misfit of 1.
        width = mesh.panels.widths / problem.domain.frame.scale
        of_flux = 1 / problem.unit(np.take(_safety.OF_A_FLUX, mesh.degree) * width, mesh.face)
        beside = np.take(_safety.BESIDE_A_CREASE, mesh.is_exposed.astype(int)) - 1
        beside = (beside * np.minimum(mesh.strength / _safety.FULL_STRENGTH, 1)).max(axis=1)
        beside *= self._is_flux & (mesh.degree > 0)
        self.to_error = _safety.BETWEEN_PANEL_CHECKS * of_flux * (1 + beside)
        self.to_error[len(system.layout.mesh.face) :] *= _safety.ON_A_SCREEN
        self.distances = clearance.distances(mesh)
        self.weights = clearance.shares(mesh, self.distances)
        self._of_checks = None
        if len(clearance.zones.corners):  # A panel may lie partly in a zone.
            own = self.checks.panel
            shares = clearance.shares_of_points(mesh, self.checks.x, own)
            self._of_checks = np.minimum(shares, self.weights[own])[:, None]

        results = system.responses(probes)
        self.capacitances = None
        if problem.floating:  # Their constants count as further probes.
            fluxes = np.column_stack([system.flux(part) for part in problem.floating])
            of_data = system.from_data(Matrix(fluxes)).adjoint(np.eye(fluxes.shape[1])).conj().T
            self.capacitances = Capacitances(system.conditions, of_data)
            constants = fluxes[: system.unknowns] @ self.capacitances.inverse
            results = np.vstack([results, constants.T])
        duals = system.duals(results)
        self.influence = self.unresolved(duals)
        self._amplify(duals, system.through_balance(results))
        self._fluxes: dict[str, Functional] = {}
        self._stored: LinearMap | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_stored": None}

    def _amplify(self, duals: Array, of_level: float) -> None:
        """How many times larger than an error in the data its effect at the probes can be."""
        system = self.system
        mesh = system.mesh
        effects = np.abs(duals[:, system.tests.first[: len(mesh.face)]]) * mesh.panels.areas
        effects *= system.problem.usual_data[mesh.face]
        self.amplification = float(effects.sum(axis=1).max()) + of_level
        of_flux = float((effects @ self._is_flux).max()) + of_level
        self.of_sources = amplification_of_sources(system.conditions, self.amplification, of_flux)

    @property
    def floor(self) -> float:
        """The relative error that no finer mesh would remove."""
        problem = self.system.problem
        return self.defect + self.amplification * problem.domain.surface_tol * problem.typical

    def estimate(
        self,
        data: BoundaryData,
        misfit: Misfit,
        particular: ParticularTraces | None = None,
        missed: Missed | None = None,
    ) -> Estimate:
        """The error and the size of each solution. The error is an estimate, and not a bound.

        With r the misfit on panel j, and z the dual solution of a probe, the error is

            max_j (fading_j max |r|) + max_z Σ_j mean |r| ∫ |z less its polynomial|.

        The `floor` adds to the first term in squares, since the misfit shows some of it too.
        """
        conditions = self.system.conditions
        sizes, free, probes = np.abs(misfit.at_checks), misfit.free, misfit.probes
        local = self._peaks(sizes)
        mean = (self._means @ sizes).T
        shown = local * self.weights if self._of_checks is None else self.shown(sizes)
        nearby = shown.max(axis=1)
        nearby = np.maximum(nearby, self._of_interpolation(data.values))
        if self.system.problem.is_thin.any():  # Only the front of a sheet is fitted.
            twins = self.system.boundary.twins
            front, back = twins[:, conditions.rows.gives_u[twins[0]]]
            apart = np.abs(data.values[:, front] - data.values[:, back])
            nearby = np.maximum(nearby, apart.max(axis=1, initial=0.0))
        if missed is not None:
            nearby = np.maximum(nearby, self._of_features(missed, nearby))

        everywhere = (mean @ self.influence).max(axis=1)

        def error_for(size: Array) -> Array:
            return np.hypot(nearby, self.floor * size) + everywhere

        rows = conditions.rows
        size, error = size_and_error(rows, data, particular, free, probes, nearby, error_for)
        local, mean = ((a / size[:, None]).astype(np.float32) for a in (local, mean))
        return Estimate(
            size, error / size, (error - nearby) / size, shown.argmax(axis=1), local, mean
        )

    def shown(self, sizes: Array) -> Array:
        """Each panel's error at the clearance, (b, panels), from |r| at the check points."""
        weights = self._of_checks
        if weights is None:
            weights = self.weights[self.checks.panel, None]
        return self._peaks(sizes * weights)

    def _peaks(self, sizes: Array) -> Array:
        peaks = _largest(np.ascontiguousarray(sizes), np.append(self.checks.starts, len(sizes)))
        return peaks.T * self.to_error

    def blur(self, x: Array) -> Array:
        """The share of a jump by which u is uncertain at points, since its place is."""
        roughness = GAP + self.system.problem.domain.surface_tol
        return roughness / np.maximum(self.system.layout.fins.distances(x), roughness)

    def prepare_for_batches(self) -> None:
        """Build the compressed map from the strengths to the check points."""
        self._trace(np.inf)

    def flux(self, part: str) -> Functional:
        """The flux through a part. Its gain is the capacity of a sphere of the same area."""
        if part not in self._fluxes:
            system, boundary = self.system, self.system.boundary
            area = boundary.weights @ boundary.mask(part)
            self._fluxes[part] = Functional(
                system.flux(part),
                gain=math.sqrt(4 * np.pi * area) * system.problem.conductance(part),
                is_singular=bool(ends_at_a_jump(system.problem, part).any()),
            )
        return self._fluxes[part]

    def influences(self, functionals: Sequence[Functional]) -> Array:
        """What a mean misfit of 1 on each panel adds to the error of each, (panels, k)."""
        system = self.system
        results = np.array([each.adjoint_source[: system.unknowns] for each in functionals])
        at_creases = _safety.AT_A_JUNCTION * system.mesh.strength.max(axis=1)
        more = np.outer(at_creases, [each.is_singular for each in functionals])
        return self.unresolved(system.duals(results)) * (1 + more)

    def unresolved(self, duals: Array) -> Array:
        """About ∫ |z less its polynomial| on each panel, (panels, k).

        That is judged from the highest terms, or for a constant from its neighbours.
        """
        mesh = self.system.mesh
        first = self.system.tests.first[: len(mesh.face)]
        top = first + np.array([0, 1, 3])[mesh.degree]
        is_top = np.arange(duals.shape[1]) >= top[self.system.tests.panel[: duals.shape[1]]]
        left = np.sqrt(np.add.reduceat(np.abs(duals) ** 2 * is_top, first, axis=1)).T
        is_constant = mesh.degree == 0
        left[~is_constant] *= _safety.NEXT_DEGREE
        if is_constant.any():
            own, others, shares = self._neighbours
            means = duals[:, first].T
            slopes = sum(
                np.abs(means[other] - means[own]) * share[:, None]
                for other, share in zip(others.T, shares.T, strict=True)
            )
            singular = mesh.strength[own].max(axis=1) * ~self._is_flux[own]
            left[own] = slopes + singular[:, None] * left[own]
        in_step = np.array(_safety.IN_STEP)[self._is_flux.astype(int), np.minimum(mesh.degree, 1)]
        return left * (in_step * mesh.panels.areas)[:, None]

    @functools.cached_property
    def _neighbours(self) -> tuple[Array, Array, Array]:
        """The constant panels; others on their side; and the shares of the differences to those."""
        mesh = self.system.mesh
        panels = mesh.panels
        own = np.flatnonzero(mesh.degree == 0)
        ranks = list(range(2, min(_NEIGHBOURS + 2, len(panels) + 1)))
        apart, others = panels.tree.query(panels.centers[own], ranks)
        is_alike = dots(panels.normals[others], panels.normals[own, None]) > 0
        is_alike &= (self._is_flux[others] == self._is_flux[own, None]) & (apart > 0)
        count = np.maximum(is_alike.sum(axis=1, keepdims=True), 1)
        return own, others, is_alike / count * 0.6 * panels.radii[own, None] / (apart + 1e-300)

    def misfit(
        self, data: BoundaryData, strengths: Array, particular: ParticularTraces | None, batch: int
    ) -> Misfit:
        """The misfit of some rows of a `batch`. Data that came from functions are read again."""
        given = data.called(None if particular is None else particular.given)
        system = self.system
        conditions = system.conditions
        found = system.read(self._trace(batch), strengths).T
        count = len(self._face)
        wanted = interpolated_or_called(
            data, given, lambda values: (self._interpolation @ values.T).T, self._points, self._face
        ).T
        if len(conditions.null_vectors):
            levels = conditions.imbalances @ data.values.T
            wanted -= self._null_vectors.T @ levels
        wanted -= found[:count]
        wanted[self._is_lost] = 0
        probes = len(found) - len(self.probes)
        return Misfit(wanted, found[count:probes].T, found[probes:].T)

    def _of_interpolation(self, values: Array) -> Array:
        """The error in u from what the nodes' polynomials lack, which only their last terms show.

        Triangles of a low degree are so small that the misfit shows it as well.
        """
        boundary = self.system.boundary
        problem = self.system.problem
        degree = boundary.degree
        if degree < 4:
            return np.zeros(len(values))
        modes = np.abs(boundary.modes(values))
        last, before = (
            modes[..., p * (p - 1) // 2 : (p + 1) * (p + 2) // 2].max(axis=2)
            for p in (degree, degree - 2)
        )
        top = modes[..., -degree - 1 :].max(axis=2)
        lacking = top * np.sqrt(last / np.maximum(np.maximum(before, last), 1e-300))
        side = sides(boundary.mesh.corners).max(axis=1)
        # That of a flux has a mean, which does not fade.
        of_flux = 1 / problem.unit(side / problem.domain.frame.scale / 10, boundary.mesh.face)
        of_u = 0.15 + np.exp(-2 * (degree + 1) * self.clearance.distance / side)
        share = np.where(problem.rows.has_slope[boundary.mesh.face], of_flux, of_u)
        return _safety.OF_NEXT_MODES * (lacking * share).max(axis=1)

    def _of_features(self, missed: Missed, local: Array) -> Array:
        """The error in u from what the nodes miss of functions, if that is more than `local`.

        Its peak fades as a panel's misfit does. Its mean on a triangle acts as a small source.
        """
        system = self.system
        problem = system.problem
        boundary = system.boundary
        scale = problem.domain.frame.scale
        distance = self.clearance.distance
        narrow = np.minimum(boundary.spacing, problem.domain.frame.narrowest) / 2
        share = fading(distance, 3 * boundary.spacing * scale, np.ones(1), np.zeros(1))
        effects = missed.peak * (share / problem.unit(narrow, boundary.piece))
        means, widths = boundary.by_triangle(missed.mean)
        share = _safety.UNDER_A_SPOT * widths / (widths + 8 * distance / scale)
        effects = np.maximum(effects, np.abs(means) * share / problem.unit(widths, boundary.piece))

        def at_probes(means: Array) -> Array:
            trace = system.at_points(self.probes, gradient=False, batch=1)
            return system.read(trace, system.strengths(means))

        return error_of_features(missed, effects, local, at_probes)

    @functools.cached_property
    def _points(self) -> Array:
        return user_points(self.system.problem.domain, self.checks.x).rounded()

    @functools.cached_property
    def _null_vectors(self) -> Array:
        """The null vectors at the check points."""
        problem = self.system.problem
        return problem.null_vectors(self._points, problem.free_bodies[:, self._face])

    @functools.cached_property
    def _means(self) -> sparse.csr_array:
        checks = self.checks
        shares = checks.weights / self.system.mesh.panels.areas[checks.panel]
        return sparse.csr_array((shares, (checks.panel, np.arange(len(shares)))))

    def _trace(self, batch: float) -> LinearMap:
        if self._stored is None and self.system.stores(len(self._face), batch):
            self._stored = self.system.checked(*self._targets(), batch)
        return self._stored or self._summed

    @functools.cached_property
    def _summed(self) -> LinearMap:
        return self.system.checked(*self._targets(), 1)

    def _targets(self) -> tuple[Array, Array, Array]:
        """The check points, some points of the surface at which u is not given, and the probes."""
        free = np.flatnonzero(self._is_flux)
        free = self.system.mesh.panels.centers[free[:: 1 + len(free) // _FREE_POINTS]]
        return self.checks.x, self._face, np.vstack([free, self.probes])


def _check_rule(is_triangle: bool, kind: int) -> _panel_rules.PanelRule:
    is_flux, degree = divmod(kind, 3)
    return (_panel_rules.beyond if is_flux else _panel_rules.to_the_rim)(is_triangle, degree)


@compiled
def _largest(rows: Array, starts: Array) -> Array:
    """`np.maximum.reduceat` along the first axis, which NumPy does column by column."""
    found = np.zeros((len(starts) - 1, rows.shape[1]))
    for group in range(len(found)):
        for row in range(starts[group], starts[group + 1]):
            np.maximum(found[group], rows[row], found[group])
    return found

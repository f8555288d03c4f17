"""Solutions that are sums of basis functions, plus any source's part."""

import copy
import functools
from abc import abstractmethod

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import Field
from madbno.engines._derivatives import shortfall_of_derivatives
from madbno.engines._functional import Functional
from madbno.engines._solver import CheckedSolver, Solved
from madbno.problem._rows import Rows
from madbno.shortfalls._shortfall import Kind, Shortfall, tighter
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.sources._forcing import ParticularSolution
from madbno.summation._points import Points


class SumField(Field):
    """u = Σ cⱼ φⱼ + w, where the φⱼ are the basis, and w is the particular solution if any."""

    def __init__(
        self, solver: CheckedSolver, solved: Solved, particular: ParticularSolution | None
    ) -> None:
        self.solved = solved
        self.particular = particular
        self.batch = solved.batch
        self.dtype = solved.known.dtype
        self._checks = solver
        self.conditions = solver.conditions
        self.is_checked = True

    @property
    def error(self) -> Array:
        return self.solved.error

    @property
    def size(self) -> Array:
        return self.solved.size

    def values(self, points: Array) -> Array:
        inside = self.conditions.problem.domain.contains(points)
        values = np.full((len(self.error), len(points)), np.nan, self.dtype)
        values[:, inside] = self._values(Points(points[inside]))
        return values

    def gradient(self, points: Array) -> Array:
        inside = self.conditions.problem.domain.contains(points)
        values = np.full((len(self.error), *points.shape), np.nan, self.dtype)
        values[:, inside] = self._derivatives(Points(points[inside]))
        return values

    def trace(self, is_flux: bool) -> Array:
        conditions, given = self.conditions, self.solved.given
        rows, boundary = conditions.rows, conditions.boundary
        u, flux = (0.0, None) if self.particular is None else self.particular.on_nodes
        if not is_flux:
            return np.where(rows.has_slope, self._unknown + u, given)
        found = np.where(
            rows.has_slope, given - rows.stiffness * (self._unknown + u), self._unknown
        )
        if (is_stiff := conditions.is_stiff).any():
            found = np.where(is_stiff, self._at_nodes(Rows.robin(is_stiff)), found)
        nodes = np.flatnonzero((is_stiff | ~rows.has_slope) & ~conditions.is_seam)
        own, others = found[:, nodes, None], None if flux is None else flux[:, nodes, None]
        self._check(boundary.points[nodes], boundary.normals[nodes], own, others)
        found[:, nodes] = (own if others is None else own + others)[..., 0]
        return found

    def at_sites(self, sites: Points, normals: Array | None = None) -> Array:
        return self._values(sites) if normals is None else self._derivatives(sites, normals)[..., 0]

    def jets(self, sites: Points) -> Array:
        """u and then ∇u, (b, m, 1 + d), with no check."""
        with collected_shortfalls():
            gradient = self._derivatives(sites, is_checked=False)
            return np.concatenate([self._values(sites)[..., None], gradient], axis=2)

    def unchecked(self) -> "SumField":
        other = copy.copy(self)
        other.is_checked = False
        return other

    def flux(self, part: str) -> Array:
        problem = self.conditions.problem
        boundary = self.conditions.boundary
        solved = self.solved
        pieces = problem.domain.pieces_of([part])
        weights = np.where(boundary.mask(part), self.conditions.flux_weights, 0.0)
        if not problem.rows.value[pieces].any():  # The data are the flux.
            return solved.given @ weights

        functional = self._checks.flux(part)
        flux = self._checks.result(solved, functional)
        if self.particular is not None:
            flux += self.particular.on_nodes[1] @ weights
        report(self._check_flux(part, functional, flux))
        return flux

    def integral(self) -> Array:
        total = self._integral()
        if self.particular is not None:
            total += self.particular.integral()
        return total

    @abstractmethod
    def _sum(self, sites: Points, gradient: bool) -> Array:
        """Σ cⱼ φⱼ, (b, m), or its gradient, (b, m, d), at points of the domain."""

    @abstractmethod
    def _errors_of(
        self, sites: Points, normals: Array | None, found: Array, others: Array | None
    ) -> tuple[Array, Array]:
        """The relative error of each solution's derivatives, and its place. It may mend them.

        `found`, (b, m, d), is the gradient of Σ cⱼ φⱼ, or (b, m, 1) its part along any `normals`.
        `others` is the same of w.
        """

    @abstractmethod
    def jump_beside(self, part: str) -> Array | None:
        """A point at which the part ends and the data jump, if there is one."""

    def _find_unknown(self) -> Array:
        """The boundary map of Σ cⱼ φⱼ: what the complement of the conditions makes of it."""
        return self._at_nodes(self.conditions.rows.complement)

    @abstractmethod
    def _at_nodes(self, rows: Rows) -> Array:
        """What rows at the nodes make of Σ cⱼ φⱼ, (b, n)."""

    @abstractmethod
    def _integral(self) -> Array:
        """The integral of Σ cⱼ φⱼ over the domain."""

    def _check_flux(self, part: str, functional: Functional, flux: Array) -> Shortfall | None:
        """The shortfall of fluxes that miss the tolerance although their solutions meet it."""
        if (jump := self.jump_beside(part)) is not None:
            return Shortfall(Kind.DIVERGENT_FLUX, jump, part)
        solved, tol = self.solved, self.conditions.problem.tol
        scale = self.conditions.scale_of_flux(part, flux, solved.size)
        of_source = 0.0 if self.particular is None else self.particular.flux_error
        counts = solved.error <= tol
        enough = np.where(counts, tol * scale - of_source, np.inf)
        errors = (self._checks.error_of(solved, functional, enough) + of_source) / scale
        if not (error := errors[counts].max(initial=0.0)) > tol:
            return None
        return Shortfall(Kind.SENSITIVE_FLUX, None, part, tighter(tol, error), error=error, tol=tol)

    def _one(self, row: int) -> tuple[Solved, ParticularSolution | None]:
        return self.solved.only(row), None if self.particular is None else self.particular.only(row)

    def _values(self, sites: Points) -> Array:
        found = self._sum(sites, False)
        if self.particular is None:
            return found
        return found + self.particular.at(sites.rounded(), False)

    def _derivatives(
        self, sites: Points, normals: Array | None = None, is_checked: bool = True
    ) -> Array:
        def wanted(gradient: Array) -> Array:
            return gradient if normals is None else (gradient * normals).sum(axis=2, keepdims=True)

        found = wanted(self._sum(sites, True))
        w = None if self.particular is None else wanted(self.particular.at(sites.rounded(), True))
        if is_checked:
            self._check(sites, normals, found, w)
        return found if w is None else found + w

    def _check(
        self, sites: Points, normals: Array | None, found: Array, others: Array | None
    ) -> None:
        """Report derivatives that miss the tolerance although their solutions meet it."""
        if self.is_checked and found.size:
            problem = self.conditions.problem
            errors, where = self._errors_of(sites, normals, found, others)
            report(shortfall_of_derivatives(problem, errors * (self.error <= problem.tol), where))

    @functools.cached_property
    def _unknown(self) -> Array:
        return self._find_unknown()

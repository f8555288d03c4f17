"""Solutions that are sums of basis functions, plus any source's part."""

import functools
from abc import abstractmethod

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import Field
from madbno.engines._functional import Functional
from madbno.engines._solver import CheckedSolver, Solved
from madbno.problem._rows import Rows
from madbno.shortfalls._shortfall import Kind, Shortfall, tighter
from madbno.shortfalls._warning import report
from madbno.sources._forcing import ParticularSolution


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
        self._conditions = solver.conditions

    @property
    def error(self) -> Array:
        return self.solved.error

    def values(self, points: Array) -> Array:
        return self._where_inside(points, gradient=False)

    def gradient(self, points: Array) -> Array:
        return self._where_inside(points, gradient=True)

    def trace(self, is_flux: bool) -> Array:
        conditions = self._conditions
        found = self._unknown
        if self.particular is not None:
            w, dwdn = self.particular.on_nodes
            found = found + (dwdn if is_flux else w)
        values = np.where(conditions.rows.has_slope == is_flux, self.solved.given, found)
        if is_flux and (is_robin := conditions.rows.stiffness != 0).any():
            # The data less αu would cancel for a large α.
            flux = self._at_nodes(Rows.robin(is_robin))
            if self.particular is not None:
                flux = flux + self.particular.on_nodes[1]
            values = np.where(is_robin, flux, values)
        return values

    def flux(self, part: str) -> Array:
        problem = self._conditions.problem
        boundary = self._conditions.boundary
        solved = self.solved
        pieces = problem.domain.pieces_of([part])
        weights = np.where(boundary.mask(part), self._conditions.flux_weights, 0.0)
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
    def _sum(self, points: Array, gradient: bool) -> Array:
        """Σ cⱼ φⱼ, (b, m), or its gradient, (b, m, d), at points of the domain."""

    @abstractmethod
    def _jump_beside(self, part: str) -> Array | None:
        """A point at which the part ends and the data jump, if there is one."""

    def _find_unknown(self) -> Array:
        """The boundary map of Σ cⱼ φⱼ: what the complement of the conditions makes of it."""
        return self._at_nodes(self._conditions.rows.complement)

    @abstractmethod
    def _at_nodes(self, rows: Rows) -> Array:
        """What rows at the nodes make of Σ cⱼ φⱼ, (b, n)."""

    @abstractmethod
    def _integral(self) -> Array:
        """The integral of Σ cⱼ φⱼ over the domain."""

    def _check_flux(self, part: str, functional: Functional, flux: Array) -> Shortfall | None:
        """The shortfall of fluxes that miss the tolerance although their solutions meet it."""
        if (jump := self._jump_beside(part)) is not None:
            return Shortfall(Kind.DIVERGENT_FLUX, jump, part)
        solved, tol = self.solved, self._conditions.problem.tol
        scale = self._conditions.scale_of_flux(part, flux, solved.size)
        of_source = 0.0 if self.particular is None else self.particular.flux_error
        counts = solved.error <= tol
        enough = np.where(counts, tol * scale - of_source, np.inf)
        errors = (self._checks.error_of(solved, functional, enough) + of_source) / scale
        if not (error := errors[counts].max(initial=0.0)) > tol:
            return None
        return Shortfall(Kind.SENSITIVE_FLUX, None, part, tighter(tol, error), error=error, tol=tol)

    def _one(self, row: int) -> tuple[Solved, ParticularSolution | None]:
        return self.solved.only(row), None if self.particular is None else self.particular.only(row)

    def _where_inside(self, points: Array, gradient: bool) -> Array:
        inside = self._conditions.problem.domain.contains(points)
        known = self.solved.known
        shape = points.shape if gradient else points.shape[:1]
        values = np.full((len(known), *shape), np.nan, known.dtype)
        values[:, inside] = self._sum(points[inside], gradient)
        if self.particular is not None:
            values[:, inside] += self.particular.at(points[inside], gradient)
        return values

    @functools.cached_property
    def _unknown(self) -> Array:
        return self._find_unknown()

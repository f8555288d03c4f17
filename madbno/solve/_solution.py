"""A solution, or a batch of them."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_targets, frozen
from madbno.kernels._threads import blas_threads
from madbno.solve._forcing import Particular
from madbno.solve._integral import by_greens_identity
from madbno.solve._singular import CornerWatch
from madbno.solve._solver import Solved, Solver


class Solution:
    """What `Operator.solve` returns. The batch axes of the data lead in every result."""

    def __init__(
        self, solver: Solver, solved: Solved, particular: Particular | None = None
    ) -> None:
        self._solver, self._solved, self._model = solver, solved, solver.model
        self._particular = particular

    def __call__(self, points: ArrayLike) -> Array:
        """U at points (m, d), as (..., m): right up to and on the boundary, and NaN outside."""
        x, shape, inside = self._locate(points)
        values = np.full((len(self._solved.known), len(x)), np.nan, self._solved.known.dtype)
        targets, _ = self._corners.resolved(x[inside])
        values[:, inside] = self._model.field(
            self._solved.strengths, targets, False, self._solved.leeway
        )[:, 0]
        self._add_particular(values, x, inside)
        return values.reshape(self._solved.batch + shape)

    def gradient(self, points: ArrayLike) -> Array:
        """∇u at points (m, d), as (..., m, d), and NaN outside.

        At a corner where ∇u is infinite, the result is merely large.
        """
        x, shape, inside = self._locate(points)
        solved = self._solved
        values = np.full((len(solved.known), *x.shape), np.nan, solved.known.dtype)
        close = inside & self._corners.are_close(x)
        targets, joints = self._corners.resolved(
            np.where(inside[:, None], x, self._model.problem.domain._center)
        )
        self._corners.warn_of_wrong_gradient(solved.given, joints)
        for chosen, quiet in ((inside & ~close, False), (close, True)):
            if chosen.any():
                strengths = self._quiet_strengths if quiet else solved.strengths
                rows = self._model.field(strengths, targets[chosen], True, solved.leeway)
                values[:, chosen] = rows[:, 1:].transpose(0, 2, 1)
        self._add_particular(values, x, inside)
        return values.reshape((*solved.batch, *shape, x.shape[1]))

    @property
    def u(self) -> Array:
        """U at the boundary's nodes, (..., n)."""
        return self._at_nodes(is_flux=False)

    @property
    def dudn(self) -> Array:
        """∂u/∂n at the boundary's nodes, (..., n)."""
        return self._at_nodes(is_flux=True)

    @property
    def error(self) -> Array:
        """An estimate of the largest error in u over the largest u, for each right-hand side."""
        return frozen(self._solved.error.reshape(self._solved.batch))[()]

    def flux(self, part: str) -> Array:
        """∫ ∂u/∂n ds over a part, accurate also where it ends at a singular corner.

        Where u jumps at an end of the part the integral diverges, and a warning says so.
        """
        model, solved = self._model, self._solved
        edges = model.problem.domain._edges_of([part])
        weights = model.boundary._weights * model.boundary.mask(part)
        if model.problem.is_neumann[edges].any() and not model.problem.alpha[edges].any():
            return (solved.given @ weights).reshape(solved.batch)[()]
        self._corners.warn_of_infinite_flux(solved.given, part)
        with blas_threads():
            flux = solved.strengths @ model.fluxes(part)
            if self._particular is not None:
                flux += self._particular.on_nodes[1] @ weights
        return flux.reshape(solved.batch)[()]

    def integral(self) -> Array:
        """∫ u over the domain, for each right-hand side."""
        if self._model.problem.domain._is_exterior:
            raise ValueError("the integral needs a bounded domain, and this one is an exterior")
        with blas_threads():
            total = self._solved.strengths @ self._solver.integrals
            if (w := self._particular) is not None:
                total += w.moment + by_greens_identity(
                    self._model.problem, self._model.boundary, *w.on_nodes
                )
        return total.reshape(self._solved.batch)[()]

    def __repr__(self) -> str:
        batch = f", batch={self._solved.batch}" if self._solved.batch else ""
        error = np.max(self.error, initial=0.0)
        return f"Solution({self._model.problem.equation}{batch}, error={error:.1e})"

    @property
    def _corners(self) -> CornerWatch:
        return self._solver.corners

    @functools.cached_property
    def _quiet_strengths(self) -> Array:
        with blas_threads():
            return self._corners.quiet_strengths(self._solved.known)

    def _at_nodes(self, is_flux: bool) -> Array:
        solved, found = self._solved, self._solved.unknown
        if self._particular is not None:
            with blas_threads():
                found = found + self._particular.on_nodes[is_flux]
        values = np.where(self._model.is_neumann == is_flux, solved.given, found)
        if is_flux and (is_robin := self._model.alpha != 0).any():
            # The data less αu would cancel for a large α.
            with blas_threads():
                flux = self._model.at_nodes(is_robin).of(solved.strengths)
                if self._particular is not None:
                    flux = flux + self._particular.on_nodes[1]
            values = np.where(is_robin, flux, values)
        return values.reshape(*solved.batch, values.shape[1])

    def _add_particular(self, values: Array, x: Array, inside: Array) -> None:
        if self._particular is not None:
            with blas_threads():
                values[:, inside] += self._particular.at(x[inside], gradient=values.ndim == 3)

    def _locate(self, points: ArrayLike) -> tuple[Array, tuple[int, ...], Array]:
        domain = self._model.problem.domain
        x, shape = as_targets(points, "points", domain.dim)
        return x, shape, domain.contains(x)

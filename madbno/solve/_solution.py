"""A solution, or a batch of them."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_targets, frozen, named_fields
from madbno._errors import collected_warnings
from madbno._threads import blas_threads
from madbno.geometry._boundary import Boundary
from madbno.geometry._cells import cells_of
from madbno.io._vtu import write_vtu
from madbno.solve import _views
from madbno.solve._forcing import ParticularSolution
from madbno.solve._solver import Solved, Solver
from madbno.solve._watch import Watch


class Solution:
    """What `Operator.solve` returns. The batch axes of the data lead in every result."""

    def __init__(
        self, solver: Solver, solved: Solved, particular: ParticularSolution | None = None
    ) -> None:
        self._solver, self._solved, self._system = solver, solved, solver.system
        self._particular = particular

    def __call__(self, points: ArrayLike) -> Array:
        """U at points (m, d), as (..., m): right up to and on the boundary, and NaN outside."""
        x, shape, inside = self._locate(points)
        values = np.full((len(self._solved.known), len(x)), np.nan, self._solved.known.dtype)
        targets, _ = self._watch.resolved(x[inside])
        values[:, inside] = self._system.field(
            self._solved.strengths, targets, False, self._solved.eval_tol
        )[:, 0]
        self._add_particular(values, x, inside)
        chosen, matrix = self._watch.given(x)
        if len(chosen):
            values[:, chosen] = (matrix @ self._solved.given.T).T
        return values.reshape(self._solved.batch + shape)

    def gradient(self, points: ArrayLike) -> Array:
        """∇u at points (m, d), as (..., m, d), and NaN outside.

        At a corner where ∇u is infinite, the result is merely large.
        """
        x, shape, inside = self._locate(points)
        solved = self._solved
        values = np.full((len(solved.known), *x.shape), np.nan, solved.known.dtype)
        close = inside & self._watch.are_close(x)
        targets, joints = self._watch.resolved(
            np.where(inside[:, None], x, self._system.problem.domain._center)
        )
        self._watch.warn_of_wrong_gradient(solved.given, joints)
        for chosen, quiet in ((inside & ~close, False), (close, True)):
            if chosen.any():
                strengths = self._quiet_strengths if quiet else solved.strengths
                rows = self._system.field(strengths, targets[chosen], True, solved.eval_tol)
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

        It is checked to `tol`, relative to itself or to max |u| × |part| / size, whichever is
        larger. Where u jumps at an end of the part the integral diverges, and a warning says so.
        """
        system, solved = self._system, self._solved
        pieces = system.problem.domain._pieces_of([part])
        weights = system.boundary._weights * system.boundary.mask(part)
        if system.problem.is_neumann[pieces].all() and not system.problem.alpha[pieces].any():
            with blas_threads():
                return (solved.given @ weights).reshape(solved.batch)[()]
        diverges = self._watch.warn_of_infinite_flux(solved.given, part)
        with blas_threads():
            linear = system.flux(part)
            flux = solved.strengths @ linear.of_basis + solved.known @ linear.of_data
            if self._particular is not None:
                flux += self._particular.on_nodes[1] @ weights
            if not diverges:
                self._solver.check_flux(solved, self._particular, part, flux)
        return flux.reshape(solved.batch)[()]

    def integral(self) -> Array:
        """∫ u over the domain, for each right-hand side.

        Its error is that of the mean of u: up to `error` × max |u| × the domain's measure.
        """
        if self._system.problem.domain._is_exterior:
            raise ValueError("the integral needs a bounded domain, and this one is an exterior")
        with blas_threads():
            total = self._solved.strengths @ self._system.integrals
            if self._particular is not None:
                total += self._particular.integral()
        return total.reshape(self._solved.batch)[()]

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "field",
        plane: str | tuple[str, float] | None = None,
        index: int | tuple[int, ...] | None = None,
        **options: Any,
    ) -> Any:
        """Draw u, or its real part, on these matplotlib axes or on new ones; returns the axes.

        Parameters
        ----------
        kind
            ``"field"`` is u over the domain, and in 3D on a slice. ``"boundary"`` is u and ∂u/∂n
            along it, and in 3D u on the surface, for which axes need ``projection="3d"``.
        plane
            Of the slice: an axis, for the plane across its middle, or a pair as ``("z", 0.5)``.
        index
            Which right-hand side of a batch.
        options
            `cmap`, `vmin` and `vmax` for a surface; a field takes any of ``imshow``.
        """
        if kind not in ("field", "boundary"):
            raise ValueError(f"kind must be 'field' or 'boundary', not {kind!r}")
        if kind == "boundary" and plane is not None:
            raise ValueError("plane is for slices, of the kind 'field'")
        batch, domain = self._solved.batch, self._system.problem.domain
        try:
            (row,) = (
                np.arange(math.prod(batch)).reshape(batch)[() if index is None else index].ravel()
            )
        except (IndexError, ValueError):
            raise ValueError(
                f"index must pick one of the batch of shape {batch}, and is {index}"
            ) from None
        one = self._only(int(row))
        prefix = "Re " * np.iscomplexobj(self._solved.known)

        def u(points: Array) -> Array:
            with collected_warnings():  # They are of single points, which a picture cannot show.
                return one(points).real

        if kind == "field":
            return _views.plot_field(ax, domain, u, plane, prefix, options)
        if domain.dim == 3:
            return _views.plot_surface(ax, domain, u, prefix, options)
        if options:
            raise TypeError(f"the boundary's data take no options, and {min(options)} is given")
        on_nodes, flux = (a.reshape(-1, a.shape[-1])[row].real for a in (self.u, self.dudn))
        return _views.plot_along(ax, self._boundary, on_nodes, flux, prefix)

    def export(self, path: str | os.PathLike[str], points: ArrayLike | None = None) -> None:
        """Write u and ∇u to a .vtu file for ParaView: on a mesh of the domain, or at points.

        Each member of a batch is a field of its own, and so are real and imaginary parts. The
        mesh is for viewing: its points beside a jump or a singular corner are not checked.
        """
        if Path(path).suffix.lower() != ".vtu":
            raise ValueError(f"a solution is exported as .vtu, and not as {Path(path).name!r}")
        domain = self._system.problem.domain
        if points is None:
            x, cells = cells_of(domain)
        else:
            x = as_targets(points, "points", domain.dim)[0]
            cells = np.arange(len(x))[:, None]
        with collected_warnings() if points is None else contextlib.nullcontext():
            fields = named_fields("u", self(x), 1) | named_fields("gradient", self.gradient(x), 2)
        write_vtu(Path(path), x, cells, fields)

    def __repr__(self) -> str:
        batch = f", batch={self._solved.batch}" if self._solved.batch else ""
        error = np.max(self.error, initial=0.0)
        return f"Solution({self._system.problem.kernel.equation}{batch}, error={error:.1e})"

    @property
    def _boundary(self) -> Boundary:
        return self._system.boundary

    def _only(self, row: int) -> Callable[[Array], Array]:
        """One right-hand side of the batch, as a function of points."""
        particular = None if self._particular is None else self._particular[row : row + 1]
        return Solution(self._solver, self._solved.only(row), particular)

    @property
    def _watch(self) -> Watch:
        return self._solver.watch

    @functools.cached_property
    def _quiet_strengths(self) -> Array:
        with blas_threads():
            return self._watch.thresholded_strengths(self._solved.known)

    @functools.cached_property
    def _unknown(self) -> Array:
        with blas_threads():
            return self._solver.unknown(self._solved)

    def _at_nodes(self, is_flux: bool) -> Array:
        solved, found = self._solved, self._unknown
        if self._particular is not None:
            with blas_threads():
                found = found + self._particular.on_nodes[is_flux]
        values = np.where(self._system.is_neumann == is_flux, solved.given, found)
        if is_flux and (is_robin := self._system.alpha != 0).any():
            # The data less αu would cancel for a large α.
            with blas_threads():
                flux = self._system.at_nodes(is_robin).of(solved.strengths)
                if self._particular is not None:
                    flux = flux + self._particular.on_nodes[1]
            values = np.where(is_robin, flux, values)
        return values.reshape(*solved.batch, values.shape[1])

    def _add_particular(self, values: Array, x: Array, inside: Array) -> None:
        if self._particular is not None:
            with blas_threads():
                values[:, inside] += self._particular.at(x[inside], gradient=values.ndim == 3)

    def _locate(self, points: ArrayLike) -> tuple[Array, tuple[int, ...], Array]:
        domain = self._system.problem.domain
        x, shape = as_targets(points, "points", domain.dim)
        inside = domain.contains(x)
        with blas_threads():
            self._solver.check_points(self._solved, x[inside])
        return x, shape, inside

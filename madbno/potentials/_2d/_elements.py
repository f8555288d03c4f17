"""Triangles with nodes: the polynomials that fit values there, and how far off those may be."""

import functools

import numpy as np
from scipy.linalg import solve_triangular

from madbno import _safety
from madbno._arrays import Array
from madbno._threads import blas_threads, run_chunks
from madbno.geometry._2d._triangles import Triangles
from madbno.linalg._backend import HOST, Backend, Values
from madbno.polynomials import _triangle


class Elements:
    """Fits by the modes of each straight triangle, which are polynomials in the plane too."""

    def __init__(self, triangles: Triangles, degree: int, tol: float) -> None:
        self.triangles = triangles
        self.degree = degree
        self._tol = tol
        self.nodes = triangles.map(_triangle.nodes(degree))

    @functools.cached_property
    def weights(self) -> Array:
        """Quadrature weights at the nodes, (triangles, nodes)."""
        stretch = self.triangles.stretch(_triangle.nodes(self.degree))
        return self.triangles.area[:, None] * stretch * _triangle.to_modes(self.degree)[:, 0]

    @functools.cached_property
    def curved_integrals(self) -> tuple[Array, Array]:
        """The curved triangles, and |∫ mode| over each for all the modes."""
        curved = np.flatnonzero(self.triangles.is_curved)
        local = self.triangles[curved].local(self.nodes[curved])
        found = np.empty(local.shape[:2])
        for i, own in enumerate(curved):
            found[i] = self.weights[own] @ _triangle.modes_at(self.degree, local[i])
        return curved, np.abs(found)

    def fit(self, values: Array, scale: float) -> Array:
        """The modes of scale × the values at the nodes, each (b, triangles, nodes)."""
        if np.iscomplexobj(values):
            return self.fit(values.real, scale) + 1j * self.fit(values.imag, scale)
        modes = np.empty(values.shape)
        matrix = _triangle.to_modes(self.degree) * scale
        given, found = (a.reshape(-1, len(matrix)) for a in (values, modes))
        with blas_threads(1):
            run_chunks(
                lambda lo, hi: np.matmul(given[lo:hi], matrix, found[lo:hi]), len(given), 2048
            )
        if (curved := self.triangles.is_curved).any():
            fitted = values[:, curved].transpose(1, 0, 2) @ self._curved_fits
            modes[:, curved] = fitted.transpose(1, 0, 2) * scale
        return modes

    def matrices(self) -> list[Array]:
        """For each triangle, the matrix that takes a row of values to its modes."""
        curved = iter(self._curved_fits)
        return [
            next(curved) if bent else _triangle.to_modes(self.degree)
            for bent in self.triangles.is_curved
        ]

    def tails(self, modes: Values, on: Backend = HOST) -> tuple[Values, Values]:
        """The size (b, triangles) of the last two degrees, and its ratio to the two before."""
        return self.tails_of(*(on.largest(modes[..., span]) for span in self.last_degrees))

    @property
    def last_degrees(self) -> tuple[slice, slice]:
        """The modes of the last two degrees, and of the two before."""
        ends = [(self.degree + 1 - less) * (self.degree + 2 - less) // 2 for less in (0, 2, 4)]
        return slice(ends[1], ends[0]), slice(ends[2], ends[1])

    def tails_of(self, top: Values, lower: Values) -> tuple[Values, Values]:
        """`tails`, from the largest of each of `last_degrees`."""
        return top * (self.degree / 2) ** 0.5, top / lower.clip(min=top + 1e-300)

    def errors(self, tail: Values, decay: Values, on: Backend = HOST) -> tuple[Values, Values]:
        """The error that each triangle adds to the potential on itself, and everywhere.

        On a straight triangle the nodes integrate far past the degree, so if the modes fall, the
        residual has next to no low moments.
        """
        triangles = self.triangles
        reach = triangles.length * triangles.height / self.degree**2
        curved = on.array(triangles.is_curved)
        moments = decay**2 * curved + decay ** (self.degree // 4) * ~curved
        return (
            on.array(_safety.NEARBY[2] * reach) * tail * (3 * decay).clip(0.1, 1),
            on.array(_safety.EVERYWHERE * triangles.area) * tail * moments,
        )

    @functools.cached_property
    def _curved_fits(self) -> Array:
        """Matrices from values to modes. A ridge steadies them, as bent nodes may fit badly.

        It is too weak to show on modes that fall as those of a resolved function do.
        """
        curved = self.triangles.is_curved
        local = self.triangles[curved].local(self.nodes[curved])
        root = np.sqrt(_triangle.to_modes(self.degree)[:, 0])
        ridge = np.diag(3e-3 * self._tol ** (1 - _triangle.mode_degrees(self.degree) / self.degree))
        fits = np.empty((len(local), len(root), len(root)))
        for first in range(0, len(local), 64):
            for i, modes in enumerate(_triangle.modes_at(self.degree, local[first : first + 64])):
                q, r = np.linalg.qr(np.vstack([root[:, None] * modes, ridge]))
                fits[first + i] = solve_triangular(r, q[: len(root)].T * root, check_finite=False).T
        return fits

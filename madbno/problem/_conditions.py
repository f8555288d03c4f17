"""A problem's boundary conditions at the nodes of a mesh."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array, as_numbers
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._data import BoundaryData, Data, read_data
from madbno.linalg._backend import HOST, Backend, Values
from madbno.potentials._integral import by_greens_identity
from madbno.problem._problem import Problem
from madbno.summation._points import Points

# A Robin part's flux is its datum less αu if α × the domain's size is below the first number, or
# α × the nodes' spacing below the second. Otherwise that would cancel.
_SOFT = 10.0, 0.01


class Conditions:
    """The `rows` that the data prescribe at the nodes, and the null vectors that they leave.

    On a body where no row sets the level of u, the data must have no net flux along each null
    vector. The solution is then the one that is orthogonal to those on the body's boundary.
    """

    def __init__(self, problem: Problem, boundary: BoundaryMesh) -> None:
        self.problem = problem
        self.boundary = boundary
        self.rows = problem.rows[boundary.piece]
        self.width = len(boundary)  # The numbers in one set of data,
        self.shape: tuple[int, ...] = (self.width,)  # and their axes as users give them.
        self.is_seam = problem.is_seam[boundary.piece]
        # The null vectors at the nodes, and the weights that take u to its coefficients in them.
        free = problem.free_bodies
        self.null_vectors = problem.null_vectors(boundary.nodes, free[:, boundary.piece])
        self.means = self._dual(self.null_vectors * boundary.weights)
        # The weights of a ∂u/∂n; and for each null vector, those of the data's net flux along it.
        self.flux_weights = boundary.weights * problem.piece_contrasts[boundary.piece]
        counts = (problem.with_seams(free) & problem.rows.has_slope)[:, boundary.piece]
        self.net_fluxes = problem.null_vectors(boundary.nodes, counts) * self.flux_weights
        self.imbalances = self._dual(self.net_fluxes)
        masks = [boundary.mask(part) for part in problem.floating]
        self.floating = np.array(masks, bool).reshape(len(masks), len(boundary))  # Their nodes.
        self.is_floating = self.floating.any(axis=0)
        # The nodes whose data the user gives one by one, and those among them with a given u.
        self.takes_data = ~(self.is_seam | self.is_floating)
        self.is_held = self.rows.gives_u & ~self.is_floating
        self.needs_fluxes = bool(self.rows.has_slope.any() or masks)

    def read(self, data: Data | None) -> BoundaryData:
        """The user's data, checked, and complex if the solutions are."""
        if data is None or (isinstance(data, Mapping) and not data and not len(self.boundary)):
            if len(self.boundary):
                raise TypeError("data may be left out only in the whole space; give 0 for none")
            data = 0.0
        given = self._with_totals(data) if len(self.floating) else read_data(self.boundary, data)
        dtype = np.result_type(given.values, self.problem.dtype)
        return replace(given, values=given.values.astype(dtype, copy=False))

    def _with_totals(self, data: Data) -> BoundaryData:
        """The data, with each floating part's flux, a number or (..., 1), at all its nodes."""
        parts = self.problem.floating
        if isinstance(data, Mapping):
            data = dict(data)
            for part, on in zip(parts, self.floating, strict=True):
                if part in data and not callable(entry := data[part]):
                    array = as_numbers(entry, f"data[{part!r}]")
                    if array.ndim and array.shape[-1] not in (1, on.sum(), len(on)):
                        raise ValueError(
                            f"data[{part!r}] has shape {array.shape}, but the total fluxes of a "
                            "floating part must be one number, or have shape (..., 1)"
                        )
                    data[part] = array * np.ones(on.sum()) if array.shape[-1:] == (1,) else array
        given = read_data(self.boundary, data)
        for part, on in zip(parts, self.floating, strict=True):
            own = given.values[:, on]
            if (np.abs(own - own[:, :1]) > 1e-12 * np.abs(own[:, :1])).any():
                raise ValueError(
                    f"the part {part!r} is floating, so its datum is one total flux, but the data "
                    "vary along it"
                )
        held = ~self.problem.domain.pieces_of(parts)
        functions = [(name, on & held, f) for name, on, f in given.functions if (on & held).any()]
        return replace(given, functions=functions)

    def balanced(self, data: Values, on: Backend = HOST) -> Values:
        """The data, (b, n), less a constant that leaves no net flux on a body with a null space."""
        if not len(self.null_vectors):
            return data
        return data - on.times(on.times(data, self.imbalances.T), self.null_vectors)

    def known(self, u: Array, flux: Array | None, jumps: Array) -> Array:
        """The data of a field with this u and ∂u/∂n at the nodes, (b, n).

        It is smooth across all seams but those of the pieces that are marked to have `jumps`.
        """
        if flux is None:
            return u
        known = self.rows.data_of(u, flux, self._twins)
        if self._twins is not None:
            known[:, self.is_seam & ~jumps[self.boundary.piece]] = 0
        return known

    def known_matrices(self, jumps: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`known` as the matrices that u and ∂u/∂n are multiplied by."""
        counts = sparse.diags_array(1.0 * (jumps[self.boundary.piece] | ~self.is_seam))
        of_u, of_flux = self.rows.matrices(self._twins)
        return sparse.csr_array(of_u @ counts), sparse.csr_array(of_flux @ counts)

    @functools.cached_property
    def is_stiff(self) -> Array:
        """Marks for the nodes of Robin parts at which the flux is read from the gradient."""
        alpha, size = np.abs(self.rows.stiffness), self.problem.domain.frame.size
        return (alpha * size > _SOFT[0]) & (alpha * self.boundary.spacing > _SOFT[1])

    @property
    def sites(self) -> Points:
        """The nodes, which among materials know their cells."""
        points, problem = self.boundary.points, self.problem
        cell = problem.piece_cells[self.boundary.piece]
        return replace(points, cell=cell) if problem.has_materials else points

    def by_greens_identity(self, u: Array, flux: Array) -> Array:
        """∫ u − ∫ φ Lu, from values and ∂u/∂n at the nodes, with the φ of each cell's kernel."""
        problem = self.problem
        total: Any = 0
        for kernel in problem.kernels:
            is_own = np.array([medium.kernel == kernel for medium in problem.cell_media])
            on = is_own[problem.piece_cells][self.boundary.piece]
            total = total + by_greens_identity(kernel, self.boundary, u * on, flux * on)
        return total

    def are_jumps(self, differences: Array, data: Array) -> Array:
        """Which differences (k, b) between values of data (b, n) are above the tolerance."""
        size = self.rows.largest_u(data)
        is_large: Array = np.abs(differences) > max(self.problem.tol, 1e-12) * size
        return np.any(is_large, axis=1)

    def scale_of_flux(self, part: str, flux: Array, size: Array) -> Array:
        """The flux itself, or that of a slope max |u| / the domain's size if that is larger."""
        boundary = self.boundary
        measure = self.problem.conductance(part) * (boundary.weights @ boundary.mask(part))
        return np.maximum(np.abs(flux), size * measure / self.problem.domain.frame.size)

    def scale_of_moments(self, tests: sparse.csr_array, moments: Array, size: Array) -> Array:
        """The same for the largest of the fluxes (b, k) with the weights `tests` at the nodes."""
        measure = np.abs(self.problem.contrasts).min() * (self.boundary.weights @ tests).max()
        least = size * measure / self.problem.domain.frame.size
        return np.maximum(np.abs(moments).max(axis=1), least + 1e-300)

    def _dual(self, weights: Array) -> Array:
        """The combinations of rows of weights that are dual to the null vectors."""
        return np.linalg.solve(weights @ self.null_vectors.T, weights)

    @functools.cached_property
    def _twins(self) -> Array | None:
        """The twin of each node of a seam, on its other face; or None if there is no seam."""
        partition = self.problem.partition
        return partition.twins(self.boundary) if partition and self.is_seam.any() else None

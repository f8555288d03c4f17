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
from madbno.potentials._integral import by_greens_identity
from madbno.problem._problem import Problem
from madbno.summation._points import Points


class Conditions:
    """What is given at each node: u or, where `is_neumann`, ∂u/∂n + αu.

    If only ∂u/∂n is given on a body, its constants are a null space. The data must then have mean
    zero on that body, and the solution is the one that has mean zero there too.
    """

    def __init__(self, problem: Problem, boundary: BoundaryMesh) -> None:
        self.problem = problem
        self.boundary = boundary
        self.is_neumann = problem.is_neumann[boundary.piece]
        self.is_seam = problem.is_seam[boundary.piece]
        self.alpha = problem.alpha[boundary.piece]
        # For each such body: 1 at its nodes, and the weights of the mean over them.
        self.null_vectors = problem.null_space[:, boundary.piece].astype(float)
        measures = self.null_vectors @ boundary.weights
        self.means = self.null_vectors * boundary.weights / measures[:, None]
        # The weights of a ∂u/∂n; and for each such body, those of the net flux in data.
        self.flux_weights = boundary.weights * problem.piece_contrasts[boundary.piece]
        counts = problem.with_seams(problem.null_space) & problem.is_neumann
        self.net_fluxes = counts[:, boundary.piece] * self.flux_weights
        self.imbalances = self.net_fluxes / (self.net_fluxes * self.null_vectors).sum(1)[:, None]
        masks = [boundary.mask(part) for part in problem.floating]
        self.floating = np.array(masks, bool).reshape(len(masks), len(boundary))  # Their nodes.
        self.needs_fluxes = bool(self.is_neumann.any() or masks)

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
        """On a floating part all nodes hold its flux, which in a dict may be an array (..., 1)."""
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

    def balanced(self, data: Array) -> Array:
        """The data, (b, n), less a constant that leaves no net flux on a body with a null space."""
        if not len(self.null_vectors):
            return data
        return data - (data @ self.imbalances.T) @ self.null_vectors

    def known(self, u: Array, flux: Array | None, jumps: Array) -> Array:
        """The data of a field with this u and ∂u/∂n at the nodes, (b, n).

        It is smooth across all seams but those of the pieces that are marked to have `jumps`.
        """
        if flux is None:
            return u
        known = np.where(self.is_neumann, flux + self.alpha * u, u)
        if self.is_seam.any():
            known = known.astype(np.result_type(known, self.flux_weights), copy=False)
            known[:, self.is_seam & ~jumps[self.boundary.piece]] = 0
            jumping = jumps[self.boundary.piece]
            of_u, of_flux = (np.flatnonzero(jumping & (self.is_neumann == i)) for i in (0, 1))
            known[:, of_u] -= u[:, self.twins[of_u]]
            known[:, of_flux] += flux[:, self.twins[of_flux]] * self.ratios[of_flux]
        return known

    def known_matrices(self, jumps: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`known` as the matrices that u and ∂u/∂n are multiplied by."""
        jumping = jumps[self.boundary.piece]
        counts = jumping | ~self.is_seam
        factors = np.where(self.is_neumann, self.alpha, 1.0), 1.0 * self.is_neumann
        of_u, of_flux = (sparse.diags_array(own * counts) for own in factors)
        if jumping.any():
            nodes = np.arange(len(jumping))
            across = sparse.csr_array((1.0 * jumping, (self.twins, nodes)), of_u.shape)
            of_u = of_u - across @ sparse.diags_array(1.0 * ~self.is_neumann)
            of_flux = of_flux + across @ sparse.diags_array(self.is_neumann * self.ratios)
        return sparse.csr_array(of_u), sparse.csr_array(of_flux)

    @property
    def sites(self) -> Points:
        """The nodes, which among materials know their cells."""
        points, problem = self.boundary.points, self.problem
        cell = problem.piece_cells[self.boundary.piece]
        return replace(points, cell=cell) if problem.has_materials else points

    @functools.cached_property
    def twins(self) -> Array:
        """For each node of a seam, that of the other face."""
        assert self.problem.partition is not None
        return self.problem.partition.twins(self.boundary)

    @functools.cached_property
    def ratios(self) -> Array:
        """For each node of a seam, the coefficient at its twin over its own."""
        return self.problem.ratios[self.boundary.piece]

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
        size = np.abs(data[:, ~self.is_neumann]).max(axis=1, initial=0.0)
        return (np.abs(differences) > max(self.problem.tol, 1e-12) * size).any(axis=1)

    def scale_of_flux(self, part: str, flux: Array, size: Array) -> Array:
        """The flux itself, or that of a slope max |u| / the domain's size if that is larger."""
        boundary = self.boundary
        measure = self.problem.conductance(part) * (boundary.weights @ boundary.mask(part))
        return np.maximum(np.abs(flux), size * measure / self.problem.domain.frame.size)

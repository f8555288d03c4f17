"""A problem's boundary conditions at the nodes of a mesh."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from madbno._arrays import Array, as_numbers
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._data import BoundaryData, Data, read_data
from madbno.problem._problem import Problem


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
        masks = [boundary.mask(part) for part in problem.floating]
        self.floating = np.array(masks, bool).reshape(-1, len(boundary))  # The nodes of each.
        self.needs_fluxes = bool(self.is_neumann.any() or masks)

    def read(self, data: Data) -> BoundaryData:
        """The user's data, checked, and complex if the solutions are."""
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
        """The data, (b, n), less their mean on each body that has a null space."""
        if not len(self.null_vectors):
            return data
        return data - (data @ self.means.T) @ self.null_vectors

    def are_jumps(self, differences: Array, data: Array) -> Array:
        """Which differences (k, b) between values of data (b, n) are above the tolerance."""
        size = np.abs(data[:, ~self.is_neumann]).max(axis=1, initial=0.0)
        return (np.abs(differences) > max(self.problem.tol, 1e-12) * size).any(axis=1)

    def scale_of_flux(self, part: str, flux: Array, size: Array) -> Array:
        """The flux itself, or that of a slope max |u| / the domain's size if that is larger."""
        boundary = self.boundary
        measure = boundary.weights @ boundary.mask(part)
        return np.maximum(np.abs(flux), size * measure / self.problem.domain.frame.size)

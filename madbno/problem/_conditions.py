"""A problem's boundary conditions at the nodes of a mesh."""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array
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
        self.alpha = problem.alpha[boundary.piece]
        # For each such body: 1 at its nodes, and the weights of the mean over them.
        self.null_vectors = problem.null_space[:, boundary.piece].astype(float)
        measures = self.null_vectors @ boundary.weights
        self.means = self.null_vectors * boundary.weights / measures[:, None]

    def read(self, data: Data) -> BoundaryData:
        """The user's data, checked, and complex if the solutions are."""
        given = read_data(self.boundary, data)
        dtype = np.result_type(given.values, self.problem.dtype)
        return replace(given, values=given.values.astype(dtype, copy=False))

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

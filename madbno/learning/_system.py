"""The learned linear map from data at the nodes to the strengths of the samples."""

import functools
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.geometry._boundary import Boundary
from madbno.geometry._data import BoundaryData, Data, read_data
from madbno.learning._basis import Basis, Trace
from madbno.learning._problem import Problem
from madbno.linalg._ridge import Fit
from madbno.summation._points import Points

# Right-hand sides or outputs handled at once, which bounds the work arrays.
_CHUNK = 512


class Flux(NamedTuple):
    """The flux through a part, as a linear function of a solution's strengths and its data."""

    plain: Array  # (s,): that of each sample.
    of_basis: Array  # The same, with any correction for the misfit,
    of_data: Array  # (n,): and the rest of that correction.
    left: float  # The share of the plain flux's error that the correction leaves.


class System(ABC):
    """A fit to samples at stations on the boundary, to which the data are interpolated.

    The nodes need only resolve the data, while the stations follow the sources into the corners.
    After the stations, the fit has an equation for each floating body, which fixes its constant.
    A model is made without its `fit`, which training or a file then supplies.
    """

    boundary_map: Array | None = None  # Of a model that was fitted as that matrix.
    weights: Array  # Of each station: it turns a misfit into the error in u that it causes nearby.
    piece: Array  # Of each station.
    fit: Fit
    _spread: sparse.csr_array  # From data at the nodes to the right-hand sides of the equations.

    def __init__(self, problem: Problem, boundary: Boundary, basis: Basis) -> None:
        self.problem, self.boundary, self.basis = problem, boundary, basis
        self.is_neumann = problem.is_neumann[boundary._piece]
        self.alpha = problem.alpha[boundary._piece]
        # For each floating body, its nodes, and the weights of the mean over them.
        self.null_vectors = problem.null_space[:, boundary._piece].astype(float)
        self.means = (
            self.null_vectors * boundary._weights / (self.null_vectors @ boundary._weights)[:, None]
        )

    def read(self, data: Data) -> BoundaryData:
        """The user's data, complex if the solutions are."""
        given = read_data(self.boundary, data)
        dtype = np.result_type(given.values, self.problem.dtype)
        return replace(given, values=given.values.astype(dtype, copy=False))

    def at_nodes(self, is_flux: Array, alpha: Array | float = 0.0) -> Trace:
        """U at the nodes, or ∂u/∂n + αu at those that are marked."""
        return Trace(self.basis, self.boundary._points, self.boundary._normals, is_flux, alpha)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        """The strengths (b, s) of the samples, for data (b, n); see `Fit.strengths`."""
        if np.iscomplexobj(data) and self.problem.dtype.kind != "c":
            return self.strengths(data.real, noise) + 1j * self.strengths(data.imag, noise)
        strengths = np.empty((len(data), len(self.basis)), self.problem.dtype)
        for lo in range(0, len(data), _CHUNK):
            rows = slice(lo, lo + _CHUNK)
            spread = (self._spread @ self.balanced(data[rows]).T).T
            strengths[rows] = self.fit.strengths(spread, None if noise is None else noise[rows])
        return strengths

    def regress(self, outputs: Array) -> Array:
        """The matrix (n, k) from data to whatever the samples give as `outputs`, (s, k)."""
        if np.iscomplexobj(outputs) and self.problem.dtype.kind != "c":
            return self.regress(outputs.real) + 1j * self.regress(outputs.imag)
        matrix = np.empty((len(self.boundary), outputs.shape[1]), self.problem.dtype)
        for lo in range(0, outputs.shape[1], _CHUNK):
            columns = slice(lo, lo + _CHUNK)
            matrix[:, columns] = self._spread.T @ self.fit.regress(outputs[:, columns])
        if len(self.null_vectors):
            matrix -= self.means.T @ (self.null_vectors @ matrix)
        return matrix

    def balanced(self, data: Array) -> Array:
        """The data, less their mean on each body that has a solution only for a zero net flux."""
        return data - (data @ self.means.T) @ self.null_vectors if len(self.null_vectors) else data

    @abstractmethod
    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        """`Basis.sum` in the fastest way, to within `tol` × the norm of the strengths."""

    def flux(self, part: str) -> Flux:
        """∫ ∂u/∂n ds over a part."""
        if part not in self._known_fluxes:
            self._known_fluxes[part] = self._flux(part)
        return self._known_fluxes[part]

    @property
    @abstractmethod
    def integrals(self) -> Array:
        """The integral of every sample over the domain."""

    @abstractmethod
    def _flux(self, part: str) -> Flux: ...

    @functools.cached_property
    def _known_fluxes(self) -> dict[str, Flux]:
        return {}

    def _weigh(self, weights: Array, piece: Array, interpolation: sparse.csr_array) -> None:
        """Set up the stations."""
        self.weights, self.piece = weights, piece
        constants = sparse.csr_array((len(self.null_vectors), len(self.boundary)))
        rows = [sparse.diags_array(weights) @ interpolation, constants]
        self._spread = sparse.csr_array(sparse.vstack(rows))

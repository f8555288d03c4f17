"""The learned linear map from data at the nodes to the strengths of the samples."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import EPS, Array
from madbno.geometry._data import BoundaryData, Data, read_data
from madbno.geometry._outline import outward
from madbno.geometry._panels import Panels
from madbno.kernels._points import Points
from madbno.kernels._tree import FINEST_TOL
from madbno.learning._layout import Layout, Stations
from madbno.learning._samples import Reading, Samples
from madbno.learning._trainers import Trainer

# Right-hand sides or outputs handled at once, which bounds the work arrays.
_CHUNK = 512


class Model:
    """A fit to samples at the stations of a layout, to which the data are interpolated.

    The nodes need only resolve the data, so they are fewer than the stations, which follow the
    sources into the corners.
    """

    boundary_map: Array | None = None  # Of a model that was fitted as that matrix.

    def __init__(self, layout: Layout, samples: Samples, trainer: Trainer) -> None:
        self.problem, self.boundary, self.samples = layout.problem, layout.boundary, samples
        self.is_neumann = self.problem.is_neumann[self.boundary._edge]
        self.alpha = self.problem.alpha[self.boundary._edge]
        self.fine = layout.fine_panels()
        self._fluxes: dict[str, Array] = {}
        stations = layout.stations(between=False)
        known, self.weights, self._spread = self.known_at(stations)

        self.edge = self.boundary._panels.edge[stations.places.panel]
        inputs = np.empty(
            (len(samples), len(self.weights) + self.problem.floats), self.problem.dtype
        )
        known.matrix(inputs[:, : len(self.weights)])
        inputs[:, : len(self.weights)] *= self.weights
        self._spread = sparse.diags_array(self.weights) @ self._spread
        if self.problem.floats:
            # One more equation fixes the constant: u is zero far away, or has mean zero along the
            # boundary.
            if self.problem.domain._is_exterior:
                inputs[:, -1] = samples.at_infinity
            else:
                inputs[:, -1] = self.at_nodes(~self.is_neumann).matrix() @ self._mean
            self._spread = sparse.vstack([self._spread, sparse.csr_array((1, len(self.boundary)))])
        self.fit = trainer.fit(inputs, self.problem.goal)

    def known_at(self, stations: Stations) -> tuple[Reading, Array, sparse.csr_array]:
        """The prescribed quantity at stations, its weights, and its interpolation from the nodes.

        A weight turns a misfit into the error in u that it causes nearby.
        """
        places = stations.places
        edge = self.boundary._panels.edge[places.panel]
        is_flux, alpha = self.problem.is_neumann[edge], self.problem.alpha[edge]
        return (
            Reading(self.samples, places.points, places.normals, is_flux, alpha),
            np.where(is_flux, 1 / self.problem.unit(stations.spacing, edge), stations.exposure),
            self.boundary._interpolation(places.panel, places.fraction),
        )

    def read(self, data: Data) -> BoundaryData:
        """The user's data, complex if the solutions are."""
        given = read_data(self.boundary, data)
        dtype = np.result_type(given.values, self.problem.dtype)
        return replace(given, values=given.values.astype(dtype, copy=False))

    def at_nodes(self, is_flux: Array, alpha: Array | float = 0.0) -> Reading:
        """U at the nodes, or ∂u/∂n + αu at those that are marked."""
        return Reading(self.samples, self.boundary._points, self.boundary._normals, is_flux, alpha)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        """The strengths (b, s) of the samples, for data (b, n); see `Fit.strengths`."""
        if np.iscomplexobj(data) and self.problem.dtype.kind != "c":
            return self.strengths(data.real, noise) + 1j * self.strengths(data.imag, noise)
        strengths = np.empty((len(data), len(self.samples)), self.problem.dtype)
        for lo in range(0, len(data), _CHUNK):
            rows = slice(lo, lo + _CHUNK)
            spread = (self._spread @ self.balanced(data[rows]).T).T
            strengths[rows] = self.fit.strengths(spread, None if noise is None else noise[rows])
        return strengths

    def regress(self, outputs: Array) -> Array:
        """The matrix (n, k) from data to whatever the samples give as `outputs`, (s, k)."""
        matrix = np.empty((len(self.boundary), outputs.shape[1]), self.problem.dtype)
        for lo in range(0, outputs.shape[1], _CHUNK):
            columns = slice(lo, lo + _CHUNK)
            matrix[:, columns] = self._spread.T @ self.fit.regress(outputs[:, columns])
        if self.problem.floats:
            matrix -= self._mean[:, None] * matrix.sum(axis=0)
        return matrix

    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        """`Samples.sum` on the faster back end, to within `tol` × the norm of the strengths."""
        domain = self.problem.domain
        # The tree's error on the samples is under a tenth of what it is asked for.
        tol = max(tol, FINEST_TOL) if 10 * tol > FINEST_TOL else 0.0

        def delicate() -> Array:
            """Where rounding a corner's sources to plain coordinates would show."""
            reach = domain._size * max(EPS / tol, 1e-6)
            x = points.relative_to(domain._center)
            return self.problem.corners.nearest(x, within=reach)[0][:, 0] < reach

        return self.samples.sum(strengths, points, gradient, tol, delicate)

    def fluxes(self, part: str) -> Array:
        """∫ ∂u/∂n ds over a part, for every sample."""
        if part not in self._fluxes:
            fine = self.fine
            on = self.problem.domain._edges_of([part])[fine.edge]
            points, velocity, weights = Panels(
                fine.outline, fine.edge[on], fine.lo[on], fine.hi[on]
            ).rule(12)
            reading = Reading(
                self.samples, points, outward(velocity).reshape(-1, 2), np.ones(len(points), bool)
            )
            self._fluxes[part] = reading.mixed(weights.ravel())
        return self._fluxes[part]

    def balanced(self, data: Array) -> Array:
        """The data, less their mean if the problem has a solution only for a zero net flux."""
        return data - (data @ self._mean)[:, None] if self.problem.floats else data

    @property
    def _mean(self) -> Array:
        return self.boundary._weights / self.boundary._weights.sum()

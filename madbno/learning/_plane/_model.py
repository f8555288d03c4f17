"""A model in the plane."""

import functools

import numpy as np
from scipy import sparse

from madbno._arrays import EPS, Array, dots
from madbno.equations._laplace import Laplace
from madbno.geometry._plane._boundary import PlaneBoundary
from madbno.geometry._plane._outline import outward
from madbno.geometry._plane._panels import Panels
from madbno.kernels._densities import Densities
from madbno.kernels._direct import direct_sum
from madbno.kernels._points import Points
from madbno.kernels._tree import FINEST_TOL
from madbno.learning._model import Model
from madbno.learning._plane._layout import Layout, Stations
from madbno.learning._plane._problem import PlaneProblem
from madbno.learning._plane._samples import PlaneSamples
from madbno.learning._samples import Reading
from madbno.learning._trainers import Trainer
from madbno.quadrature._integral import unit_solution


class PlaneModel(Model):
    """The fit at the stations of a layout."""

    problem: PlaneProblem
    boundary: PlaneBoundary
    samples: PlaneSamples

    def __init__(self, layout: Layout, samples: PlaneSamples, trainer: Trainer) -> None:
        super().__init__(layout.problem, layout.boundary, samples)
        self.fine = layout.fine_panels()
        stations = layout.stations(between=False)
        known, weights, interpolation = self.known_at(stations)
        self._weigh(weights, self.boundary._panels.edge[stations.places.panel], interpolation)

        inputs = np.empty((len(samples), self._spread.shape[0]), self.problem.dtype)
        known.matrix(inputs[:, : len(weights)])
        inputs[:, : len(weights)] *= weights
        # A floating u is zero far away, or has mean zero along the boundary.
        if self.problem.floats and self.problem.domain._is_exterior:
            inputs[:, -1] = samples.at_infinity
        elif self.problem.floats:
            inputs[:, -1] = self.at_nodes(~self.is_neumann).matrix() @ self.means[0]
        self.fit = trainer.fit(inputs, self.problem.goal)

    def known_at(self, stations: Stations) -> tuple[Reading, Array, sparse.csr_array]:
        """The given quantity at stations, its weights, and its interpolation from the nodes."""
        places = stations.places
        edge = self.boundary._panels.edge[places.panel]
        is_flux, alpha = self.problem.is_neumann[edge], self.problem.alpha[edge]
        return (
            Reading(self.samples, places.points, places.normals, is_flux, alpha),
            np.where(is_flux, 1 / self.problem.unit(stations.spacing, edge), stations.exposure),
            self.boundary._interpolation(places.panel, places.fraction),
        )

    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        """As `Model.field`."""
        domain = self.problem.domain
        # The tree's error on the samples is under a tenth of what it is asked for.
        tol = max(tol, FINEST_TOL) if 10 * tol > FINEST_TOL else 0.0

        def delicate() -> Array:
            """Where rounding a corner's sources to plain coordinates would show."""
            reach = domain._size * max(EPS / tol, 1e-6)
            x = points.relative_to(domain._center)
            return self.problem.corners.nearest(x, within=reach)[0][:, 0] < reach

        return self.samples.sum(strengths, points, gradient, tol, delicate)

    def _fluxes(self, part: str) -> Array:
        fine = self.fine
        on = self.problem.domain._pieces_of([part])[fine.edge]
        points, velocity, weights = Panels(
            fine.outline, fine.edge[on], fine.lo[on], fine.hi[on]
        ).rule(12)
        normals, is_flux = outward(velocity).reshape(-1, 2), np.ones(len(points), bool)
        return Reading(self.samples, points, normals, is_flux).mixed(weights.ravel())

    @functools.cached_property
    def integrals(self) -> Array:
        """As `Model.integrals`.

        Close to a source the flux of a sample is too sharp for the rule. That of the Laplace G is
        as sharp and integrates to zero, so φ at the source times it is taken off.
        """
        samples, equation, domain = self.samples, self.problem.equation, self.problem.domain
        center, unit = domain._center, samples.per_unit
        points, velocity, weights = self.fine.rule(12)
        normals = outward(velocity).reshape(-1, 2) * weights.reshape(-1, 1)
        phi, gradient = unit_solution(equation, domain, points.relative_to(center))
        at_sources, _ = unit_solution(equation, domain, samples.sources.relative_to(center))
        sites: tuple[Points, Points] = (points.scaled(unit), samples.sources.scaled(unit))
        layers = Densities(dots(gradient, normals)[None], (-unit * phi[:, None] * normals)[None])
        solid = direct_sum(Laplace()._green(2), *sites, Densities(None, unit * normals[None]))
        found = direct_sum(samples.green, *sites, layers, real_kernel=True)
        return (found + at_sources * solid)[0, 0]

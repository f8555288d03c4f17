"""A model in the plane."""

import functools

import numpy as np

from madbno._arrays import EPS, Array, dots
from madbno.equations._laplace import Laplace
from madbno.geometry._plane._boundary import Places, PlaneBoundary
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
    """The fit at some stations. `fine` are panels on which its solutions can be integrated."""

    problem: PlaneProblem
    boundary: PlaneBoundary
    samples: PlaneSamples

    def __init__(
        self,
        problem: PlaneProblem,
        boundary: PlaneBoundary,
        samples: PlaneSamples,
        stations: Stations,
        fine: Panels,
    ) -> None:
        super().__init__(problem, boundary, samples)
        self.stations, self.fine = stations, fine
        piece = boundary._panels.edge[stations.places.panel]
        self._weigh(stations.weights, piece, boundary._interpolation_to(stations.places))

    @classmethod
    def trained(cls, layout: Layout, samples: PlaneSamples, trainer: Trainer) -> "PlaneModel":
        """With its `fit`."""
        problem, stations = layout.problem, layout.stations(between=False)
        model = cls(problem, layout.boundary, samples, stations, layout.fine_panels())
        inputs = np.empty((len(samples), model._spread.shape[0]), problem.dtype)
        model.known_at(stations.places).matrix(inputs[:, : len(model.weights)])[:] *= model.weights
        # A floating u is zero far away, or has mean zero along the boundary.
        if problem.floats and problem.domain._is_exterior:
            inputs[:, -1] = samples.at_infinity
        elif problem.floats:
            inputs[:, -1] = model.at_nodes(~model.is_neumann).matrix() @ model.means[0]
        model.fit = trainer.fit(inputs, problem.goal)
        return model

    def known_at(self, places: Places) -> Reading:
        """The given quantity."""
        edge = self.boundary._panels.edge[places.panel]
        is_flux, alpha = self.problem.is_neumann[edge], self.problem.alpha[edge]
        return Reading(self.samples, places.points, places.normals, is_flux, alpha)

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

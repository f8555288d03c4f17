"""A model in 3D."""

import functools
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, dots
from madbno.geometry._3d._boundary import BoundaryMesh3D, user_points
from madbno.learning._3d._layout import Layout
from madbno.learning._3d._problem import Problem3D
from madbno.learning._3d._samples import NORM_OF_DEEP, Samples3D
from madbno.learning._3d._stations import Stations
from madbno.learning._model import Flux, Model
from madbno.learning._samples import Reading
from madbno.learning._trainers import Fit, NormalEquations, Trainer
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._surface_sum import tested
from madbno.potentials._integral import unit_solution
from madbno.summation._points import Points


class Model3D(Model):
    """It keeps the `equations` of its fit, as (samples, equations)."""

    problem: Problem3D
    boundary: BoundaryMesh3D
    samples: Samples3D
    fit: "SmoothFirst"

    def __init__(
        self,
        problem: Problem3D,
        boundary: BoundaryMesh3D,
        samples: Samples3D,
        stations: Stations,
        weights: Array,
        equations: Array,
    ) -> None:
        super().__init__(problem, boundary, samples)
        self.stations, self.equations = stations, equations
        self.interpolation = stations.interpolation(boundary)
        self._weigh(weights, stations.piece, self.interpolation)

    @classmethod
    def trained(cls, layout: Layout, charges: Charges, deep: int, trainer: Trainer) -> "Model3D":
        """With its `fit`. The first `deep` charges are points that give what is smooth."""
        problem, stations = layout.problem, layout.for_fit
        samples, weights = Samples3D(problem, charges), layout.zones.weights(problem, stations)
        equations = np.empty((len(samples), len(stations) + len(problem.floating)), problem.dtype)
        model = cls(problem, layout.boundary, samples, stations, weights, equations)
        model.known_at(stations).matrix(model.inputs)[:] *= weights
        if problem.floats:
            at_nodes = Reading.of_u(samples, model.boundary._points)
            equations[:, len(stations) :] = at_nodes.mixed(model.means.T)
        samples.normalise(equations, deep)
        own = equations if isinstance(trainer, NormalEquations) else equations.copy()
        model.fit = SmoothFirst(trainer.fit(own, problem.goal), equations[:deep], NORM_OF_DEEP)
        return model

    @property
    def inputs(self) -> Array:
        """The weighted readings, (samples, stations)."""
        return self.equations[:, : len(self.weights)]

    def known_at(self, stations: Stations) -> Reading:
        """The given quantity."""
        problem, points = self.problem, user_points(self.problem.domain, stations.x)
        is_flux, alpha = problem.is_neumann[stations.piece], problem.alpha[stations.piece]
        return Reading(self.samples, points, stations.normals, is_flux, alpha)

    def field(self, strengths: Array, points: Points, gradient: bool, tol: float) -> Array:
        """As `Model.field`."""
        return self.samples.sum(strengths, points, gradient)

    def _flux(self, part: str) -> Flux:
        # The work is nearly all geometry, so the other parts are done along with this one.
        boundary, parts = self._for_degree(0), self.problem.domain.parts
        parts = parts if len(parts) <= 32 else (part,)
        masks = np.array([boundary.mask(name) for name in parts], float)
        for name, plain in zip(parts, self._tested(boundary, 0 * masks, masks).T, strict=True):
            self._known_fluxes[name] = Flux(plain, plain, np.zeros(len(self.boundary)), 1.0)
        return self._known_fluxes[part]

    @functools.cached_property
    def integrals(self) -> Array:
        """As `Model.integrals`."""
        kernel, domain = self.problem.kernel, self.problem.domain
        # φ is a constant, a square, or a short series.
        waves = kernel.rate**2 * domain._size**2
        boundary = self._for_degree(0 if waves > 4 else 2 if not waves else 8)
        phi, gradient = unit_solution(kernel, domain, boundary._x / domain._per_unit)
        return self._tested(boundary, dots(gradient, boundary._normals)[None], -phi[None])[:, 0]

    def _for_degree(self, degree: int) -> BoundaryMesh3D:
        domain, rate = self.problem.domain, self.problem.kernel.rate
        return BoundaryMesh3D._for_polynomials(
            domain, degree, rate / domain._per_unit, self.problem.tol
        )

    def _tested(self, boundary: BoundaryMesh3D, sigma: Array, mu: Array) -> Array:
        """∮ (σ u + μ ∂u/∂n) ds for every sample u, as (s, b), given σ and μ (b, n)."""
        problem, samples, unit = self.problem, self.samples, self.problem.domain._per_unit
        kernel = problem.kernel.in_units_of(1 / unit)
        densities = np.stack([sigma / unit, mu], axis=1)
        found = tested(
            kernel,
            boundary,
            samples.charges,
            densities,
            max(1e-4 * problem.goal, 1e-13),
            len(samples.mix),
        )
        found = (found if samples.radiates else found.real).astype(problem.dtype)
        return samples.combined(found) / unit


@dataclass(frozen=True, eq=False)
class SmoothFirst:
    """A fit to what the orthogonal, deep samples leave of the data.

    Its rounding and its ridge then leave no trace of the edges' samples in a smooth solution,
    which would show in the gradient there.
    """

    rest: Fit
    deep: Array
    norm: float  # Of each deep sample.

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        first = (data.conj() @ self.deep.T).conj() / self.norm**2
        strengths = np.array(self.rest.strengths(data - first @ self.deep))
        strengths[:, : len(self.deep)] += first
        return strengths

    def regress(self, outputs: Array) -> Array:
        found = self.rest.regress(outputs)
        left = (outputs[: len(self.deep)] - self.deep @ found) / self.norm**2
        return found + (self.deep.T @ left.conj()).conj()

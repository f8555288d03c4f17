"""The misfit of a solution on a surface: at the collocation points of its fit, and between them."""

import copy

import numpy as np
from scipy import special

from madbno import _safety
from madbno._arrays import Array, times_real
from madbno.engines.mfs._3d import _collocation
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._system import System3D
from madbno.engines.mfs._3d._zones import misfit_weights
from madbno.engines.mfs._estimate import Estimator, Misfit
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._data import BoundaryData, interpolated_or_called
from madbno.polynomials import _harmonics
from madbno.problem._zones import Zones
from madbno.summation._points import Points

# Check points on the triangles. Each costs as much memory as a collocation point.
_CHECKS = 2000


class Misfit3D(Misfit):
    """Its rows are:

    1. The solution less the data, at the collocation points. `safety_factor` tells how much larger
       that is between them, as measured on test data.
    2. The same at check points that the fit did not use: between some of the collocation points on
       triangles,
       and between all the circles of latitude of each sphere.
    3. For each sphere, what its harmonics miss of data that depend on the latitude alone.
    """

    starts_at_collocation = True

    def __init__(self, system: System3D, zones: Zones, safety_factor: float = 1.0) -> None:
        self.system = system
        self.safety_factor = safety_factor
        boundary = system.boundary
        domain = system.problem.domain
        self._spheres = [_Sphere(boundary, i) for i in range(len(domain.spheres))]
        groups = [sphere.checks for sphere in self._spheres]
        on_triangles = system.collocation[np.zeros(0, int)]
        if len(domain.faces):
            on_triangles = _collocation.between(boundary, system.collocation, _CHECKS)
        self._to_checks = boundary.interpolation(on_triangles.cell, on_triangles.local)
        checks = Collocation3D.join([on_triangles, *groups])
        self._at_checks = system.known_at(checks)

        extra = Collocation3D.join([checks, *(group[np.zeros(2, int)] for group in groups)])
        self._weights = misfit_weights(system.problem, zones, extra)
        self.collocation = Collocation3D.join([system.collocation, extra])
        self.points = domain.frame.to_world(self.collocation.x)
        self.piece = self.collocation.piece
        # A function of points cannot tell the two sides of an edge apart within its rounding.
        clear = self.collocation.length > 1e-7 + 10 * domain.surface_tol
        self._sampled = np.where(clear, self.piece, -1)[: len(system.collocation) + len(checks)]

    def with_safety_factor(self, factor: float) -> "Misfit3D":
        """The same rows, with a factor that has been measured."""
        measured = copy.copy(self)
        measured.safety_factor = factor
        return measured

    def of(self, data: BoundaryData, strengths: Array, given: Array | None = None) -> Array:
        system = self.system
        count = len(self.system.collocation)
        points = self.points[: len(self._sampled)]
        wanted = interpolated_or_called(data, given, self._interpolated, points, self._sampled)
        fitted = system.at_collocation(strengths) - wanted[:, :count] * system.weights
        rows = [self._at_checks.of(strengths) - wanted[:, count:]]
        for sphere in self._spheres:
            values = data.values
            if any(pieces[sphere.checks.piece[0]] for _, pieces, _ in data.functions):
                values = values - (values if given is None else given)  # The function is scanned.
            rows.append(sphere.missed(values))
        return np.hstack([fitted, np.hstack(rows) * self._factors])

    def mixed(self, mix: Array) -> tuple[Array, Array]:
        system = self.system
        own, extra = np.split(mix, [len(system.collocation)])
        checks, tails = np.split(extra * self._factors[:, None], [len(self._at_checks.points)])
        of_data = -system.interpolation.T @ (own * system.weights[:, None])
        start = self._to_checks.shape[0]
        of_data -= self._to_checks.T @ checks[:start]
        for i, sphere in enumerate(self._spheres):
            stop = start + len(sphere.checks)
            of_data[sphere.nodes] -= sphere.resampling.transposed().of(checks[start:stop].T).T
            of_data[sphere.nodes] += _SLOWEST * sphere.zonal[:, -2:] @ tails[2 * i : 2 * i + 2]
            start = stop
        return system.mixed_at_collocation(own) + self._at_checks.mixed(checks), of_data

    @property
    def _factors(self) -> Array:
        """The weights of the check rows, less the `safety_factor` that is not meant for them."""
        return self._weights * min(1.0, _safety.BETWEEN_CHECKS_3D / self.safety_factor)

    def _interpolated(self, values: Array) -> Array:
        """From the nodes to the collocation points and the check points."""
        blocks = [(matrix @ values.T).T for matrix in (self.system.interpolation, self._to_checks)]
        return np.hstack(blocks + [s.resampling.of(values[:, s.nodes]) for s in self._spheres])


def _beyond(fall: Array | float) -> Array:
    """The error of the harmonics over their last two coefficients, if those fall as exp(−μ n).

    On Gauss's latitudes the degree L + 1 + j is taken for minus that of L + 1 − j, so the last
    coefficients seem to be 2 c sinh μ and 2 c sinh 2μ, where c is that of the degree L + 1.
    """
    return 1 / ((np.sinh(fall) + np.sinh(2 * fall)) * -np.expm1(-fall))


_SLOWEST = _beyond(_safety.SLOWEST_FALL)


class _Sphere:
    """The checks on one sphere.

    It has as many latitudes as harmonics of order 0, so those fit any data that are symmetric about
    its axis, at every node. Only the fall of their coefficients tells whether they are resolved.
    """

    def __init__(self, boundary: BoundaryMesh3D, index: int) -> None:
        degree, self.nodes = boundary.grids[index], boundary.on_spheres[index]
        polar, longitudes = _harmonics.angles(degree)
        polar = np.concatenate([[0.0], (polar[1:] + polar[:-1]) / 2, [np.pi]])
        longitudes = longitudes[::2] - longitudes[0]
        self.checks = _collocation.on_sphere(
            boundary, index, _harmonics.on_circles(polar, longitudes)
        )
        self.resampling = _harmonics.Resampling.onto(degree, polar, longitudes, slice(None))
        # From the nodes to the last four coefficients of Legendre's polynomials.
        directions, weights = _harmonics.grid(degree)
        n = np.arange(degree - 3, degree + 1)
        self.zonal = special.eval_legendre(n, directions[:, 2:]) * np.outer(weights, 2 * n + 1)
        self.zonal /= 4 * np.pi

    def missed(self, values: Array) -> Array:
        """What the harmonics miss of the zonal part of data (b, n), twice over, as (b, 2)."""
        sizes = np.abs(times_real(values[:, self.nodes], self.zonal))
        before, last = sizes[:, :2].sum(axis=1), sizes[:, 2:].sum(axis=1)
        # sinh 3μ / sinh μ = 1 + 2 cosh 2μ
        ratio = before / np.maximum(last, 1e-8 * before + 1e-300)
        fall = np.maximum(np.arccosh(np.maximum((ratio - 1) / 2, 1)) / 2, _safety.SLOWEST_FALL)
        return np.outer(last * _beyond(fall), [1, 1])


def estimator_of(misfit: Misfit3D, probes: Points) -> Estimator:
    """The estimator for a misfit. Its floor counts how far the facets are from flat."""
    problem = misfit.system.problem
    rough = problem.domain.faces.deviation * problem.typical
    return Estimator(misfit.system, misfit, probes, rough)

"""The slope of the misfit in 2D, at the check points."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from madbno import _safety
from madbno._arrays import Array
from madbno.engines.mfs._2d._layout import Collocation2D
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._basis import Basis
from madbno.engines.mfs._slopes import Slopes
from madbno.polynomials._gauss import to_legendre
from madbno.problem._rows import Rows

# A conductor is good from this contrast on.
_GOOD = 10.0

# On panels below this share of the domain's size, the rounding of the data shows in their slope.
_SHORT = 1e-3

# There, Legendre coefficients are taken for rounding if they are below this many times the largest
# of the upper half, and below this share of `tol`.
_OF_THE_PLATEAU = 3.0
_OF_TOL = 1e-3

# A fit that has dropped the noise cannot have followed it, so this many times more is forgiven.
_BESIDE_A_FIT = 10.0

# So is the slope of a misfit in u of this size, below which no fit in float64 comes. A plain fit is
# forgiven that only over a length that is not short.
_ROUNDING = 1e-12

# Where that slope is under the first number × `tol`, a sharper fit may still meet the tolerance.
# There, and where the spacing is not short, only the second share of it is forgiven.
_WITHIN_REACH = 1e3, 0.125


class Slopes2D(Slopes):
    """Where u is given, a row is ∂/∂s of the solution less that of the data."""

    def __init__(self, system: System2D, checks: Collocation2D) -> None:
        boundary, problem, places = system.boundary, system.problem, checks.places
        self._boundary = boundary
        x = places.points.relative_to(problem.domain.frame.center)
        super().__init__(system, x, checks.spacing, boundary.panels.edge[places.panel])
        known = system.known_at(places)
        rows, is_flux = known.rows, known.rows.has_slope
        # Towards a corner the spacing shrinks so quickly that misfits of a flux do not cancel.
        is_graded = places.points.from_anchors() < _SHORT * problem.domain.frame.size
        is_graded &= checks.spacing < places.points.from_anchors()
        is_interface = problem.is_interface[boundary.panels.edge[places.panel]]
        self._as_a_charge = (is_flux & is_graded) * np.where(is_interface, _safety.OF_A_JUNCTION, 1)
        # The fit weighs a good conductor's flux by its u, and so leaves a smooth misfit there.
        is_good = self._contrasts > _GOOD * np.abs(problem.contrasts).min()
        is_long = checks.spacing > _SHORT * problem.domain.frame.size
        self._least_share = (is_flux & is_good & is_long) / _safety.OF_A_SLOPE[2]
        along = Rows(
            rows.value * is_flux,
            np.ones(len(rows)),
            rows.twin_value * is_flux,
            np.where(is_flux, rows.twin_slope, -rows.twin_value),
        )
        tangents = places.normals[:, ::-1] * [-1.0, 1.0]
        directions = np.where(is_flux[:, None], places.normals, tangents)
        self._trace = replace(known, normals=directions, rows=along)
        self._weights = checks.residual_weight
        self._panel = places.panel
        self._of_noise = ~is_flux / boundary.panels.lengths()[places.panel]
        order, t = boundary.order, 2 * places.fraction - 1
        self._from_series = boundary.by_panel(
            places.panel,
            np.where(
                is_flux[:, None],
                legendre.legvander(t, order - 1),
                boundary.slopes_of_series(places.panel, places.fraction),
            ),
        )
        is_short = boundary.panels.lengths() < _SHORT * problem.domain.frame.size
        self._short = np.flatnonzero(is_short & ~problem.rows.has_slope[boundary.panels.edge])

    def of(self, known: Array, strengths: Array, size: Array) -> Array:
        wanted, noise = self.of_data(known, size)
        problem = self.system.problem
        short = _SHORT * problem.domain.frame.size
        length = np.where(self._spacing > short, self._spacing / _WITHIN_REACH[1], short)
        # In a good conductor u is nearly a constant, which `without_levels` takes off.
        length = length * self._contrasts / np.abs(problem.contrasts).min()
        noise = noise + np.outer(size, _ROUNDING / length)
        return (np.abs(self._trace.of(strengths) - wanted) - noise).clip(0) * self._weights

    def of_a_fit(
        self, basis: Basis, strengths: Array, rows: Array, data: tuple[Array, Array], size: Array
    ) -> Array:
        """Some of the rows for another basis, given what `of_data` returned."""
        wanted, noise = (each[:, rows] for each in data)
        found = replace(self._trace[rows], basis=basis).of(strengths)
        problem = self.system.problem
        rounding = max(_ROUNDING, problem.domain.frame.rounding / problem.variation)
        slope = rounding / self._spacing[rows]
        slope[slope * problem.domain.frame.size < _WITHIN_REACH[0] * problem.tol] *= _WITHIN_REACH[
            1
        ]
        slope *= np.abs(problem.contrasts).min() / self._contrasts[rows]
        noise = np.maximum(_BESIDE_A_FIT * noise, np.outer(size, slope))
        return (np.abs(found - wanted) - noise).clip(0) * self._weights[rows]

    def of_data(self, known: Array, size: Array) -> tuple[Array, Array]:
        """What the rows should be, (b, rows), and how far rounding leaves that in doubt."""
        series, noise = self.series_of(known, size)
        wanted = (self._from_series @ series.reshape(known.shape).T).T
        return wanted, noise[:, self._panel] * self._of_noise

    def series_of(self, known: Array, size: Array) -> tuple[Array, Array]:
        """The data's Legendre series, (b, panels, order), without their noise; and its size."""
        order = self._boundary.order
        series = known.reshape(len(known), -1, order) @ to_legendre(order).T
        noise = np.zeros(series.shape[:2])
        short = series[:, self._short]
        plateau = _OF_THE_PLATEAU * np.abs(short[..., order // 2 :]).max(axis=2)
        plateau = np.minimum(plateau, _OF_TOL * self.system.problem.tol * size[:, None])
        short[..., 2:] *= np.abs(short[..., 2:]) > plateau[..., None]
        series[:, self._short], noise[:, self._short] = short, plateau
        return series, noise

    def mixed(self, mix: Array) -> tuple[Array, Array]:
        weighted, order = mix * self._weights[:, None], self._boundary.order
        of_series = (self._from_series.T @ weighted).reshape(-1, order, mix.shape[1])
        of_data = (to_legendre(order).T @ of_series).reshape(-1, mix.shape[1])
        return self._trace.mixed(weighted), -of_data

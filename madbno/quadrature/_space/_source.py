"""Sources in space.

What one polynomial fits over the whole domain is integrated as that. Any other source is a
polynomial on each tetrahedron, and a layer on each sphere's skin. The modes of a source are the
particular solution's `MOST_TERMS` or fewer, followed if need be by those of the cells and the skin.
"""

import functools
from dataclasses import dataclass

import numpy as np

from madbno._arrays import EPS, Array
from madbno.equations._equation import Equation
from madbno.geometry._boundary import Boundary
from madbno.geometry._space import _simplex
from madbno.geometry._space._boundary import SpaceBoundary
from madbno.quadrature._integral import by_greens_identity, unit_solution
from madbno.quadrature._space._elements import Cells, refined
from madbno.quadrature._space._potential import SpacePotential, split, traces
from madbno.quadrature._space._smooth import DEGREES, MOST_TERMS, Fitter
from madbno.quadrature._space._volume import Filled
from madbno.quadrature._volume import Source, SourceLike, sampled

# Points between the nodes at which a function is checked, and the most values.
_PROBES, _PROBE_VALUES = 60_000, 10**7


@dataclass(frozen=True, eq=False)
class SpaceSource(Source):
    """Its modes are (b, terms)."""

    volume: Filled
    cells: Cells
    places: Array  # Where each is resolved least.

    def at(self, centered: Array) -> SpacePotential:
        """As `Source.at`."""
        return SpacePotential(self.volume, self.cells, centered * self.volume.domain._per_unit)

    def size(self) -> Array:
        """As `Source.size`."""
        assert self.peak is not None
        return self.peak

    def moment(self, equation: Equation, boundary: Boundary) -> Array:
        """As `Source.moment`. For the polynomial it is what makes ∫ P come out."""
        assert isinstance(boundary, SpaceBoundary)
        domain, polynomials, skin = self.volume.domain, self.volume.polynomials, self.volume.mesh[1]
        unit, (p, on_cells, on_skin) = domain._per_unit, split(self.modes, self.cells)
        u, flux = traces(polynomials, p, boundary)
        total = (
            polynomials.values(polynomials.integral(p), boundary._x)
            @ (boundary._normals[:, 0] * boundary._weights)
            / unit
        )
        total = total - by_greens_identity(equation, boundary, u, unit * flux)
        for part, f in (
            ((self.cells, self.cells.values(on_cells)), (skin, on_skin)) if on_cells.size else ()
        ):
            phi = unit_solution(equation, domain, part.nodes / unit)[0]
            total = total + f.reshape(len(f), -1) @ (phi * part.weights).ravel() / unit
        return total

    def _worst(self, row: int) -> Array:
        return self.places[row]


class SpaceVolume(Filled):
    """Sources on the tetrahedra of a domain."""

    def at(self, centered: Array) -> SpacePotential:
        """As `Volume.at`."""
        return SpacePotential(self, self.mesh[0], centered * self.domain._per_unit)

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> SpaceSource:
        """As `Volume.read`."""
        (cells, skin), domain, array = self.mesh, self.domain, self._at_nodes(source, name)
        batch, scale = array.shape[:-1], domain._per_unit**-2
        values, sample = array.reshape(-1, array.shape[-1]) * scale, None
        x, known = self._x, values
        if callable(source):

            def sample(x: Array) -> Array:
                return sampled(source, domain._out_of_frame(x), name, batch) * scale

            probes = cells.probes(min(_PROBES, _PROBE_VALUES // max(len(values), 1))).reshape(-1, 3)
            x, known = np.vstack([x, probes]), np.hstack([values, sample(probes)])
        on_cells = cells.weights.size
        peak = cells.size_of_potential(self.equation, values[:, :on_cells])
        smooth, error = self._smooth(x, known, tol * peak)
        is_rough = ~(error <= tol * peak)
        if not is_rough.any():
            return SpaceSource(
                self,
                batch,
                smooth,
                error,
                peak,
                callable(source),
                True,
                cells,
                np.zeros((len(values), 3)),
            )

        # Less its usual level, a source that is confined has nothing in most of the cells.
        level = np.median(known.real, axis=1) + (
            1j * np.median(known.imag, axis=1) if known.dtype.kind == "c" else 0
        )
        level = np.where(
            np.median(np.abs(known - level[:, None]), axis=1) < 1e-2 * np.abs(level), level, 0
        )[:, None]
        constant = self.polynomials.particular(level)
        modes = np.zeros((len(values), MOST_TERMS), values.dtype)
        modes[~is_rough, : smooth.shape[1]] = smooth[~is_rough]
        modes[is_rough, : constant.shape[1]] = constant[is_rough]

        def rest(found: Array) -> Array:
            return ((found.T - level[:, 0]) * is_rough).T

        resample = None if sample is None else lambda x: rest(sample(x))
        own, fitted, peak = refined(
            self.equation,
            cells,
            rest(values[:, :on_cells]),
            resample,
            tol,
            gain,
            self._background(level, peak, is_rough),
        )
        on_skin, skin_errors = skin.fit(rest(values[:, on_cells:]), tol * peak)
        modes = np.hstack([modes, fitted.modes.reshape(len(modes), -1), on_skin])
        errors = np.hstack([fitted.nearby + fitted.spread, skin_errors])
        places = np.vstack([own.corners.mean(axis=1), skin.corners.mean(axis=1)])[
            errors.argmax(axis=1)
        ]
        error = np.where(is_rough, fitted.error + skin_errors.max(axis=1, initial=0.0), error)
        return SpaceSource(
            self, batch, modes, error, peak, callable(source), own is cells, own, places
        )

    def _background(self, level: Array, peak: Array, is_rough: Array) -> Array:
        """About the largest potential of what the cells do not hold."""
        cells = self.mesh[0]
        unit = cells.size_of_potential(self.equation, np.ones((1, cells.weights.size)))
        return np.where(is_rough, np.abs(level[:, 0]) * unit, peak)

    @functools.cached_property
    def _fitters(self) -> dict[int, Fitter]:
        return {}

    def _smooth(self, x: Array, values: Array, allowed: Array) -> tuple[Array, Array]:
        """The particular solution of each at the first degree that will do, and its error."""
        polynomials, nodes = self.polynomials, len(self._x)
        # The largest potential of a misfit of 1 is that in a ball of the same volume.
        reach = min(
            (self._measure * 3 / (4 * np.pi)) ** (2 / 3) / 2, 1 / max(-self.equation._shift, 1e-300)
        )
        found, error = np.zeros((len(values), 1), values.dtype), np.full(len(values), np.inf)
        left, before = np.arange(len(values)), np.full(len(values), np.inf)
        for degree in DEGREES:
            if not len(left) or 2 * _simplex.count(3, degree) > nodes:
                break
            if degree not in self._fitters:
                self._fitters[degree] = Fitter(polynomials, self._x, self.weights, degree)
            f, misfit = self._fitters[degree].fit(values[left])
            # A misfit changes sign from one degree's worth of the domain to the next.
            share = reach / (1 + degree / 3)
            if (fits := share * misfit <= allowed[left]).any():
                rows, p = left[fits], polynomials.particular(f[fits])
                left_over = np.abs(
                    polynomials.values(polynomials.applied(p), x) - values[rows]
                ).max(axis=1)
                found = np.pad(found, ((0, 0), (0, p.shape[1] - found.shape[1])))
                found[rows] = p
                error[rows] = share * left_over + 10 * EPS * np.abs(p).sum(axis=1)
            keep = ~(error[left] <= allowed[left]) & ((degree < 10) | (misfit < 0.1 * before[left]))
            before[left], left = misfit, left[keep]
        return found, error

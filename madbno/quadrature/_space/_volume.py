"""Sources in space.

What one polynomial fits over the whole domain is integrated as that. Any other source is a
polynomial on each tetrahedron, and a layer on each sphere's skin. The modes of a source are the
particular solution's `MOST_TERMS` or fewer, followed if need be by those of the cells and the skin.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from madbno._arrays import EPS, Array, dots, frozen, norms
from madbno._memory import require_memory
from madbno.equations._equation import Equation
from madbno.geometry._boundary import Boundary
from madbno.geometry._space import _simplex
from madbno.geometry._space._boundary import SpaceBoundary
from madbno.geometry._space._domain import SpaceDomain
from madbno.geometry._space._tetrahedra import filled
from madbno.quadrature._integral import by_greens_identity, unit_solution
from madbno.quadrature._space._cells import cell_potential
from madbno.quadrature._space._elements import SKIN_DEGREE, Cells, Skin, refined
from madbno.quadrature._space._layers import layers
from madbno.quadrature._space._smooth import DEGREES, MOST_TERMS, Fitter, Polynomials, degree_of
from madbno.quadrature._space._surface_sum import surface_sum
from madbno.quadrature._volume import Source, SourceLike, Volume, sampled

# By default the tetrahedra are this many to the side of a cube of the domain's volume.
_ACROSS = 5.0

_BEST = 1e-12

# Points between the nodes at which a function is checked, and the most values.
_PROBES, _PROBE_VALUES = 60_000, 10**7


class SpaceVolume(Volume):
    """Where any `particular` solution will do, a polynomial one is left as it is."""

    domain: SpaceDomain

    def __init__(
        self,
        equation: Equation,
        domain: SpaceDomain,
        tol: float,
        resolution: float | None,
        particular: bool,
        backend: str = "auto",
    ) -> None:
        self.domain, self.tol = domain, float(np.clip(tol, _BEST, 1e-3))
        self.equation = equation._in_units_of(1 / domain._per_unit)
        self.particular, self.backend = particular, backend
        self.polynomials = Polynomials(
            domain._extent * (domain._per_unit / 2), self.equation._shift
        )
        self._degree = int(np.clip(round(-0.6 * math.log10(self.tol) + 1.2), 3, 6))
        self._measure = domain.measure * domain._per_unit**3
        radians = 3.2 * (20 * self.tol * math.factorial(self._degree + 1)) ** (
            1 / (self._degree + 1)
        )
        sizes = [self._measure ** (1 / 3) / _ACROSS, domain._size * domain._per_unit / 6]
        sizes += [radians * resolution * domain._per_unit / (2 * np.pi)] if resolution else []
        self._size = min(*sizes, 1.5 / max(self.equation._rate, 1e-300))
        self.frequency = max(radians / self._size * domain._per_unit, 10 / domain._size)

    @functools.cached_property
    def mesh(self) -> tuple[Cells, Skin]:
        """At a lower degree, if the surface has forced many tetrahedra."""
        if self.domain._is_exterior:
            raise ValueError("a source needs a bounded domain, and this one is an exterior")
        count = 6 * self._measure / self._size**3
        nodes = count * _simplex.count(3, self._degree)
        require_memory(300 * nodes, f"a mesh of {nodes:,.0f} nodes", "Use a coarser resolution.")
        filling = filled(
            self.domain, self._size, math.sqrt(self.tol * self._measure ** (2 / 3) / 10)
        )
        degree = max(self._degree - int(math.log(max(len(filling.cells) / count, 1), 5)), 2)
        return Cells(filling.cells, degree), Skin(self.domain, filling)

    @functools.cached_property
    def nodes(self) -> Array:
        """As `Volume.nodes`."""
        return frozen(self.domain._out_of_frame(self._x))

    @functools.cached_property
    def weights(self) -> Array:
        """As `Volume.weights`."""
        weights = np.concatenate([part.weights.ravel() for part in self.mesh])
        return frozen(weights / self.domain._per_unit**3)

    def at(self, centered: Array) -> "SpacePotential":
        """As `Volume.at`."""
        return SpacePotential(self, self.mesh[0], centered * self.domain._per_unit)

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> "SpaceSource":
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
        split = cells.weights.size
        peak = cells.size_of_potential(self.equation, values[:, :split])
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
        modes[~is_rough, : smooth.shape[1]], modes[is_rough, : constant.shape[1]] = (
            smooth[~is_rough],
            constant[is_rough],
        )

        def rest(found: Array) -> Array:
            return ((found.T - level[:, 0]) * is_rough).T

        resample = None if sample is None else lambda x: rest(sample(x))
        own, fitted, peak = refined(
            self.equation,
            cells,
            rest(values[:, :split]),
            resample,
            tol,
            gain,
            self._background(level, peak, is_rough),
        )
        on_skin, skin_errors = skin.fit(rest(values[:, split:]), tol * peak)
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
    def _x(self) -> Array:
        return np.vstack([part.nodes.reshape(-1, 3) for part in self.mesh])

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
                found[rows], error[rows] = (
                    p,
                    share * left_over + 10 * EPS * np.abs(p).sum(axis=1),
                )
            keep = ~(error[left] <= allowed[left]) & ((degree < 10) | (misfit < 0.1 * before[left]))
            before[left], left = misfit, left[keep]
        return found, error


@dataclass(frozen=True, eq=False)
class SpaceSource(Source):
    """Its modes are (b, terms)."""

    volume: SpaceVolume
    cells: Cells
    places: Array  # Where each is resolved least.

    def at(self, centered: Array) -> "SpacePotential":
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
        unit, (p, on_cells, on_skin) = domain._per_unit, _split(self.modes, self.cells)
        u, flux = _traces(polynomials, p, boundary)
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


class SpacePotential:
    """∫ G f at fixed targets of the frame."""

    def __init__(self, volume: SpaceVolume, cells: Cells, x: Array) -> None:
        self._volume, self._cells, self._x = volume, cells, x

    def apply(self, modes: Array, component: int = 0) -> Array:
        """As `AtTargets.apply`."""
        volume, x = self._volume, self._x
        if np.iscomplexobj(modes) and volume.particular and volume.equation._wavenumber:
            return self.apply(modes.real, component) + 1j * self.apply(modes.imag, component)
        p, on_cells, on_skin = _split(modes, self._cells)
        found, extra = self._of_polynomial(p, component), []
        if (active := on_cells.any(axis=(0, 2))).any() and len(x):
            cells, tol = self._cells, max(0.1 * volume.tol, 1e-10)
            extra.append(
                cell_potential(
                    volume.equation,
                    cells.corners[active],
                    cells.degree,
                    on_cells[:, active],
                    x,
                    component,
                    tol,
                    volume.backend,
                )
            )
        if on_skin.any() and len(x):
            extra.append(self._of_skin(on_skin, component))
        for values in extra:
            found = found + (
                values.real if volume.particular and volume.equation._wavenumber else values
            )
        return found

    def _of_polynomial(self, p: Array, component: int) -> Array:
        volume, polynomials = self._volume, self._volume.polynomials
        own = polynomials.derivative(p, component - 1) if component else p
        if volume.particular:
            return -polynomials.values(own, self._x)
        degree = degree_of(
            1
            + np.flatnonzero(
                (np.abs(p) > 1e-15 * np.abs(p).max(axis=1, keepdims=True)).any(axis=0)
            ).max(initial=0)
        )
        boundary = SpaceBoundary._for_polynomials(
            volume.domain, degree, volume.equation._rate, volume.tol
        )
        u, flux = _traces(polynomials, own, boundary)
        if component:
            flux -= (
                polynomials.values(polynomials.applied(p), boundary._x)
                * boundary._normals[:, component - 1]
            )
        inside = volume.domain._holds(self._x / volume.domain._per_unit)
        found = surface_sum(
            volume.equation,
            boundary,
            self._x,
            np.stack([flux, -u], axis=1),
            0.1 * volume.tol,
            inside,
            volume.backend,
        )
        found[:, inside] -= polynomials.values(own, self._x[inside])
        return found

    def _of_skin(self, values: Array, component: int) -> Array:
        volume, skin = self._volume, self._volume.mesh[1]
        densities = skin.densities(values)
        active = densities.any(axis=(0, 2, 3))

        def at(x: Array) -> Array:
            arguments = (
                skin.corners[active],
                SKIN_DEGREE,
                densities[:, active],
                x,
                1e-8,
                volume.backend,
            )
            return layers(volume.equation._green(3), *arguments)

        if not component:
            return at(self._x)
        # The layers stand for the skin only when seen from further away than it is thick.
        step = np.eye(3)[component - 1] * skin.thickness.max()
        return (at(self._x + step) - at(self._x - step)) / (2 * norms(step))


def _split(modes: Array, cells: Cells) -> tuple[Array, Array, Array]:
    p, on_cells, on_skin = np.split(modes, [MOST_TERMS, MOST_TERMS + cells.weights.size], axis=1)
    each = cells.weights.shape[1]
    return p, on_cells.reshape(len(modes), on_cells.shape[1] // each, each), on_skin


def _traces(polynomials: Polynomials, p: Array, boundary: SpaceBoundary) -> tuple[Array, Array]:
    """P and ∂P/∂n at the nodes, in the frame."""
    slopes = [polynomials.values(polynomials.derivative(p, i), boundary._x) for i in range(3)]
    return polynomials.values(p, boundary._x), dots(np.stack(slopes, axis=-1), boundary._normals)

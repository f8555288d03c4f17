"""Sources in 3D.

What one polynomial fits over the whole domain is integrated as that. Any other source is a
polynomial on each tetrahedron, and a layer on each sphere's skin. The modes of a source are the
particular solution's `MOST_TERMS` or fewer, followed if need be by those of the cells and the skin.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from madbno import _safety
from madbno._arrays import EPS, Array
from madbno.equations._equation import Kernel
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._boundary import BoundaryMesh
from madbno.polynomials import _simplex
from madbno.potentials._3d._elements import Cells
from madbno.potentials._3d._lattice import planes
from madbno.potentials._3d._potential import Potential3D, split, traces
from madbno.potentials._3d._refinement import errors_of, refined
from madbno.potentials._3d._smooth import DEGREES, MOST_TERMS, Fitter, degree_in_use
from madbno.potentials._3d._volume import VolumeMesh3D
from madbno.potentials._errors import total_charge
from madbno.potentials._integral import by_greens_identity, unit_solution
from madbno.potentials._refinement import Sample
from madbno.potentials._volume import Source, SourceLike, sampled

# A function that seems to be zero is searched for features that are this many times narrower.
_CLOSER = 2


@dataclass(frozen=True, eq=False)
class Source3D(Source):
    """A batch of sources in 3D, with modes (b, terms) that `split` takes apart."""

    volume: VolumeMesh3D
    cells: Cells
    places: Array  # Where each is resolved least.

    def at(self, centered: Array) -> Potential3D:
        return Potential3D(self.volume, self.cells, centered * self.volume.domain.frame.scale)

    def size(self) -> Array:
        assert self.peak is not None
        return self.peak

    def moment(self, kernel: Kernel, boundary: BoundaryMesh) -> Array:
        """∫ φ f. The polynomial's share is ∫ P less the boundary terms of Green's identity."""
        assert isinstance(boundary, BoundaryMesh3D)
        domain = self.volume.domain
        polynomials = self.volume.polynomials
        skin = self.volume.mesh[1]
        unit = domain.frame.scale
        p, on_cells, on_skin = split(self.modes, self.cells)
        u, flux = traces(polynomials, p, boundary)
        total = (
            polynomials.values(polynomials.integral(p), boundary.local_nodes)
            @ (boundary.normals[:, 0] * boundary.weights)
            / unit
        )
        total = total - by_greens_identity(kernel, boundary, u, unit * flux)
        for part, f in (
            ((self.cells, self.cells.values(on_cells)), (skin, on_skin)) if on_cells.size else ()
        ):
            phi = unit_solution(kernel, domain, part.nodes / unit)[0]
            total = total + f.reshape(len(f), -1) @ (phi * part.weights).ravel() / unit
        return total

    def only(self, row: int) -> "Source3D":
        one = super().only(row)
        assert isinstance(one, Source3D)
        return replace(one, places=self.places[row : row + 1])

    def _worst(self, row: int) -> Array:
        return self.places[row]


class Volume3D(VolumeMesh3D):
    """Sources on the tetrahedra of a domain."""

    def at(self, centered: Array) -> Potential3D:
        return Potential3D(self, self.mesh[0], centered * self.domain.frame.scale)

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> Source3D:
        cells, skin = self.mesh
        domain = self.domain
        array = self.at_nodes(source, name)
        batch = array.shape[:-1]
        scale = domain.frame.scale**-2
        values = array.reshape(-1, array.shape[-1]) * scale
        if self.kernel.is_lossy:  # So is its particular solution.
            values = values.astype(complex)
        sample = None
        if callable(source):

            def sample(x: Array) -> Array:
                return sampled(source, domain.frame.to_world(x), name, batch) * scale

        on_cells = cells.weights.size
        peak = cells.size_of_potential(self.kernel, values[:, :on_cells])
        smooth, error, of_smooth, witnesses = self._smooth(values, sample, tol * peak, gain)
        is_rough = ~(error <= tol * peak)
        if not is_rough.any():
            return Source3D(
                self,
                batch,
                smooth,
                error,
                of_smooth,
                peak,
                callable(source),
                True,
                cells,
                np.zeros((len(values), 3)),
            )

        # Less its usual level, a source that is confined has nothing in most of the cells.
        level = np.median(values.real, axis=1) + (
            1j * np.median(values.imag, axis=1) if values.dtype.kind == "c" else 0
        )
        level = np.where(
            np.median(np.abs(values - level[:, None]), axis=1) < 1e-2 * np.abs(level), level, 0
        )[:, None]
        constant = self.polynomials.particular(level)
        modes = np.zeros((len(values), MOST_TERMS), values.dtype)
        modes[~is_rough, : smooth.shape[1]] = smooth[~is_rough]
        modes[is_rough, : constant.shape[1]] = constant[is_rough]

        def rest(found: Array) -> Array:
            return ((found.T - level[:, 0]) * is_rough).T

        resample = None if sample is None else lambda x: rest(sample(x))
        background = self._background(level, peak, is_rough)
        fitted, peak, total = refined(
            self, rest(values[:, :on_cells]), resample, witnesses, tol, gain, background
        )
        own = fitted.mesh
        nearby, spread = errors_of(fitted)
        on_skin, skin_errors, of_skin = skin.fit(
            rest(values[:, on_cells:]), tol * peak / max(gain, 1.0)
        )
        modes = np.hstack([modes, fitted.modes.reshape(len(modes), -1), on_skin])
        errors = np.hstack([nearby + gain * spread, skin_errors])
        places = np.vstack([own.corners.mean(axis=1), skin.corners.mean(axis=1)])[
            errors.argmax(axis=1)
        ]
        local = nearby.max(axis=1) + skin_errors.max(axis=1, initial=0.0)
        total = np.where(is_rough, total + of_skin, of_smooth)
        error = np.where(is_rough, local + gain * total, error)
        return Source3D(
            self, batch, modes, error, total, peak, callable(source), own is cells, own, places
        )

    def _background(self, level: Array, peak: Array, is_rough: Array) -> Array:
        """About the largest potential of what the cells do not hold."""
        cells = self.mesh[0]
        unit = cells.size_of_potential(self.kernel, np.ones((1, cells.weights.size)))
        return np.where(is_rough, np.abs(level[:, 0]) * unit, peak)

    @functools.cached_property
    def _fitters(self) -> dict[int, Fitter]:
        return {}

    def _smooth(
        self, values: Array, sample: Sample | None, allowed: Array, gain: float
    ) -> tuple[Array, Array, Array, Array]:
        """Each particular solution at the first degree that will do, its `error` and its `spread`.

        Also returns the points at which a scan of the function showed that one would not do.
        """
        polynomials = self.polynomials
        x = self.x
        # The largest potential of a misfit of 1 is that in a ball of the same volume.
        reach = min(
            (self._measure * 3 / (4 * np.pi)) ** (2 / 3) / 2, 1 / max(self.kernel.decay**2, 1e-300)
        )
        found = np.zeros((len(values), 1), values.dtype)
        error = np.full(len(values), np.inf)
        left = np.arange(len(values))
        before = np.full(len(values), np.inf)
        weights = self.weights * self.domain.frame.scale**3
        witnesses = np.zeros((0, 3))
        spread = np.zeros(len(values))
        for degree in DEGREES:
            if not len(left) or 2 * _simplex.count(3, degree) > len(x):
                break
            if degree not in self._fitters:
                self._fitters[degree] = Fitter(polynomials, x, self.weights, degree)
            f, misfit = self._fitters[degree].fit(values[left])
            # A misfit changes sign from one degree's worth of the domain to the next.
            share = reach / (1 + degree / 3)
            if (fits := share * misfit <= allowed[left]).any():
                rows = left[fits]
                p = polynomials.particular(f[fits])
                applied = polynomials.applied(p)
                residual = polynomials.values(applied, x) - values[rows]
                found = np.pad(found, ((0, 0), (0, p.shape[1] - found.shape[1])))
                found[rows] = p
                spread[rows] = total_charge(residual * weights, x, self.kernel.rate)
                rest = 10 * EPS * np.abs(p).sum(axis=1) + gain * spread[rows]
                error[rows] = share * np.abs(residual).max(axis=1) + rest
                if sample is not None and (good := error[rows] <= allowed[rows]).any():
                    rows = rows[good]
                    missed, where = self._scanned(sample, rows, applied[good])
                    error[rows] = np.maximum(error[rows], share * missed + rest[good])
                    witnesses = np.vstack([witnesses, where[error[rows] > allowed[rows]]])
                    # What is far above the misfit at the nodes is a feature that no degree fits.
                    is_hidden = missed > _safety.HIDDEN[3] * np.abs(residual[good]).max(axis=1)
                    misfit[np.isin(left, rows[is_hidden])] = np.inf
            keep = ~(error[left] <= allowed[left]) & (misfit < np.inf)
            keep &= (degree < 10) | (misfit < 0.1 * before[left])
            before[left] = misfit
            left = left[keep]
        return found, error, spread, witnesses

    def _scanned(self, sample: Sample, rows: Array, f: Array) -> tuple[Array, Array]:
        """How far some rows of a function are from their polynomials at most, and where."""
        missed = np.zeros(len(rows))
        where = np.zeros((len(rows), 3))
        f = f[:, : _simplex.count(3, degree_in_use(f))]
        width = self.domain.frame.narrowest * self.domain.frame.scale
        for closer in (1, _CLOSER):
            for plane in planes(self.mesh[0].corners, width / closer):
                fitted = self.polynomials.on_plane(f, *plane.axes)[:, plane.inside]
                off = np.abs(sample(plane.points)[rows] - fitted)
                is_larger = off.max(axis=1) > missed
                where[is_larger] = plane.points[off.argmax(axis=1)[is_larger]]
                missed = np.maximum(missed, off.max(axis=1))
            if missed.any() or f.any():
                break
        return missed, where

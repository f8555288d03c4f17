"""A source's polynomials on tetrahedra, their errors, and the refinement that lowers them."""

import numpy as np

from madbno import _safety
from madbno._arrays import EPS, Array
from madbno._memory import available_bytes
from madbno.geometry._3d._tetrahedra import eighths
from madbno.polynomials import _simplex
from madbno.potentials._3d._elements import Cells
from madbno.potentials._3d._residual import Residual
from madbno.potentials._3d._volume import VolumeMesh3D
from madbno.potentials._errors import Tails, are_least, total_spread
from madbno.potentials._refinement import Sample, SourceFit, SourceRefinement, over_budget

# Refinement stops at this many nodes, or three times those of the first mesh.
_MOST_NODES = 800_000


def refined(
    volume: VolumeMesh3D,
    values: Array,
    sample: Sample | None,
    witnesses: Array,
    tol: float,
    gain: float,
    background: Array,
) -> tuple[SourceFit[Cells], Array, Array]:
    """The last fit; and for each source about its largest potential, and its `total_spread`.

    The potential includes a `background`. Cells are cut only if there is a function to `sample`.
    """
    cells = volume.mesh[0]
    fit = _fitted(cells, values.reshape(len(values), *cells.weights.shape))
    if sample is None:
        size = _size(volume, fit, background)
        total = errors_of(fit)[1].sum(axis=1)
    else:
        affordable = available_bytes() / 2 / (300 + 8 * values.itemsize * len(values))
        most = min(max(_MOST_NODES, 3 * cells.weights.size), affordable) / cells.weights.shape[1]
        refinement = _Refinement(volume, sample, background, tol, gain, most, witnesses)
        fit, size = refinement.run(refinement.checked(fit))
        total = refinement.total_spread(fit, size)

    # Cells with next to nothing in them are left out of the sums.
    volumes = fit.mesh.volumes
    negligible = 0.1 * np.maximum(tol * size[:, None] / 2, 1e-300)
    mass = np.abs(fit.modes).sum(axis=2) * volumes * max(gain, 1.0)
    fit.modes[are_least(mass, negligible) & (mass < negligible * np.cbrt(volumes))] = 0
    return fit, size, total


def errors_of(fit: SourceFit[Cells]) -> tuple[Array, Array]:
    """The error (b, cells) that each cell adds to the potential on itself, and everywhere."""
    cells = fit.mesh
    last, decay, _ = fit.tails
    reach = (np.cbrt(6 * cells.volumes) * 6 / cells.degree) ** 2
    beyond = _simplex.exactness(3, cells.degree) + 1 - cells.degree
    return (
        _safety.NEARBY[3] * last * decay * reach,
        _safety.EVERYWHERE * last * decay**beyond * cells.volumes,
    )


def _fitted(cells: Cells, values: Array) -> SourceFit[Cells]:
    modes = values @ _simplex.to_modes(3, cells.degree)
    last, before = (
        np.linalg.norm(modes[..., _simplex.count(3, d - 1) : _simplex.count(3, d)], axis=2)
        for d in (cells.degree, cells.degree - 1)
    )
    decay = np.clip(last / np.maximum(before, 1e-300), 0.1, 1.0)
    return SourceFit(cells, values, modes, Tails(last, decay, 100 * EPS * np.abs(modes[..., 0])))


def _size(volume: VolumeMesh3D, fit: SourceFit[Cells], background: Array) -> Array:
    own = fit.mesh.size_of_potential(volume.kernel, fit.mesh.values(fit.modes))
    return np.maximum(own, background)


class _Refinement(SourceRefinement[Cells]):
    dim = 3

    def __init__(
        self,
        volume: VolumeMesh3D,
        sample: Sample,
        background: Array,
        tol: float,
        gain: float,
        most_cells: float,
        witnesses: Array,
    ) -> None:
        super().__init__(tol, gain, most_cells, witnesses)
        self._volume = volume
        self._sample = sample
        self._background = background

    def checked(self, fit: SourceFit[Cells]) -> SourceFit[Cells]:
        """The fit, after a look at the witnesses and a few more points."""
        return self.after_misses(fit, *self._residual(fit).at_a_few_points(self.witnesses))

    def total_spread(self, fit: SourceFit[Cells], size: Array) -> Array:
        """The error that the cells cause together, far from themselves."""
        spread = errors_of(fit)[1]
        is_rough = fit.tails.are_rough(spread, fit.mesh.volumes, self.tol * size / self.gain)
        if not is_rough.any():
            return spread.sum(axis=1)
        charges = self._residual(fit).integrals(is_rough.max(axis=0))
        centers = fit.mesh.corners.mean(axis=1)
        return total_spread(spread, is_rough, charges, centers, self._volume.kernel.rate)

    def size(self, fit: SourceFit[Cells]) -> Array:
        return _size(self._volume, fit, self._background)

    def need(self, fit: SourceFit[Cells], allowed: Array) -> Array:
        nearby, spread = errors_of(fit)
        errors = over_budget(nearby, self.gain * spread, allowed) * (fit.mesh.volumes > 1e-18)
        half = np.maximum(allowed[:, None] / 2, 1e-300)
        need = (errors / np.maximum(half, 1e-100 * errors.max(axis=1, keepdims=True))).max(axis=0)
        # While some cells are far worse than others, they may be all that is wrong.
        return np.where(need > 1e-2 * need.max(), need, 0.0)

    def cut(self, fit: SourceFit[Cells], chosen: Array) -> SourceFit[Cells]:
        old = fit.mesh
        new = Cells(eighths(old.corners[chosen]), old.degree)
        parts = self.checked(_fitted(new, self._sample(new.nodes)))
        corners = np.vstack([old.corners[~chosen], new.corners])
        return fit.replaced(chosen, parts, Cells(corners, old.degree))

    def scanned(self, fit: SourceFit[Cells], chosen: Array) -> tuple[Array, Array]:
        frame = self._volume.domain.frame
        return self._residual(fit).scanned(chosen, frame.narrowest * frame.scale)

    def _residual(self, fit: SourceFit[Cells]) -> Residual:
        return Residual(self._sample, fit.mesh.corners, fit.mesh.degree, fit.modes)

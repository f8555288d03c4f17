"""A source's polynomials on tetrahedra, their errors, and the refinement that lowers them."""

from collections.abc import Callable
from typing import NamedTuple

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

# Refinement stops at this many nodes, or three times those of the first mesh.
_MOST_NODES = 800_000

Sample = Callable[[Array], Array]


class Fitted(NamedTuple):
    """A batch of sources on tetrahedra."""

    cells: Cells
    modes: Array  # (b, cells, modes)
    tails: Tails

    def errors(self) -> tuple[Array, Array]:
        """The error, (b, cells), that each cell adds to the potential on itself, and everywhere."""
        cells, (last, decay, _) = self.cells, self.tails
        reach = (np.cbrt(6 * cells.volumes) * 6 / cells.degree) ** 2
        beyond = _simplex.exactness(3, cells.degree) + 1 - cells.degree
        return (
            _safety.NEARBY[3] * last * decay * reach,
            _safety.EVERYWHERE * last * decay**beyond * cells.volumes,
        )


def refined(
    volume: VolumeMesh3D,
    values: Array,
    sample: Sample | None,
    witnesses: Array,
    tol: float,
    gain: float,
    background: Array,
) -> tuple[Fitted, Array, Array]:
    """The last fit; and for each source about its largest potential, and its `total_spread`.

    The potential includes a `background`. Cells are cut only if there is a function to `sample`.
    Once none needs cutting, those that are new are scanned for features between their nodes. A
    point at which one was seen is a witness: it is tried on every later fit, so the feature cannot
    be lost again.
    """
    cells, kernel, domain = volume.mesh[0], volume.kernel, volume.domain
    each = cells.weights.shape[1]
    affordable = available_bytes() / 2 / (300 + 8 * values.itemsize * len(values))
    most = min(max(_MOST_NODES, 3 * cells.weights.size), affordable) / each
    fitted, witnesses = _fit(cells, values.reshape(len(values), -1, each), sample, witnesses)
    is_new = np.ones(len(cells.corners), bool)
    while True:
        cells = fitted.cells
        size = np.maximum(cells.size_of_potential(kernel, cells.values(fitted.modes)), background)
        half = np.maximum(tol * size[:, None] / 2, 1e-300)
        nearby, spread = fitted.errors()
        total = spread.sum(axis=1)
        if sample is None:
            break
        over = (nearby > half) | ~are_least(gain * spread, half)
        errors = (nearby + gain * spread) * over * (cells.volumes > 1e-18)
        need = (errors / np.maximum(half, 1e-100 * errors.max(axis=1, keepdims=True))).max(axis=0)
        count = min(int(most - len(need)) // 7, int((need > 1e-2 * need.max()).sum()))
        if count > 0:
            cut = np.isin(np.arange(len(need)), np.argsort(-need, kind="stable")[:count])
            new = Cells(eighths(cells.corners[cut]), cells.degree)
            added, witnesses = _fit(new, sample(new.nodes), sample, witnesses)
            fitted = _joined(fitted, ~cut, added)
            is_new = np.append(is_new[~cut], np.ones(len(new.corners), bool))
            continue
        residual = Residual(sample, cells.corners, cells.degree, fitted.modes)
        if is_new.any():
            missed, where = residual.scanned(is_new, domain.frame.narrowest * domain.frame.scale)
            tails, is_hidden = fitted.tails.with_missed(missed, 3)
            fitted, witnesses = fitted._replace(tails=tails), _with(witnesses, where[is_hidden])
            is_new[:] = False
            continue
        if (is_rough := fitted.tails.are_rough(spread, cells.volumes, tol * size / gain)).any():
            charges, centers = residual.integrals(is_rough.max(axis=0)), cells.corners.mean(axis=1)
            total = total_spread(spread, is_rough, charges, centers, kernel.rate)
        break
    # Cells with next to nothing in them are left out of the sums.
    mass = np.abs(fitted.modes).sum(axis=2) * cells.volumes * max(gain, 1.0)
    fitted.modes[are_least(mass, 0.1 * half) & (mass < 0.1 * half * np.cbrt(cells.volumes))] = 0
    return fitted, size, total


def _fit(
    cells: Cells, values: Array, sample: Sample | None, witnesses: Array
) -> tuple[Fitted, Array]:
    """The fit, checked at a few more points; and the witnesses, with any new ones."""
    degree = cells.degree
    modes = values @ _simplex.to_modes(3, degree)
    last, before = (
        np.linalg.norm(modes[..., _simplex.count(3, d - 1) : _simplex.count(3, d)], axis=2)
        for d in (degree, degree - 1)
    )
    decay = np.clip(last / np.maximum(before, 1e-300), 0.1, 1.0)
    tails = Tails(last, decay, 100 * EPS * np.abs(modes[..., 0]))
    if sample is not None:
        missed, where = Residual(sample, cells.corners, degree, modes).at_a_few_points(witnesses)
        tails, is_hidden = tails.with_missed(missed, 3)
        witnesses = _with(witnesses, where[is_hidden])
    return Fitted(cells, modes, tails), witnesses


def _with(points: Array, more: Array) -> Array:
    return np.unique(np.vstack([points, more]), axis=0)


def _joined(old: Fitted, kept: Array, new: Fitted) -> Fitted:
    def join(first: Array, second: Array) -> Array:
        return np.hstack([first[:, kept], second])

    cells = Cells(np.vstack([old.cells.corners[kept], new.cells.corners]), old.cells.degree)
    return Fitted(cells, join(old.modes, new.modes), Tails(*map(join, old.tails, new.tails)))

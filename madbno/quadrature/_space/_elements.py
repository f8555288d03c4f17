"""A source's polynomials on tetrahedra, their errors, and the refinement that lowers them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madbno._arrays import EPS, Array, dots, norms
from madbno._memory import available_bytes
from madbno.equations._equation import Equation
from madbno.geometry._space import _simplex
from madbno.geometry._space._domain import SpaceDomain
from madbno.geometry._space._tetrahedra import eighths, volumes
from madbno.geometry._space._vectors import areas, units
from madbno.kernels._densities import Densities
from madbno.kernels._direct import direct_sum
from madbno.kernels._points import Points

SKIN_DEGREE = 4

# Refinement stops at this many nodes, or three times those of the first mesh.
_MOST_NODES = 800_000

# A fit errs by up to this multiple of its last modes. More is a feature that it missed.
_HIDDEN = 30

# The error in the potential over: the modes that a cell misses, times its width squared.
_NEARBY = 0.004


class Cells:
    """Tetrahedra with the nodes of one degree."""

    def __init__(self, corners: Array, degree: int) -> None:
        self.corners, self.degree, self.volumes = corners, degree, volumes(corners)
        local, weights = _simplex.rule(3, degree)
        self.nodes, self.weights = _simplex.mapped(corners, local), np.outer(self.volumes, weights)

    def values(self, modes: Array) -> Array:
        """At the nodes."""
        return modes @ _simplex.modes(_simplex.rule(3, self.degree)[0], self.degree).T

    def probes(self, count: int) -> Array:
        """About so many points between the nodes, (cells, k, 3)."""
        return _simplex.mapped(self.corners, _scattered(max(count // len(self.corners), 8)))

    def size_of_potential(self, equation: Equation, values: Array) -> Array:
        """About the largest for each source, by the plain rule at a few places."""
        charges = values.reshape(len(values), *self.weights.shape) * self.weights
        mass = np.abs(charges).sum(axis=2) / np.cbrt(self.volumes)
        share = (mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300)).max(
            axis=0, initial=0.0
        )
        chosen = np.append(np.argsort(-share)[:12], np.arange(0, len(share), 1 + len(share) // 20))
        # The corners are as far from the nodes as may be.
        sites = Points(self.nodes.reshape(-1, 3)), Points(self.corners[chosen, 0])
        found = direct_sum(
            equation._green(3), *sites, Densities(charges.reshape(len(charges), self.weights.size))
        )
        return np.abs(found[:, 0]).max(axis=1)


class Skin:
    """What lies between flat triangles and a sphere, with nodes halfway through it."""

    def __init__(self, domain: SpaceDomain, corners: Array, sphere: Array) -> None:
        self.corners, self.sphere = corners, sphere
        local, weights = _simplex.rule(2, SKIN_DEGREE)
        center = np.reshape([s.center for s in domain._spheres], (-1, 1, 3))[sphere]
        radius = np.reshape([s.radius for s in domain._spheres], (-1, 1))[sphere]
        away, vectors = _simplex.mapped(self.corners, local) - center, areas(self.corners)[:, None]
        r, slant = norms(away), dots(units(away), units(vectors))
        # Its volume over each unit of the triangles' area.
        self.thickness = (radius**3 - r**3) / (3 * r**2) * slant
        middle = 0.75 * (radius + r) * (radius**2 + r**2) / (radius**2 + radius * r + r**2)
        self.nodes, self._offset = center + units(away) * middle[..., None], (middle - r) * slant
        self.weights = self.thickness * weights * norms(vectors)

    def fit(self, values: Array, allowed: Array) -> tuple[Array, Array]:
        """The values (b, nodes) that matter, and the error on each triangle."""
        f = values.reshape(len(values), *self.weights.shape)
        level, width = np.abs(f * self.thickness).max(axis=2), np.sqrt(norms(areas(self.corners)))
        matters = level.max(axis=1, initial=0.0) > 0.02 * allowed
        tail = np.abs(self.densities(values)[:, :, 0, -SKIN_DEGREE - 1 :]).max(axis=2)
        errors = level * self.thickness.max(axis=1) / 2 + 0.03 * tail * width
        return values * matters[:, None], np.where(matters[:, None], errors, level)

    def densities(self, values: Array) -> Array:
        """The modes of the single and the double layer that have the same first moments."""
        sigma = values.reshape(len(values), *self.weights.shape) * self.thickness
        return np.stack([sigma, sigma * self._offset], axis=2) @ _simplex.to_modes(2, SKIN_DEGREE)


class Fitted(NamedTuple):
    """Arrays (b, cells, ...): modes, and the errors in the potential near a cell and all over."""

    modes: Array
    nearby: Array
    spread: Array

    @property
    def error(self) -> Array:
        """For each source."""
        return self.nearby.max(axis=1) + self.spread.sum(axis=1)


def refined(
    equation: Equation,
    cells: Cells,
    values: Array,
    sample: Callable[[Array], Array] | None,
    tol: float,
    gain: float,
    background: Array,
) -> tuple[Cells, Fitted, Array]:
    """The last cells, the fit on them, and about the largest potential of each source.

    That includes a `background`. Cells are cut only if there is a function to `sample`.
    """
    each = cells.weights.shape[1]
    affordable = available_bytes() / 2 / (300 + 8 * values.itemsize * len(values))
    most = min(max(_MOST_NODES, 3 * cells.weights.size), affordable) / each
    probes = min(60_000, 10**7 // len(values)) // len(cells.corners)
    fitted = _fit(cells, values.reshape(len(values), -1, each), sample, probes, gain)
    while True:
        size = np.maximum(cells.size_of_potential(equation, cells.values(fitted.modes)), background)
        half = np.maximum(tol * size[:, None] / 2, 1e-300)
        over = (fitted.nearby > half) | ~_are_least(fitted.spread, half)
        errors = (fitted.nearby + fitted.spread) * over * (cells.volumes > 1e-18) / half
        need = errors.max(axis=0)
        count = min(int(most - len(need)) // 7, int((need > 1e-2 * need.max()).sum()))
        if sample is None or count <= 0:
            break
        cut = np.isin(np.arange(len(need)), np.argsort(-need, kind="stable")[:count])
        new, probes = Cells(eighths(cells.corners[cut]), cells.degree), probes // 8
        added = _fit(new, sample(new.nodes), sample, probes, gain)
        fitted = Fitted(*(np.hstack([a[:, ~cut], b]) for a, b in zip(fitted, added, strict=True)))
        cells = Cells(np.vstack([cells.corners[~cut], new.corners]), cells.degree)
    # Cells with next to nothing in them are left out of the sums.
    mass = np.abs(fitted.modes).sum(axis=2) * cells.volumes * gain
    fitted.modes[_are_least(mass, 0.1 * half) & (mass < 0.1 * half * np.cbrt(cells.volumes))] = 0
    return cells, fitted, size


def _are_least(values: Array, total: Array) -> Array:
    """The smallest in each row that together stay within a total."""
    ranked = np.sort(values, axis=1)
    return values <= np.where(np.cumsum(ranked, axis=1) <= total, ranked, 0.0).max(
        axis=1, keepdims=True
    )


def _fit(
    cells: Cells, values: Array, sample: Callable[[Array], Array] | None, probes: int, gain: float
) -> Fitted:
    degree = cells.degree
    modes = values @ _simplex.to_modes(3, degree)
    last, before = (
        np.linalg.norm(modes[..., _simplex.count(3, d - 1) : _simplex.count(3, d)], axis=2)
        for d in (degree, degree - 1)
    )
    decay = np.clip(last / np.maximum(before, 1e-300), 0.1, 1.0)
    if sample is not None:
        local = _scattered(max(probes, 8))
        missed = (
            sample(_simplex.mapped(cells.corners, local)) - modes @ _simplex.modes(local, degree).T
        )
        missed = np.abs(missed).max(axis=2)
        is_hidden = missed > _HIDDEN * np.maximum(last, 100 * EPS * np.abs(modes[..., 0]))
        last, decay = np.where(is_hidden, missed, last), np.where(is_hidden, 1.0, decay)
    beyond = _simplex.exactness(3, degree) + 1 - degree
    nearby = _NEARBY * last * decay * np.cbrt(6 * cells.volumes) ** 2 * (6 / degree) ** 2
    return Fitted(modes, nearby, 0.02 * gain * last * decay**beyond * cells.volumes)


@functools.lru_cache(maxsize=16)
def _scattered(count: int) -> Array:
    """Local coordinates that fill the tetrahedron evenly."""
    cube = (0.5 + np.arange(1, count + 1)[:, None] / 1.2207440846 ** np.arange(1, 4)) % 1
    return 0.002 + 0.992 * np.diff(np.sort(cube, axis=1), axis=1, prepend=0.0)

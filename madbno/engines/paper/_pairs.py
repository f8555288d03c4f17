"""Training pairs for a boundary map, as the paper makes them: mixtures of three samples."""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, as_count, norms
from madbno._memory import require_memory
from madbno.engines.mfs._2d._basis import Basis2D
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._region import Region2D
from madbno.problem._2d import Problem2D
from madbno.summation._points import Points

# The box of the sources, and their least distance from the boundary, for the unit square.
_BOX = 7.0
_CLEARANCE = 1e-3

_TERMS = 3
_CHUNK = 500


@dataclass(frozen=True)
class RandomSources:
    """The paper's sampler, also chosen by ``sampler="paper"``.

    Each sample mixes three fundamental solutions with convex weights: ln r², or else J₀ or Y₀.
    For the unit square the sources are uniform in [−7, 7]², and at least 1e-3 outside; the box
    moves and scales with the domain. Few come close, so corners and holes are learned poorly.

    Parameters
    ----------
    count
        The number of samples.
    seed
        For the sources and the weights.
    """

    count: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        as_count(self.count, "count")


def random_points(count: int, domain: Region2D, rng: np.random.Generator) -> Points:
    """The charges of so many samples: uniform in the paper's box, and outside the domain."""
    side = domain.frame.extent.max()
    found = np.zeros((0, 2))
    while len(found) < _TERMS * count:
        x = side * rng.uniform(-_BOX, _BOX, (_TERMS * count, 2)) - domain.frame.extent / 2
        clear = norms(domain.locator.nearest(x) - x) >= _CLEARANCE * side
        found = np.vstack([found, x[clear & ~domain.locator.contains(x, 0.0)]])
    found = found[: _TERMS * count]
    return Points(np.broadcast_to(domain.frame.center, found.shape), found)


class Pairs:
    """The known and the unknown boundary data of many solutions, each (count, n).

    They are normalised as in the paper: ∂u/∂n is in units of the domain's side, and at most 1.
    If constants are solutions, the first Dirichlet value is taken off u.
    """

    def __init__(
        self,
        problem: Problem2D,
        boundary: BoundaryMesh2D,
        sampler: RandomSources,
        sites: Points | None,
    ) -> None:
        """The sources are the sampler's own, or else are drawn from `sites`."""
        domain = problem.domain
        rng = np.random.default_rng(sampler.seed)
        count = sampler.count
        n = len(boundary)
        require_memory(32 * n * (count + n), f"{count:,} samples at {n:,} nodes", "Use fewer.")
        self.rows = problem.rows[boundary.piece]
        self._side = domain.frame.extent.max()
        # The weights of the nodes in the constant that is taken off u.
        self._level = np.zeros(n)
        if problem.has_null_space:
            self._level = boundary.weights / boundary.weights.sum()
        elif problem.kernel.has_constant_solutions:
            self._level[self.rows.gives_u.argmax()] = 1.0

        if sites is None:
            sites = random_points(count, domain, rng)
        else:
            sites = sites[rng.integers(len(sites), size=_TERMS * count)]
        first = rng.random(count)
        second = rng.random(count) * (1 - first)
        weights = np.column_stack([first, second, 1 - first - second])
        is_regular = rng.random(len(sites)) < 0.5
        self.known, self.unknown = np.empty((2, count, n))
        for lo in range(0, count, _CHUNK):
            rows = slice(lo, lo + _CHUNK)
            terms = slice(_TERMS * lo, _TERMS * (lo + _CHUNK))
            basis = Basis2D(problem.kernel, sites[terms], domain.frame.size)
            each = basis.each(boundary.points, gradient=True, whole=True)
            if len(each) > len(basis):  # The parts of G are −Y₀ / 4 and J₀ / 4.
                real, imaginary = np.split(each, 2)
                each = np.where(is_regular[terms, None, None], imaginary, -real)
            mixed = np.einsum("st,stin->sin", weights[rows], each.reshape(-1, _TERMS, 3, n))
            u = mixed[:, 0] - (mixed[:, 0] @ self._level)[:, None]
            flux = self._side * np.einsum("sin,ni->sn", mixed[:, 1:], boundary.normals)
            largest = np.abs(flux).max(axis=1, keepdims=True)
            self.known[rows] = self.rows.data_of(u, flux) / largest
            self.unknown[rows] = self.rows.complement.data_of(u, flux) / largest

    def boundary_map(self, weights: Array) -> Array:
        """The M with unknown = known @ M for any data, from a W that maps the normalised ones."""
        has_slope = self.rows.has_slope
        matrix = weights * np.outer(
            np.where(has_slope, self._side, 1), np.where(has_slope, 1, 1 / self._side)
        )
        if has_slope.all():
            return matrix - (matrix @ self._level)[:, None]
        return matrix + np.outer(self._level, has_slope - ~has_slope @ matrix)

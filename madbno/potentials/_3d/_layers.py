"""Layer potentials of polynomial densities on triangles, in a frame where sizes are near 1."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _simplex
from madbno.potentials._3d._polar import moments
from madbno.potentials._near_field import CorrectedSum, Corrections, SumOptions
from madbno.summation._densities import Densities
from madbno.summation._points import Points

# Values of `moments` that are held at once.
_CHUNK_VALUES = 2**22

# Closer than this to a node of the far rule, taking its term off again would lose too many digits.
_ON_A_NODE = 1e-5


class TriangleSum(CorrectedSum):
    """∫ G σ + ∫ ∂G/∂n_y μ at fixed targets, for densities of one degree on each triangle.

    The plain rule has `order`² nodes. Targets that lie on one are left to the next higher order.
    """

    def __init__(
        self, options: SumOptions, corners: Array, degree: int, x: Array, order: int | None = None
    ) -> None:
        order = order or plain_order(degree)
        self._corners = corners
        self._degree = degree
        self._order = order
        self._rule = _simplex.conical(2, order)
        y = _simplex.mapped(corners, self._rule[0]).reshape(-1, 3)
        self._is_clear = KDTree(y).query(x, distance_upper_bound=_ON_A_NODE)[0] >= _ON_A_NODE
        self._is_clear |= order > degree + 4
        self._x = x[self._is_clear]
        super().__init__(options, Points(y), Points(self._x))
        self._finer = None
        if not self._is_clear.all():
            self._finer = TriangleSum(options, corners, degree, x[~self._is_clear], order + 1)

    def apply(self, densities: Array) -> Array:
        """The potential (b, m), for the modes (b, triangles, 2, modes) of σ and μ."""
        count = len(densities)
        local, weights = self._rule
        vectors = areas(self._corners)
        at_nodes = densities @ (_simplex.modes(local, self._degree).T * weights)
        at_nodes *= norms(vectors)[:, None, None]
        charges = at_nodes[:, :, 0].reshape(count, -1) if densities[:, :, 0].any() else None
        dipoles = None
        if charges is None or densities[:, :, 1].any():
            dipoles = (at_nodes[:, :, 1, :, None] * units(vectors)[:, None]).reshape(count, -1, 3)
        monomials = densities @ _simplex.to_monomials(2, self._degree)
        monomials = monomials.reshape(count, len(vectors), -1)
        clear = self._sum(Densities(charges, dipoles), lambda cells: monomials[:, cells])
        if self._finer is None:
            return clear
        values = np.empty((count, len(self._is_clear)), clear.dtype)
        values[:, self._is_clear] = clear
        values[:, ~self._is_clear] = self._finer.apply(densities)
        return values

    def _corrections(self) -> Iterator[Corrections]:
        kernel = self._options.kernel
        tol = self._options.tol
        degree = self._degree
        ratio = near_triangles(tol, degree, self._order)
        width = 2 * _simplex.count(2, degree)
        for cell, target in near_pairs(self._corners, self._x, ratio, width):
            missed, _ = moments(
                kernel, self._corners[cell], self._x[target], degree, tol, self._rule
            )
            yield Corrections(cell, target, missed.reshape(len(cell), width))


def plain_order(degree: int) -> int:
    """The nodes along each direction of the plain rule, for densities of a degree."""
    return degree + (2 if degree < 3 else 1)


def near_triangles(tol: float, degree: int, order: int) -> float:
    """Within how many of a triangle's radii its plain rule misses the tolerance."""
    return max(1.6, (1e-3 / tol) ** (1 / (2 * order - 2 - degree / 2)))


def balls_of(corners: Array, ratio: float) -> tuple[Array, Array]:
    """The centroid of each cell, and so many of its radii."""
    middles = corners.mean(axis=1)
    return middles, ratio * norms(corners - middles[:, None]).max(axis=1)


def near_pairs(corners: Array, x: Array, ratio: float, width: int) -> Iterator[tuple[Array, Array]]:
    """Cells and the targets within so many of their radii, in chunks for `width` values each."""
    middles, reach = balls_of(corners, ratio)
    tree = KDTree(x)
    counts = tree.query_ball_point(middles, reach, return_length=True)
    chunk = np.cumsum(counts) * width // _CHUNK_VALUES
    for cells in np.split(np.arange(len(corners)), 1 + np.flatnonzero(np.diff(chunk))):
        found = tree.query_ball_point(middles[cells], reach[cells])
        cell = np.repeat(cells, counts[cells])
        target = np.fromiter(itertools.chain(*found), int)
        step = 2 * _CHUNK_VALUES // width
        for lo in range(0, len(cell), step):
            yield cell[lo : lo + step], target[lo : lo + step]


def by_cell(cell: Array) -> Iterator[tuple[int, slice]]:
    """Each cell in a chunk of `near_pairs`, and where its pairs are."""
    cells, starts = np.unique(cell, return_index=True)
    ends = itertools.pairwise([*starts, len(cell)])
    return zip(cells, itertools.starmap(slice, ends), strict=True)

"""Recursive skeletonisation of a kernel matrix in 3D: the boxes, and the skeleton of each.

A box's sources act on everything outside it through a few of them, and its tests are acted on
through a few. Neighbours enter the search for those one by one, and proxies on a sphere stand for
all that is further off. The skeletons of two boxes are their parent's members.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from madbno._arrays import Array, norms, spiral
from madbno._threads import blas_threads, run_chunks
from madbno.linalg._boxes import Box, BoxTree, Halves
from madbno.linalg._interpolative import Interpolative
from madbno.linalg._kernel_matrix import Items, LayerMatrix

T = TypeVar("T")

# The radius of the proxies' sphere over the box's, and their degree for each digit in base e.
_RADIUS = 1.5
_PER_DIGIT = 1.4

# Where a box may be cut, as shares of its extent, and the most members that are looked at for that.
_CUTS = np.array([0.5, 0.42, 0.58, 0.33, 0.67])
_LOOKED_AT = 2000

# Of the neighbours at the distance d, one is kept in each cube whose side is this × d / the digits
# in base e.
_CUBE = 6.0

# Those that are kept in a cube that stands alone; and so few neighbours that all are.
_ALONE = 48
_FEW = 100

# Odd numbers that mix a cube's three indices into one key.
_MIXING = np.array([0x1F123BB5159A55E5, 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D])


def halved_tree(
    sources: Items, tests: Items | None, is_leaf: Callable[[int, int], bool]
) -> BoxTree:
    """The tree with the sources as rows, and any tests as columns. `is_leaf` takes their counts."""

    def divide(rows: Array, columns: Array, _: None) -> Halves | None:
        if is_leaf(len(rows), len(columns)):
            return None
        x, radii = sources.centers[rows], sources.radii[rows]
        if tests is not None:
            x, radii = (
                np.vstack([x, tests.centers[columns]]),
                np.append(radii, tests.radii[columns]),
            )
        is_below = _halved(x, radii)
        return Halves(is_below[: len(rows)], is_below[len(rows) :])

    return BoxTree(len(sources.centers), 0 if tests is None else len(tests.centers), divide)


def upwards(tree: BoxTree, work: Callable[[Box], T]) -> Iterator[list[tuple[Box, T]]]:
    """Work on all the boxes, in rounds of independent ones, and yield each round's results.

    A height takes two rounds, since the second has only the skeletons of the first to look at.
    """
    for level in tree.levels():
        for boxes in (level[::2], level[1::2]) if len(level) > 2 else (level,):
            results: dict[Box, T] = {}

            def one(i: int, _: int, boxes: list[Box] = boxes, results: Any = results) -> None:
                results[boxes[i]] = work(boxes[i])

            with blas_threads(1 if len(boxes) > 1 else None):
                run_chunks(one, len(boxes), 1)
            yield [(box, results[box]) for box in boxes]


def _halved(x: Array, radii: Array) -> Array:
    """Marks for the balls below a plane that runs through few, and leaves many on each side."""
    lo, extent = x.min(axis=0), np.ptp(x, axis=0)
    if extent.max() < 1e-12:
        return np.arange(len(x)) < len(x) // 2
    some = slice(None, None, 1 + len(x) // _LOOKED_AT)
    axes = np.flatnonzero(extent > 0.6 * extent.max())
    cuts = lo[axes, None] + extent[axes, None] * _CUTS
    apart = x[some, axes, None] - cuts
    share = (apart < 0).mean(axis=0)
    width = np.maximum(1.5 * radii[some], 0.03 * extent.max())
    crossed = (np.abs(apart) < width[:, None, None]).mean(axis=0)
    cost = (crossed + 0.02) / (share * (1 - share) + 1e-3) / extent[axes, None]
    axis, cut = np.unravel_index(cost.argmin(), cost.shape)
    return x[:, axes[axis]] < cuts[axis, cut]


class Active:
    """The items of one side that are left, in the boxes that have not been merged."""

    def __init__(self, items: Items, tree: BoxTree, leaves: dict[Box, Array]) -> None:
        sizes = {name: getattr(items, name).copy() for name in ("scale", "charge", "dipole")}
        self.items = items._replace(**sizes)
        self._boxes = boxes = tree.boxes
        self.members: dict[Box, Array] = {}
        self._counts = np.zeros(len(boxes), int)
        self._centers = np.zeros((len(boxes), 3))
        self._radii = np.zeros(len(boxes))
        self._squares = np.zeros((len(boxes), 2))  # Of all the charges and dipoles that it had.
        for box, index in leaves.items():
            self._squares[box.number] = [
                (a[index] ** 2).sum() for a in (items.charge, items.dipole)
            ]
            self._keep(box, index)

    def of(self, box: Box) -> Array:
        """The members of a box that is about to be skeletonised."""
        return np.concatenate([self.members[own] for own in box.children or (box,)])

    def reduce(self, box: Box, skeleton: Array, rest: Array, weights: Array) -> None:
        """Leave only its skeleton in a box, which takes the place of its children.

        An item of the skeleton now carries some of the rest, so an error in it counts for more:
        its scale s becomes √(s² + Σ (weight × scale)²). Without that, errors grow with each level.
        """
        items = self.items
        carried = norms(weights * items.scale[rest])
        gain = np.hypot(1.0, carried / items.scale[skeleton])
        for sizes in (items.scale, items.charge, items.dipole):
            sizes[skeleton] *= gain
        self._keep(box, skeleton)

    def _keep(self, box: Box, index: Array) -> None:
        i = box.number
        for child in box.children:
            del self.members[child]
            self._counts[child.number] = 0
            self._squares[i] += self._squares[child.number]
            self._squares[child.number] = 0
        self.members[box] = index
        self._counts[i] = len(index)
        if len(index):
            self._centers[i], self._radii[i] = _ball(self.items, index, self.items.radii)

    def around(self, box: Box, center: Array, radius: float, proxies: int) -> tuple[Array, float]:
        """The items of other boxes that reach into a ball, and the weight of a proxy for the rest.

        If the rest are no more than the proxies, they are listed too, and the weight is 0.
        """
        is_other = self._counts > 0
        is_other[[own.number for own in (box, *box.children)]] = False
        others = np.flatnonzero(is_other)
        distance = norms(self._centers[others] - center)
        close = others[distance < radius + self._radii[others]]
        near = self._joined(close)
        near = near[norms(self.items.centers[near] - center) < radius + self.items.radii[near]]
        if self._counts[others].sum() <= len(near) + proxies:
            return self._joined(others), 0.0
        fading = (radius / np.maximum(distance, radius)) ** 2
        squares = fading @ self._squares[others] @ [1, (3 / radius) ** 2]
        return near, math.sqrt(squares / proxies)

    def _joined(self, numbers: Array) -> Array:
        members = (self.members[self._boxes[number]] for number in numbers.tolist())
        return np.concatenate([np.zeros(0, int), *members])


def _ball(items: Items, index: Array, radii: Array) -> tuple[Array, float]:
    x = items.centers[index]
    center = (x.min(axis=0) + x.max(axis=0)) / 2
    return center, float((norms(x - center) + radii[index]).max())


def outside(
    matrix: LayerMatrix,
    index: Array,
    are_sources: bool,
    box: Box,
    others: Active,
    tol: float,
    on_a_surface: bool = False,
) -> list[Array]:
    """Scaled blocks with a row for each of a box's sources or tests, for all that is outside it.

    If all lie `on_a_surface`, and the result is checked, a sample of the neighbours will do.
    """
    own = matrix.sources if are_sources else matrix.tests
    center, inner = _ball(own, index, own.radii / 2)
    radius = max(_RADIUS * inner, _ball(own, index, own.reach)[1], 1e-9)
    count = math.ceil((_PER_DIGIT * -math.log(tol) + matrix.wavenumber * radius / 1.2) ** 2)
    near, weight = others.around(box, center, radius, count)
    shares = np.ones(len(near))
    if on_a_surface and len(near) > _FEW:
        near, shares = _thinned(others.items, near, own, index, tol)
    block = matrix.block(index, near) if are_sources else matrix.block(near, index).T
    block *= others.items.scale[near] * shares
    if not weight:
        return [block]
    proxies = center + radius * spiral(count)
    far = matrix.at_proxies(index, proxies) if are_sources else matrix.of_proxies(proxies, index).T
    far *= weight
    return [block, far]


def _thinned(
    items: Items, near: Array, own: Items, index: Array, tol: float
) -> tuple[Array, Array]:
    """Some of the `near` items, and factors with which they stand for the others.

    At a distance d from the box's members their fields are smooth, so the largest item in each
    cube of a fraction of d will do.
    """
    x = items.centers[near]
    distance = np.full(len(near), np.inf)
    radii = own.radii[index]
    size = np.ceil(np.log2(np.maximum(radii / max(radii.max(), 1e-300), 1 / 16)))
    for group in (size == s for s in np.unique(size)):
        apart = KDTree(own.centers[index[group]]).query(x, eps=0.1)[0]
        distance = np.minimum(distance, apart / 1.05 - radii[group].max() - items.radii[near])
    is_apart = distance > 1e-9
    if not is_apart.any():
        return near, np.ones(len(near))
    kept, near, x, distance = near[~is_apart], near[is_apart], x[is_apart], distance[is_apart]
    level = np.floor(2 * np.log2(_CUBE / -math.log(tol) * distance))
    cubes = np.floor(x / 2 ** (level[:, None] / 2)).astype(np.int64)
    key = cubes @ _MIXING + level.astype(np.int64)
    if items.kind is not None:
        key += 4099 * items.kind[near]
    squares = items.charge[near] ** 2 + (2 * items.dipole[near] / distance) ** 2
    order = np.lexsort((-squares, key))
    _, first, cube = np.unique(key[order], return_index=True, return_inverse=True)
    # On a sheet the next cubes help to pin a field down. A wire or a small body has few of those.
    middles = x[order[first]]
    sides = 2 ** (level[order[first]] / 2)
    around = KDTree(middles).query_ball_point(middles, 1.7 * sides, return_length=True)
    is_kept = np.arange(len(order)) - first[cube] < np.ceil(_ALONE / around**2)[cube]
    shares = np.bincount(cube, squares[order]) / np.bincount(cube, squares[order] * is_kept)
    shares = np.sqrt(shares)[cube[is_kept]]
    return np.append(kept, near[order[is_kept]]), np.append(np.ones(len(kept)), shares)


def skeleton_of(blocks: Sequence[Array], scale: Array, tol: float) -> Interpolative:
    """The rows of the blocks, from a few of them and real weights; to `tol` after the scaling.

    The pivots are those of Cholesky's method for the Gram matrix. That is all matrix products, and
    serves down to 1e-7 of the largest row.
    """
    gram = np.zeros((len(scale), len(scale)))
    for block in blocks:
        for part in _real_parts(block):
            gram += part @ part.T
    gram *= scale
    gram *= scale[:, None]
    largest = gram.diagonal().max(initial=0.0)
    if largest <= tol * tol:
        return Interpolative(np.zeros(0, int), np.arange(len(scale)), np.zeros((0, len(scale))))
    r, pivots, rank, _ = lapack.dpstrf(gram.T, max(tol * tol, 4e-15 * largest), overwrite_a=True)
    skeleton, rest = np.split(pivots.astype(int) - 1, [rank])
    weights = blas.dtrsm(1.0, r[:rank, :rank], r[:rank, rank:]) if len(rest) else r[:rank, rank:]
    return Interpolative(skeleton, rest, weights * scale[skeleton, None] / scale[rest])


def _real_parts(block: Array) -> list[Array]:
    if not np.iscomplexobj(block):
        return [block]
    if block.flags.c_contiguous:
        return [block.view(float)]
    return [np.asfortranarray(block.real), np.asfortranarray(block.imag)]


def product(matrix: Array, columns: Array) -> Array:
    """`matrix @ columns`, for which a complex column of a real matrix is a pair of real ones."""
    if np.iscomplexobj(matrix) or not np.iscomplexobj(columns):
        return matrix @ columns
    return (matrix @ np.ascontiguousarray(columns).view(matrix.dtype)).view(columns.dtype)

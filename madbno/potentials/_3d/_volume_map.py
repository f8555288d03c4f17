"""A particular solution in 3D as one linear map of the source's values at the nodes.

    V = −P + ∫ G (f − L P)

L P is the polynomial that fits f beside the boundary. What is left is then small there, so that V
has hardly any singularity along the edges. Its integral is the plain rule, as a `SkeletonMatrix`,
plus a block for each cell with what that rule misses nearby.

Each target has a *direction*: it reads V's derivative along that, or V itself if that is zero.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno._memory import require_memory
from madbno.equations._equation import Kernel
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._kernel_matrix import Items
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, SparseMatrix
from madbno.linalg._skeleton_matrix import SkeletonMatrix
from madbno.polynomials import _simplex
from madbno.potentials._3d._cells import near_weights, reduced
from madbno.potentials._3d._elements import SKIN_DEGREE
from madbno.potentials._3d._layers import by_cell, near_pairs
from madbno.potentials._3d._polar import NO_RULE, moments
from madbno.potentials._3d._potential import for_differences
from madbno.potentials._3d._volume import VolumeMesh3D
from madbno.potentials._near_field import SumOptions
from madbno.summation._direct import kernel_matrix
from madbno.summation._points import Points

# A usual slope of a solution of size 1.
_SLOPE = 3.0

# The polynomial's degree beyond that of the cells, which a learned operator still resolves; the
# layer that it is fitted in, in widths of a cell; and the least singular value that is kept.
_HIGHER = 4
_LAYER = 0.3
_CUTOFF = 1e-3

# The integral's tolerance is no finer than this. A smooth source leaves little to integrate, and
# the mesh resolves no other that well.
_FINEST = 1e-5

# The tolerances of the near blocks and of the skeletons, over that of the integral.
_OF_BLOCKS = 0.3
_OF_SKELETONS = 10.0

# What the map and its copy in a module take: for each node, and for each mode at each target.
_BYTES_PER_NODE = 6000
_BYTES_PER_MODE = 1000

# A node this close to a target is left to its cell's block, which float32 could not take off again.
_ON_A_NODE = 1e-3

# The skin's triangles are near within so many radii.
_NEAR_SKIN = 2.0

# The nodes of a cell, some targets, and the exact entries between them.
_Exact = tuple[Array, Array, Array]


def volume_map(volume: VolumeMesh3D, x: Array, directions: Array) -> LinearMap:
    """The map from f at the nodes, in the user's units, to V at targets of the frame."""
    unit = volume.domain.frame.scale
    tol = max(volume.tol, _FINEST)
    y = volume.x
    weights = volume.weights * unit**3
    plain = _PlainRule(volume.kernel, y, weights, x, directions)
    cells = volume.mesh[0]
    needed = _BYTES_PER_NODE * len(y) + _BYTES_PER_MODE * cells.weights.shape[1] * len(x)
    require_memory(needed, "a module's map of sources", "Use fewer points, or a looser tol.")
    # The largest potential of a unit of charge that is spread over the domain.
    size = cells.size_of_potential(volume.kernel, np.ones((1, cells.weights.size)))[0]
    size /= weights.sum()
    blocks = [Block(ALL, ALL, SkeletonMatrix(plain, _OF_SKELETONS * tol * size))]
    near = itertools.chain(
        _near_cells(volume, x, directions, _OF_BLOCKS * tol), _near_skin(volume, x, directions)
    )
    for nodes, targets, exact in near:
        missed = plain.of_its_type(exact) - plain.block(nodes, targets)
        blocks.append(Block(nodes, targets, Matrix(missed)))
    integral = BlockSum((len(y), len(x)), blocks)

    polynomials = volume.polynomials
    beside, fit, p = _fitted(volume, y, weights, _LAYER * np.cbrt(6 * cells.volumes.mean()))
    own = polynomials.values(p, x) * ~directions.any(axis=1)
    for axis in range(3):
        own += polynomials.values(polynomials.derivative(p, axis), x) * directions[:, axis]
    own += integral.apply(polynomials.values(polynomials.applied(p), y))
    of_polynomial = Block(beside, ALL, Chain(Matrix(fit), Matrix(-own)))
    total = BlockSum(integral.shape, [*blocks, of_polynomial])
    return Chain(SparseMatrix.diagonal(np.full(len(y), unit**-2)), total)


def _fitted(
    volume: VolumeMesh3D, y: Array, weights: Array, depth: float
) -> tuple[Array, Array, Array]:
    """The nodes beside the boundary, their matrix to some coordinates, and the P of each."""
    beside = np.flatnonzero(volume.domain.nearest(y)[2] < depth)
    roots = np.sqrt(np.abs(weights[beside]))
    basis = volume.polynomials.basis(y[beside], volume.mesh[0].degree + _HIGHER) * roots
    squares, vectors = np.linalg.eigh(basis @ basis.T)
    is_kept = squares > _CUTOFF**2 * squares[-1]
    rows = (vectors[:, is_kept] / np.sqrt(squares[is_kept])).T
    return beside, (rows @ basis * roots).T, volume.polynomials.particular(rows)


class _PlainRule:
    """The `LayerMatrix` of the nodes as charges. Unless k is complex, Re G stands for G."""

    def __init__(
        self, kernel: Kernel, y: Array, weights: Array, x: Array, directions: Array
    ) -> None:
        self._kernel = kernel
        self._y = y
        self._weights = weights
        self._x = x
        self._directions = directions
        self.dtype = np.dtype(complex if kernel.is_lossy else float)
        self.wavenumber = kernel.wavenumber
        reach = np.full(len(y), _ON_A_NODE)
        self.sources = Items(y, 0 * reach, reach, 1 / np.abs(weights), 1 + 0 * reach, 0 * reach)
        slopes = norms(directions)
        scale = 1 / np.where(slopes > 0, _SLOPE * slopes, 1.0)
        reach = np.full(len(x), _ON_A_NODE)
        self.tests = Items(x, 0 * reach, reach, scale, scale * (slopes == 0), scale * slopes)
        self._is_close = KDTree(y).query(x, distance_upper_bound=_ON_A_NODE)[0] < _ON_A_NODE

    def of_its_type(self, entries: Array) -> Array:
        return entries if self._kernel.is_lossy else np.ascontiguousarray(entries.real)

    def block(self, sources: Array, tests: Array) -> Array:
        y = self._y[sources]
        found = self.of_its_type(self.of_proxies(y, tests))
        close = np.flatnonzero(self._is_close[tests])
        is_on = norms(y[:, None] - self._x[tests[close]]) < _ON_A_NODE
        found[:, close] = np.where(is_on, 0.0, found[:, close])
        return found * self._weights[sources, None]

    def at_proxies(self, sources: Array, proxies: Array) -> Array:
        return self._fields(self._y[sources], proxies, False)[0] * self._weights[sources, None]

    def of_proxies(self, proxies: Array, tests: Array) -> Array:
        directions = self._directions[tests]
        is_slope = directions.any(axis=1)
        values, *slopes = self._fields(proxies, self._x[tests], bool(is_slope.any()))
        if slopes:
            values *= ~is_slope
            for slope, share in zip(slopes, directions.T, strict=True):
                values += slope * share
        return values

    def _fields(self, y: Array, x: Array, gradient: bool) -> Array:
        """G and then any ∇G, (rows, charges, points)."""
        reals = self._kernel.reals
        found = kernel_matrix(self._kernel, Points(y), Points(x), gradient=gradient, reals=reals)
        return found[0] + 1j * found[1] if reals == 2 else found[0]


def _near_cells(volume: VolumeMesh3D, x: Array, directions: Array, tol: float) -> Iterator[_Exact]:
    """The tetrahedra's entries. Targets that differ only in their directions share the work."""
    cells = volume.mesh[0]
    each = cells.weights.shape[1]
    points, place = np.unique(x, axis=0, return_inverse=True)
    at_point = sparse.csr_array((np.ones(len(x)), (place.ravel(), np.arange(len(x)))))
    factors = np.column_stack([~directions.any(axis=1), directions])
    components = np.flatnonzero(factors.any(axis=0)).tolist()
    options = SumOptions(volume.kernel, tol)
    unit_vectors = _simplex.to_modes(3, cells.degree)[:, None]

    def layers(cell: int, component: int) -> Array:
        corners, shift = cells.corners[cell, None], volume.kernel.shift
        return reduced(corners, unit_vectors, cells.degree, shift, component)[:, 0]

    for cell, point, weights in near_weights(options, cells.corners, cells.degree, points):
        for c, rows in by_cell(cell):
            chosen = at_point[point[rows]].tocoo()
            at_targets = weights[rows][chosen.row]
            exact = sum(
                layers(c, i) @ (at_targets * factors[chosen.col, i, None]).T for i in components
            )
            yield c * each + np.arange(each), chosen.col, np.asarray(exact)


def _near_skin(volume: VolumeMesh3D, x: Array, directions: Array) -> Iterator[_Exact]:
    """The skin's entries, from the layers that stand for it."""
    cells, skin = volume.mesh
    if not skin.weights.size:
        return
    each = skin.weights.shape[1]
    layers = skin.densities(np.tile(np.eye(each), len(skin.corners)))
    layers = (layers @ _simplex.to_monomials(2, SKIN_DEGREE)).reshape(each, len(skin.corners), -1)
    middles, step = for_differences(volume, x)
    slopes = norms(directions)
    shift = step * directions / np.maximum(slopes, 1e-300)[:, None]

    def at(triangle: Array, points: Array) -> Array:
        found, _ = moments(
            volume.kernel, skin.corners[triangle], points, SKIN_DEGREE, 1e-8, NO_RULE
        )
        return found.reshape(len(points), layers.shape[2])

    for triangle, target in near_pairs(skin.corners, x, _NEAR_SKIN, layers.shape[2]):
        is_slope = slopes[target] > 0
        weights = at(
            triangle, np.where(is_slope[:, None], middles[target], x[target]) + shift[target]
        )
        t = target[is_slope]
        weights[is_slope] -= at(triangle[is_slope], middles[t] - shift[t])
        weights[is_slope] *= slopes[t, None] / (2 * step[t])
        for c, rows in by_cell(triangle):
            nodes = cells.weights.size + c * each + np.arange(each)
            yield nodes, target[rows], layers[:, c] @ weights[rows].T

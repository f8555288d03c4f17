"""The sums of the plain rules, from all the nodes of some panels to all of them.

They come from stored hierarchical matrices if those fit, and otherwise from the tree. A product
with a matrix takes a third to a tenth of the tree's time, and building one takes about as long as
the tree does for three densities.

With H = G′(r) / r, the double layer's kernel is H n′ · (y − x). So the symmetric matrix of H gives
it, and its transpose, from four densities.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots
from madbno._memory import available_bytes
from madbno._threads import run_chunks, sum_of_shares
from madbno.potentials._3d import _native
from madbno.potentials._3d._panel_layers import PanelLayers, on_real_rows
from madbno.summation._densities import Densities
from madbno.summation._tree import Tree, instruction_level

# The tolerances of the tree and of the matrices, over the accuracy. Their errors have random signs.
OF_THE_TREE = 20.0
_OF_A_BLOCK = 2.0

# A matrix has about so many entries for each node, digit and level of its tree.
_ENTRIES = 17

# The most bytes of a matrix: for a single layer alone, and where u is tested too, which takes many
# more sums.
_MOST_BYTES = 1.5e9, 4e9

# The blocks that a thread finds at a time.
_BLOCKS = 256


class NodeSums:
    """Each takes densities (b, nodes) that have been weighed, and skips a node's own term."""

    def __init__(self, layers: PanelLayers, thinnest: float, tests_u: bool) -> None:
        """`thinnest` is the least width of a panel over its length, by which rounding grows."""
        self._layers = layers
        self._thinnest = thinnest
        self._most_bytes = _MOST_BYTES[tests_u]
        self._is_single = layers.accuracy * thinnest > 1e-7
        self._matrices: dict[bool, _RadialMatrix | None] = {}

    @property
    def nbytes(self) -> int:
        """The memory of the matrices that have been built."""
        return sum(matrix.nbytes for matrix in self._matrices.values() if matrix)

    def single(self, charges: Array) -> Array:
        """Σ G q."""
        if matrix := self._matrix(is_slope=False):
            return matrix.times(charges)
        return self._tree.sum(Densities(charges, None), False)[0]

    def double(self, dipoles: Array) -> Array:
        """Σ u ∂G/∂n′."""
        normals, x = self._layers.normals, self._layers.nodes
        if not (matrix := self._matrix(is_slope=True)):
            return self._tree.sum(Densities(None, dipoles[..., None] * normals), False)[0]
        sums = matrix.times(dipoles[:, None] * np.vstack([normals.T, dots(normals, x)]))
        return sums[:, 3] - np.einsum("ban,na->bn", sums[:, :3], x)

    def slopes(self, charges: Array) -> Array:
        """Σ q ∂G/∂n, which is the transpose of that."""
        normals, x = self._layers.normals, self._layers.nodes
        if not (matrix := self._matrix(is_slope=True)):
            return np.einsum(
                "bna,na->bn", self._tree.sum(Densities(charges, None), True)[1], normals
            )
        sums = matrix.times(charges[:, None] * np.vstack([x.T, np.ones(len(x))]))
        return sums[:, 3] * dots(normals, x) - np.einsum("ban,na->bn", sums[:, :3], normals)

    def is_stored(self, has_double: bool) -> bool:
        """Whether the matrices fit that the sums `between` functions need."""
        return bool(
            self._matrix(is_slope=False) and (not has_double or self._matrix(is_slope=True))
        )

    def single_between(self, charges: sparse.csr_array, factors: Array) -> Array:
        """Σ G q q′ for each pair of functions, which have a row of charges for each factor."""
        matrix = self._matrix(is_slope=False)
        assert matrix is not None
        return matrix.between(charges, charges, factors)

    def double_between(self, charges: sparse.csr_array, dipoles: sparse.csr_array) -> Array:
        """Σ q u ∂G/∂n′ for each row of the one and of the other."""
        matrix, normals, x = self._matrix(is_slope=True), self._layers.normals, self._layers.nodes
        assert matrix is not None
        left = interleaved([charges * each for each in (*x.T, np.ones(len(x)))])
        right = interleaved([dipoles * each for each in (*normals.T, dots(normals, x))])
        return matrix.between(left, right, np.array([-1, -1, -1, 1]))

    def _matrix(self, is_slope: bool) -> "_RadialMatrix | None":
        if is_slope not in self._matrices:
            layers = self._layers
            count = len(layers.nodes)
            needed = _ENTRIES * count * math.log2(count) * -math.log10(layers.accuracy)
            needed *= layers.kernel.reals * (4 if self._is_single else 8)
            fits = needed < 2**26 or needed < min(
                self._most_bytes / (1 + 2 * is_slope), available_bytes() / 4
            )
            # The four densities cancel, by the square of a panel's length over its width.
            is_exact = not is_slope or layers.accuracy * self._thinnest**2 > 1e-14
            self._matrices[is_slope] = (
                _RadialMatrix(layers, is_slope, self._is_single) if fits and is_exact else None
            )
        return self._matrices[is_slope]

    @functools.cached_property
    def _tree(self) -> Tree:
        layers = self._layers
        return Tree(layers.kernel, layers.nodes, layers.nodes, OF_THE_TREE * layers.accuracy)


def interleaved(components: Sequence[sparse.sparray]) -> sparse.csr_array:
    """The first rows of some matrices, then their second rows, and so on."""
    whole = sparse.vstack(components, format="csr")
    return whole[np.arange(whole.shape[0]).reshape(len(components), -1).T.ravel()]


class _RadialMatrix:
    """G, or H, between the nodes."""

    def __init__(self, layers: PanelLayers, is_slope: bool, is_single: bool) -> None:
        self._kernel = kernel = layers.kernel
        self._native = _native.RadialMatrix(
            kernel.name, kernel.parameter, instruction_level(), layers.nodes, is_slope, is_single
        )
        run_chunks(
            functools.partial(self._native.fill, _OF_A_BLOCK * layers.accuracy),
            self._native.blocks(),
            _BLOCKS,
        )
        self.nbytes = self._native.nbytes()
        order = self._native.order()
        self._length = len(order)
        self._places = np.unique(order, return_index=True)[1]

    def times(self, densities: Array) -> Array:
        """The products with densities (..., nodes)."""
        rows = densities.reshape(-1, densities.shape[-1])
        if not self._kernel.is_complex:
            return on_real_rows(lambda own: self._product(own[:, None])[:, 0], rows).reshape(
                densities.shape
            )
        found = self._product(np.stack([rows.real, rows.imag], axis=1))
        return (found[:, 0] + 1j * found[:, 1]).reshape(densities.shape)

    def _product(self, parts: Array) -> Array:
        given = np.zeros((*parts.shape[:2], self._length))
        given[..., self._places] = parts
        work = functools.partial(self._native.add_product, given)
        return sum_of_shares(work, given, self._native.blocks(), _BLOCKS)[..., self._places]

    def between(self, left: sparse.csr_array, right: sparse.csr_array, factors: Array) -> Array:
        """Σ factors[c] × Lᶜ M Rᶜᵀ, where row i × len(factors) + c of `left` is row i of Lᶜ."""

        def upper(*both: sparse.csr_array) -> Array:
            by_node = [own.tocsc() for own in both]
            first, second = (
                (a.indptr, a.indices, a.data, a.shape[0] // len(factors)) for a in by_node
            )
            work = functools.partial(self._native.add_projected, first, second, factors.tolist())
            like = np.empty((second[3], self._kernel.reals * first[3]))
            found = sum_of_shares(work, like, self._native.blocks(), _BLOCKS)
            return found.view(complex) if self._kernel.is_complex else found

        found = upper(right, left)
        return found + (found if left is right else upper(left, right)).T

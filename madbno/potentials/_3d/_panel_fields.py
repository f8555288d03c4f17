"""The fields S q − D u of basis functions at points off their panels.

The gradient of a double layer is taken as ∇(−D u) = curl S(∇u × n) − k² S(n u). That holds for a
continuous u, is exact for a constant, and is no more singular than the gradient of a single layer.
"""

import functools

import numpy as np
from scipy import sparse

from madbno._arrays import Array, norms
from madbno._memory import require_memory
from madbno._threads import run_chunks
from madbno.linalg._kernel_matrix import Items
from madbno.linalg._maps import LinearMap
from madbno.potentials._3d import _native
from madbno.potentials._3d._galerkin import Functions
from madbno.potentials._3d._node_sums import OF_THE_TREE
from madbno.potentials._3d._panel_layers import Density
from madbno.summation._densities import Densities
from madbno.summation._direct import kernel_matrix
from madbno.summation._points import Points
from madbno.summation._tree import Tree

# The panels whose near points a thread takes at a time, and the points of a dense block.
_PANELS = 256
_POINTS = 384

# The entries of a dense matrix that cost as much as the tree does for each node or point.
_PER_POINT = 120
_MOST_ENTRIES = 2**25

# Nothing averages the errors of the plain rules at a point, so they must be this much smaller.
_CLOSER = 0.2

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))


class PanelFields(LinearMap):
    """From the coefficients of functions to the field at points, or to its gradient at each."""

    def __init__(self, functions: Functions, x: Array, gradient: bool) -> None:
        self.functions = functions
        self._layers = layers = functions.layers
        self._x = np.ascontiguousarray(x)
        self._width = 3 if gradient else 1
        self.shape = (functions.modes.shape[0], self._width * len(x))
        self.dtype = layers.dtype
        self._near, self._shifts = self._corrections()
        self._rows_done = 0
        self._dense: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if "_tree" not in key}

    @property
    def nbytes(self) -> int:
        return 12 * self._near.nnz + (0 if self._dense is None else self._dense.nbytes)

    def apply(self, rows: Array) -> Array:
        if (dense := self._dense_for(len(rows))) is not None:
            return rows @ dense
        return self.of_modes(rows @ self.functions.modes)

    def of_modes(self, modes: Array) -> Array:
        """The results for rows of modes, by the tree."""
        if not modes.any():
            return np.zeros((len(modes), self.shape[1]))
        far = self._gradients(modes) if self._width > 1 else self._values(modes)[..., None]
        far = far.transpose(1, 0, 2).reshape(far.shape[1], -1)
        far = (self._means @ far).reshape(len(self._x), len(modes), -1).transpose(1, 0, 2)
        return far.reshape(len(modes), -1) + modes @ self._near

    def adjoint(self, rows: Array) -> Array:
        return self.transposed(rows.conj()).conj()

    def transposed(self, rows: Array | sparse.csr_array) -> Array:
        """The functions paired with the fields of charges at the points, or of dipoles there."""
        count = rows.shape[0]
        if (dense := self._dense_for(count)) is not None:
            return rows @ dense.T
        given = rows.toarray() if isinstance(rows, sparse.csr_array) else rows
        at_sites = (
            given.reshape(count, len(self._x), -1).transpose(1, 0, 2).reshape(len(self._x), -1)
        )
        at_sites = (self._means.T @ at_sites).reshape(-1, count, self._width).transpose(1, 0, 2)
        far = self._of_dipoles(at_sites) if self._width > 1 else self._of_charges(at_sites[..., 0])
        return (far + given @ self._near.T) @ self.functions.modes.T

    def matrix(self) -> Array:
        if self._dense is None:
            needed = 2 * self.dtype.itemsize * self.shape[0] * self.shape[1]
            require_memory(needed, "the matrix of the panels' fields", "Use fewer points.")
            found = np.empty(self.shape, self.dtype)
            every = np.arange(self.shape[0])

            def work(lo: int, hi: int) -> None:
                found[:, lo:hi] = self._plain(every, np.arange(lo, hi))

            run_chunks(work, self.shape[1], self._width * _POINTS)
            near = self._of_functions.tocoo()
            found[near.row, near.col] += near.data
            self._dense = found
        return self._dense

    def block(self, rows: Array, columns: Array) -> Array:
        """Some entries of `matrix`."""
        return self._plain(rows, columns) + self._of_functions[rows][:, columns].toarray()

    def of_charges(self, y: Array, columns: Array) -> Array:
        """Some of the results for unit charges, (charges, columns)."""
        point, axis = np.divmod(columns, self._width)
        kernel, sites = self._layers.kernel, (Points(y), Points(self._x[point]))
        found = kernel_matrix(kernel, *sites, gradient=self._width > 1, reals=kernel.reals)
        found = found[0] + 1j * found[1] if kernel.is_complex else found[0]
        return found[axis + (self._width > 1), :, np.arange(len(columns))].T

    def as_items(self, scale: float) -> Items:
        """The results as tests, whose errors count with this factor."""
        x = np.repeat(self._x, self._width, axis=0)
        reach = 2 * np.repeat(norms(self._shifts), self._width)
        same, zero = np.full(len(x), scale), np.zeros(len(x))
        return Items(x, zero, reach, same, *((zero, same) if self._width > 1 else (same, zero)))

    def _dense_for(self, batch: int) -> Array | None:
        """The matrix, once the tree would have cost more."""
        self._rows_done += batch
        nodes, count = len(self._layers.nodes), len(self._x)
        pays = nodes * count < _PER_POINT * (nodes + count) * (1 + self._rows_done / 3)
        return (
            self.matrix() if pays and self.shape[0] * self.shape[1] < _MOST_ENTRIES else self._dense
        )

    def _plain(self, rows: Array, columns: Array) -> Array:
        point, axis = np.divmod(columns, self._width)
        found = np.empty((len(rows), len(columns)), self.dtype)
        for each in range(self._width):
            own = np.flatnonzero(axis == each)
            x, shifts = self._x[point[own]], self._shifts[point[own]]
            along = each if self._width > 1 else -1
            block = self.functions.plain_at(rows, x + shifts, along)
            if len(moved := np.flatnonzero(shifts.any(axis=1))):
                block[:, moved] += self.functions.plain_at(rows, (x - shifts)[moved], along)
                block[:, moved] /= 2
            if self._width == 1:
                return block
            found[:, own] = block
        return found

    def _corrections(self) -> tuple[sparse.csr_array, Array]:
        """The near field (modes, results), and the shifts of the points that lie beside nodes."""
        layers = self._layers
        accuracy = _CLOSER * layers.accuracy
        near = _native.NearPoints(layers.native, layers.reach(accuracy), self._x, self._width > 1)
        starts = near.starts()
        parts = 2 if np.imag(layers.kernel.shift) else 1
        require_memory(40 * parts * starts[-1], "the near field of the points", "Use fewer points.")
        columns, entries = np.empty(starts[-1], np.int32), np.empty((parts, starts[-1]))
        run_chunks(
            functools.partial(near.fill, accuracy, columns, entries), len(layers.degree), _PANELS
        )
        values = entries[0] + 1j * entries[1] if parts > 1 else entries[0]
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        matrix = sparse.csr_array((values, columns, starts), (len(layers), self.shape[1]))
        return matrix, near.shifts().reshape(-1, 3)

    @functools.cached_property
    def _of_functions(self) -> sparse.csr_array:
        return self.functions.modes @ self._near

    @functools.cached_property
    def _sites(self) -> Array:
        """Where the plain sums are taken: at the points, but on both sides of those that move."""
        return np.vstack(
            [self._x + self._shifts, (self._x - self._shifts)[self._shifts.any(axis=1)]]
        )

    @functools.cached_property
    def _means(self) -> sparse.csr_array:
        """From the sites to the points."""
        moves = np.count_nonzero(self._shifts, axis=1) > 0
        point = np.append(np.arange(len(moves)), np.flatnonzero(moves))
        return sparse.csr_array((1 / (1.0 + moves[point]), (point, np.arange(len(point)))))

    @functools.cached_property
    def _tree(self) -> Tree:
        layers = self._layers
        return Tree(
            layers.kernel, layers.nodes, self._sites, OF_THE_TREE * _CLOSER * layers.accuracy
        )

    @functools.cached_property
    def _tree_back(self) -> Tree:
        layers = self._layers
        return Tree(
            layers.kernel, self._sites, layers.nodes, OF_THE_TREE * _CLOSER * layers.accuracy
        )

    def _values(self, modes: Array) -> Array:
        layers = self._layers
        dipoles = -layers.weigh(modes, Density.VALUE)[..., None] * layers.normals
        return self._tree.sum(Densities(layers.weigh(modes, Density.FLUX), dipoles), False)[0]

    def _of_charges(self, charges: Array) -> Array:
        values, gradient = self._tree_back.sum(Densities(charges, None), True)
        return self._layers.paired_with(
            values, np.einsum("bna,na->bn", gradient, self._layers.normals)
        )

    def _gradients(self, modes: Array) -> Array:
        """Each component is the field of dipoles, and of charges unless k = 0."""
        layers = self._layers
        flux, curl = layers.weigh(modes, Density.FLUX), layers.weigh(modes, Density.CURL)
        dipoles = (
            np.einsum("abc,ibn->ianc", _LEVI_CIVITA, curl)
            - flux[:, None, :, None] * np.eye(3)[:, None]
        )
        charges = None
        if shift := layers.kernel.shift:
            charges = -shift * layers.weigh(modes, Density.VALUE)[:, None] * layers.normals.T
            charges = charges.reshape(-1, len(layers.nodes))
            dipoles = dipoles.astype(charges.dtype, copy=False)
        found = self._tree.sum(Densities(charges, dipoles.reshape(-1, *layers.nodes.shape)), False)[
            0
        ]
        return found.reshape(len(modes), 3, -1).transpose(0, 2, 1)

    def _of_dipoles(self, dipoles: Array) -> Array:
        """The transpose of `_gradients`."""
        layers = self._layers
        charges = dipoles.transpose(0, 2, 1).reshape(-1, dipoles.shape[1])
        values, slopes = self._tree_back.sum(Densities(charges, None), True)
        slopes = slopes.reshape(len(dipoles), 3, -1, 3)
        found = layers.test(np.einsum("abc,ianc->ibn", _LEVI_CIVITA, slopes), Density.CURL)
        found -= layers.test(np.einsum("iana->in", slopes), Density.FLUX)
        if shift := layers.kernel.shift:
            normal = np.einsum("ian,na->in", values.reshape(len(dipoles), 3, -1), layers.normals)
            found -= shift * layers.test(normal, Density.VALUE)
        return found

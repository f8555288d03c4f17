"""Sums of Kelvin's solutions at sites: by tiles of their matrix, or by the tree.

The tree takes d + 1 Laplace sums with dipoles. For forces f at points y, and s = 1 / (4 − 4ν),

    ψ = Σ f · ∇_y G,    uᵢ = s (xᵢ ψ + Σ (κ fᵢ G − yᵢ f · ∇_y G)),    q = 4ν s ψ.

Sources and rotlets are further dipoles of uᵢ. The terms cancel at a target that is close to some y,
so such targets are summed directly.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import EPS, Array
from madbno._threads import blas_threads, run_chunks, sum_of_shares
from madbno.equations._continuum import Moduli
from madbno.equations._equation import kernel_of
from madbno.equations._laplace import Laplace
from madbno.summation._backends import PRODUCT_SECONDS, tree_seconds
from madbno.summation._densities import Densities
from madbno.summation._jets import Sites, jet
from madbno.summation._kelvin import BLOCK, COLUMNS, kelvin_matrix
from madbno.summation._points import Points
from madbno.summation._tree import FINEST_TOL, Tree
from madbno.summation._wall import Wall

# The points y in a tile, and the pairs in a thread's chunk.
_TILE = 128
_CHUNK_PAIRS = 2**18

# Seconds for the columns of one point at one site.
_PAIR_SECONDS = 4e-9

# The tree's tolerance over that of the result, which allows for what cancels at a distance.
_FOR_THE_TREE = 0.1

# The densities that the tree is given at once, and the targets whose sites are formed at once.
_AT_ONCE = 16
_TARGETS = 2**14


@dataclass(frozen=True, eq=False)
class Columns:
    """Those of some points, with `scales` as in `kelvin_matrix`. Their strengths are (b, 4 s)."""

    moduli: Moduli
    points: Points
    scales: Array
    wall: Wall | None = None

    @classmethod
    def at(cls, moduli: Moduli, points: Array, wall: Wall | None = None) -> "Columns":
        """Those of plain points, not scaled."""
        return cls(moduli, Points(points), np.ones((2, len(points))), wall)

    def __len__(self) -> int:
        return COLUMNS * len(self.points)

    def __getitem__(self, some: Array | slice) -> "Columns":
        return Columns(self.moduli, self.points[some], self.scales[:, some], self.wall)

    def strengths_of(self, forces: Array) -> Array:
        """The strengths of forces (b, s, d) alone."""
        padded = np.pad(forces, [(0, 0), (0, 0), (0, COLUMNS - self.moduli.dim)])
        return padded.reshape(len(forces), len(self))

    def matrix(self, sites: Sites) -> Array:
        """What each site reads of each column, (4 s, m)."""
        return self._tile(np.s_[:], sites.rows(True), sites.weights.T)

    def direct(self, strengths: Array, sites: Sites) -> Array:
        """What the sites read of the sums, (b, m)."""
        x, found = sites.rows(True), np.zeros((len(strengths), len(sites)))

        def work(lo: int, hi: int) -> None:
            own = x[:, lo:hi].copy(), sites.weights[lo:hi].T.copy()
            for j in range(0, len(self.points), _TILE):
                tile = self._tile(np.s_[j : j + _TILE], *own)
                found[:, lo:hi] += strengths[:, COLUMNS * j : COLUMNS * (j + _TILE)] @ tile

        with blas_threads(1):
            run_chunks(work, len(sites), 2 * BLOCK * (1 + _TILE // max(len(self.points), 16)))
        return found

    def mixed(self, sites: Sites, weights: Array) -> Array:
        """`matrix(sites) @ weights`, (4 s, k), without forming the matrix."""
        x = sites.rows(True)

        def work(total: Array, lo: int, hi: int) -> None:
            for i in range(lo, hi, 2 * BLOCK):
                some = slice(i, min(i + 2 * BLOCK, hi))
                own = x[:, some].copy(), sites.weights[some].T.copy()
                for j in range(0, len(self.points), _TILE):
                    tile = self._tile(np.s_[j : j + _TILE], *own)
                    total[COLUMNS * j : COLUMNS * (j + _TILE)] += tile @ weights[some]

        like = np.zeros((len(self), weights.shape[1]))
        with blas_threads(1):
            least = 1 + _CHUNK_PAIRS // max(len(self.points), 1)
            return sum_of_shares(work, like, len(sites), least) if len(sites) else like

    def pressures(self, points: Points, weights: Array) -> Array:
        """The weighted sum of a flow's q = −f · ∇G over some points, for each column: (s, 4)."""
        dim, origin = self.moduli.dim, points.anchors[0]
        tree = Tree(
            kernel_of(Laplace(), dim),
            points.relative_to(origin),
            self.points.relative_to(origin),
            1e-13,
        )
        slopes = tree.sum(Densities(weights[None]), True)[1][0]
        return np.pad(slopes * self.scales[0, :, None], [(0, 0), (0, COLUMNS - dim)])

    def seconds(self, points: int, sites: int, batch: int, tol: float) -> tuple[float, float]:
        """The expected times of the direct sum and of the tree."""
        dim, count = self.moduli.dim, len(self.points)
        direct = count * sites * (_PAIR_SECONDS + COLUMNS * batch * PRODUCT_SECONDS)
        own = kernel_of(Laplace(), dim), count, points, (dim + 1) * batch, _FOR_THE_TREE * tol
        return direct, 2 * tree_seconds(*own) if self.wall is None else np.inf

    def _tile(self, some: slice, x: Array, weights: Array) -> Array:
        own = self._rows[:, some], self.scales[:, some], x, weights
        found = kelvin_matrix(self.moduli.ratio, *own)
        return found if self.wall is None else found + self.wall.images(*own)

    @functools.cached_property
    def _rows(self) -> Array:
        return self.points.rows(True)


class KelvinSum:
    """The sums of fixed columns at fixed sites, by the faster way. See `KelvinTree`."""

    def __init__(
        self, columns: Columns, sites: Sites, tol: float, reach: float | None = None
    ) -> None:
        self._columns = columns
        self._sites = sites
        self._tol = tol
        is_new = np.ones(len(sites), bool)
        is_new[1:] = (np.diff(sites.rows(True), axis=1) != 0).any(axis=0)
        self._point = np.cumsum(is_new) - 1
        self._tree = KelvinTree(columns, sites[is_new], tol, reach)

    def apply(self, strengths: Array) -> Array:
        """What the sites read, (b, m)."""
        columns, sites, tree = self._columns, self._sites, self._tree
        if not (strengths.any() and tree.pays(len(sites), len(strengths))):
            return columns.direct(strengths, sites)
        found = np.empty((len(strengths), len(sites)))
        for lo in range(0, len(strengths), _AT_ONCE):
            some = slice(lo, lo + _AT_ONCE)
            found[some] = sites.read(tree.jets(strengths[some], sites.has_slopes)[:, self._point])
        close = np.flatnonzero(tree.are_close(strengths, sites.has_slopes)[self._point])
        found[:, close] = columns.direct(strengths, sites[close])
        return found


class KelvinTree:
    """The sums of fixed columns at fixed targets, to a relative error `tol`. It is built on demand.

    Targets within `reach` of a column's point need the direct sum. By default that follows from the
    rounding that `tol` allows, relative to the size of a sum whose terms do not cancel.
    """

    def __init__(
        self, columns: Columns, targets: Points, tol: float, reach: float | None = None
    ) -> None:
        self.columns = columns
        self._targets = targets
        self._tol = tol
        self._reach = reach

    def pays(self, sites: int, batch: int) -> bool:
        """Whether it should be faster than the direct sum at so many sites."""
        direct, tree = self.columns.seconds(len(self._targets), sites, batch, self._tol)
        return tree < direct

    def at_targets(self, strengths: Array, has_slopes: bool, is_direct: bool) -> Array:
        """u and then any ∇u, (b, m, d or d + d²)."""
        dim, count = self.columns.moduli.dim, len(self._targets)
        weights = np.eye(dim + dim * dim + 1)[:-1] if has_slopes else np.eye(dim)
        found, close = np.zeros((len(strengths), count, len(weights))), np.arange(count)
        if not (found.size and strengths.any()):
            return found
        if not is_direct:
            for lo in range(0, len(strengths), _AT_ONCE):
                some = slice(lo, lo + _AT_ONCE)
                found[some] = self.jets(strengths[some], has_slopes)[..., : len(weights)]
            close = close[self.are_close(strengths, has_slopes)]
        for lo in range(0, len(close), _TARGETS):
            own = close[lo : lo + _TARGETS]
            read = self.columns.direct(strengths, Sites.at(self._targets[own], weights))
            found[:, own] = read.reshape(len(read), len(own), len(weights))
        return found

    def jets(self, strengths: Array, has_slopes: bool) -> Array:
        """Those at the targets, (b, m, ·), or u alone."""
        columns, (y, x) = self.columns, self._plain
        dim, ratio, count = columns.moduli.dim, columns.moduli.ratio, len(strengths)
        each = strengths.reshape(count, len(y), COLUMNS)
        forces = each[..., :dim] * (columns.scales[0, :, None] / (4 - 4 * ratio))
        charges = np.zeros((count, dim + 1, len(y)))
        charges[:, :dim] = (3 - 4 * ratio) * forces.transpose(0, 2, 1)
        dipoles = forces[:, None] * np.vstack([-y.T, np.ones(len(y))])[..., None]
        others = each[..., dim:] * columns.scales[1, :, None]
        for i in range(dim):
            dipoles[:, i, :, i] += others[..., 0]
            if dim == 2:
                dipoles[:, i, :, 1 - i] += (2 * i - 1) * others[..., 1]
        densities = Densities(charges.reshape(-1, len(y)), dipoles.reshape(-1, len(y), dim))
        values, *slopes = (
            a.reshape(count, dim + 1, *a.shape[1:]).swapaxes(1, 2)
            for a in self.tree.sum(densities, has_slopes)
        )
        psi = values[..., dim]
        u = values[..., :dim] + x * psi[..., None]
        if not slopes:
            return u
        gradient = slopes[0][:, :, :dim] + x[..., None] * slopes[0][:, :, dim:]
        return jet(u, gradient + psi[..., None, None] * np.eye(dim), 4 * ratio * psi)

    def are_close(self, strengths: Array, has_slopes: bool) -> Array:
        """Marks for the targets that are within reach."""
        y, x = self._plain
        if (reach := self._reach) is None:
            sizes = np.abs(strengths)
            terms = (sizes.sum(axis=1) / sizes.max(axis=1).clip(1e-300))[sizes.any(axis=1)].min()
            power = y.shape[1] - 1 + has_slopes
            share = min(EPS / self._tol, (EPS / (self._tol * terms)) ** (1 / power) * 10)
            reach = 4 * share * max(np.abs(x).max(), np.abs(y).max())
            return self._distances < reach
        return self._search.query(x, distance_upper_bound=reach)[0] < reach

    @functools.cached_property
    def tree(self) -> Tree:
        """That of the Laplace sums."""
        laplace = kernel_of(Laplace(), self.columns.moduli.dim)
        return Tree(laplace, *self._plain, max(_FOR_THE_TREE * self._tol, FINEST_TOL))

    @functools.cached_property
    def _plain(self) -> tuple[Array, Array]:
        """The columns' points and the targets, from the middle of the former."""
        y = self.columns.points
        middle = (y.anchors.min(axis=0) + y.anchors.max(axis=0)) / 2
        return y.relative_to(middle), self._targets.relative_to(middle)

    @functools.cached_property
    def _search(self) -> KDTree:
        return KDTree(self._plain[0], compact_nodes=False, balanced_tree=False)

    @functools.cached_property
    def _distances(self) -> Array:
        """From each target to the nearest other point, if that is close enough to matter."""
        y, x = self._plain
        most = 4 * EPS / self._tol * max(np.abs(x).max(), np.abs(y).max())
        found, index = self._search.query(x, [1, 2], distance_upper_bound=most)
        same = self.columns.points.rounded()[index[:, 0] % len(y)]
        is_same = (same == self._targets.rounded()).all(axis=1)
        return np.where(is_same, found[:, 1], found[:, 0])

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "tree"}

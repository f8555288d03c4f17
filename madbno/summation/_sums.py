"""Sums over anchored points, on whichever back end is faster."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, as_complex, norms
from madbno.equations._equation import Kernel
from madbno.summation._backends import uses_tree
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum, kernel_matrix
from madbno.summation._points import Points
from madbno.summation._tree import Tree


class _Lost(NamedTuple):
    """What rounding takes off G, and off any components of ∇G, between some close points."""

    sources: Array
    targets: Array
    matrices: Array  # (rows, sources, targets)


class FixedSum:
    """`direct_sum` between fixed points, to a relative error `tol`. Any tree is built once.

    The tree takes plain coordinates, rounded at the size of the whole cloud. For the pairs that are
    closer than `reach`, what that rounding changes is added back.
    """

    def __init__(
        self,
        kernel: Kernel,
        sources: Points,
        targets: Points,
        tol: float,
        *,
        reach: float = 0.0,
        backend: str = "auto",
        real_kernel: bool = False,
    ) -> None:
        self._kernel = kernel
        self._sources = sources
        self._targets = targets
        self._tol = tol
        self._reach = reach
        self._backend = backend
        self._real_kernel = real_kernel
        self._lost: dict[bool, list[_Lost]] = {}  # By whether it covers the gradient.

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_tree"} | {
            "_lost": {}
        }

    def apply(self, densities: Densities, gradient: bool = False) -> Array:
        """The potential and then any gradient, (b, rows, m)."""
        kernel = self._kernel
        passes = densities.passes(kernel.is_complex and not self._real_kernel)
        sizes = len(self._sources), len(self._targets), passes
        if not uses_tree(self._backend, kernel, *sizes, self._tol):
            sites = self._sources, self._targets
            return direct_sum(
                kernel, *sites, densities, gradient=gradient, real_kernel=self._real_kernel
            )
        if self._real_kernel and densities.is_complex:
            return as_complex(self._by_tree(densities.as_real(), gradient))
        return self._by_tree(densities, gradient)

    def _by_tree(self, densities: Densities, gradient: bool) -> Array:
        fields = self._tree.sum(densities, gradient)
        if self._real_kernel:
            fields = [np.ascontiguousarray(field.real) for field in fields]
        rows = fields[0][:, None]
        if gradient:
            rows = np.concatenate([rows, fields[1].transpose(0, 2, 1)], axis=1)
        if self._reach:
            self._add_lost(densities, rows)
        return rows

    def _add_lost(self, densities: Densities, rows: Array) -> None:
        charges, dipoles = densities
        count = rows.shape[1]
        assert dipoles is None or count == 1, "the gradients of dipoles have no correction"
        has_slopes = count > 1 or dipoles is not None
        if has_slopes not in self._lost:
            self._lost[has_slopes] = self._find_lost(has_slopes)
        for sources, targets, matrices in self._lost[has_slopes]:
            if charges is not None:
                rows[..., targets] += (charges[:, sources] @ matrices[:count]).transpose(1, 0, 2)
            if dipoles is not None:
                by_axis = dipoles[:, sources].transpose(2, 0, 1) @ matrices[1:]
                rows[:, 0, targets] -= by_axis.sum(axis=0)

    def _plain(self) -> tuple[Array, Array]:
        """The tree's coordinates. Plain ones stay as they are, so near pairs keep their terms."""
        is_plain = self._sources.offsets is None and self._targets.offsets is None
        origin = np.zeros(self._kernel.dim)
        if not is_plain and len(self._sources):
            origin = self._sources.anchors[0]
        return self._sources.relative_to(origin), self._targets.relative_to(origin)

    @functools.cached_property
    def _tree(self) -> Tree:
        return Tree(self._kernel, *self._plain(), self._tol)

    def _find_lost(self, gradient: bool) -> list[_Lost]:
        """A block for each cell of a grid that holds targets with a source within reach."""
        y, x = self._plain()
        around = KDTree(y, compact_nodes=False, balanced_tree=False)
        close = np.flatnonzero(around.query(x, distance_upper_bound=self._reach)[0] < np.inf)
        if not len(close):
            return []
        # Corners often have round coordinates, so the grid is shifted off those.
        shifted = np.floor(x[close] / (2 * self._reach) + 0.37)
        cell = np.unique(shifted, axis=0, return_inverse=True)[1].ravel()
        parts = 1 if self._real_kernel else self._kernel.parts
        options: dict[str, Any] = {"gradient": gradient, "parts": parts}
        blocks = []
        for targets in np.split(
            close[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))[:-1]
        ):
            lo, hi = x[targets].min(axis=0), x[targets].max(axis=0)
            radius = norms(hi - lo) / 2 + self._reach
            sources = np.array(around.query_ball_point((lo + hi) / 2, radius, return_sorted=True))
            lost = kernel_matrix(
                self._kernel, self._sources[sources], self._targets[targets], **options
            )
            lost -= kernel_matrix(self._kernel, Points(y[sources]), Points(x[targets]), **options)
            blocks.append(
                _Lost(sources, targets, lost[0] + 1j * lost[1] if parts == 2 else lost[0])
            )
        return blocks


def fast_sum(
    kernel: Kernel,
    sources: Points,
    targets: Points,
    densities: Densities,
    *,
    tol: float,
    reach: float = 0.0,
    backend: str = "auto",
    gradient: bool = False,
    real_kernel: bool = False,
) -> Array:
    """One sum of a `FixedSum`."""
    fixed = FixedSum(
        kernel, sources, targets, tol, reach=reach, backend=backend, real_kernel=real_kernel
    )
    return fixed.apply(densities, gradient)

"""Sums over anchored points, on whichever back end is faster."""

import functools
import operator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, as_complex, norms
from madbno.equations._equation import Kernel
from madbno.summation._backends import uses_tree
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum, kernel_matrix
from madbno.summation._points import Points
from madbno.summation._tree import Tree

# Close points with more pairs than this, as in a narrow notch, are summed again and not tabulated.
_MOST_PAIRS = 2**21


class _Lost(NamedTuple):
    """What rounding takes off G, and off any components of ∇G, between some close points."""

    matrices: Array  # (rows, sources, targets)

    def apply(self, densities: Densities, gradient: bool) -> Array:
        charges, dipoles = densities
        matrices = self.matrices if gradient else self.matrices[:1]
        terms = [] if charges is None else [(charges @ matrices).transpose(1, 0, 2)]
        if dipoles is not None:
            terms.append(-(dipoles.transpose(2, 0, 1) @ self.matrices[1:]).sum(axis=0)[:, None])
        return sum(terms[1:], terms[0])


class _Crowd(NamedTuple):
    """The same as the difference of two sums."""

    exact: "FixedSum"
    rounded: "FixedSum"

    def apply(self, densities: Densities, gradient: bool) -> Array:
        return self.exact.apply(densities, gradient) - self.rounded.apply(densities, gradient)


class _Cell(NamedTuple):
    sources: Array
    targets: Array
    lost: _Lost | _Crowd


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
        self._lost: dict[bool, list[_Cell]] = {}  # By whether it covers the gradient.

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
        gradient = rows.shape[1] > 1
        has_dipoles = densities.dipoles is not None
        assert not (has_dipoles and gradient), "the gradients of dipoles have no correction"
        has_slopes = gradient or has_dipoles
        if has_slopes not in self._lost:
            self._lost[has_slopes] = self._find_lost(has_slopes)
        for cell in self._lost[has_slopes]:
            near = densities.each(operator.itemgetter((slice(None), cell.sources)))
            rows[..., cell.targets] += cell.lost.apply(near, gradient)

    def _plain(self) -> tuple[Array, Array]:
        """The tree's coordinates. Plain ones stay as they are, so near pairs keep their terms."""
        is_plain = self._sources.offsets is None and self._targets.offsets is None
        origin = np.zeros(self._kernel.dim)
        if not is_plain and len(self._sources):
            origin = self._sources.anchors[0]
        y, x = self._sources.relative_to(origin), self._targets.relative_to(origin)
        if is_plain or not self._reach:
            return y, x
        # On one grid. Points that kept a tiny distance along one axis, and lost a larger one along
        # another, would get terms too large to take back.
        extent = max(np.abs(x).max(initial=0.0), np.abs(y).max(initial=0.0))
        step = np.spacing(extent / 4)
        return np.round(y / step) * step, np.round(x / step) * step

    @functools.cached_property
    def _tree(self) -> Tree:
        return Tree(self._kernel, *self._plain(), self._tol)

    def _find_lost(self, gradient: bool) -> list[_Cell]:
        """The cells of a grid that hold targets with a source within reach."""
        y, x = self._plain()
        around = KDTree(y, compact_nodes=False, balanced_tree=False)
        close = np.flatnonzero(around.query(x, distance_upper_bound=self._reach)[0] < np.inf)
        if not len(close):
            return []
        # Corners often have round coordinates, so the grid is shifted off those.
        shifted = np.floor(x[close] / (2 * self._reach) + 0.37)
        cell = np.unique(shifted, axis=0, return_inverse=True)[1].ravel()
        extent = max(np.abs(x).max(), np.abs(y).max())
        cells = []
        for targets in np.split(
            close[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))[:-1]
        ):
            lo, hi = x[targets].min(axis=0), x[targets].max(axis=0)
            radius = norms(hi - lo) / 2 + self._reach
            sources = np.array(around.query_ball_point((lo + hi) / 2, radius, return_sorted=True))
            exact = self._sources[sources], self._targets[targets]
            rounded = Points(y[sources]), Points(x[targets])
            lost: _Lost | _Crowd
            if len(sources) * len(targets) <= _MOST_PAIRS:
                lost = _Lost(self._matrices(*exact, gradient) - self._matrices(*rounded, gradient))
            else:
                lost = _Crowd(self._among(*exact, extent), self._among(*rounded, extent))
            cells.append(_Cell(sources, targets, lost))
        return cells

    def _matrices(self, sources: Points, targets: Points, gradient: bool) -> Array:
        reals = 1 if self._real_kernel else self._kernel.reals
        found = kernel_matrix(self._kernel, sources, targets, gradient=gradient, reals=reals)
        return found[0] + 1j * found[1] if reals == 2 else found[0]

    def _among(self, sources: Points, targets: Points, extent: float) -> "FixedSum":
        """The sum between a few of the points, whose own tree rounds them less."""
        origin = sources.anchors[0]
        shrink = max(np.abs(each.relative_to(origin)).max() for each in (sources, targets)) / extent
        is_exact = sources.offsets is None and targets.offsets is None
        is_exact = is_exact or all((each.anchors == origin).all() for each in (sources, targets))
        return FixedSum(
            self._kernel,
            sources,
            targets,
            self._tol,
            reach=0.0 if is_exact else shrink * self._reach,
            backend=self._backend if is_exact or shrink < 0.5 else "cpu",
            real_kernel=self._real_kernel,
        )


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

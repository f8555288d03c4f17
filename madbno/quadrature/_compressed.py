"""A volume potential as a few small matrix products, for batches of sources.

On a triangle the potential is its own polynomial plus the sides' layer potentials. Those solve
the equation without a source there, so their values at a few of its targets, a skeleton, fix
the rest. The skeletons' values in turn depend on each triangle's source only through a few moments.
"""

import math

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular, svd
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno._jit import kernel
from madbno._memory import available_bytes
from madbno.geometry._triangles import as_plane_points
from madbno.quadrature import _modes, _polynomials
from madbno.quadrature._arc_sum import ArcSum, Neighbourhoods
from madbno.quadrature._hierarchical import Hierarchical
from madbno.quadrature._potential import Potential
from madbno.quadrature._volume import radians_per_side

# Random sources from which the skeletons are found; a rank close to that is not trusted.
_SKETCH, _SPARE = 144, 14

# The set-up grows as the square of the triangles, and takes some ten seconds for this many.
_MOST_TRIANGLES = 250

# The cutoff, over `tol`, for modes of size 1 in a domain of size 1; and the error that it leaves
# for each unit of the cutoff and of the weighted modes' norm. Tuned on waves and polynomials.
_CUTOFF, _ERROR = 3e-4, 0.2

# Sources for which compression would take more than this share of `tol` are summed exactly.
_SHARE = 0.3

Block = tuple[slice, slice, Array]  # The columns of its input and of its output, and the matrix.


class Compressed:
    """One component of a real-kernel `Potential`, which serves where compression does not pay."""

    def __init__(self, exact: Potential, component: int) -> None:
        self._exact, self._component = exact, component
        self._own: list[Block] = []
        self._rest: list[Block] = []
        self._moments: list[Block] = []
        self._top: Hierarchical | None = None
        count = exact.reduction.count
        self.targets = targets = len(exact.targets)
        needed = 8 * (5 * _SKETCH * targets + 3 * min(100 * count, targets) * 153 * count)
        if targets and count <= _MOST_TRIANGLES and needed < available_bytes() / 2:
            self._build()

    @property
    def nbytes(self) -> int:
        """The memory held, beside the exact potential's."""
        blocks = self._own + self._rest + self._moments
        return (self._top.nbytes if self._top else 0) + sum(
            matrix.nbytes for _, _, matrix in blocks
        )

    def apply(self, modes: Array) -> Array:
        """As `Potential.apply`."""
        if np.iscomplexobj(modes):
            return self.apply(np.ascontiguousarray(modes.real)) + 1j * self.apply(
                np.ascontiguousarray(modes.imag)
            )
        if self._top is None:
            return self._exact.apply(modes, self._component)
        flat, holders = (
            modes.reshape(len(modes), modes.shape[1] * modes.shape[2]),
            self._exact.holders,
        )
        skeletons = self._top.times(_products(self._moments, flat))
        values = _merged(
            _products(self._rest, skeletons),
            self._position,
            _products(self._own, flat),
            holders.target,
        )
        size = np.abs(values[:, :: 1 + values.shape[1] // 200]).max(axis=1)
        rough = _ERROR * self._cutoff * _norms(modes, 1 / self._weights) > _SHARE * self._tol * size
        if rough.any():
            values[rough] = self._exact.apply(modes[rough], self._component)
        return values

    def _build(self) -> None:
        exact, reduction = self._exact, self._exact.reduction
        degree, count, self._tol = reduction.degree, reduction.count, exact.summing.tol
        # The modes of the fastest wave that the mesh resolves fall as these weights do.
        n, phase = _modes.mode_degrees(degree), radians_per_side(degree, self._tol) / 4
        self._weights = np.minimum(
            1.0, 3 * phase**n / np.cumprod(np.maximum(np.arange(degree + 1.0), 1))[n]
        )
        self._cutoff = _CUTOFF * self._tol * (20 if self._component else 1)

        unit = np.broadcast_to(np.eye(len(n))[:, None], (len(n), count, len(n)))
        p, sigma, mu = reduction.on_sides(unit, self._component)
        holders = exact.holders
        own = _polynomials.evaluate(p, holders.starts, holders.local) * -holders.chi
        columns = [slice(i * len(n), (i + 1) * len(n)) for i in range(count)]
        for i, lo, hi in zip(reduction.owner, holders.starts, holders.starts[1:], strict=False):
            self._own.append((columns[i], slice(lo, hi), own[:, lo:hi].copy()))

        skeletons, column_starts = self._find_skeletons()
        z = exact.targets[skeletons]
        sides = ArcSum(
            exact.summing, reduction.arcs, reduction.order, z, Neighbourhoods(z)
        ).matrix()
        layers = np.concatenate(
            [d.reshape(len(n), *reduction.arc.shape, -1) for d in (sigma, mu)], axis=3
        )
        layers *= reduction.sign[..., None] * self._weights[:, None, None, None]
        tops, at = [], 0
        for i in range(count):
            own = reduction.owner == i
            densities = layers[:, own].reshape(len(n), -1)
            # The response is densities @ rows, of which only the left singular vectors are needed.
            rows = sides[reduction.arc[own]].reshape(-1, len(z))
            factor = qr(rows.T, mode="r", check_finite=False)[0][: len(rows)]
            basis, strength, _ = svd(densities @ factor.T, full_matrices=False, check_finite=False)
            basis = basis[:, : max(1, int((strength > self._cutoff).sum()))]
            self._moments.append(
                (columns[i], slice(at, at + basis.shape[1]), basis / self._weights[:, None])
            )
            tops.append((basis.T @ densities) @ rows)
            at += basis.shape[1]
        row_starts = np.cumsum([0, *map(len, tops)])
        del sides
        self._top = Hierarchical(np.vstack(tops), row_starts, column_starts, self._cutoff)

    def _find_skeletons(self) -> tuple[Array, Array]:
        """The skeletons' targets, and where each triangle's start; sets the blocks for the rest."""
        exact, triangles = self._exact, self._exact.reduction.triangles
        shape = (_SKETCH, exact.reduction.count, len(self._weights))
        sources = np.random.default_rng(0).normal(size=shape) * (self._weights / math.sqrt(_SKETCH))
        sketch = exact.sides.apply(*exact.reduction.of(sources, self._component)[1:])

        centers = KDTree(as_plane_points(triangles.corners.mean(axis=1)))
        group = centers.query(as_plane_points(exact.targets))[1]
        group[exact.holders.target] = np.repeat(
            np.arange(len(triangles)), np.diff(exact.holders.starts)
        )
        group = exact.reduction.owner[group]
        pending = [np.flatnonzero(group == i) for i in np.unique(group)[::-1]]
        skeletons, order, at, filled = [], [], 0, 0
        while pending:
            rows = pending.pop()
            factor, pivots, *_ = lapack.dgeqp3(sketch[:, rows], lwork=34 * (len(rows) + 1))
            # A sketch shows the last directions that it holds weaker than they are.
            left = np.sqrt(1 - np.arange(min(factor.shape)) / _SKETCH)
            rank = max(1, int((np.abs(np.diagonal(factor)) > self._cutoff * left).sum()))
            if len(rows) > rank > _SKETCH - _SPARE:
                z = exact.targets[rows]
                along = z.real if np.ptp(z.real) > np.ptp(z.imag) else z.imag
                pending += np.array_split(rows[np.argsort(along)], 2)
                continue
            rest = solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
            matrix = np.hstack([np.eye(rank), rest])
            self._rest.append((slice(at, at + rank), slice(filled, filled + len(rows)), matrix))
            order.append(rows[pivots - 1])
            skeletons.append(order[-1][:rank])
            at, filled = at + rank, filled + len(rows)
        self._position = np.argsort(np.concatenate(order))
        chosen = np.concatenate(skeletons)
        return chosen, np.searchsorted(group[chosen], np.arange(exact.reduction.count + 1))


def _products(blocks: list[Block], rows: Array) -> Array:
    out = np.empty((len(rows), blocks[-1][1].stop))
    for given, found, matrix in blocks:
        np.matmul(rows[:, given], matrix, out=out[:, found])
    return out


@kernel
def _merged(first: Array, position: Array, second: Array, target: Array) -> Array:
    """first[:, position], with `second` added at the columns `target`."""
    out = np.empty((len(first), len(position)))
    for b in range(len(first)):
        line, given, added = out[b], first[b], second[b]
        for i in range(len(position)):
            line[i] = given[np.uint64(position[i])]
        for i in range(len(target)):
            line[np.uint64(target[i])] += added[i]
    return out


def _norms(modes: Array, factors: Array) -> Array:
    """The Euclidean norms of weighted modes; infinite, where their squares are."""
    with np.errstate(over="ignore"):
        return np.sqrt(np.einsum("btm,btm->bm", modes, modes) @ factors**2)

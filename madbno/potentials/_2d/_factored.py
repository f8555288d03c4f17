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
from madbno._jit import compiled
from madbno.geometry._2d._triangles import as_plane_points
from madbno.linalg._program import Program
from madbno.polynomials import _triangle
from madbno.potentials._2d import _polynomials
from madbno.potentials._2d._arc_sum import ArcSum, Neighbourhoods
from madbno.potentials._2d._hierarchical import Hierarchical
from madbno.potentials._2d._potential import Layers, Potential

# Random sources from which the skeletons are found; a rank close to that is not trusted.
_SKETCH, _SPARE = 144, 14

Block = tuple[slice, slice, Array]  # The columns of its input and of its output, and the matrix.


def bytes_to_factor(exact: Potential) -> float:
    """The memory that it takes to build a `Factored`."""
    count, targets = exact.reduction.count, len(exact.targets)
    return 8.0 * (5 * _SKETCH * targets + 400 * count * min(100 * count, targets))


class Factored:
    """One component of a real-kernel `Potential`, for the first modes of each triangle.

    It errs by about `cutoff` for a source whose modes are as large as their `weights`.
    """

    def __init__(self, exact: Potential, component: int, weights: Array, cutoff: float) -> None:
        self._exact = exact
        self._component = component
        self._weights = weights
        self._cutoff = cutoff
        reduction, holders = exact.reduction, exact.holders
        self._all, kept = len(_triangle.mode_degrees(reduction.degree)), len(weights)
        self._columns = [slice(i * self._all, i * self._all + kept) for i in range(reduction.count)]
        unit = np.broadcast_to(np.eye(kept, self._all)[:, None], (kept, reduction.count, self._all))
        layers = reduction.on_sides(unit, component)
        own = (
            _polynomials.evaluate(layers.polynomials, holders.starts, holders.local) * -holders.chi
        )
        spans = zip(reduction.owner, holders.starts, holders.starts[1:], strict=False)
        self._own: list[Block] = [
            (self._columns[i], slice(lo, hi), own[:, lo:hi].copy()) for i, lo, hi in spans
        ]
        self._rest: list[Block] = []
        self._moments: list[Block] = []
        skeletons, column_starts = self._find_skeletons()
        tops = self._find_moments(layers, exact.targets[skeletons])
        row_starts = np.cumsum([0, *map(len, tops)])
        self._top = Hierarchical(np.vstack(tops), row_starts, column_starts, cutoff)

    @property
    def nbytes(self) -> int:
        """The memory held, beside the exact potential's."""
        return self._top.nbytes + sum(
            block[2].nbytes for block in self._own + self._rest + self._moments
        )

    def apply(self, modes: Array) -> Array:
        """As `Potential.apply`, for real modes."""
        flat = modes.reshape(len(modes), modes.shape[1] * modes.shape[2])
        sides = _products(self._rest, self._top.times(_products(self._moments, flat)))
        return _merged(
            sides, self._position, _products(self._own, flat), self._exact.holders.target
        )

    def record(self, program: Program, modes: Array) -> Array:
        """The slots of the potential, given those of the modes."""
        moments = np.concatenate(
            [program.product(modes[given], m) for given, _, m in self._moments]
        )
        skeletons = self._top.record(program, moments)
        out = np.concatenate([program.product(skeletons[given], m) for given, _, m in self._rest])
        out = out[self._position]
        for given, found, matrix in self._own:
            program.product(modes[given], matrix, out[self._exact.holders.target[found]])
        return out

    def _find_moments(self, layers: Layers, z: Array) -> list[Array]:
        """Set the blocks that give each triangle's moments; return the moments' fields at z."""
        reduction, weights = self._exact.reduction, self._weights
        summed = ArcSum(self._exact.options, reduction.arcs, reduction.order, z, Neighbourhoods(z))
        sides, shape = summed.matrix(), (len(weights), *reduction.arc.shape, -1)
        densities = np.concatenate([layers.sigma.reshape(shape), layers.mu.reshape(shape)], axis=3)
        densities *= reduction.sign[..., None] * weights[:, None, None, None]
        tops, at = [], 0
        for i, columns in enumerate(self._columns):
            own = densities[:, reduction.owner == i].reshape(len(weights), -1)
            response = own @ sides[reduction.arc[reduction.owner == i]].reshape(-1, len(z))
            factor = qr(response.T, mode="raw", check_finite=False)[1]
            basis, strength, _ = svd(factor.T, full_matrices=False, check_finite=False)
            basis = basis[:, : max(1, int((strength > self._cutoff).sum()))]
            self._moments.append(
                (columns, slice(at, at + basis.shape[1]), basis / weights[:, None])
            )
            tops.append(basis.T @ response)
            at += basis.shape[1]
        return tops

    def _find_skeletons(self) -> tuple[Array, Array]:
        """The skeletons' targets, and where each triangle's start; sets the blocks for the rest."""
        exact, triangles = self._exact, self._exact.reduction.triangles
        sources, kept = np.zeros((_SKETCH, exact.reduction.count, self._all)), len(self._weights)
        noise = np.random.default_rng(0).normal(size=sources[..., :kept].shape)
        sources[..., :kept] = noise * (self._weights / math.sqrt(_SKETCH))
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


@compiled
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

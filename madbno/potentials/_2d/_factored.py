"""A volume potential as a few small matrix products, for batches of sources.

On a triangle the potential is its own polynomial plus the sides' layer potentials. Those solve
the equation without a source there, so their values at a few of its targets, a skeleton, fix
the rest. The skeletons' values in turn depend on each triangle's source only through a few moments.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, svd
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.geometry._2d._triangles import as_plane_points
from madbno.linalg._blocks import BlockDiagonal, ScatteredSum
from madbno.linalg._hodlr import hodlr
from madbno.linalg._interpolative import interpolative
from madbno.linalg._maps import Chain, LinearMap
from madbno.polynomials import _triangle
from madbno.potentials._2d import _polynomials
from madbno.potentials._2d._arc_sum import ArcSum, Neighbourhoods
from madbno.potentials._2d._potential import Layers, Potential

# Random sources from which the skeletons are found; a rank close to that is not trusted.
_SKETCH = 144
_SPARE = 14


def bytes_to_factor(exact: Potential) -> float:
    """The memory that it takes to run `factored`."""
    count = exact.reduction.count
    targets = len(exact.targets)
    return 8.0 * (5 * _SKETCH * targets + 400 * count * min(100 * count, targets))


def factored(exact: Potential, component: int, weights: Array, cutoff: float) -> LinearMap:
    """One component of a particular `Potential`, as a map of the modes of all its triangles.

    Only the first `len(weights)` modes of each are used. The map errs by about `cutoff` for a
    source whose modes are as large as their weights.
    """
    reduction = exact.reduction
    located = exact.holders
    each = len(_triangle.mode_degrees(reduction.degree))
    kept = len(weights)
    columns = [slice(i * each, i * each + kept) for i in range(reduction.count)]
    unit = np.broadcast_to(np.eye(kept, each)[:, None], (kept, reduction.count, each))
    layers = reduction.on_sides(unit, component)

    # The term −χ P, at the targets that each triangle holds.
    values = _polynomials.evaluate(layers.polynomials, located.starts, located.local) * -located.chi
    spans = zip(reduction.owner, located.starts, located.starts[1:], strict=False)
    own = [(columns[i], values[:, lo:hi].copy()) for i, lo, hi in spans]

    skeletons = _skeletons(exact, component, weights, cutoff)
    to_moments, fields = _moments(exact, layers, exact.targets[skeletons.targets], weights, cutoff)
    row_starts = np.cumsum([0, *map(len, fields)])
    sides = Chain(
        BlockDiagonal(reduction.count * each, list(zip(columns, to_moments, strict=True))),
        hodlr(np.vstack(fields), row_starts, skeletons.starts, cutoff),
        skeletons.to_targets,
    )
    return ScatteredSum(
        sides, skeletons.position, BlockDiagonal(sides.shape[0], own), located.target
    )


class _Skeletons(NamedTuple):
    """A few targets of each triangle, whose values of the layer potentials give all the others."""

    targets: Array
    starts: Array  # The first of each triangle.
    to_targets: LinearMap
    position: Array  # Of each target in the result of that map.


def _moments(
    exact: Potential, layers: Layers, z: Array, weights: Array, cutoff: float
) -> tuple[list[Array], list[Array]]:
    """For each triangle, the matrix from its modes to its moments, and their fields at points z.

    The moments are the leading singular vectors of the map from the weighted modes to z.
    """
    reduction = exact.reduction
    sides = ArcSum(exact.options, reduction.arcs, reduction.order, z, Neighbourhoods(z)).matrix()
    shape = (len(weights), *reduction.arc.shape, -1)
    densities = np.concatenate([layers.sigma.reshape(shape), layers.mu.reshape(shape)], axis=3)
    densities *= reduction.sign[..., None] * weights[:, None, None, None]
    to_moments = []
    fields = []
    for i in range(reduction.count):
        own = densities[:, reduction.owner == i].reshape(len(weights), -1)
        response = own @ sides[reduction.arc[reduction.owner == i]].reshape(-1, len(z))
        factor = qr(response.T, mode="raw", check_finite=False)[1]
        basis, strength, _ = svd(factor.T, full_matrices=False, check_finite=False)
        basis = basis[:, : max(1, int((strength > cutoff).sum()))]
        to_moments.append(basis / weights[:, None])
        fields.append(basis.conj().T @ response)
    return to_moments, fields


def _skeletons(exact: Potential, component: int, weights: Array, cutoff: float) -> _Skeletons:
    """Decompose the layer potentials of random sources, at the targets of each triangle in turn."""
    reduction = exact.reduction
    sources = np.zeros((_SKETCH, reduction.count, len(_triangle.mode_degrees(reduction.degree))))
    noise = np.random.default_rng(0).normal(size=(_SKETCH, reduction.count, len(weights)))
    sources[..., : len(weights)] = noise * (weights / math.sqrt(_SKETCH))
    sketch = exact.sides.apply(*reduction.of(sources, component)[1:])
    if np.iscomplexobj(sketch):
        sketch = np.vstack([sketch.real, sketch.imag])

    group = _triangles_of_targets(exact)
    pending = [np.flatnonzero(group == i) for i in np.unique(group)[::-1]]
    skeletons = []
    order = []
    blocks = []
    at = 0
    while pending:
        rows = pending.pop()
        # A sketch shows the last directions that it holds weaker than they are.
        cutoffs = cutoff * np.sqrt(1 - np.arange(min(len(rows), _SKETCH)) / _SKETCH)
        found = interpolative(sketch[:, rows], cutoffs, _SKETCH)
        assert found is not None
        rank = len(found.skeleton)
        if len(rows) > rank > _SKETCH - _SPARE:
            z = exact.targets[rows]
            along = z.real if np.ptp(z.real) > np.ptp(z.imag) else z.imag
            pending += np.array_split(rows[np.argsort(along)], 2)
            continue
        blocks.append((slice(at, at + rank), np.hstack([np.eye(rank), found.weights])))
        skeletons.append(rows[found.skeleton])
        order += [rows[found.skeleton], rows[found.rest]]
        at += rank
    chosen = np.concatenate(skeletons)
    starts = np.searchsorted(group[chosen], np.arange(reduction.count + 1))
    return _Skeletons(chosen, starts, BlockDiagonal(at, blocks), np.argsort(np.concatenate(order)))


def _triangles_of_targets(exact: Potential) -> Array:
    """The triangle of the mesh that holds each target, or else the nearest."""
    triangles = exact.reduction.triangles
    centers = KDTree(as_plane_points(triangles.corners.mean(axis=1)))
    nearest = centers.query(as_plane_points(exact.targets))[1]
    counts = np.diff(exact.holders.starts)
    nearest[exact.holders.target] = np.repeat(np.arange(len(triangles)), counts)
    return exact.reduction.owner[nearest]

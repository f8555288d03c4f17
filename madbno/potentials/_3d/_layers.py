"""Layer potentials of polynomial densities on triangles, in a frame where sizes are near 1."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.equations._equation import Kernel
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _simplex
from madbno.potentials._3d._polar import moments
from madbno.summation._densities import Densities
from madbno.summation._points import Points
from madbno.summation._sums import fast_sum

# Values of `moments` that are held at once.
_CHUNK_VALUES = 2**22

# Closer than this to a node of the far rule, taking its term off again would lose too many digits.
_ON_A_NODE = 1e-5


def layers(
    kernel: Kernel,
    corners: Array,
    degree: int,
    densities: Array,
    x: Array,
    tol: float,
    backend: str,
) -> Array:
    """∫ G σ + ∫ ∂G/∂n_y μ, (b, m), for the modes (b, triangles, 2, modes) of σ and μ."""
    order = degree + 1 + (degree < 3)
    found = np.zeros(
        (len(densities), len(x)), np.result_type(densities, complex if kernel.is_complex else float)
    )
    left, vectors = np.arange(len(x)), areas(corners)
    while len(left) and found.size:
        local, weights = rule = _simplex.conical(2, order)
        y = _simplex.mapped(corners, local).reshape(-1, 3)
        is_clear = KDTree(y).query(x[left], distance_upper_bound=_ON_A_NODE)[0] >= _ON_A_NODE
        is_clear |= order > degree + 4
        chosen, left, order = left[is_clear], left[~is_clear], order + 1
        values = (
            densities @ (_simplex.modes(local, degree).T * weights) * norms(vectors)[:, None, None]
        )
        charges = values[:, :, 0].reshape(len(values), -1) if densities[:, :, 0].any() else None
        dipoles = None
        if charges is None or densities[:, :, 1].any():
            dipoles = (values[:, :, 1, :, None] * units(vectors)[:, None]).reshape(
                len(values), -1, 3
            )
        far = fast_sum(
            kernel,
            Points(y),
            Points(x[chosen]),
            Densities(charges, dipoles),
            tol=tol,
            backend=backend,
        )
        found[:, chosen] = far[:, 0]

        polynomials = densities @ _simplex.to_monomials(2, degree)
        ratio = max(1.6, (1e-3 / tol) ** (1 / (2 * order - 2 - degree / 2)))
        for cell, target in near_pairs(corners, x[chosen], ratio, polynomials[0, 0].size):
            exact, _ = moments(kernel, corners[cell], x[chosen[target]], degree, tol, rule)
            found[:, chosen] += contracted(exact, cell, target, polynomials, len(chosen))
    return found


def near_pairs(corners: Array, x: Array, ratio: float, width: int) -> Iterator[tuple[Array, Array]]:
    """Cells and the targets within so many of their radii, in chunks for `width` values each."""
    middles, tree = corners.mean(axis=1), KDTree(x)
    reach = ratio * norms(corners - middles[:, None]).max(axis=1)
    counts = tree.query_ball_point(middles, reach, return_length=True)
    chunk = np.cumsum(counts) * width // _CHUNK_VALUES
    for cells in np.split(np.arange(len(corners)), 1 + np.flatnonzero(np.diff(chunk))):
        found = tree.query_ball_point(middles[cells], reach[cells])
        cell, target = np.repeat(cells, counts[cells]), np.fromiter(itertools.chain(*found), int)
        step = 2 * _CHUNK_VALUES // width
        for lo in range(0, len(cell), step):
            yield cell[lo : lo + step], target[lo : lo + step]


def contracted(
    weights: Array, cell: Array, target: Array, coefficients: Array, count: int
) -> Array:
    """Each pair's weights times its cell's coefficients (b, cells, ...), summed by target."""
    width, order = weights[0].size, np.argsort(target, kind="stable")
    starts = np.searchsorted(target[order], np.arange(count + 1))
    blocks = (weights.reshape(-1, 1, width)[order], cell[order], starts)
    matrix = sparse.bsr_array(blocks, shape=(count, width * coefficients.shape[1]))
    return (matrix @ coefficients.reshape(len(coefficients), -1).T).T

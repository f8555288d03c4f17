"""Sums over anchored points, on whichever back end is faster."""

from collections.abc import Callable

import numpy as np

from madbno._arrays import Array, as_complex
from madbno.equations._equation import Kernel
from madbno.summation._backends import uses_tree
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points
from madbno.summation._tree import Tree


def fast_sum(
    kernel: Kernel,
    sources: Points,
    targets: Points,
    densities: Densities,
    *,
    tol: float,
    delicate: Callable[[], Array] | None = None,
    backend: str = "auto",
    gradient: bool = False,
    real_kernel: bool = False,
) -> Array:
    """`direct_sum`, to a relative error `tol`.

    The tree takes plain coordinates, rounded at the size of the whole cloud. The targets that
    `delicate` marks are too close to a source for that, and are always summed directly.
    """
    passes = densities.passes(kernel.is_complex and not real_kernel)
    options = {"gradient": gradient, "real_kernel": real_kernel}
    if not uses_tree(backend, kernel, len(sources), len(targets), passes, tol):
        return direct_sum(kernel, sources, targets, densities, **options)

    plain = np.ones(len(targets), bool) if delicate is None else ~delicate()
    direct = direct_sum(kernel, sources, targets[~plain], densities, **options)
    rows = np.empty((*direct.shape[:2], len(targets)), direct.dtype)
    rows[..., ~plain] = direct

    # Plain coordinates stay as they are, so that near pairs have the direct sum's very terms.
    is_plain = sources.offsets is None and targets.offsets is None
    origin = np.zeros(kernel.dim) if is_plain else sources.anchors[0]
    tree = Tree(kernel, sources.relative_to(origin), targets[plain].relative_to(origin), tol)
    if real_kernel and densities.is_complex:
        fields = [as_complex(field.real) for field in tree.sum(densities.as_real(), gradient)]
    else:
        fields = [field.real if real_kernel else field for field in tree.sum(densities, gradient)]
    rows[:, 0, plain] = fields[0]
    if gradient:
        rows[:, 1:, plain] = fields[1].transpose(0, 2, 1)
    return rows

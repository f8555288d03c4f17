"""Which back end a sum runs on: the one that measured costs say is faster."""

import math

import numpy as np
from numpy.typing import DTypeLike

from madbno._arrays import EPS, Array, is_on_device
from madbno.equations._equation import Kernel
from madbno.summation._tree import FINEST_TOL

_BACKENDS = ("auto", "cpu", "tree", "cuda")

# Seconds on one thread, by dimension and whether G is complex; benchmarks/test_tree.py checks the
# choices that they lead to. For a direct pair; for the tree's set-up; and for each of its points
# and densities. The tree's are at tol = 1e-6, and grow as a power of the digits.
_COSTS = {
    (2, False): (1.4e-9, 4e-4, 2.5e-7),
    (2, True): (1.0e-8, 5e-4, 7e-7),
    (3, False): (1.1e-9, 4e-3, 2.2e-6),
    (3, True): (4.5e-9, 8e-3, 6e-6),
}
_GROWTH = {2: 0.8, 3: 1.5}

# Halving the pairs pays for the tree's set-up once their direct sum takes this long.
_MUTUAL_SECONDS = {(2, False): 5e-4, (2, True): 5e-4, (3, False): 7e-4, (3, True): 7e-3}

# Seconds for each further density of a direct pair, which is an entry of a matrix product.
PRODUCT_SECONDS = 7e-11


def check_backend(backend: object) -> None:
    """Refuse an unknown back end."""
    if backend not in _BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")


def cuda_precision(backend: str, dtype: DTypeLike, *arguments: object) -> type | None:
    """float32 or float64 if a call runs on the GPU, and else None.

    `auto` follows the arguments. It never looks for a GPU itself, which would start the driver,
    and with that end the host program's freedom to fork.
    """
    check_backend(backend)
    real = np.dtype(dtype).type
    if real not in (np.float32, np.float64):
        raise ValueError(f"dtype is the precision, float32 or float64, and not {np.dtype(dtype)}")
    if backend == "cuda" or (backend == "auto" and any(map(is_on_device, arguments))):
        return real
    if real is np.float32:
        raise ValueError("only backend='cuda' computes in float32")
    return None


def uses_tree(
    backend: str, kernel: Kernel, n: int, m: int, count: int, tol: float, mutual: bool = False
) -> bool:
    """Whether to sum `count` densities from n sources to m targets with the tree.

    A `mutual` sum is one of charges at their own points, whose pairs the tree computes once.
    """
    if backend != "auto" or not count:
        return backend == "tree"
    if mutual and count == 1 and tol >= FINEST_TOL:
        return direct_seconds(kernel, n, m, 1) > _MUTUAL_SECONDS[kernel.dim, kernel.is_complex]
    return tree_seconds(kernel, n, m, count, tol) < direct_seconds(kernel, n, m, count)


def direct_seconds(kernel: Kernel, n: int, m: int, count: int) -> float:
    """The expected time of the direct sum."""
    pair = _COSTS[kernel.dim, kernel.is_complex][0]
    # Vectors run across the targets, so very few of them run at scalar speed.
    products = (5e-10 + count * PRODUCT_SECONDS) * kernel.reals if count > 1 else 0.0
    return n * max(m, 4) * (pair + products)


def tree_seconds(kernel: Kernel, n: int, m: int, count: int, tol: float) -> float:
    """The expected time of the tree, its building included."""
    if tol < FINEST_TOL:
        return math.inf
    _, setup, point = _COSTS[kernel.dim, kernel.is_complex]
    growth = (max(-math.log10(tol), 3) / 6) ** _GROWTH[kernel.dim]
    # Where one side has few points, the other's meet few neighbours and few translations.
    points = 0.3 * (n + m) + 1.4 * math.sqrt(n * m)
    return setup * growth**2 + point * growth * points * (0.15 + 0.85 * count)


def check_phase(kernel: Kernel, y: Array, x: Array) -> None:
    """Refuse points so many wavelengths apart that their coordinates do not fix the phase."""
    k = kernel.wavenumber
    if k and len(x) and len(y) and k * EPS * (max(x.max(), y.max()) - min(x.min(), y.min())) > 0.1:
        reach = max(
            max(a.max() - b.min(), b.max() - a.min()) for a, b in zip(x.T, y.T, strict=True)
        )
        if k * reach * EPS > 0.1:
            raise ValueError(
                f"k × distance is {k * reach:.0e}; float64 holds no digit of such a phase"
            )

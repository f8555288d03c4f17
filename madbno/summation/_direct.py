"""Direct sums and kernel matrices: the work split into chunks, threads and matrix products."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, as_complex
from madbno._simd import highest_level
from madbno._threads import blas_threads, run_chunks
from madbno.equations._equation import Kernel
from madbno.equations._laplace import Laplace
from madbno.summation import _fmm
from madbno.summation._cpu import BLOCK, direct_kernel
from madbno.summation._densities import Densities
from madbno.summation._points import Points

# Pairs in a chunk: about a millisecond, which hides the cost of handing it to a thread.
_CHUNK_PAIRS = 2**19

# Sources in a tile of the kernel matrix: with BLOCK targets it stays in the L2 cache.
_TILE = 192


class Variant(NamedTuple):
    """What a kernel is given, and what it finds."""

    charges: bool
    dipoles: bool
    gradient: bool
    reals: int  # 1: only the real part of the result; 2: the imaginary part too.


def direct_sum(
    kernel: Kernel,
    sources: Points,
    targets: Points,
    densities: Densities,
    *,
    gradient: bool = False,
    real_kernel: bool = False,
) -> Array:
    """Σ q G + Σ p · ∇_y G for each density, as (b, rows, m).

    The rows are the potential and then its gradient. `real_kernel` uses Re G in place of G.
    """
    count = densities.batch
    complex_kernel = kernel.is_complex and not real_kernel
    if densities.is_complex and (count != 1 or not complex_kernel):
        both = densities.as_real()
        return as_complex(
            direct_sum(kernel, sources, targets, both, gradient=gradient, real_kernel=real_kernel)
        )

    split = sources.offsets is not None or targets.offsets is not None
    has_charges, has_dipoles = (array is not None for array in densities)
    variant = Variant(has_charges, has_dipoles, gradient, 2 if complex_kernel else 1)
    out = np.zeros((variant.reals, 1 + kernel.dim if gradient else 1, count, len(targets)))
    if out.size and len(sources):
        run = _sum_one if count == 1 else _sum_many
        run(kernel, variant, sources.rows(split), targets.rows(split), densities, out)
    return (out[0] + 1j * out[1] if complex_kernel else out[0]).transpose(1, 0, 2)


def kernel_matrix(
    kernel: Kernel, sources: Points, targets: Points, *, gradient: bool = False, reals: int = 1
) -> Array:
    """G and ∇G as (parts, rows, n, m); the parts are real and imaginary."""
    return matrix_of_rows(kernel, sources.rows(True), targets.rows(True), gradient, reals)


def matrix_of_rows(
    kernel: Kernel, sources: Array, targets: Array, gradient: bool, reals: int
) -> Array:
    """`kernel_matrix` for points as `Points.rows` gives them with their offsets."""
    variant = Variant(True, False, gradient, reals)
    out = np.empty((reals, 1 + kernel.dim * gradient, sources.shape[1], targets.shape[1]))
    _fill(kernel, variant, sources, targets, out)
    return out


def field_matrix(
    kernel: Kernel,
    sources: Array,
    targets: Array,
    charges: Array,
    dipoles: Array | None,
    reals: int,
) -> Array:
    """q G + p · ∇_y G of each source at each target, as (parts, n, m), for real q and p.

    Points come as `Points.rows` gives them with their offsets, and the dipoles as (d, n).
    """
    variant = Variant(True, dipoles is not None, False, reals)
    out = np.empty((reals, 1, sources.shape[1], targets.shape[1]))
    run = _kernel(kernel, variant)
    dipoles = np.zeros((kernel.dim, 1)) if dipoles is None else dipoles
    run(kernel.parameter, sources, targets, charges, dipoles, out, 0, targets.shape[1])
    return out[:, 0]


def each_field(
    kernel: Kernel, sources: Points, targets: Points, densities: Densities, gradient: bool
) -> Array:
    """q G + p · ∇_y G and any gradient, (n, rows, m), for each of n charges q and dipoles p."""
    if densities.is_complex:
        halves = (densities.each(part) for part in (np.real, np.imag))
        real, imaginary = (each_field(kernel, sources, targets, part, gradient) for part in halves)
        return real + 1j * imaginary
    charges, dipoles = densities
    flags = charges is not None, dipoles is not None, gradient, kernel.reals
    run = _kernel(kernel, Variant(*flags))
    q = np.zeros(1) if charges is None else np.array(charges)
    p = np.zeros((kernel.dim, 1)) if dipoles is None else np.array(dipoles.T, order="C")
    out = np.empty((kernel.reals, 1 + kernel.dim * gradient, len(sources), len(targets)))
    y, x = sources.rows(True), targets.rows(True)
    if out.size:
        run_chunks(
            lambda lo, hi: run(kernel.parameter, y, x, q, p, out, lo, hi),
            len(targets),
            _targets_in_a_chunk(len(sources)),
        )
    return (out[0] + 1j * out[1] if kernel.is_complex else out[0]).transpose(1, 0, 2)


def _kernel(kernel: Kernel, variant: Variant) -> Callable[..., None]:
    """Laplace's is compiled beforehand, so that the most common first call waits for nothing."""
    if isinstance(kernel.equation, Laplace):
        flags = kernel.dim, variant.charges, variant.dipoles
        return functools.partial(_fmm.laplace_fields, highest_level(), *flags)
    compiled = direct_kernel(kernel.prepare, kernel.radial, kernel.dim, *variant)
    dtype = complex if variant.reals == 2 else float

    def run(parameter: complex, y: Array, x: Array, q: Array, p: Array, *others: Any) -> None:
        compiled(parameter, y, x, np.asarray(q, dtype), np.asarray(p, dtype), *others)

    return run


def _fill(
    kernel: Kernel, variant: Variant, sources: Array, targets: Array, out: Array, axis: int = 0
) -> None:
    """The fields of unit charges, or of unit dipoles along an axis."""
    n = sources.shape[1]
    dipoles = np.zeros((kernel.dim, n))
    dipoles[axis] = 1.0
    run = _kernel(kernel, variant)
    run(kernel.parameter, sources, targets, np.ones(n), dipoles, out, 0, targets.shape[1])


def _sum_one(
    kernel: Kernel,
    variant: Variant,
    sources: Array,
    targets: Array,
    densities: Densities,
    out: Array,
) -> None:
    charges, dipoles = densities
    dtype = complex if variant.reals == 2 else float
    q = np.zeros(1, dtype) if charges is None else np.array(charges[0], dtype)
    p = (
        np.zeros((kernel.dim, 1), dtype)
        if dipoles is None
        else np.array(dipoles[0].T, dtype, order="C")
    )
    run = _kernel(kernel, variant)
    run_chunks(
        lambda lo, hi: run(kernel.parameter, sources, targets, q, p, out, lo, hi),
        targets.shape[1],
        _targets_in_a_chunk(sources.shape[1]),
    )


def _sum_many(
    kernel: Kernel,
    variant: Variant,
    sources: Array,
    targets: Array,
    densities: Densities,
    out: Array,
) -> None:
    """Real densities times tiles of the kernel matrix, each of which is computed once."""
    charges, dipoles = densities
    terms = []
    if charges is not None:
        terms.append((variant._replace(dipoles=False), 0, np.ascontiguousarray(charges)))
    if dipoles is not None:
        unit = variant._replace(charges=False)
        terms += [(unit, a, np.ascontiguousarray(dipoles[..., a])) for a in range(kernel.dim)]
    tiles = [(j, sources[:, j : j + _TILE].copy()) for j in range(0, sources.shape[1], _TILE)]

    def work(lo: int, hi: int) -> None:
        block = targets[:, lo:hi].copy()
        total = np.zeros_like(out[..., lo:hi])
        for first, tile in tiles:
            matrix = np.empty((*out.shape[:2], tile.shape[1], hi - lo))
            for term, axis, density in terms:
                _fill(kernel, term, tile, block, matrix, axis)
                total += density[:, first : first + _TILE] @ matrix
        out[..., lo:hi] = total

    with blas_threads(1):
        run_chunks(work, targets.shape[1], BLOCK)


def _targets_in_a_chunk(sources: int) -> int:
    return max(1, round(_CHUNK_PAIRS / sources / BLOCK)) * BLOCK

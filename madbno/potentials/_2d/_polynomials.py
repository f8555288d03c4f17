"""Polynomials Σ c[i, j] ξⁱ ηʲ in the local coordinates of triangles, as (b, triangles, i, j)."""

import numpy as np

from madbno._arrays import Array, as_complex
from madbno._jit import compiled
from madbno._threads import run_chunks
from madbno.geometry._2d._triangles import Triangles
from madbno.polynomials import _triangle

_BLOCK = 256

# The radians along a side from which f / shift loses fewer digits than the series would.
_LARGE = 0.1


def from_modes(modes: Array, degree: int) -> Array:
    """The polynomials with these coefficients of the modes."""
    table = _triangle.monomials(degree)
    flat = modes.reshape(-1, len(table)) @ table.reshape(len(table), -1)
    return flat.reshape(*modes.shape[:2], *table.shape[1:])


def particular(triangles: Triangles, f: Array, shift: complex, degree: int) -> Array:
    """The P with ΔP + shift P = f that vanishes with its slope on the line ξ = 0, up to a degree.

    Its series is found one power of ξ after another. ξ runs across the triangle's least height,
    which keeps P small. For a linear f on a triangle that is large for the series, P = f / shift.
    """
    along, up = triangles.gradients
    across = np.abs(up) ** 2
    mixed, flat, own, given = (
        (weight / across)[:, None]
        for weight in (2 * (along.conj() * up).real, np.abs(along) ** 2, shift, 1)
    )
    p = np.zeros((*f.shape[:2], degree + 1, degree + 1), own.dtype)
    j = np.arange(1.0, degree + 2)
    for i in range(degree - 1):
        n = degree - 1 - i
        row = -(i + 1) * mixed * j[:n] * p[:, :, i + 1, 1 : n + 1]
        row -= flat * (j[:n] * j[1 : n + 1]) * p[:, :, i, 2 : n + 2] + own * p[:, :, i, :n]
        if i < f.shape[2]:
            row[..., : f.shape[3] - i] += given * f[:, :, i, : f.shape[3] - i]
        p[:, :, i + 2, :n] = row / ((i + 1) * (i + 2))
    if f.shape[2] == 2 and (is_large := abs(shift) * triangles.length**2 > _LARGE**2).any():
        p[:, is_large] = 0.0
        p[:, is_large, :2, :2] = f[:, is_large] / shift
    return p


def derivative(triangles: Triangles, p: Array, axis: int) -> Array:
    """∂p/∂x or ∂p/∂y."""
    along, up = ((g.real, g.imag)[axis][:, None, None] for g in triangles.gradients)
    found = np.zeros_like(p)
    n = np.arange(1.0, p.shape[2])
    found[:, :, :-1] = p[:, :, 1:] * (up * n[:, None])
    found[..., :-1] += p[..., 1:] * (along * n)
    return found


def evaluate(p: Array, starts: Array, local: Array) -> Array:
    """The values (b, k) at k points, of which triangle i has those from starts[i] on."""
    if np.iscomplexobj(p):
        return as_complex(evaluate(np.concatenate([p.real, p.imag]), starts, local))
    out = np.empty((len(p), len(local)))
    xi = local.imag.copy()
    eta = local.real.copy()
    chunk = _BLOCK * max(1, 128 // max(len(p), 1))
    run_chunks(lambda lo, hi: _horner(p, starts, xi, eta, out, lo, hi), len(local), chunk)
    return out


def evaluate_each(p: Array, local: Array) -> Array:
    """The values (b, triangles, k) at as many points of each triangle."""
    starts = np.arange(len(local) + 1) * local.shape[1]
    return evaluate(p, starts, local.ravel()).reshape(len(p), *local.shape)


@compiled
def _horner(p: Array, starts: Array, xi: Array, eta: Array, out: Array, lo: int, hi: int) -> None:
    inner = np.empty(_BLOCK)
    size = p.shape[2]
    triangle = np.searchsorted(starts, lo, side="right") - 1
    while lo < hi:
        while starts[triangle + 1] <= lo:
            triangle += 1
        stop = min(hi, starts[triangle + 1], lo + _BLOCK)
        x, y = xi[lo:stop], eta[lo:stop]
        for b in range(len(p)):
            c = p[b, triangle]
            total = out[b, lo:stop]
            total[:] = 0.0
            for i in range(size - 1, -1, -1):
                j = size - 1 - i
                inner[: len(x)] = c[i, j]
                while j >= 4:  # Four steps for each pass over the block.
                    c1, c2, c3, c4 = c[i, j - 1], c[i, j - 2], c[i, j - 3], c[i, j - 4]
                    for t in range(len(x)):
                        inner[t] = (((inner[t] * y[t] + c1) * y[t] + c2) * y[t] + c3) * y[t] + c4
                    j -= 4
                for last in range(j - 1, -1, -1):
                    c1 = c[i, last]
                    for t in range(len(x)):
                        inner[t] = inner[t] * y[t] + c1
                for t in range(len(x)):
                    total[t] = total[t] * x[t] + inner[t]
        lo = stop
